"""A layer's rows as the core takes them: departures from the first guess, by visit."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxobs.mapping import Data, Visits, find_visits
from jaxobs.xr._mapping._first_guess import FirstGuess
from jaxobs.xr._mapping._layers import Layer, Points
from jaxobs.xr._mapping._placed import Placed, padded_size
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._values import BELOW_LIMIT


class Rows(NamedTuple):
    """The rows of one layer, and the visits that they form.

    Attributes:
        weights: How much each row counts within its visit.
        is_below: Which rows were below a detection limit, and hold half of it.
        covariates: On (row, covariate), or None if the model has none.
    """

    layer: Layer
    points: Points
    placed: Placed
    visits: Visits
    weights: NDArray
    is_below: NDArray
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
            limit=np.where(self.is_below, departures + np.log(2), np.nan),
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
    below = problem.data.metadata.get(BELOW_LIMIT)
    is_below = np.zeros(values.size, bool)
    if below is not None and not options.is_linear:
        is_below = below.values > 0.999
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
            merge=options.has("sites"),
        )
        weights = (
            visits.sample_weights(values[layer.rows])
            if options.has("tails")
            else 1.0 * is_known
        )
        covariates = layer.covariates_at(points, placed) if with_covariates else None
        all_rows.append(
            Rows(
                layer, points, placed, visits, weights, is_below[layer.rows], covariates
            )
        )
    most = max(rows.visits.site.size for rows in all_rows)
    return all_rows, padded_size(problem.seas.grid, most)
