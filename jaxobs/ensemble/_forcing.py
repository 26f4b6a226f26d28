"""Random perturbations of the forcing (Leeuwenburgh 2007, section 2)."""

import functools
import math
from typing import Any, NamedTuple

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
    """Random perturbations of the forcing: sums of patterns, each with its own memory.

    They give an ensemble the spread that errors in the forcing would cause
    (Leeuwenburgh 2007, section 2). Each pattern's coefficient a has unit variance, and
    follows

        a(t + 1) = f a(t) + √(1 - f²) w,    f = exp(-1 / timescale)

    where t counts the steps of the forcing, and w is white noise of unit variance.

    Args:
        patterns: The patterns, of shape (mode, ...), each at one standard deviation
            and in the forcing's units. NaN marks land.
        timescale: Each mode's decorrelation time, in steps of the forcing.
        explained: Each mode's share of the variance, which `from_differences` sets.

    Attributes:
        patterns: The patterns, of shape (mode, ...).
        timescale: The decorrelation times, of shape (mode,).
        explained: The shares of the variance, of shape (mode,), or None.

    Examples:
        Two patterns on three points perturb 64 members for 10 steps.

        >>> import jax
        >>> from jaxobs import ensemble
        >>> patterns = [[1.0, 1.0, 1.0], [1.0, 0.0, -1.0]]
        >>> forcing = ensemble.Forcing(patterns, timescale=[30.0, 10.0])
        >>> series = forcing.coefficients(jax.random.key(0), members=64, steps=10)
        >>> series.shape, forcing.fields(series).shape
        ((64, 10, 2), (64, 10, 3))
    """

    patterns: Float[Array, " mode *shape"]
    timescale: Float[Array, " mode"]
    explained: Float[Array, " mode"] | None

    def __init__(self, patterns: Any, timescale: Any, explained: Any = None) -> None:
        self.patterns = as_floats(patterns)
        self.timescale = as_floats(timescale)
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
        """Find the combined EOFs of the differences between two forcing products.

        Each variable is centred in time, weighted by the root of the `area`, and
        divided by its overall RMS. A mode's timescale is the lag at which its
        autocorrelation falls to 1/e. Lag 1 alone would mislead, in smoothed data.

        Args:
            differences: One product minus the other, of shape (time, variable, ...),
                at even steps. A point that is always NaN is land.
            area: The area of each cell, in any unit. By default all are equal.
            variance_fraction: The fewest modes that explain this share of the variance
                are kept.
            modes: The number of modes to keep instead. It is needed under `jit`.

        Returns:
            A forcing whose patterns have shape (mode, variable, ...), and are in the
            variables' own units.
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
        most_modes = min(len(differences) - 1, differences[0].size)
        if modes is not None and not 0 < modes <= most_modes:
            raise ValueError(f"`modes` must be from 1 to {most_modes}, got {modes}.")
        if not 0 < variance_fraction <= 1:
            raise ValueError(
                f"`variance_fraction` must be in (0, 1], got {variance_fraction}."
            )
        eofs, checks = _combined_eofs(differences, area)
        require(checks)
        if modes is None:
            modes = min(
                _modes_to_explain(eofs.explained, variance_fraction), most_modes
            )
        patterns, timescale, explained = _leading_modes(eofs, modes)
        return cls(patterns, timescale, explained)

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
        """Draw a series of the patterns' coefficients for each member.

        Args:
            key: The random key.
            members: The number of members.
            steps: The number of steps.
            interval: The time before each step, in the unit of `timescale`. It is a
                number, or has shape (step,).
            previous: The coefficients of the step before, of shape (member, mode),
                from which the series go on. By default they start afresh.

        Returns:
            The coefficients, of shape (member, step, mode).
        """
        modes = len(self.timescale)
        dtype = self.patterns.dtype
        shape = members, modes
        noise = jax.random.normal(checked_key(key), (steps + 1, *shape), dtype)
        previous = noise[0] if previous is None else jnp.asarray(previous, dtype)
        if previous.shape != shape:
            raise ValueError(f"`previous` needs shape {shape}, got {previous.shape}.")
        interval = number_or_shaped("interval", interval, (steps,)).reshape(-1, 1)
        decay = interval / self.timescale[None]
        decay = jnp.broadcast_to(decay, (steps, modes)).astype(dtype)[:, None]
        kicks = root_or_zero(-jnp.expm1(-2 * decay)) * noise[1:]

        def advance(before: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            memory, kick = step
            after = memory * before + kick
            return after, after

        _, series = lax.scan(advance, previous, (jnp.exp(-decay), kicks))
        return jnp.swapaxes(series, 0, 1)

    @jit
    def fields(self, coefficients: Float[ArrayLike, "*batch mode"]) -> Array:
        """Sum the patterns with those coefficients, to give the perturbations.

        Args:
            coefficients: An array of any shape whose last axis is the modes.

        Returns:
            The perturbations, with the axes of a pattern in place of that last one.
            They are NaN on land.
        """
        is_land = jnp.isnan(self.patterns[0])
        patterns = jnp.where(is_land[None], 0, self.patterns)
        sums = jnp.tensordot(
            jnp.asarray(coefficients), patterns, 1, precision="highest"
        )
        return jnp.where(jnp.broadcast_to(is_land, sums.shape), jnp.nan, sums)


class _Eofs(NamedTuple):
    """The combined EOFs of several variables, with the largest first.

    Attributes:
        anomalies: The variables less their means in time. They are NaN on land.
        explained: Each mode's share of the variance.
        series: Each mode's series in time, of norm 1.
    """

    anomalies: Float[Array, "time variable *space"]
    explained: Float[Array, " mode"]
    series: Float[Array, "time mode"]


@jit
def _combined_eofs(differences: Array, area: Array) -> tuple[_Eofs, dict[str, Array]]:
    """Return the EOFs, and whether each requirement holds, by its message."""
    values = differences.reshape(*differences.shape[:2], -1)
    is_sea = ~jnp.isnan(values).all(axis=0, keepdims=True)
    values = jnp.where(is_sea, values - values[:1], 0)  # A constant leaves no rounding.
    anomalies = values - values.mean(axis=0, keepdims=True)
    weighted = anomalies * root_or_zero(jnp.where(is_sea, area.reshape(1, 1, -1), 0))
    sum_by_variable = functools.partial(jnp.sum, axis=(0, 2), keepdims=True)
    rms = root_or_zero(ratio(sum_by_variable(weighted**2), sum_by_variable(is_sea)))
    matrix = ratio(weighted, rms).reshape(len(values), -1)

    times, points = matrix.shape
    if times <= points:
        variances, series = eigenpairs(dot(matrix, matrix.T))
    else:
        variances, directions = eigenpairs(dot(matrix.T, matrix))
        series = ratio(dot(matrix, directions), root_or_zero(variances)[None])
    variances = jnp.maximum(variances, 0)

    has_area = ((area >= 0) & jnp.isfinite(area)).ravel()
    is_all_land = (~is_sea[0]).all(axis=0)
    checks = {
        "`area` must be finite and not negative.": (has_area | is_all_land).all(),
        "`differences` has gaps: a point must be finite at all times, or at none. Fill "
        "them first.": jnp.isfinite(values).all(),
        "`differences` must vary in time.": variances[0] > 0,
    }
    anomalies = jnp.where(is_sea, anomalies, jnp.nan).reshape(differences.shape)
    return _Eofs(anomalies, ratio(variances, variances.sum()), series), checks


def _modes_to_explain(explained: Array, variance_fraction: float) -> int:
    """Return the fewest modes whose shares of the variance add up to the fraction."""
    if is_traced(explained):
        raise TypeError("Under `jit` or `vmap`, give the number of `modes`.")
    shares = np.asarray(explained)
    rounding = len(shares) * np.finfo(shares.dtype).eps
    return int((shares.cumsum() < variance_fraction - rounding).sum()) + 1


@functools.partial(jax.jit, static_argnums=1)
def _leading_modes(eofs: _Eofs, modes: int) -> tuple[Array, Array, Array]:
    """Return the patterns, timescales and shares of the variance of the first modes."""
    is_land = jnp.isnan(eofs.anomalies[:1])
    series = eofs.series[:, :modes]
    patterns = jnp.tensordot(
        series.T, jnp.where(is_land, 0, eofs.anomalies), 1, precision="highest"
    )
    patterns = jnp.where(is_land, jnp.nan, patterns / math.sqrt(len(series) - 1))
    return patterns, _decorrelation_times(series), eofs.explained[:modes]


def _decorrelation_times(series: Float[Array, "time mode"]) -> Float[Array, " mode"]:
    """Return the lag, in steps, at which each series' autocorrelation falls to 1/e."""
    spectrum = jnp.fft.rfft(series, 2 * len(series), axis=0)
    power = (spectrum * spectrum.conj()).real
    autocovariance = jnp.fft.irfft(power, axis=0)[: len(series)]
    # Interpolating the logarithm is exact for the process that is then drawn.
    e_folds = -jnp.log(jnp.maximum(ratio(autocovariance, autocovariance[:1]), 1e-6))
    first_beyond = jnp.maximum(jnp.argmax(e_folds > 1, axis=0), 1)
    modes = jnp.arange(series.shape[1])
    before = e_folds[first_beyond - 1, modes]
    after = e_folds[first_beyond, modes]
    return jnp.maximum(first_beyond - 1 + ratio(1 - before, after - before), 0.01)
