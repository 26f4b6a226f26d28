"""Small numerical tools that the package shares."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from jaxobs._linalg import dot, triangular_factors

einsum = partial(jnp.einsum, precision="highest")


def epsilon(like: Array) -> float:
    """Return the relative size of rounding errors in an array's precision."""
    return float(jnp.finfo(like.dtype).eps)


def definite_inverse(matrix: Array) -> Array:
    """Return the inverse of a positive definite matrix, and NaN for any other."""
    _, whitener = triangular_factors(matrix)
    return dot(whitener.T, whitener)


def one_if_zero(values: Array) -> Array:
    """Return something safe to divide by, where a quotient by zero does not matter."""
    return jnp.where(values == 0, 1, values)


def safe_norm(values: Array, axis: int) -> Array:
    """Return the lengths along an axis, which is kept. No square can overflow."""
    largest = one_if_zero(jnp.abs(values).max(axis, keepdims=True))
    largest = jax.lax.stop_gradient(largest)
    return largest * jnp.linalg.norm(values / largest, axis=axis, keepdims=True)


def looped_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, make `vmap` of `function` a loop, and leave its derivatives alone.

    A thousand records' sampling covariances would fill the memory, and batched LAPACK
    calls side by side can deadlock jaxlib 0.10.
    """
    if jax.default_backend() != "cpu":
        return function
    looped = jax.custom_jvp(sequential_vmap(function))
    looped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return looped
