"""What the observations within each period add to Fu's split of the periods' means."""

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


class Within(NamedTuple):
    """The covariance of the observed values with O-B, within a group's periods.

    Attributes:
        covariance, standard_error: Its value, and its error by the periods' scatter.
        periods: How many periods of equal size that scatter is worth.
        averaged: The share of an error that a period's mean loses: 1 - mean(1 / n).
    """

    covariance: Array
    standard_error: Array
    periods: Array
    averaged: Array


@jit
def box_scatter(squares: Array, freedom: Array, count: Array) -> VarianceEstimate:
    """Estimate the observations' variance about their periods' means."""
    variance = jnp.where(freedom > 0, ratio(squares, freedom), jnp.nan)
    small, large = chi_square_quantiles(freedom)
    error = variance * jnp.sqrt(2 / jnp.maximum(freedom, 1))
    flags = flagged({Flag.TOO_FEW: freedom < FEWEST_VALUES - 1})
    ends = variance / large, variance / small
    return VarianceEstimate(variance, error, *ends, count.astype(int), flags)


@jit
def of_one_observation(
    fu: VarianceEstimate, within: Within, departure_variance: Array, count: Array
) -> VarianceEstimate:
    """Turn Fu's error of a period's mean into that of one observation.

    It adds the same covariance within the periods, as far as the means averaged it
    out. The result is at most the whole variance of O-B. Where it leaves the model no
    error, the model is too weak or has seen the data, and the interval starts at 0.
    """
    value = fu.variance + within.averaged * within.covariance
    error = within.averaged * within.standard_error
    margin = error * t_quantile(jnp.maximum(within.periods - 1, 1))
    low = value - jnp.hypot(fu.variance - fu.low, margin)
    high = value + jnp.hypot(fu.high - fu.variance, margin)
    is_weak = fu.flags & int(Flag.WEAK_MODEL) > 0
    is_weak |= low > (1 - _LEAST_MODEL_SHARE) * departure_variance
    flags = {
        Flag.NEGATIVE: value < 0,
        Flag.TOO_FEW: (count < FEWEST_VALUES) | (fu.count < FEWEST_BLOCKS),
        Flag.WEAK_MODEL: is_weak,
    }
    return VarianceEstimate(
        jnp.minimum(value, departure_variance),
        safe_root(fu.standard_error**2 + error**2),
        jnp.where(is_weak, 0, low),
        high,
        count.astype(int),
        flagged(flags),
    )
