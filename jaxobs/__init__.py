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
        mapping,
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
    "mapping",
    "matching",
    "plot",
    "xr",
]


class JaxobsWarning(UserWarning):
    """A doubt about a result. Its `code` is a word for what the doubt is about."""

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code


def __getattr__(name: str) -> ModuleType:
    # On demand, so that `jaxobs --help` waits for neither JAX nor xarray.
    if name in __all__:
        return importlib.import_module(f"jaxobs.{name}")
    raise AttributeError(f"module 'jaxobs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "JaxobsWarning", "__version__"]
