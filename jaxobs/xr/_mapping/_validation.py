"""Cross-validation, which reads a map's fit and never changes it.

The groups of rows that the user names are dealt into *folds*. Each fold is withheld in
turn, and predicted from the others.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxobs.mapping import Data, Places, Prediction
from jaxobs.mapping._tails import student_variance
from jaxobs.xr._mapping._fitting import LayerFit
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._rows import LayerRows
from jaxobs.xr._mapping._solution import Solver

_MOST_FOLDS = 10


def assign_folds(group_of_row: NDArray, is_known: NDArray) -> NDArray:
    """Return each row's fold. Each group, from the largest, joins the smallest fold."""
    group_sizes = np.bincount(group_of_row, is_known)
    group_count = np.count_nonzero(group_sizes)
    if group_count < 2:
        raise ValueError("`cross_validate` needs a column with two values or more.")
    fold_sizes = np.zeros(min(group_count, _MOST_FOLDS))
    fold_of_group = np.zeros(group_sizes.size, int)
    for group in np.argsort(-group_sizes, kind="stable"):
        smallest = fold_sizes.argmin()
        fold_of_group[group] = smallest
        fold_sizes[smallest] += group_sizes[group]
    return fold_of_group[group_of_row]


def cross_validate(
    problem: Problem,
    rows: LayerRows,
    layer_fit: LayerFit,
    solver: Solver,
    places: Places,
    values: NDArray,
    folds: NDArray,
    *,
    estimates_background: bool,
) -> dict[str, NDArray]:
    """Predict each fold of a layer from the others, and return the columns for `obs`.

    `places` begin with the layer's rows. `values` and `folds` cover all the layers.
    The parameters and the weights stay those of the fit.
    """
    fold_of_row = folds[rows.layer.rows]
    is_known = np.isfinite(values[rows.layer.rows])
    tail_factor = student_variance(float(layer_fit.parameters.tails.freedom))
    residual = np.full(fold_of_row.size, np.nan)
    variance = np.full(fold_of_row.size, np.nan)
    for fold in np.unique(fold_of_row[is_known]):
        kept_values = np.where(folds == fold, np.nan, values)
        if estimates_background:
            guess = problem.first_guess(values, is_final=False)
        else:  # The first guess is the whole background, so it must not see the fold.
            guess = problem.first_guess(kept_values, is_final=True)
        data = rows.make_data(kept_values, guess, layer_fit.data.values.size)
        solution = solver.solve(_with_learnt_from(data, layer_fit.data), places)
        at_rows: Any = Prediction._make(map(rows.placement.unpad, solution.at_places))
        total_variance = (
            at_rows.error_variance
            + at_rows.offset_variance
            + at_rows.noise * tail_factor
        )
        in_fold = fold_of_row == fold
        residual[in_fold] = (rows.departures(values, guess) - at_rows.analysis)[in_fold]
        variance[in_fold] = total_variance[in_fold]
    score = residual / np.sqrt(variance)
    return {"fold": fold_of_row, "withheld_residual": residual, "withheld_score": score}


def _with_learnt_from(data: Data, full_data: Data) -> Data:
    """Give a fold's data the full data's weights, and its stand-ins for limits."""
    has_limit = np.isfinite(data.limit)
    learnt = full_data.learnt._replace(
        values=np.where(has_limit, full_data.values, data.values),
        limit_noise=np.where(has_limit, full_data.limit_noise, 0),
    )
    return data.with_learnt(learnt)
