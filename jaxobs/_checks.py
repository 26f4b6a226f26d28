"""Checks that the core makes of its arguments."""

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


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(values))


def known_false(condition: Any) -> bool:
    """Whether `condition` fails, where that can be known: outside `jit` and `vmap`."""
    return not is_traced(condition) and not np.all(condition)


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(
            f"`{name}` must be one of {', '.join(map(repr, choices))}, got {value!r}."
        )
