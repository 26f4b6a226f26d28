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

# From this many states or series, a gradient works each step out again, to save memory.
_LARGE_SYSTEM = 32


class FilterStep(NamedTuple):
    """One analysis of the filter, which may take several records side by side.

    Let P be the forecast's covariance, and W' W the inverse of H P H' + R. The rows of
    the three whitened fields are zero in the gaps.

    Attributes:
        mean: The analysed state of each record.
        covariance: The covariance of its error.
        innovations: W times the data less their forecast.
        operator: W H.
        gain: W H P.
        half_log_det: Half the log determinant of H P H' + R.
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
    visit: Callable[[Any, FilterStep], tuple[Any, Any]],
    start: Any = None,
) -> tuple[Any, Any]:
    """Filter records that have the same gaps, and pass each step to `visit`.

    Args:
        system: The system that the records come from.
        parameters: The weights of its terms.
        present: False in the gaps.
        data_at: A function that gives the records' values at a time.
        visit: As in `lax.scan`, `visit(carry, step)` gives a new carry and an output.
        start: The first carry.

    Returns:
        The last carry of `visit`, and its outputs stacked in time.
    """

    def advance(carry: tuple, time: Array) -> tuple[tuple, Any]:
        """Analyse the data of one time, and forecast the next."""
        mean, P, visit_carry = carry
        step = system.at(time, parameters)
        analysis = _analyse(
            mean, P, step.H, step.noise_covariance(), data_at(time), present[time]
        )
        visit_carry, output = visit(visit_carry, analysis)
        P = step.advance(analysis.covariance)
        return (dot(step.A, analysis.mean), (P + P.T) / 2, visit_carry), output

    P = system.first_covariance(parameters)
    steps, series = present.shape
    records = jax.eval_shape(data_at, 0).shape[1]
    mean = jnp.zeros((len(P), records), P.dtype)
    body = jax.checkpoint(advance) if max(len(P), series) >= _LARGE_SYSTEM else advance
    (_, _, visit_carry), outputs = lax.scan(body, (mean, P, start), jnp.arange(steps))
    return visit_carry, outputs


def _analyse(
    mean: Array, P: Array, H: Array, R: Array, data: Array, present: Array
) -> FilterStep:
    """Update a forecast's mean and covariance with the data that are present."""
    # A gap becomes a datum of zero, with unit variance, that sees nothing of the state.
    identity = jnp.eye(len(present), dtype=P.dtype)
    H = jnp.where(present[:, None], H, 0)
    R = jnp.where(present[:, None] & present[None], R, identity)
    data = jnp.where(present[:, None], data, 0)

    HP = dot(H, P)
    lower, whitener = triangular_factors(dot(HP, H.T) + R)
    innovations = dot(whitener, data - dot(H, mean))
    gain = dot(whitener, HP)
    mean = mean + dot(gain.T, innovations)
    P = P - dot(gain.T, gain)
    if P.dtype == jnp.float32:
        # Precise data leave little of P but its rounding. Joseph's form removes that,
        # by adding a term that is zero in exact arithmetic.
        K = dot(gain.T, whitener)
        P -= dot(dot(P, H.T) - dot(K, R), K.T)
        P = (P + P.T) / 2
    half_log_det = jnp.log(jnp.diag(lower)).sum()
    return FilterStep(mean, P, innovations, dot(whitener, H), gain, half_log_det)


def log_likelihood(system: System, parameters: Array, record: Array) -> Array:
    """Return the log density of a record of y, in which NaN marks a gap."""
    density, _ = _filter_keeping(system, parameters, record, lambda step: None)
    return density


def filter_record(
    system: System, parameters: Array, record: Array
) -> tuple[Array, Array, Array]:
    """Return the log density, and the state's mean and covariance from past data."""
    density, (mean, P) = _filter_keeping(
        system, parameters, record, lambda step: (step.mean, step.covariance)
    )
    return density, mean[..., 0], P


class _SmootherStep(NamedTuple):
    """What the smoother keeps of one step of the filter.

    Attributes:
        mean: The analysed state.
        covariance: The covariance of its error.
        slope: The slope of this time's log density, in the forecast state.
        curvature: Its curvature, with the sign changed.
        surviving: I - K H, the part of the forecast's error that the analysis leaves.
    """

    mean: Array
    covariance: Array
    slope: Array
    curvature: Array
    surviving: Array


def smooth_record(
    system: System, parameters: Array, record: Array
) -> tuple[Array, Array, Array]:
    """Return the log density, and the state's mean and covariance given all the data.

    This is the smoother of Bryson and Frazier, in Bierman's form. It inverts no
    covariance of the state, which is singular in a model that starts from rest.
    """

    def keep(step: FilterStep) -> _SmootherStep:
        """Return what the backward pass needs of a step."""
        identity = jnp.eye(len(step.mean), dtype=step.mean.dtype)
        return _SmootherStep(
            mean=step.mean,
            covariance=step.covariance,
            slope=dot(step.operator.T, step.innovations),
            curvature=dot(step.operator.T, step.operator),
            surviving=identity - dot(step.gain.T, step.operator),
        )

    def go_back(
        later: tuple[Array, Array], now: tuple[Array, _SmootherStep]
    ) -> tuple[tuple, tuple]:
        """Smooth one state, given the later data's slope and curvature."""
        later_slope, later_curvature = later
        time, step = now
        A, P = system.at(time, parameters).A, step.covariance
        slope = dot(A.T, later_slope)
        curvature = dot(dot(A.T, later_curvature), A)
        smoothed = step.mean + dot(P, slope), P - dot(dot(P, curvature), P)
        slope = step.slope + dot(step.surviving.T, slope)
        curvature = dot(dot(step.surviving.T, curvature), step.surviving)
        return (slope, step.curvature + curvature), smoothed

    density, steps = _filter_keeping(system, parameters, record, keep)
    no_later_data = jnp.zeros_like(steps.mean[0]), jnp.zeros_like(steps.covariance[0])
    times = jnp.arange(len(record))
    _, (mean, P) = lax.scan(go_back, no_later_data, (times, steps), reverse=True)
    return density, mean[..., 0], P


def _filter_keeping(
    system: System, parameters: Array, record: Array, keep: Callable[[FilterStep], Any]
) -> tuple[Array, Any]:
    """Return one record's log density, and what `keep` takes from each step."""

    def visit(_: None, step: FilterStep) -> tuple[None, tuple]:
        loss = (step.innovations**2).sum() / 2 + step.half_log_det
        return None, (loss, keep(step))

    present = ~jnp.isnan(record)
    data_at = partial(lax.dynamic_index_in_dim, record[..., None], keepdims=False)
    _, (losses, kept) = run_filter(system, parameters, present, data_at, visit)
    constant = present.sum(dtype=record.dtype) * math.log(2 * math.pi) / 2
    return -losses.sum() - constant, kept
