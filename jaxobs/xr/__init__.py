"""Whole workflows on labelled data."""

from jaxobs.xr._map import map_observations

__all__ = ["map_observations"]
