"""Error statistics and analyses with exact error fields, on JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxobs import (
        analysis,
        covariance,
        ensemble,
        estimate,
        geometry,
        io,
        matching,
        plot,
        xr,
    )

__version__ = "0.1.0"
__all__ = [
    "analysis",
    "covariance",
    "ensemble",
    "estimate",
    "geometry",
    "io",
    "matching",
    "plot",
    "xr",
]


def __getattr__(name: str) -> ModuleType:
    # On demand, so that `jaxobs --help` waits for neither JAX nor xarray.
    if name in __all__:
        return importlib.import_module(f"jaxobs.{name}")
    raise AttributeError(f"module 'jaxobs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
