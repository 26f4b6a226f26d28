"""The workflow behind `jaxobs collocate`."""
