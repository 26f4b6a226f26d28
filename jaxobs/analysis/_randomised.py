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
from jaxobs._devices import sum_on_devices
from jaxobs._linalg import Traced, root_or_zero
from jaxobs._stats import Estimate, normal_estimate
from jaxobs.analysis._analyse import analyse
from jaxobs.analysis._observer import ObservationOperator
from jaxobs.analysis._problem import Noise
from jaxobs.analysis._tool import FAILED, Gain, Setting, Tool
from jaxobs.covariance import Covariance
from jaxobs.covariance._operator import offers

Draw = Callable[[PRNGKeyArray], Array]


class TraceAndDiagonal(NamedTuple):
    """The trace and the diagonal of a matrix, as `randomised` estimates them.

    Their standard errors and 95% intervals are those of the sampling.

    Attributes:
        trace: An `estimate.Estimate` of the trace.
        diagonal: An `estimate.Estimate` of the diagonal. It is NaN on land, or for the
            observations that are not used.

    Examples:
        >>> import jax
        >>> from jaxobs import analysis
        >>> key = jax.random.key(0)
        >>> influence = analysis.randomised([3.0, 1.0], [0, 1], [0.0, 0.0], 1.0, key)
        >>> influence.diagonal.value.round(2).tolist()
        [0.75, 0.5]
    """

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
) -> TraceAndDiagonal:
    """Estimate the trace and the diagonal of H K or of P, by analysing random data.

    K is the gain, and P is the analysis error covariance. Each diagonal is the mean
    over the samples of

        influence:  (H K z) / z
        error:      (b + K (o - H b))²

    taken entry by entry. Here z holds the observations' standard deviations with random
    signs, and b and o are errors drawn from B and from R. Each sample costs one
    analysis.

    Args:
        B: The background error covariance, as for `analyse`.
        H: The observation operator, as for `analyse`. It must be linear.
        departures: The departures, of which only the gaps (NaN) matter.
        noise: The observation error covariance R, as for `analyse`.
        key: A JAX random key.
        of: "influence" is H K, whose trace is the degrees of freedom for signal.
            "error" is P. For that, B and R need square roots, and the result holds even
            for a tool whose gain is not the best.
        samples: The number of samples, 2 or more. The errors fall as its square root.
        tool: The function that makes each analysis, as for `error_field`.

    Returns:
        The trace and the diagonal, each with its sampling error.

    Examples:
        Two observations with the weights 3/4 and 1/2 have 1.25 degrees of freedom.

        >>> import jax
        >>> from jaxobs import analysis
        >>> key = jax.random.key(0)
        >>> influence = analysis.randomised([3.0, 1.0], [0, 1], [0.0, 0.0], 1.0, key)
        >>> print(f"{influence.trace.value:.2f}")
        1.25
    """
    check_choice("of", of, ("influence", "error"))
    setting = Setting(tool, B, H, departures, noise)
    result = estimate_by_sampling(setting, key, of, samples)
    require({FAILED: jnp.isfinite(result.trace.value)})
    return result


def estimate_by_sampling(
    setting: Setting, key: PRNGKeyArray, of: str, samples: int
) -> TraceAndDiagonal:
    """Average random draws of the diagonal `of` "influence" or of "error"."""
    if samples < 2:
        raise ValueError(f"`samples` must be 2 or more, got {samples}.")
    keys = jax.random.split(checked_key(key), samples)
    gain = setting.gain()
    draw = (
        _error_sampler(setting, gain)
        if of == "error"
        else _influence_sampler(setting, gain)
    )

    first = draw(keys[0])
    # In this unit, the squares of variances stay within the range of float32.
    unit = jax.lax.stop_gradient(jnp.where(first.any(), jnp.abs(first).max(), 1))
    term = eqx.Partial(_shifted_moments, draw, keys[1:], first, unit)
    if gain.compiled and not _holds_traced(setting):
        trace_sums, diagonal_sums = sum_on_devices(gain.sum, term, samples - 1)
    else:
        trace_sums, diagonal_sums = gain.sum(term, samples - 1)

    def mean_of_draws(origin: Array, total: Array, squares: Array) -> Estimate:
        spread = root_or_zero((squares - total**2 / samples) / (samples - 1))
        mean = origin + unit * total / samples
        error = unit * spread / samples**0.5
        return normal_estimate(mean, error, jnp.asarray(samples))

    trace = mean_of_draws(first.sum(), *trace_sums)
    diagonal = mean_of_draws(first, *diagonal_sums)
    if of == "error":
        diagonal = _with_chi_square_interval(diagonal, samples)
    is_present = setting.B._sea_mask() if of == "error" else setting.R.used
    masked = {
        name: jnp.where(is_present, getattr(diagonal, name), jnp.nan)
        for name in ("value", "standard_error", "low", "high")
    }
    return TraceAndDiagonal(trace, diagonal._replace(**masked))


def _holds_traced(setting: Setting) -> bool:
    """Return whether the setting holds a user's function, as a `Traced`.

    Such a function was traced for all the devices, and cannot run on just one of them.
    """

    def is_traced(node: object) -> bool:
        return isinstance(node, Traced)

    return any(map(is_traced, jax.tree.leaves(setting, is_leaf=is_traced)))


def _shifted_moments(
    draw: Draw, keys: Array, first: Array, unit: Array, index: Array
) -> list[tuple]:
    """Return one draw's trace and its diagonal, each with its square.

    They are measured from the `first` draw, so that the squares keep their digits.
    """
    shifted = (draw(keys[index]) - first) / unit
    return [(x, x**2) for x in (shifted.sum(), shifted)]


def _influence_sampler(setting: Setting, gain: Gain) -> Draw:
    """Return a function from a key to one random estimate of diag(H K)."""
    R = setting.R
    # Data scaled by their own noise leave the least scatter.
    scale = 1
    if offers(R.whole, "diagonal"):
        scale = jnp.sqrt(jnp.where(R.used, R.diagonal(), 1))
    return eqx.Partial(_draw_influence, setting, gain, scale)


def _draw_influence(
    setting: Setting, gain: Gain, scale: Array, key: PRNGKeyArray
) -> Array:
    data = scale * jax.random.rademacher(key, setting.R.shape, setting.dtype)
    return setting.R._zero_if_unused(setting.H.apply(gain.apply(data)) / data)


def _error_sampler(setting: Setting, gain: Gain) -> Draw:
    """Return a function from a key to the square of one random analysis error."""
    B = setting.B.factorised()
    R = setting.R.whole.factorised()
    return eqx.Partial(_draw_squared_error, setting, gain, B, R)


def _draw_squared_error(
    setting: Setting, gain: Gain, B: Covariance, R: Covariance, key: PRNGKeyArray
) -> Array:
    """Draw errors from B and R, and square the analysis error that they leave."""

    def draw_from(C: Covariance, key: PRNGKeyArray) -> Array:
        return C._zero_on_land(
            C.sqrt(jax.random.normal(key, C.control_shape, setting.dtype))
        )

    background_key, observation_key = jax.random.split(key)
    background = draw_from(B, background_key)
    observation = draw_from(R, observation_key)
    return (background + gain.apply(observation - setting.H.apply(background))) ** 2


def _with_chi_square_interval(mean_square: Estimate, samples: int) -> Estimate:
    """Give a mean of squared normal values its chi-square error and interval."""
    value = mean_square.value
    low, high = (
        value * samples / float(scipy.special.chdtri(samples, p))
        for p in (0.025, 0.975)
    )
    error = value * (2 / samples) ** 0.5
    return mean_square._replace(standard_error=error, low=low, high=high)
