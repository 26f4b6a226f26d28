"""95% intervals for means of products, from the scatter between blocks of samples."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from jaxobs._stats._moments import ratio

Total = Callable[[Array], Array]


class Scatter(NamedTuple):
    """A standard error, and the degrees of freedom with which it is known."""

    standard_error: Array
    freedom: Array


def block_scatter(
    residuals: Array, shares: Array, total: Total | None = None
) -> Scatter:
    """Of an estimate whose error is the sum of independent blocks' `residuals`.

    `shares` are the blocks' parts of the data, and sum to 1. Blocks lie along the
    first axis, unless a function to `total` them is given.
    """
    unit = 1
    if total is None:  # The squares of variances may lie outside the range of float32.
        unit = jax.lax.stop_gradient(jnp.abs(residuals).max(axis=0))
        residuals, total = ratio(residuals, unit[None]), partial(jnp.sum, axis=0)
    # A block pulls the estimate towards itself, and so hides part of its residual.
    variance = total(ratio(residuals**2, 1 - shares - 1e-6))
    freedom = ratio(jnp.ones_like(variance), total(shares**2)) - 1
    return Scatter(unit * safe_root(variance), freedom)


def safe_root(variance: Array) -> Array:
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def skewed_interval(
    value: Array, scatter: Scatter, scale: Array
) -> tuple[Array, Array]:
    """For a mean of products whose factors' standard deviations multiply to `scale`.

    For a mean square this is symmetric in the logarithm. For a product that is small
    beside its `scale`, it is nearly symmetric, and may reach below zero.
    """
    margin = ratio(t_quantile(scatter.freedom) * scatter.standard_error, scale)
    low, high = (value + scale * jnp.expm1(side * margin) for side in (-1, 1))
    known = scatter.freedom > 0.5
    return jnp.where(known, low, jnp.nan), jnp.where(known, high, jnp.nan)


def t_quantile(freedom: Array) -> Array:
    """Student's, at 97.5%."""
    return _interpolated(freedom, scipy.special.stdtrit(_FREEDOM, 0.975))


def chi_square_quantiles(freedom: Array) -> tuple[Array, Array]:
    """At 2.5% and 97.5%, over the degrees of freedom."""
    low, high = (scipy.special.chdtri(_FREEDOM, p) / _FREEDOM for p in (0.975, 0.025))
    return _interpolated(freedom, low), _interpolated(freedom, high)


_FREEDOM = np.geomspace(0.1, 1e10, 4000)


def _interpolated(freedom: Array, table: np.ndarray) -> Array:
    place = jnp.log(jnp.maximum(freedom, float(_FREEDOM[0])))
    nodes, values = (jnp.asarray(np.log(x), place.dtype) for x in (_FREEDOM, table))
    return jnp.exp(jnp.interp(place, nodes, values))
