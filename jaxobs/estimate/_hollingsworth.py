"""Hollingsworth and Lönnberg's method: the covariance of O-B, taken to no distance."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import shaped
from jaxobs._linalg import dot
from jaxobs._stats import (
    Estimate,
    Flag,
    Scatter,
    block_scatter,
    flagged,
    ratio,
    safe_root,
    skewed_interval,
)
from jaxobs.covariance._correlation import Correlation, as_correlation
from jaxobs.estimate._binned import (
    Binned,
    PairCovariance,
    bin_pairs,
    covariance_from_bins,
)
from jaxobs.estimate._curves import Curve, best_length, sampling_covariance
from jaxobs.estimate._results import VarianceEstimate, as_variance, summarised
from jaxobs.geometry import Pairs

MODELS = ("exponential", "soar", "gaussian")
Models = str | Correlation | Sequence[str | Correlation]

FEWEST_BINS, FEWEST_PAIRS = 3, 20


class Separation(NamedTuple):
    """The departures' variance, split in two, and the length of the correlated part."""

    observation: VarianceEstimate
    background: VarianceEstimate
    length: Estimate


class HollingsworthLonnberg(NamedTuple):
    """The result of `hollingsworth_lonnberg`.

    Attributes:
        observation, background: From the model that fits best, with intervals that
            hold those of all the models.
        length: The best model's.
        best: That model's place among those given.
        models: The three for every model, along a first axis.
        model_spread: The range of the models' observation variances.
        binned: The covariances that were fitted.
    """

    observation: VarianceEstimate
    background: VarianceEstimate
    length: Estimate
    best: Array
    models: Separation
    model_spread: Array
    binned: PairCovariance


def hollingsworth_lonnberg(
    pairs: Pairs,
    departures: Float[ArrayLike, " obs"],
    *,
    correlation: Models = MODELS,
    weights: Float[ArrayLike, " bin"] | None = None,
    block: Any = None,
    remove_mean: bool = False,
) -> HollingsworthLonnberg:
    """Split the variance of O-B into a part correlated in space, and one that is not.

    It fits s^2 c(r / L) to the covariances between distinct points. Then s^2 is the
    background's variance and the rest the observations'. Any observation error that
    is correlated in space counts as the background's.

    Args:
        pairs: The points and bins. Pair points only `within` a cycle.
        departures: O-B. NaN means missing.
        correlation: One model or several, as names or functions.
        weights: Of each bin in the least squares. By default, its number of pairs.
        block, remove_mean: As for `pair_covariance`.

    Each interval is the wider of two: that from the scatter between blocks, and that
    which the fitted model implies. It runs under `jit`, `vmap` and `grad`.
    """
    binned = bin_pairs(pairs, departures, None, block)
    if weights is not None:
        weights = shaped("weights", weights, (pairs.edges.size - 1,))
    options = as_models(correlation), pairs.dimensions, remove_mean
    return from_bins(binned, weights, pairs.width, *options)


def as_models(given: Models) -> tuple[Correlation, ...]:
    several = not (isinstance(given, str) or callable(given))
    return tuple(map(as_correlation, given if several else [given]))  # pyright: ignore


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def from_bins(
    binned: Binned,
    weights: Array | None,
    width: Array,
    models: tuple[Correlation, ...],
    dimensions: int,
    remove_mean: bool,
) -> HollingsworthLonnberg:
    count = binned.parts.size.sum(axis=0)
    weights = jnp.where(count[1:] > 0, count[1:] if weights is None else weights, 0)

    def separate(model: Array) -> tuple[Separation, Array]:
        curve = Curve(model, binned.mean_distance(), count, models, remove_mean)
        return _separate(binned, curve, weights, width, dimensions)

    each, misfits = jax.vmap(separate)(jnp.arange(len(models)))
    best = jnp.argmin(misfits)
    chosen = jax.tree.map(lambda field: field[best], each)
    spread = jnp.ptp(each.observation.variance)
    variances, value = each.observation.variance, chosen.observation.variance
    rivals = jnp.where(misfits <= 3 * misfits[best] + 5, variances, value)
    torn = flagged({Flag.SHAPES_ALIKE: jnp.ptp(rivals) > 0.5 * jnp.abs(value)})
    observation, background = (
        own._replace(low=all_.low.min(), high=all_.high.max(), flags=own.flags | torn)
        for own, all_ in zip(chosen[:2], each[:2], strict=True)
    )
    covariances = covariance_from_bins(binned, remove_mean)
    return HollingsworthLonnberg(
        observation, background, chosen.length, best, each, spread, covariances
    )


def _separate(
    binned: Binned, curve: Curve, weights: Array, width: Array, dimensions: int
) -> tuple[Separation, Array]:
    covariance, residuals = binned.residuals(curve.remove_mean)
    # In units of the departures' variance, no fourth power leaves the range of float32.
    unit = jax.lax.stop_gradient(jnp.where(covariance[0] > 0, covariance[0], 1))
    covariance, residuals = covariance / unit, residuals / unit
    length, amplitudes, misfit, flags = best_length(curve, covariance[:, None], weights)
    signal = amplitudes[0]

    # How the variance, the logarithm of the length and the noise answer to each bin.
    shape, slope = jax.jvp(curve.shape, (length,), (length,))
    design = jnp.stack([shape, signal * slope])
    weighted = design * jnp.append(0, weights)[None]
    (a, b), (_, d) = dot(weighted, design.T)
    response = dot(jnp.array([[d, -b], [-b, a]]), weighted) / (a * d - b**2)
    first = jnp.arange(shape.size) == 0
    response = jnp.vstack([response, first - dot(design[:, 0], response)])
    noise = covariance[0] - signal * shape[0]

    count = curve.count[0]
    blocks = block_scatter(
        dot(residuals, response.T), ratio(binned.parts.size[:, :1], count)
    )
    implied = sampling_covariance(curve, length, signal, covariance[0], dimensions)
    error = safe_root((dot(response, implied) * response).sum(axis=1))
    wider = (blocks.standard_error > error) & (blocks.freedom > 2)
    error = jnp.where(wider, blocks.standard_error, error)
    freedom = jnp.where(wider, blocks.freedom, _MODEL_FREEDOM)

    enough = (curve.count[1:] >= FEWEST_PAIRS).sum() >= FEWEST_BINS
    nearest = jnp.where(curve.count >= FEWEST_PAIRS, curve.distance, jnp.inf)[1:].min()
    # The correlation is gone by the nearest pairs, or all or nothing has it.
    alike = (curve.correlation(nearest / length) < 0.3) | (noise < 0.1 * covariance[0])
    alike |= signal < 2 * error[0] * (signal < 0.2 * covariance[0])
    flags |= flagged({Flag.SHAPES_ALIKE: alike, Flag.TOO_FEW: ~enough})
    small = flagged({Flag.SMALL_DOMAIN: width < 10 * length})

    def variance(value: Array, index: int, scale: Array, more: Array | int) -> Any:
        scatter = Scatter(unit * error[index], freedom[index])
        value, scale = unit * value, unit * scale
        found = summarised(jnp.where(enough, value, jnp.nan), scatter, scale, count)
        return as_variance(found._replace(flags=found.flags | flags | more))

    length = jnp.where(enough & (signal > 0), length, jnp.nan)
    ends = skewed_interval(length, Scatter(length * error[1], freedom[1]), length)
    vague = flagged({Flag.NOT_IDENTIFIABLE: ~(ends[1] < 10 * length)})
    found = Separation(
        variance(noise, 2, jnp.maximum(jnp.abs(noise), 4 * error[2]), 0),
        variance(signal, 0, jnp.maximum(jnp.abs(signal), 2 * error[0]), small),
        Estimate(
            length, length * error[1], *ends, count.astype(int), flags | small | vague
        ),
    )
    return found, misfit


# The model's own error is known only as well as its parameters are.
_MODEL_FREEDOM = 30.0
