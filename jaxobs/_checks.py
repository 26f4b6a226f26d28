"""Checks that the core makes of its arguments."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array


def as_float64(name: str, value: Any) -> Array:
    """`value` as a float64 array. Lower precision is refused, not disguised."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise TypeError(
            "The Diva analysis needs float64, and JAX is set to float32. Call "
            "`jax.config.update('jax_enable_x64', True)` before making any array."
        )
    array = jnp.asarray(value)
    if jnp.issubdtype(array.dtype, jnp.inexact) and array.dtype != np.float64:
        raise TypeError(
            f"`{name}` must be float64, got {array.dtype}. Convert it with "
            "`.astype('float64')`."
        )
    return array.astype(np.float64)


def shaped(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """`value` as an array of floats, which must have that `shape`."""
    array = jnp.asarray(value)
    if array.shape != shape:
        raise ValueError(f"`{name}` needs shape {shape}, got {array.shape}.")
    return array.astype(jnp.result_type(array, 1.0))


def number_or_shaped(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    array = jnp.asarray(value) * 1.0
    if array.shape not in ((), shape):
        raise ValueError(
            f"`{name}` must be a number or have shape {shape}, got {array.shape}."
        )
    return array


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(values))


def known_false(condition: Any) -> bool:
    """Whether `condition` fails, where that can be known: outside `jit` and `vmap`."""
    return not is_traced(condition) and not np.all(condition)


def require(checks: Mapping[str, Any]) -> None:
    """Raise the message of the first condition that is known to fail."""
    for message, holds in checks.items():
        if known_false(holds):
            raise ValueError(message)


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


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(
            f"`{name}` must be one of {', '.join(map(repr, choices))}, got {value!r}."
        )
