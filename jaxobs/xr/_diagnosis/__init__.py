"""The workflows behind `jaxobs diagnose` and `jaxobs export`."""
