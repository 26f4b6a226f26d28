"""Figures of the results of `jaxobs.xr`."""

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
