"""How much variance a background check took from the departures that it kept."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erf, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array

from jaxobs._jit import jit
from jaxobs._stats import Flag, ratio
from jaxobs.estimate._results import VarianceEstimate

_STEPS = 40
# A check that leaves less of the variance is corrected for only this far.
LEAST_RETAINED = 0.5


def variance_within(limit: Array) -> Array:
    """Return the variance of a standard normal variable that is cut at +-`limit`."""
    return 1 - 2 * limit * norm.pdf(limit) / erf(limit / 2**0.5)


@jit
def retained_share(largest: Array, kept: Array, rejected: Array) -> Array:
    """Return the kept departures' variance, over what it was before the check.

    The departures are taken as normal, and cut at one limit. The limit comes from the
    largest that was kept, because gross errors would distort the share rejected.

    Args:
        largest: The largest absolute departure that was kept, over their RMS.
        kept, rejected: How many the check kept and rejected.
    """
    # No fewer can have been rejected than lie beyond the limit.
    tail = ratio(rejected, kept + rejected) / 2
    lowest = -ndtri(jnp.clip(tail, 1e-7, 0.25))

    def improved(_: int, limit: Array) -> Array:
        gap_to_limit = 1 / (2 * kept * norm.pdf(limit) + limit)
        limit = largest * jnp.sqrt(variance_within(limit)) + gap_to_limit
        return jnp.maximum(limit, lowest)

    limit = lax.fori_loop(0, _STEPS, improved, jnp.maximum(largest, lowest))
    share = jnp.maximum(variance_within(limit), LEAST_RETAINED)
    return jnp.where((rejected > 0) & (largest > 0), share, 1)


@jit
def uncut(
    noise: VarianceEstimate, background: Array, retained: Array, power: Array
) -> VarianceEstimate:
    """Correct an estimate of R that is the variance of O-B less the `background`'s.

    The check left the share `retained` of O-B's variance, and that share to the `power`
    of the background's: 0 for an ensemble's spread, and 2 for a covariance of pairs.

    Close pairs that mostly share their errors are cut together, and lose less than
    that. A check cannot widen their differences, so no estimate is corrected downwards.
    """
    shift = background * (1 / retained - retained**-power)
    value, low, high = (
        jnp.maximum(x / retained + shift, x)
        for x in (noise.variance, noise.low, noise.high)
    )
    flags = jnp.where(value > 0, noise.flags & ~int(Flag.NEGATIVE), noise.flags)
    low = jnp.where(noise.low == 0, 0, low)
    return VarianceEstimate(
        value, noise.standard_error / retained, low, high, noise.count, flags
    )
