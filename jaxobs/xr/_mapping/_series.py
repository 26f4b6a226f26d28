"""Solving a layer for a series of maps in time, a window at a time.

A *window* is the visits near one time, which is its *centre*. Every map has a window,
and so have the targets that are far from every map in time. `mapping.Timeline` explains
the *knots* of a window's model.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxobs._checks import as_array
from jaxobs.mapping import Data, LeftOut, Map, Model, Parameters, Places, Prediction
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
from jaxobs.xr._mapping._problem import rank_from_largest
from jaxobs.xr._mapping._products import ProductRequest
from jaxobs.xr._mapping._solution import (
    ByMap,
    ByVisit,
    Solution,
    as_float_arrays,
    collect_by_map,
    concatenate_maps,
    require_finite,
)
from jaxobs.xr._mapping._times import Clock

# A window has the visits within so many time lengths, and at least so many visits.
_REACH = 3.0
_FEWEST_VISITS = 32_768
# A target gets a window within so many time lengths, unless that takes too many.
_TARGET_REACH = 0.2
_MOST_EXTRA_WINDOWS = 400
# The knots are so many time lengths apart, over the root of the visits' crowding.
_KNOT_SPACING = 0.9
_WIDEST_KNOT_SPACING = 0.6
# A withheld cruise may have a number beyond those of the visits, by at most this.
_SPARE_CRUISES = 8192


class SeriesSolver:
    """A `Solver` for maps that borrow from their neighbours in time.

    Args:
        window_model: The model of one window.
        record_model: The model that was fitted, which has every cruise.
        parameters: The parameters of both.
        data: The visits of the fit, which set the knots and the residuals.
        clock: The times of the maps.
        target_times: The times of the targets.
        report: Where to report the progress.
    """

    def __init__(
        self,
        window_model: Model,
        record_model: Model,
        parameters: Parameters,
        data: Data,
        clock: Clock,
        target_times: NDArray,
        report: Report,
    ) -> None:
        assert window_model.timeline is not None
        self.clock = clock
        self.report = report
        self.time_length = float(parameters.time_length)
        self.offset_variance = float(np.nanmean(parameters.offset_variance))
        self.centres = np.r_[clock.map_times, self._extra_centres(target_times)]

        self.prior, self.squared_correlation = _make_prior(
            window_model, as_float_arrays(parameters)
        )
        knot_count = window_model.timeline.knots.size
        knots = self._knot_spacing(data) * np.array([0.0, -1, 1])[:knot_count]
        self.prior = eqx.tree_at(
            lambda prior: prior.model.timeline.knots, self.prior, as_array(knots)
        )

        sea = np.asarray(window_model.grid.mask)
        first_length = jax.tree.leaves(parameters.length)[0]
        usual_length = float(np.median(np.broadcast_to(first_length, sea.shape)[sea]))
        nearby = find_nearby(record_model, data, usual_length, self.time_length)
        self.left_out, self.precision = jax.device_get(
            _compare_with_nearby(record_model, self.prior.parameters, data, nearby)
        )

    def solve(
        self, data: Data, places: Places, request: ProductRequest | None = None
    ) -> Solution:
        crowding = self._crowding(data)
        data, places = jax.device_get((data, places))
        times = np.where(np.isfinite(data.values), data.places.time, np.nan)
        # All windows have as many visits and places, so that they share a program.
        visit_count = self._window_size(times)
        window_of_place = self._nearest_centre(np.asarray(places.time))
        places_per_window = np.bincount(window_of_place[window_of_place >= 0])
        place_count = round_size(places_per_window.max(initial=0), base=2)

        at_places = np.full((len(Prediction._fields), window_of_place.size), np.nan)
        all_maps = []
        for number, centre in enumerate(self.centres):
            self.report.stage("Analysing", number, self.centres.size)
            lags = self.clock.lags(times, centre)
            nearest = np.argpartition(np.nan_to_num(lags, nan=np.inf), visit_count - 1)
            nearest = nearest[:visit_count]
            nearness = np.exp(-lags / (_REACH * self.time_length))
            window_data, cruise_numbers = self._window_data(data, nearest, nearness)

            served = np.flatnonzero(window_of_place == number)
            window_places = _select(
                places, np.pad(served, (0, place_count - served.size))
            )
            cruise = cruise_numbers[window_places.cruise]
            window_places = eqx.tree_at(
                lambda places: places.cruise, window_places, cruise
            )

            solution = _solve_window(
                self.prior,
                self.squared_correlation,
                window_data,
                crowding[nearest],
                centre,
                np.array([0 if self.clock.is_continuous else number]),
                window_places,
                None if request is None else request.for_map(number),
            )
            by_map, prediction = jax.device_get(solution)
            require_finite(by_map.maps, self.prior.model)
            at_places[:, served] = np.array(prediction)[:, : served.size]
            if number < self.clock.map_times.size:
                all_maps.append(by_map)
        no_change = np.zeros_like(self.precision)
        by_visit = ByVisit(self.left_out, self.precision, data.learnt, no_change)
        return Solution(
            concatenate_maps(all_maps), Prediction._make(at_places), by_visit
        )

    def solve_trend(self, model: Model, data: Data, cycle_variance: float) -> Map:
        """Return the change in a year, by a `model` whose timeline has a trend."""
        crowding = self._crowding(data)
        data = jax.device_get(data)
        nearness = np.isfinite(data.values).astype(float)
        record, _ = self._window_data(data, np.arange(crowding.size), nearness)
        parameters = self.prior.parameters._replace(cycle_variance=cycle_variance)
        prior = dataclasses.replace(self.prior, model=model, parameters=parameters)
        return jax.device_get(
            _solve_trend(prior, self.squared_correlation, record, crowding)
        )

    def _crowding(self, data: Data) -> NDArray:
        """Return the sum of each visit's squared correlations with all the visits."""
        return np.asarray(_record_crowding(self.prior, self.squared_correlation, data))

    def _knot_spacing(self, data: Data) -> float:
        """Return the days between a window's knots. Crowded visits need close ones."""
        crowding = np.median(np.r_[1, self._crowding(data)[np.isfinite(data.values)]])
        spacing = self.time_length * min(
            _WIDEST_KNOT_SPACING, _KNOT_SPACING / crowding**0.5
        )
        if self.clock.is_continuous:
            return spacing
        # The visits are at the maps' times, so knots at such times fit them exactly.
        return self.clock.step * np.clip(round(spacing / self.clock.step), 1, 4)

    def _window_size(self, times: NDArray) -> int:
        """Return a round number of visits that is enough for the fullest window."""
        reach = _REACH * self.time_length
        fullest = max(
            np.sum(self.clock.lags(times, centre) < reach) for centre in self.centres
        )
        return min(round_size(max(int(fullest), _FEWEST_VISITS), base=2), times.size)

    def _window_data(
        self, data: Data, chosen: NDArray, nearness: NDArray
    ) -> tuple[Data, NDArray]:
        """Return the chosen visits, and each cruise's number in their window.

        Only the cruises with the most `nearness` get an offset. The others get the
        number -1, and their visits get more noise in place of the offset.
        """
        window = _select(data, chosen)
        offset_count = self.prior.model.cruises
        cruise = window.places.cruise
        cruise_count = max(int(data.places.cruise.max()) + 1, offset_count)

        def sum_by_cruise(values: NDArray) -> NDArray:
            # The first bin takes the visits that are in no cruise.
            return np.bincount(cruise + 1, values, cruise_count + 1)[1:]

        rank = rank_from_largest(
            sum_by_cruise(np.nan_to_num(nearness[chosen])), offset_count
        )
        numbers = np.r_[rank, np.full(_SPARE_CRUISES, -1)].astype(np.int32)
        # The last entry is for the visits in no cruise, each of which is alone.
        sizes = np.append(sum_by_cruise(np.isfinite(window.values)), 1)
        companions = np.where(numbers[cruise] < 0, sizes[cruise] - 1, 0).clip(0)
        window = eqx.tree_at(lambda data: data.places.cruise, window, numbers[cruise])
        _, site = np.unique(window.site, return_inverse=True)
        extra_noise = window.extra_noise + self.offset_variance * companions
        return window.replace(
            site=site.astype(np.int32), extra_noise=extra_noise
        ), numbers

    def _nearest_centre(self, times: NDArray) -> NDArray:
        """Return the number of each time's window, or -1 if the time is missing."""
        order = np.argsort(self.centres)
        midpoints = self.centres[order][:-1] + np.diff(self.centres[order]) / 2
        return np.where(np.isnan(times), -1, order[np.searchsorted(midpoints, times)])

    def _extra_centres(self, target_times: NDArray) -> list[float]:
        """Return the centres of windows for the targets that no map is near."""
        unserved = np.unique(target_times[np.isfinite(target_times)])
        span = np.ptp(np.r_[unserved, self.clock.map_times])
        reach = max(_TARGET_REACH * self.time_length, span / (2 * _MOST_EXTRA_WINDOWS))
        for time in self.clock.map_times:
            unserved = unserved[np.abs(unserved - time) > reach]
        centres = []
        while unserved.size:
            served = unserved[unserved <= unserved[0] + 2 * reach]
            centres.append((served[0] + served[-1]) / 2)
            unserved = unserved[served.size :]
        return centres


def _select(table: Any, chosen: NDArray) -> Any:
    """Return some entries of `Data` or `Places`."""
    return jax.tree.map(lambda column: column[chosen], table)


@jit_lightly(0)
def _make_prior(
    model: Model, parameters: Parameters
) -> tuple[Prior, SquaredCorrelation]:
    prior = make_prior(model, parameters)
    return prior, make_squared_correlation(prior)


_record_crowding = jit_lightly(1)(record_crowding)


@jit_lightly(1)
def _compare_with_nearby(
    model: Model, parameters: Parameters, data: Data, nearby: Nearby
) -> tuple[LeftOut, Array]:
    """Return how each visit compares with those nearest to it, and its precision."""
    prior = prior_without_norm(model, parameters)
    left_out = compare_with_sets(
        prior, data, nearby.others, jnp.arange(data.values.size)
    )
    noise = prior.noise(data)
    left_out = jax.tree.map(
        lambda column: jnp.where(data.is_used, column, jnp.nan), left_out
    )
    return left_out, noise.precision * noise.shrinkage


@jit_lightly(1)
def _solve_window(
    prior: Prior,
    squared_correlation: SquaredCorrelation,
    data: Data,
    crowding: Any,
    centre: Array,
    season: Any,
    places: Places,
    request: ProductRequest | None,
) -> tuple[ByMap, Prediction]:
    posterior = make_posterior(
        *make_window(prior, squared_correlation, data, crowding, centre)
    )
    maps, prediction, _ = posterior.summary(seasons=season, places=places)
    assert prediction is not None
    offset_variance = prediction.offset_variance + unresolved_variance(prior, places.H)
    prediction = prediction._replace(offset_variance=offset_variance)
    return collect_by_map(posterior, maps, season, request), prediction


@jit_lightly(0)
def _solve_trend(
    prior: Prior, squared_correlation: SquaredCorrelation, data: Data, crowding: Any
) -> Any:
    window = make_window(prior, squared_correlation, data, crowding, jnp.zeros(()))
    return make_posterior(*window).summary(seasons=jnp.zeros(1, int)).on_grid
