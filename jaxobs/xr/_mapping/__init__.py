"""The workflow behind `jaxobs map`."""

from jaxobs.xr._mapping._api import map_observations
from jaxobs.xr._mapping._demo import NOISE_VARIANCE, simulate
from jaxobs.xr._mapping._diva_case import is_case

__all__ = ["NOISE_VARIANCE", "is_case", "map_observations", "simulate"]
