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
    "assigned_variance": "_diagnosis",
    "assimilate": "_ensemble",
    "collocate": "_collocation",
    "diagnose": "_diagnosis",
    "export": "_diagnosis",
    "forcing_modes": "_ensemble",
    "map_observations": "_mapping",
    "match_covariances": "_matching",
    "perturb_forcing": "_ensemble",
    "prepare": "_preparation",
    "run_departures": "_ensemble",
    "verify": "_ensemble",
}


def __getattr__(name: str) -> Any:
    # On demand, so that a command does not wait for what only the others import.
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
