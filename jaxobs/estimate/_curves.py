"""Correlation models fitted to binned covariances, and the errors of such bins."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxobs._linalg import dot
from jaxobs._stats import Flag, fit, ratio, safe_root
from jaxobs.covariance._correlation import Correlation

_REACH, _NODES = 32, 512  # Of the grid on which a correlation is convolved, in lengths.


class Curve(eqx.Module):
    """One of some models, at the bins of a `Binned`."""

    model: Int[Array, ""]
    distance: Float[Array, " bin"]
    count: Float[Array, " bin"]
    models: tuple[Correlation, ...] = eqx.field(static=True)
    remove_mean: bool = eqx.field(static=True)

    def correlation(self, r: Array) -> Array:
        return jnp.stack([model(r) for model in self.models])[self.model]

    def shape(self, length: Array) -> Float[Array, " bin"]:
        """The covariances expected of a field of unit variance."""
        values = self.correlation(self.distance / length)
        # Taking the mean off takes its variance from every covariance.
        return values - self.remove_mean * self.mean_over_pairs(values)

    def mean_over_pairs(self, values: Float[Array, " bin"]) -> Array:
        """Over all pairs of distinct points, if those in no bin count as zero."""
        return ratio(2 * dot(self.count[1:], values[1:]), self.count[0] ** 2)


def best_length(
    curve: Curve, covariance: Float[Array, "bin series"], weights: Array
) -> tuple[Array, Float[Array, " series"], Array, Array]:
    """The length that all series share, their amplitudes, the misfit, and flags."""
    scale = jnp.where(covariance[0] > 0, covariance[0], 1)
    # In these units the misfit is a chi-square, if pairs are independent.
    weights = weights * ratio(curve.count[1:].sum(), weights.sum())
    data = curve, covariance / scale[None], weights
    nearest = jnp.where(weights > 0, curve.distance[1:], jnp.inf).min()
    farthest = jnp.where(weights > 0, curve.distance[1:], 0).max()
    limits = jnp.maximum(nearest, farthest / 1e3) / 4, 4 * farthest
    lengths = jnp.geomspace(*limits, 40)
    misfits = jax.vmap(lambda length: _misfit({"length": length}, *data))(lengths)
    start = {"length": lengths[jnp.nanargmin(misfits)]}
    found = fit(_misfit, start, *data, count=curve.count[0], limits={"length": limits})
    length = found.estimates["length"]
    flags = length.flags & jnp.int32(Flag.NOT_CONVERGED | Flag.AT_LIMIT)
    amplitudes = amplitudes_of(curve.shape(length.value), covariance, weights)
    return length.value, amplitudes, found.loss, flags


def amplitudes_of(shape: Array, covariance: Array, weights: Array) -> Array:
    """By least squares, over the bins of distinct pairs."""
    weighted = weights * shape[1:]
    total = jnp.tensordot(weighted, covariance[1:], 1, precision="highest")
    return ratio(total, dot(weighted, shape[1:]))


def sampling_covariance(
    curve: Curve, length: Array, signal: Array, total: Array, dimensions: int
) -> Float[Array, "bin bin"]:
    """Between the bins' errors, for a Gaussian field sampled evenly over a wide area.

    Two pairs have four distinct points, share one, or are the same pair.
    """
    r, n, signal = curve.distance / length, curve.count[0], jnp.maximum(signal, 0)
    turns = [-1, 1] if dimensions == 1 else np.cos(np.pi * (np.arange(12) + 0.5) / 12)
    products = jnp.outer(r, r)[:, :, None] * jnp.asarray(turns, r.dtype)[None, None]
    squares = (r[:, None] ** 2 + r[None] ** 2)[:, :, None] - 2 * products
    apart = safe_root(squares)
    tables = [_self_convolution(model, min(dimensions, 2)) for model in curve.models]
    table = jnp.asarray(np.array(tables), r.dtype)[curve.model]
    overlap = jnp.interp(apart, jnp.linspace(0, _REACH, table.size), table).mean(axis=2)

    c, distinct = curve.correlation(r), jnp.arange(r.size) > 0
    four = 2 * signal**2 * curve.mean_over_pairs(c**2) * overlap
    three = 4 * total * signal * curve.correlation(apart).mean(axis=2) / n
    three *= distinct[:, None] | distinct[None]
    same = jnp.where(distinct, total**2 + (signal * c) ** 2, 2 * total**2)
    return four + three + jnp.diag(ratio(same, curve.count))


def _misfit(
    parameters: dict[str, Any], curve: Curve, data: Array, weights: Array
) -> Array:
    shape = curve.shape(parameters["length"])
    fitted = jnp.outer(shape, amplitudes_of(shape, data, weights))
    return (weights[:, None] * (data - fitted)[1:] ** 2).sum() / 2


@functools.lru_cache(maxsize=16)
def _self_convolution(model: Correlation, dimensions: int) -> np.ndarray:
    """c * c against distance, scaled to start at 1."""
    steps = np.abs(np.fft.fftfreq(_NODES)) * 2 * _REACH
    r = steps if dimensions == 1 else np.hypot(steps[:, None], steps[None])
    with jax.ensure_compile_time_eval():
        spectrum = np.fft.fftn(np.asarray(jax.jit(model)(r), np.float64))
    line = np.fft.ifftn(spectrum**2).real.ravel()[: _NODES // 2 + 1]
    return line / line[0]
