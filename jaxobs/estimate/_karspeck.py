"""The observation error variance from an ensemble (Karspeck 2016).

S is the ensemble's covariance between a group's observations, and k its size.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxobs._devices import size_for_device
from jaxobs._linalg import dot
from jaxobs._stats import Flag, chi_square_quantiles, flagged, ratio, safe_root
from jaxobs.covariance import Diagonal
from jaxobs.estimate._precision import KarspeckPrecision
from jaxobs.estimate._results import FEWEST_VALUES, VarianceEstimate
from jaxobs.estimate._samples import (
    Blocks,
    as_values,
    as_vector,
    checked_groups,
    drop_group_axis,
)
from jaxobs.estimate._units import rescaled

_CHUNK_ROWS = 256  # The observations whose members' products are in memory at once.
_BISECTIONS = 60


class KarspeckEstimate(NamedTuple):
    """The result of `karspeck`: a variance, and what its standard error is made of.

    It has the fields of a `VarianceEstimate`, and one more.

    Attributes:
        variance: The observation error variance. It is flagged if it is negative.
        standard_error: The standard deviation of its error (Karspeck 2016, eq. 10).
        low: The lower end of its 95% interval, which is never below 0.
        high: The upper end of its 95% interval.
        count: The number of observations behind it.
        flags: The reasons to doubt it, as the bits of `Flag`.
        precision: The terms of that standard error, as from `karspeck_precision`, with
            the variances and correlations that these data show.

    Examples:
        >>> from jaxobs import estimate
        >>> noise = estimate.karspeck([4.0, -2.0], [[0.0, 0.0], [2.0, 2.0]])
        >>> print(noise.variance, noise.count, noise.precision.shares.shape)
        6.0 2 (3,)
    """

    variance: Array
    standard_error: Array
    low: Array
    high: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    flags: Array
    precision: KarspeckPrecision

    def as_covariance(self, group: ArrayLike | None = None) -> Diagonal:
        """Return the variance as an observation error covariance R for `analyse`.

        Args:
            group: Each observation's group, with shape (obs,), if there is a variance
                for each group. By default the variance is used as it is.

        Returns:
            A diagonal covariance.

        Raises:
            ValueError: A variance that is used is not positive, or a group has none.
        """
        *fields, _precision = self
        return VarianceEstimate._make(fields).as_covariance(group)


def karspeck(
    observed: Float[ArrayLike, " obs"] | list,
    members: Float[ArrayLike, "member obs"] | list,
    *,
    group: ArrayLike | None = None,
    num_groups: int | None = None,
    remove_mean: bool = False,
) -> KarspeckEstimate:
    """Estimate the observation error variance from an ensemble of simulations.

    The estimate is the part of the squared departures that the ensemble's spread leaves
    unexplained (Karspeck 2016, eq. 8). It needs no analysis:

        F = mean((y - m)²) - (k + 1) / k mean(s²)

    where y is an observation, and m and s² are the mean and the variance of the k
    members at its place. The truth is taken to be like one more member, so any error
    that the spread misses counts as the observations'. The standard error (eq. 10) and
    the interval allow for the correlations within the ensemble.

    Args:
        observed: The observed values, with shape (obs,). A NaN or a masked value, here
            or in any member, is missing.
        members: Each member's values at the observations, with shape (member, obs).
            There must be two members or more.
        group: Each observation's group, counted from 0, for one estimate a group. A
            negative number means none. By default there is one estimate.
        num_groups: The number of groups. It is needed only if `group` is traced.
        remove_mean: Whether to take each group's mean from the departures and from each
            member's anomalies, so that a constant bias has no effect.

    Returns:
        F with its interval, and the terms of its standard error. With `group`, the
        fields have shape (group,).

    Examples:
        The departures are 3 and -3, and the members' variance is 2. So F is 9 - 3.

        >>> from jaxobs import estimate
        >>> print(estimate.karspeck([4.0, -2.0], [[0.0, 0.0], [2.0, 2.0]]).variance)
        6.0
    """
    observed = as_vector("observed", observed)
    members = as_values(members)
    if members.shape[1:] != observed.shape or len(members) < 2:
        raise ValueError(
            f"`members` needs shape (2 or more, {observed.size}), got {members.shape}. "
            "Put members first."
        )
    groups = checked_groups(group, num_groups, observed.size)
    estimate = _estimate_from_members(observed, members, groups, remove_mean)
    return drop_group_axis(estimate) if group is None else estimate


def unbiased_square_trace(trace: Any, squares: Any, members: Any) -> Any:
    """Estimate tr(S S) for the true S, from a sample's trace and sum of `squares`.

    That sum alone is several times too large. Two members cannot correct it, and their
    one mode's fourth moment is then divided by 3.
    """
    m = members - 1
    corrected = m**2 * (squares - trace**2 / m) / jnp.maximum((m - 1) * (m + 2), 1)
    return jnp.where(m > 1, corrected, squares / 3)


def variance_from_sums(
    count: Array,
    squares: Array,
    trace: Array,
    square_trace: Array,
    members: ArrayLike,
    *,
    remove_mean: bool,
    inflation: ArrayLike = 1.0,
) -> VarianceEstimate:
    """Return Karspeck's estimate with a chi-square interval, from each group's sums.

    Args:
        count: The number of observations.
        squares: The sum of their squared departures from the ensemble's mean.
        trace: tr(S), the sum of the ensemble's variances.
        square_trace: An estimate of tr(S S).
        members: The ensemble's size.
        remove_mean: Whether a mean was removed, which costs one degree of freedom.
        inflation: A factor on the variance of eq. 10, for what that leaves out.
    """
    n = count - 1 if remove_mean else count
    k = jnp.asarray(members, squares.dtype)
    c = 1 + 1 / k
    mean_square = ratio(squares, n)
    explained = c * ratio(trace, n)
    ensemble_term = c**2 / (1 - 1 / k) * ratio(jnp.maximum(square_trace, 0), n)

    def variance_if(noise: Array) -> Array:
        """Return the estimate's variance (eq. 10), if `noise` is the true R."""
        terms = noise**2 + 2 * noise * explained + ensemble_term
        return ratio(2 * terms, n) * inflation

    def interval_end(is_upper: bool) -> Array:
        """Find by bisection the true R that puts the mean square at a tail's edge."""
        unit = mean_square + explained

        def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            """Halve the bracket, in its logarithm."""
            below, above = bracket
            middle = jnp.sqrt(below * above)
            total = middle * unit + explained
            freedom = ratio(2 * total**2, variance_if(middle * unit))
            low_quantile, high_quantile = chi_square_quantiles(freedom)
            quantile = low_quantile if is_upper else high_quantile
            is_too_large = total * quantile > mean_square
            return (
                jnp.where(is_too_large, below, middle),
                jnp.where(is_too_large, middle, above),
            )

        least = jnp.full_like(unit, 1e-12)
        most = jnp.full_like(unit, 1e6)
        end, _ = lax.fori_loop(0, _BISECTIONS, bisect, (least, most))
        return lax.stop_gradient(jnp.where(end > least, end * unit, 0))

    value = mean_square - explained
    error = safe_root(variance_if(jnp.maximum(value, 0)))
    return VarianceEstimate(
        variance=jnp.where(n > 0, value, jnp.nan),
        standard_error=jnp.where(n > 0, error, jnp.nan),
        low=jnp.where(n > 0, interval_end(is_upper=False), jnp.nan),
        high=jnp.where(n > 0, interval_end(is_upper=True), jnp.nan),
        count=count.astype(int),
        flags=flagged({Flag.NEGATIVE: value < 0, Flag.TOO_FEW: count < FEWEST_VALUES}),
    )


def precision_from_sums(
    variance: Array,
    n: Array,
    trace: Array,
    square_trace: Array,
    diagonal_squares: Array,
    k: Array,
) -> KarspeckPrecision:
    """Return the terms of eq. 10 that a sample shows.

    Args:
        variance: The estimate of R.
        n: The number of observations, less any that went into a mean.
        trace: tr(S).
        square_trace: An estimate of tr(S S).
        diagonal_squares: An estimate of the part of tr(S S) that is on the diagonal.
        k: The ensemble's size.
    """
    noise = jnp.maximum(variance, 0)
    is_correlated = square_trace > diagonal_squares
    effective = jnp.where(is_correlated, n * ratio(diagonal_squares, square_trace), n)
    return KarspeckPrecision(
        noise_square=noise**2,
        product=noise * ratio(trace, n),
        spread_square=ratio(jnp.maximum(square_trace, 0), n),
        effective_count=jnp.maximum(effective, jnp.minimum(n, 1)),
        count=n,
        members=jnp.broadcast_to(k, n.shape),
    )


@functools.partial(jax.jit, static_argnums=3)
def _estimate_from_members(
    observed: Array, members: Array, groups: Blocks, remove_mean: bool
) -> KarspeckEstimate:
    """Do the work of `karspeck`, with each group in a unit near its data's size."""
    k = len(members)
    is_known = jnp.isfinite(observed) & jnp.isfinite(members).all(axis=0)
    members = jnp.where(is_known[:, None], members.T, 0)
    mean = members.mean(axis=1)
    departures = jnp.where(is_known, observed, 0) - mean
    anomalies = members - mean[:, None]
    count = groups.total(is_known.astype(departures.dtype))
    if remove_mean:
        bias = groups.broadcast(ratio(groups.total(departures), count))
        offsets = groups.broadcast(ratio(groups.total(anomalies), count[:, None]))
        departures -= jnp.where(is_known, bias, 0)
        anomalies -= jnp.where(is_known[:, None], offsets, 0)
    unit = groups.unit(jnp.maximum(jnp.abs(departures), jnp.abs(anomalies).max(axis=1)))
    departures /= groups.broadcast(unit)
    anomalies /= groups.broadcast(unit)[:, None]

    # The Gram matrix has the same traces as S, and is only k by k.
    gram = _gram_matrices(anomalies, groups) / (k - 1)
    trace = jnp.trace(gram, axis1=1, axis2=2)
    square_trace = unbiased_square_trace(trace, (gram**2).sum(axis=(1, 2)), k)
    squares = groups.total(departures**2)
    estimate = variance_from_sums(
        count, squares, trace, square_trace, k, remove_mean=remove_mean
    )
    # The square of a sample variance is (k + 1) / (k - 1) times too large.
    diagonal_squares = groups.total((anomalies**2).sum(axis=1) ** 2) / (k**2 - 1)
    precision = precision_from_sums(
        estimate.variance,
        jnp.maximum(count - 1, 0) if remove_mean else count,
        trace,
        square_trace,
        diagonal_squares,
        jnp.asarray(k, count.dtype),
    )
    return KarspeckEstimate(
        **rescaled(estimate, unit**2)._asdict(),
        precision=precision._replace(unit=unit**2),
    )


def _gram_matrices(
    anomalies: Float[Array, "obs member"], groups: Blocks
) -> Float[Array, "group member member"]:
    """Return each group's sums of products between members, over its observations."""
    if groups.num_groups == 1:
        anomalies = jnp.where(groups.group[:, None] == 0, anomalies, 0)
        return dot(anomalies.T, anomalies)[None]
    size, k = anomalies.shape
    chunk_rows = size_for_device(_CHUNK_ROWS, 16)
    num_chunks = math.ceil(size / chunk_rows)
    padding = (0, num_chunks * chunk_rows - size)
    chunks = (
        jnp.pad(anomalies, (padding, (0, 0))).reshape(num_chunks, chunk_rows, k),
        jnp.pad(groups.group, padding).reshape(num_chunks, chunk_rows),
    )

    def add_chunk(gram: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        rows, group = chunk
        products = rows[:, :, None] * rows[:, None]
        return gram.at[group].add(products, wrap_negative_indices=False), None

    zeros = jnp.zeros((groups.num_groups, k, k), anomalies.dtype)
    gram, _ = lax.scan(add_chunk, zeros, chunks)
    return gram
