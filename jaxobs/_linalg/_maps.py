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

from jaxobs._devices import size_for_device
from jaxobs._jit import jit
from jaxobs._linalg._cg import Map

# On a CPU, a batch holds at most so many values, and so many calls.
_BATCH_ENTRIES = 2**21
_MAX_BATCH = 64


class Traced(eqx.Module):
    """A user's function of one array, held as a pytree.

    The function is traced on an array of the given `shape`, and whatever it closes over
    becomes the leaves. So no stale value is compiled in, and derivatives reach those
    values. `name` is what error messages call the function.
    """

    constants: list[Array]
    jaxpr: Any = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)  # Of the result.

    def __init__(
        self, name: str, function: Map, shape: tuple[int, ...], dtype: Any = float
    ) -> None:
        example = jax.ShapeDtypeStruct(shape, jnp.result_type(dtype))
        # A new lambda stops JAX from reusing an earlier trace, with a stale closure.
        trace = jax.make_jaxpr(lambda x: function(x), return_shape=True)
        closed, result = trace(example)
        if not isinstance(result, jax.ShapeDtypeStruct):
            raise TypeError(f"`{name}` must return one array, got {result}.")
        self.constants = [jnp.asarray(constant) for constant in closed.consts]
        self.jaxpr, self.shape = closed.jaxpr, result.shape

    def __call__(self, x: Array) -> Array:
        def cast(value: Array, variable: Any) -> Array:
            dtype = variable.aval.dtype
            return value if value.dtype == dtype else value.astype(dtype)

        constants = list(map(cast, self.constants, self.jaxpr.constvars))
        (result,) = eval_jaxpr(self.jaxpr, constants, cast(x, self.jaxpr.invars[0]))
        return result.astype(x.dtype)

    @jit
    def is_linear(self) -> Bool[Array, ""]:
        """Return whether the function equals its own tangent, at an arbitrary point."""
        example = self.jaxpr.invars[0].aval
        point, change = jax.random.normal(
            jax.random.key(0), (2, *example.shape), example.dtype
        )
        _, tangent = jax.jvp(self, (point,), (change,))
        # Ignore results that are missing whatever the argument, as at a point on land.
        is_absent = jnp.isnan(self(jnp.zeros_like(point)))
        return agree(
            jnp.where(is_absent, 0, self(change)), jnp.where(is_absent, 0, tangent)
        )


def agree(a: Array, b: Array) -> Bool[Array, ""]:
    """Return whether two arrays are equal but for rounding, to half their digits."""
    return jnp.abs(a - b).max() <= jnp.finfo(a.dtype).eps ** 0.5 * jnp.abs(b).max()


def transpose(function: Map, shape: tuple[int, ...], y: Array) -> Array:
    """Return A' y, for a linear `function` A of arrays of that `shape`."""
    result, pull_back = jax.vjp(function, jnp.zeros(shape, y.dtype))
    return pull_back(y.astype(result.dtype))[0]


def unit_vector(index: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an array that is 1 at a flat `index`, and 0 elsewhere."""
    return (jnp.arange(math.prod(shape)) == index).astype(dtype).reshape(shape)


def stack_over(function: Callable[[Array], Any], count: int, *, size: int) -> Any:
    """Stack `function(index)` for the indices below `count`.

    Each call works on about `size` values, which sets how many calls run at once.
    """
    batches = _index_batches(count, size) % count
    results = lax.map(jax.vmap(function), batches)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)


def sum_over(function: Callable[[Array], Any], count: int, *, size: int) -> Any:
    """Sum `function(index)` for the indices below `count`, a batch at a time.

    Each call works on about `size` values, which sets how many calls run at once.
    """

    def term_or_zero(index: Array) -> Any:
        terms = function(index % count)
        return jax.tree.map(lambda x: jnp.where(index < count, x, 0), terms)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def sum_batch(indices: Array) -> Any:
        return jax.tree.map(lambda x: x.sum(axis=0), jax.vmap(term_or_zero)(indices))

    def add(total: Any, indices: Array) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, sum_batch(indices)), None

    batches = _index_batches(count, size)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(sum_batch, batches[0]))
    return lax.scan(add, zeros, batches)[0]


def _index_batches(count: int, size: int) -> Array:
    """Return the indices in rows of equal length, so that only one is compiled.

    The last row may run past `count`.
    """
    largest_batch = min(
        size_for_device(_BATCH_ENTRIES, 16) // size, size_for_device(_MAX_BATCH, 16)
    )
    batch_count = math.ceil(count / max(largest_batch, 1))
    batch_size = math.ceil(count / batch_count)
    return jnp.arange(batch_count * batch_size, dtype=jnp.int32).reshape(
        batch_count, -1
    )
