"""Solving a volume by multigrid, a season at a time, where no factor would fit.

The background is the first guess, and the data keep the weights of the fit. The
departures are divided by the field's standard deviation at their own depth.
"""

import functools
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs._stats import Estimate
from jaxobs.analysis import _tiles, analyse, error_field
from jaxobs.covariance import MultigridDiva, SharedOffset
from jaxobs.geometry import Grid, Interpolation
from jaxobs.mapping import Data, LeftOut, Map, Parameters, Places, Prediction
from jaxobs.mapping._noise import make_noise
from jaxobs.xr._common import Report
from jaxobs.xr._mapping._products import ProductRequest
from jaxobs.xr._mapping._solution import ByMap, ByVisit, Solution, join_seasons

SAMPLED_ERRORS = "rao-blackwellised"  # The name of multigrid's default error method.
_TOLERANCE = 1e-6


class MultigridSolver:
    """A `Solver` for a volume, which needs little memory and estimates its errors.

    It makes no products, no coefficients and no leave-one-out residuals.

    Attributes:
        B: The covariance of a field whose variance is 1 in open water.
        unit_variance: The variance that `B` has at each node.
        variance: The factor on `B` at each node.
    """

    def __init__(
        self,
        grid: Grid,
        parameters: Parameters,
        season_count: int,
        *,
        uniform: bool,
        error_method: str,
        report: Report,
    ) -> None:
        self.parameters = parameters
        self.season_count = season_count
        self.error_method = error_method
        self.report = report
        self.sea = np.asarray(grid.mask)
        self.B = MultigridDiva(
            grid, length=tuple(map(self._as_field, parameters.length))
        )
        if uniform or error_method in (SAMPLED_ERRORS, "randomised"):
            sampled = _tiles.background_variance(self.B, _key(), self._report_progress)
            self.unit_variance = np.asarray(sampled.variance)
        else:  # The cheap methods make do with open water's variance.
            self.unit_variance = np.where(self.sea, 1.0, np.nan)
        self.variance = self._as_field(parameters.variance)
        if uniform:
            self.variance = self.variance / self.unit_variance

    def solve(
        self, data: Data, places: Places, request: ProductRequest | None = None
    ) -> Solution:
        assert request is None
        season_of_visit = np.asarray(data.places.season)
        solutions = [
            self._solve_season(data, places, season_of_visit == season)
            for season in range(self.season_count)
        ]
        return join_seasons(solutions, data, places)

    def _solve_season(self, data: Data, places: Places, in_season: NDArray) -> Solution:
        H = data.places.H
        field_variance = self._interpolate(H, self.variance, fill=1)
        R, precision = self._observation_errors(data, field_variance)
        departures = np.where(in_season & (precision > 0), data.values, np.nan)
        increment, error_variance = self._analyse(
            H, departures / field_variance**0.5, R
        )

        inflated_variance = self.variance * self.parameters.inflation
        fields: Any = {
            "analysis": increment * self.variance**0.5,
            "error_variance": error_variance * inflated_variance,
            "background": np.where(self.sea, 0, np.nan),
            "background_variance": self.unit_variance * inflated_variance,
        }
        maps = Map._make(fields[name][None] for name in Map._fields)
        at_places: Any = functools.partial(self._interpolate, places.H, fill=np.nan)
        prediction = Prediction(
            analysis=at_places(fields["analysis"]),
            error_variance=at_places(fields["error_variance"]),
            background=at_places(fields["background"]),
            offset_variance=at_places(self.parameters.offset_variance),
            noise=at_places(self.parameters.noise) * np.asarray(places.noise),
        )
        by_visit = ByVisit(
            left_out=LeftOut._make(
                np.full((len(LeftOut._fields), precision.size), np.nan)
            ),
            precision=precision,
            learnt=jax.device_get(data.learnt),
            change=np.zeros_like(precision),
        )
        return Solution(ByMap(maps, _no_coefficients(), None), prediction, by_visit)

    def _observation_errors(
        self, data: Data, field_variance: NDArray
    ) -> tuple[Any, NDArray]:
        """Return R in units of the field's variance, and each visit's precision."""
        parameters = self.parameters
        H = data.places.H
        cruise = np.asarray(data.places.cruise)
        offset_variance = self._interpolate(H, parameters.offset_variance, fill=0)
        noise_variance: Any = self._interpolate(
            H, parameters.noise, fill=1
        ) * np.asarray(data.places.noise)
        # The offset of a visit that is in no cruise is just more noise.
        unshared: Any = np.where(cruise < 0, offset_variance, 0)
        noise = make_noise(data, noise_variance, parameters.site_share, unshared)
        precision = np.asarray(noise.precision * noise.shrinkage)
        R: Any = 1 / np.where(precision > 0, precision, 1) / field_variance
        if cruise.max() >= 0:
            shared = np.where(cruise >= 0, offset_variance, 0) / field_variance
            R = SharedOffset(cruise, variance=R, offset_variance=shared)
        return R, precision

    def _analyse(
        self, H: Interpolation, departures: NDArray, R: Any
    ) -> tuple[NDArray, NDArray]:
        """Return the increment and its error variance, for a field of unit variance."""
        if np.isnan(departures).all():
            no_increment = np.where(np.isnan(self.unit_variance), np.nan, 0.0)
            return no_increment, self.unit_variance
        arguments: Any = self.B, H, departures, R
        tool = functools.partial(analyse, tolerance=_TOLERANCE)
        increment = np.asarray(tool(*arguments).increment)
        if self.error_method == "none":
            return increment, np.full(self.sea.shape, np.nan)
        if self.error_method == SAMPLED_ERRORS:
            errors = _tiles.error_variance(
                *arguments, key=_key(), report=self._report_progress
            )
        else:
            method: Any = self.error_method
            errors = error_field(
                *arguments,
                background_variance=self.unit_variance,
                method=method,
                key=_key(),
                tool=tool,
            )
        # Far from data the two estimates differ by their sampling alone.
        return increment, np.clip(errors.variance, 0, self.unit_variance)

    def _as_field(self, value: Any) -> NDArray:
        """Return a number, a profile or a field on the grid, with 1 on land."""
        return np.where(self.sea, np.broadcast_to(value, self.sea.shape), 1.0)

    def _interpolate(self, H: Interpolation, value: Any, fill: float) -> NDArray:
        """Return a value at some points, and `fill` where H does not reach."""
        return np.nan_to_num(H.apply(self._as_field(value)), nan=fill)

    def _report_progress(self, detail: str) -> None:
        self.report.stage("Computing the errors", detail=detail)


def _no_coefficients() -> Estimate:
    """Return the coefficients of one map that has no covariates."""
    empty: Any = np.zeros((1, 0))
    count: Any = np.zeros(1)
    return Estimate(
        value=empty,
        standard_error=empty,
        low=empty,
        high=empty,
        count=count,
        flags=empty,
    )


def _key() -> jax.Array:
    """Return the one random key, so that a map is the same from run to run."""
    return jax.random.key(0)
