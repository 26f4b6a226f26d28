"""Samples sorted into groups and blocks, and means of products over them.

A *group* is a set of samples that gets an estimate, such as those of one channel. A
*block* is a part of a group whose errors are independent of its other blocks', such as
one cycle. The scatter between a group's blocks gives its estimate's interval.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxobs._checks import is_traced, known_false
from jaxobs._stats import Moments, Scatter, block_scatter, moments, ratio, safe_root
from jaxobs.estimate._results import CovarianceEstimate, with_interval
from jaxobs.estimate._units import magnitudes, unit_near
from jaxobs.geometry._labels import group_numbers, members_by_group


class Blocks(eqx.Module):
    """The group of each block, with methods that reduce blocks to their groups.

    The methods take arrays whose first axis is the blocks. A block may be one sample.

    Attributes:
        group: Each block's group, counted from 0. A negative number means none.
        num_groups: The number of groups.
    """

    group: Int[Array, " block"]
    num_groups: int = eqx.field(static=True)

    @classmethod
    def in_one_group(cls, num_blocks: int) -> "Blocks":
        return cls(jnp.zeros(num_blocks, jnp.int32), 1)

    def total(self, values: Array) -> Array:
        """Return each group's sum of its blocks' `values`."""
        return jax.ops.segment_sum(values, self.group, self.num_groups)

    def unit(self, values: Array) -> Array:
        """Return a unit for each group, near the size of its largest value."""
        largest = jax.ops.segment_max(magnitudes(values), self.group, self.num_groups)
        return unit_near(largest)

    def broadcast(self, group_values: Array) -> Array:
        """Return, for each block, the value of its group."""
        return group_values.at[self.group].get(mode="clip")

    def pooled(self, parts: Moments) -> Moments:
        """Return each group's moments, from those of its blocks."""
        return moments.pool(parts, self.group, self.num_groups)

    def products(self, parts: Moments, remove_mean: bool) -> Array:
        """Return each block's sum of products, about its group's means or zero."""
        if not remove_mean:
            return parts.products_about(0.0, 0.0)
        whole = self.pooled(parts)
        return parts.products_about(
            self.broadcast(whole.mean_a), self.broadcast(whole.mean_b)
        )

    def mean(self, sums: Array, sizes: Array) -> tuple[Array, Scatter]:
        """Return each group's mean and its scatter, from its blocks' sums and sizes."""
        count = self.total(sizes)
        mean = ratio(self.total(sums), count)
        group_count = self.broadcast(count)
        residuals = ratio(sums - sizes * self.broadcast(mean), group_count)
        return mean, block_scatter(residuals, ratio(sizes, group_count), self.total)

    def mean_product(
        self, parts: Moments, squares: tuple[Array, Array], remove_mean: bool
    ) -> CovarianceEstimate:
        """Estimate each group's mean product, given its two factors' mean `squares`."""
        value, scatter = self.mean(self.products(parts, remove_mean), parts.size)
        square_a, square_b = squares
        scale = jnp.maximum(safe_root(square_a * square_b), jnp.abs(value))
        count = self.total(parts.size)
        fewest = 2 if remove_mean else 1
        return with_interval(value, scatter, scale, count, fewest=fewest)


def as_values(values: ArrayLike | list) -> Array:
    """Return an array of floats, in which a masked value is NaN."""
    # Multiplying by 1.0 turns integers into floats, and keeps a float's precision.
    if isinstance(values, list | tuple) and any(map(np.ma.isMA, values)):
        values = np.ma.stack(values)
    if np.ma.isMA(values):
        values = np.ma.filled(values * 1.0, np.nan)  # pyright: ignore
    return jnp.asarray(values) * 1.0


def as_vector(name: str, values: ArrayLike | list, like: Array | None = None) -> Array:
    """Return the argument `name` as a vector of floats, as long as `like` if given."""
    array = as_values(values)
    if array.ndim != 1 or (like is not None and array.shape != like.shape):
        wanted = "(obs,)" if like is None else like.shape
        raise ValueError(f"`{name}` needs shape {wanted}, got {array.shape}.")
    return array


def checked_groups(
    group: ArrayLike | None, num_groups: int | None, size: int, name: str = "group"
) -> Blocks:
    """Check a user's `group` for so many samples, and return each sample as a block.

    With no `group`, they are all in one. `name` is what messages call the argument.
    """
    if group is None:
        return Blocks.in_one_group(size)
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
    return Blocks(numbers.astype(jnp.int32), num_groups)


def consecutive_runs(size: int, runs: int) -> np.ndarray:
    """Return labels that cut `size` samples into so many `runs` of consecutive ones."""
    return np.arange(size) * runs // size


def numbered_blocks(block: Any, size: int) -> tuple[Array, int]:
    """Number a user's `block` labels from 0, and return a bound on their count too."""
    if is_traced(block):
        _, numbers = jnp.unique(block, return_inverse=True, size=size)
        num_blocks = size
    else:
        numbers = group_numbers("block", block)
        num_blocks = int(numbers.max()) + 1
    _check_block_shape(numbers, size)
    return jnp.asarray(numbers), num_blocks


def block_table(block: Any, size: int, runs: int) -> Int[Array, "block sample"]:
    """Return a row of the samples' indices for each block, padded with `size`.

    With no `block` labels, the blocks are so many `runs` of consecutive samples.
    """
    if block is None:
        block = consecutive_runs(size, runs)
    numbers = group_numbers("block", block)
    _check_block_shape(numbers, size)
    return jnp.asarray(members_by_group(numbers))


def _check_block_shape(numbers: Any, size: int) -> None:
    if numbers.shape != (size,):
        raise ValueError(f"`block` needs shape {(size,)}, got {numbers.shape}.")


def pool_into_blocks(
    samples: Moments, groups: Blocks, block: Array
) -> tuple[Moments, Blocks]:
    """Pool the samples that share a group and a `block`, and return their groups too.

    So that shapes are static, there are as many blocks as samples. The spare ones are
    empty, and in no group.
    """
    order = jnp.lexsort((block, groups.group))
    group = groups.group[order]
    starts_block = (jnp.diff(group) != 0) | (jnp.diff(block[order]) != 0)
    block_number = jnp.append(0, jnp.cumsum(starts_block))
    group_of_block = jnp.full(group.size, -1, group.dtype).at[block_number].set(group)
    parts = moments.pool(samples.take(order), block_number, group.size)
    return parts, Blocks(group_of_block, groups.num_groups)


def drop_group_axis(result: Any) -> Any:
    """Return the result of the only group, with no axis for the groups."""
    return jax.tree.map(lambda field: field[0], result)
