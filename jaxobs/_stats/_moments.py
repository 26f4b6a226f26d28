"""Centred moments of two quantities, which merge across blocks, files and devices."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxobs._jit import jit


class Moments(NamedTuple):
    """Of a and b, where both are known. The fields have one shape, and no NaN."""

    size: Array
    mean_a: Array
    mean_b: Array
    comoment: Array  # The sum of (a - mean_a) (b - mean_b).

    def take(self, *index: Any) -> "Moments":
        return Moments(*(field[index] for field in self))

    def about(self, a: Array | float, b: Array | float) -> Array:
        """The sum of products of the differences from those values."""
        return self.comoment + self.size * (self.mean_a - a) * (self.mean_b - b)


def ratio(total: Array, count: Array) -> Array:
    """Zero where there is nothing to divide by, so that gradients stay finite."""
    return jnp.where(count > 0, total / jnp.where(count > 0, count, 1), 0)


@jit
def of_each(a: Array, b: Array) -> Moments:
    """Every value as a sample of its own. NaN means missing."""
    known = jnp.isfinite(a) & jnp.isfinite(b)
    a, b = (jnp.where(known, x, 0) for x in (a, b))
    return Moments(known.astype(a.dtype), a, b, jnp.zeros_like(a))


@partial(jax.jit, static_argnums=2)
def pool(parts: Moments, group: Int[Array, " part"], count: int) -> Moments:
    """Merge along the first axis into `count` groups. Other numbers are dropped."""

    def total(values: Array) -> Array:
        return jax.ops.segment_sum(values, group, count)

    size = total(parts.size)
    a, b = (ratio(total(parts.size * x), size) for x in (parts.mean_a, parts.mean_b))
    own = (x.at[group].get(mode="clip") for x in (a, b))
    return Moments(size, a, b, total(parts.about(*own)))


@jit
def merge(parts: Moments) -> Moments:
    """Merge along the first axis, into one."""
    size = parts.size.sum(axis=0)
    a, b = (ratio((parts.size * x).sum(axis=0), size) for x in parts[1:3])
    return Moments(size, a, b, parts.about(a[None], b[None]).sum(axis=0))


def from_sums(sums: list[Array], *origins: Array) -> Moments:
    """From sums of 1, a, b and a b, measured from `origins` near the means."""
    size, sum_a, sum_b, products = sums
    a, b = ratio(sum_a, size), ratio(sum_b, size)
    origin_a, origin_b = (jnp.broadcast_to(each, size.shape) for each in origins)
    return Moments(size, a + origin_a, b + origin_b, products - size * a * b)


def centred(values: Array, wanted: bool = True) -> tuple[Array, Array, Array]:
    """Values less their mean along the first axis, 1 where known, and that mean."""
    each = of_each(values, values)
    mean = wanted * jax.lax.stop_gradient(merge(each).mean_a)
    return (each.mean_a - mean[None]) * each.size, each.size, mean


@jit
def between_columns(a: Float[Array, "row i"], b: Float[Array, "row j"]) -> Moments:
    """For each column of a with each of b, over the rows in which both are known."""
    (a, has_a, origin_a), (b, has_b, origin_b) = centred(a), centred(b)
    pairs = (has_a, has_b), (a, has_b), (has_a, b), (a, b)
    sums = [jnp.matmul(x.T, y, precision="highest") for x, y in pairs]
    return from_sums(sums, origin_a[:, None], origin_b[None])
