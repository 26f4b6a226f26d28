"""Reading observations and departures into xarray, and writing results as netCDF.

A file's format is recognised by its content. This package does not import JAX.
"""

from jaxobs.io._datasets import write
from jaxobs.io._read import read_departures, read_observations

__all__ = ["read_departures", "read_observations", "write"]
