"""An estimated number, and the flags that say how far to trust it."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxobs._checks import as_array

# A normal variable lies within this many standard deviations 95% of the time.
Z_95 = 1.959963984540054


class Flag(enum.IntFlag):
    """The reasons to doubt an estimate, which are the bits of its `flags`.

    An estimate whose `flags` are 0 drew no doubt. Test for one reason with `&`.

    Attributes:
        NOT_CONVERGED: The fit stopped short of a minimum.
        NOT_IDENTIFIABLE: The data leave the value open by more than a factor of 10. In
            triple collocation, two of the series hardly vary together.
        BELOW_RESOLUTION: The length spans fewer than two grid cells.
        AT_LIMIT: The fit would go further than the parameter may.
        NEGATIVE: A variance came out at or below zero.
        TOO_FEW: There are under 30 values, or under 5 independent blocks' worth.
        BIASED: The departures' mean is large beside their spread.
        INCONSISTENT: No analysis with any B and R would leave such departures. In
            triple collocation, the series share no one signal, or two are copies.
        DRIFT: The departures' size changes over the period, as in a spin-up.
        TAILS_CUT: Quality control removed large departures.
        SHAPES_ALIKE: The two errors' correlations are too alike to tell apart.
        SMALL_DOMAIN: The data span fewer than ten correlation lengths.
        NOT_DEFINITE: A matrix has an eigenvalue at or below zero.
        GROSS: A few values make up most of the variance.
        NO_LEVELS: Profiles have no vertical coordinate, and pass for one level.
        WEAK_MODEL: A free run follows the signal with too small an amplitude.
        PERTURBED: The departures are from observations with noise added.
        CONTRADICTED: Another estimator's interval lies clearly apart from this one's.
        LOW_PRECISION: Rounding would spoil the result, so it is NaN.

    Examples:
        Two observations are too few to estimate a variance from.

        >>> from jaxobs import estimate
        >>> errors = estimate.desroziers([2.0, -4.0], [1.0, -1.0])
        >>> flags = estimate.Flag(int(errors.observation.flags))
        >>> print(flags.name, bool(flags & estimate.Flag.NEGATIVE))
        TOO_FEW False
    """

    NOT_CONVERGED = 1
    NOT_IDENTIFIABLE = 2
    BELOW_RESOLUTION = 4
    AT_LIMIT = 8
    NEGATIVE = 16
    TOO_FEW = 32
    BIASED = 64
    INCONSISTENT = 128
    DRIFT = 256
    TAILS_CUT = 512
    SHAPES_ALIKE = 1024
    SMALL_DOMAIN = 2048
    NOT_DEFINITE = 4096
    GROSS = 8192
    NO_LEVELS = 16384
    WEAK_MODEL = 32768
    PERTURBED = 65536
    CONTRADICTED = 131072
    LOW_PRECISION = 262144


class Estimate(NamedTuple):
    """An estimated number, and how far to trust it.

    The standard error and the interval are NaN where there is none, as for a
    parameter that was held fixed.

    Attributes:
        value: The estimate: a number, or an array of them.
        standard_error: The standard deviation of its error, in the same units.
        low: The lower end of its 95% interval.
        high: The upper end of its 95% interval.
        count: The number of data behind it.
        flags: The reasons to doubt it, as the bits of `Flag`. With none, it is 0.

    Examples:
        The mean of observed minus modelled values is such an estimate.

        >>> from jaxobs import estimate
        >>> bias = estimate.fu([1.0, 3.0, 2.0, 6.0], [1.0, 1.0, 3.0, 3.0]).bias
        >>> print(f"{bias.value:.1f} from {bias.count} values")
        1.0 from 4 values
        >>> print(bias.low < 0 < bias.high)
        True
    """

    value: Array
    standard_error: Array
    low: Array
    high: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    flags: Array


def flagged(conditions: dict[Flag, Array]) -> Array:
    """Return integers in which each flag's bit is set wherever its condition holds."""
    bits = [jnp.where(holds, int(flag), 0) for flag, holds in conditions.items()]
    return sum(bits[1:], bits[0]).astype(jnp.int32)


def held_estimate(value: Any, count: Array | int) -> Estimate:
    """Return the estimate of a value that was held fixed: it has no error or flag."""
    nan = as_array(np.nan)
    return Estimate(value, nan, nan, nan, as_array(count), as_array(0, np.int32))


def normal_estimate(value: Array, standard_error: Array, count: Array) -> Estimate:
    """Return an estimate with the interval of a normal distribution, and no flag."""
    margin = Z_95 * standard_error
    flags = jnp.zeros_like(value, jnp.int32)
    return Estimate(value, standard_error, value - margin, value + margin, count, flags)
