"""Functions as linear maps: holding them, transposing them, and applying them often."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jaxtyping import Array, Bool

from jaxobs._devices import widened
from jaxobs._jit import jit
from jaxobs._linalg._cg import Map

_BATCH_ENTRIES, _MAX_BATCH = 2**21, 64


class Traced(eqx.Module):
    """A user's function of one array, with whatever it closes over as leaves.

    Tracing it anew means that no stale value is compiled in, and that derivatives
    reach what it closes over.
    """

    constants: list[Array]
    jaxpr: Any = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)  # Of the result.

    def __init__(
        self, name: str, function: Map, shape: tuple[int, ...], dtype: Any = float
    ) -> None:
        example = jax.ShapeDtypeStruct(shape, jnp.result_type(dtype))
        closed, result = jax.make_jaxpr(lambda x: function(x), return_shape=True)(
            example
        )
        if not isinstance(result, jax.ShapeDtypeStruct):
            raise TypeError(f"`{name}` must return one array, got {result}.")
        self.constants = [jnp.asarray(constant) for constant in closed.consts]
        self.jaxpr, self.shape = closed.jaxpr, result.shape

    def __call__(self, x: Array) -> Array:
        inputs = [*self.jaxpr.constvars, *self.jaxpr.invars]
        *constants, argument = (
            value.astype(wanted.aval.dtype)
            if value.dtype != wanted.aval.dtype
            else value
            for value, wanted in zip([*self.constants, x], inputs, strict=True)
        )
        return eval_jaxpr(self.jaxpr, constants, argument)[0].astype(x.dtype)

    @jit
    def is_linear(self) -> Bool[Array, ""]:
        """Whether it equals its own tangent, at an arbitrary point."""
        example = self.jaxpr.invars[0].aval
        x = jax.random.normal(jax.random.key(0), (2, *example.shape), example.dtype)
        tangent = jax.jvp(self, (x[0],), (x[1],))[1]
        # What is missing whatever the argument, as at a point on land, is no matter.
        absent = jnp.isnan(self(0 * x[0]))
        return agree(jnp.where(absent, 0, self(x[1])), jnp.where(absent, 0, tangent))


def agree(a: Array, b: Array) -> Bool[Array, ""]:
    """Whether two results of different sums are equal but for rounding."""
    return jnp.abs(a - b).max() <= jnp.finfo(a.dtype).eps ** 0.5 * jnp.abs(b).max()


def transpose(function: Map, shape: tuple[int, ...], y: Array) -> Array:
    """A' y, for a linear `function` A of arrays of that `shape`."""
    result, pull_back = jax.vjp(function, jnp.zeros(shape, y.dtype))
    return pull_back(y.astype(result.dtype))[0]


def unit_vector(index: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return (jnp.arange(math.prod(shape)) == index).astype(dtype).reshape(shape)


def stack_over(function: Callable[[Array], Any], count: int, *, size: int) -> Any:
    """`function` of each index below `count`. Each call works on `size` values."""
    batches = _batches(count, size) % count
    results = lax.map(jax.vmap(function), batches)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)


def sum_over(function: Callable[[Array], Any], count: int, *, size: int) -> Any:
    """The sum of what `stack_over` would give, without holding it all."""

    def counted(index: Array) -> Any:
        terms = function(index % count)
        return jax.tree.map(lambda x: jnp.where(index < count, x, 0), terms)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def batch(indices: Array) -> Any:
        return jax.tree.map(lambda x: x.sum(axis=0), jax.vmap(counted)(indices))

    def add(total: Any, indices: Array) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, batch(indices)), None

    batches = _batches(count, size)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(batch, batches[0]))
    return lax.scan(add, nothing, batches)[0]


def _batches(count: int, size: int) -> Array:
    """Indices in rows of equal length, so that one is compiled. The last overruns."""
    most = min(widened(_BATCH_ENTRIES, 16) // size, widened(_MAX_BATCH, 16))
    rows = math.ceil(count / max(most, 1))
    return jnp.arange(rows * math.ceil(count / rows), dtype=jnp.int32).reshape(rows, -1)
