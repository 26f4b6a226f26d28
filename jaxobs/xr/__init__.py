"""Whole workflows on labelled data."""

from jaxobs.xr._diagnose import diagnose
from jaxobs.xr._export import export
from jaxobs.xr._map import map_observations
from jaxobs.xr._match import match_covariances

__all__ = ["diagnose", "export", "map_observations", "match_covariances"]
