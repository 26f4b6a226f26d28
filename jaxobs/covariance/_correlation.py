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
    """Return a correlation function c(r), of the distance r counted in lengths.

    | `name` | c(r) |
    |---|---|
    | "diva" | r K1(r), the Matérn function of order 1 |
    | "exponential" | exp(-r), of order 1/2 |
    | "soar" | (1 + r) exp(-r), the second-order autoregressive one, of order 3/2 |
    | "matern" | r^v Kv(r) / (2^(v-1) Γ(v)), of `order` v |
    | "gaussian" | exp(-r² / 2) |
    | "gaspari-cohn" | their fifth-order polynomial, which is zero from r = 2 |

    Kv is the modified Bessel function of the second kind. At r = 0 each function has
    its derivative from above. Each is valid in up to three dimensions, and so also on a
    sphere if r is the chord.

    Args:
        name: One of the names above.
        order: The order v, above 0 and at most 15. It goes with "matern" alone.

    Returns:
        A JAX function that takes an array of distances.

    Examples:
        >>> from jaxobs import covariance
        >>> print(f"{covariance.correlation('diva')(1.0):.4f}")
        0.6019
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


def as_correlation(name_or_function: str | Correlation) -> Correlation:
    """Return a function as it is, and a name as the function that it names."""
    if callable(name_or_function):
        return name_or_function
    return correlation(name_or_function)


def shortening_factor(correlation: str | Correlation, dimensions: int = 2) -> float:
    """Return how many times shorter a correlation must be to mimic its own square.

    The cheap error fields need the squared correlation, and get it by analysing with a
    shorter length L'. The factor is the L / L' that minimises

        ∫ (c(r / L') - c(r / L)²)² dV

    over a space of that many dimensions, where c is the correlation and r is the
    distance (Beckers et al. 2014, eq. 11).

    Args:
        correlation: c, as a name that `covariance.correlation` takes or a function.
        dimensions: The number of dimensions of the space.

    Returns:
        L / L'.

    Examples:
        The square of a Gaussian is exactly a Gaussian that is √2 times shorter.

        >>> from jaxobs import covariance
        >>> print(f"{covariance.shortening_factor('gaussian'):.3f}")
        1.414
        >>> print(f"{covariance.shortening_factor('diva'):.5f}")
        1.70677
    """
    if dimensions < 1:
        raise ValueError(f"`dimensions` must be 1 or more, got {dimensions}.")
    return _shortening_factor(as_correlation(correlation), dimensions)


@functools.lru_cache(maxsize=32)
def _shortening_factor(function: Correlation, dimensions: int) -> float:
    """Fit the factor by least squares. The result is cached for each function."""
    # Even steps in log r suit a function of any scale.
    r = np.geomspace(1e-8, 1e6, 8192)
    compiled = jax.jit(function)

    def values(r: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.asarray(compiled(r), np.float64)

    square = values(r) ** 2
    weights = r**dimensions  # The volume of each step.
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
        return bessel_k_times_power(as_floats(r), order)

    return matern


def _exponential(r: ArrayLike) -> Array:
    return jnp.exp(-as_floats(r))


def _soar(r: ArrayLike) -> Array:
    return (1 + as_floats(r)) * _exponential(r)


def _gaussian(r: ArrayLike) -> Array:
    return jnp.exp(-(as_floats(r) ** 2) / 2)


def _gaspari_cohn(r: ArrayLike) -> Array:
    """Return Gaspari and Cohn's piecewise polynomial, which is zero from r = 2."""
    r = as_floats(r)
    # Each piece gets only distances that it is safe for, to keep gradients finite.
    near = jnp.where(r > 1, 1, r)
    far = jnp.where(r > 1, jnp.minimum(r, 2), 1)
    inside = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    # In factors, so that rounding cannot take it below zero.
    outside = (2 - far) ** 4 * (2 * far**2 + 4 * far - 1) / (24 * far)
    return jnp.where(r > 1, outside, inside)


_NAMED: dict[str, Correlation] = {
    "diva": _matern(1.0),
    "exponential": _exponential,
    "soar": _soar,
    "gaussian": _gaussian,
    "gaspari-cohn": _gaspari_cohn,
}
