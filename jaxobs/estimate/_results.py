"""Estimated variances and covariances, and how far to trust them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxobs._checks import require
from jaxobs._stats import Flag, Scatter, flagged, skewed_interval
from jaxobs.covariance import ChannelBlocks, Covariance, Diagonal, Matrix, recondition
from jaxobs.covariance._operator import is_positive

FEWEST_VALUES, FEWEST_BLOCKS = 30, 5


class VarianceEstimate(NamedTuple):
    """A variance, its standard error, its 95% interval, the data behind it, and flags.

    A negative one is returned as it is, and flagged. With too few data it is NaN.
    """

    variance: Array
    standard_error: Array
    low: Array
    high: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    flags: Array

    def as_covariance(self, group: ArrayLike | None = None) -> Diagonal:
        """R for `analyse`: this variance, or that of each observation's `group`."""
        variance = self.variance
        if group is not None:
            variance = variance.at[jnp.asarray(group)].get(
                mode="fill", wrap_negative_indices=False
            )
        message = "An estimated variance is not positive, or a group has none."
        require({message: is_positive(variance)})
        return Diagonal(jnp.nan_to_num(variance, nan=-1))


class CovarianceEstimate(NamedTuple):
    """The same for covariances: between channels, or in bins of distance or lag."""

    covariance: Array
    standard_error: Array
    low: Array
    high: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    flags: Array

    def as_covariance(
        self, *, report: Any = None, channel: Any = None, **options: Any
    ) -> Covariance:
        """R for `analyse`, after `covariance.recondition` with those `options`.

        It is for one report, or for many if given each observation's `report` and
        `channel`, as `covariance.ChannelBlocks` takes them.
        """
        matrix = recondition(self.covariance, **options).matrix
        if report is None and channel is None:
            return Matrix(matrix)
        return ChannelBlocks(matrix, report=report, channel=channel)


def summarised(
    value: Array, scatter: Scatter, scale: Array, count: Array, *, fewest: int = 1
) -> CovarianceEstimate:
    """A mean of products, with the interval that its scatter gives."""
    low, high = skewed_interval(value, scatter, scale)
    error = jnp.where(jnp.isnan(low), jnp.nan, scatter.standard_error)
    few = (count < FEWEST_VALUES) | (scatter.freedom < FEWEST_BLOCKS - 1.001)
    fields = (jnp.where(count >= fewest, x, jnp.nan) for x in (value, error, low, high))
    return CovarianceEstimate(*fields, count.astype(int), flagged({Flag.TOO_FEW: few}))  # pyright: ignore[reportCallIssue]


def as_variance(found: CovarianceEstimate) -> VarianceEstimate:
    flags = found.flags | flagged({Flag.NEGATIVE: found.covariance <= 0})
    return VarianceEstimate(*found._replace(flags=flags))
