"""Traces and diagonals from analyses of random data."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import scipy
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxobs._checks import checked_key, require
from jaxobs._choices import check_choice
from jaxobs._devices import divided_sum
from jaxobs._linalg import Traced, root_or_zero
from jaxobs._stats import Estimate, normal_estimate
from jaxobs.analysis._analyse import analyse
from jaxobs.analysis._observer import ObservationOperator
from jaxobs.analysis._problem import Noise
from jaxobs.analysis._tool import FAILED, Gain, Setting, Tool
from jaxobs.covariance import Covariance
from jaxobs.covariance._operator import offers

Draw = Callable[[PRNGKeyArray], Array]


class Randomised(NamedTuple):
    """A matrix's trace and diagonal. Their intervals are those of the sampling."""

    trace: Estimate
    diagonal: Estimate


def randomised(
    B: Covariance | ArrayLike,
    H: ObservationOperator,
    departures: Float[ArrayLike, " obs"] | list,
    noise: Noise,
    key: PRNGKeyArray,
    *,
    of: Literal["influence", "error"] = "influence",
    samples: int = 100,
    tool: Tool = analyse,
) -> Randomised:
    """Estimate a trace and a diagonal, with one analysis for each sample.

    Args:
        B, H, departures, noise, tool: As for `error_field`.
        key: For the random data.
        of: "influence" is H K, whose trace is the degrees of freedom for signal; it is
            probed with random signs. "error" is the analysis error covariance; it is
            drawn from, so B and R need square roots, and holds even for a tool whose
            gain is not the best.
        samples: The errors fall as its square root.

    >>> found = randomised([3.0, 1.0], [0, 1], [0.0, 0.0], 1.0, jax.random.key(0))
    >>> print(f"{found.trace.value:.2f}")
    1.25
    """
    check_choice("of", of, ("influence", "error"))
    found = estimate_by_sampling(
        Setting(tool, B, H, departures, noise), key, of, samples
    )
    require({FAILED: jnp.isfinite(found.trace.value)})
    return found


def estimate_by_sampling(
    setting: Setting, key: PRNGKeyArray, of: str, samples: int
) -> Randomised:
    if samples < 2:
        raise ValueError(f"`samples` must be 2 or more, got {samples}.")
    keys, gain = jax.random.split(checked_key(key), samples), setting.gain()
    draw = (_squared_error if of == "error" else _influence)(setting, gain)

    first, estimates = draw(keys[0]), []
    # In this unit, the squares of variances stay within the range of float32.
    unit = jax.lax.stop_gradient(jnp.where(first.any(), jnp.abs(first).max(), 1))
    term = eqx.Partial(_moments, draw, keys[1:], first, unit)
    if gain.compiled and not _holds_traced(setting):
        totals = divided_sum(gain.sum, term, samples - 1)
    else:
        totals = gain.sum(term, samples - 1)
    for origin, (total, squares) in zip((first.sum(), first), totals, strict=True):
        spread = root_or_zero((squares - total**2 / samples) / (samples - 1))
        mean, error = origin + unit * total / samples, unit * spread / samples**0.5
        estimates.append(normal_estimate(mean, error, jnp.asarray(samples)))
    trace, diagonal = estimates
    present = setting.R.used
    if of == "error":
        present, diagonal = setting.B._sea(), _as_variance(diagonal, samples)
    fields = (jnp.where(present, field, jnp.nan) for field in diagonal[:4])
    return Randomised(trace, Estimate(*fields, *diagonal[4:]))


def _holds_traced(setting: Setting) -> bool:
    """A function that was traced for the whole mesh cannot run on a part of it."""

    def is_traced(node: object) -> bool:
        return isinstance(node, Traced)

    return any(map(is_traced, jax.tree.leaves(setting, is_leaf=is_traced)))


def _moments(
    draw: Draw, keys: Array, first: Array, unit: Array, index: Array
) -> list[tuple]:
    # About the first draw, the squares keep their digits.
    shifted = (draw(keys[index]) - first) / unit
    return [(x, x**2) for x in (shifted.sum(), shifted)]


def _influence(setting: Setting, gain: Gain) -> Draw:
    R = setting.R
    # Data scaled by their own noise leave the least scatter.
    scale = (
        jnp.sqrt(jnp.where(R.used, R.diagonal(), 1))
        if offers(R.whole, "diagonal")
        else 1
    )
    return eqx.Partial(_probe, setting, gain, scale)


def _probe(setting: Setting, gain: Gain, scale: Array, key: PRNGKeyArray) -> Array:
    data = scale * jax.random.rademacher(key, setting.R.shape, setting.dtype)
    return setting.R._kept(setting.H.apply(gain.apply(data)) / data)


def _squared_error(setting: Setting, gain: Gain) -> Draw:
    both = setting.B.factorised(), setting.R.whole.factorised()
    return eqx.Partial(_error, setting, gain, both)


def _error(setting: Setting, gain: Gain, both: tuple, key: PRNGKeyArray) -> Array:
    background, observation = (
        C._taken(C.sqrt(jax.random.normal(own, C.control_shape, setting.dtype)))
        for C, own in zip(both, jax.random.split(key), strict=True)
    )
    return (background + gain.apply(observation - setting.H.apply(background))) ** 2


def _as_variance(mean_square: Estimate, samples: int) -> Estimate:
    """A mean of squared normal values has a chi-square distribution."""
    value = mean_square.value
    low, high = (
        value * samples / float(scipy.special.chdtri(samples, p))
        for p in (0.025, 0.975)
    )
    error = value * (2 / samples) ** 0.5
    return mean_square._replace(standard_error=error, low=low, high=high)
