"""Error covariances from products of departures (Desroziers, section 2)."""

import functools
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxobs._linalg import is_semidefinite
from jaxobs._stats import Flag, Moments, flagged, moments, ratio, t_quantile
from jaxobs.estimate._results import CovarianceEstimate, VarianceEstimate, as_variance
from jaxobs.estimate._samples import (
    Blocks,
    as_values,
    block_table,
    into_blocks,
    numbered_blocks,
    numbered_groups,
    only_group,
    vector,
)
from jaxobs.estimate._units import magnitudes, rescaled, unit_of

Kind = TypeVar("Kind", VarianceEstimate, CovarianceEstimate)

# Of the departures (O-B, O-A, A-B): the three estimates, then the three squares.
PRODUCTS = ((1, 0), (2, 0), (2, 1), (0, 0), (1, 1), (2, 2))
_RUNS = 30  # Blocks of reports, where none are given.
# Where O-A is less like O-B than this squared correlation, B has correlations.
_UNCORRELATED_B = 0.95
_MOST_COST_OF_MEAN = 9  # By chance, a group's mean adds about 1 to 2J.


class Desroziers(NamedTuple, Generic[Kind]):
    """Estimates of R, of H B H', and of H A H', where A is the analysis's error."""

    observation: Kind
    background: Kind
    analysis: Kind


def desroziers(
    background_departure: Float[ArrayLike, " obs"] | list,
    analysis_departure: Float[ArrayLike, " obs"] | list,
    *,
    group: ArrayLike | None = None,
    num_groups: int | None = None,
    block: Any = None,
    remove_mean: bool = False,
) -> Desroziers[VarianceEstimate]:
    """Error variances as the means of (O-A)(O-B), (A-B)(O-B) and (A-B)(O-A).

    They are right if the analysis assumed the right B and R. If it did not, they lie
    between what it assumed and the truth, and so may the intervals: see `tune`.

    Args:
        background_departure: O-B. A NaN or a masked value is missing.
        analysis_departure: O-A. Only observations with both are used.
        group: Each observation's, from 0, for one estimate a group. Negative is none.
        num_groups: How many there are. Needed if `group` is traced.
        block: Each observation's label, such as its cycle or a box several lengths
            wide. Intervals take blocks as independent; by default, observations.
            Then H B H' gets no interval if the departures show that B has correlations.
        remove_mean: Take each group's mean from both departures first.

    >>> found = desroziers([2.0, -4.0], [1.0, -1.0])
    >>> print(found.observation.variance, found.background.variance)
    3.0 7.0
    """
    before = vector("background_departure", background_departure)
    after = vector("analysis_departure", analysis_departure, before)
    numbers, count = numbered_groups(group, num_groups, before.size)
    blocks = None if block is None else numbered_blocks(block, before.size)[0]
    found = _of_samples(before, after, numbers, blocks, count, remove_mean)
    return only_group(found) if group is None else found


def desroziers_matrix(
    background_departure: Float[ArrayLike, "report channel"],
    analysis_departure: Float[ArrayLike, "report channel"],
    *,
    block: Any = None,
    remove_mean: bool = False,
) -> Desroziers[CovarianceEstimate]:
    """The same between channels, each pair over the reports that hold both.

    Entry (i, j) of R is the mean of (O-A)_i (O-B)_j. It is symmetric only if the
    analysis's statistics were right; `as_covariance` symmetrises and reconditions it.
    `block` labels each report, and must not be traced. By default, the blocks are 30
    runs of consecutive reports.
    """
    before, after = as_values(background_departure), as_values(analysis_departure)
    if before.ndim != 2 or before.shape != after.shape:
        raise ValueError(
            "Both departures need one shape, (report, channel); got "
            f"{before.shape} and {after.shape}."
        )
    table = block_table(block, len(before), _RUNS)
    return _of_reports(before, after, table, remove_mean)


def factors(before: Any, after: Any) -> tuple[Any, Any]:
    """The two sides of the six products, along a new last axis. NumPy stays NumPy."""
    library = before.__array_namespace__()
    known = library.isfinite(before) & library.isfinite(after)
    sides = library.stack([before, after, before - after], axis=-1)
    sides = library.where(known[..., None], sides, np.nan)
    return _sides(sides, PRODUCTS, -1)


def _sides(values: Any, products: tuple, axis: int) -> tuple[Any, Any]:
    """Pick each product's two factors along an axis of (O-B, O-A, A-B)."""
    library = values.__array_namespace__()
    # An index array that outlived a call would keep that call's integer width.
    kinds = library.unstack(values, axis=axis)
    first, second = ([kinds[pair[side]] for pair in products] for side in (0, 1))
    return library.stack(first, axis=axis), library.stack(second, axis=axis)


@functools.partial(jax.jit, static_argnums=2)
def from_moments(
    parts: Moments, blocks: Blocks, remove_mean: bool, are_independent: Any = True
) -> Desroziers[VarianceEstimate]:
    """From the moments of `factors`, of shape (block, 6).

    `are_independent` is false for a group whose blocks may share background errors.
    """
    squares = ratio(
        blocks.total(blocks.products(parts, remove_mean)), blocks.total(parts.size)
    )[:, 3:]
    pairs = _sides(squares, PRODUCTS[:3], 1)
    found = as_variance(
        blocks.mean_product(parts.take(..., slice(3)), pairs, remove_mean)
    )
    # Shared background errors give O-B a mean that its blocks' scatter cannot judge.
    # The count times the means of O-A and O-B has the expectation R, whatever B is.
    whole = blocks.pooled(parts.take(..., 0))
    cost_of_mean = jnp.abs(whole.size * whole.mean_a * whole.mean_b)
    is_beyond_b = cost_of_mean > _MOST_COST_OF_MEAN * found.variance[:, 0]
    doubts = flagged(
        {
            Flag.BIASED: is_biased(parts.take(..., 3), blocks)
            & (are_independent | is_beyond_b)
            | is_biased(parts.take(..., 4), blocks, share=0.1),
            Flag.INCONSISTENT: (found.high < 0).any(axis=1),
        }
    )
    found = found._replace(flags=found.flags | doubts[:, None])
    return Desroziers(*(VarianceEstimate(*(x[:, k] for x in found)) for k in range(3)))


def is_biased(squares: Moments, blocks: Blocks, share: float = 0.25) -> Array:
    """Whether the mean is beyond chance, and its square a `share` of the variance."""
    whole = blocks.pooled(squares)
    mean, (error, freedom) = blocks.mean(squares.size * squares.mean_a, squares.size)
    clear = (jnp.abs(mean) > 1.3 * t_quantile(freedom) * error) & (freedom > 0.5)
    return clear & (whole.size * mean**2 > share * whole.comoment)


@jax.jit
def matrix_moments(before: Array, after: Array, table: Array) -> Moments:
    """Of shape (block, 3, channel, channel), for a padded `table` of reports."""

    def of_block(rows: Array) -> Moments:
        own = (x.at[rows].get(mode="fill") for x in (before, after))
        sides = (jnp.moveaxis(x[..., :3], 2, 0) for x in factors(*own))
        return jax.vmap(moments.between_columns)(*sides)

    return jax.lax.map(of_block, table)


@functools.partial(jax.jit, static_argnums=1)
def matrices_from_moments(
    parts: Moments, remove_mean: bool
) -> Desroziers[CovarianceEstimate]:
    blocks = Blocks(jnp.zeros(len(parts.size), jnp.int32), 1)
    means = blocks.mean(blocks.products(parts, remove_mean), parts.size)[0]
    R, B, A = jnp.diagonal(means[0], axis1=1, axis2=2)
    squares = jnp.stack([R + B, R - A, B - A])  # Of O-B, O-A and A-B.
    rows, columns = _sides(squares, PRODUCTS[:3], 0)
    pairs = rows[None, :, :, None], columns[None, :, None]
    found = only_group(blocks.mean_product(parts, pairs, remove_mean))
    each = (CovarianceEstimate(*(x[k] for x in found)) for k in range(3))
    return Desroziers(*map(with_matrix_flags, each))


def with_matrix_flags(found: CovarianceEstimate) -> CovarianceEstimate:
    matrix = found.covariance
    diagonal = jnp.eye(len(matrix), dtype=bool)
    doubts = {
        Flag.NEGATIVE: diagonal & (matrix < 0),
        Flag.NOT_DEFINITE: ~is_semidefinite((matrix + matrix.T) / 2),
    }
    return found._replace(flags=found.flags | flagged(doubts))


@functools.partial(jax.jit, static_argnums=(4, 5))
def _of_samples(
    before: Array,
    after: Array,
    group: Array,
    block: Array | None,
    count: int,
    remove_mean: bool,
) -> Desroziers[VarianceEstimate]:
    groups = Blocks(group, count)
    unit = groups.unit(jnp.maximum(magnitudes(before), magnitudes(before - after)))
    samples = moments.of_each(
        *factors(*(x / groups.own(unit) for x in (before, after)))
    )
    parts, blocks = into_blocks(samples, group, count, block)
    estimates = from_moments(parts, blocks, remove_mean, block is not None)
    if block is None:
        estimates = estimates._replace(background=_if_uncorrelated(estimates))
    return Desroziers(*(rescaled(estimate, unit**2) for estimate in estimates))


def _if_uncorrelated(estimates: Desroziers[VarianceEstimate]) -> VarianceEstimate:
    """Return H B H' with no interval, where single values cannot be independent."""
    R, B, A = (estimate.variance for estimate in estimates)
    is_correlated = R**2 < _UNCORRELATED_B * (R + B) * (R - A)
    background = estimates.background
    unknown = {
        name: jnp.where(is_correlated, jnp.nan, getattr(background, name))
        for name in ("standard_error", "low", "high")
    }
    return background._replace(**unknown)


@functools.partial(jax.jit, static_argnums=3)
def _of_reports(
    before: Array, after: Array, table: Array, remove_mean: bool
) -> Desroziers[CovarianceEstimate]:
    unit = unit_of(before)
    parts = matrix_moments(before / unit[None], after / unit[None], table)
    matrices = matrices_from_moments(parts, remove_mean)
    return Desroziers(*(rescaled(x, jnp.outer(unit, unit)) for x in matrices))
