"""One answer from estimators that assume different things.

The *lead* is the estimate that is to be used, and a *rival* is another estimate of the
same variance against which it is checked.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxobs._jit import jit
from jaxobs._stats import Flag, flagged
from jaxobs.estimate._iteration import B_DOUBT
from jaxobs.estimate._results import VarianceEstimate

_LEAST_GAP = 1.1  # A smaller ratio between two intervals changes no analysis.


@jit
def reconciled(
    lead: VarianceEstimate, rival: VarianceEstimate, fallback: Array
) -> VarianceEstimate:
    """Return the `lead` estimate, checked against a `rival` wherever that is not NaN.

    Where their intervals are disjoint, the result holds both, and is flagged if the
    gap matters. A lead that was extrapolated from the value `fallback` goes back
    towards it, as far as it takes to enter the rival's interval.
    """
    is_apart = (rival.low > lead.high) | (rival.high < lead.low)
    is_contradicted = rival.low > _LEAST_GAP * lead.high
    is_contradicted |= lead.low > _LEAST_GAP * rival.high
    nearest_to_rival = jnp.fmin(jnp.fmax(lead.variance, rival.low), rival.high)
    least = jnp.minimum(lead.variance, fallback)
    most = jnp.maximum(lead.variance, fallback)
    return lead._replace(
        variance=jnp.clip(nearest_to_rival, least, most),
        low=jnp.where(is_apart, jnp.minimum(lead.low, rival.low), lead.low),
        high=jnp.where(is_apart, jnp.maximum(lead.high, rival.high), lead.high),
        flags=lead.flags | flagged({Flag.CONTRADICTED: is_contradicted}),
    )


@jit
def with_doubt_on_spread(
    karspeck: VarianceEstimate, spread: Array, assigned: Array, rival: VarianceEstimate
) -> VarianceEstimate:
    """Widen Karspeck's interval for an ensemble variance that is off by `B_DOUBT`.

    `spread` is the variance of O-B that the ensemble explains. An interval that holds
    the `assigned` variance confirms it, and stays as it is. Any other widens no further
    than a `rival` estimate allows, if there is one.
    """
    is_confirmed = (karspeck.low <= assigned) & (assigned <= karspeck.high)
    low = jnp.fmax(karspeck.low - (B_DOUBT - 1) * spread, rival.low)
    high = jnp.fmin(karspeck.high + (1 - 1 / B_DOUBT) * spread, rival.high)
    return karspeck._replace(
        low=jnp.where(is_confirmed, karspeck.low, jnp.clip(low, 0, karspeck.low)),
        high=jnp.where(is_confirmed, karspeck.high, jnp.maximum(high, karspeck.high)),
    )
