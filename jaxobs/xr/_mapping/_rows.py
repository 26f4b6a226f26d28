"""A layer's rows as the core takes them: departures from the first guess, by visit."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxobs.mapping import Data, Visits, find_visits
from jaxobs.xr._mapping._first_guess import FirstGuess
from jaxobs.xr._mapping._layers import Layer, Points
from jaxobs.xr._mapping._placement import Placed, padded_size
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._values import ABOVE_LIMIT, BELOW_LIMIT, Scale

_DEGREES = 2.0  # Bearings within so many are one.
_PARTS_OF_A_STEP, _PARTS_OF_THE_SPAN = 4, 400  # Times within so much are one.


class Rows(NamedTuple):
    """The rows of one layer, and the visits that they form.

    Attributes:
        weights: How much each row counts within its visit.
        to_limit: For a row that is known only to be beyond a limit, how far that is
            above its value. It is NaN for the others.
        is_above: Which of them are above their limit, and not below.
        covariates: On (row, covariate), or None if the model has none.
    """

    layer: Layer
    points: Points
    placed: Placed
    visits: Visits
    weights: NDArray
    to_limit: NDArray
    is_above: NDArray
    covariates: NDArray | None

    def departures(self, values: NDArray, guess: FirstGuess) -> NDArray:
        """Return this layer's part of the `values`, less the first guess."""
        values = values[self.layer.rows]
        departures = values - self.layer.guess_at(guess, self.points, self.placed)
        # What rounding leaves of constant data must not be fitted as a signal.
        return np.where(np.abs(departures) < 1e-13 * np.abs(values), 0, departures)

    def data(self, departures: NDArray, size: int) -> Data:
        return self.visits.data(
            self.layer.grid,
            departures,
            noise=self.points.noise,
            covariates=self.covariates,
            phase=self.points.phase,
            time=self.points.time,
            component=self.points.component,
            bearing=self.points.bearing,
            limit=departures + self.to_limit,
            is_above=self.is_above,
            sample_weights=self.weights,
            size=size,
        )

    def of_visits(self, column: ArrayLike) -> NDArray:
        """Return each row's entry of a visits' column, or NaN if it is in none."""
        visit = self.visits.of_sample
        return np.append(column, np.nan)[visit]


def layer_rows(
    problem: Problem, values: NDArray, *, with_covariates: bool
) -> tuple[list[Rows], int]:
    """Return the rows of each layer, and the size to which visits are padded."""
    options, all_rows = problem.options, []
    to_limit, is_above = _limits(problem)
    for layer, placed in zip(problem.layers, problem.placed, strict=True):
        points, is_known = (
            problem.points.only(layer.rows),
            np.isfinite(values[layer.rows]),
        )
        visits = find_visits(
            layer.grid,
            *layer.coordinates(points),
            season=np.where(is_known, points.season, -1),
            cruise=points.cruise,
            apart=list(points.columns),
            kind=_kinds(problem, points),
            merge=options.has("sites"),
        )
        weights = (
            visits.sample_weights(values[layer.rows])
            if options.has("tails")
            else 1.0 * is_known
        )
        covariates = layer.covariates_at(points, placed) if with_covariates else None
        limits = to_limit[layer.rows], is_above[layer.rows]
        all_rows.append(
            Rows(layer, points, placed, visits, weights, *limits, covariates)
        )
    most = max(rows.visits.site.size for rows in all_rows)
    return all_rows, padded_size(problem.seas.grid, most)


def _limits(problem: Problem) -> tuple[NDArray, NDArray]:
    """Return the `to_limit` and the `is_above` of all the rows."""
    scale, metadata = Scale.of(problem.options), problem.data.metadata
    is_used = scale.is_bounded or (scale.is_log and not problem.options.is_linear)
    is_below, is_above = (
        metadata[name].values > 0.999
        if is_used and name in metadata
        else np.zeros(problem.level.size, bool)
        for name in (BELOW_LIMIT, ABOVE_LIMIT)
    )
    # A logarithm's row holds half of its detection limit.
    return np.where(is_below | is_above, np.log(2) * scale.is_log, np.nan), is_above


def _kinds(problem: Problem, points: Points) -> NDArray:
    """Number the rows by what a site's samples must share, beside their place."""
    clock, options = problem.clock, problem.options
    if options.quantity == "vector":
        return np.nan_to_num(points.bearing // _DEGREES)
    if clock is None or not clock.is_continuous:
        return points.component
    step = min(clock.step, options.time_length or np.inf) / _PARTS_OF_A_STEP
    return np.nan_to_num(
        points.time // min(step, np.ptp(clock.span) / _PARTS_OF_THE_SPAN)
    )
