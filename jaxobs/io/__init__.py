"""Files to and from xarray."""

from jaxobs.io._datasets import write
from jaxobs.io._read import read_departures, read_observations

__all__ = ["read_departures", "read_observations", "write"]
