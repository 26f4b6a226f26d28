"""A number, and how far to trust it."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxobs._checks import as_array

Z_95 = 1.959963984540054


class Flag(enum.IntFlag):
    """Reasons to doubt an estimate, as the bits of `Estimate.flags`."""

    NOT_CONVERGED = 1  # The fit stopped short of a minimum.
    NOT_IDENTIFIABLE = 2  # The data leave the value open by more than a factor of 10.
    BELOW_RESOLUTION = 4  # The length spans fewer than two grid cells.
    AT_LIMIT = 8  # The fit would go further than the parameter may.
    NEGATIVE = 16  # A variance came out at or below zero.
    TOO_FEW = 32  # Under 30 values, or under 5 blocks' worth.
    BIASED = 64  # The departures' mean is large beside their spread.
    INCONSISTENT = 128  # No analysis with any B and R would leave such departures.
    DRIFT = 256  # The departures' size changes over the period, as in a spin-up.
    TAILS_CUT = 512  # Quality control removed large departures.
    SHAPES_ALIKE = 1024  # The two errors' correlations are too alike to tell apart.
    SMALL_DOMAIN = 2048  # The data span fewer than ten lengths.
    NOT_DEFINITE = 4096  # A matrix has an eigenvalue at or below zero.
    GROSS = 8192  # A few values make up most of the variance.
    NO_LEVELS = 16384  # Profiles have no vertical coordinate, and pass for one level.
    WEAK_MODEL = 32768  # A free run follows the signal with too small an amplitude.
    PERTURBED = 65536  # The departures are from observations with noise added.
    CONTRADICTED = 131072  # Another estimator's interval lies clearly apart.
    LOW_PRECISION = 262144  # Rounding would spoil the result, so it is NaN.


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


def flagged(conditions: dict[Flag, Array]) -> Array:
    """The bits whose conditions hold."""
    bits = [jnp.where(holds, int(flag), 0) for flag, holds in conditions.items()]
    return sum(bits[1:], bits[0]).astype(jnp.int32)


def held_estimate(value: Any, count: Array | int) -> Estimate:
    """Return a value that was given, and so has no error, interval or flag."""
    nan = as_array(np.nan)
    return Estimate(value, nan, nan, nan, as_array(count), as_array(0, np.int32))


def normal_estimate(value: Array, standard_error: Array, count: Array) -> Estimate:
    margin, flags = Z_95 * standard_error, jnp.zeros_like(value, jnp.int32)
    return Estimate(value, standard_error, value - margin, value + margin, count, flags)
