"""The names of variables and positions, as every workflow finds and writes them."""

from jaxobs.io._coordinates import find_positions
from jaxobs.io._names import find_variable, listed

__all__ = ["AXIS_ATTRIBUTES", "find_positions", "find_variable", "listed"]

AXIS_ATTRIBUTES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "x": {"long_name": "x"},
    "y": {"long_name": "y"},
}
