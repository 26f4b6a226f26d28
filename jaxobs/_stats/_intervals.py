"""95% intervals for means of products, from the scatter between blocks of samples.

A *block* is a set of samples whose errors may be correlated with each other, but are
independent of those in any other block. The observations of one cycle are an example.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from jaxobs._stats._moments import ratio

# JAX has no quantile functions, so SciPy's are tabulated at these degrees of freedom.
_TABULATED_FREEDOM = np.geomspace(0.1, 1e10, 4000)


class Scatter(NamedTuple):
    """A standard error, and the degrees of freedom with which it is known."""

    standard_error: Array
    freedom: Array


def block_scatter(
    residuals: Array, shares: Array, total: Callable[[Array], Array] | None = None
) -> Scatter:
    """Return the standard error of an estimate, from the scatter between its blocks.

    Args:
        residuals: Each block's part in the estimate's error, which is their sum.
        shares: Each block's share of the data. They sum to 1.
        total: A function that sums over the blocks. By default they lie along the
            first axis.
    """
    unit = 1
    if total is None:
        total = partial(jnp.sum, axis=0)
        # The squares of variances may lie outside the range of float32.
        unit = jax.lax.stop_gradient(jnp.abs(residuals).max(axis=0))
        residuals = ratio(residuals, unit[None])
    # A block pulls the estimate towards itself, and so hides part of its residual.
    variance = total(ratio(residuals**2, 1 - shares - 1e-6))
    effective_blocks = ratio(jnp.ones_like(variance), total(shares**2))
    return Scatter(unit * safe_root(variance), effective_blocks - 1)


def safe_root(variance: Array) -> Array:
    """Return the square root, or zero with a finite slope where it is not positive."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def skewed_interval(
    value: Array, scatter: Scatter, scale: Array
) -> tuple[Array, Array]:
    """Return the ends of the 95% interval of a mean of products.

    `scale` is the product of the two factors' standard deviations. For a mean square,
    the interval is symmetric in the logarithm. For a product that is small beside its
    `scale`, it is nearly symmetric, and may reach below zero. With only one block there
    is no scatter to go by, and the ends are NaN.
    """
    margin = ratio(t_quantile(scatter.freedom) * scatter.standard_error, scale)
    low = value + scale * jnp.expm1(-margin)
    high = value + scale * jnp.expm1(margin)
    is_known = scatter.freedom > 0.5
    return jnp.where(is_known, low, jnp.nan), jnp.where(is_known, high, jnp.nan)


def t_quantile(freedom: Array) -> Array:
    """Return the 97.5% quantile of Student's t with those degrees of `freedom`."""
    return _interpolate(freedom, scipy.special.stdtrit(_TABULATED_FREEDOM, 0.975))


def chi_square_quantiles(freedom: Array) -> tuple[Array, Array]:
    """Return the 2.5% and 97.5% quantiles of chi-square, divided by its `freedom`."""
    # SciPy's function takes the probability of the upper tail.
    low = scipy.special.chdtri(_TABULATED_FREEDOM, 0.975) / _TABULATED_FREEDOM
    high = scipy.special.chdtri(_TABULATED_FREEDOM, 0.025) / _TABULATED_FREEDOM
    return _interpolate(freedom, low), _interpolate(freedom, high)


def _interpolate(freedom: Array, table: np.ndarray) -> Array:
    """Interpolate a table of quantiles to that `freedom`, linearly in logarithms."""
    log_freedom = jnp.log(jnp.maximum(freedom, float(_TABULATED_FREEDOM[0])))
    nodes = jnp.asarray(np.log(_TABULATED_FREEDOM), log_freedom.dtype)
    values = jnp.asarray(np.log(table), log_freedom.dtype)
    return jnp.exp(jnp.interp(log_freedom, nodes, values))
