"""A layer's rows as the core takes them: departures from the first guess, by visit."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs.mapping import Data, Visits, find_visits
from jaxobs.xr._mapping._first_guess import FirstGuess
from jaxobs.xr._mapping._layers import Layer, Points
from jaxobs.xr._mapping._placement import Placement, padded_size
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._values import ABOVE_LIMIT, BELOW_LIMIT, Scale

# The samples of a site share a bin of bearings that is so many degrees wide.
_BEARING_BIN = 2.0
# They also share a bin of time, of which a step and the record have at least so many.
_BINS_PER_STEP = 4
_BINS_PER_RECORD = 400


class LayerRows(NamedTuple):
    """The rows of one layer, and the visits that they form.

    Attributes:
        layer: The layer.
        points: Its rows.
        placement: Where they lie on its grid.
        visits: Which visit each row is in.
        weights: How much each row counts within its visit.
        to_limit: For a row that is known only to be beyond a limit, how far that is
            above its value. It is NaN for the others.
        is_above: Which of them are above their limit, and not below.
        covariates: On (row, covariate), or None if the model has none.
    """

    layer: Layer
    points: Points
    placement: Placement
    visits: Visits
    weights: NDArray
    to_limit: NDArray
    is_above: NDArray
    covariates: NDArray | None

    def departures(self, values: NDArray, guess: FirstGuess) -> NDArray:
        """Return this layer's part of all the rows' `values`, less the first guess."""
        values = values[self.layer.rows]
        departures = values - self.layer.guess_at(guess, self.points, self.placement)
        # What rounding leaves of constant data must not be fitted as a signal.
        return np.where(np.abs(departures) < 1e-13 * np.abs(values), 0, departures)

    def make_data(self, values: NDArray, guess: FirstGuess, size: int) -> Data:
        """Return the departures of this layer's visits, padded to a `size`."""
        departures = self.departures(values, guess)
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


def split_rows(
    problem: Problem, values: NDArray, *, with_covariates: bool
) -> tuple[list[LayerRows], int]:
    """Return the rows of each layer, and the size to which visits are padded."""
    options = problem.options
    to_limit, is_above = _limits(problem)
    all_rows = []
    for layer, placement in zip(problem.layers, problem.placements, strict=True):
        points = problem.points.select(layer.rows)
        is_known = np.isfinite(values[layer.rows])
        visits = find_visits(
            layer.grid,
            *layer.coordinates(points),
            season=np.where(is_known, points.season, -1),
            cruise=points.cruise,
            apart=list(points.columns),
            kind=_sample_kinds(problem, points),
            merge=options.has("sites"),
        )
        if options.has("tails"):
            weights = visits.sample_weights(values[layer.rows])
        else:
            weights = is_known.astype(float)
        rows = LayerRows(
            layer=layer,
            points=points,
            placement=placement,
            visits=visits,
            weights=weights,
            to_limit=to_limit[layer.rows],
            is_above=is_above[layer.rows],
            covariates=layer.covariates_at(points, placement)
            if with_covariates
            else None,
        )
        all_rows.append(rows)
    most_visits = max(rows.visits.site.size for rows in all_rows)
    return all_rows, padded_size(problem.seas.grid, most_visits)


def _limits(problem: Problem) -> tuple[NDArray, NDArray]:
    """Return `LayerRows.to_limit` and `LayerRows.is_above` for all the rows."""
    scale = Scale.from_options(problem.options)
    metadata = problem.data.metadata
    has_limits = scale.is_bounded or (scale.is_log and not problem.options.is_linear)

    def is_marked(name: str) -> NDArray:
        if has_limits and name in metadata:
            # A level between two samples is at a limit only if both of them are.
            return metadata[name].values > 0.999
        return np.zeros(problem.level.size, bool)

    is_above = is_marked(ABOVE_LIMIT)
    # A logarithm's row holds half of its detection limit.
    distance = np.log(2) if scale.is_log else 0.0
    return np.where(is_marked(BELOW_LIMIT) | is_above, distance, np.nan), is_above


def _sample_kinds(problem: Problem, points: Points) -> NDArray:
    """Number the rows by what a site's samples must share, beside their place."""
    clock = problem.clock
    if problem.options.quantity == "vector":
        return np.nan_to_num(points.bearing // _BEARING_BIN)
    if clock is None or not clock.is_continuous:
        return points.component
    step = min(clock.step, problem.options.time_length or np.inf)
    bin_width = min(step / _BINS_PER_STEP, np.ptp(clock.span) / _BINS_PER_RECORD)
    return np.nan_to_num(points.time // bin_width)
