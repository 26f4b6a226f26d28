"""What the observations within each period add to Fu's split of the periods' means.

A *period* is usually a month. Fu's estimate is of the error of a group's mean over a
period, and that mean has lost most of the error of a single observation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxobs._jit import jit
from jaxobs._stats import (
    Flag,
    chi_square_quantiles,
    flagged,
    ratio,
    safe_root,
    t_quantile,
)
from jaxobs.estimate._results import FEWEST_BLOCKS, FEWEST_VALUES, VarianceEstimate

# A model whose error is clearly under this share of O-B's variance is no free run.
_LEAST_MODEL_SHARE = 0.05


class WithinPeriods(NamedTuple):
    """The covariance of the observed values with O-B, within each group's periods.

    Attributes:
        covariance: That covariance.
        standard_error: Its standard error, from the scatter between the periods.
        periods: How many periods of equal size that scatter is worth.
        averaged_out: The share of an error that a period's mean loses. It is
            1 - mean(1 / n), for periods of n observations.
    """

    covariance: Array
    standard_error: Array
    periods: Array
    averaged_out: Array


@jit
def box_scatter(squares: Array, freedom: Array, count: Array) -> VarianceEstimate:
    """Estimate the observations' variance about their periods' means.

    Args:
        squares: Each group's sum of squares about those means.
        freedom: Its number of observations, less its number of periods.
        count: Its number of observations.
    """
    variance = jnp.where(freedom > 0, ratio(squares, freedom), jnp.nan)
    low_quantile, high_quantile = chi_square_quantiles(freedom)
    return VarianceEstimate(
        variance=variance,
        standard_error=variance * jnp.sqrt(2 / jnp.maximum(freedom, 1)),
        low=variance / high_quantile,
        high=variance / low_quantile,
        count=count.astype(int),
        flags=flagged({Flag.TOO_FEW: freedom < FEWEST_VALUES - 1}),
    )


@jit
def error_of_one_observation(
    fu: VarianceEstimate, within: WithinPeriods, departure_variance: Array, count: Array
) -> VarianceEstimate:
    """Turn Fu's error of a period's mean into that of one observation.

    It adds the same covariance within the periods, as far as the means averaged it
    out. The result is at most the whole variance of O-B. Where it leaves the model no
    error, the model is too weak or has seen the data, and the interval starts at 0.
    """
    value = fu.variance + within.averaged_out * within.covariance
    added_error = within.averaged_out * within.standard_error
    added_margin = added_error * t_quantile(jnp.maximum(within.periods - 1, 1))
    low = value - jnp.hypot(fu.variance - fu.low, added_margin)
    high = value + jnp.hypot(fu.high - fu.variance, added_margin)
    is_weak = (fu.flags & int(Flag.WEAK_MODEL)) > 0
    is_weak |= low > (1 - _LEAST_MODEL_SHARE) * departure_variance
    doubts = {
        Flag.NEGATIVE: value < 0,
        Flag.TOO_FEW: (count < FEWEST_VALUES) | (fu.count < FEWEST_BLOCKS),
        Flag.WEAK_MODEL: is_weak,
    }
    return VarianceEstimate(
        variance=jnp.minimum(value, departure_variance),
        standard_error=safe_root(fu.standard_error**2 + added_error**2),
        low=jnp.where(is_weak, 0, low),
        high=high,
        count=count.astype(int),
        flags=flagged(doubts),
    )
