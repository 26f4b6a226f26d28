"""Noise with heavy tails, as a mixture of Gaussians whose precisions differ.

The factors on the precision follow a gamma law, which makes the noise Student's t. A
small share of gross errors of any size is added, so that one wrong value does not make
all the others look heavy-tailed.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import as_array
from jaxobs._linalg import dot
from jaxobs.mapping._compiling import jit_lightly
from jaxobs.mapping._data import Data, Learnt
from jaxobs.mapping._model import Parameters, Tails
from jaxobs.mapping._neighbours import NEIGHBOURS

if TYPE_CHECKING:
    from jaxobs.mapping._posterior import LeftOut, Prediction

# A fit weighs these degrees of freedom, of which the last is all but Gaussian.
_FREEDOMS = np.array([2.5, 3, 4, 5, 7, 10, 15, 30, 100])
_PRIOR_ODDS = np.array([1.0, 1, 1, 1, 1, 1, 1, 2, 9])
# The least factor suits a value that is a million deviations off. Those near 1 are
# close together, for the light tails.
_LOG_FACTORS = 0.85 * np.sinh(np.linspace(-4.2, 1.75, 36))
_FACTORS, _WIDTHS = np.exp(_LOG_FACTORS), np.gradient(_LOG_FACTORS)
_GROSS_SHARES, _GROSS_ODDS = (
    np.array([1e-3, 5e-3, 0.02, 0.06]),
    np.array([20.0, 4, 2, 1]),
)
_GROSS = (_FACTORS < 0.01) / np.sum(_FACTORS < 0.01)
# Wild values come with eddies and fronts, which the map misses too. So a prediction's
# own error takes this power of the noise's factor.
_IN_THE_FIELD = 0.75
_OF_OFFSETS = Tails(20.0, 0.03)
_ORDINARY = 2.0  # A score that several neighbours may have by chance.
# Three points that integrate over a standard Gaussian, and their weights.
_POINTS, _POINT_WEIGHTS = 3**0.5 * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6


def _student(freedom: ArrayLike) -> Float[Array, " factor"]:
    """Return each factor's share under Student's law."""
    half = jnp.minimum(freedom, 1000) / 2
    return jax.nn.softmax(half * (_LOG_FACTORS - _FACTORS) + np.log(_WIDTHS))


def _shares(tails: Tails) -> Float[Array, " factor"]:
    return (1 - tails.gross_share) * _student(
        tails.freedom
    ) + tails.gross_share * _GROSS


def _densities(
    left_out: "LeftOut", data: Data, *, beside_neighbours: bool
) -> Float[Array, "obs factor"]:
    """Return how likely each residual is under each factor, relative to the best."""
    columns = (*left_out[:3], data.limit - data.values)
    residual, variance, noise, to_limit = (
        jnp.where(data.is_used, x, 1) for x in columns
    )
    variance, is_below = jnp.maximum(variance, 0), jnp.isfinite(to_limit)
    # Below a limit, only a prediction that is above it misses.
    residual = jnp.where(is_below, _sides(data) * (to_limit + residual), residual)
    size = jnp.abs(jnp.where(is_below, jnp.minimum(residual, 0), residual))
    if beside_neighbours:
        residual /= _local_excess(size / jnp.sqrt(variance + noise), data)
    total = variance[:, None] + noise[:, None] / _FACTORS[None]
    logs = _log_density(residual[:, None], total)
    # The normal distribution function is slow, and most tables have no limits.
    logs = lax.cond(
        jnp.isfinite(data.limit).any(),
        lambda: jnp.where(
            is_below[:, None], log_ndtr(residual[:, None] / total**0.5), logs
        ),
        lambda: logs,
    )
    return jnp.where(
        data.is_used[:, None], jnp.exp(logs - logs.max(1, keepdims=True)), 1
    )


def _sides(data: Data) -> Float[Array, " obs"]:
    """Return -1 for a row above its limit, which mirrors one below it, and else 1."""
    return jnp.where(data.is_above, -1.0, 1.0)


def _log_density(residual: Array, variance: Array) -> Array:
    return -(jnp.log(variance) + residual**2 / variance) / 2


def _local_excess(scores: Array, data: Data) -> Float[Array, " obs"]:
    """Return by how much the scores round each row are larger than they should be.

    Wrong values lie apart. Where neighbours all miss, as at a front or an ice edge, the
    model is wrong, and they must keep their weight for the fit to mend it.
    """
    near = jnp.append(scores * data.is_used, 0)[data.neighbours]
    of_half = jnp.sort(near, axis=1)[:, NEIGHBOURS // 2]
    return jnp.maximum(jnp.maximum(of_half, near[:, :2].min(axis=1)) / _ORDINARY, 1)


def _offset_weights(left_out: "LeftOut", data: Data) -> Float[Array, " obs"]:
    """Return the expected factor on each offset's precision, were a few of them gross.

    A cruise with most of the rows is what the others are measured against.
    """
    cruise = data.places.cruise
    is_in = data.is_used & (cruise >= 0) & (left_out.offset_variance > 0)
    offset, error, usual = (jnp.where(is_in, x, 1)[:, None] for x in left_out[-3:])
    logs = _log_density(offset, error + usual / _FACTORS[None])
    odds = jax.nn.softmax(logs + jnp.log(_shares(_OF_OFFSETS))[None], axis=1)
    rows = jnp.zeros(cruise.size).at[cruise].add(1.0 * is_in)[cruise]
    is_weighed = is_in & (2 * rows <= data.is_used.sum())
    return jnp.where(is_weighed, dot(odds, jnp.asarray(_FACTORS)), 1)


def updated_tails(tails: Tails, left_out: "LeftOut", data: Data, pace: Array) -> Tails:
    """Go a share `pace` of the way to the tails that the residuals suggest."""
    choices = Tails(*(x.ravel() for x in np.meshgrid(_FREEDOMS, _GROSS_SHARES)))
    likelihoods = dot(
        _densities(left_out, data, beside_neighbours=False),
        jax.vmap(_shares)(choices).T,
    )
    prior = np.log(np.outer(_GROSS_ODDS, _PRIOR_ODDS)).ravel()
    odds = jax.nn.softmax(jnp.log(likelihoods).sum(axis=0) + prior)
    freedom = 1 / (pace * (odds / choices.freedom).sum() + (1 - pace) / tails.freedom)
    updated = Tails(freedom, (odds * choices.gross_share).sum())
    return jax.tree.map(partial(jnp.where, jnp.isinf(tails.freedom)), tails, updated)


def relearnt(left_out: "LeftOut", data: Data, tails: Tails) -> tuple[Learnt, Array]:
    """Return what the residuals call for, and the change in each log precision.

    A weight is the expected factor on a row's precision. A row beyond a limit
    also gets the value and the noise that inform the map as that fact does, which is a
    step of expectation propagation.
    """
    odds = _densities(left_out, data, beside_neighbours=True) * _shares(tails)[None]
    expected = dot(odds, jnp.asarray(_FACTORS)) / odds.sum(axis=1)
    is_weighed = data.is_used & jnp.isfinite(tails.freedom)
    change = jnp.where(is_weighed, jnp.log(expected / data.weights), 0)
    # Neighbours judge each other all at once, so small changes are damped.
    weights = data.weights * jnp.exp(change * jnp.where(jnp.abs(change) > 3, 1, 2 / 3))

    predicted, noise = data.values - left_out.residual, left_out.noise / weights
    std = jnp.sqrt(left_out.variance + noise)
    z = jnp.clip(_sides(data) * (data.limit - predicted) / std, -30, 3)
    hazard = jnp.exp(jax.scipy.stats.norm.logpdf(z) - log_ndtr(z))
    wanted = (
        predicted - _sides(data) * std / (hazard + z),
        std**2 * (1 / (hazard * (hazard + z)) - 1),
    )
    is_below = data.is_used & jnp.isfinite(data.limit)
    values, limit_noise = (
        jnp.where(is_below, (old + new) / 2, old)
        for old, new in zip((data.values, data.limit_noise), wanted, strict=True)
    )
    before = left_out.noise / data.weights + data.limit_noise
    change = jnp.where(data.is_used, jnp.log(before / (noise + limit_noise)), 0)
    change += jnp.where(
        is_below, jnp.sign(change) * jnp.abs(values - data.values) / std, 0
    )
    of_offsets = jnp.where(is_weighed, _offset_weights(left_out, data), 1)
    change += jnp.where(data.is_used, jnp.log(of_offsets / data.offset_weights), 0)
    return Learnt(weights, values, limit_noise, of_offsets), change


def tail_factor(freedom: float) -> float:
    """Return the variance of Student's noise over the square of its scale."""
    return 1 / (1 - 2 / freedom)


def predictive_quantiles(
    prediction: "Prediction",
    parameters: Parameters,
    levels: Sequence[float] | ArrayLike,
) -> Float[Array, "point level"]:
    """Return quantiles of a new observation at each place of a `Prediction`.

    They allow for the analysis's error, a new cruise's offset, the noise with its
    tails, and doubt about the parameters.

    Args:
        prediction: From `Posterior.at`.
        parameters: Those that the posterior was made with.
        levels: The probabilities, such as 0.025 and 0.975.
    """
    levels = as_array(
        np.array(levels) if isinstance(levels, Sequence) else levels, float
    )
    return _quantiles(prediction, parameters.tails, parameters.doubt, levels)


@jit_lightly(1)
def _quantiles(
    prediction: "Prediction", tails: Tails, doubt: Array, levels: Array
) -> Array:
    # The error variance was inflated by the mean of the factor that `doubt` spreads.
    gaussian = prediction.error_variance * jnp.exp(-(doubt**2) / 2)
    total = gaussian + prediction.offset_variance + prediction.noise
    # The shape of the distribution depends on the noise's share alone.
    noise_shares = np.linspace(0, 1, 41)
    factors = jnp.where(jnp.isinf(tails.freedom), 1, _FACTORS)
    variances = np.outer(1 - noise_shares, 1) / factors[None] ** _IN_THE_FIELD
    variances += noise_shares[:, None] / factors[None]
    stds = jnp.sqrt(variances[:, :, None] * jnp.exp(doubt * _POINTS)[None, None])
    odds = jnp.outer(_shares(tails), jnp.asarray(_POINT_WEIGHTS))[None]

    def halve(bounds: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        middle = (bounds[0] + bounds[1]) / 2
        below = jax.vmap(lambda x: (odds * ndtr(x[:, None, None] / stds)).sum((1, 2)))
        is_low = below(jnp.sinh(middle)) < levels[:, None]
        return (
            jnp.where(is_low, middle, bounds[0]),
            jnp.where(is_low, bounds[1], middle),
        ), None

    widest = jnp.full((levels.size, noise_shares.size), 16.0)
    low, high = jax.lax.scan(halve, (-widest, widest), length=32)[0]
    table = jnp.sinh((low + high) / 2)
    scores = jax.vmap(lambda x: jnp.interp(prediction.noise / total, noise_shares, x))(
        table
    )
    return prediction.analysis[:, None] + jnp.sqrt(total)[:, None] * scores.T
