"""Karspeck's estimate from sums, with an interval for data as they really come."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc
from jaxtyping import Array

from jaxobs._jit import jit
from jaxobs._stats import Flag, Moments, chi_square_quantiles, flagged, ratio, safe_root
from jaxobs.estimate import _karspeck
from jaxobs.estimate._doubts import is_biased
from jaxobs.estimate._precision import Precision
from jaxobs.estimate._results import (
    FEWEST_BLOCKS,
    FEWEST_VALUES,
    VarianceEstimate,
    summarised,
)
from jaxobs.estimate._samples import Blocks
from jaxobs.estimate._units import rescaled

_FEWEST_MEMBERS = 10  # That an ensemble of unknown size is taken to have.
_CHANCE = 0.002  # Of finding that a profile's rows vary together, when they do not.


class EnsembleSums(NamedTuple):
    """What Karspeck's estimate needs of each group, besides the departures' moments.

    The members' anomalies A, on (observation, member), give the Gram matrix G = A'A and
    their sums o over the observations. Those fields are NaN with no members.

    Attributes:
        spread_fourth: The sum of the squares of the ensemble's variances.
        reciprocal_size: The mean of 1 / k for k members, and 0 if k is unknown.
        gram_square, offset_square, offset_gram: tr(G G), o'o and o'G o.
        overlap: With no members, each point's sum of squared correlations with all
            the points, or NaN if it is unknown.
        noise_share: The variance of a bias that was removed, over R.
        alike: How many rows are worth one, from `rows_alike`.
        kurtosis: That of the departures.
    """

    spread_fourth: Array
    reciprocal_size: Array
    gram_square: Array
    offset_square: Array
    offset_gram: Array
    overlap: Array
    noise_share: Array
    alike: Array
    kurtosis: Array


class EnsembleEstimate(NamedTuple):
    """Karspeck's estimate, and what its interval is made of.

    Attributes:
        explained: The variance of O-B that the spread accounts for.
        inflation: The estimate's variance, over that of eq. 10.
        shares: Those of the three terms of eq. 10.
    """

    estimate: VarianceEstimate
    explained: Array
    effective_count: Array
    inflation: Array
    shares: Array


@jit
def rows_alike(profiles: Moments, blocks: Blocks) -> Array:
    """Return how many rows are worth one, where a profile's clearly vary together.

    It is the variance of their mean, by the scatter between blocks of whole profiles,
    over what independent rows would give. Where chance could explain that, it is 1.
    """
    whole = blocks.pooled(profiles)
    error, freedom = blocks.mean(profiles.size * profiles.mean_a, profiles.size)[1]
    alike = ratio(whole.size * error**2, ratio(whole.comoment, whole.size) + error**2)
    is_clear = gammaincc(jnp.maximum(freedom, 1) / 2, alike * freedom / 2) < _CHANCE
    alike = jnp.where(is_clear, jnp.maximum(alike, 1), 1)
    # In one profile alone, the mean takes all that its rows share.
    return jnp.where(freedom < 1e-6, jnp.maximum(whole.size, 1), alike)


@functools.partial(jax.jit, static_argnums=3)
def from_sums(
    parts: Moments, cycles: Blocks, sums: EnsembleSums, remove_mean: bool
) -> EnsembleEstimate:
    """Estimate R for each group.

    The interval is that of eq. 10, with correlations from the members or else from
    `sums.overlap`. It widens for heavy tails, for errors that a profile shares, and for
    any wider scatter between the cycles.

    Args:
        parts: For each run of cycles, the moments of the departures from the
            ensemble's mean, and then of the ensemble's variance, along the last axis.
        cycles: The group of each run.
        sums: The other sums of each group.
        remove_mean: Take each group's mean from the departures and the members.
    """
    departures, sizes = parts.take(..., 0), parts.size[:, 0]
    whole, k = cycles.pooled(departures), 1 / jnp.maximum(sums.reciprocal_size, 1e-30)
    squares, spreads = (
        cycles.products(departures, remove_mean),
        sizes * parts.mean_a[:, 1],
    )
    count, spread = whole.size, cycles.total(spreads)
    of_mean, traces = _traces(sums, count, spread, k, remove_mean)
    centred_spread = spread - remove_mean * of_mean

    n = jnp.maximum(count - remove_mean * sums.alike, 0)
    total = ratio(cycles.total(squares), n)
    explained = (1 + 1 / k) * ratio(centred_spread, n)
    precision = _karspeck.precision_from_sums(
        total - explained, n, centred_spread, traces, k
    )
    scatter = cycles.mean(squares - cycles.own(1 + 1 / k) * spreads, sizes)[1]
    has_cycles = scatter.freedom > FEWEST_BLOCKS - 2.5
    between_cycles = jnp.where(has_cycles, scatter.standard_error**2, 0)
    inflation = _inflation(precision, sums, total, between_cycles)
    estimate = _karspeck.from_sums(
        n, cycles.total(squares), centred_spread, traces[0], k, False, inflation
    )

    # With no members, eq. 10 knows no correlations. Two cycles or more show their
    # effect. In one, with no model of them, R may be anything up to the whole variance.
    by_cycles = summarised(estimate.variance, scatter, total, count)
    is_unknown = jnp.isnan(sums.overlap)
    is_one_cycle = is_unknown & jnp.isnan(by_cycles.low)
    ceiling = total / chi_square_quantiles(n)[0]
    low = jnp.where(is_one_cycle, 0, jnp.fmin(estimate.low, by_cycles.low))
    high = jnp.where(is_one_cycle, ceiling, jnp.fmin(by_cycles.high, ceiling))
    has_members = jnp.isfinite(sums.gram_square)
    is_widened = ~has_members & (is_unknown | jnp.isfinite(by_cycles.low))
    low = jnp.where(is_widened, low, estimate.low)
    high = jnp.where(is_widened, jnp.maximum(high, estimate.high), estimate.high)
    # Only members can say how much of the mean that was removed the spread explains.
    unexplained = jnp.minimum(whole.mean_a**2, ratio(spread, count))
    unexplained *= remove_mean & ~has_members
    low -= (sums.reciprocal_size == 0) * explained / _FEWEST_MEMBERS

    is_offset = is_biased(whole, sums.alike, of_mean)
    is_offset |= (unexplained > jnp.abs(estimate.variance) / 4) & ~has_cycles
    flags = {
        Flag.NEGATIVE: estimate.variance < 0,
        Flag.TOO_FEW: count < FEWEST_VALUES * sums.alike,
        Flag.BIASED: is_offset,
    }
    estimate = estimate._replace(
        low=jnp.where(n > 0, jnp.maximum(low, 0), jnp.nan),
        high=high + unexplained,
        count=count.astype(int),
        flags=flagged(flags),
    )
    return EnsembleEstimate(
        rescaled(estimate, 1 / (1 + sums.noise_share)),
        explained,
        jnp.where(has_members & (n > 0), precision.effective_count, jnp.nan),
        jnp.where(n > 0, inflation, jnp.nan),
        precision.shares,
    )


def _traces(
    sums: EnsembleSums, count: Array, spread: Array, k: Array, remove_mean: bool
) -> tuple[Array, tuple[Array, Array]]:
    """Return the spread that the mean holds, and tr(S S) with its diagonal's part."""
    has_members = jnp.isfinite(sums.gram_square)
    of_mean = ratio(jnp.where(has_members, sums.offset_square / (k - 1), spread), count)
    trace = spread - remove_mean * of_mean
    # The square of a sample variance is (k + 1) / (k - 1) times too large.
    diagonal = sums.spread_fourth * (1 - 2 / (k + 1))
    diagonal *= jnp.where(has_members, ratio(trace, spread) ** 2, 1)
    gram_square = sums.gram_square
    if remove_mean:  # The Gram matrix then loses the offsets' outer product.
        gram_square += ((k - 1) * of_mean) ** 2 - 2 * ratio(sums.offset_gram, count)
    by_members = _karspeck.trace_of_square(trace, gram_square / (k - 1) ** 2, k)
    by_model = diagonal * jnp.fmax(sums.overlap, 1)
    return of_mean, (jnp.where(has_members, by_members, by_model), diagonal)


def _inflation(
    precision: Precision, sums: EnsembleSums, total: Array, between_cycles: Array
) -> Array:
    """Return the variance to allow the estimate, over that of eq. 10."""
    expected, n = precision.terms.sum(axis=-1), precision.count
    shared = (sums.alike - 1) * precision.terms[:, :2].sum(axis=-1)
    # Eq. 10 takes the errors as normal. Two standard errors of kurtosis are chance.
    excess = sums.kurtosis - 3
    tails = jnp.where(excess**2 * n > 4 * 24, jnp.maximum(excess, 0), 0)
    allowed = expected + shared + ratio(tails * total**2, n)
    # The noise in a bias that was removed is common to a box.
    noise = safe_root(precision.noise_square)
    common = 2 * (noise * sums.noise_share / (1 + sums.noise_share)) ** 2
    return jnp.maximum(
        ratio(jnp.maximum(allowed, between_cycles) + common, expected), 1
    )
