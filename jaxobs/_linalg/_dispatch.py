"""Running a sweep natively on a CPU, and in plain JAX on any other device.

`jax.lax.platform_dependent` would trace both versions in every program, and tracing the
plain sweeps takes seconds. A primitive of our own traces only the one that is lowered.

The five sweeps here have the names and the meanings of those in `_sweeps`.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from jaxobs._linalg import _native, _sweeps
from jaxobs._linalg._batching import map_batch
from jaxobs._linalg._plan import Plan
from jaxobs._linalg._rows import Rows

_sweep_p = Primitive("sparse_sweep")
_sweep_p.multiple_results = True


def gram(plan: Plan, terms: tuple[Rows, ...]) -> Array:
    return _bind("gram", [plan.places.shape], plan, terms)[0]


def eliminate(plan: Plan, entries: Array) -> list[Array]:
    return _bind("eliminate", [(plan.tree.factor_length,), ()], plan, entries)


def substitute(plan: Plan, panels: Array, right_sides: Array) -> Array:
    return _bind("substitute", [right_sides.shape], plan, panels, right_sides)[0]


def invert(plan: Plan, panels: Array) -> Array:
    return _bind("invert", [plan.places.shape], plan, panels)[0]


def invert_tangent(plan: Plan, panels: Array, change: Array) -> Array:
    return _bind("invert_tangent", [change.shape], plan, panels, change)[0]


def _bind(name: str, shapes: list[tuple[int, ...]], *arguments: Any) -> list[Array]:
    """Record a call of the sweep `name`, whose results have those `shapes`.

    The primitive's parameter `batches` has an item for each enclosing `vmap`, from the
    innermost out, which says which of the arrays that `vmap` maps over.
    """
    arrays, structure = jax.tree.flatten(arguments)
    return _sweep_p.bind(
        *arrays, name=name, structure=structure, shapes=tuple(shapes), batches=()
    )


@_sweep_p.def_impl
def _(*arrays: Array, **parameters: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(_sweep_p.bind, **parameters))(*arrays)


@_sweep_p.def_abstract_eval
def _(*arrays: Any, shapes: tuple, **_: Any) -> list[ShapedArray]:
    floats = arrays[-1]  # Every sweep's last array has the type of its results.
    unsharded = floats.sharding.update(spec=jax.sharding.PartitionSpec())
    return [floats.update(shape=shape, sharding=unsharded) for shape in shapes]


def _batching_rule(
    arrays: list[Array], axes: list, *, shapes: tuple, batches: tuple, **rest: Any
) -> tuple[list[Array], list[int]]:
    """Note which arrays have a batch axis, for the lowering to loop or to map over."""
    flags = tuple(axis is not None for axis in axes)
    arrays = [
        array if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    ]
    size = len(arrays[flags.index(True)])
    # One sweep takes any number of right sides, so a batch of those needs no loop.
    only_right_sides = rest["name"] == "substitute" and not any(flags[:-1])
    if batches or not only_right_sides:
        batches = (*batches, flags)
    shapes = tuple((size, *shape) for shape in shapes)
    results = _sweep_p.bind(*arrays, shapes=shapes, batches=batches, **rest)
    return results, [0] * len(shapes)


def _lowering_rule(
    on_cpu: bool, *arrays: Array, name: str, structure: Any, batches: tuple, **_: Any
) -> list[Array]:
    """Run the version of a sweep that suits the device, over every batch axis."""
    version: ModuleType = _native if on_cpu and _native.is_usable() else _sweeps

    def unbatched(*arrays: Array) -> list[Array]:
        arguments = jax.tree.unflatten(structure, arrays)
        return jax.tree.leaves(getattr(version, name)(*arguments))

    def over_batch(sweep: Callable, flags: tuple, *arrays: Array) -> list[Array]:
        # A CPU takes the members in turn: each already uses its cores, and batched
        # LAPACK calls side by side can deadlock jaxlib 0.10's thread pool.
        return map_batch(sweep, flags, arrays, in_turn=on_cpu)

    sweep = unbatched
    for flags in batches:
        sweep = partial(over_batch, sweep, flags)
    return sweep(*arrays)


batching.primitive_batchers[_sweep_p] = _batching_rule
mlir.register_lowering(_sweep_p, mlir.lower_fun(partial(_lowering_rule, False)))
mlir.register_lowering(
    _sweep_p, mlir.lower_fun(partial(_lowering_rule, True)), platform="cpu"
)
