"""How a field changes in time, and how a few fields stand for it near one time.

The field is a lasting part plus an anomaly. The anomaly is a first-order
autoregression, whose correlation falls by a factor of e over the time length. Its
values at a few times, the *knots*, are unknowns. At any other time it is what the knots
predict, plus a *remainder* that is independent of them.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import as_array
from jaxobs._linalg import dot, triangular_factors

YEAR = 365.2425  # In days, as all times here are.
HARMONICS = 4  # A cosine and a sine, of one cycle and of two.
_WAVES = 16  # Cosines over the record, in which the basin's mean varies.
_SHORTEST_RECORD_FOR_A_CYCLE = 2 * YEAR
_SAMPLE_TIMES = 200  # At which the shapes' slopes over the record are measured.


class Timeline(eqx.Module):
    """The times of a model whose field changes in time.

    The field is a lasting part plus an anomaly, so its correlation over a lag τ is

        (1 - s) + s exp(-|τ| / T)

    where s is the parameter `seasonal_share` and T is `time_length`. A long record is
    too large to solve whole. So the anomaly is an unknown only at a few times, the
    knots, and `at_time` moves those to the time of each map. Times are in days from
    any origin.

    Args:
        knots: The times at which the anomaly is an unknown. The map is for the first.
            It is exact if every observation is at a knot. The work grows as the cube
            of their number.
        span: The record's first and last time. With it, the background also changes
            in time: by a line, an annual cycle, and slow waves. By default it does not.
        period: The time after which everything repeats, as in a monthly climatology.
            The seasons' means then follow a smooth cycle, and depart little from it.
            By default nothing repeats.
        trend: Whether the map is of the change in a year. It then needs a `span`, and
            takes no `knots`.

    Raises:
        ValueError: Unless there are `knots`, or else a `trend` and a `span`.

    Examples:
        Model a year's record, with a knot on either side of each map's own.

        >>> from jaxobs import geometry, mapping
        >>> timeline = mapping.Timeline([0, -6, 6], span=(0, 365))
        >>> grid = geometry.Grid.cartesian(range(19))
        >>> mapping.Model(grid, timeline=timeline).timeline.knots.tolist()
        [0.0, -6.0, 6.0]
    """

    knots: Float[Array, " knot"]
    span: Float[Array, " 2"] | None
    period: float | None = eqx.field(static=True)
    trend: bool = eqx.field(static=True)

    def __init__(
        self,
        knots: Sequence[float] | ArrayLike = (),
        span: Sequence[float] | ArrayLike | None = None,
        period: float | None = None,
        trend: bool = False,
    ) -> None:
        self.knots = as_float_array(knots)
        self.span = None if span is None else as_float_array(span)
        self.period = period
        self.trend = trend
        has_knots = self.knots.size > 0
        is_valid = (span is not None and not has_knots) if trend else has_knots
        if not is_valid:
            raise ValueError(
                "A timeline needs `knots`, or else a `trend` and a `span`."
            )

    @property
    def fields(self) -> int:
        """The number of fields: a lasting one, and one for each knot or the trend."""
        return 2 if self.trend else 1 + self.knots.size

    @property
    def modes(self) -> int:
        """The number of `shapes` that the background has in time."""
        if self.period:
            return HARMONICS
        if self.span is None:
            return 0
        return 1 + HARMONICS + _WAVES + 1

    def with_knots(self, knots: Sequence[float] | ArrayLike) -> "Timeline":
        """Return the same timeline with other knots."""
        return dataclasses.replace(self, knots=knots)

    def correlation(self, lag: Array, length: Array) -> Array:
        """Return the anomaly's correlation between times that are `lag` apart."""
        if self.period is None:
            return jnp.exp(-jnp.abs(lag) / length)
        # Two times of a cycle are correlated both ways round it.
        ahead = lag % self.period / length
        cycle = self.period / length
        return (jnp.exp(-ahead) + jnp.exp(ahead - cycle)) / (1 + jnp.exp(-cycle))

    def anomaly(self, time: Array, length: Array) -> Float[Array, "point knot"]:
        """Return the anomaly's loadings on independent fields of unit variance."""
        if self.trend:
            return jnp.zeros((time.size, 0))
        among_knots = self.correlation(self.knots[:, None] - self.knots[None], length)
        among_knots += 1e-12 * jnp.eye(len(among_knots))
        _, whitening = triangular_factors(among_knots)
        with_knots = self.correlation(time[:, None] - self.knots[None], length)
        return dot(with_knots, whitening.T)

    def remainder(self, time: Array, length: Array) -> Float[Array, " point"]:
        """Return the share of the anomaly's variance that the knots do not explain."""
        return jnp.maximum(1 - (self.anomaly(time, length) ** 2).sum(axis=1), 0)

    def loadings(
        self, time: Array, length: Array, changing_share: Array
    ) -> Float[Array, "point field"]:
        """Return how much of each field there is at some times, for a variance of 1.

        The trend's prior is wide: over the record it may add as much variance again.
        """
        lasting = jnp.full((time.size, 1), jnp.sqrt(1 - changing_share + 1e-12))
        if self.trend:
            line = self.shapes(time)[:, :1]
            return jnp.hstack([lasting, line])
        anomaly = jnp.sqrt(changing_share) * self.anomaly(time, length)
        return jnp.hstack([lasting, anomaly])

    @property
    def yearly_slope(self) -> Float[Array, ""]:
        """How much the line, which is the first of the `shapes`, rises in a year."""
        assert self.span is not None
        first, last = self.span
        return 12**0.5 * YEAR / (last - first)

    def shapes(self, time: Array) -> Float[Array, "point mode"]:
        """Return the shapes of the background in time.

        With a `period` they are its harmonics. With a `span` they are a line, the
        annual harmonics, the slow waves, and a drift beyond the record, in that order.

        The waves have no slope of their own, so the line's is the record's trend. Nor
        has the annual cycle, in a record that is too short to tell it from a trend.
        """
        if self.period:
            return _damped_harmonics(time / self.period)
        if self.span is None:
            return jnp.zeros((time.size, 0))
        first, last = self.span
        steps = np.arange(_SAMPLE_TIMES) + 0.5
        even_times = first + (last - first) * steps / _SAMPLE_TIMES
        samples = _shapes_with_slopes(even_times, first, last)
        # The line has a variance of 1, so these are regressions on it.
        slopes = dot(samples[:, 0], samples).at[0].set(0) / _SAMPLE_TIMES
        is_short = last - first < _SHORTEST_RECORD_FOR_A_CYCLE
        slopes = slopes.at[1 : 1 + HARMONICS].multiply(is_short)
        shapes = _shapes_with_slopes(time, first, last)
        return shapes - shapes[:, :1] * slopes[None]

    def scales(self, cycle_std: Array, wave_std: Array) -> Float[Array, " mode"]:
        """Return the prior standard deviation of each of the `shapes`."""
        line_and_cycle = 0 if self.period else 1 + HARMONICS
        return jnp.where(np.arange(self.modes) < line_and_cycle, cycle_std, wave_std)


def harmonics(angle: Any) -> Any:
    """Return the cosine and the sine of each angle, and of its double, as columns.

    The result is a NumPy array if `angle` is one.
    """
    xp = np if isinstance(angle, np.ndarray) else jnp
    columns = xp.cos(angle), xp.sin(angle), xp.cos(2 * angle), xp.sin(2 * angle)
    return xp.column_stack(columns)


def as_float_array(numbers: Sequence[float] | ArrayLike) -> Array:
    """Return numbers as a JAX array of floats, compiling nothing for a list of them."""
    if isinstance(numbers, Sequence):
        numbers = np.array(numbers)
    return as_array(numbers, float)


def _damped_harmonics(cycles: Array) -> Float[Array, "point 4"]:
    """Return the harmonics after so many cycles, with the second one half as large."""
    return harmonics(2 * math.pi * cycles) * np.array([[1, 1, 0.5, 0.5]])


def _shapes_with_slopes(
    time: Array, first: Array, last: Array
) -> Float[Array, "point mode"]:
    """Return a record's `Timeline.shapes`, before their slopes are taken out."""
    elapsed = (time - first) / (last - first)
    line = 12**0.5 * (elapsed - 0.5)
    orders = np.arange(2, 2 + _WAVES)[None]
    waves = 2 * jnp.cos(math.pi * orders * elapsed.clip(0, 1)[:, None]) / orders
    # Beyond the record the waves go on as a random walk, of which no data tell.
    beyond = (jnp.abs(elapsed - 0.5) - 0.5).clip(0, 0.25)
    drift = math.pi * jnp.sqrt(2 * beyond)
    return jnp.column_stack([line, _damped_harmonics(time / YEAR), waves, drift])
