"""Whole workflows on labelled data."""

from jaxobs.xr._assigned import assigned_variance
from jaxobs.xr._collocate import collocate
from jaxobs.xr._diagnose import diagnose
from jaxobs.xr._export import export
from jaxobs.xr._map import map_observations
from jaxobs.xr._match import match_covariances
from jaxobs.xr._prepare import prepare

__all__ = [
    "assigned_variance",
    "collocate",
    "diagnose",
    "export",
    "map_observations",
    "match_covariances",
    "prepare",
]
