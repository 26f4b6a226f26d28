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
    block_table,
    into_blocks,
    numbered_blocks,
    numbered_groups,
    only_group,
    vector,
)

Kind = TypeVar("Kind", VarianceEstimate, CovarianceEstimate)

# Of the departures (O-B, O-A, A-B): the three estimates, then the three squares.
_FIRST, _SECOND = np.array([1, 2, 2, 0, 1, 2]), np.array([0, 0, 1, 0, 1, 2])
_RUNS = 30  # Blocks of reports, where none are given.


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
        background_departure: O-B. NaN means missing.
        analysis_departure: O-A. Only observations with both are used.
        group: Each observation's, from 0, for one estimate a group. Negative is none.
        num_groups: How many there are. Needed if `group` is traced.
        block: Each observation's label, such as its cycle or a box several lengths
            wide. Intervals take blocks as independent; by default, observations.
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
    before, after = (
        jnp.asarray(x) * 1.0 for x in (background_departure, analysis_departure)
    )
    if before.ndim != 2 or before.shape != after.shape:
        raise ValueError(
            "Both departures need one shape, (report, channel); got "
            f"{before.shape} and {after.shape}."
        )
    parts = matrix_moments(before, after, block_table(block, len(before), _RUNS))
    return matrices_from_moments(parts, remove_mean)


def factors(before: Any, after: Any) -> tuple[Any, Any]:
    """The two sides of the six products, along a new last axis. NumPy stays NumPy."""
    library = before.__array_namespace__()
    known = library.isfinite(before) & library.isfinite(after)
    sides = library.stack([before, after, before - after], axis=-1)
    sides = library.where(known[..., None], sides, np.nan)
    return sides[..., _FIRST], sides[..., _SECOND]


@functools.partial(jax.jit, static_argnums=2)
def from_moments(
    parts: Moments, blocks: Blocks, remove_mean: bool
) -> Desroziers[VarianceEstimate]:
    """From the moments of `factors`, of shape (block, 6)."""
    squares = ratio(
        blocks.total(blocks.products(parts, remove_mean)), blocks.total(parts.size)
    )[:, 3:]
    pairs = squares[:, _FIRST[:3]], squares[:, _SECOND[:3]]
    found = as_variance(
        blocks.mean_product(parts.take(..., slice(3)), pairs, remove_mean)
    )
    doubts = flagged(
        {
            Flag.BIASED: is_biased(parts.take(..., 3), blocks)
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
    pairs = squares[None, _FIRST[:3], :, None], squares[None, _SECOND[:3], None]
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
    each = moments.of_each(*factors(before, after))
    return from_moments(*into_blocks(each, group, count, block), remove_mean)
