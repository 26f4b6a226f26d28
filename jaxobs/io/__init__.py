"""Files to and from xarray."""

from jaxobs.io._files._netcdf import write
from jaxobs.io._read import read_observations
from jaxobs.io._recognise import read_departures

__all__ = ["read_departures", "read_observations", "write"]
