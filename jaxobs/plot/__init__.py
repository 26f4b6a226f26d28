"""Figures of the results of `jaxobs.xr`.

Each function takes a result, or the same read back with `xarray.open_datatree`, and
returns a Matplotlib `Figure`. It opens no window and does not use pyplot, so save the
figure with its `savefig`.
"""

from jaxobs.plot._diagnosis import diagnosis
from jaxobs.plot._error_maps import error_maps
from jaxobs.plot._map import analysis_map
from jaxobs.plot._map_check import map_check
from jaxobs.plot._map_parameters import map_parameters
from jaxobs.plot._map_products import map_products
from jaxobs.plot._match import covariance_match
from jaxobs.plot._verification import verification

__all__ = [
    "analysis_map",
    "covariance_match",
    "diagnosis",
    "error_maps",
    "map_check",
    "map_parameters",
    "map_products",
    "verification",
]
