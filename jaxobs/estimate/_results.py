"""Estimated variances and covariances, and how far to trust them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxobs._checks import require
from jaxobs._linalg import is_semidefinite
from jaxobs._stats import Flag, Scatter, flagged, skewed_interval
from jaxobs.covariance import ChannelBlocks, Covariance, Diagonal, Matrix, recondition
from jaxobs.covariance._operator import is_positive

# An estimate from fewer values, or fewer independent blocks, is flagged `TOO_FEW`.
FEWEST_VALUES = 30
FEWEST_BLOCKS = 5


class VarianceEstimate(NamedTuple):
    """An estimated variance, and how far to trust it.

    Each field is a number, or has one entry for each group. A negative variance is
    returned as it is, and flagged. With too few data to estimate one, it is NaN.

    Attributes:
        variance: The estimate, in the square of the data's units.
        standard_error: The standard deviation of its error, in the same units.
        low: The lower end of its 95% interval.
        high: The upper end of its 95% interval.
        count: The number of data behind it.
        flags: The reasons to doubt it, as the bits of `Flag`. With none, it is 0.

    Examples:
        >>> from jaxobs import estimate
        >>> noise = estimate.desroziers([2.0, -4.0], [1.0, -1.0]).observation
        >>> print(noise.variance, noise.count)
        3.0 2
        >>> R = noise.as_covariance()  # It is ready for `analysis.analyse`.
    """

    variance: Array
    standard_error: Array
    low: Array
    high: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    flags: Array

    def as_covariance(self, group: ArrayLike | None = None) -> Diagonal:
        """Return the variance as an observation error covariance R for `analyse`.

        Args:
            group: Each observation's group, with shape (obs,), if there is a variance
                for each group. By default the variance is used as it is.

        Returns:
            A diagonal covariance.

        Raises:
            ValueError: A variance that is used is not positive, or a group has none.
        """
        variance = self.variance
        if group is not None:
            variance = variance.at[jnp.asarray(group)].get(
                mode="fill", wrap_negative_indices=False
            )
        message = "An estimated variance is not positive, or a group has none."
        require({message: is_positive(variance)})
        # Under `jit` nothing can be raised, so a negative variance marks R as invalid.
        return Diagonal(jnp.nan_to_num(variance, nan=-1))


class CovarianceEstimate(NamedTuple):
    """Estimated covariances, and how far to trust each of them.

    The fields have one shape. They are matrices between channels or between places, or
    else vectors along bins of distance or time lag.

    Attributes:
        covariance: The estimates, which are NaN where there are too few data.
        standard_error: The standard deviations of their errors.
        low: The lower ends of their 95% intervals.
        high: The upper ends of their 95% intervals.
        count: The number of data behind each.
        flags: The reasons to doubt each, as the bits of `Flag`.

    Examples:
        The second of these three reports lacks its second channel.

        >>> import numpy as np
        >>> from jaxobs import estimate
        >>> before = np.array([[2.0, 2.0], [-2.0, np.nan], [2.0, 0.0]])
        >>> R = estimate.desroziers_matrix(before, before / 2).observation
        >>> print(np.round(R.covariance, 3).tolist(), R.count.tolist())
        [[2.0, 1.0], [1.0, 1.0]] [[3, 2], [2, 2]]
    """

    covariance: Array
    standard_error: Array
    low: Array
    high: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    flags: Array

    def as_covariance(
        self, *, report: Any = None, channel: Any = None, **options: Any
    ) -> Covariance:
        """Return the matrix as an observation error covariance R for `analyse`.

        The matrix is first made symmetric and fit to invert, by
        `covariance.recondition`.

        Args:
            report: Each observation's report, with shape (obs,), as
                `covariance.ChannelBlocks` takes it. By default R is for one report.
            channel: Each observation's channel, likewise. Give it with `report`.
            **options: The options of `covariance.recondition`.

        Returns:
            A `covariance.Matrix` for one report, or a `covariance.ChannelBlocks` for
            many.
        """
        matrix = recondition(self.covariance, **options).matrix
        if report is None and channel is None:
            return Matrix(matrix)
        return ChannelBlocks(matrix, report=report, channel=channel)


def with_interval(
    value: Array, scatter: Scatter, scale: Array, count: Array, *, fewest: int = 1
) -> CovarianceEstimate:
    """Return a mean of products as an estimate, with the interval of its `scatter`.

    Args:
        value: The mean.
        scatter: Its standard error, and that error's degrees of freedom.
        scale: The product of the two factors' standard deviations.
        count: The number of products in the mean.
        fewest: With a lower count than this, the estimate is NaN.
    """

    def nan_if_too_few(field: Array) -> Array:
        return jnp.where(count >= fewest, field, jnp.nan)

    low, high = skewed_interval(value, scatter, scale)
    error = jnp.where(jnp.isnan(low), jnp.nan, scatter.standard_error)
    # The freedom is one less than the number of blocks, give or take rounding.
    are_few = (count < FEWEST_VALUES) | (scatter.freedom < FEWEST_BLOCKS - 1.001)
    return CovarianceEstimate(
        covariance=nan_if_too_few(value),
        standard_error=nan_if_too_few(error),
        low=nan_if_too_few(low),
        high=nan_if_too_few(high),
        count=count.astype(int),
        flags=flagged({Flag.TOO_FEW: are_few}),
    )


def as_variance(estimate: CovarianceEstimate) -> VarianceEstimate:
    """Return the estimate as one of a variance, flagged where it is not positive."""
    flags = estimate.flags | flagged({Flag.NEGATIVE: estimate.covariance <= 0})
    return VarianceEstimate(*estimate._replace(flags=flags))


def with_matrix_flags(estimate: CovarianceEstimate) -> CovarianceEstimate:
    """Flag a matrix's negative variances, and all its entries if it is indefinite."""
    matrix = estimate.covariance
    is_diagonal = jnp.eye(len(matrix), dtype=bool)
    doubts = {
        Flag.NEGATIVE: is_diagonal & (matrix < 0),
        Flag.NOT_DEFINITE: ~is_semidefinite((matrix + matrix.T) / 2),
    }
    return estimate._replace(flags=estimate.flags | flagged(doubts))
