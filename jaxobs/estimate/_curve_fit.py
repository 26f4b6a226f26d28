"""Correlation models fitted to binned covariances, and the errors of such bins.

In every array of bins, the first pairs each point with itself. It holds the noise as
well as the signal, so it is left out of the fit, and has no entry in the `weights`.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxobs._linalg import dot
from jaxobs._stats import Flag, fit, ratio, safe_root
from jaxobs.covariance._correlation import Correlation

# The grid on which a correlation is convolved: its half-width in lengths, and its size.
_GRID_REACH = 32
_GRID_NODES = 512
_TRIAL_LENGTHS = 40  # The fit starts from the best of these.
_ANGLES = 12  # Between two pairs on a plane, to average over.


class Curve(eqx.Module):
    """A correlation model, with the bins at which it is compared with the data.

    Attributes:
        model: Its place in `models`. That may be traced, so that all fit under `vmap`.
        distance: The mean distance of each bin's pairs.
        count: The number of pairs in each bin. The first is the number of points.
        models: The correlation functions to choose from.
        remove_mean: Whether the data's mean was taken from them.
    """

    model: Int[Array, ""]
    distance: Float[Array, " bin"]
    count: Float[Array, " bin"]
    models: tuple[Correlation, ...] = eqx.field(static=True)
    remove_mean: bool = eqx.field(static=True)

    def correlation(self, r: Array) -> Array:
        """Return the model's correlation at a distance of `r` lengths."""
        return jnp.stack([model(r) for model in self.models])[self.model]

    def unit_covariance(self, length: Array) -> Float[Array, " bin"]:
        """Return the covariances to expect of a field of unit variance."""
        correlation = self.correlation(self.distance / length)
        if self.remove_mean:  # That takes the mean's variance from every covariance.
            return correlation - self.mean_over_pairs(correlation)
        return correlation

    def mean_over_pairs(self, values: Float[Array, " bin"]) -> Array:
        """Average over all pairs of distinct points. Those in no bin count as zero."""
        return ratio(2 * dot(self.count[1:], values[1:]), self.count[0] ** 2)


class CurveFit(NamedTuple):
    """A correlation model, fitted to one or more series of binned covariances.

    Attributes:
        length: The correlation length, which all the series share.
        amplitudes: Each series' variance that is correlated in space.
        misfit: Half the weighted sum of the squared residuals.
        flags: Whether the fit failed to converge, or ran to a limit of the length.
    """

    length: Array
    amplitudes: Float[Array, " series"]
    misfit: Array
    flags: Array


def fit_curve(
    curve: Curve, covariance: Float[Array, "bin series"], weights: Array
) -> CurveFit:
    """Fit one length, and an amplitude for each series, by weighted least squares."""
    variance = jnp.where(covariance[0] > 0, covariance[0], 1)
    # In these units the misfit is a chi-square, if pairs are independent.
    weights = weights * ratio(curve.count[1:].sum(), weights.sum())
    data = curve, covariance / variance[None], weights

    nearest = jnp.where(weights > 0, curve.distance[1:], jnp.inf).min()
    farthest = jnp.where(weights > 0, curve.distance[1:], 0).max()
    limits = jnp.maximum(nearest, farthest / 1e3) / 4, 4 * farthest
    lengths = jnp.geomspace(*limits, _TRIAL_LENGTHS)
    misfits = jax.vmap(lambda length: _misfit({"length": length}, *data))(lengths)
    start = {"length": lengths[jnp.nanargmin(misfits)]}

    fitted = fit(_misfit, start, *data, count=curve.count[0], limits={"length": limits})
    length = fitted.estimates["length"]
    flags = length.flags & jnp.int32(Flag.NOT_CONVERGED | Flag.AT_LIMIT)
    shape = curve.unit_covariance(length.value)
    amplitudes = best_amplitudes(shape, covariance, weights)
    return CurveFit(length.value, amplitudes, fitted.loss, flags)


def best_amplitudes(shape: Array, covariance: Array, weights: Array) -> Array:
    """Return the multiples of a curve's `shape` that fit the covariances best."""
    weighted = weights * shape[1:]
    total = jnp.tensordot(weighted, covariance[1:], 1, precision="highest")
    return ratio(total, dot(weighted, shape[1:]))


def sampling_covariance(
    curve: Curve, length: Array, signal: Array, total: Array, dimensions: int
) -> Float[Array, "bin bin"]:
    """Return the covariance of the bins' errors that the fitted model implies.

    It holds for a Gaussian field that is sampled evenly over a wide area. It has three
    terms, since two pairs have four distinct points, share one, or are the same pair.

    Args:
        curve: The model and the bins.
        length: The correlation length.
        signal: The variance that is correlated in space.
        total: The whole variance, with the noise.
        dimensions: The number of axes along which the points lie.
    """
    r = curve.distance / length
    num_points = curve.count[0]
    signal = jnp.maximum(signal, 0)
    apart = _distances_between_ends(r, dimensions)
    tables = [_self_convolution(model, min(dimensions, 2)) for model in curve.models]
    table = jnp.asarray(np.array(tables), r.dtype)[curve.model]
    table_distance = jnp.linspace(0, _GRID_REACH, table.size)
    overlap = jnp.interp(apart, table_distance, table).mean(axis=2)

    correlation = curve.correlation(r)
    is_distinct = jnp.arange(r.size) > 0
    four_points = 2 * signal**2 * curve.mean_over_pairs(correlation**2) * overlap
    between_ends = curve.correlation(apart).mean(axis=2)
    three_points = 4 * total * signal * between_ends / num_points
    three_points = jnp.where(is_distinct[:, None] | is_distinct[None], three_points, 0)
    same_pair = jnp.where(
        is_distinct, total**2 + (signal * correlation) ** 2, 2 * total**2
    )
    return four_points + three_points + jnp.diag(ratio(same_pair, curve.count))


def _distances_between_ends(r: Array, dimensions: int) -> Float[Array, "bin bin angle"]:
    """Return how far apart two pairs end if they start at one point, at each angle."""
    if dimensions == 1:
        cosines = [-1, 1]
    else:
        cosines = np.cos(np.pi * (np.arange(_ANGLES) + 0.5) / _ANGLES)
    products = jnp.outer(r, r)[:, :, None] * jnp.asarray(cosines, r.dtype)[None, None]
    return safe_root((r[:, None] ** 2 + r[None] ** 2)[:, :, None] - 2 * products)


def _misfit(
    parameters: dict[str, Any], curve: Curve, covariance: Array, weights: Array
) -> Array:
    """Return half the weighted squared residual, at a length's best amplitudes."""
    shape = curve.unit_covariance(parameters["length"])
    fitted = jnp.outer(shape, best_amplitudes(shape, covariance, weights))
    return (weights[:, None] * (covariance - fitted)[1:] ** 2).sum() / 2


@functools.lru_cache(maxsize=16)
def _self_convolution(model: Correlation, dimensions: int) -> np.ndarray:
    """Return a correlation convolved with itself, against distance, starting at 1."""
    steps = np.abs(np.fft.fftfreq(_GRID_NODES)) * 2 * _GRID_REACH
    r = steps if dimensions == 1 else np.hypot(steps[:, None], steps[None])
    with jax.ensure_compile_time_eval():
        spectrum = np.fft.fftn(np.asarray(jax.jit(model)(r), np.float64))
    along_one_axis = np.fft.ifftn(spectrum**2).real.ravel()[: _GRID_NODES // 2 + 1]
    return along_one_axis / along_one_axis[0]
