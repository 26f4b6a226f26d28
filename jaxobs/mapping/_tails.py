"""Noise with heavy tails, as a mixture of Gaussians whose precisions differ.

Each row's precision is the usual one times a *factor*. The factors follow a gamma law,
which makes the noise Student's t. A small share of gross errors of any size is added,
so that one wrong value does not make all the others look heavy-tailed. The law is held
as the probabilities of a fixed list of factors.

A row's *weight* is the factor that is expected of it, given its leave-one-out residual.
A row is *censored* if it is known only to lie beyond a limit.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from jaxobs._linalg import dot
from jaxobs.mapping._data import Data, Learnt
from jaxobs.mapping._neighbours import NEIGHBOURS
from jaxobs.mapping._parameters import Tails
from jaxobs.mapping._results import LeftOut

# The least factor suits a value that is a million deviations off. Those near 1 are
# close together, for the light tails.
_LOG_FACTORS = 0.85 * np.sinh(np.linspace(-4.2, 1.75, 36))
_LOG_FACTOR_STEPS = np.gradient(_LOG_FACTORS)
FACTORS = np.exp(_LOG_FACTORS)
# A gross error is equally likely to have any of the small factors.
_GROSS_PROBABILITIES = (FACTORS < 0.01) / np.sum(FACTORS < 0.01)

# A fit weighs these degrees of freedom, of which the last is all but Gaussian, and
# these shares of gross errors. Each has its prior odds.
_FREEDOMS = np.array([2.5, 3, 4, 5, 7, 10, 15, 30, 100])
_FREEDOM_ODDS = np.array([1.0, 1, 1, 1, 1, 1, 1, 2, 9])
_GROSS_SHARES = np.array([1e-3, 5e-3, 0.02, 0.06])
_GROSS_SHARE_ODDS = np.array([20.0, 4, 2, 1])

_TAILS_OF_OFFSETS = Tails(20.0, 0.03)
_ORDINARY_SCORE = 2.0  # Several neighbours may have such a score by chance.


def factor_probabilities(tails: Tails) -> Float[Array, " factor"]:
    """Return the probability of each of the `FACTORS`, for noise with these tails."""
    shape = jnp.minimum(tails.freedom, 1000) / 2  # Of the gamma law.
    log_odds = shape * (_LOG_FACTORS - FACTORS) + np.log(_LOG_FACTOR_STEPS)
    ordinary = (1 - tails.gross_share) * jax.nn.softmax(log_odds)
    return ordinary + tails.gross_share * _GROSS_PROBABILITIES


def student_variance(freedom: float) -> float:
    """Return the variance of Student's t, for a scale of 1."""
    return 1 / (1 - 2 / freedom)


def update_tails(tails: Tails, left_out: LeftOut, data: Data, pace: Array) -> Tails:
    """Move the tails towards those that the residuals suggest.

    The degrees of freedom go a share `pace` of the way. Gaussian noise stays Gaussian.
    """
    freedoms, gross_shares = np.meshgrid(_FREEDOMS, _GROSS_SHARES)
    choices = Tails(freedoms.ravel(), gross_shares.ravel())
    likelihoods = dot(
        _factor_likelihoods(left_out, data, beside_neighbours=False),
        jax.vmap(factor_probabilities)(choices).T,
    )
    log_prior = np.log(np.outer(_GROSS_SHARE_ODDS, _FREEDOM_ODDS)).ravel()
    posterior = jax.nn.softmax(jnp.log(likelihoods).sum(axis=0) + log_prior)
    inverse_freedom = (posterior / choices.freedom).sum()
    updated = Tails(
        freedom=1 / (pace * inverse_freedom + (1 - pace) / tails.freedom),
        gross_share=(posterior * choices.gross_share).sum(),
    )
    return jax.tree.map(partial(jnp.where, jnp.isinf(tails.freedom)), tails, updated)


def relearn_rows(left_out: LeftOut, data: Data, tails: Tails) -> tuple[Learnt, Array]:
    """Return the weights and values that the residuals call for, and how they differ.

    The second result is the change in the logarithm of each row's precision. It also
    counts the change in its offset's weight, and how far a censored value moved.
    """
    is_weighed = data.is_used & jnp.isfinite(tails.freedom)
    weights = _row_weights(left_out, data, tails, is_weighed)
    offset_weights = jnp.where(is_weighed, _offset_weights(left_out, data), 1)

    noise = left_out.noise / weights
    std = jnp.sqrt(left_out.variance + noise)
    wanted_values, wanted_noise = _stand_ins_for_limits(left_out, data, std)
    is_censored = data.is_used & jnp.isfinite(data.limit)

    def halfway(old: Array, wanted: Array) -> Array:
        return jnp.where(is_censored, (old + wanted) / 2, old)

    values = halfway(data.values, wanted_values)
    limit_noise = halfway(data.limit_noise, wanted_noise)

    old_noise = left_out.noise / data.weights + data.limit_noise
    change = jnp.where(data.is_used, jnp.log(old_noise / (noise + limit_noise)), 0)
    shift = jnp.sign(change) * jnp.abs(values - data.values) / std
    change += jnp.where(is_censored, shift, 0)
    change += jnp.where(data.is_used, jnp.log(offset_weights / data.offset_weights), 0)
    return Learnt(weights, values, limit_noise, offset_weights), change


def _row_weights(
    left_out: LeftOut, data: Data, tails: Tails, is_weighed: Array
) -> Float[Array, " obs"]:
    """Move each row's weight towards the factor that is expected of it."""
    likelihoods = _factor_likelihoods(left_out, data, beside_neighbours=True)
    odds = likelihoods * factor_probabilities(tails)[None]
    expected = dot(odds, jnp.asarray(FACTORS)) / odds.sum(axis=1)
    change = jnp.where(is_weighed, jnp.log(expected / data.weights), 0)
    # Neighbours judge each other all at once, so small changes are damped.
    return data.weights * jnp.exp(change * jnp.where(jnp.abs(change) > 3, 1, 2 / 3))


def _offset_weights(left_out: LeftOut, data: Data) -> Float[Array, " obs"]:
    """Return the expected factor on each offset's precision, were a few of them gross.

    A cruise with most of the rows keeps a weight of 1, since it is what the others are
    measured against.
    """
    cruise = data.places.cruise
    has_offset = data.is_used & (cruise >= 0) & (left_out.offset_variance > 0)

    def as_column(values: Array) -> Array:
        return jnp.where(has_offset, values, 1)[:, None]

    variances = as_column(left_out.offset_error_variance)
    variances += as_column(left_out.offset_variance) / FACTORS[None]
    log_odds = _log_density(as_column(left_out.offset), variances)
    log_odds += jnp.log(factor_probabilities(_TAILS_OF_OFFSETS))[None]
    expected = dot(jax.nn.softmax(log_odds, axis=1), jnp.asarray(FACTORS))
    cruise_size = jnp.zeros(cruise.size).at[cruise].add(1.0 * has_offset)[cruise]
    is_minor = 2 * cruise_size <= data.is_used.sum()
    return jnp.where(has_offset & is_minor, expected, 1)


def _stand_ins_for_limits(
    left_out: LeftOut, data: Data, std: Array
) -> tuple[Float[Array, " obs"], Float[Array, " obs"]]:
    """Return the value and the added noise that inform the map as a row's limit does.

    `std` is that of the others' prediction of the row. An observation with this value
    and noise changes the prediction's mean and variance just as cutting it off at the
    limit would. This is a step of expectation propagation.
    """
    predicted = data.values - left_out.residual
    side = _limit_side(data)
    z = jnp.clip(side * (data.limit - predicted) / std, -30, 3)
    hazard = jnp.exp(jax.scipy.stats.norm.logpdf(z) - log_ndtr(z))
    value = predicted - side * std / (hazard + z)
    noise = std**2 * (1 / (hazard * (hazard + z)) - 1)
    return value, noise


def _factor_likelihoods(
    left_out: LeftOut, data: Data, *, beside_neighbours: bool
) -> Float[Array, "obs factor"]:
    """Return how likely each residual is under each factor, relative to the best.

    If it is judged `beside_neighbours`, a residual is excused as far as they miss too.
    """

    def if_used(values: Array) -> Array:
        return jnp.where(data.is_used, values, 1)

    residual = if_used(left_out.residual)
    variance = jnp.maximum(if_used(left_out.variance), 0)
    noise = if_used(left_out.noise)
    to_limit = if_used(data.limit - data.values)
    is_censored = jnp.isfinite(to_limit)
    # A censored row's residual is how far the prediction is on the right side of its
    # limit. Only a prediction on the wrong side misses.
    margin = _limit_side(data) * (to_limit + residual)
    residual = jnp.where(is_censored, margin, residual)
    miss = jnp.abs(jnp.where(is_censored, jnp.minimum(residual, 0), residual))
    if beside_neighbours:
        residual /= _local_excess(miss / jnp.sqrt(variance + noise), data)

    variances = variance[:, None] + noise[:, None] / FACTORS[None]
    log_densities = _log_density(residual[:, None], variances)

    def with_limits() -> Array:
        log_probabilities = log_ndtr(residual[:, None] / variances**0.5)
        return jnp.where(is_censored[:, None], log_probabilities, log_densities)

    # The normal distribution function is slow, and most tables have no limits.
    logs = lax.cond(jnp.isfinite(data.limit).any(), with_limits, lambda: log_densities)
    relative = jnp.exp(logs - logs.max(axis=1, keepdims=True))
    return jnp.where(data.is_used[:, None], relative, 1)


def _local_excess(scores: Array, data: Data) -> Float[Array, " obs"]:
    """Return how many times too large the scores round each row are, or else 1.

    Wrong values lie apart. Where neighbours all miss, as at a front or an ice edge, the
    model is wrong, and they must keep their weight for the fit to mend it.
    """
    around = jnp.append(scores * data.is_used, 0)[data.neighbours]
    reached_by_half = jnp.sort(around, axis=1)[:, NEIGHBOURS // 2]
    reached_by_nearest_two = around[:, :2].min(axis=1)
    local_score = jnp.maximum(reached_by_half, reached_by_nearest_two)
    return jnp.maximum(local_score / _ORDINARY_SCORE, 1)


def _limit_side(data: Data) -> Float[Array, " obs"]:
    """Return -1 for a row above its limit, which mirrors one below it, and else 1."""
    return jnp.where(data.is_above, -1.0, 1.0)


def _log_density(residual: Array, variance: Array) -> Array:
    """Return the logarithm of a Gaussian density, less a constant."""
    return -(jnp.log(variance) + residual**2 / variance) / 2
