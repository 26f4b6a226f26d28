"""A Kalman filter on the departures: their likelihood, and the whiteness test."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaincc
from jaxtyping import Array, Float

from jaxobs._linalg import dot, triangular_factors
from jaxobs.matching._algebra import einsum, nonzero
from jaxobs.matching._removal import Removal
from jaxobs.matching._settings import usable
from jaxobs.matching._system import System


class Innovations(NamedTuple):
    """Whitened, and zero in the gaps."""

    values: Float[Array, "time series"]
    log_likelihood: Array


class Whiteness(NamedTuple):
    """Ljung and Box's test of the whitened innovations, summed over the series.

    Attributes:
        autocorrelation: (lag, M), from lag 1.
        variance: (M,), near 1 if Q and R have the right size.
        statistic, freedom, p_value: The chi-square test of the autocorrelations.
    """

    autocorrelation: Array
    variance: Array
    statistic: Array
    freedom: Array
    p_value: Array


def innovations(
    system: System, parameters: Array, record: Array, removal: Removal
) -> Innovations:
    """What is to be removed is filtered alongside the data and fitted to them.

    The likelihood is then the restricted one, which allows for that fit.
    """
    present, dtype = usable(record, removal), record.dtype
    identity = jnp.eye(record.shape[1], dtype=dtype)
    regressors = removal.regressors()
    regressors = regressors / abs(regressors).max(axis=1, keepdims=True)

    def assimilate(state: tuple[Array, Array], now: tuple) -> tuple[tuple, tuple]:
        (mean, P), (time, data, seen, effects) = state, now
        step = system.at(time, parameters)
        H = step.H * seen[:, None]
        R = jnp.where(seen[:, None] & seen[None], step.noise(), identity)
        columns = jnp.hstack([data[:, None], jnp.kron(effects[None], identity)])
        crossed = dot(H, P)
        lower, whitener = triangular_factors(dot(crossed, H.T) + R)
        white = dot(whitener, columns * seen[:, None] - dot(H, mean))
        gain = dot(whitener, crossed)
        mean, P = mean + dot(gain.T, white), step.advance(P - dot(gain.T, gain))
        return (dot(step.A, mean), (P + P.T) / 2), (white, jnp.diag(lower))

    P = system.start(parameters)
    start = jnp.zeros((len(P), 1 + len(regressors) * len(identity)), dtype), P
    data = removal.residual(record, present)
    inputs = jnp.arange(len(record)), data, present, jnp.asarray(regressors.T, dtype)
    white, scales = lax.scan(assimilate, start, inputs)[1]
    values, effects = white[..., 0], white[..., 1:]
    log_det, count = jnp.log(scales).sum(), present.sum(dtype=dtype)
    if len(regressors):
        normal = einsum("tme,tmf->ef", effects, effects)
        absent = jnp.diag(normal) == 0
        lower, whitener = triangular_factors(normal + jnp.diag(absent))
        fitted = dot(dot(whitener, einsum("tme,tm->e", effects, values)), whitener)
        values -= dot(effects, fitted)
        log_det += jnp.log(jnp.diag(lower)).sum()
        count -= (~absent).sum(dtype=dtype)
    squares = (values**2).sum() + count * jnp.log(2 * jnp.pi)
    return Innovations(values, -squares / 2 - log_det)


@partial(jax.jit, static_argnums=4)
def whiteness(
    system: System, parameters: Array, record: Array, removal: Removal, lags: int
) -> Whiteness:
    values = innovations(system, parameters, record, removal).values
    present = usable(record, removal).astype(values.dtype)

    def lagged(x: Array) -> Array:
        return jnp.stack([(x[s:] * x[: len(x) - s]).sum(0) for s in range(lags + 1)])

    products, pairs = lagged(values), lagged(present)
    correlation, count = products[1:] / nonzero(products[:1]), pairs[:1]
    statistic = (count * (count + 2) / nonzero(pairs[1:]) * correlation**2).sum()
    freedom = (pairs[1:] > 0).sum()
    return Whiteness(
        jnp.where(pairs[1:] > 0, correlation, jnp.nan),
        jnp.where(
            count[0] > 0, products[0] / nonzero(count[0] - removal.size), jnp.nan
        ),
        statistic,
        freedom,
        gammaincc(freedom.astype(values.dtype) / 2, statistic / 2),
    )
