"""Correlation functions, and the length at which each mimics its own square."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike

from jaxobs._checks import as_floats
from jaxobs._choices import check_choice
from jaxobs._stats import bessel_k_times_power

Correlation = Callable[[ArrayLike], Array]

MAX_ORDER = 15


def correlation(name: str, *, order: float | None = None) -> Correlation:
    """A correlation function c(r), of the distance r in lengths.

    | `name` | c(r) |
    |---|---|
    | "diva" | r K1(r), the Matérn function of order 1 |
    | "exponential" | exp(-r), of order 1/2 |
    | "soar" | (1 + r) exp(-r), the second-order autoregressive one, of order 3/2 |
    | "matern" | r^v K_v(r) / (2^(v-1) Gamma(v)), of `order` v |
    | "gaussian" | exp(-r^2 / 2) |
    | "gaspari-cohn" | their fifth-order polynomial, which is zero from r = 2 |

    Each has its derivative at r = 0, from above, and is valid in up to three
    dimensions, and so on a sphere if r is the chord.

    >>> print(f"{correlation('diva')(1.0):.6f}")
    0.601907
    """
    check_choice("correlation", name, (*_NAMED, "matern"))
    if (name == "matern") != (order is not None):
        raise ValueError(
            'An `order` goes with "matern", and with no other: '
            '`covariance.correlation("matern", order=2.5)`.'
        )
    if order is None:
        return _NAMED[name]
    if not 0 < order <= MAX_ORDER:
        raise ValueError(
            f"`order` must be above 0 and at most {MAX_ORDER}, got {order}. The "
            'limit of high orders is "gaussian".'
        )
    return _matern(float(order))


def as_correlation(given: str | Correlation) -> Correlation:
    return given if callable(given) else correlation(given)


def shortening_factor(correlation: str | Correlation, dimensions: int = 2) -> float:
    """L / L' such that c(r / L') best fits c(r / L)^2 (Beckers et al. 2014, eq. 11).

    The fit is by least squares over a space of that many `dimensions`.

    >>> print(f"{shortening_factor('diva'):.5f}")
    1.70677
    """
    if dimensions < 1:
        raise ValueError(f"`dimensions` must be 1 or more, got {dimensions}.")
    return _shortening_factor(as_correlation(correlation), dimensions)


@functools.lru_cache(maxsize=32)
def _shortening_factor(function: Correlation, dimensions: int) -> float:
    # Even steps in log r suit a function of any scale.
    r = np.geomspace(1e-8, 1e6, 8192)
    compiled = jax.jit(function)

    def values(r: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.asarray(compiled(r), np.float64)

    square, weights = values(r) ** 2, r**dimensions
    if not weights[-1] * square[-1] <= 1e-6 * (weights * square).max():
        raise ValueError(
            f"This correlation does not die away fast enough to be fitted in "
            f"{dimensions} dimensions."
        )
    best = scipy.optimize.minimize_scalar(
        lambda factor: weights @ (values(factor * r) - square) ** 2,
        bracket=(1.4, 2),
        tol=1e-10,
    )
    return float(best.x)  # pyright: ignore[reportAttributeAccessIssue]


@functools.cache
def _matern(order: float) -> Correlation:
    def matern(r: ArrayLike) -> Array:
        return bessel_k_times_power(_float(r), order)

    return matern


def _exponential(r: ArrayLike) -> Array:
    return jnp.exp(-_float(r))


def _soar(r: ArrayLike) -> Array:
    return (1 + _float(r)) * _exponential(r)


def _gaussian(r: ArrayLike) -> Array:
    return jnp.exp(-(_float(r) ** 2) / 2)


def _gaspari_cohn(r: ArrayLike) -> Array:
    r = _float(r)
    near, far = jnp.where(r > 1, 1, r), jnp.where(r > 1, jnp.minimum(r, 2), 1)
    inside = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    # In factors, so that rounding cannot take it below zero.
    outside = (2 - far) ** 4 * (2 * far**2 + 4 * far - 1) / (24 * far)
    return jnp.where(r > 1, outside, inside)


def _float(r: ArrayLike) -> Array:
    return as_floats(r)


_NAMED: dict[str, Correlation] = {
    "diva": _matern(1.0),
    "exponential": _exponential,
    "soar": _soar,
    "gaussian": _gaussian,
    "gaspari-cohn": _gaspari_cohn,
}
