"""Karspeck's estimate from sums, with an interval for data as they really come.

His eq. 10 takes the observation errors as normal and independent. Real ones have heavy
tails, and are shared by the rows of a profile. The interval here allows for both.
S is the ensemble's covariance between a group's observations, and k its size.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc
from jaxtyping import Array

from jaxobs._jit import jit
from jaxobs._stats import Flag, Moments, chi_square_quantiles, flagged, ratio, safe_root
from jaxobs.estimate._doubts import is_biased
from jaxobs.estimate._karspeck import (
    precision_from_sums,
    unbiased_square_trace,
    variance_from_sums,
)
from jaxobs.estimate._precision import KarspeckPrecision
from jaxobs.estimate._results import (
    FEWEST_BLOCKS,
    FEWEST_VALUES,
    CovarianceEstimate,
    VarianceEstimate,
    with_interval,
)
from jaxobs.estimate._samples import Blocks
from jaxobs.estimate._units import rescaled

_FEWEST_MEMBERS = 10  # That an ensemble of unknown size is taken to have.
# The chance of finding that a profile's rows vary together, when they do not.
_FALSE_ALARM = 0.002


class EnsembleSums(NamedTuple):
    """What Karspeck's estimate needs of each group, besides the departures' moments.

    The members' anomalies A, with shape (observation, member), give the Gram matrix
    G = A'A and their sums o over the observations. The fields that need those are NaN
    if only the ensemble's spread is known.

    Attributes:
        squared_variances: The sum of the squares of the ensemble's variances.
        reciprocal_size: The mean of 1 / k, and 0 if k is unknown.
        gram_square: tr(G G).
        offset_square: o'o.
        offset_gram: o'G o.
        overlap: With no members, each point's sum of squared correlations with all
            the points, or NaN if it is unknown.
        noise_share: The variance of a bias that was removed, over R.
        rows_per_sample: How many rows are worth one independent sample.
        kurtosis: The kurtosis of the departures.
    """

    squared_variances: Array
    reciprocal_size: Array
    gram_square: Array
    offset_square: Array
    offset_gram: Array
    overlap: Array
    noise_share: Array
    rows_per_sample: Array
    kurtosis: Array

    @property
    def has_members(self) -> Array:
        return jnp.isfinite(self.gram_square)


class EnsembleEstimate(NamedTuple):
    """Karspeck's estimate for each group, and what its interval is made of.

    Attributes:
        estimate: The observation error variance.
        explained: The variance of O-B that the spread accounts for.
        effective_count: The number of independent model errors (eq. 11).
        inflation: The estimate's variance, over that of eq. 10.
        shares: The shares of the three terms of eq. 10, along a last axis.
    """

    estimate: VarianceEstimate
    explained: Array
    effective_count: Array
    inflation: Array
    shares: Array


@jit
def rows_per_sample(profiles: Moments, blocks: Blocks) -> Array:
    """Return how many rows are worth one sample, where a profile's rows vary together.

    It is the variance of their mean, by the scatter between blocks of whole profiles,
    over what independent rows would give. Where chance could explain that, it is 1.
    """
    whole = blocks.pooled(profiles)
    _, (error, freedom) = blocks.mean(profiles.size * profiles.mean_a, profiles.size)
    rows = ratio(whole.size * error**2, ratio(whole.comoment, whole.size) + error**2)
    is_clear = gammaincc(jnp.maximum(freedom, 1) / 2, rows * freedom / 2) < _FALSE_ALARM
    rows = jnp.where(is_clear, jnp.maximum(rows, 1), 1)
    # In one profile alone, the mean takes all that its rows share.
    return jnp.where(freedom < 1e-6, jnp.maximum(whole.size, 1), rows)


@functools.partial(jax.jit, static_argnums=4)
def karspeck_from_sums(
    departures: Moments,
    variances: Moments,
    cycles: Blocks,
    sums: EnsembleSums,
    remove_mean: bool,
) -> EnsembleEstimate:
    """Estimate R for each group.

    The interval is that of eq. 10, with correlations from the members or else from
    `sums.overlap`. It widens for heavy tails, for errors that a profile shares, and for
    any wider scatter between the cycles.

    Args:
        departures: For each run of cycles, the moments of the departures from the
            ensemble's mean.
        variances: For each run, the moments of the ensemble's variance.
        cycles: The group of each run.
        sums: The other sums of each group.
        remove_mean: Whether to take each group's mean from the departures and members.
    """
    k = 1 / jnp.maximum(sums.reciprocal_size, 1e-30)
    whole = cycles.pooled(departures)
    count = whole.size
    run_squares = cycles.products(departures, remove_mean)
    run_spreads = departures.size * variances.mean_a
    squares = cycles.total(run_squares)
    spread = cycles.total(run_spreads)
    spread_of_mean = ratio(
        jnp.where(sums.has_members, sums.offset_square / (k - 1), spread), count
    )
    if remove_mean:
        trace = spread - spread_of_mean
        freedom = jnp.maximum(count - sums.rows_per_sample, 0)
    else:
        trace, freedom = spread, count
    square_trace, diagonal_squares = _square_traces(
        sums, count, spread, trace, k, spread_of_mean if remove_mean else None
    )

    total = ratio(squares, freedom)
    explained = (1 + 1 / k) * ratio(trace, freedom)
    precision = precision_from_sums(
        total - explained, freedom, trace, square_trace, diagonal_squares, k
    )
    run_excess = run_squares - cycles.broadcast(1 + 1 / k) * run_spreads
    _, scatter = cycles.mean(run_excess, departures.size)
    has_cycles = scatter.freedom > FEWEST_BLOCKS - 2.5  # About four cycles' worth.
    between_cycles = jnp.where(has_cycles, scatter.standard_error**2, 0)
    inflation = _inflation(precision, sums, total, between_cycles)
    estimate = variance_from_sums(
        freedom, squares, trace, square_trace, k, remove_mean=False, inflation=inflation
    )

    by_cycles = with_interval(estimate.variance, scatter, total, count)
    lowest_quantile, _ = chi_square_quantiles(freedom)
    low, high = _ends_without_members(
        estimate, by_cycles, sums, ceiling=total / lowest_quantile
    )
    # An ensemble of unknown size was taken as infinite, and may be small.
    low -= jnp.where(sums.reciprocal_size == 0, explained / _FEWEST_MEMBERS, 0)
    # Only members can say how much of the mean that was removed the spread explains.
    uncertain_mean = jnp.where(
        remove_mean & ~sums.has_members,
        jnp.minimum(whole.mean_a**2, ratio(spread, count)),
        0,
    )
    has_bias = is_biased(whole, sums.rows_per_sample, spread_of_mean)
    has_bias |= (uncertain_mean > jnp.abs(estimate.variance) / 4) & ~has_cycles
    doubts = {
        Flag.NEGATIVE: estimate.variance < 0,
        Flag.TOO_FEW: count < FEWEST_VALUES * sums.rows_per_sample,
        Flag.BIASED: has_bias,
    }
    has_data = freedom > 0
    estimate = estimate._replace(
        low=jnp.where(has_data, jnp.maximum(low, 0), jnp.nan),
        high=high + uncertain_mean,
        count=count.astype(int),
        flags=flagged(doubts),
    )
    return EnsembleEstimate(
        estimate=rescaled(estimate, 1 / (1 + sums.noise_share)),
        explained=explained,
        effective_count=jnp.where(
            sums.has_members & has_data, precision.effective_count, jnp.nan
        ),
        inflation=jnp.where(has_data, inflation, jnp.nan),
        shares=precision.shares,
    )


def _square_traces(
    sums: EnsembleSums,
    count: Array,
    spread: Array,
    trace: Array,
    k: Array,
    removed_spread: Array | None,
) -> tuple[Array, Array]:
    """Estimate tr(S S), and the part of it that lies on the diagonal.

    Args:
        sums: Each group's sums.
        count: Its number of observations.
        spread: The sum of the ensemble's variances.
        trace: tr(S), which is that sum less any `removed_spread`.
        k: The ensemble's size.
        removed_spread: The part of that sum that went with the members' means, or None
            if they were not removed.
    """
    # The square of a sample variance is (k + 1) / (k - 1) times too large.
    diagonal = sums.squared_variances * (1 - 2 / (k + 1))
    diagonal *= jnp.where(sums.has_members, ratio(trace, spread) ** 2, 1)
    gram_square = sums.gram_square
    if removed_spread is not None:  # G then loses the outer product of the offsets.
        lost_trace = (k - 1) * removed_spread
        gram_square += lost_trace**2 - 2 * ratio(sums.offset_gram, count)
    by_members = unbiased_square_trace(trace, gram_square / (k - 1) ** 2, k)
    by_model = diagonal * jnp.fmax(sums.overlap, 1)
    return jnp.where(sums.has_members, by_members, by_model), diagonal


def _ends_without_members(
    estimate: VarianceEstimate,
    by_cycles: CovarianceEstimate,
    sums: EnsembleSums,
    ceiling: Array,
) -> tuple[Array, Array]:
    """Return the ends of the interval, widened where only a spread is known.

    With no members, eq. 10 knows no correlations. Two cycles or more show their effect,
    in the interval `by_cycles`. In one cycle, with no model of the correlations, R may
    be anything up to the `ceiling` that the whole variance of O-B sets.
    """
    has_no_model = jnp.isnan(sums.overlap)
    is_open = has_no_model & jnp.isnan(by_cycles.low)
    low = jnp.where(is_open, 0, jnp.fmin(estimate.low, by_cycles.low))
    high = jnp.where(is_open, ceiling, jnp.fmin(by_cycles.high, ceiling))
    is_widened = ~sums.has_members & (has_no_model | jnp.isfinite(by_cycles.low))
    return (
        jnp.where(is_widened, low, estimate.low),
        jnp.where(is_widened, jnp.maximum(high, estimate.high), estimate.high),
    )


def _inflation(
    precision: KarspeckPrecision,
    sums: EnsembleSums,
    total: Array,
    between_cycles: Array,
) -> Array:
    """Return the variance to allow the estimate, over that of eq. 10.

    `total` is the variance of O-B, and `between_cycles` is the estimate's variance by
    the scatter of the cycles.
    """
    n = precision.count
    expected = precision.terms.sum(axis=-1)
    # A profile's rows share their observation errors, which are in the first two terms.
    from_profiles = (sums.rows_per_sample - 1) * precision.terms[:, :2].sum(axis=-1)
    # The kurtosis of normal values has the variance 24 / n. Two deviations are chance.
    excess = sums.kurtosis - 3
    clear_excess = jnp.where(excess**2 * n > 4 * 24, jnp.maximum(excess, 0), 0)
    allowed = expected + from_profiles + ratio(clear_excess * total**2, n)
    # The noise in a bias that was removed is common to a box.
    noise = safe_root(precision.noise_square)
    from_bias = 2 * (noise * sums.noise_share / (1 + sums.noise_share)) ** 2
    return jnp.maximum(
        ratio(jnp.maximum(allowed, between_cycles) + from_bias, expected), 1
    )
