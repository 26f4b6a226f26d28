"""Small tools that the package shares."""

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
    return float(jnp.finfo(like.dtype).eps)


def inverse(matrix: Array) -> Array:
    """Of a positive definite matrix; NaN of any other."""
    whitener = triangular_factors(matrix)[1]
    return dot(whitener.T, whitener)


def nonzero(values: Array) -> Array:
    """Something safe to divide by, where the quotient at zero does not matter."""
    return jnp.where(values == 0, 1, values)


def norm(values: Array, axis: int) -> Array:
    """Return the lengths along an axis, which is kept. No square leaves the range."""
    largest = jax.lax.stop_gradient(nonzero(jnp.abs(values).max(axis, keepdims=True)))
    return largest * jnp.linalg.norm(values / largest, axis=axis, keepdims=True)


def correlate(first: Array, second: Array) -> Array:
    """The sum over t of first[t] second[t - s], round a circle on the last axis."""
    spectrum = jnp.fft.rfft(first) * jnp.fft.rfft(second).conj()
    return jnp.fft.irfft(spectrum, first.shape[-1])


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, make `vmap` of `function` a loop, and leave its derivatives alone.

    A thousand records' sampling covariances would fill the memory, and batched LAPACK
    calls side by side can deadlock jaxlib 0.10.
    """
    if jax.default_backend() != "cpu":
        return function
    looped = jax.custom_jvp(sequential_vmap(function))
    looped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return looped
