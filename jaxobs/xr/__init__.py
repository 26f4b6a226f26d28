"""Whole workflows on labelled data."""

from jaxobs.xr._assigned import assigned_variance
from jaxobs.xr._assimilate import assimilate
from jaxobs.xr._collocate import collocate
from jaxobs.xr._diagnose import diagnose
from jaxobs.xr._export import export
from jaxobs.xr._forcing_modes import forcing_modes
from jaxobs.xr._map import map_observations
from jaxobs.xr._match import match_covariances
from jaxobs.xr._perturb_forcing import perturb_forcing
from jaxobs.xr._prepare import prepare
from jaxobs.xr._run_departures import run_departures
from jaxobs.xr._verify import verify

__all__ = [
    "assigned_variance",
    "assimilate",
    "collocate",
    "diagnose",
    "export",
    "forcing_modes",
    "map_observations",
    "match_covariances",
    "perturb_forcing",
    "prepare",
    "run_departures",
    "verify",
]
