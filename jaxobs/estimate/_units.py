"""Working in a unit near the data's size, so that float32 can hold their squares.

The estimators divide the data by such a unit, and scale their results back at the end.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def magnitudes(values: Array) -> Array:
    """Return the absolute values, with zero for those that are missing."""
    return lax.stop_gradient(jnp.where(jnp.isfinite(values), jnp.abs(values), 0))


def unit_near(largest: Array) -> Array:
    """Return a power of two near `largest`. Dividing by it changes no digit."""
    largest = jnp.where(largest > 0, largest, 1)
    mantissa, _ = jnp.frexp(largest)
    return largest / (2 * mantissa)


def unit_of(values: Array) -> Array:
    """Return a unit near the largest of the values along the first axis."""
    return unit_near(magnitudes(values).max(axis=0, initial=0))


def rescaled(estimate: Any, factor: Array) -> Any:
    """Multiply an estimate's value, standard error and interval by `factor`.

    Every class of estimate has those as its first four fields.
    """
    value, error, low, high, *other_fields = estimate
    return type(estimate)(
        value * factor, error * factor, low * factor, high * factor, *other_fields
    )
