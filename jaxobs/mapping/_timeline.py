"""How a field changes in time, and how a few fields stand for it near one time.

The field is a lasting part plus an anomaly. The anomaly is a first-order
autoregression, whose correlation falls by e over the time length. Its values at a few
times, the knots, are unknowns. At any other time it is what the knots predict, plus a
remainder that is independent of them.
"""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import as_array
from jaxobs._linalg import dot, triangular_factors

YEAR = 365.2425  # In days, as all times here are.
_WAVES = 16  # Cosines over the record, in which the basin's mean varies.
_TWO_CYCLES = 2 * YEAR


class Timeline(eqx.Module):
    """The times of a model, in days from any origin.

    Args:
        knots: The times at which the anomaly is an unknown. The map is for the first.
            It is exact if every observation is at a knot. The work grows as the cube
            of their number.
        span: The record's first and last time. With it, the background also changes
            in time: by a line, an annual cycle, and slow waves.
        period: The time after which everything repeats, as in a monthly climatology.
            The seasons' means then follow a smooth cycle, and depart little from it.
        trend: Whether the map is of the change in a year. It then needs a `span`, and
            takes no `knots`.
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
        self.knots, self.period, self.trend = _as_times(knots), period, trend
        self.span = None if span is None else _as_times(span)
        if trend == bool(self.knots.size) or (trend and span is None):
            raise ValueError(
                "A timeline needs `knots`, or else a `trend` and a `span`."
            )

    @property
    def fields(self) -> int:
        """The lasting field, and then one for each knot, or one for the trend."""
        return 1 + self.knots.size + self.trend

    @property
    def modes(self) -> int:
        """How many shapes the background has in time."""
        return 4 if self.period else 0 if self.span is None else 6 + _WAVES

    def with_knots(self, knots: Sequence[float] | ArrayLike) -> "Timeline":
        return dataclasses.replace(self, knots=knots)

    def correlation(self, lag: Array, length: Array) -> Array:
        """Return the anomaly's correlation between times that are `lag` apart."""
        if self.period is None:
            return jnp.exp(-jnp.abs(lag) / length)
        ahead, whole = lag % self.period / length, self.period / length
        return (jnp.exp(-ahead) + jnp.exp(ahead - whole)) / (1 + jnp.exp(-whole))

    def anomaly(self, time: Array, length: Array) -> Float[Array, "point knot"]:
        """Return the anomaly's loadings on independent fields of unit variance."""
        if self.trend:
            return jnp.zeros((time.size, 0))
        among = self.correlation(self.knots[:, None] - self.knots[None], length)
        whitening = triangular_factors(among + 1e-12 * jnp.eye(len(among)))[1]
        with_knots = self.correlation(time[:, None] - self.knots[None], length)
        return dot(with_knots, whitening.T)

    def remainder(self, time: Array, length: Array) -> Float[Array, " point"]:
        """Return the share of the anomaly's variance that the knots do not tell."""
        return jnp.maximum(1 - (self.anomaly(time, length) ** 2).sum(axis=1), 0)

    def loadings(
        self, time: Array, length: Array, changing_share: Array
    ) -> Float[Array, "point field"]:
        """Return the loadings of a field of unit variance at some times.

        The trend's prior is wide: over the record it may add as much variance again.
        """
        lasting = jnp.full((time.size, 1), jnp.sqrt(1 - changing_share + 1e-12))
        if self.trend:
            return jnp.hstack([lasting, self.shapes(time)[:, :1]])
        anomaly = jnp.sqrt(changing_share) * self.anomaly(time, length)
        return jnp.hstack([lasting, anomaly])

    @property
    def yearly_slope(self) -> Float[Array, ""]:
        """How much the first of the `shapes` rises in a year."""
        assert self.span is not None
        return 12**0.5 * YEAR / (self.span[1] - self.span[0])

    def shapes(self, time: Array) -> Float[Array, "point mode"]:
        """Return the line, the annual cycle's two harmonics, and the slow waves.

        The waves have no slope of their own, so the line's is the record's trend. Nor
        has the annual cycle, in a record that is too short to tell it from a trend.
        """
        if self.period:
            return _harmonics(time / self.period)
        if self.span is None:
            return jnp.zeros((time.size, 0))
        first, last = self.span

        def raw(time: Array) -> Array:
            share, waves = (
                (time - first) / (last - first),
                np.arange(2, 2 + _WAVES)[None],
            )
            slow = 2 * jnp.cos(math.pi * waves * share.clip(0, 1)[:, None]) / waves
            # Beyond the record the waves go on as a random walk, which no data tell.
            beyond = math.pi * jnp.sqrt(2 * (jnp.abs(share - 0.5) - 0.5).clip(0, 0.25))
            line = 12**0.5 * (share - 0.5)
            return jnp.column_stack([line, _harmonics(time / YEAR), slow, beyond])

        evenly = raw(first + (last - first) * (np.arange(200) + 0.5) / 200)
        slopes = dot(evenly[:, 0], evenly).at[0].set(0) / len(evenly)
        slopes = slopes.at[1:5].multiply(last - first < _TWO_CYCLES)
        shapes = raw(time)
        return shapes - shapes[:, :1] * slopes[None]

    def scales(self, cycle_std: Array, wave_std: Array) -> Float[Array, " mode"]:
        """Return the prior standard deviation of each of the `shapes`."""
        return jnp.where(
            (np.arange(self.modes) < 5) & (not self.period), cycle_std, wave_std
        )


def _harmonics(turns: Array) -> Float[Array, "point 4"]:
    angle = 2 * math.pi * turns
    return jnp.column_stack(
        [f(k * angle) / k for k in (1, 2) for f in (jnp.cos, jnp.sin)]
    )


def _as_times(times: Sequence[float] | ArrayLike) -> Array:
    return as_array(np.array(times) if isinstance(times, Sequence) else times, float)
