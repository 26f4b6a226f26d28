"""The Kalman filter and smoother of a linear system, with gaps in its data."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxobs._linalg import dot, triangular_factors
from jaxobs.matching._system import System

_LARGE = 32  # From this size on, a gradient works each step out again, to save memory.


class Analysed(NamedTuple):
    """One step of the filter, which may take several records side by side.

    With W' W for the inverse of H P H' + R, `innovations` is W times the data less
    their forecast, `operator` is W H, and `gain` is W H P. All are zero in the gaps.
    """

    mean: Float[Array, "state record"]
    covariance: Float[Array, "state state"]
    innovations: Float[Array, "series record"]
    operator: Float[Array, "series state"]
    gain: Float[Array, "series state"]
    half_log_det: Float[Array, ""]


def run_filter(
    system: System,
    parameters: Array,
    present: Bool[Array, "time series"],
    data_at: Callable[[Array], Float[Array, "series record"]],
    visit: Callable[[Any, Analysed], tuple[Any, Any]],
    start: Any = None,
) -> tuple[Any, Any]:
    """Filter the records, and pass each step to `visit` as `lax.scan` would."""

    def advance(carry: tuple, time: Array) -> tuple[tuple, Any]:
        (mean, P, visited), step, seen = (
            carry,
            system.at(time, parameters),
            present[time],
        )
        H = jnp.where(seen[:, None], step.H, 0)
        R = jnp.where(seen[:, None] & seen[None], step.noise(), identity)
        crossed = dot(H, P)
        lower, whitener = triangular_factors(dot(crossed, H.T) + R)
        data = jnp.where(seen[:, None], data_at(time), 0)
        white, gain = dot(whitener, data - dot(H, mean)), dot(whitener, crossed)
        mean, P = mean + dot(gain.T, white), P - dot(gain.T, gain)
        if P.dtype == jnp.float32:
            # Precise data leave little of P but its rounding. Joseph's form removes
            # that, by adding a term that is zero in exact arithmetic.
            K = dot(gain.T, whitener)
            P -= dot(dot(P, H.T) - dot(K, R), K.T)
            P = (P + P.T) / 2
        half_log_det = jnp.log(jnp.diag(lower)).sum()
        analysed = Analysed(mean, P, white, dot(whitener, H), gain, half_log_det)
        visited, output = visit(visited, analysed)
        P = step.advance(P)
        return (dot(step.A, mean), (P + P.T) / 2, visited), output

    P = system.start(parameters)
    identity = jnp.eye(present.shape[1], dtype=P.dtype)
    mean = jnp.zeros((len(P), jax.eval_shape(data_at, 0).shape[1]), P.dtype)
    loop = jax.checkpoint(advance) if max(len(P), len(identity)) >= _LARGE else advance
    end, outputs = lax.scan(loop, (mean, P, start), jnp.arange(len(present)))
    return end[2], outputs


def log_likelihood(system: System, parameters: Array, record: Array) -> Array:
    """Return the log density of a record of y, in which NaN marks a gap."""
    return _filtered(system, parameters, record, lambda _: None)[0]


def filtered(system: System, parameters: Array, record: Array) -> tuple[Array, ...]:
    """Return the log density, and the state's mean and covariance from past data."""
    density, states = _filtered(system, parameters, record, lambda x: x[:2])
    return density, states[0][..., 0], states[1]


def smoothed(system: System, parameters: Array, record: Array) -> tuple[Array, ...]:
    """Return the log density, and the state's mean and covariance given all the data.

    This is the smoother of Bryson and Frazier, in Bierman's form. It inverts no
    covariance of the state, which is singular in a model that starts from rest.
    """

    def kept(step: Analysed) -> tuple[Array, ...]:
        G, identity = step.operator, jnp.eye(len(step.mean), dtype=step.mean.dtype)
        pull, left = dot(G.T, step.innovations), identity - dot(step.gain.T, G)
        return step.mean, step.covariance, pull, dot(G.T, G), left

    def retreat(later: tuple[Array, Array], now: tuple) -> tuple[tuple, tuple]:
        # The slope and the curvature, in the state, of the later data's log density.
        time, (mean, P, pull, information, left) = now
        A = system.at(time, parameters).A
        slope, curvature = dot(A.T, later[0]), dot(dot(A.T, later[1]), A)
        state = mean + dot(P, slope), P - dot(dot(P, curvature), P)
        slope = pull + dot(left.T, slope)
        return (slope, information + dot(dot(left.T, curvature), left)), state

    density, steps = _filtered(system, parameters, record, kept)
    end = jnp.zeros_like(steps[0][0]), jnp.zeros_like(steps[1][0])
    mean, P = lax.scan(retreat, end, (jnp.arange(len(record)), steps), reverse=True)[1]
    return density, mean[..., 0], P


def _filtered(
    system: System, parameters: Array, record: Array, keep: Callable[[Analysed], Any]
) -> tuple[Array, Any]:
    def visit(_: None, step: Analysed) -> tuple[None, tuple]:
        return None, ((step.innovations**2).sum() / 2 + step.half_log_det, keep(step))

    present = ~jnp.isnan(record)
    data_at = partial(lax.dynamic_index_in_dim, record[..., None], keepdims=False)
    losses, kept = run_filter(system, parameters, present, data_at, visit)[1]
    constant = present.sum(dtype=record.dtype) * math.log(2 * math.pi) / 2
    return -losses.sum() - constant, kept
