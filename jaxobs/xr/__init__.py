"""Whole workflows on labelled data."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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

_MODULES = {
    "assigned_variance": "_assigned",
    "assimilate": "_assimilate",
    "collocate": "_collocate",
    "diagnose": "_diagnose",
    "export": "_export",
    "forcing_modes": "_forcing_modes",
    "map_observations": "_map",
    "match_covariances": "_match",
    "perturb_forcing": "_perturb_forcing",
    "prepare": "_prepare",
    "run_departures": "_run_departures",
    "verify": "_verify",
}


def __getattr__(name: str) -> Any:
    # On demand, so that a command does not wait for what only the others import.
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
