"""The errors of three systems that measure one quantity (Stoffelen 1998)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxobs._jit import jit
from jaxobs._stats import (
    Estimate,
    Flag,
    Moments,
    flagged,
    moments,
    ratio,
    safe_root,
    t_quantile,
)
from jaxobs.estimate._doubts import has_gross_blocks
from jaxobs.estimate._results import VarianceEstimate, as_variance, summarised
from jaxobs.estimate._samples import Blocks, numbered_blocks, only_group, vector
from jaxobs.estimate._units import rescaled, unit_of

# The pairs of series whose moments `from_moments` takes, in that order.
PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))

_RUNS = 30  # Blocks of consecutive values, where none are given.
_CLEAR = 3  # A covariance must be this many standard errors from zero.
_ROUNDING = 64  # Times the machine's precision: a smaller share of a variance is none.


class TripleCollocation(NamedTuple):
    """The fields of a `VarianceEstimate` and a calibration, along the three series.

    Attributes:
        variance: Each series' error variance, in that series' own units.
        calibration: The factor that puts each series' anomalies on the first's scale.
            Multiply `variance` by its square to compare the three.
        signal_variance: The variance of the common signal, in each series' units.
    """

    variance: Array
    standard_error: Array
    low: Array
    high: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    flags: Array
    calibration: Estimate
    signal_variance: Array


def triple_collocation(
    first: Float[ArrayLike, " obs"] | list,
    second: Float[ArrayLike, " obs"] | list,
    third: Float[ArrayLike, " obs"] | list,
    *,
    block: Any = None,
) -> TripleCollocation:
    """Estimate the error variances of three series that measure the same signal.

    Each series is taken as a + b t + e, for the signal t and an error e that is
    uncorrelated with t and with the other errors. With C the series' covariances, the
    first's error variance is C11 - C12 C13 / C23, and likewise the others'. The series
    may have different units.

    Args:
        first, second, third: The series, collocated. A place where any of them is NaN
            or masked is left out.
        block: Labels of independent sets of values, whose scatter gives the intervals.
            By default they are 30 runs of consecutive values.

    >>> signal, *errors = np.random.default_rng(0).normal(size=(4, 100_000))
    >>> buoy, model = signal + 0.5 * errors[0], signal + errors[1]
    >>> triple = triple_collocation(buoy, model, 2 * signal + errors[2])
    >>> print(np.round(triple.variance**0.5, 1), triple.calibration.value.round(1))
    [0.5 1.  1. ] [1.  1.  0.5]
    """
    first = vector("first", first)
    series = first, vector("second", second, first), vector("third", third, first)
    if not first.size:
        raise ValueError("The series are empty.")
    if block is None:
        block = np.arange(first.size) * _RUNS // first.size
    return _of_series(jnp.stack(series, axis=1), *numbered_blocks(block, first.size))


@functools.partial(jax.jit, static_argnums=2)
def _of_series(series: Array, block: Array, count: int) -> TripleCollocation:
    is_whole = jnp.isfinite(series).all(axis=1, keepdims=True)
    anomalies = moments.centred(jnp.where(is_whole, series, jnp.nan))[0]
    unit = unit_of(anomalies)
    scaled = jnp.where(is_whole, anomalies / unit[None], jnp.nan)
    left, right = (
        jnp.stack([scaled[:, pair[side]] for pair in PAIRS], axis=1) for side in (0, 1)
    )
    parts = moments.pool(moments.of_each(left, right), block, count)
    triple = only_group(from_moments(parts, Blocks(jnp.zeros(count, jnp.int32), 1)))
    return rescaled(triple, unit**2)._replace(
        calibration=rescaled(triple.calibration, unit[0] / unit),
        signal_variance=triple.signal_variance * unit**2,
    )


@jit
def from_moments(parts: Moments, blocks: Blocks) -> TripleCollocation:
    """Estimate along (group, series), from moments along (block, pair of `PAIRS`)."""
    sizes = parts.size[:, 0]
    count = blocks.total(sizes)
    products = blocks.products(parts, True)
    products *= blocks.own(ratio(count, count - 1))[:, None]

    def sums(i: int, j: int) -> Array:
        return products[:, PAIRS.index((min(i, j), max(i, j)))]

    def covariance(i: int, j: int) -> Array:
        return ratio(blocks.total(sums(i, j)), count)

    crosses = jnp.stack([covariance(i, j) for i, j in PAIRS[3:]])
    sizes_if_alike = jnp.stack(
        [safe_root(covariance(i, i) * covariance(j, j)) for i, j in PAIRS[3:]]
    )
    is_defined = (crosses != 0).all(axis=0) & (count > 3)
    is_clear = count[None] * crosses**2 > (_CLEAR * sizes_if_alike) ** 2

    def factor(onto: int, source: int) -> Array:
        """Return the factor that puts `source` on the scale of `onto`."""
        other = 3 - onto - source
        divisor = jnp.where(is_defined, covariance(source, other), 1)
        return covariance(onto, other) / divisor

    def differences(i: int, j: int, k: int) -> Array:
        """Return the sums of (i - j)(i - k), with the series on the scale of i."""
        a, b = blocks.own(factor(i, j)), blocks.own(factor(i, k))
        return sums(i, i) - a * sums(i, j) - b * sums(i, k) + a * b * sums(j, k)

    has_copy = has_gross = jnp.zeros_like(is_defined)
    for i, j in PAIRS[3:]:
        apart = differences(i, j, j)
        rounding = _ROUNDING * jnp.finfo(apart.dtype).eps * blocks.total(sums(i, i))
        is_copy = blocks.total(apart) < rounding
        has_copy |= is_copy
        has_gross |= has_gross_blocks(apart, sizes, blocks) & ~is_copy
    doubts = flagged(
        {
            Flag.NOT_IDENTIFIABLE: ~is_clear.all(axis=0),
            Flag.INCONSISTENT: (jnp.sign(crosses).prod(axis=0) < 0) | has_copy,
            Flag.GROSS: has_gross,
        }
    )

    def error_variance(i: int) -> VarianceEstimate:
        # It is the covariance of this series' differences from the other two, once
        # they are on its scale. Noise in their factors cancels to first order.
        j, k = (i + 1) % 3, (i + 2) % 3
        value, scatter = blocks.mean(differences(i, j, k), sizes)
        squares = [ratio(blocks.total(differences(i, m, m)), count) for m in (j, k)]
        scale = jnp.maximum(safe_root(squares[0] * squares[1]), jnp.abs(value))
        estimate = summarised(value, scatter, scale, count * is_defined)
        return as_variance(
            estimate._replace(count=count.astype(int), flags=estimate.flags | doubts)
        )

    def calibration(i: int) -> Estimate:
        value, error, margin = jnp.ones_like(count), 0 * count, 0 * count
        if i:
            value, other = factor(0, i), 3 - i
            misfits = sums(0, other) - blocks.own(value) * sums(i, other)
            scatter = blocks.mean(misfits, sizes)[1]
            error = ratio(scatter.standard_error, jnp.abs(covariance(i, other)))
            margin = error * t_quantile(scatter.freedom)
        fields = value, error, value - margin, value + margin
        value, error, low, high = (jnp.where(is_defined, x, jnp.nan) for x in fields)
        return Estimate(value, error, low, high, count.astype(int), doubts)

    def along_series(function: Any) -> Any:
        results = [function(i) for i in range(3)]
        return jax.tree.map(lambda *fields: jnp.stack(fields, axis=1), *results)

    errors = along_series(error_variance)
    signal = along_series(lambda i: covariance(i, i)) - errors.variance
    return TripleCollocation._make([*errors, along_series(calibration), signal])
