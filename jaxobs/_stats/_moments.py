"""Centred moments of two quantities, which merge across blocks, files and devices.

Sums of raw products would lose a small variance beside a large mean to rounding. So
each set of samples keeps its means, and the sum of products about those means.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxobs._jit import jit


class Moments(NamedTuple):
    """The moments of two quantities a and b, over the samples in which both are known.

    The fields have one shape, with an entry for each set of samples, and hold no NaN.

    Attributes:
        size: The number of samples.
        mean_a: The mean of a.
        mean_b: The mean of b.
        comoment: The sum of (a - mean_a) (b - mean_b).
    """

    size: Array
    mean_a: Array
    mean_b: Array
    comoment: Array

    def take(self, *index: Any) -> "Moments":
        """Index every field alike."""
        return Moments(*(field[index] for field in self))

    def products_about(self, origin_a: Array | float, origin_b: Array | float) -> Array:
        """Return the sum of (a - origin_a) (b - origin_b)."""
        shift_a = self.mean_a - origin_a
        shift_b = self.mean_b - origin_b
        return self.comoment + self.size * shift_a * shift_b


def ratio(total: Array, count: Array) -> Array:
    """Return `total / count`, or zero with a finite slope unless `count` > 0."""
    return jnp.where(count > 0, total / jnp.where(count > 0, count, 1), 0)


@jit
def of_single_samples(a: Array, b: Array) -> Moments:
    """Return moments in which each pair of values is a set, or an empty one if NaN."""
    is_known = jnp.isfinite(a) & jnp.isfinite(b)
    a = jnp.where(is_known, a, 0)
    b = jnp.where(is_known, b, 0)
    return Moments(is_known.astype(a.dtype), a, b, jnp.zeros_like(a))


@partial(jax.jit, static_argnums=2)
def pool(parts: Moments, group: Int[Array, " part"], num_groups: int) -> Moments:
    """Merge the sets along the first axis by their `group`.

    A set whose group is negative, or is `num_groups` or more, is dropped.
    """

    def total(values: Array) -> Array:
        return jax.ops.segment_sum(values, group, num_groups)

    size = total(parts.size)
    mean_a = ratio(total(parts.size * parts.mean_a), size)
    mean_b = ratio(total(parts.size * parts.mean_b), size)
    products = parts.products_about(
        mean_a.at[group].get(mode="clip"), mean_b.at[group].get(mode="clip")
    )
    return Moments(size, mean_a, mean_b, total(products))


@jit
def merge(parts: Moments) -> Moments:
    """Merge all the sets along the first axis into one."""
    size = parts.size.sum(axis=0)
    mean_a = ratio((parts.size * parts.mean_a).sum(axis=0), size)
    mean_b = ratio((parts.size * parts.mean_b).sum(axis=0), size)
    products = parts.products_about(mean_a[None], mean_b[None])
    return Moments(size, mean_a, mean_b, products.sum(axis=0))


def from_sums(
    *,
    size: Array,
    sum_a: Array,
    sum_b: Array,
    sum_ab: Array,
    origin_a: Array,
    origin_b: Array,
) -> Moments:
    """Return moments from plain sums of a and b, each less an origin near its mean."""
    mean_a = ratio(sum_a, size)
    mean_b = ratio(sum_b, size)
    return Moments(
        size,
        mean_a + jnp.broadcast_to(origin_a, size.shape),
        mean_b + jnp.broadcast_to(origin_b, size.shape),
        sum_ab - size * mean_a * mean_b,
    )


def centred(values: Array, remove_mean: bool = True) -> tuple[Array, Array, Array]:
    """Take the mean along the first axis from values that may be missing.

    Returns:
        The values less that mean, with 0 where they are missing; an array that is 1
        where they are known and 0 elsewhere; and the mean, which has no derivative.
        Without `remove_mean`, the mean is taken as 0.
    """
    samples = of_single_samples(values, values)
    mean = jnp.where(remove_mean, jax.lax.stop_gradient(merge(samples).mean_a), 0)
    return (samples.mean_a - mean[None]) * samples.size, samples.size, mean


@jit
def between_columns(a: Float[Array, "row i"], b: Float[Array, "row j"]) -> Moments:
    """Return the moments of each column of `a` with each of `b`, with shape (i, j).

    Each pair of columns uses the rows in which both are known.
    """

    def sum_over_rows(left: Array, right: Array) -> Array:
        return jnp.matmul(left.T, right, precision="highest")

    a, has_a, origin_a = centred(a)
    b, has_b, origin_b = centred(b)
    return from_sums(
        size=sum_over_rows(has_a, has_b),
        sum_a=sum_over_rows(a, has_b),
        sum_b=sum_over_rows(has_a, b),
        sum_ab=sum_over_rows(a, b),
        origin_a=origin_a[:, None],
        origin_b=origin_b[None],
    )
