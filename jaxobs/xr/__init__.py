"""Whole workflows on labelled data."""

from jaxobs.xr._diagnose import diagnose
from jaxobs.xr._export import export
from jaxobs.xr._map import map_observations

__all__ = ["diagnose", "export", "map_observations"]
