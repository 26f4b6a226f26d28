"""Files to and from xarray."""

from jaxobs.io._netcdf import write
from jaxobs.io._read import read_observations

__all__ = ["read_observations", "write"]
