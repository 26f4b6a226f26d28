"""The modified Bessel function K, which JAX lacks."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array
from numpy.polynomial import chebyshev

# log(r^v K_v(r) exp(r)) is smooth in log r, and is tabulated on unit steps of it.
_FIRST, _LAST, _DEGREE = -40, 7, 12


@functools.partial(jax.jit, static_argnums=1)
def bessel_k_times_power(r: Array, order: float) -> Array:
    """r^v K_v(r) for r >= 0 and `order` v > 0, scaled to be 1 at r = 0."""
    scale = 2 ** (1 - order) / math.gamma(order)
    value = scale * _power_times_k(r, order, order)
    exact = jax.lax.stop_gradient(jnp.where(r == 0, 1 - value, 0))
    return jnp.where(r < 0, jnp.nan, value + exact)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _power_times_k(r: Array, power: float, order: float) -> Array:
    """r^power K_order(r)."""
    log_r = jnp.log(jnp.clip(r, math.exp(_FIRST), math.exp(_LAST)))
    piece = jnp.clip(jnp.floor(log_r), _FIRST, _LAST - 1)
    x, row = 2 * (log_r - piece) - 1, (piece - _FIRST).astype(jnp.int32)
    total = jnp.zeros_like(r)
    for coefficients in _table(order)[::-1]:
        column = jnp.asarray(coefficients, r.dtype)
        total = total * x + column.at[row].get(mode="clip")
    return jnp.exp(total + (power - order) * log_r - r)


@_power_times_k.defjvp
def _(power: float, order: float, primals: tuple, tangents: tuple) -> tuple:
    (r,), (change,) = primals, tangents
    slope = -_power_times_k(r, power, abs(order - 1))
    if power != order:
        slope += (power - order) * _power_times_k(r, power - 1, order)
    return _power_times_k(r, power, order), slope * change


@functools.cache
def _table(order: float) -> np.ndarray:
    """Polynomial coefficients, by degree and piece."""
    x = chebyshev.chebpts1(_DEGREE + 1)
    r = np.exp(np.arange(_FIRST, _LAST)[None] + (x[:, None] + 1) / 2)
    return np.polynomial.polynomial.polyfit(
        x, np.log(r**order * scipy.special.kve(order, r)), _DEGREE
    )
