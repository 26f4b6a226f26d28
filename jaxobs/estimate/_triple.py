"""The errors of three systems that measure one quantity (Stoffelen 1998)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
from jaxobs.estimate._results import VarianceEstimate, as_variance, with_interval
from jaxobs.estimate._samples import (
    Blocks,
    as_vector,
    consecutive_runs,
    drop_group_axis,
    numbered_blocks,
)
from jaxobs.estimate._units import rescaled, unit_of

_DISTINCT_PAIRS = ((0, 1), (0, 2), (1, 2))
# The pairs of series whose moments `triple_from_moments` takes, in that order.
SERIES_PAIRS = ((0, 0), (1, 1), (2, 2), *_DISTINCT_PAIRS)

_DEFAULT_RUNS = 30  # Blocks of consecutive values, where none are given.
_CLEAR_ERRORS = 3  # A covariance must be this many standard errors from zero.
_ROUNDING = 64  # Times the machine's precision: a smaller share of a variance is none.


class TripleCollocation(NamedTuple):
    """The result of `triple_collocation`: three error variances and a calibration.

    It has the fields of a `VarianceEstimate`, and two more. Every array has shape (3,),
    with the series in the order that they were given.

    Attributes:
        variance: Each series' error variance, in that series' own units.
        standard_error: The standard deviation of that variance's error.
        low: The lower end of its 95% interval.
        high: The upper end of its 95% interval.
        count: The number of places at which all three series are known.
        flags: The reasons to doubt it, as the bits of `Flag`.
        calibration: The factor that puts each series' anomalies on the first's scale.
            Multiply `variance` by its square to compare the three.
        signal_variance: The variance of the common signal, in each series' units.

    Examples:
        These series are simulated. The third has twice the gain of the others.

        >>> import numpy as np
        >>> from jaxobs import estimate
        >>> signal, *errors = np.random.default_rng(0).normal(size=(4, 100_000))
        >>> triple = estimate.triple_collocation(
        ...     signal + 0.5 * errors[0], signal + errors[1], 2 * signal + errors[2]
        ... )
        >>> print(triple.calibration.value.round(1), triple.signal_variance.round())
        [1.  1.  0.5] [1. 1. 4.]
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

    The method (Stoffelen 1998) needs no background error at all. It suits a buoy, a
    satellite and a model that has assimilated neither. Each series is taken as
    a + b t + e, for an offset a, a gain b, the signal t, and an error e that is
    uncorrelated with t and with the other errors. The first's error variance is then

        var(e₁) = C₁₁ - C₁₂ C₁₃ / C₂₃

    where C holds the series' covariances, and the others' follow by symmetry. The
    series may have different units.

    Args:
        first: The first series, with shape (obs,). A place where any of the three is
            NaN or masked is left out.
        second: The second series, at the same places and times.
        third: The third series, at the same places and times.
        block: A label for each place. Places with different labels are taken as
            independent, and the scatter between these blocks gives the intervals. By
            default they are 30 runs of consecutive values.

    Returns:
        The three error variances, and the factors that calibrate the series. They are
        NaN unless there are four places or more, and all three series vary.

    Examples:
        These series are simulated, with errors of standard deviation 0.5, 1 and 1.

        >>> import numpy as np
        >>> from jaxobs import estimate
        >>> signal, *errors = np.random.default_rng(0).normal(size=(4, 100_000))
        >>> buoy, model = signal + 0.5 * errors[0], signal + errors[1]
        >>> triple = estimate.triple_collocation(buoy, model, 2 * signal + errors[2])
        >>> print(np.round(triple.variance**0.5, 1))
        [0.5 1.  1. ]
    """
    first = as_vector("first", first)
    second = as_vector("second", second, first)
    third = as_vector("third", third, first)
    if not first.size:
        raise ValueError("The series are empty.")
    if block is None:
        block = consecutive_runs(first.size, _DEFAULT_RUNS)
    series = jnp.stack([first, second, third], axis=1)
    return _estimate_from_series(series, *numbered_blocks(block, first.size))


@functools.partial(jax.jit, static_argnums=2)
def _estimate_from_series(
    series: Float[Array, "obs 3"], block: Array, num_blocks: int
) -> TripleCollocation:
    """Do the work of `triple_collocation`, with each series in a unit near its size."""
    is_complete = jnp.isfinite(series).all(axis=1, keepdims=True)
    anomalies, _, _ = moments.centred(jnp.where(is_complete, series, jnp.nan))
    unit = unit_of(anomalies)
    scaled = jnp.where(is_complete, anomalies / unit[None], jnp.nan)
    left = jnp.stack([scaled[:, i] for i, _ in SERIES_PAIRS], axis=1)
    right = jnp.stack([scaled[:, j] for _, j in SERIES_PAIRS], axis=1)
    parts = moments.pool(moments.of_single_samples(left, right), block, num_blocks)
    blocks = Blocks.in_one_group(num_blocks)
    triple = drop_group_axis(triple_from_moments(parts, blocks))
    return rescaled(triple, unit**2)._replace(
        calibration=rescaled(triple.calibration, unit[0] / unit),
        signal_variance=triple.signal_variance * unit**2,
    )


class _SeriesProducts:
    """The products between three series, which are known by their numbers 0, 1 and 2.

    Attributes:
        blocks: The group of each block.
        sizes: The number of places in each block.
        count: The number of places in each group.
        is_defined: Whether a group has enough places, and no covariance of zero.
    """

    def __init__(self, parts: Moments, blocks: Blocks) -> None:
        self.blocks = blocks
        self.sizes = parts.size[:, 0]
        self.count = blocks.total(self.sizes)
        for_lost_freedom = blocks.broadcast(ratio(self.count, self.count - 1))
        self._sums = blocks.products(parts, True) * for_lost_freedom[:, None]
        self.is_defined = (self.cross_covariances() != 0).all(axis=0) & (self.count > 3)

    def sums(self, i: int, j: int) -> Array:
        """Return each block's sum of the products of two series' anomalies."""
        return self._sums[:, SERIES_PAIRS.index((min(i, j), max(i, j)))]

    def group_mean(self, block_sums: Array) -> Array:
        return ratio(self.blocks.total(block_sums), self.count)

    def covariance(self, i: int, j: int) -> Array:
        return self.group_mean(self.sums(i, j))

    def cross_covariances(self) -> Float[Array, "3 group"]:
        return jnp.stack([self.covariance(i, j) for i, j in _DISTINCT_PAIRS])

    def factor(self, onto: int, source: int) -> Array:
        """Return the factor that puts the series `source` on the scale of `onto`."""
        third = 3 - onto - source
        divisor = jnp.where(self.is_defined, self.covariance(source, third), 1)
        return self.covariance(onto, third) / divisor

    def difference_products(self, i: int, j: int, k: int) -> Array:
        """Return each block's sum of (i - j)(i - k), with all on the scale of i."""
        a = self.blocks.broadcast(self.factor(i, j))
        b = self.blocks.broadcast(self.factor(i, k))
        sums = self.sums
        return sums(i, i) - a * sums(i, j) - b * sums(i, k) + a * b * sums(j, k)


@jit
def triple_from_moments(parts: Moments, blocks: Blocks) -> TripleCollocation:
    """Return estimates of shape (group, series), from the moments of `SERIES_PAIRS`.

    Those moments have shape (block, pair).
    """

    def along_series(of_one_series: Callable[[int], Any]) -> Any:
        results = [of_one_series(i) for i in range(3)]
        return jax.tree.map(lambda *fields: jnp.stack(fields, axis=1), *results)

    products = _SeriesProducts(parts, blocks)
    doubts = _doubts_on_series(products)
    errors = along_series(lambda i: _error_variance(products, i, doubts))
    total_variance = along_series(lambda i: products.covariance(i, i))
    return TripleCollocation(
        **errors._asdict(),
        calibration=along_series(lambda i: _calibration(products, i, doubts)),
        signal_variance=total_variance - errors.variance,
    )


def _doubts_on_series(products: _SeriesProducts) -> Array:
    """Return the flags that all three of a group's estimates share."""
    blocks = products.blocks
    is_unrelated = has_copy = has_gross = jnp.zeros_like(products.is_defined)
    for i, j in _DISTINCT_PAIRS:
        scale = safe_root(products.covariance(i, i) * products.covariance(j, j))
        squared_covariance = products.covariance(i, j) ** 2
        is_clear = products.count * squared_covariance > (_CLEAR_ERRORS * scale) ** 2
        is_unrelated |= ~is_clear

        squared_differences = products.difference_products(i, j, j)
        precision = _ROUNDING * jnp.finfo(squared_differences.dtype).eps
        rounding = precision * blocks.total(products.sums(i, i))
        is_copy = blocks.total(squared_differences) < rounding
        has_copy |= is_copy
        is_gross = has_gross_blocks(squared_differences, products.sizes, blocks)
        has_gross |= is_gross & ~is_copy
    # One signal gives the three covariances a positive product, whatever the gains.
    has_no_common_signal = jnp.sign(products.cross_covariances()).prod(axis=0) < 0
    return flagged(
        {
            Flag.NOT_IDENTIFIABLE: is_unrelated,
            Flag.INCONSISTENT: has_no_common_signal | has_copy,
            Flag.GROSS: has_gross,
        }
    )


def _error_variance(
    products: _SeriesProducts, i: int, doubts: Array
) -> VarianceEstimate:
    """Estimate the error variance of series i.

    It is the covariance of this series' differences from the other two, once they are
    on its scale. Noise in their factors cancels to first order.
    """
    j = (i + 1) % 3
    k = (i + 2) % 3
    value, scatter = products.blocks.mean(
        products.difference_products(i, j, k), products.sizes
    )
    square_j = products.group_mean(products.difference_products(i, j, j))
    square_k = products.group_mean(products.difference_products(i, k, k))
    scale = jnp.maximum(safe_root(square_j * square_k), jnp.abs(value))
    usable_count = jnp.where(products.is_defined, products.count, 0)
    estimate = with_interval(value, scatter, scale, usable_count)
    flags = estimate.flags | doubts
    return as_variance(estimate._replace(count=products.count.astype(int), flags=flags))


def _calibration(products: _SeriesProducts, i: int, doubts: Array) -> Estimate:
    """Estimate the factor that puts series i on the scale of the first."""
    blocks = products.blocks
    if i == 0:
        value = jnp.ones_like(products.count)
        error = margin = jnp.zeros_like(products.count)
    else:
        third = 3 - i
        value = products.factor(0, i)
        calibrated = blocks.broadcast(value) * products.sums(i, third)
        _, scatter = blocks.mean(products.sums(0, third) - calibrated, products.sizes)
        error = ratio(scatter.standard_error, jnp.abs(products.covariance(i, third)))
        margin = error * t_quantile(scatter.freedom)
    return Estimate(
        value=jnp.where(products.is_defined, value, jnp.nan),
        standard_error=jnp.where(products.is_defined, error, jnp.nan),
        low=jnp.where(products.is_defined, value - margin, jnp.nan),
        high=jnp.where(products.is_defined, value + margin, jnp.nan),
        count=products.count.astype(int),
        flags=doubts,
    )
