"""Fitting batches to the devices: their size, and their division over a mesh."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec, get_abstract_mesh
from jaxtyping import Array


def widened(size: int, factor: int) -> int:
    """A `size` that suits a CPU's cache; or for an accelerator, `factor` times it."""
    return size if jax.default_backend() == "cpu" else size * factor


def device_count() -> int:
    """Along the mesh's `Auto` axes. `Explicit` and `Manual` ones are the caller's."""
    mesh = get_abstract_mesh()
    if mesh.size > 1 and mesh.are_all_axes_explicit:
        warnings.warn(
            "jaxobs divides work along a mesh's `Auto` axes, and this has none, so "
            "every device will do all of it. Give `jax.make_mesh` the `axis_types` "
            "`jax.sharding.AxisType.Auto`.",
            stacklevel=2,
        )
    return math.prod(mesh.shape[name] for name in mesh.auto_axes)


def divided(
    function: Callable[..., Any],
    *arguments: Array,
    axes: Sequence[int | None] | None = None,
    out_axis: int = 0,
) -> Any:
    """`function(*arguments)`, with each device taking a slice of the batch.

    The batch lies along each argument's entry in `axes`, by default its first axis,
    and along the results' `out_axis`. None gives every device the whole argument.

    The function must treat each part of the batch on its own. It must hold its other
    arrays as a pytree, such as an `eqx.Partial`: `shard_map` mishandles closures.
    """
    if (devices := device_count()) == 1:
        return function(*arguments)
    axes = axes or [0] * len(arguments)
    size = next(
        x.shape[k] for x, k in zip(arguments, axes, strict=True) if k is not None
    )
    arrays, rest = eqx.partition(function, lambda x: isinstance(x, jax.Array))

    def filled(x: Array, axis: int | None) -> Array:
        if axis is None or not size % devices:
            return x
        # With copies of the last, since zeros might give NaN gradients.
        rows = jnp.minimum(jnp.arange(size + -size % devices), size - 1)
        return jnp.take(x, rows, axis)

    # Left to itself, the compiler would repeat our loops on every device.
    on_each = jax.shard_map(
        lambda arrays, *own: eqx.combine(arrays, rest)(*own),
        in_specs=tuple(map(_cut, [None, *axes])),
        out_specs=_cut(out_axis),
        axis_names=set(get_abstract_mesh().auto_axes),
        check_vma=False,  # Loops that start from zeros fail that check.
    )
    found = jax.jit(on_each)(arrays, *map(filled, arguments, axes))
    return jax.tree.map(lambda x: lax.slice_in_dim(x, 0, size, axis=out_axis), found)


def divided_sum(loop: Callable, term: Callable[[Array], Any], count: int) -> Any:
    """`loop(term, count)`, which sums `term` of each index. It must be a pytree too."""
    if (devices := device_count()) == 1:
        return loop(term, count)
    each = math.ceil(count / devices)

    def on_one(term: Callable, first: Array) -> Any:
        def counted(index: Array) -> Any:
            index += first[0]
            found = term(index % count)
            return jax.tree.map(lambda x: jnp.where(index < count, x, 0), found)

        return jax.tree.map(lambda x: x[None], loop(counted, each))

    firsts = each * jnp.arange(devices, dtype=jnp.int32)
    sums = divided(eqx.Partial(on_one, term), firsts)
    return jax.tree.map(lambda x: x.sum(axis=0), sums)


def placed(batch: Array) -> Array:
    """Cut along its first axis, so that the compiler divides the work around it.

    That suits a user's function, which may close over anything.
    """
    return (
        batch if device_count() == 1 else lax.with_sharding_constraint(batch, _cut(0))
    )


def _cut(axis: int | None) -> PartitionSpec:
    names = get_abstract_mesh().auto_axes
    return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, names)
