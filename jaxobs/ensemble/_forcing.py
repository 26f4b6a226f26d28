"""Random perturbations of the forcing (Leeuwenburgh 2007, section 2)."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import (
    as_array,
    as_floats,
    checked_key,
    is_traced,
    number_or_shaped,
    require,
)
from jaxobs._jit import jit
from jaxobs._linalg import dot, eigenpairs, root_or_zero
from jaxobs._stats import ratio


class Forcing(eqx.Module):
    """Perturbations that are sums of `patterns`, each with its own memory.

    A coefficient has unit variance, and follows a(t + 1) = f a(t) + sqrt(1 - f^2) w,
    where f = exp(-1 / timescale) and w is white noise.

    Args:
        patterns: (mode, ...), each at one standard deviation. NaN marks land.
        timescale: Each mode's decorrelation time, in steps of the forcing.
        explained: Each mode's share of the variance, which `from_differences` sets.

    >>> forcing = Forcing([[1.0, 1.0], [1.0, -1.0]], [30.0, 10.0])
    >>> series = forcing.coefficients(jax.random.key(0), members=64, steps=10)
    >>> forcing.fields(series).shape
    (64, 10, 2)
    """

    patterns: Float[Array, " mode *shape"]
    timescale: Float[Array, " mode"]
    explained: Float[Array, " mode"] | None

    def __init__(self, patterns: Any, timescale: Any, explained: Any = None) -> None:
        self.patterns, self.timescale = (as_floats(x) for x in (patterns, timescale))
        self.explained = explained
        if self.timescale.ndim != 1 or self.patterns.shape[:1] != self.timescale.shape:
            raise ValueError(
                "`patterns` needs shape (mode, ...) and `timescale` (mode,), got "
                f"{self.patterns.shape} and {self.timescale.shape}."
            )
        require({"Each `timescale` must be positive.": self.timescale > 0})

    @classmethod
    def from_differences(
        cls,
        differences: Float[ArrayLike, "time variable *space"],
        *,
        area: Float[ArrayLike, " *space"] | None = None,
        variance_fraction: float = 0.99,
        modes: int | None = None,
    ) -> "Forcing":
        """The combined EOFs of the differences between two products of the forcing.

        Each variable is centred in time, weighted by the root of the `area`, and
        divided by its overall RMS. A mode's timescale is the lag at which its
        autocorrelation falls to 1/e. Lag 1 alone would mislead, in smoothed data.

        Args:
            differences: At even steps. A point that is always NaN is land.
            area: Of each cell, in any unit.
            variance_fraction: Keep the fewest modes that explain this much.
            modes: Or keep this many, which `jit` needs.
        """
        differences = as_floats(differences)
        if differences.ndim < 2 or len(differences) < 3:
            raise ValueError(
                "`differences` needs shape (3 or more times, variable, ...), got "
                f"{differences.shape}."
            )
        space = differences.shape[2:]
        area = as_array(jnp.ones(space) if area is None else area, differences.dtype)
        if area.shape != space:
            raise ValueError(f"`area` needs shape {space}, got {area.shape}.")
        most = min(len(differences) - 1, differences[0].size)
        if modes is not None and not 0 < modes <= most:
            raise ValueError(f"`modes` must be from 1 to {most}, got {modes}.")
        if not 0 < variance_fraction <= 1:
            raise ValueError(
                f"`variance_fraction` must be in (0, 1], got {variance_fraction}."
            )
        anomalies, explained, series, checks = _combined(differences, area)
        require(checks)
        if modes is None:
            if is_traced(explained):
                raise TypeError("Under `jit` or `vmap`, give the number of `modes`.")
            shares = np.asarray(explained)
            slack = len(shares) * np.finfo(shares.dtype).eps
            modes = min(
                int((shares.cumsum() < variance_fraction - slack).sum()) + 1, most
            )
        return cls(*_leading(anomalies, explained, series, modes))

    @functools.partial(jax.jit, static_argnames=("members", "steps"))
    def coefficients(
        self,
        key: Array,
        *,
        members: int,
        steps: int,
        interval: ArrayLike = 1.0,
        previous: Float[ArrayLike, "member mode"] | None = None,
    ) -> Float[Array, "member step mode"]:
        """A series for each member, which goes on from the `previous` step if given.

        `interval` is the time before each step, if that is not one unit of `timescale`.
        """
        shape, dtype = (members, len(self.timescale)), self.patterns.dtype
        noise = jax.random.normal(checked_key(key), (steps + 1, *shape), dtype)
        previous = noise[0] if previous is None else jnp.asarray(previous, dtype)
        if previous.shape != shape:
            raise ValueError(f"`previous` needs shape {shape}, got {previous.shape}.")
        interval = number_or_shaped("interval", interval, (steps,)).reshape(-1, 1)
        rate = interval / self.timescale[None]
        rate = jnp.broadcast_to(rate, (steps, shape[1])).astype(dtype)[:, None]
        fresh = root_or_zero(-jnp.expm1(-2 * rate)) * noise[1:]

        def advance(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            after = row[0] * before + row[1]
            return after, after

        series = lax.scan(advance, previous, (jnp.exp(-rate), fresh))[1]
        return jnp.swapaxes(series, 0, 1)

    @jit
    def fields(self, coefficients: Float[ArrayLike, "*batch mode"]) -> Array:
        """The perturbations for those coefficients, as (*batch, *shape)."""
        land = jnp.isnan(self.patterns[0])
        at_sea = jnp.where(land[None], 0, self.patterns)
        found = jnp.tensordot(jnp.asarray(coefficients), at_sea, 1, precision="highest")
        return jnp.where(jnp.broadcast_to(land, found.shape), jnp.nan, found)


@jit
def _combined(differences: Array, area: Array) -> tuple[Array, Array, Array, dict]:
    """The anomalies, each mode's share, its series of norm 1, and what must hold."""
    values = differences.reshape(*differences.shape[:2], -1)
    sea = ~jnp.isnan(values).all(axis=0, keepdims=True)
    values = jnp.where(sea, values - values[:1], 0)  # A constant leaves no rounding.
    anomalies = values - values.mean(axis=0, keepdims=True)
    weighted = anomalies * root_or_zero(jnp.where(sea, area.reshape(1, 1, -1), 0))
    total = functools.partial(jnp.sum, axis=(0, 2), keepdims=True)
    rms = root_or_zero(ratio(total(weighted**2), total(sea)))
    joined = ratio(weighted, rms).reshape(len(values), -1)
    if len(joined) <= joined.shape[1]:
        variances, series = eigenpairs(dot(joined, joined.T))
    else:
        variances, directions = eigenpairs(dot(joined.T, joined))
        series = ratio(dot(joined, directions), root_or_zero(variances)[None])
    variances = jnp.maximum(variances, 0)
    land = ~sea[0]
    checks = {
        "`area` must be finite and not negative.": (
            (area >= 0) & jnp.isfinite(area)
        ).ravel()
        | land.all(axis=0),
        "`differences` has gaps: a point must be finite at all times, or at none. Fill "
        "them first.": jnp.isfinite(values),
        "`differences` must vary in time.": variances[0] > 0,
    }
    anomalies = jnp.where(sea, anomalies, jnp.nan).reshape(differences.shape)
    checks = {message: holds.all() for message, holds in checks.items()}
    return anomalies, ratio(variances, variances.sum()), series, checks


@functools.partial(jax.jit, static_argnums=3)
def _leading(
    anomalies: Array, explained: Array, series: Array, modes: int
) -> tuple[Array, Array, Array]:
    land, series = jnp.isnan(anomalies[:1]), series[:, :modes]
    patterns = jnp.tensordot(
        series.T, jnp.where(land, 0, anomalies), 1, precision="highest"
    )
    patterns = jnp.where(land, jnp.nan, patterns / math.sqrt(len(series) - 1))
    return patterns, _decorrelation_times(series), explained[:modes]


def _decorrelation_times(series: Float[Array, "time mode"]) -> Float[Array, " mode"]:
    power = jnp.fft.rfft(series, 2 * len(series), axis=0)
    lagged = jnp.fft.irfft((power * power.conj()).real, axis=0)[: len(series)]
    # Interpolating the logarithm is exact for the process that is then drawn.
    folds = -jnp.log(jnp.maximum(ratio(lagged, lagged[:1]), 1e-6))
    lag = jnp.maximum(jnp.argmax(folds > 1, axis=0), 1)
    before, after = (folds[x, jnp.arange(len(lag))] for x in (lag - 1, lag))
    return jnp.maximum(lag - 1 + ratio(1 - before, after - before), 0.01)
