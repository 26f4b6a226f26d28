"""Error covariances from products of departures (Desroziers, section 2).

In this module `before` is O-B, `after` is O-A, and the `increment` is A-B.
"""

import functools
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._stats import Flag, Moments, flagged, moments, ratio, t_quantile
from jaxobs.estimate._results import (
    CovarianceEstimate,
    VarianceEstimate,
    as_variance,
    with_matrix_flags,
)
from jaxobs.estimate._samples import (
    Blocks,
    as_values,
    as_vector,
    block_table,
    checked_groups,
    drop_group_axis,
    numbered_blocks,
    pool_into_blocks,
)
from jaxobs.estimate._units import magnitudes, rescaled, unit_of

Kind = TypeVar("Kind", VarianceEstimate, CovarianceEstimate)

# The products whose means estimate R, HBH' and HAH'.
_CROSS_PRODUCTS = (("after", "before"), ("increment", "before"), ("increment", "after"))
_SQUARES = (("before", "before"), ("after", "after"), ("increment", "increment"))
# The products whose moments `variances_from_moments` takes, in that order.
PRODUCTS = _CROSS_PRODUCTS + _SQUARES

_DEFAULT_RUNS = 30  # Blocks of reports, where none are given.
# Where O-A is less like O-B than this squared correlation, B has correlations.
_UNCORRELATED_B = 0.95
_MOST_COST_OF_MEAN = 9  # By chance, a group's mean adds about 1 to 2J.


class DesroziersEstimates(NamedTuple, Generic[Kind]):
    """The errors of the observations, the background and the analysis, by Desroziers.

    Each field is a `VarianceEstimate` if it comes from `desroziers`, and a
    `CovarianceEstimate` if it comes from `desroziers_matrix`.

    Attributes:
        observation: The estimate of R.
        background: The estimate of HBH', the background's error at the observations.
        analysis: The estimate of HAH', where A is the analysis's error covariance.

    Examples:
        >>> from jaxobs import estimate
        >>> errors = estimate.desroziers([2.0, -4.0], [1.0, -1.0])
        >>> print(errors.background.variance, errors.analysis.variance)
        7.0 2.0
    """

    observation: Kind
    background: Kind
    analysis: Kind


def desroziers(
    background_departure: Float[ArrayLike, " obs"] | list,
    analysis_departure: Float[ArrayLike, " obs"] | list,
    *,
    group: ArrayLike | None = None,
    num_groups: int | None = None,
    block: Any = None,
    remove_mean: bool = False,
) -> DesroziersEstimates[VarianceEstimate]:
    """Estimate error variances from the products of an analysis's departures.

    The method (Desroziers, "Observation error specifications", section 2) needs only
    what every assimilation system writes out:

        R    = mean((O-A)(O-B))
        HBH' = mean((A-B)(O-B))
        HAH' = mean((A-B)(O-A))

    where O, B and A in the products are the observation, the background and the
    analysis at the observation's place. The estimates are right if the analysis assumed
    the right B and R. If only R was wrong, its estimate lies between the assumed R and
    the true one. A wrong B biases it too, and the intervals allow for neither: see
    `tune`.

    Args:
        background_departure: O-B, with shape (obs,). A NaN or a masked value is
            missing.
        analysis_departure: O-A, with the same shape. Only observations that have both
            departures are used.
        group: Each observation's group, counted from 0, for one estimate a group. A
            negative number means none. By default there is one estimate.
        num_groups: The number of groups. It is needed only if `group` is traced.
        block: A label for each observation, such as its cycle or a box several lengths
            wide. The intervals take these blocks as independent. By default they take
            every observation as independent, and HBH' then gets no interval if the
            departures show that B has correlations.
        remove_mean: Whether to take each group's mean from both departures first.

    Returns:
        The three variances, in the square of the departures' units. With `group`, their
        fields have shape (group,).

    Examples:
        >>> from jaxobs import estimate
        >>> errors = estimate.desroziers([2.0, -4.0], [1.0, -1.0])
        >>> print(errors.observation.variance, errors.background.variance)
        3.0 7.0
    """
    before = as_vector("background_departure", background_departure)
    after = as_vector("analysis_departure", analysis_departure, before)
    groups = checked_groups(group, num_groups, before.size)
    if block is not None:
        block, _ = numbered_blocks(block, before.size)
    estimates = _estimate_variances(before, after, groups, block, remove_mean)
    return drop_group_axis(estimates) if group is None else estimates


def desroziers_matrix(
    background_departure: Float[ArrayLike, "report channel"],
    analysis_departure: Float[ArrayLike, "report channel"],
    *,
    block: Any = None,
    remove_mean: bool = False,
) -> DesroziersEstimates[CovarianceEstimate]:
    """Estimate error covariances between channels from an analysis's departures.

    This is `desroziers` for every two channels i and j of an instrument:

        Rᵢⱼ      = mean((O-A)ᵢ (O-B)ⱼ)
        (HBH')ᵢⱼ = mean((A-B)ᵢ (O-B)ⱼ)
        (HAH')ᵢⱼ = mean((A-B)ᵢ (O-A)ⱼ)

    Each mean is over the reports that hold both channels. A report is the set of
    channels that were measured at one place and time. The matrices are symmetric only
    if the analysis's statistics were right. Their method `as_covariance` symmetrises
    and reconditions them.

    Args:
        background_departure: O-B, with shape (report, channel). A NaN or a masked value
            is missing.
        analysis_departure: O-A, with the same shape.
        block: A label for each report, which must not be traced. The intervals take
            these blocks as independent. By default they are 30 runs of consecutive
            reports.
        remove_mean: Whether to take the means from both departures first.

    Returns:
        The three matrices, whose fields have shape (channel, channel).

    Examples:
        >>> import numpy as np
        >>> from jaxobs import estimate
        >>> before = np.array([[2.0, 2.0], [-2.0, -4.0], [2.0, 0.0]])
        >>> R = estimate.desroziers_matrix(before, before * [0.5, 0.25]).observation
        >>> print(R.covariance.round(1))
        [[2.  2. ]
         [1.  1.7]]
    """
    before = as_values(background_departure)
    after = as_values(analysis_departure)
    if before.ndim != 2 or before.shape != after.shape:
        raise ValueError(
            "Both departures need one shape, (report, channel); got "
            f"{before.shape} and {after.shape}."
        )
    table = block_table(block, len(before), _DEFAULT_RUNS)
    return _estimate_matrices(before, after, table, remove_mean)


def _departures_by_name(before: Array, after: Array) -> dict[str, Array]:
    """Return O-B, O-A and A-B, with NaN in all three wherever one is missing."""
    is_known = jnp.isfinite(before) & jnp.isfinite(after)
    departures = {"before": before, "after": after, "increment": before - after}
    return {name: jnp.where(is_known, x, jnp.nan) for name, x in departures.items()}


def _stack_factors(
    by_name: dict[str, Array], products: Sequence[tuple[str, str]], axis: int
) -> tuple[Array, Array]:
    """Return the left and the right factors of the `products`, along a new axis."""
    left = jnp.stack([by_name[name] for name, _ in products], axis=axis)
    right = jnp.stack([by_name[name] for _, name in products], axis=axis)
    return left, right


@functools.partial(jax.jit, static_argnums=2)
def variances_from_moments(
    parts: Moments, blocks: Blocks, remove_mean: bool, are_independent: Any = True
) -> DesroziersEstimates[VarianceEstimate]:
    """Estimate each group's three variances, from the moments of its blocks.

    Args:
        parts: The moments of the `PRODUCTS`, with shape (block, product).
        blocks: The group of each block.
        remove_mean: Whether to take each group's means from the departures.
        are_independent: It is false for a group whose blocks may share background
            errors, as the boxes of one cycle do.
    """

    def moments_of(left: str, right: str) -> Moments:
        return parts.take(..., PRODUCTS.index((left, right)))

    means = ratio(
        blocks.total(blocks.products(parts, remove_mean)), blocks.total(parts.size)
    )
    mean_squares = {
        name: means[:, PRODUCTS.index((name, name))] for name, _ in _SQUARES
    }
    # The three estimates lie along a second axis until the end.
    estimates = as_variance(
        blocks.mean_product(
            parts.take(..., slice(len(_CROSS_PRODUCTS))),
            _stack_factors(mean_squares, _CROSS_PRODUCTS, axis=1),
            remove_mean,
        )
    )

    # Shared background errors give O-B a mean that its blocks' scatter cannot judge.
    # The count times the means of O-A and O-B has the expectation R, whatever B is.
    whole = blocks.pooled(moments_of("after", "before"))
    cost_of_mean = jnp.abs(whole.size * whole.mean_a * whole.mean_b)
    noise = estimates.variance[:, PRODUCTS.index(("after", "before"))]
    is_mean_trusted = are_independent | (cost_of_mean > _MOST_COST_OF_MEAN * noise)
    is_before_biased = _has_large_mean(moments_of("before", "before"), blocks, 0.25)
    is_after_biased = _has_large_mean(moments_of("after", "after"), blocks, 0.1)
    doubts = flagged(
        {
            Flag.BIASED: (is_before_biased & is_mean_trusted) | is_after_biased,
            Flag.INCONSISTENT: (estimates.high < 0).any(axis=1),
        }
    )
    estimates = estimates._replace(flags=estimates.flags | doubts[:, None])
    return DesroziersEstimates(*_unstack(estimates, axis=1))


def _unstack(estimates: Kind, axis: int) -> list[Kind]:
    """Return the estimates of R, HBH' and HAH', which lie along that axis."""
    fields = [jnp.unstack(field, axis=axis) for field in estimates]
    return [estimates._make(one) for one in zip(*fields, strict=True)]


def _has_large_mean(squares: Moments, blocks: Blocks, share: float) -> Array:
    """Say whether a mean is beyond chance, and its square a `share` of the variance."""
    whole = blocks.pooled(squares)
    mean, (error, freedom) = blocks.mean(squares.size * squares.mean_a, squares.size)
    is_clear = (jnp.abs(mean) > 1.3 * t_quantile(freedom) * error) & (freedom > 0.5)
    return is_clear & (whole.size * mean**2 > share * whole.comoment)


@jax.jit
def matrix_moments(before: Array, after: Array, table: Array) -> Moments:
    """Return the moments of the three cross products between every two channels.

    `table` has a row of reports for each block, as from `block_table`. The result has
    shape (block, 3, channel, channel).
    """

    def moments_of_block(reports: Array) -> Moments:
        departures = _departures_by_name(
            before.at[reports].get(mode="fill"), after.at[reports].get(mode="fill")
        )
        left, right = _stack_factors(departures, _CROSS_PRODUCTS, axis=0)
        return jax.vmap(moments.between_columns)(left, right)

    return jax.lax.map(moments_of_block, table)


@functools.partial(jax.jit, static_argnums=1)
def matrices_from_moments(
    parts: Moments, remove_mean: bool
) -> DesroziersEstimates[CovarianceEstimate]:
    """Estimate the three matrices, from the moments that `matrix_moments` gives."""
    blocks = Blocks.in_one_group(len(parts.size))
    means, _ = blocks.mean(blocks.products(parts, remove_mean), parts.size)
    R, B, A = jnp.diagonal(means[0], axis1=1, axis2=2)
    mean_squares = {"before": R + B, "after": R - A, "increment": B - A}
    of_rows, of_columns = _stack_factors(mean_squares, _CROSS_PRODUCTS, axis=0)
    squares = of_rows[None, :, :, None], of_columns[None, :, None]
    estimates = drop_group_axis(blocks.mean_product(parts, squares, remove_mean))
    return DesroziersEstimates(*map(with_matrix_flags, _unstack(estimates, axis=0)))


@functools.partial(jax.jit, static_argnums=4)
def _estimate_variances(
    before: Array, after: Array, groups: Blocks, block: Array | None, remove_mean: bool
) -> DesroziersEstimates[VarianceEstimate]:
    """Do the work of `desroziers`, with each group in a unit near its data's size."""
    unit = groups.unit(jnp.maximum(magnitudes(before), magnitudes(before - after)))
    sample_unit = groups.broadcast(unit)
    departures = _departures_by_name(before / sample_unit, after / sample_unit)
    samples = moments.of_single_samples(*_stack_factors(departures, PRODUCTS, axis=1))
    if block is None:
        estimates = variances_from_moments(samples, groups, remove_mean, False)
        estimates = _without_background_interval_if_correlated(estimates)
    else:
        parts, blocks = pool_into_blocks(samples, groups, block)
        estimates = variances_from_moments(parts, blocks, remove_mean, True)
    return DesroziersEstimates(*(rescaled(x, unit**2) for x in estimates))


def _without_background_interval_if_correlated(
    estimates: DesroziersEstimates[VarianceEstimate],
) -> DesroziersEstimates[VarianceEstimate]:
    """Drop the interval of HBH' wherever single observations cannot be independent.

    If B had no correlations, O-A would be proportional to O-B. Their mean squares are
    R - A and R + B, and their mean product is R.
    """
    R, B, A = (estimate.variance for estimate in estimates)
    is_correlated = R**2 < _UNCORRELATED_B * (R + B) * (R - A)
    background = estimates.background
    background = background._replace(
        standard_error=jnp.where(is_correlated, jnp.nan, background.standard_error),
        low=jnp.where(is_correlated, jnp.nan, background.low),
        high=jnp.where(is_correlated, jnp.nan, background.high),
    )
    return estimates._replace(background=background)


@functools.partial(jax.jit, static_argnums=3)
def _estimate_matrices(
    before: Array, after: Array, table: Array, remove_mean: bool
) -> DesroziersEstimates[CovarianceEstimate]:
    """Do the work of `desroziers_matrix`, with each channel in a unit near its size."""
    unit = unit_of(before)
    parts = matrix_moments(before / unit[None], after / unit[None], table)
    matrices = matrices_from_moments(parts, remove_mean)
    return DesroziersEstimates(*(rescaled(x, jnp.outer(unit, unit)) for x in matrices))
