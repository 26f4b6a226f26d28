"""Choosing the size of a batch of work, and dividing it among several devices.

The devices are those of the mesh that the caller has set with `jax.set_mesh`. With no
mesh, the work is not divided.
"""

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


def size_for_device(size: int, factor: int) -> int:
    """Return `size` on a CPU, whose cache it suits, and `factor` times it elsewhere."""
    return size if jax.default_backend() == "cpu" else size * factor


def device_count() -> int:
    """Return the number of devices among which work is divided.

    Only the mesh's `Auto` axes count. Its `Explicit` and `Manual` axes are left for the
    caller to use.
    """
    mesh = get_abstract_mesh()
    if mesh.size > 1 and mesh.are_all_axes_explicit:
        warnings.warn(
            "jaxobs divides work along a mesh's `Auto` axes, and this has none, so "
            "every device will do all of it. Give `jax.make_mesh` the `axis_types` "
            "`jax.sharding.AxisType.Auto`.",
            stacklevel=2,
        )
    return math.prod(mesh.shape[name] for name in mesh.auto_axes)


def run_on_devices(
    function: Callable[..., Any],
    *arguments: Array,
    axes: Sequence[int | None] | None = None,
    out_axis: int = 0,
) -> Any:
    """Return `function(*arguments)`, with each device taking a slice of the batch.

    The function must treat the items of the batch independently. It must hold its other
    arrays as a pytree, such as an `eqx.Partial`, because `shard_map` mishandles
    closures.

    Args:
        function: The work to do on a batch.
        *arguments: Its arrays.
        axes: The batch axis of each argument, by default its first. None gives every
            device the whole of that argument.
        out_axis: The batch axis of every result.
    """
    if (devices := device_count()) == 1:
        return function(*arguments)
    axes = axes or [0] * len(arguments)
    batch_size = next(
        argument.shape[axis]
        for argument, axis in zip(arguments, axes, strict=True)
        if axis is not None
    )
    held_arrays, static_part = eqx.partition(
        function, lambda x: isinstance(x, jax.Array)
    )

    def pad_batch(argument: Array, axis: int | None) -> Array:
        """Lengthen the batch to a multiple of the number of devices."""
        padding = -batch_size % devices
        if axis is None or padding == 0:
            return argument
        # Repeat the last item, since zeros might give NaN gradients.
        items = jnp.minimum(jnp.arange(batch_size + padding), batch_size - 1)
        return jnp.take(argument, items, axis)

    def run_on_slice(held_arrays: Any, *slices: Array) -> Any:
        return eqx.combine(held_arrays, static_part)(*slices)

    # Left to itself, the compiler would repeat our loops on every device.
    run_on_devices = jax.shard_map(
        run_on_slice,
        in_specs=tuple(_partition_along(axis) for axis in [None, *axes]),
        out_specs=_partition_along(out_axis),
        axis_names=set(get_abstract_mesh().auto_axes),
        check_vma=False,  # Loops that start from zeros fail that check.
    )
    results = jax.jit(run_on_devices)(held_arrays, *map(pad_batch, arguments, axes))
    return jax.tree.map(
        lambda x: lax.slice_in_dim(x, 0, batch_size, axis=out_axis), results
    )


def sum_on_devices(loop: Callable, term: Callable[[Array], Any], count: int) -> Any:
    """Sum `term(index)` over the indices below `count`, sharing them among devices.

    `loop(term, count)` must compute such a sum on one device. `term` must be a pytree,
    as `run_on_devices` requires of its function.
    """
    if (devices := device_count()) == 1:
        return loop(term, count)
    per_device = math.ceil(count / devices)

    def sum_on_device(term: Callable, first_index: Array) -> Any:
        def term_or_zero(index: Array) -> Any:
            index += first_index[0]
            value = term(index % count)
            return jax.tree.map(lambda x: jnp.where(index < count, x, 0), value)

        return jax.tree.map(lambda x: x[None], loop(term_or_zero, per_device))

    first_indices = per_device * jnp.arange(devices, dtype=jnp.int32)
    sums = run_on_devices(eqx.Partial(sum_on_device, term), first_indices)
    return jax.tree.map(lambda x: x.sum(axis=0), sums)


def shard_batch(batch: Array) -> Array:
    """Spread a batch's first axis over the devices, for the compiler to follow.

    Unlike `run_on_devices`, this lets a user's function close over anything.
    """
    if device_count() == 1:
        return batch
    return lax.with_sharding_constraint(batch, _partition_along(0))


def _partition_along(axis: int | None) -> PartitionSpec:
    """Return the layout that splits one axis over the devices, or that splits none."""
    if axis is None:
        return PartitionSpec()
    whole_axes = [None] * axis
    return PartitionSpec(*whole_axes, get_abstract_mesh().auto_axes)
