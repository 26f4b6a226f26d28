"""Checks that the core makes of its arguments."""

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
    plain = isinstance(value, np.ndarray | np.number | float | int)
    if not plain or np.result_type(value).kind not in "biuf":
        return jnp.asarray(value, dtype)
    if dtype is None and type(value) in (float, int):
        return jax.device_put(value)  # Its type stays weak.
    return jax.device_put(np.array(value, dtype))


def unmasked(value: Any) -> Any:
    """Return the value with NaN wherever it is masked, or False if it holds truths.

    NumPy and JAX would drop the mask, and take the fill value for a datum.
    """
    if type(value) in (list, tuple):
        return type(value)(map(unmasked, value))
    if isinstance(value, jax.Array | np.generic) or not hasattr(value, "__array__"):
        return value
    array = np.asanyarray(value)  # A netCDF variable gives a masked array.
    if not np.ma.is_masked(array):
        return np.asarray(array)
    kind = array.dtype.kind
    dtype = array.dtype if kind in "bf" else float if kind in "iu" else object
    return np.ma.filled(array.astype(dtype), False if kind == "b" else np.nan)


def is_sparse(value: Any) -> bool:
    """Return whether it is a sparse matrix of SciPy's or JAX's, importing neither."""
    return type(value).__module__.startswith(
        ("scipy.sparse", "jax.experimental.sparse")
    )


def as_floats(value: Any) -> Array:
    """Return `value` as an array of floats, in its own precision if it has one."""
    array = as_array(value)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array * 1.0


def as_coordinates(*positions: Any) -> list[Array]:
    """Return sets of positions as floats, with their differences kept.

    Times in Unix seconds or Julian days would lose them in float32. So if the positions
    are to be rounded, the least of the first set is taken from all of them beforehand.
    """
    if is_traced(positions) or jax.dtypes.canonicalize_dtype(float) == np.float64:
        return list(map(as_floats, positions))
    arrays = [np.asarray(unmasked(x)) for x in positions]
    if any(x.dtype == np.float32 for x in arrays):  # `is_resolved` must see their size.
        return list(map(as_floats, arrays))
    first = arrays[0].astype(float)
    origin = np.min(first, axis=0, where=np.isfinite(first), initial=np.inf)
    return [as_floats(x - np.where(np.isfinite(origin), origin, 0)) for x in arrays]


def is_resolved(coordinates: Array, length: Any) -> Array:
    """Return whether rounding moves the coordinates by a small part of a length."""
    coordinates, length = on_host((coordinates, length))
    rounding = float(jnp.finfo(coordinates.dtype).eps) * abs(coordinates)
    # What is not finite, or not positive, fails checks of its own.
    return ~((rounding > 4e-3 * length) & (rounding < np.inf) & (length > 0)).any()


def too_coarse(name: str, length: str) -> str:
    """Return the message for when `is_resolved` fails."""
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
    array = as_floats(value)
    if array.shape not in ((), shape):
        raise ValueError(
            f"`{name}` must be a number or have shape {shape}, got {array.shape}."
        )
    return array


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(values))


def is_staged() -> bool:
    """Return whether operations are being recorded, as in `jit`, and not yet run."""
    return is_traced(jax.device_put(0))


def known_false(condition: Any) -> bool:
    """Return whether `condition` fails, which is not known if it is traced."""
    return not is_traced(condition) and not np.asarray(condition).all()


def require(checks: Mapping[str, Any]) -> None:
    """Raise the message of the first condition that is known to fail."""
    for message, holds in checks.items():
        if known_false(holds):
            raise ValueError(message)


def nan_unless(valid: Any, result: Any, *parameters: Any) -> Any:
    """Return the `result`, whose floats and their derivatives are NaN unless `valid`.

    A `where` would give a derivative of zero, which an optimiser takes for convergence.
    The `parameters` get their NaN even if the result was computed from safe stand-ins.
    """
    factor = jnp.where(valid, 1.0, jnp.nan)
    traced = [x for x in jax.tree.leaves(parameters) if is_traced(x) and _is_float(x)]
    link = jnp.where(valid, 0, factor * sum(x.sum() for x in traced))

    def spoilt(x: Any) -> Any:
        if not _is_float(x):
            return x
        x = x * factor.astype(x.dtype)
        return x + link.astype(x.dtype) if traced else x

    return jax.tree.map(spoilt, result)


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
    # JAX keeps the trace of a function that it has seen, along with its closure.
    trace = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)
    closed, result = trace(*example)
    if not is_traced(closed.consts):
        return Partial(function)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(result)

    def evaluate(constants: list[Array], *given: Any) -> Any:
        return structure.unflatten(
            eval_jaxpr(jaxpr, constants, *jax.tree.leaves(given))
        )

    return Partial(evaluate, closed.consts)


def checked_key(key: Any) -> Array:
    """A JAX key, of the new kind or the old. A seed is the usual mistake."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and (
        (jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.ndim == 0)
        or (dtype == np.uint32 and key.ndim == 1)
    ):
        return key
    given = repr(key) if dtype is None else f"{dtype} of shape {np.shape(key)}"
    raise TypeError(
        f"`key` must be one JAX random key, such as `jax.random.key(0)`; got {given}."
    )
