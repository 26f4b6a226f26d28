"""Samples sorted into groups and blocks, and means of products over them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxobs._checks import is_traced, known_false
from jaxobs._stats import Moments, Scatter, block_scatter, moments, ratio, safe_root
from jaxobs.estimate._results import CovarianceEstimate, summarised
from jaxobs.estimate._units import magnitudes, unit_near
from jaxobs.geometry._labels import group_numbers, members_by_group


class Blocks(eqx.Module):
    """Independent blocks of samples along a first axis, each in one of some groups."""

    group: Int[Array, " block"]
    count: int = eqx.field(static=True)  # Of groups.

    def total(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.group, self.count)

    def unit(self, values: Array) -> Array:
        """Return a unit for each group, near the size of its largest value."""
        largest = jax.ops.segment_max(magnitudes(values), self.group, self.count)
        return unit_near(largest)

    def own(self, values: Array) -> Array:
        """For each block, its group's entry."""
        return values.at[self.group].get(mode="clip")

    def pooled(self, parts: Moments) -> Moments:
        return moments.pool(parts, self.group, self.count)

    def products(self, parts: Moments, remove_mean: bool) -> Array:
        """Each block's sum of products, about its group's means or about zero."""
        whole = self.pooled(parts)
        origins = [self.own(x) if remove_mean else 0.0 for x in whole[1:3]]
        return parts.about(*origins)

    def mean(self, sums: Array, sizes: Array) -> tuple[Array, Scatter]:
        """Each group's mean, from its blocks' sums, and the scatter of that."""
        count = self.total(sizes)
        mean, own_count = ratio(self.total(sums), count), self.own(count)
        residuals = ratio(sums - sizes * self.own(mean), own_count)
        return mean, block_scatter(residuals, ratio(sizes, own_count), self.total)

    def mean_product(
        self, parts: Moments, squares: tuple[Array, Array], remove_mean: bool
    ) -> CovarianceEstimate:
        """`squares` are the mean squares of the two factors."""
        value, scatter = self.mean(self.products(parts, remove_mean), parts.size)
        scale = jnp.maximum(safe_root(squares[0] * squares[1]), jnp.abs(value))
        count = self.total(parts.size)
        return summarised(value, scatter, scale, count, fewest=1 + remove_mean)


def as_values(values: ArrayLike | list) -> Array:
    """Return an array of floats, in which a masked value is NaN."""
    if isinstance(values, list | tuple) and any(map(np.ma.isMA, values)):
        values = np.ma.stack(values)
    if np.ma.isMA(values):
        values = np.ma.filled(values * 1.0, np.nan)  # pyright: ignore
    return jnp.asarray(values) * 1.0


def vector(name: str, values: ArrayLike | list, like: Array | None = None) -> Array:
    array = as_values(values)
    if array.ndim != 1 or (like is not None and array.shape != like.shape):
        wanted = "(obs,)" if like is None else like.shape
        raise ValueError(f"`{name}` needs shape {wanted}, got {array.shape}.")
    return array


def numbered_groups(
    group: ArrayLike | None, num_groups: int | None, size: int, name: str = "group"
) -> tuple[Array, int]:
    """Each sample's group, and how many there are. A negative number means none."""
    if group is None:
        return jnp.zeros(size, jnp.int32), 1
    numbers = jnp.asarray(group)
    if numbers.shape != (size,) or not jnp.issubdtype(numbers.dtype, jnp.integer):
        raise ValueError(
            f"`{name}` needs {size} integers, counted from 0; got {numbers.dtype} of "
            f"shape {numbers.shape}."
        )
    if num_groups is None:
        if is_traced(group):
            raise TypeError(f"`{name}` is traced, so give `num_{name}s` as well.")
        with jax.ensure_compile_time_eval():
            num_groups = int(jnp.asarray(group).max(initial=0)) + 1
    if known_false(numbers < num_groups):
        raise ValueError(f"`{name}` holds numbers beyond `num_{name}s`, {num_groups}.")
    return numbers.astype(jnp.int32), num_groups


def numbered_blocks(block: Any, size: int) -> tuple[Array, int]:
    """Each sample's block, and at most how many there are."""
    if is_traced(block):
        numbers, count = jnp.unique(block, return_inverse=True, size=size)[1], size
    else:
        numbers = group_numbers("block", block)
        count = int(numbers.max()) + 1
    if numbers.shape != (size,):
        raise ValueError(f"`block` needs shape {(size,)}, got {numbers.shape}.")
    return jnp.asarray(numbers), count


def block_table(block: Any, size: int, runs: int) -> Int[Array, "block sample"]:
    """Each block's samples, padded. By default, so many `runs` of consecutive ones."""
    if block is None:
        block = np.arange(size) * runs // size
    numbers = group_numbers("block", block)
    if numbers.shape != (size,):
        raise ValueError(f"`block` needs shape {(size,)}, got {numbers.shape}.")
    return jnp.asarray(members_by_group(numbers))


def into_blocks(
    each: Moments, group: Array, count: int, block: Array | None
) -> tuple[Moments, Blocks]:
    """The moments of each block of each group. With no `block`, a sample is one."""
    if block is None:
        return each, Blocks(group, count)
    order = jnp.lexsort((block, group))
    group, block = group[order], block[order]
    new = (jnp.diff(group) != 0) | (jnp.diff(block) != 0)
    number = jnp.append(0, jnp.cumsum(new))
    owners = jnp.full(group.size, -1, group.dtype).at[number].set(group)
    return moments.pool(each.take(order), number, group.size), Blocks(owners, count)


def only_group(result: Any) -> Any:
    return jax.tree.map(lambda field: field[0], result)
