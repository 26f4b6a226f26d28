"""Cross-validation, which reads a map's fit and never changes it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxobs.mapping import Places, Prediction
from jaxobs.mapping._tails import student_variance
from jaxobs.xr._mapping._direct import Solver
from jaxobs.xr._mapping._fitting import Fitted
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._rows import Rows

_MOST_FOLDS = 10


def withheld(
    problem: Problem,
    rows: Rows,
    fitted: Fitted,
    solver: Solver,
    places: Places,
    values: NDArray,
    folds: NDArray,
    is_estimated: bool,
) -> dict[str, NDArray]:
    """Predict each fold from the others. The parameters and the weights stay."""
    fold, full = folds[rows.layer.rows], fitted.data
    residual, variance = np.full((2, fold.size), np.nan)
    for number in np.unique(fold[np.isfinite(values[rows.layer.rows])]):
        kept = np.where(folds == number, np.nan, values)
        guess = problem.first_guess(
            values if is_estimated else kept, is_final=not is_estimated
        )
        data = rows.data(rows.departures(kept, guess), full.values.size)
        is_below = np.isfinite(data.limit)
        imputed = np.where(is_below, full.values, data.values)
        limit_noise = is_below * np.asarray(full.limit_noise)
        data = data.with_learnt(
            full.learnt._replace(values=imputed, limit_noise=limit_noise)
        )
        seen: Any = Prediction._make(
            map(rows.placed.cut, solver(data, places).at_places)
        )
        noise = seen.noise * student_variance(float(fitted.parameters.tails.freedom))
        is_out = fold == number
        residual[is_out] = (rows.departures(values, guess) - seen.analysis)[is_out]
        variance[is_out] = (seen.error_variance + seen.offset_variance + noise)[is_out]
    score = residual / np.sqrt(variance)
    return {"fold": fold, "withheld_residual": residual, "withheld_score": score}


def folds_of(label: NDArray, is_known: NDArray) -> NDArray:
    """Return folds of like size. Each group, from the largest, joins the least."""
    sizes = np.bincount(label, is_known)
    if np.count_nonzero(sizes) < 2:
        raise ValueError("`cross_validate` needs a column with two values or more.")
    totals = np.zeros(min(np.count_nonzero(sizes), _MOST_FOLDS))
    fold = np.zeros(sizes.size, int)
    for group in np.argsort(-sizes, kind="stable"):
        fold[group] = totals.argmin()
        totals[fold[group]] += sizes[group]
    return fold[label]
