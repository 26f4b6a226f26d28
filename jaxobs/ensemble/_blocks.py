"""A state cut into compact blocks, so that each is near only a few observations."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxobs._devices import divided, widened

_VALUES, _LAYERS = 1024, 24  # In a block, at most.
_WHOLE = 4096  # A state of up to this many values is one block.


def map_blocks(
    function: Callable[[Array, Array, Array], Any],
    state: Float[Array, "member layer column"],
    positions: Float[Array, "column axis"],
    depth: Float[Array, "#layer #column"],
    *,
    by_column: bool,
    most: int | None = None,
) -> Any:
    """Apply `function(block, its positions, its depths)` to all of the `state`.

    A block has its members last, as have the function's results. Those are put
    together with their members first. Each device takes a run of the columns, so the
    function must be a pytree. A block is one column, or holds at `most` so many values.
    """
    return divided(
        eqx.Partial(_on_one_device, function, by_column=by_column, most=most),
        *(state, positions, depth),
        axes=(2, 0, None if depth.shape[1] == 1 else 1),
        out_axis=2,
    )


def _on_one_device(
    function: Callable,
    state: Array,
    positions: Array,
    depth: Array,
    by_column: bool,
    most: int | None,
) -> Any:
    _, layers, columns = state.shape
    if layers * columns <= min(_WHOLE, most or _WHOLE) and not by_column:
        found = function(jnp.moveaxis(state, 0, -1), positions, depth)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), found)
    depth = jnp.broadcast_to(depth, (layers, depth.shape[1]))
    height = layers if by_column else _even(layers, _LAYERS)
    values = widened(min(_VALUES, most or _VALUES), 32)
    width = 1 if by_column else _even(columns, values // height)
    downward = jnp.argsort(depth.mean(axis=1))
    across = jnp.arange(columns) if by_column else _in_strips(positions, width)
    tiers, patches = _cut(downward, height), _cut(across, width)

    @jax.checkpoint
    def one(index: Array) -> Any:
        tier, patch = tiers[index % len(tiers)], patches[index // len(tiers)]
        own = depth[tier] if depth.shape[1] == 1 else depth[tier[:, None], patch[None]]
        block = jnp.moveaxis(state[:, tier[:, None], patch[None]], 0, -1)
        return function(block, positions[patch], own)

    blocks, together = jnp.arange(len(tiers) * len(patches)), widened(1, 64)
    results = lax.map(
        one, blocks, batch_size=together if by_column and together > 1 else None
    )
    tier, row = jnp.divmod(jnp.argsort(downward)[:, None], height)
    patch, place = jnp.divmod(jnp.argsort(across)[None], width)
    return jax.tree.map(
        lambda x: jnp.moveaxis(x[patch * len(tiers) + tier, row, place], -1, 0),
        results,
    )


def _even(total: int, most: int) -> int:
    """The size of the fewest equal parts that hold at most `most`."""
    return math.ceil(total / math.ceil(total / most))


def _cut(order: Int[Array, " n"], size: int) -> Int[Array, "part size"]:
    return jnp.pad(order, (0, -len(order) % size), mode="edge").reshape(-1, size)


def _in_strips(positions: Array, width: int) -> Int[Array, " column"]:
    """An order in which each run of `width` columns is roughly a square."""
    strip = width * math.ceil(math.sqrt(len(positions) / width))
    rank = jnp.argsort(jnp.argsort(positions[:, -1]))
    return jnp.lexsort((positions[:, 0], rank // strip))
