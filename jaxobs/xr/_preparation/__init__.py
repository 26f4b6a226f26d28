"""The workflow that limits, merges and thins departures."""
