"""A state cut into compact blocks, so that each is near only a few observations.

A *block* is a *tier* of layers at similar depths, over a *patch* of columns that lie
close together.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxobs._devices import run_on_devices, size_for_device

_MOST_BLOCK_VALUES = 1024
_MOST_BLOCK_LAYERS = 24
_LARGEST_UNCUT_STATE = 4096  # A state of up to this many values is one block.


def map_blocks(
    function: Callable[[Array, Array, Array], Any],
    state: Float[Array, "member layer column"],
    positions: Float[Array, "column axis"],
    depth: Float[Array, "#layer #column"],
    *,
    by_column: bool,
    most_values: int | None = None,
) -> Any:
    """Apply a function to every block of a state, and put the results together.

    Args:
        function: It is called as `function(block, its positions, its depths)`. The
            block has its members last, and so must the results. Each device takes a
            run of the columns, so the function must be a pytree.
        state: The whole ensemble.
        positions: The position of each column.
        depth: The depth of each layer, which may vary by column.
        by_column: Whether each block is one whole column.
        most_values: A limit on the values in a block, if the usual one is too high.

    Returns:
        The function's results for the whole state, with their members first.
    """
    on_one_device = eqx.Partial(
        _map_blocks_on_one_device,
        function,
        by_column=by_column,
        most_values=most_values,
    )
    depth_axis = None if depth.shape[1] == 1 else 1
    return run_on_devices(
        on_one_device, state, positions, depth, axes=(2, 0, depth_axis), out_axis=2
    )


def _map_blocks_on_one_device(
    function: Callable,
    state: Array,
    positions: Array,
    depth: Array,
    by_column: bool,
    most_values: int | None,
) -> Any:
    """Do the work of `map_blocks` for the columns that one device holds."""
    _, layers, columns = state.shape
    largest_uncut = min(_LARGEST_UNCUT_STATE, most_values or _LARGEST_UNCUT_STATE)
    if layers * columns <= largest_uncut and not by_column:
        result = function(jnp.moveaxis(state, 0, -1), positions, depth)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), result)

    depth = jnp.broadcast_to(depth, (layers, depth.shape[1]))
    layer_order = jnp.argsort(depth.mean(axis=1))
    if by_column:
        height, width = layers, 1
        column_order = jnp.arange(columns)
    else:
        values = min(_MOST_BLOCK_VALUES, most_values or _MOST_BLOCK_VALUES)
        height = _even_part_size(layers, _MOST_BLOCK_LAYERS)
        width = _even_part_size(columns, size_for_device(values, 32) // height)
        column_order = _order_in_strips(positions, width)
    tiers = _cut_into_parts(layer_order, height)
    patches = _cut_into_parts(column_order, width)

    @jax.checkpoint
    def apply_to_block(index: Array) -> Any:
        """Cut one block out of the state, and apply the function to it."""
        tier = tiers[index % len(tiers)]
        patch = patches[index // len(tiers)]
        if depth.shape[1] == 1:
            block_depth = depth[tier]
        else:
            block_depth = depth[tier[:, None], patch[None]]
        block = jnp.moveaxis(state[:, tier[:, None], patch[None]], 0, -1)
        return function(block, positions[patch], block_depth)

    columns_at_once = size_for_device(1, 64)
    results = lax.map(
        apply_to_block,
        jnp.arange(len(tiers) * len(patches)),
        batch_size=columns_at_once if by_column and columns_at_once > 1 else None,
    )

    # Find the block that holds each value of the state, and its place in that block.
    tier, place_in_tier = jnp.divmod(jnp.argsort(layer_order)[:, None], height)
    patch, place_in_patch = jnp.divmod(jnp.argsort(column_order)[None], width)
    block = patch * len(tiers) + tier
    return jax.tree.map(
        lambda x: jnp.moveaxis(x[block, place_in_tier, place_in_patch], -1, 0), results
    )


def _even_part_size(total: int, largest: int) -> int:
    """Return the size of the fewest equal parts, none of them over the `largest`."""
    return math.ceil(total / math.ceil(total / largest))


def _cut_into_parts(order: Int[Array, " n"], size: int) -> Int[Array, "part size"]:
    """Cut a list of indices into equal parts, repeating the last index to fill them."""
    return jnp.pad(order, (0, -len(order) % size), mode="edge").reshape(-1, size)


def _order_in_strips(positions: Array, width: int) -> Int[Array, " column"]:
    """Return an order in which each run of `width` columns is roughly a square."""
    columns_in_strip = width * math.ceil(math.sqrt(len(positions) / width))
    rank_in_y = jnp.argsort(jnp.argsort(positions[:, -1]))
    return jnp.lexsort((positions[:, 0], rank_in_y // columns_in_strip))
