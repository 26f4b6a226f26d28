"""The quantiles of a new observation, whose distribution is a mixture of Gaussians."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from jaxobs.mapping._compiling import jit_lightly
from jaxobs.mapping._parameters import Parameters, Tails
from jaxobs.mapping._results import Prediction
from jaxobs.mapping._tails import FACTORS, factor_probabilities
from jaxobs.mapping._timeline import as_float_array

# Wild values come with eddies and fronts, which the map misses too. So a prediction's
# own error takes this power of the noise's factor.
_POWER_IN_THE_FIELD = 0.75
# Three points that integrate over a standard Gaussian, and their weights.
_GAUSS_POINTS = 3**0.5 * np.array([-1, 0, 1])
_GAUSS_WEIGHTS = np.array([1, 4, 1]) / 6
_NOISE_SHARES = np.linspace(0, 1, 41)  # At which the quantiles are tabulated.
_BISECTIONS = 32


def predictive_quantiles(
    prediction: Prediction,
    parameters: Parameters,
    levels: Sequence[float] | ArrayLike,
) -> Float[Array, "point level"]:
    """Return quantiles of a new observation at each place of a `Prediction`.

    They allow for the analysis's error, a new cruise's offset, the noise with its
    tails, and doubt about the parameters. So they are the ones to check a new
    measurement against. With Gaussian noise and no doubt, the quantile at a level p is

        analysis + Φ⁻¹(p) √(error_variance + offset_variance + noise)

    where Φ is the standard normal distribution function.

    Args:
        prediction: The result of `Posterior.at`.
        parameters: Those that the posterior was made with. Their `tails` and their
            `doubt` are used.
        levels: The probabilities, such as 0.025 and 0.975.

    Returns:
        The quantiles in the data's units, of shape `(point, level)`.

    Examples:
        A second sample at a station differs from the map by its own error of 0.1, and
        by the map's error, which is as large.

        >>> from jaxobs import geometry, mapping
        >>> grid = geometry.Grid.cartesian(range(19))
        >>> H = grid.interpolation([4.0, 9.0, 14.0])
        >>> data = mapping.Data(H, [38.0, 38.5, 39.0])
        >>> parameters = mapping.Parameters(length=3.0, variance=1.0, noise=0.01)
        >>> posterior = mapping.condition(mapping.Model(grid), parameters, data)
        >>> prediction = posterior.at(grid.interpolation([9.0, 14.0]))
        >>> quantiles = mapping.predictive_quantiles(
        ...     prediction, parameters, [0.025, 0.975]
        ... )
        >>> print(f"{quantiles[0, 0]:.1f} to {quantiles[0, 1]:.1f}")
        38.2 to 38.8
    """
    levels = as_float_array(levels)
    return _quantiles(prediction, parameters.tails, parameters.doubt, levels)


@jit_lightly(1)
def _quantiles(
    prediction: Prediction, tails: Tails, doubt: Array, levels: Array
) -> Float[Array, "point level"]:
    """Scale a table of standard quantiles to each place."""
    # The error variance was inflated by the mean of the factor that `doubt` spreads.
    error_variance = prediction.error_variance * jnp.exp(-(doubt**2) / 2)
    total = error_variance + prediction.offset_variance + prediction.noise

    # The shape of the distribution depends on the noise's share alone.
    def interpolate(tabulated: Array) -> Array:
        return jnp.interp(prediction.noise / total, _NOISE_SHARES, tabulated)

    scores = jax.vmap(interpolate)(_standard_quantiles(tails, doubt, levels))
    return prediction.analysis[:, None] + jnp.sqrt(total)[:, None] * scores.T


def _standard_quantiles(
    tails: Tails, doubt: Array, levels: Array
) -> Float[Array, "level share"]:
    """Return the quantiles for a nominal variance of 1, at each of the noise's shares.

    The mixture has a Gaussian for each factor on the noise's precision, and each of
    three factors on the whole variance that stand for the `doubt`.
    """
    factors = jnp.where(jnp.isinf(tails.freedom), 1, FACTORS)[None]
    shares = _NOISE_SHARES[:, None]
    variances = (1 - shares) / factors**_POWER_IN_THE_FIELD + shares / factors
    stds = jnp.sqrt(variances[:, :, None] * jnp.exp(doubt * _GAUSS_POINTS)[None, None])
    weights = jnp.outer(factor_probabilities(tails), jnp.asarray(_GAUSS_WEIGHTS))[None]

    def probability_below(values: Float[Array, " share"]) -> Float[Array, " share"]:
        return (weights * ndtr(values[:, None, None] / stds)).sum((1, 2))

    def bisect(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        low, high = ends
        middle = (low + high) / 2
        is_too_low = jax.vmap(probability_below)(jnp.sinh(middle)) < levels[:, None]
        low = jnp.where(is_too_low, middle, low)
        high = jnp.where(is_too_low, high, middle)
        return (low, high), None

    # The search is in the quantile's inverse hyperbolic sine, to reach the far tails.
    widest = jnp.full((levels.size, _NOISE_SHARES.size), 16.0)
    (low, high), _ = lax.scan(bisect, (-widest, widest), length=_BISECTIONS)
    return jnp.sinh((low + high) / 2)
