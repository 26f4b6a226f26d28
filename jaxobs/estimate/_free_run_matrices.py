"""The matrix forms of Karspeck's and Fu's estimates, for places observed many times."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._linalg import dot
from jaxobs._stats import Moments, moments, ratio, safe_root
from jaxobs.estimate._results import (
    CovarianceEstimate,
    with_interval,
    with_matrix_flags,
)
from jaxobs.estimate._samples import Blocks, as_values, block_table, drop_group_axis
from jaxobs.estimate._units import rescaled, unit_of

_DEFAULT_RUNS = 12  # Blocks of times, where none are given.


class FuMatrices(NamedTuple):
    """The result of `fu_matrix`.

    Attributes:
        observation: The observation error covariance R, with shape (place, place).
        model: The model error covariance P, with the same shape.

    Examples:
        These series are simulated. Both places share a model error of variance 4.

        >>> import numpy as np
        >>> from jaxobs import estimate
        >>> rng = np.random.default_rng(0)
        >>> signal, noise = rng.normal(size=(2, 5000, 2))
        >>> model_error = rng.normal(0, 2, (5000, 1))
        >>> P = estimate.fu_matrix(signal + noise, signal + model_error).model
        >>> print(np.round(P.covariance).tolist())
        [[4.0, 4.0], [4.0, 4.0]]
    """

    observation: CovarianceEstimate
    model: CovarianceEstimate


def fu_matrix(
    observed: Float[ArrayLike, "time place"],
    modelled: Float[ArrayLike, "time place"],
    *,
    block: Any = None,
) -> FuMatrices:
    """Estimate the observations' and a free run's error covariances between places.

    This is `fu` for every two places (Menemenlis and Chechelnitsky 2000, eq. 32-33):

        R = ⟨y y'⟩ - (⟨y m'⟩ + ⟨m y'⟩) / 2
        P = ⟨m m'⟩ - (⟨y m'⟩ + ⟨m y'⟩) / 2

    where y and m are the observed and modelled values less their means, and ⟨ ⟩ is a
    sample covariance over time. Each entry uses the times at which both places are
    known. Both errors must be uncorrelated with the signal.

    Args:
        observed: The observed values, with shape (time, place). A NaN or a masked
            value, here or in `modelled`, is a gap.
        modelled: The model's values, with the same shape.
        block: A label for each time, which must not be traced. Times with different
            labels are taken as independent, and the scatter between these blocks gives
            the intervals. By default they are 12 runs of consecutive times.

    Returns:
        The two matrices, whose fields have shape (place, place).

    Examples:
        These series are simulated. The observation errors are independent with variance
        1, and are told apart from the model's error, which both places share.

        >>> import numpy as np
        >>> from jaxobs import estimate
        >>> rng = np.random.default_rng(0)
        >>> signal, noise = rng.normal(size=(2, 5000, 2))
        >>> model_error = rng.normal(0, 2, (5000, 1))
        >>> R = estimate.fu_matrix(signal + noise, signal + model_error).observation
        >>> print(np.round(R.covariance).astype(int).tolist())
        [[1, 0], [0, 1]]
    """
    observed = as_values(observed)
    modelled = as_values(modelled)
    if observed.ndim != 2 or observed.shape != modelled.shape or not observed.size:
        raise ValueError(
            "`observed` and `modelled` need one shape, (time, place); got "
            f"{observed.shape} and {modelled.shape}."
        )
    table = block_table(block, len(observed), _DEFAULT_RUNS)
    return _estimate_fu_matrices(observed, modelled, table)


def karspeck_matrix(
    observed: Float[ArrayLike, "time place"],
    members: Float[ArrayLike, "member time place"],
    *,
    block: Any = None,
    remove_mean: bool = False,
) -> CovarianceEstimate:
    """Estimate the observation error covariance between places from an ensemble.

    This is `karspeck` for every two places (Karspeck 2016, section 6):

        R = mean over time of (d d' - (k + 1) / k S)

    where d is the vector of departures from the mean of the k members, and S is the
    members' covariance between the places at that time.

    Args:
        observed: The observed values, with shape (time, place). A NaN or a masked
            value, here or in any member, is a gap.
        members: Each member's values, with shape (member, time, place). There must be
            two members or more.
        block: A label for each time, which must not be traced. Times with different
            labels are taken as independent, and the scatter between these blocks gives
            the intervals. By default they are 12 runs of consecutive times.
        remove_mean: Whether to take each place's mean over time from the departures and
            from each member's anomalies, so that a constant bias has no effect.

    Returns:
        The matrix R, whose fields have shape (place, place).

    Examples:
        These data are simulated. Both places share an observation error of variance 4.

        >>> import numpy as np
        >>> from jaxobs import estimate
        >>> rng = np.random.default_rng(0)
        >>> truth, members = rng.normal(size=(5000, 2)), rng.normal(size=(5, 5000, 2))
        >>> R = estimate.karspeck_matrix(truth + rng.normal(0, 2, (5000, 1)), members)
        >>> print(np.round(R.covariance).tolist())
        [[4.0, 4.0], [4.0, 4.0]]
    """
    observed = as_values(observed)
    members = as_values(members)
    is_table = observed.ndim == 2 and observed.size > 0
    if not is_table or members.shape[1:] != observed.shape or len(members) < 2:
        raise ValueError(
            "`observed` needs shape (time, place), and `members` (2 or more, time, "
            f"place); got {observed.shape} and {members.shape}."
        )
    table = block_table(block, len(observed), _DEFAULT_RUNS)
    return _estimate_karspeck_matrix(observed, members, table, remove_mean)


def _moments_by_block(a: Array, b: Array, table: Array) -> Moments:
    """Return the moments of each column of `a` with each of `b`, in each block."""

    def moments_of_block(times: Array) -> Moments:
        return moments.between_columns(
            a.at[times].get(mode="fill"), b.at[times].get(mode="fill")
        )

    return jax.lax.map(moments_of_block, table)


def _matrix_from_sums(
    sums: Array, sizes: Array, scale: Array, blocks: Blocks, is_centred: bool
) -> CovarianceEstimate:
    """Estimate a matrix from each block's sums of products.

    Args:
        sums: Those sums, with shape (block, place, place).
        sizes: The number of products in each.
        scale: The products of the two factors' standard deviations.
        blocks: The blocks, which are all in one group.
        is_centred: Whether means were removed, which costs one degree of freedom.
    """
    count = blocks.total(sizes)
    lost = 1 if is_centred else 0
    value, scatter = blocks.mean(sums * ratio(count, count - lost), sizes)
    scale = jnp.maximum(scale[None], jnp.abs(value))
    estimate = with_interval(value, scatter, scale, count, fewest=1 + lost)
    return with_matrix_flags(drop_group_axis(estimate))


def _column_rms(values: Array, about_mean: bool = True) -> Array:
    """Return each column's root mean square, about its mean or about zero."""
    values, present, _ = moments.centred(values, about_mean)
    return safe_root(ratio((values**2).sum(axis=0), present.sum(axis=0)))


def _symmetrised(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


@jax.jit
def _estimate_fu_matrices(y: Array, m: Array, table: Array) -> FuMatrices:
    """Do the work of `fu_matrix`, with each place in a unit near its departures'."""
    blocks = Blocks.in_one_group(len(table))
    is_known = jnp.isfinite(y - m)
    unit = unit_of(y - m)
    y = jnp.where(is_known, y / unit[None], jnp.nan)
    m = jnp.where(is_known, m / unit[None], jnp.nan)

    def covariance(series: Array, difference: Array) -> CovarianceEstimate:
        parts = _moments_by_block(series, difference, table)
        sums = _symmetrised(blocks.products(parts, remove_mean=True))
        scale = _symmetrised(jnp.outer(_column_rms(series), _column_rms(difference)))
        matrix = _matrix_from_sums(sums, parts.size, scale, blocks, is_centred=True)
        return rescaled(matrix, jnp.outer(unit, unit))

    return FuMatrices(observation=covariance(y, y - m), model=covariance(m, m - y))


@functools.partial(jax.jit, static_argnums=3)
def _estimate_karspeck_matrix(
    observed: Array, members: Array, table: Array, remove_mean: bool
) -> CovarianceEstimate:
    """Do the work of `karspeck_matrix`, with each place in a unit near its data's."""
    blocks = Blocks.in_one_group(len(table))
    k = len(members)
    is_known = jnp.isfinite(observed) & jnp.isfinite(members).all(axis=0)
    unit = unit_of(observed - members[0])
    members = jnp.where(is_known[None], members / unit[None, None], 0)
    mean = members.mean(axis=0)
    departures = observed / unit[None] - mean

    def products(values: Array) -> Array:
        values = jnp.where(is_known, values, jnp.nan)
        return blocks.products(_moments_by_block(values, values, table), remove_mean)

    def subtract_member(sums: Array, member: Array) -> tuple[Array, None]:
        return sums - (k + 1) / (k * (k - 1)) * products(member - mean), None

    sums, _ = jax.lax.scan(subtract_member, products(departures), members)
    present = is_known.astype(sums.dtype).at[table].get(mode="fill", fill_value=0)
    sizes = dot(present.mT, present)
    rms = _column_rms(jnp.where(is_known, departures, jnp.nan), remove_mean)
    matrix = _matrix_from_sums(sums, sizes, jnp.outer(rms, rms), blocks, remove_mean)
    return rescaled(matrix, jnp.outer(unit, unit))
