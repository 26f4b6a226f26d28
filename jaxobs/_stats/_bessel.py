"""The modified Bessel function of the second kind, K, which JAX lacks.

The function log(r^v K_v(r) exp(r)) is smooth in log r. So it is tabulated once for each
order v, as one polynomial on each unit step, or *piece*, of log r.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array
from numpy.polynomial import chebyshev

_LOWEST_LOG = -40
_HIGHEST_LOG = 7
_DEGREE = 12


@functools.partial(jax.jit, static_argnums=1)
def bessel_k_times_power(r: Array, order: float) -> Array:
    """Return r^v K_v(r) for the `order` v > 0, scaled to be 1 at r = 0.

    A negative r gives NaN.
    """
    scale = 2 ** (1 - order) / math.gamma(order)
    value = scale * _power_times_k(r, order, order)
    # This makes the value at zero exactly 1, and leaves its slope alone.
    correction = jax.lax.stop_gradient(jnp.where(r == 0, 1 - value, 0))
    return jnp.where(r < 0, jnp.nan, value + correction)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _power_times_k(r: Array, power: float, order: float) -> Array:
    """Return r^power K_order(r), from the table of polynomials."""
    log_r = jnp.log(jnp.clip(r, math.exp(_LOWEST_LOG), math.exp(_HIGHEST_LOG)))
    piece_start = jnp.clip(jnp.floor(log_r), _LOWEST_LOG, _HIGHEST_LOG - 1)
    piece = (piece_start - _LOWEST_LOG).astype(jnp.int32)
    x = 2 * (log_r - piece_start) - 1  # It runs from -1 to 1 across a piece.
    polynomial = jnp.zeros_like(r)
    for coefficients in _polynomial_table(order)[::-1]:  # Horner's rule.
        by_piece = jnp.asarray(coefficients, r.dtype)
        polynomial = polynomial * x + by_piece.at[piece].get(mode="clip")
    return jnp.exp(polynomial + (power - order) * log_r - r)


@_power_times_k.defjvp
def _power_times_k_jvp(
    power: float, order: float, primals: tuple, tangents: tuple
) -> tuple:
    """Differentiate by the recurrence K_v' = -K_(v-1) - (v / r) K_v."""
    (r,), (r_tangent,) = primals, tangents
    slope = -_power_times_k(r, power, abs(order - 1))
    if power != order:
        slope += (power - order) * _power_times_k(r, power - 1, order)
    return _power_times_k(r, power, order), slope * r_tangent


@functools.cache
def _polynomial_table(order: float) -> np.ndarray:
    """Return the polynomials' coefficients, with shape (degree + 1, piece)."""
    x = chebyshev.chebpts1(_DEGREE + 1)
    r = np.exp(np.arange(_LOWEST_LOG, _HIGHEST_LOG)[None] + (x[:, None] + 1) / 2)
    return np.polynomial.polynomial.polyfit(
        x, np.log(r**order * scipy.special.kve(order, r)), _DEGREE
    )
