"""Solving a layer for a series of maps in time, a window at a time."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxobs._checks import as_array
from jaxobs.mapping import Data, Map, Model, Parameters, Places, Prediction
from jaxobs.mapping._compiling import jit_lightly
from jaxobs.mapping._nearby import Nearby, find_nearby
from jaxobs.mapping._posterior import make_posterior
from jaxobs.mapping._prior import Prior, make_prior, prior_without_norm
from jaxobs.mapping._series import (
    SquaredCorrelation,
    make_squared_correlation,
    make_window,
    record_crowding,
    unresolved_variance,
)
from jaxobs.mapping._vecchia import compare_with_sets
from jaxobs.xr._common import Report, round_size
from jaxobs.xr._mapping._direct import Solved, as_numbers, of_maps, require_finite
from jaxobs.xr._mapping._products import Wanted
from jaxobs.xr._mapping._times import Clock

# Each offset costs every window a solve. The other cruises' rows count for less.
MOST_CRUISES = 64
# A window has the rows within so many time lengths, and at least so many rows.
_REACH, _FEWEST_ROWS = 3.0, 32_768
# A place that is asked for gets a window within this many time lengths of it.
_NEAR, _MOST_EXTRA = 0.2, 400
# The knots are this many time lengths apart, over the root of the rows' crowding.
_SPACING, _WIDEST_SPACING = 0.9, 0.6


class Series:
    """A layer's model in time with its parameters, to be solved for any data.

    `model` is that of a window, and `whole` the fit's, which has every cruise.
    `asked` has the times of the places that the user wants.
    """

    def __init__(
        self,
        model: Model,
        whole: Model,
        parameters: Parameters,
        data: Data,
        clock: Clock,
        asked: NDArray,
        report: Report,
    ) -> None:
        assert model.timeline is not None
        self.clock, self.report, self.length = (
            clock,
            report,
            float(parameters.time_length),
        )
        self.prior, self.squares = _prepared(model, as_numbers(parameters))
        crowding = np.asarray(_record_crowding(self.prior, self.squares, data))
        crowding = np.median(np.r_[1, crowding[np.isfinite(data.values)]])
        spacing = self.length * min(_WIDEST_SPACING, _SPACING / crowding**0.5)
        if not clock.is_continuous:  # The rows are then at the knots.
            spacing = clock.step * np.clip(round(spacing / clock.step), 1, 4)
        knots = spacing * np.array([0.0, -1, 1])[: model.timeline.knots.size]
        self.prior = eqx.tree_at(
            lambda x: x.model.timeline.knots, self.prior, as_array(knots)
        )
        self.centres = np.r_[clock.maps, self._more_centres(asked)]
        self.offset_variance = float(np.nanmean(parameters.offset_variance))

        mask = np.asarray(model.grid.mask)
        length = np.median(
            np.broadcast_to(jax.tree.leaves(parameters.length)[0], mask.shape)[mask]
        )
        nearby = find_nearby(whole, data, float(length), self.length)
        self.by_row = jax.device_get(
            _by_row(whole, self.prior.parameters, data, nearby)
        )

    def __call__(
        self, data: Data, places: Places, wanted: Wanted | None = None
    ) -> Solved:
        rows, crowding, points = jax.device_get(
            (data, _record_crowding(self.prior, self.squares, data), places)
        )
        times = np.where(np.isfinite(rows.values), rows.places.time, np.nan)
        size = max(
            np.sum(self.clock.lags(times, x) < _REACH * self.length)
            for x in self.centres
        )
        size = min(round_size(max(int(size), _FEWEST_ROWS), base=2), times.size)
        window_of = self._nearest_centre(points.time)
        most = round_size(np.bincount(window_of + 1)[1:].max(initial=0), base=2)
        at_places, by_map = (
            np.full((len(Prediction._fields), window_of.size), np.nan),
            [],
        )
        for number, centre in enumerate(self.centres):
            self.report.stage("Analysing", number, self.centres.size)
            chosen, is_map = (
                np.flatnonzero(window_of == number),
                number < self.clock.maps.size,
            )
            lags = self.clock.lags(times, centre)
            nearest = np.argpartition(np.nan_to_num(lags, nan=np.inf), size - 1)[:size]
            seen, cruises = self._of_window(
                rows, nearest, np.exp(-lags / (_REACH * self.length))
            )
            asked = _only(points, np.pad(chosen, (0, most - chosen.size)))
            asked = eqx.tree_at(lambda x: x.cruise, asked, cruises[asked.cruise])
            season = np.array([0 if self.clock.is_continuous else number])
            task = (
                seen,
                crowding[nearest],
                centre,
                season,
                asked,
                wanted and wanted.of_map(number),
            )
            maps, prediction = jax.device_get(_solve(self.prior, self.squares, *task))
            require_finite(maps[0], self.prior.model)
            at_places[:, chosen] = np.array(prediction)[:, : chosen.size]
            by_map += [maps] * is_map
        by_map = jax.tree.map(lambda *x: np.concatenate(x), *by_map)
        left_out, precision = self.by_row
        by_visit = left_out, precision, rows.learnt, 0 * precision
        return Solved._make((*by_map, Prediction._make(at_places), *by_visit))

    def trend(self, model: Model, data: Data, cycle_variance: float) -> Map:
        """Return the change in a year, by a `model` whose timeline has a trend."""
        rows, crowding = jax.device_get(
            (data, _record_crowding(self.prior, self.squares, data))
        )
        seen = self._of_window(
            rows, np.arange(crowding.size), 1.0 * np.isfinite(rows.values)
        )[0]
        parameters = self.prior.parameters._replace(cycle_variance=cycle_variance)
        prior = dataclasses.replace(self.prior, model=model, parameters=parameters)
        return jax.device_get(_trend(prior, self.squares, seen, crowding))

    def _of_window(
        self, rows: Data, chosen: NDArray, nearness: NDArray
    ) -> tuple[Data, NDArray]:
        """Return some rows, and each cruise's number among those that get an offset."""
        seen, count = _only(rows, chosen), self.prior.model.cruises
        cruise, size = seen.places.cruise, max(rows.places.cruise.max() + 1, count)
        weights, sizes = (
            np.bincount(cruise + 1, x, size + 1)[1:]
            for x in (np.nan_to_num(nearness[chosen]), np.isfinite(seen.values))
        )
        rank = np.argsort(np.argsort(-weights, kind="stable"))
        # A withheld cruise may have a number beyond the rows' own.
        numbers = np.r_[np.where(rank < count, rank, -1), np.full(8192, -1)].astype(
            np.int32
        )
        others = np.where(numbers[cruise] < 0, np.append(sizes, 1)[cruise] - 1, 0)
        seen = eqx.tree_at(lambda x: x.places.cruise, seen, numbers[cruise]).replace(
            site=np.unique(seen.site, return_inverse=True)[1].astype(np.int32),
            extra_noise=seen.extra_noise + self.offset_variance * others.clip(0),
        )
        return seen, numbers

    def _nearest_centre(self, times: NDArray) -> NDArray:
        order = np.argsort(self.centres)
        middles = self.centres[order][:-1] + np.diff(self.centres[order]) / 2
        return np.where(np.isnan(times), -1, order[np.searchsorted(middles, times)])

    def _more_centres(self, asked: NDArray) -> list[float]:
        asked, maps = np.unique(asked[np.isfinite(asked)]), self.clock.maps
        near = max(_NEAR * self.length, np.ptp(np.r_[asked, maps]) / (2 * _MOST_EXTRA))
        left, centres = asked, []
        for time in maps:
            left = left[np.abs(left - time) > near]
        while left.size:
            served = left[left <= left[0] + 2 * near]
            centres.append((served[0] + served[-1]) / 2)
            left = left[served.size :]
        return centres


def _only(rows: Any, chosen: NDArray) -> Any:
    return jax.tree.map(lambda column: column[chosen], rows)


@jit_lightly(0)
def _prepared(model: Model, parameters: Parameters) -> tuple[Prior, SquaredCorrelation]:
    prior = make_prior(model, parameters)
    return prior, make_squared_correlation(prior)


_record_crowding = jit_lightly(1)(record_crowding)


@jit_lightly(1)
def _by_row(model: Model, parameters: Parameters, data: Data, nearby: Nearby) -> tuple:
    """Return how each row compares with those nearest to it, and its precision."""
    prior, rows = prior_without_norm(model, parameters), jnp.arange(data.values.size)
    left_out, noise = (
        compare_with_sets(prior, data, nearby.others, rows),
        prior.noise(data),
    )
    left_out = jax.tree.map(lambda x: jnp.where(data.is_used, x, jnp.nan), left_out)
    return left_out, noise.precision * noise.shrinkage


@jit_lightly(1)
def _solve(
    prior: Prior,
    squares: SquaredCorrelation,
    data: Data,
    crowding: Array,
    time: Array,
    season: Any,
    places: Places,
    wanted: Wanted | None,
) -> tuple[tuple, Prediction]:
    posterior = make_posterior(*make_window(prior, squares, data, crowding, time))
    maps, seen, _ = posterior.summary(seasons=season, places=places)
    assert seen is not None
    seen = seen._replace(
        offset_variance=seen.offset_variance + unresolved_variance(prior, places.H)
    )
    return of_maps(posterior, maps, season, wanted), seen


@jit_lightly(0)
def _trend(
    prior: Prior, squares: SquaredCorrelation, data: Data, crowding: Array
) -> Any:
    posterior = make_posterior(
        *make_window(prior, squares, data, crowding, jnp.zeros(()))
    )
    return posterior.summary(seasons=jnp.zeros(1, int)).on_grid
