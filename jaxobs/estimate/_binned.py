"""Covariances against distance or time lag."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import shaped
from jaxobs._jit import jit
from jaxobs._stats import Moments, block_scatter, moments, ratio
from jaxobs.estimate._results import CovarianceEstimate, summarised
from jaxobs.estimate._samples import numbered_blocks
from jaxobs.geometry import Pairs
from jaxobs.geometry._pairs import neighbour_sums

_PATCHES = 24  # Blocks of points, where none are given.


class Binned(NamedTuple):
    """Moments of pairs by block and bin. The first bin pairs each point with itself."""

    parts: Moments
    distances: Float[Array, "block bin"]  # Summed over the pairs.

    def mean_distance(self) -> Float[Array, " bin"]:
        return ratio(self.distances.sum(axis=0), self.parts.size.sum(axis=0))

    def residuals(self, remove_mean: bool) -> tuple[Array, Float[Array, "block bin"]]:
        """The covariances, and each block's part in their errors."""
        whole = moments.merge(self.parts.take(..., 0))
        origins = whole[1:3] if remove_mean else (0.0, 0.0)
        sums, count = self.parts.about(*origins), self.parts.size.sum(0, keepdims=True)
        covariance = ratio(sums.sum(axis=0, keepdims=True), count)
        return covariance[0], ratio(sums - self.parts.size * covariance, count)


class PairCovariance(NamedTuple):
    """Covariances, first at no distance, and then in each bin at its mean chord."""

    distance: Float[Array, " bin"]
    estimate: CovarianceEstimate


def pair_covariance(
    pairs: Pairs,
    first: Float[ArrayLike, " obs"],
    second: Float[ArrayLike, " obs"] | None = None,
    *,
    block: Any = None,
    remove_mean: bool = False,
) -> PairCovariance:
    """The mean product of `first` at one point of a pair and `second` at the other.

    With O-A and O-B it is Desroziers' estimate of R against distance or lag, and with
    A-B and O-B, of H B H'. With O-B alone it is what `hollingsworth_lonnberg` fits.

    Args:
        pairs: The points, and the bins.
        first, second: A value at each point, NaN if missing. By default they are the
            same. Each pair is taken both ways round.
        block: As for `desroziers`. By default, 24 compact patches.
        remove_mean: Take each quantity's overall mean off first.

    >>> found = pair_covariance(Pairs([0.0, 1.0, 3.0], [0, 1.5, 3]), [1.0, 2.0, 4.0])
    >>> print(found.distance, found.estimate.covariance.round(6))
    [0.  1.  2.5] [7. 2. 6.]
    """
    return covariance_from_bins(bin_pairs(pairs, first, second, block), remove_mean)


def bin_pairs(
    pairs: Pairs, first: ArrayLike, second: ArrayLike | None, block: Any
) -> Binned:
    first = shaped("first", first, (pairs.size,))
    second = None if second is None else shaped("second", second, (pairs.size,))
    if block is None:
        return _in_blocks(pairs, first, second, _patches(pairs), _PATCHES)
    return _in_blocks(pairs, first, second, *numbered_blocks(block, pairs.size))


@jit
def bin_by_point(
    pairs: Pairs, first: Array, second: Array | None, centre: bool = True
) -> Binned:
    """With a block for each point. To `centre` the sums changes only their rounding."""
    other = first if second is None else second
    known = jnp.isfinite(first) & jnp.isfinite(other)
    known &= jnp.zeros_like(known).at[pairs.order].set(True, mode="drop")
    values, has, origins = moments.centred(
        jnp.where(known[:, None], jnp.stack([first, other], axis=1), jnp.nan), centre
    )
    a, b, has = values[:, :1], values[:, 1:], has[:, :1]
    features = jnp.hstack([a, has] if second is None else [a, b, has])
    partners = jnp.moveaxis(neighbour_sums(pairs, features), 2, 0)
    partners = jnp.concatenate(
        [jnp.vstack([features.T, 0 * has.T])[..., None], partners], 2
    )
    theirs_a, theirs_b, size, distance = partners[np.array([0, -3, -2, -1])]
    sums = [
        has * size,
        (a * size + has * theirs_a) / 2,
        (b * size + has * theirs_b) / 2,
        (a * theirs_b + b * theirs_a) / 2,
    ]
    return Binned(moments.from_sums(sums, *origins), has * distance)


@functools.partial(jax.jit, static_argnums=1)
def covariance_from_bins(binned: Binned, remove_mean: bool) -> PairCovariance:
    covariance, residuals = binned.residuals(remove_mean)
    count = binned.parts.size.sum(axis=0)
    scatter = block_scatter(residuals, ratio(binned.parts.size, count[None]))
    scale = jnp.maximum(jnp.abs(covariance[0]), jnp.abs(covariance))
    scale = jnp.maximum(scale, 4 * scatter.standard_error)
    distance = jnp.where(count > 0, binned.mean_distance(), jnp.nan)
    return PairCovariance(distance, summarised(covariance, scatter, scale, count))


@functools.partial(jax.jit, static_argnums=4)
def _in_blocks(
    pairs: Pairs, first: Array, second: Array | None, block: Array, count: int
) -> Binned:
    parts, distances = bin_by_point(pairs, first, second)
    totals = jax.ops.segment_sum(distances, block, count)
    return Binned(moments.pool(parts, block, count), totals)


@jit
def _patches(pairs: Pairs) -> Array:
    """Equal shares of the points: runs of labels, cut across the two widest axes."""
    label, _, *axes = pairs.tiles.reshape(len(pairs.tiles), -1)
    present = ~jnp.isnan(label)
    widest = jnp.argsort(-jnp.nanstd(jnp.stack(axes), axis=1))
    across, along = (jnp.stack(axes)[widest[k]] for k in (0, min(1, len(axes) - 1)))

    def share(parts: int, *keys: Array) -> Array:
        rank = jnp.argsort(jnp.lexsort((*keys, ~present)))
        return (rank * (parts / present.sum())).astype(jnp.int32)

    patch = share(_PATCHES, along, label, share(6, across, label))
    return (
        jnp.zeros(pairs.size, jnp.int32).at[pairs.order.ravel()].set(patch, mode="drop")
    )
