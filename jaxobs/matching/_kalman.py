"""A Kalman filter on the departures: their likelihood, and the whiteness test."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc
from jaxtyping import Array, Float

from jaxobs._linalg import dot, triangular_factors
from jaxobs.matching._algebra import epsilon, nonzero
from jaxobs.matching._filter import Analysed, run_filter
from jaxobs.matching._removal import Removal
from jaxobs.matching._settings import usable
from jaxobs.matching._system import System


class Regression(NamedTuple):
    """The fit, to the whitened innovations, of the effects that are to be removed.

    Attributes:
        coefficients: The amplitude of each effect.
        whitener: What makes the effects orthonormal.
        log_likelihood: The restricted one, which allows for the fit.
    """

    coefficients: Float[Array, " effect"]
    whitener: Float[Array, "effect effect"]
    log_likelihood: Array


class Whiteness(NamedTuple):
    """Ljung and Box's test of the whitened innovations, summed over the series.

    Attributes:
        autocorrelation: (lag, M), from lag 1, less what the removal alone would leave.
        variance: (M,), near 1 if Q and R have the right size.
        statistic, freedom, p_value: The chi-square test of the autocorrelations.
    """

    autocorrelation: Array
    variance: Array
    statistic: Array
    freedom: Array
    p_value: Array


def regression(
    system: System, parameters: Array, record: Array, removal: Removal
) -> Regression:
    """What is to be removed is filtered alongside the data and fitted to them."""

    def add(products: Array, step: Analysed) -> tuple[Array, Array]:
        return products + dot(step.innovations.T, step.innovations), step.half_log_det

    present, size = usable(record, removal), 1 + removal.size * record.shape[1]
    start, columns = jnp.zeros((size, size), record.dtype), _columns(record, removal)
    products, scales = run_filter(system, parameters, present, columns, add, start)
    normal, squares, half_log_det = products[1:, 1:], products[0, 0], scales.sum()
    absent, whitener, explained = jnp.diag(normal) == 0, normal, products[0, 1:]
    if removal.size:
        lower, whitener = triangular_factors(normal + jnp.diag(absent))
        explained = dot(whitener, explained)
        half_log_det += jnp.log(jnp.diag(lower)).sum()
    count = (present.sum() - (~absent).sum()).astype(record.dtype)
    squares += count * math.log(2 * math.pi) - (explained**2).sum()
    return Regression(dot(explained, whitener), whitener, -squares / 2 - half_log_det)


def _columns(record: Array, removal: Removal) -> Callable[[Array], Array]:
    """Return a function of time: the data, then each effect in each series."""
    data = removal.residual(record, usable(record, removal))
    regressors = removal.regressors()
    regressors = regressors / abs(regressors).max(axis=1, keepdims=True)
    effects = jnp.asarray(regressors.T, record.dtype)
    identity = jnp.eye(record.shape[1], dtype=record.dtype)
    return lambda t: jnp.hstack(
        [data[t][:, None], jnp.kron(effects[t][None], identity)]
    )


@partial(jax.jit, static_argnums=4)
def whiteness(
    system: System, parameters: Array, record: Array, removal: Removal, lags: int
) -> Whiteness:
    fitted, is_present = (
        regression(system, parameters, record, removal),
        usable(record, removal),
    )

    # The effects of a whole record would not fit in memory, so the filter runs again.
    def compare(recent: Array, step: Analysed) -> tuple[Array, tuple[Array, Array]]:
        effects = step.innovations[:, 1:]
        values = step.innovations[:, 0] - dot(effects, fitted.coefficients)
        removed = dot(effects, fitted.whitener.T)
        recent = jnp.concatenate([removed[None], recent[:-1]])
        return recent, (values, (recent * removed[None]).sum(axis=-1))

    start = jnp.zeros(
        (2 * lags + 1, record.shape[1], len(fitted.whitener)), record.dtype
    )
    columns, present = _columns(record, removal), is_present.astype(record.dtype)
    # `overlaps[t, s]` is the product of the orthonormal effects at t and at t - s.
    values, overlaps = run_filter(
        system, parameters, is_present, columns, compare, start
    )[1]

    def lagged(x: Array) -> Array:
        return jnp.stack([(x[s:] * x[: len(x) - s]).sum(0) for s in range(lags + 1)])

    def lost(lag: int) -> Array:
        later = (overlaps[lag:, 0] + 2 * overlaps[lag:, 2 * lag]) * present[:-lag]
        return (later + overlaps[:-lag, 0] * present[lag:]).sum(axis=0) / 4

    # What is left of white noise by a mean, trend or cycle is correlated: a little in
    # each series, but in all alike, so the sum over many would reject a true model.
    # These are Durbin and Watson's moments, the variance from above. With nothing
    # removed they are Ljung and Box's.
    products, pairs, taken = (
        lagged(values),
        lagged(present),
        overlaps[:, : lags + 1].sum(axis=0),
    )
    left = nonzero(pairs[:1] - taken[:1])
    mean = -taken[1:] / left
    squares = pairs[1:] / 2 - jnp.stack([lost(s) for s in range(1, lags + 1)])
    variance = 2 * (squares / left - mean**2) / (left + 2)
    tested = (pairs[1:] > 0) & (variance * pairs[:1] > epsilon(values) ** 0.5)
    correlation = products[1:] / nonzero(products[:1]) - mean
    statistic = jnp.where(tested, correlation**2 / nonzero(variance), 0).sum()
    freedom = tested.sum()
    return Whiteness(
        jnp.where(tested, correlation, jnp.nan),
        jnp.where(pairs[0] > 0, products[0] / left[0], jnp.nan),
        statistic,
        freedom,
        gammaincc(freedom.astype(values.dtype) / 2, statistic / 2),
    )
