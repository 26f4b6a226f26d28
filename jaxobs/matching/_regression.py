"""The Kalman filter's likelihood of a record whose mean, trend or cycles are unknown.

An *effect* is one regressor of a `Removal` in one series, such as the trend of the
third. The effects are filtered alongside the data, and then fitted to them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxobs._linalg import dot, triangular_factors
from jaxobs.matching._filter import FilterStep, run_filter
from jaxobs.matching._removal import Removal
from jaxobs.matching._system import System


class Regression(NamedTuple):
    """The fit of the effects to the whitened innovations.

    Attributes:
        coefficients: The amplitude of each effect.
        whitener: The matrix that makes the filtered effects orthonormal.
        log_likelihood: The restricted log likelihood, which allows for the fit.
    """

    coefficients: Float[Array, " effect"]
    whitener: Float[Array, "effect effect"]
    log_likelihood: Array


def regression(
    system: System, parameters: Array, record: Array, removal: Removal
) -> Regression:
    """Fit the effects to a record, by generalised least squares."""

    def add_products(products: Array, step: FilterStep) -> tuple[Array, Array]:
        return products + dot(step.innovations.T, step.innovations), step.half_log_det

    present = removal.usable(record)
    size = 1 + removal.num_regressors * record.shape[1]
    products, half_log_dets = run_filter(
        system,
        parameters,
        present,
        data_and_effects(record, removal),
        add_products,
        start=jnp.zeros((size, size), record.dtype),
    )
    half_log_det = half_log_dets.sum()
    # The first row and column are the data's, and the rest are the effects'.
    squares, explained, normal = products[0, 0], products[0, 1:], products[1:, 1:]
    is_absent = jnp.diag(normal) == 0  # These effects belong to a series with no data.
    if removal.num_regressors:
        lower, whitener = triangular_factors(normal + jnp.diag(is_absent))
        explained = dot(whitener, explained)
        half_log_det += jnp.log(jnp.diag(lower)).sum()
    else:
        whitener = normal  # It is empty.
    freedom = (present.sum() - (~is_absent).sum()).astype(record.dtype)
    squares += freedom * math.log(2 * math.pi) - (explained**2).sum()
    return Regression(dot(explained, whitener), whitener, -squares / 2 - half_log_det)


def data_and_effects(record: Array, removal: Removal) -> Callable[[Array], Array]:
    """Return a function of time, whose columns are the data and then each effect."""
    data = removal.residual(record, removal.usable(record))
    regressors = removal.regressors()
    regressors = regressors / abs(regressors).max(axis=1, keepdims=True)
    regressors_by_time = jnp.asarray(regressors.T, record.dtype)
    identity = jnp.eye(record.shape[1], dtype=record.dtype)

    def columns_at(time: Array) -> Array:
        effects = jnp.kron(regressors_by_time[time][None], identity)
        return jnp.hstack([data[time][:, None], effects])

    return columns_at
