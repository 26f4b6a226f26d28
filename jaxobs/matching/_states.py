"""What an error model and its departures say of the model's error at each time."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxobs._checks import nan_unless
from jaxobs._jit import jit
from jaxobs._memory import require_bytes
from jaxobs.matching import _filter
from jaxobs.matching._algebra import einsum
from jaxobs.matching._arrays import ModelArrays
from jaxobs.matching._validity import (
    INFINITE_DEPARTURES,
    all_hold,
    model_checks,
    parameter_checks,
)

_SINGULAR = (
    "H P H' + R is singular, or the precision is too low for it. Give R some variance, "
    "or use float64."
)


class StateEstimates(NamedTuple):
    """The model's error at each time, from `ErrorModel.filter` or `ErrorModel.smooth`.

    That error, p, is the model's state minus the true one.

    Attributes:
        mean: The estimate of p, of shape (time, N).
        covariance: The covariance of that estimate's error, of shape (time, N, N).
        correction: -H p, of shape (time, M). Add it to the run's values to estimate
            the true ones. It is there in the gaps too.
        correction_variance: The variance of the correction's error, of shape (time, M).
        log_likelihood: The log density of the departures.
        valid: Whether every requirement held. If it is false, the numbers and their
            gradients are NaN.
        checks: Whether each requirement held, by the message for when it does not.

    Examples:
        P and R are both 4, so the correction is half of the first departure. In the
        gap that follows, it fades as the model's errors do, and grows less certain.

        >>> from jaxobs import matching
        >>> model = matching.ErrorModel([[0.5]], [[1.0]], [[3.0]], [[4.0]])
        >>> states = model.filter([1.0, 1.0], [[2.0], [float("nan")]])
        >>> print(states.correction.ravel().round(3))
        [1.  0.5]
        >>> print(states.correction_variance.ravel().round(3))
        [2.  3.5]
    """

    mean: Float[Array, "time state"]
    covariance: Float[Array, "time state state"]
    correction: Float[Array, "time series"]
    correction_variance: Float[Array, "time series"]
    log_likelihood: Float[Array, ""]
    valid: Bool[Array, ""]
    checks: dict[str, Bool[Array, ""]]


@partial(jax.jit, static_argnames="smooth")
def estimate_states(
    arrays: ModelArrays, parameters: Array, record: Array, *, smooth: bool
) -> StateEstimates:
    """Run the Kalman filter or smoother through a record of departures."""
    system = arrays.system()
    size = arrays.transition.shape[-1]
    require_bytes(
        (4 if smooth else 2) * len(record) * system.A.shape[-1] ** 2 * record.itemsize,
        f"Keeping the covariances of {size:,} values at {len(record):,} steps",
        "Reduce the state to fewer modes, or take the record in parts.",
    )
    run = _filter.smooth_record if smooth else _filter.filter_record
    density, mean, P = run(system, parameters, record)
    # The system's state is seen with a plus sign, and p with a minus. After p, that
    # state holds any errors that have a memory.
    mean = -mean[:, :size]
    P = P[:, :size, :size]

    H = arrays.observation_operator
    if H.ndim == 3:
        correction = -einsum("tmn,tn->tm", H, mean)
        variance = einsum("tmn,tnk,tmk->tm", H, P, H)
    else:
        correction = -einsum("mn,tn->tm", H, mean)
        variance = einsum("mn,tnk,mk->tm", H, P, H)
    # Rounding may take the variance of a value that is known exactly below zero.
    variance = jnp.maximum(variance, 0)
    P = jnp.where(jnp.eye(size, dtype=bool)[None] & (P < 0), 0, P)

    valid, checks = _filter_checks(arrays, parameters, record, density)
    mean, P, correction, variance, density = nan_unless(
        valid, (mean, P, correction, variance, density), arrays, parameters
    )
    return StateEstimates(mean, P, correction, variance, density, valid, checks)


@jit
def checked_log_likelihood(
    arrays: ModelArrays, parameters: Array, record: Array
) -> tuple[Array, dict[str, Array]]:
    """Return a record's log density, and the checks without which it is NaN."""
    density = _filter.log_likelihood(arrays.system(), parameters, record)
    valid, checks = _filter_checks(arrays, parameters, record, density)
    return nan_unless(valid, density, arrays, parameters), checks


def _filter_checks(
    arrays: ModelArrays, parameters: Array, record: Array, density: Array
) -> tuple[Array, dict[str, Array]]:
    """Return whether a run of the filter is valid, and the checks that decide it."""
    checks = model_checks(arrays) | parameter_checks(arrays, parameters)
    checks[INFINITE_DEPARTURES] = ~jnp.isinf(record).any()
    is_input_sound = all_hold(checks)
    is_finite = jnp.isfinite(density)
    checks[_SINGULAR] = is_finite | ~is_input_sound  # Bad input has its own message.
    return is_input_sound & is_finite, checks
