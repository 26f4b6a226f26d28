"""How much variance a background check took from the departures that it kept.

A *background check* rejects the observations whose O-B is beyond some limit. That cuts
the tails off the distribution, and so lowers every estimate of variance.
"""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erf, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array

from jaxobs._jit import jit
from jaxobs._stats import Flag, ratio
from jaxobs.estimate._results import VarianceEstimate

# A check that leaves less of the variance is corrected for only this far.
LEAST_RETAINED = 0.5

_ITERATIONS = 40


def _variance_within(limit: Array) -> Array:
    """Return the variance of a standard normal variable that is cut at +-`limit`."""
    return 1 - 2 * limit * norm.pdf(limit) / erf(limit / 2**0.5)


@jit
def retained_share(largest: Array, kept: Array, rejected: Array) -> Array:
    """Return the kept departures' variance, over what it was before the check.

    The departures are taken as normal, and cut at one limit. The limit comes from the
    largest that was kept, because gross errors would distort the share rejected.

    Args:
        largest: The largest absolute departure that was kept, over their RMS.
        kept: How many departures the check kept.
        rejected: How many it rejected.
    """
    # No fewer can have been rejected than lie beyond the limit.
    tail = ratio(rejected, kept + rejected) / 2
    lowest_limit = -ndtri(jnp.clip(tail, 1e-7, 0.25))

    def improve(_: int, limit: Array) -> Array:
        """Return a better limit, in standard deviations of the uncut departures."""
        gap_to_limit = 1 / (2 * kept * norm.pdf(limit) + limit)
        limit = largest * jnp.sqrt(_variance_within(limit)) + gap_to_limit
        return jnp.maximum(limit, lowest_limit)

    limit = lax.fori_loop(0, _ITERATIONS, improve, jnp.maximum(largest, lowest_limit))
    share = jnp.maximum(_variance_within(limit), LEAST_RETAINED)
    return jnp.where((rejected > 0) & (largest > 0), share, 1)


@jit
def corrected_for_check(
    noise: VarianceEstimate, background: Array, retained: Array, power: Array
) -> VarianceEstimate:
    """Return what an estimate of R would have been with no background check.

    Close pairs that mostly share their errors are cut together, and lose less than is
    assumed here. A check cannot widen their differences, so no estimate is lowered.

    Args:
        noise: An estimate of R that is the variance of O-B less the background's.
        background: The estimate of the background's error variance.
        retained: The share of O-B's variance that the check left.
        power: The check left `retained ** power` of the background's variance. It is 0
            for an ensemble's spread, and 2 for a covariance of pairs.
    """
    shift = background * (1 / retained - retained**-power)

    def corrected(variance: Array) -> Array:
        return jnp.maximum(variance / retained + shift, variance)

    variance = corrected(noise.variance)
    return VarianceEstimate(
        variance=variance,
        standard_error=noise.standard_error / retained,
        low=jnp.where(noise.low == 0, 0, corrected(noise.low)),
        high=corrected(noise.high),
        count=noise.count,
        flags=jnp.where(variance > 0, noise.flags & ~int(Flag.NEGATIVE), noise.flags),
    )
