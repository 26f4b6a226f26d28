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
from jaxobs.xr._mapping._direct import Solved, joined

SAMPLED = "rao-blackwellised"
_TOLERANCE = 1e-6


class Multigrid:
    """A volume with its parameters, to be solved for any data."""

    def __init__(
        self,
        grid: Grid,
        parameters: Parameters,
        seasons: int,
        *,
        uniform: bool,
        error_method: str,
        report: Report,
    ) -> None:
        self.parameters, self.seasons = parameters, seasons
        self.error_method, self.report = error_method, report
        self.sea = np.asarray(grid.mask)
        self.B = MultigridDiva(grid, length=tuple(map(self._field, parameters.length)))
        # The cheap methods make do with open water's variance.
        self.norm_variance = np.where(self.sea, 1.0, np.nan)
        if uniform or error_method in (SAMPLED, "randomised"):
            sampled = _tiles.background_variance(self.B, _key(), self._on_errors)
            self.norm_variance = np.asarray(sampled.variance)
        self.variance = self._field(parameters.variance) / (
            self.norm_variance if uniform else 1
        )

    def __call__(self, data: Data, places: Places, wanted: Any = None) -> Solved:
        assert wanted is None
        of_visit, of_place = jax.device_get((data.places.season, places.season))
        parts = [self._season(data, places, of_visit == k) for k in range(self.seasons)]
        return joined(parts, of_place, of_visit)

    def _season(self, data: Data, places: Places, is_in: NDArray) -> Solved:
        parameters, H = self.parameters, data.places.H
        cruise = np.asarray(data.places.cruise)
        offset = self._at(H, parameters.offset_variance, 0)
        variance = self._at(H, parameters.noise, 1) * np.asarray(data.places.noise)
        noise = make_noise(data, variance, parameters.site_share, offset * (cruise < 0))  # pyright: ignore[reportArgumentType]
        precision, unit = (
            np.asarray(noise.precision * noise.shrinkage),
            self._at(H, self.variance, 1),
        )
        R: Any = 1 / np.where(precision > 0, precision, 1) / unit
        if cruise.max() >= 0:
            R = SharedOffset(
                cruise, variance=R, offset_variance=offset * (cruise >= 0) / unit
            )
        departures = np.where(is_in & (precision > 0), data.values, np.nan) / unit**0.5
        increment, error = self._analysed((self.B, H, departures, R))

        inflated = self.variance * parameters.inflation
        fields = (
            increment * self.variance**0.5,
            error * inflated,
            np.where(self.sea, 0, np.nan),
            self.norm_variance * inflated,
        )
        at = functools.partial(self._at, places.H, fill=np.nan)
        prediction = Prediction._make(
            (
                *map(at, fields[:3]),
                at(parameters.offset_variance),
                at(parameters.noise) * np.asarray(places.noise),
            )
        )
        return Solved(
            Map._make(field[None] for field in fields),
            Estimate._make([np.zeros((1, 0))] * 4 + [np.zeros(1), np.zeros((1, 0))]),
            None,
            prediction,
            LeftOut._make(np.full((len(LeftOut._fields), precision.size), np.nan)),
            precision,
            jax.device_get(data.learnt),
            0 * precision,
        )

    def _analysed(self, arguments: tuple) -> tuple[NDArray, NDArray]:
        """Return the increment and its error variance, for a field of unit variance."""
        prior, method = self.norm_variance, self.error_method
        if np.isnan(arguments[2]).all():
            return 0 * prior, prior
        tool = functools.partial(analyse, tolerance=_TOLERANCE)
        increment, variance = np.asarray(tool(*arguments).increment), np.nan * prior
        if method == SAMPLED:
            variance = _tiles.error_variance(
                *arguments, key=_key(), report=self._on_errors
            ).variance
        elif method != "none":
            options: dict[str, Any] = {"method": method, "key": _key(), "tool": tool}
            variance = error_field(
                *arguments, background_variance=prior, **options
            ).variance
        # Far from data the two estimates differ by their sampling alone.
        return increment, np.clip(variance, 0, prior)

    def _field(self, value: Any) -> NDArray:
        return np.where(self.sea, np.broadcast_to(value, self.sea.shape), 1.0)

    def _at(self, H: Interpolation, value: Any, fill: float) -> NDArray:
        return np.nan_to_num(H.apply(self._field(value)), nan=fill)

    def _on_errors(self, progress: str) -> None:
        self.report.stage("Computing the errors", detail=progress)


def _key() -> jax.Array:
    """Return the one key, so that a map is the same from run to run."""
    return jax.random.key(0)
