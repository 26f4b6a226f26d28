"""A map's error field, by the method asked for."""

from typing import Literal, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs.analysis import error_field
from jaxobs.analysis._error_field import Method
from jaxobs.estimate._diva import DivaFit
from jaxobs.xr._common import Report
from jaxobs.xr._mapping._analysis import Analysed
from jaxobs.xr._mapping._placed import Placed

ErrorMethod = Literal["auto", Method, "none"]

_TOLERATED = 1.25  # How far the error at the data may be off without a warning.


class MapErrors(NamedTuple):
    """The error and background variances, and reasons to doubt the first."""

    variance: NDArray
    background_variance: NDArray
    method: str
    notes: list[str]


def map_errors(
    result: Analysed,
    parameters: DivaFit,
    placed: Placed,
    departures: NDArray,
    *,
    method: ErrorMethod,
    alpha: float,
    report: Report,
) -> MapErrors | None:
    exact, prior = result.error_variance, result.background_variance
    if prior is None:
        return None
    if method in ("auto", "exact"):
        return MapErrors(exact, prior, "exact", [])
    assert method != "none"
    report.stage("Computing the errors")
    # Some methods take a solve for each row, so they are spared the padding.
    field = error_field(
        parameters.B,
        placed.real_H,
        placed.cut(departures),
        placed.cut(np.full(placed.size, parameters.noise.value)),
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
    ratio = np.sqrt(np.nanmedian(placed.apply(variance) / placed.apply(exact)))
    if not 1 / _TOLERATED < ratio < _TOLERATED:
        notes.append(
            f"At the median observation the {method} error is {ratio:.2g} times the "
            "exact one. Use it only to mask the map, or use the exact method."
        )
    return MapErrors(np.asarray(variance), prior, method, notes)
