"""What `vmap` means for the sweeps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool


def any_batched(batched: Any) -> bool:
    """Whether a part of a `custom_vmap` rule's `in_batched` has a batch axis."""
    return any(jax.tree.leaves(batched))


def map_batch(
    function: Callable[..., Any], batched: Any, args: Any, *, in_turn: bool
) -> Any:
    """Apply `function` along the batch axis of a `custom_vmap` rule's arguments."""
    leaves, structure = jax.tree.flatten(tuple(args))
    flags = jax.tree.leaves(batched)

    def member(varying: list[Array]) -> Any:
        supply = iter(varying)
        merged = [next(supply) if f else x for x, f in zip(leaves, flags, strict=True)]
        return function(*jax.tree.unflatten(structure, merged))

    varying = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
    return lax.map(member, varying) if in_turn else jax.vmap(member)(varying)


@custom_vmap
def share_across_batch(
    present: Bool[Array, " obs"], matrix: Any
) -> tuple[Bool[Array, " obs"], Bool[Array, ""]]:
    """The observations to factorise for, and whether they differ from `present`.

    NaN in a data vector removes a row from the matrix, so `vmap` over data alone
    would factorise once a vector. Where nothing else in `matrix` is batched, this
    gives one pattern for the whole batch, and marks the members it does not suit.
    """
    return present, jnp.array(False)


@share_across_batch.def_vmap
def _(_size: int, batched: Any, present: Array, _matrix: Any) -> Any:
    if any_batched(batched[1]):
        return (present, jnp.array(False)), (batched[0], False)
    shared = present.any(axis=0)
    return (shared, (present != shared[None]).any(axis=1)), (False, True)
