"""A map's error field, by the method asked for."""

from typing import Literal, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxobs.analysis import Analysis, error_field
from jaxobs.analysis._error_field import Method
from jaxobs.estimate._diva import DivaFit
from jaxobs.geometry import Interpolation

ErrorMethod = Literal["auto", Method, "none"]

_TOLERATED = 1.25  # How far the error at the data may be off without a warning.


class MapErrors(NamedTuple):
    """The error and background variances, and reasons to doubt the first."""

    variance: NDArray
    background_variance: NDArray
    method: str
    notes: list[str]


def map_errors(
    result: Analysis,
    found: DivaFit,
    H: Interpolation,
    departures: ArrayLike,
    *,
    method: ErrorMethod,
    alpha: float,
) -> MapErrors | None:
    if method == "none":
        return None
    prior = np.asarray(result.background_variance())
    exact = np.asarray(result.error_variance())
    if method in ("auto", "exact"):
        return MapErrors(exact, prior, "exact", [])
    field = error_field(
        found.B,
        H,
        np.asarray(departures),
        found.noise.value,
        method=method,
        key=jax.random.key(0),
        alpha=alpha,
    )
    variance, notes = np.clip(field.variance, 0, prior), []
    if field.negative:
        notes.append(
            f"The {method} error variance is negative at {field.negative:,} nodes, and "
            "is set to zero there. The exact method has no such fault."
        )
    ratio = np.sqrt(np.nanmedian(H.apply(variance) / H.apply(exact)))
    if not 1 / _TOLERATED < ratio < _TOLERATED:
        notes.append(
            f"At the median observation the {method} error is {ratio:.2g} times the "
            "exact one. Use it only to mask the map, or use the exact method."
        )
    return MapErrors(np.asarray(variance), prior, method, notes)
