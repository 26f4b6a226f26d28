"""Noisy estimates, drawn towards those of their set (empirical Bayes).

A value's *precision* is one over its sampling variance. Its *trust* is the weight that
it keeps against its set's mean: T / (T + E), for the variance T between the set's true
values and the sampling variance E.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxobs._jit import jit
from jaxobs._stats import ratio
from jaxobs.estimate._samples import Blocks

# Boxes are taken to differ by at least this share of their layer's mean, so that
# one with many data keeps its own estimate.
_LEAST_CONTRAST = 0.25
# A box's noise counts for at most this many times its layer's typical noise.
_MOST_NOISE = 10
# A box with this many times the typical noise is not like the others at all.
_OUTLYING_NOISE = 100


def _mean_of_set(values: Array, weights: Array, sets: Blocks) -> Array:
    """Return, for each value, the weighted mean of its set."""
    return sets.broadcast(ratio(sets.total(weights * values), sets.total(weights)))


def _variance_between(values: Array, precision: Array, sets: Blocks) -> Array:
    """Return the variance in each value's set, less chance (DerSimonian and Laird)."""
    anomalies = values - _mean_of_set(values, precision, sets)
    squares = sets.total(precision * anomalies**2)
    total = sets.total(precision)
    freedom = sets.total(1.0 * (precision > 0)) - 1
    weight = total - ratio(sets.total(precision**2), total)
    variance = ratio(jnp.maximum(squares - freedom, 0), weight)
    return sets.broadcast(jnp.where(freedom > 0, variance, 0))


@jit
def shrunk_to_layer(
    variance: Array, standard_error: Array, count: Array, layers: Blocks
) -> Array:
    """Move each box's estimate towards its layer's mean, the more the fewer its data.

    It becomes mean + T / (T + E) (estimate - mean), where T is the variance between the
    layer's boxes and E the box's sampling variance. E comes from the box's count and
    the whole layer's standard errors, since a box that is low by chance also looks
    precise. Negative estimates count in the mean, and as zero in their own box.

    A far noisier box than the rest, as at a front or with a gross error, keeps its own
    estimate and has no say in theirs.
    """
    is_known = jnp.isfinite(variance)
    has_error = jnp.isfinite(standard_error)
    values = jnp.where(is_known, variance, 0)
    count = jnp.where(is_known, count, 0)

    # A box's noise is the sampling variance that it would have from one observation.
    noise = count * jnp.where(has_error, standard_error, 0) ** 2
    log_noise = jnp.log(jnp.where(noise > 0, noise, 1))
    typical = jnp.exp(_mean_of_set(log_noise, jnp.where(noise > 0, count, 0), layers))
    is_included = is_known & ~(noise > _OUTLYING_NOISE * typical)
    count = jnp.where(is_included, count, 0)
    noise = jnp.minimum(noise, _MOST_NOISE * typical)
    layer_noise = _mean_of_set(noise, jnp.where(has_error, count, 0), layers)
    precision = ratio(count, layer_noise)

    least_between = (_LEAST_CONTRAST * _mean_of_set(values, count, layers)) ** 2
    between = jnp.maximum(_variance_between(values, precision, layers), least_between)
    trust = between * precision / (1 + between * precision)
    mean = _mean_of_set(values, trust, layers)
    shrunk = mean + trust * (jnp.maximum(values, 0) - mean)
    return jnp.where(is_included & (mean > 0), shrunk, variance)


@jit
def smoothed_factors(
    factor: Array, relative_error: Array, assigned: Array, groups: Blocks
) -> Array:
    """Smooth the factors that a group's classes of assigned variance each need.

    In logarithms they are drawn towards a line against the assigned variance. Its
    slope is 0 if the assigned pattern is right, and -1 if the truth has no pattern. A
    class whose factor is NaN gets the line's.
    """
    is_known = (factor > 0) & (relative_error > 0)
    log_assigned = jnp.log(jnp.where(assigned > 0, assigned, 1))
    log_factor = jnp.log(jnp.where(is_known, factor, 1))
    precision = jnp.where(is_known, 1 / jnp.where(is_known, relative_error, 1) ** 2, 0)

    log_assigned -= _mean_of_set(log_assigned, precision, groups)
    information = groups.total(precision * log_assigned**2)
    slope = ratio(groups.total(precision * log_assigned * log_factor), information)
    # A slope within two standard errors of 0 is taken as chance.
    slope *= jnp.maximum(1 - ratio(jnp.full_like(slope, 4), slope**2 * information), 0)
    trend = groups.broadcast(jnp.clip(slope, -1, 1)) * log_assigned

    residuals = log_factor - trend
    between = _variance_between(residuals, precision, groups)
    weights = precision / (1 + between * precision)
    line = trend + _mean_of_set(residuals, weights, groups)
    trust = between * precision / (1 + between * precision)
    return jnp.exp(line + trust * (log_factor - line))
