"""Noisy estimates, drawn towards what their fellows say (empirical Bayes)."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxobs._jit import jit
from jaxobs._stats import ratio
from jaxobs.estimate._samples import Blocks

# Boxes are taken to differ by at least this share of their layer's mean, so that
# one with many data keeps its own estimate.
_LEAST_CONTRAST = 0.25
# Over its layer's typical noise, a box's counts up to the first of these. Beyond the
# second, the box is not like the others at all.
_MOST_NOISE, _ALIEN_NOISE = 10, 100


def _mean(values: Array, weights: Array, sets: Blocks) -> Array:
    """Return, for each value, the weighted mean of its set."""
    return sets.own(ratio(sets.total(weights * values), sets.total(weights)))


def _variance_between(values: Array, precision: Array, sets: Blocks) -> Array:
    """Return the variance in each value's set, less chance (DerSimonian and Laird)."""
    squares = sets.total(precision * (values - _mean(values, precision, sets)) ** 2)
    total, freedom = sets.total(precision), sets.total(1.0 * (precision > 0)) - 1
    weight = total - ratio(sets.total(precision**2), total)
    return sets.own(ratio(jnp.maximum(squares - freedom, 0), weight) * (freedom > 0))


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
    values, count = jnp.where(is_known, variance, 0), is_known * count
    has_error = jnp.isfinite(standard_error)
    error = jnp.where(has_error, standard_error, 0)
    noise = count * error**2
    logarithm = jnp.log(jnp.where(noise > 0, noise, 1))
    typical = jnp.exp(_mean(logarithm, count * (noise > 0), layers))
    is_known &= ~(noise > _ALIEN_NOISE * typical)
    count = is_known * count
    noise = jnp.minimum(noise, _MOST_NOISE * typical)
    precision = ratio(count, _mean(noise, count * has_error, layers))
    least = (_LEAST_CONTRAST * _mean(values, count, layers)) ** 2
    between = jnp.maximum(_variance_between(values, precision, layers), least)
    trust = between * precision / (1 + between * precision)
    mean = _mean(values, trust, layers)
    shrunk = mean + trust * (jnp.maximum(values, 0) - mean)
    return jnp.where(is_known & (mean > 0), shrunk, variance)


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
    level = jnp.log(jnp.where(assigned > 0, assigned, 1))
    values = jnp.log(jnp.where(is_known, factor, 1))
    precision = is_known / jnp.where(is_known, relative_error, 1) ** 2

    level -= _mean(level, precision, groups)
    information = groups.total(precision * level**2)
    slope = ratio(groups.total(precision * level * values), information)
    # A slope within two standard errors of 0 is taken as chance.
    slope *= jnp.maximum(1 - ratio(jnp.full_like(slope, 4), slope**2 * information), 0)
    trend = groups.own(jnp.clip(slope, -1, 1)) * level
    between = _variance_between(values - trend, precision, groups)
    line = trend + _mean(values - trend, precision / (1 + between * precision), groups)
    trust = between * precision / (1 + between * precision)
    return jnp.exp(line + trust * (values - line))
