"""Whole workflows on labelled data."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxobs.xr._collocation import collocate
    from jaxobs.xr._diagnosis import assigned_variance, diagnose, export
    from jaxobs.xr._ensemble import (
        assimilate,
        forcing_modes,
        perturb_forcing,
        run_departures,
        verify,
    )
    from jaxobs.xr._mapping import map_observations
    from jaxobs.xr._matching import match_covariances
    from jaxobs.xr._preparation import prepare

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
    "assigned_variance": "_diagnosis._assigned",
    "assimilate": "_ensemble._assimilate",
    "collocate": "_collocation._api",
    "diagnose": "_diagnosis._api",
    "export": "_diagnosis._export",
    "forcing_modes": "_ensemble._forcing_modes",
    "map_observations": "_mapping._api",
    "match_covariances": "_matching._api",
    "perturb_forcing": "_ensemble._perturb_forcing",
    "prepare": "_preparation._api",
    "run_departures": "_ensemble._run_departures",
    "verify": "_ensemble._verify",
}


def __getattr__(name: str) -> Any:
    # On demand, so that a command does not wait for what only the others import.
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
