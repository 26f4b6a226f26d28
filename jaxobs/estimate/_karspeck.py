"""The observation error variance from an ensemble (Karspeck 2016)."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxobs._devices import widened
from jaxobs._linalg import dot
from jaxobs._stats import Flag, chi_square_quantiles, flagged, ratio, safe_root
from jaxobs.covariance import Diagonal
from jaxobs.estimate._precision import Precision
from jaxobs.estimate._results import FEWEST_VALUES, VarianceEstimate
from jaxobs.estimate._samples import (
    Blocks,
    as_values,
    numbered_groups,
    only_group,
    vector,
)
from jaxobs.estimate._units import rescaled

_CHUNK, _HALVINGS = 256, 60


class Karspeck(NamedTuple):
    """The fields of a `VarianceEstimate`, and what its standard error is made of."""

    variance: Array
    standard_error: Array
    low: Array
    high: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    flags: Array
    precision: Precision

    def as_covariance(self, group: ArrayLike | None = None) -> Diagonal:
        """R for `analyse`: this variance, or that of each observation's `group`."""
        return VarianceEstimate(*self[:-1]).as_covariance(group)


def karspeck(
    observed: Float[ArrayLike, " obs"] | list,
    members: Float[ArrayLike, "member obs"] | list,
    *,
    group: ArrayLike | None = None,
    num_groups: int | None = None,
    remove_mean: bool = False,
) -> Karspeck:
    """The squared departure that the ensemble's spread leaves unexplained (eq. 8).

    F = mean((y - m)^2) - (k + 1) / k mean(s^2), for k members of mean m and variance
    s^2. Any error that the spread misses counts as the observations'. The standard
    error (eq. 10) and the interval allow for the correlations within the ensemble.

    Args:
        observed: y. A NaN or a masked value, here or in any member, is missing.
        members: Each member's values at the observations.
        group, num_groups: As for `desroziers`.
        remove_mean: Take each group's mean from the departures and from each member's
            anomalies, so that a constant bias has no effect.

    Returns:
        A `VarianceEstimate`'s fields, and `precision`: as from `karspeck_precision`,
        with the variances and correlations that these data show.

    >>> print(karspeck([4.0, -2.0], [[0.0, 0.0], [2.0, 2.0]]).variance)
    6.0
    """
    observed, members = vector("observed", observed), as_values(members)
    if members.shape[1:] != observed.shape or len(members) < 2:
        raise ValueError(
            f"`members` needs shape (2 or more, {observed.size}), got {members.shape}. "
            "Put members first."
        )
    numbers, count = numbered_groups(group, num_groups, observed.size)
    found = _of_samples(observed, members, Blocks(numbers, count), remove_mean)
    return only_group(found) if group is None else found


def trace_of_square(trace: Any, squares: Any, members: Any) -> Any:
    """tr(S S) for the true covariance S, from the sample's trace and sum of squares.

    The sample's own is several times too large. Two members cannot correct it.
    """
    m = members - 1
    corrected = m**2 * (squares - trace**2 / m) / jnp.maximum((m - 1) * (m + 2), 1)
    return jnp.where(m > 1, corrected, squares / 3)


def from_sums(
    count: Array,
    squares: Array,
    spread: Array,
    square_trace: Array,
    members: ArrayLike,
    remove_mean: bool,
    inflation: ArrayLike = 1.0,
) -> VarianceEstimate:
    """From the sums of squared departures and of ensemble variances, and tr(S S).

    `inflation` multiplies the variance of eq. 10, for what that leaves out.
    """
    n, k = count - remove_mean, jnp.asarray(members, squares.dtype)
    c = 1 + 1 / k
    mean_square, explained = ratio(squares, n), c * ratio(spread, n)
    ensemble_term = c**2 / (1 - 1 / k) * ratio(jnp.maximum(square_trace, 0), n)

    def variance_if(noise: Array) -> Array:
        terms = noise**2 + 2 * noise * explained + ensemble_term
        return ratio(2 * terms, n) * inflation

    def end(side: int) -> Array:
        """The true variance that puts the mean square at that quantile."""

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(bracket[0] * bracket[1])
            total = middle * unit + explained
            freedom = ratio(2 * total**2, variance_if(middle * unit))
            above = total * chi_square_quantiles(freedom)[side] > mean_square
            return jnp.where(above, bracket[0], middle), jnp.where(
                above, middle, bracket[1]
            )

        unit = mean_square + explained
        start = jnp.full_like(unit, 1e-12), jnp.full_like(unit, 1e6)
        low = lax.fori_loop(0, _HALVINGS, halve, start)[0]
        return lax.stop_gradient(jnp.where(low > start[0], low * unit, 0))

    value = mean_square - explained
    fields = value, safe_root(variance_if(jnp.maximum(value, 0))), end(1), end(0)
    flags = flagged({Flag.NEGATIVE: value < 0, Flag.TOO_FEW: count < FEWEST_VALUES})
    value, error, low, high = (jnp.where(n > 0, x, jnp.nan) for x in fields)
    return VarianceEstimate(value, error, low, high, count.astype(int), flags)


def precision_from_sums(
    variance: Array, n: Array, spread: Array, squares: tuple[Array, Array], k: Array
) -> Precision:
    """`squares` estimate tr(S S), and the part of it that lies on the diagonal."""
    noise, (whole, diagonal) = jnp.maximum(variance, 0), squares
    effective = jnp.where(whole > diagonal, n * ratio(diagonal, whole), n)
    square = ratio(jnp.maximum(whole, 0), n)
    effective = jnp.maximum(effective, jnp.minimum(n, 1))
    return Precision(
        noise**2, noise * ratio(spread, n), square, effective, n, k + 0 * n
    )


@functools.partial(jax.jit, static_argnums=3)
def _of_samples(
    observed: Array, members: Array, groups: Blocks, remove_mean: bool
) -> Karspeck:
    known = jnp.isfinite(observed) & jnp.isfinite(members).all(axis=0)
    members = jnp.where(known[:, None], members.T, 0)
    mean, size = members.mean(axis=1), members.shape[1]
    departures, anomalies = (
        jnp.where(known, observed, 0) - mean,
        members - mean[:, None],
    )
    count = groups.total(known.astype(departures.dtype))
    if remove_mean:
        departures -= known * groups.own(ratio(groups.total(departures), count))
        offsets = groups.own(ratio(groups.total(anomalies), count[:, None]))
        anomalies -= known[:, None] * offsets
    unit = groups.unit(jnp.maximum(jnp.abs(departures), jnp.abs(anomalies).max(axis=1)))
    departures /= groups.own(unit)
    anomalies /= groups.own(unit)[:, None]
    gram = _gram(anomalies, groups) / (size - 1)
    trace = jnp.trace(gram, axis1=1, axis2=2)
    square_trace = trace_of_square(trace, (gram**2).sum(axis=(1, 2)), size)
    squares = groups.total(departures**2)
    found = from_sums(count, squares, trace, square_trace, size, remove_mean)
    # The square of a sample variance is (k + 1) / (k - 1) times too large.
    diagonal = groups.total((anomalies**2).sum(axis=1) ** 2) / (size**2 - 1)
    n, k = jnp.maximum(count - remove_mean, 0), jnp.asarray(size, count.dtype)
    traces = square_trace, diagonal
    precision = precision_from_sums(found.variance, n, trace, traces, k)
    return Karspeck._make([*rescaled(found, unit**2), precision._replace(unit=unit**2)])


def _gram(anomalies: Float[Array, "obs member"], groups: Blocks) -> Array:
    """Each group's matrix of products between members."""
    if groups.count == 1:
        anomalies = jnp.where(groups.group[:, None] == 0, anomalies, 0)
        return dot(anomalies.T, anomalies)[None]
    width = widened(_CHUNK, 16)
    size, chunks = anomalies.shape[1], math.ceil(len(anomalies) / width)
    extra = (0, chunks * width - len(anomalies))
    rows = jnp.pad(anomalies, (extra, (0, 0))).reshape(chunks, width, size)
    group = jnp.pad(groups.group, extra).reshape(chunks, width)

    def add(gram: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        outer = chunk[0][:, :, None] * chunk[0][:, None]
        return gram.at[chunk[1]].add(outer, wrap_negative_indices=False), None

    empty = jnp.zeros((groups.count, size, size), anomalies.dtype)
    return lax.scan(add, empty, (rows, group))[0]
