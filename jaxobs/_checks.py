"""Conversions and checks that the core applies to its arguments.

A value is *traced* inside `jit`, `vmap` or `grad`, where its shape is known but its
numbers may not be. Otherwise it is *known*. A bad shape always raises an error. A bad
value raises an error if it is known, and makes the result NaN if it is traced.

Outside `jit`, every JAX operation compiles a small program. Several functions here
avoid that cost by working in NumPy whenever the values are known.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jax.tree_util import Partial
from jaxtyping import Array


def as_array(value: Any, dtype: Any = None) -> Array:
    """Return `jnp.asarray(value, dtype)`, but compile nothing for plain host data.

    A masked value becomes NaN, and a sparse matrix becomes dense.
    """
    if isinstance(value, jax.Array):
        return value if dtype is None else jnp.asarray(value, dtype)
    value = unmasked(value.todense() if is_sparse(value) else value)
    is_on_host = isinstance(value, np.ndarray | np.number | float | int)
    if not is_on_host or np.result_type(value).kind not in "biuf":
        return jnp.asarray(value, dtype)
    if dtype is None and type(value) in (float, int):
        # A Python number stays weakly typed, so that it does not promote float32 data.
        return jax.device_put(value)
    return jax.device_put(np.array(value, dtype))


def unmasked(value: Any) -> Any:
    """Replace the masked entries of an array by NaN, or by False if it is boolean.

    NumPy and JAX would drop the mask, and take the fill value for a datum. The items of
    a list or a tuple are treated one by one.
    """
    if type(value) in (list, tuple):
        return type(value)(map(unmasked, value))
    if isinstance(value, jax.Array | np.generic) or not hasattr(value, "__array__"):
        return value
    array = np.asanyarray(value)  # A netCDF variable gives a masked array.
    if not np.ma.is_masked(array):
        return np.asarray(array)
    kind = array.dtype.kind
    if kind == "b":
        return np.ma.filled(array, False)
    if kind != "f":  # Convert to a type that can hold NaN.
        array = array.astype(float if kind in "iu" else object)
    return np.ma.filled(array, np.nan)


def is_sparse(value: Any) -> bool:
    """Return whether `value` is a SciPy or JAX sparse matrix, importing neither."""
    return type(value).__module__.startswith(
        ("scipy.sparse", "jax.experimental.sparse")
    )


def as_floats(value: Any) -> Array:
    """Return `value` as an array of floats. Floats keep their precision."""
    array = as_array(value)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array * 1.0


def as_coordinates(*positions: Any) -> list[Array]:
    """Return sets of positions as floats, without losing the distances between them.

    Times in Unix seconds or Julian days are too large for float32 to tell apart. So if
    the positions are about to be rounded to float32, the smallest value of the first
    set is first subtracted from every set.
    """
    if is_traced(positions) or jax.dtypes.canonicalize_dtype(float) == np.float64:
        return [as_floats(x) for x in positions]
    arrays = [np.asarray(unmasked(x)) for x in positions]
    if any(x.dtype == np.float32 for x in arrays):
        # They are already rounded, and shifting them would hide that from
        # `is_resolved`.
        return [as_floats(x) for x in arrays]
    first = arrays[0].astype(float)
    origin = np.min(first, axis=0, where=np.isfinite(first), initial=np.inf)
    origin = np.where(np.isfinite(origin), origin, 0)
    return [as_floats(x - origin) for x in arrays]


def is_resolved(coordinates: Array, length: Any) -> Array:
    """Return whether rounding moves every coordinate by at most 0.4% of `length`."""
    coordinates, length = on_host((coordinates, length))
    rounding = float(jnp.finfo(coordinates.dtype).eps) * abs(coordinates)
    # Infinite coordinates and lengths that are not positive are refused by other
    # checks.
    is_too_coarse = (rounding > 4e-3 * length) & (rounding < np.inf) & (length > 0)
    return ~is_too_coarse.any()


def too_coarse_message(name: str, length: str) -> str:
    """Return the message for a failure of `is_resolved`, given the arguments' names."""
    return (
        f"The precision is too low to hold `{name}` to a small part of `{length}`. "
        "Subtract an origin before anything rounds them to float32, or use float64."
    )


def on_host(tree: Any) -> Any:
    """Return the arrays as read-only NumPy ones, so that using them compiles nothing.

    If any of them is traced, they are all returned as they are.
    """
    return tree if is_traced(tree) else jax.device_get(tree)


def as_float64(name: str, value: Any) -> Array:
    """Return `value` as a float64 array. Lower precision is refused, not disguised."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise TypeError(
            "The Diva analysis needs float64, and JAX is set to float32. Call "
            "`jax.config.update('jax_enable_x64', True)` before making any array."
        )
    array = as_array(value)
    if jnp.issubdtype(array.dtype, jnp.inexact) and array.dtype != np.float64:
        raise TypeError(
            f"`{name}` must be float64, got {array.dtype}. Convert it with "
            "`.astype('float64')`."
        )
    if array.dtype == np.float64 and not jax.typeof(array).weak_type:
        return array
    return as_array(on_host(array), np.float64)


def shaped(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return `value` as an array of floats, which must have that `shape`."""
    array = as_array(value)
    if array.shape != shape:
        raise ValueError(f"`{name}` needs shape {shape}, got {array.shape}.")
    return array.astype(jnp.result_type(array, 1.0))


def number_or_shaped(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return `value` as floats, which must be one number or have that `shape`."""
    array = as_floats(value)
    if array.shape not in ((), shape):
        raise ValueError(
            f"`{name}` must be a number or have shape {shape}, got {array.shape}."
        )
    return array


def is_traced(*values: Any) -> bool:
    """Return whether any array in these pytrees is traced, as under `jit`."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(values))


def is_staged() -> bool:
    """Return whether operations are being recorded, as in `jit`, and not yet run."""
    return is_traced(jax.device_put(0))


def known_false(condition: Any) -> bool:
    """Return whether `condition` is known to fail anywhere, which no traced one is."""
    return not is_traced(condition) and not np.asarray(condition).all()


def require(checks: Mapping[str, Any]) -> None:
    """Raise `ValueError` for the first of the `checks` that is known to fail.

    `checks` maps each error message to the condition that must hold.
    """
    for message, holds in checks.items():
        if known_false(holds):
            raise ValueError(message)


def nan_unless(valid: Any, result: Any, *parameters: Any) -> Any:
    """Return `result`, with its floats and their derivatives NaN unless `valid`.

    A plain `where` would give a derivative of zero, which an optimiser takes for
    convergence. The derivatives with respect to `parameters` become NaN too, even if
    the result was computed from safe substitutes and so does not depend on them.
    """
    one_or_nan = jnp.where(valid, 1.0, jnp.nan)
    traced = [x for x in jax.tree.leaves(parameters) if is_traced(x) and _is_float(x)]
    # Adding this term makes an invalid result depend on every traced parameter.
    zero_or_nan = jnp.where(valid, 0, one_or_nan * sum(x.sum() for x in traced))

    def mark(leaf: Any) -> Any:
        if not _is_float(leaf):
            return leaf
        leaf = leaf * one_or_nan.astype(leaf.dtype)
        return leaf + zero_or_nan.astype(leaf.dtype) if traced else leaf

    return jax.tree.map(mark, result)


def _is_float(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.inexact)


def without_slope(tree: Any) -> Any:
    """Return `lax.stop_gradient(tree)`, but compile nothing for known values."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def with_closure(function: Callable[..., Any], *example: Any) -> Partial:
    """Return the function as a pytree, with any traced values that it closes over.

    A rule for a derivative can then reach them. The function must be called with
    arguments of the same shapes and types as the `example`.
    """
    # JAX would reuse its earlier trace of this function, with a stale closure. A new
    # lambda makes it trace again.
    trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
    closed_jaxpr, result_shapes = trace(*example)
    if not is_traced(closed_jaxpr.consts):
        return Partial(function)
    jaxpr = closed_jaxpr.jaxpr
    result_structure = jax.tree.structure(result_shapes)

    def evaluate(constants: list[Array], *arguments: Any) -> Any:
        results = eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        return result_structure.unflatten(results)

    return Partial(evaluate, closed_jaxpr.consts)


def checked_key(key: Any) -> Array:
    """Return `key` if it is one JAX random key, typed or raw, and raise otherwise.

    The usual mistake is to pass a seed.
    """
    dtype = getattr(key, "dtype", None)
    if dtype is None:
        received = repr(key)
    else:
        is_typed_key = jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.ndim == 0
        is_raw_key = dtype == np.uint32 and key.ndim == 1
        if is_typed_key or is_raw_key:
            return key
        received = f"{dtype} of shape {np.shape(key)}"
    raise TypeError(
        "`key` must be one JAX random key, such as `jax.random.key(0)`; "
        f"got {received}."
    )
