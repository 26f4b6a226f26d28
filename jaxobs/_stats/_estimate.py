"""A number, and how far to trust it."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

Z_95 = 1.959963984540054


class Flag(enum.IntFlag):
    """Reasons to doubt an estimate, as the bits of `Estimate.flags`."""

    NOT_CONVERGED = 1  # The fit stopped short of a minimum.
    NOT_IDENTIFIABLE = 2  # The data leave the value open by more than a factor of 10.
    BELOW_RESOLUTION = 4  # The length spans fewer than two grid cells.
    AT_LIMIT = 8  # The fit would go further than the parameter may.


class Estimate(NamedTuple):
    """A value, its standard error, its 95% interval, the data behind it, and flags.

    The standard error and the interval are NaN where there is none, as for a
    parameter that was held fixed.
    """

    value: Array
    standard_error: Array
    low: Array
    high: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    flags: Array


def normal_estimate(value: Array, standard_error: Array, count: Array) -> Estimate:
    margin, flags = Z_95 * standard_error, jnp.zeros_like(value, jnp.int32)
    return Estimate(value, standard_error, value - margin, value + margin, count, flags)
