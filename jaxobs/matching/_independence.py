"""The test of Fu's assumption, that the model's error is unrelated to the truth."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxobs._checks import require, shaped
from jaxobs._jit import jit
from jaxobs._linalg import dot
from jaxobs._stats import Z_95, Estimate, Flag, block_scatter, flagged, t_quantile
from jaxobs.matching._algebra import one_if_zero
from jaxobs.matching._estimation import FEWEST_VALUES
from jaxobs.matching._removal import Removal

_TIME_BLOCKS = 8


def cross_covariance(
    explained_share: Estimate, record: Array, observed: ArrayLike, removal: Removal
) -> Estimate:
    """Estimate the covariance of each series' true signal with the model's error.

    It is (var(model) - var(data) + R - H P H') / 2, the diagonal of eq. A7. The fitted
    share splits the departures' sample variance into R and H P H'. The error adds that
    of the share to the scatter between blocks of time, since the signal has no model
    from which to work it out.
    """
    observed = shaped("observed", observed, record.shape).astype(record.dtype)
    message = "`observed` must be finite wherever the departures are."
    require({message: jnp.isfinite(observed) | jnp.isnan(record)})
    return _cross_covariance(explained_share, record, observed, removal)


@jit
def _cross_covariance(
    explained_share: Estimate, record: Array, observed: Array, removal: Removal
) -> Estimate:
    """Do the work of `cross_covariance`, on data that have been checked."""
    present = removal.usable(record)
    data = removal.residual(observed, present)
    departures = removal.residual(record, present)
    # The model is the data less the departures, so the formula is the mean of these.
    products = departures * (departures * (1 - explained_share.value[None]) - data)

    block_of_time = np.arange(len(record)) * _TIME_BLOCKS // len(record)
    in_block = np.arange(_TIME_BLOCKS)[:, None] == block_of_time[None]
    in_block = jnp.asarray(in_block, record.dtype)
    count = present.sum(axis=0)
    weight = 1 / one_if_zero(count.astype(record.dtype))[None]
    block_sums = dot(in_block, products) * weight
    block_shares = dot(in_block, present * weight)
    value = block_sums.sum(axis=0)
    scatter = block_scatter(block_sums - block_shares * value[None], block_shares)

    sample_variance = (departures**2 * weight).sum(axis=0)
    error_from_share = explained_share.standard_error * sample_variance
    error = jnp.hypot(scatter.standard_error, error_from_share)
    margin = jnp.hypot(
        t_quantile(scatter.freedom) * scatter.standard_error, Z_95 * error_from_share
    )
    flags = explained_share.flags | flagged({Flag.TOO_FEW: count < FEWEST_VALUES})
    return Estimate(value, error, value - margin, value + margin, count, flags)
