"""The workflow behind `jaxobs map`."""

from jaxobs.xr._mapping._api import map_observations
from jaxobs.xr._mapping._diva_case import is_case

__all__ = ["is_case", "map_observations"]
