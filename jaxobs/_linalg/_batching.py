"""Rules for running the sparse solver under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool


def any_batched(batched: Any) -> bool:
    """Return whether a part of a `custom_vmap` rule's `in_batched` has a batch axis."""
    return any(jax.tree.leaves(batched))


def map_batch(
    function: Callable[..., Any], batched: Any, args: Any, *, in_turn: bool
) -> Any:
    """Apply `function` along the batch axis of a `custom_vmap` rule's arguments.

    `batched` says which leaves of `args` have that axis. The members of the batch are
    taken one after another if `in_turn`, and otherwise by `vmap`.
    """
    leaves, structure = jax.tree.flatten(tuple(args))
    flags = jax.tree.leaves(batched)
    batched_places = [place for place, flag in enumerate(flags) if flag]

    def apply_to_member(member_leaves: list[Array]) -> Any:
        merged = list(leaves)
        for place, leaf in zip(batched_places, member_leaves, strict=True):
            merged[place] = leaf
        return function(*jax.tree.unflatten(structure, merged))

    batched_leaves = [leaves[place] for place in batched_places]
    if in_turn:
        return lax.map(apply_to_member, batched_leaves)
    return jax.vmap(apply_to_member)(batched_leaves)


@custom_vmap
def share_across_batch(
    present: Bool[Array, " obs"], matrix: Any
) -> tuple[Bool[Array, " obs"], Bool[Array, ""]]:
    """Return the observations to factorise for, and whether `present` differs.

    NaN in a data vector removes a row from the matrix, so `vmap` over the data alone
    would factorise once for each vector. Where nothing else in `matrix` is batched,
    this gives the union of the observations as one pattern for the whole batch, and
    marks the members that it does not suit. Outside `vmap` it changes nothing.
    """
    return present, jnp.array(False)


@share_across_batch.def_vmap
def _share_under_vmap(_size: int, batched: Any, present: Array, _matrix: Any) -> Any:
    """Return the two results, and whether each of them has a batch axis."""
    present_is_batched, matrix_is_batched = batched
    if any_batched(matrix_is_batched):
        return (present, jnp.array(False)), (present_is_batched, False)
    shared = present.any(axis=0)
    differs = (present != shared[None]).any(axis=1)
    return (shared, differs), (False, True)
