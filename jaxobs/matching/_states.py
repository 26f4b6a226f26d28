"""What an error model and its departures say of the model's error at each time."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxobs._checks import nan_unless
from jaxobs._jit import jit
from jaxobs._memory import require_bytes
from jaxobs.matching import _filter
from jaxobs.matching._algebra import einsum
from jaxobs.matching._validity import conditions, parameter_conditions

if TYPE_CHECKING:
    from jaxobs.matching._model import ErrorModel

_SINGULAR = (
    "H P H' + R is singular, or the precision is too low for it. Give R some variance, "
    "or use float64."
)
_INFINITE = "`departures` has infinite values. Mark gaps as NaN."


class States(NamedTuple):
    """The result of `ErrorModel.filter` and `ErrorModel.smooth`.

    Attributes:
        mean, covariance: Of p, the model's state minus the true one.
        correction: -H p, which is added to the run's values to estimate the true ones.
            It is there in the gaps too.
        correction_variance: The variance of that estimate's error.
        log_likelihood: The log density of the departures.
        valid: If this is false, the numbers and their gradients are NaN.
        checks: Whether each requirement held, by the message for when it does not.
    """

    mean: Float[Array, "time state"]
    covariance: Float[Array, "time state state"]
    correction: Float[Array, "time series"]
    correction_variance: Float[Array, "time series"]
    log_likelihood: Float[Array, ""]
    valid: Bool[Array, ""]
    checks: dict[str, Bool[Array, ""]]


@partial(jax.jit, static_argnames="smooth")
def states(
    model: "ErrorModel", parameters: Array, record: Array, *, smooth: bool
) -> States:
    system, size = model._system(), model.transition.shape[-1]
    require_bytes(
        (4 if smooth else 2) * len(record) * system.A.shape[-1] ** 2 * record.itemsize,
        f"Keeping the covariances of {size:,} values at {len(record):,} steps",
        "Reduce the state to fewer modes, or take the record in parts.",
    )
    run = _filter.smoothed if smooth else _filter.filtered
    density, mean, P = run(system, parameters, record)
    # The system's state is seen with a plus sign, and p with a minus.
    mean, P, H = -mean[:, :size], P[:, :size, :size], model.observation_operator
    axes = "tmn" if H.ndim == 3 else "mn"
    correction = -einsum(f"{axes},tn->tm", H, mean)
    variance = einsum(f"{axes},tnk,{axes[:-1]}k->tm", H, P, H)
    # Rounding may take the variance of a value that is known exactly below zero.
    variance = jnp.maximum(variance, 0)
    P = jnp.where(jnp.eye(size, dtype=bool)[None] & (P < 0), 0, P)
    valid, checks = _checked(model, parameters, record, density)
    numbers = mean, P, correction, variance, density
    return States._make((*nan_unless(valid, numbers, model, parameters), valid, checks))


@jit
def log_likelihood(
    model: "ErrorModel", parameters: Array, record: Array
) -> tuple[Array, dict[str, Array]]:
    density = _filter.log_likelihood(model._system(), parameters, record)
    valid, checks = _checked(model, parameters, record, density)
    return nan_unless(valid, density, model, parameters), checks


def _checked(
    model: "ErrorModel", parameters: Array, record: Array, density: Array
) -> tuple[Array, dict[str, Array]]:
    checks = conditions(model) | parameter_conditions(model, parameters)
    checks[_INFINITE] = ~jnp.isinf(record).any()
    is_sound, is_finite = jnp.stack(list(checks.values())).all(), jnp.isfinite(density)
    return is_sound & is_finite, checks | {_SINGULAR: is_finite | ~is_sound}
