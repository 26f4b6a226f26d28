"""The test of Fu's assumption, that the model's error is unrelated to the truth."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxobs._checks import require, shaped
from jaxobs._jit import jit
from jaxobs._linalg import dot
from jaxobs._stats import Z_95, Estimate, Flag, block_scatter, flagged, t_quantile
from jaxobs.matching._algebra import nonzero
from jaxobs.matching._removal import Removal
from jaxobs.matching._settings import usable

_BLOCKS = 8


def cross_covariance(
    share: Estimate, record: Array, observed: ArrayLike, removal: Removal
) -> Estimate:
    observed = shaped("observed", observed, record.shape).astype(record.dtype)
    message = "`observed` must be finite wherever the departures are."
    require({message: jnp.isfinite(observed) | jnp.isnan(record)})
    return _cross_covariance(share, record, observed, removal)


@jit
def _cross_covariance(
    share: Estimate, record: Array, observed: Array, removal: Removal
) -> Estimate:
    """(var(model) - var(data) + R - H P H') / 2, which is eq. A7's diagonal.

    The fitted share splits the departures' sample variance into R and H P H'. The error
    adds that of the share to the scatter between blocks of time, since the signal has
    no model from which to work it out.
    """
    present = usable(record, removal)
    data, departure = (removal.residual(each, present) for each in (observed, record))
    products = departure * (departure * (1 - share.value[None]) - data)
    time = np.arange(len(record)) * _BLOCKS // len(record)
    blocks = jnp.asarray(np.arange(_BLOCKS)[:, None] == time[None], record.dtype)
    count = present.sum(axis=0)
    weight = 1 / nonzero(count.astype(record.dtype))[None]
    sums, shares = dot(blocks, products) * weight, dot(blocks, present * weight)
    value = sums.sum(axis=0)
    scatter = block_scatter(sums - shares * value[None], shares)
    of_share = share.standard_error * (departure**2 * weight).sum(axis=0)
    margin = jnp.hypot(
        t_quantile(scatter.freedom) * scatter.standard_error, Z_95 * of_share
    )
    error = jnp.hypot(scatter.standard_error, of_share)
    flags = share.flags | flagged({Flag.TOO_FEW: count < 30})
    return Estimate(value, error, value - margin, value + margin, count, flags)
