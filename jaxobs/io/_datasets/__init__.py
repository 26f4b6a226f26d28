"""The layouts of jaxobs' own datasets: departures, diagnoses and maps."""
