"""Dividing a batch among the devices of the mesh that `jax.set_mesh` has set."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.sharding import PartitionSpec, get_abstract_mesh
from jaxtyping import Array

Task = Callable[[Array], Any]  # What to do for each index.


def divided(
    function: Callable[..., Any],
    *arguments: Any,
    axes: Sequence[int | None] | None = None,
    out_axis: int = 0,
) -> Any:
    """`function(*arguments)`, with each device taking a slice of the batch.

    The batch lies along each argument's entry in `axes`, by default its first axis,
    and along the results' `out_axis`. None gives every device the whole argument.
    The function must treat each part of the batch on its own.
    """
    names, devices = _free_axes()
    if devices == 1:
        return function(*arguments)
    pairs = list(zip(arguments, axes or [0] * len(arguments), strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    # Copies of the last fill the slices, since zeros might give NaN gradients.
    rows = jnp.minimum(jnp.arange(size + -size % devices), size - 1)

    def spec(axis: int | None) -> PartitionSpec:
        return PartitionSpec(*(() if axis is None else (*[None] * axis, names)))

    def filled(x: Array, axis: int | None) -> Array:
        whole = x if axis is None or not size % devices else jnp.take(x, rows, axis)
        return _resharded(whole, spec(axis))

    # The compiler would not divide our loops and factorisations, but repeat them.
    found = jax.shard_map(
        function,
        in_specs=tuple(spec(axis) for _, axis in pairs),
        out_specs=spec(out_axis),
        axis_names=set(names),
        check_vma=False,  # Loops that start from zeros fail that check.
    )(*(None if x is None else filled(x, axis) for x, axis in pairs))
    return jax.tree.map(
        lambda x: jax.lax.slice_in_dim(_resharded(x, spec(None)), 0, size, 1, out_axis),
        found,
    )


def divided_stack(loop: Callable[[Task, int], Any], task: Task, count: int) -> Any:
    """`loop(task, count)`, which stacks the results of the indices below `count`."""
    if _free_axes()[1] == 1:
        return loop(task, count)
    found = _by_device(loop, lambda index: task(index % count), count)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


def divided_sum(loop: Callable[[Task, int], Any], task: Task, count: int) -> Any:
    """The same for a `loop` that adds them."""
    if _free_axes()[1] == 1:
        return loop(task, count)

    def counted(index: Array) -> Any:
        terms = task(index % count)
        return jax.tree.map(lambda x: jnp.where(index < count, x, 0), terms)

    return jax.tree.map(lambda x: x.sum(axis=0), _by_device(loop, counted, count))


def _by_device(loop: Callable[[Task, int], Any], task: Task, count: int) -> Any:
    """Each device's `loop` over its own run of indices. The last runs overrun."""
    devices = _free_axes()[1]
    each = math.ceil(count / devices)

    def run(first: Array) -> Any:
        found = loop(lambda index: task(first[0] + index), each)
        return jax.tree.map(lambda x: x[None], found)

    # Outside `jit`, `shard_map` goes an operation at a time. And a plain `jit` would
    # compile in what the task closes over, which may be a whole factorisation.
    traced, like = jax.make_jaxpr(
        lambda: divided(run, each * jnp.arange(devices, dtype=jnp.int32)),
        return_shape=True,
    )()
    leaves = jax.jit(lambda values: eval_jaxpr(traced.jaxpr, values))(traced.consts)
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _free_axes() -> tuple[tuple[str, ...], int]:
    """The mesh's axes that no enclosing `shard_map` has taken, and their devices."""
    mesh = get_abstract_mesh()
    names = tuple(name for name in mesh.axis_names if name not in mesh.manual_axes)
    return names, math.prod(mesh.shape[name] for name in names)


def _resharded(x: Array, spec: PartitionSpec) -> Array:
    """On explicit axes nothing moves unless told, and our code takes whole arrays."""
    explicit = get_abstract_mesh().explicit_axes
    if not explicit:
        return x
    own = (names and tuple(n for n in names if n in explicit) for names in spec)
    return jax.sharding.reshard(x, PartitionSpec(*own))
