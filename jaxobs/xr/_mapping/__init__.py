"""The workflow behind `jaxobs map`."""
