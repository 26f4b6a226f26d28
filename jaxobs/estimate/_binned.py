"""Covariances between pairs of points, in bins of distance or time lag."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import shaped
from jaxobs._jit import jit
from jaxobs._stats import Moments, block_scatter, moments, ratio
from jaxobs.estimate._results import CovarianceEstimate, with_interval
from jaxobs.estimate._samples import numbered_blocks
from jaxobs.geometry import Pairs
from jaxobs.geometry._pairs import neighbour_sums

# Where no blocks are given, the points are cut into strips, and those into patches.
_STRIPS = 6
_PATCHES = 24


class BinnedMoments(NamedTuple):
    """The moments of pairs, by block and bin.

    The first bin pairs each point with itself. The others are those of the `Pairs`.

    Attributes:
        parts: The moments of the values at a pair's two ends.
        distances: The sum of the pairs' distances.
    """

    parts: Moments
    distances: Float[Array, "block bin"]

    def mean_distance(self) -> Float[Array, " bin"]:
        return ratio(self.distances.sum(axis=0), self.parts.size.sum(axis=0))

    def covariance_and_residuals(
        self, remove_mean: bool
    ) -> tuple[Float[Array, " bin"], Float[Array, "block bin"]]:
        """Return each bin's covariance, and each block's part in its error."""
        if remove_mean:
            points = moments.merge(self.parts.take(..., 0))
            sums = self.parts.products_about(points.mean_a, points.mean_b)
        else:
            sums = self.parts.products_about(0.0, 0.0)
        count = self.parts.size.sum(axis=0, keepdims=True)
        covariance = ratio(sums.sum(axis=0, keepdims=True), count)
        return covariance[0], ratio(sums - self.parts.size * covariance, count)


class PairCovariance(NamedTuple):
    """Covariances against distance or time lag, as `pair_covariance` gives them.

    The first entry is at no distance, where each point is paired with itself. One entry
    follows for each bin.

    Attributes:
        distance: The mean distance of each bin's pairs, with shape (bins + 1,). On a
            sphere it is the chord, in km. It is NaN for an empty bin.
        estimate: The covariances, with their intervals and their numbers of pairs.

    Examples:
        >>> from jaxobs import estimate, geometry
        >>> pairs = geometry.Pairs([0.0, 1.0, 3.0], edges=[0, 1.5, 3])
        >>> binned = estimate.pair_covariance(pairs, [1.0, 2.0, 4.0])
        >>> print(binned.distance, binned.estimate.count)
        [0.  1.  2.5] [3 1 2]
    """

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
    """Estimate the covariance of two quantities against distance or time lag.

    It is the mean product of `first` at one point of a pair and `second` at the other.
    Each pair of points i and j is taken both ways round:

        C(bin) = mean over the bin's pairs of (aᵢ bⱼ + aⱼ bᵢ) / 2

    where a is `first` and b is `second`. With O-A and O-B it is Desroziers' estimate of
    R against distance or lag, and with A-B and O-B it is his estimate of HBH'. With O-B
    alone it is the curve that `hollingsworth_lonnberg` fits.

    Args:
        pairs: The points, and the bins of distance or lag.
        first: A value at each point, with shape (obs,). NaN means missing.
        second: Another value at each point. By default it is `first`.
        block: A label for each point, with shape (obs,). Points with different labels
            are taken as independent, and the scatter between these blocks gives the
            intervals. By default the blocks are 24 compact patches.
        remove_mean: Whether to take each quantity's overall mean from it first.

    Returns:
        The covariances and their distances: first at no distance, and then in each bin.

    Examples:
        The one pair that is 1 apart has the product 2. The other two have 4 and 8.

        >>> from jaxobs import estimate, geometry
        >>> pairs = geometry.Pairs([0.0, 1.0, 3.0], edges=[0, 1.5, 3])
        >>> binned = estimate.pair_covariance(pairs, [1.0, 2.0, 4.0])
        >>> print(binned.distance, binned.estimate.covariance.round(6))
        [0.  1.  2.5] [7. 2. 6.]
    """
    return covariance_from_bins(bin_pairs(pairs, first, second, block), remove_mean)


def bin_pairs(
    pairs: Pairs, first: ArrayLike, second: ArrayLike | None, block: Any
) -> BinnedMoments:
    """Check the arguments of `pair_covariance`, and return the moments of its pairs."""
    first = shaped("first", first, (pairs.size,))
    second = None if second is None else shaped("second", second, (pairs.size,))
    if block is None:
        return _bin_by_block(pairs, first, second, _compact_patches(pairs), _PATCHES)
    return _bin_by_block(pairs, first, second, *numbered_blocks(block, pairs.size))


def has_position(pairs: Pairs) -> Array:
    """Say which points can be in a pair. One with a NaN in its position cannot."""
    return jnp.zeros(pairs.size, bool).at[pairs.order].set(True, mode="drop")


@jit
def bin_by_point(
    pairs: Pairs, first: Array, second: Array | None, centre: bool = True
) -> BinnedMoments:
    """Return the moments of the pairs, with a block for each point.

    A pair counts for only one of its two points. With `centre`, the sums are taken
    about the overall means, which changes nothing but their rounding.
    """
    both = jnp.stack([first, first if second is None else second], axis=1)
    is_known = jnp.isfinite(both).all(axis=1) & has_position(pairs)
    values, weights, origins = moments.centred(
        jnp.where(is_known[:, None], both, jnp.nan), centre
    )
    a, b = values[:, :1], values[:, 1:]
    present = weights[:, :1]
    features = jnp.hstack([a, present] if second is None else [a, b, present])

    # These are sums over each point's partners, with shape (sum, point, bin). In the
    # first bin a point's one partner is itself, at no distance.
    with_itself = jnp.vstack([features.T, jnp.zeros_like(present.T)])[..., None]
    with_others = jnp.moveaxis(neighbour_sums(pairs, features), 2, 0)
    sums = jnp.concatenate([with_itself, with_others], axis=2)
    if second is None:
        partners_a, partners, distances = sums
        partners_b = partners_a
    else:
        partners_a, partners_b, partners, distances = sums

    parts = moments.from_sums(
        size=present * partners,
        sum_a=(a * partners + present * partners_a) / 2,
        sum_b=(b * partners + present * partners_b) / 2,
        sum_ab=(a * partners_b + b * partners_a) / 2,
        origin_a=origins[0],
        origin_b=origins[1],
    )
    return BinnedMoments(parts, present * distances)


@functools.partial(jax.jit, static_argnums=1)
def covariance_from_bins(binned: BinnedMoments, remove_mean: bool) -> PairCovariance:
    """Estimate each bin's covariance, with an interval from the blocks' scatter."""
    covariance, residuals = binned.covariance_and_residuals(remove_mean)
    count = binned.parts.size.sum(axis=0)
    scatter = block_scatter(residuals, ratio(binned.parts.size, count[None]))
    # The covariance at no distance stands for the product of the standard deviations.
    scale = jnp.maximum(jnp.abs(covariance[0]), jnp.abs(covariance))
    scale = jnp.maximum(scale, 4 * scatter.standard_error)
    distance = jnp.where(count > 0, binned.mean_distance(), jnp.nan)
    return PairCovariance(distance, with_interval(covariance, scatter, scale, count))


@functools.partial(jax.jit, static_argnums=4)
def _bin_by_block(
    pairs: Pairs, first: Array, second: Array | None, block: Array, num_blocks: int
) -> BinnedMoments:
    by_point = bin_by_point(pairs, first, second)
    return BinnedMoments(
        moments.pool(by_point.parts, block, num_blocks),
        jax.ops.segment_sum(by_point.distances, block, num_blocks),
    )


@jit
def _compact_patches(pairs: Pairs) -> Array:
    """Return a patch for each point, such that the patches are of equal size.

    The points are sorted by their `within` label and their widest axis, and cut into
    strips. Each strip is sorted by label and the next widest axis, and cut again.
    """
    label, _time, *axes = pairs.tiles.reshape(len(pairs.tiles), -1)
    is_point = ~jnp.isnan(label)  # The other slots of the tiles are padding.
    coordinates = jnp.stack(axes)
    widest_first = jnp.argsort(-jnp.nanstd(coordinates, axis=1))
    widest = coordinates[widest_first[0]]
    next_widest = coordinates[widest_first[min(1, len(axes) - 1)]]

    def cut(parts: int, *keys: Array) -> Array:
        """Cut the points into equal parts, sorted by the last key, then the others."""
        rank = jnp.argsort(jnp.lexsort((*keys, ~is_point)))
        return (rank * (parts / is_point.sum())).astype(jnp.int32)

    strip = cut(_STRIPS, widest, label)
    patch = cut(_PATCHES, next_widest, label, strip)
    return (
        jnp.zeros(pairs.size, jnp.int32).at[pairs.order.ravel()].set(patch, mode="drop")
    )
