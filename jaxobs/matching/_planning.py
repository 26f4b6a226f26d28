"""What a record would show, before there is one."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxobs._checks import nan_unless, require, shaped
from jaxobs._jit import jit
from jaxobs._linalg import dot
from jaxobs.matching import _estimation
from jaxobs.matching._algebra import in_turn
from jaxobs.matching._least_squares import Knowledge
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._resolution import Resolution
from jaxobs.matching._reweighted import Problem, Rank, planned
from jaxobs.matching._settings import Settings, usable
from jaxobs.matching._statistics import integers


def green_functions(
    model: ErrorModel,
    steps: int | None = None,
    *,
    present: ArrayLike | None = None,
    key: Array | None = None,
    **options: Any,
) -> Array:
    """The expected sample covariances for a unit of each parameter (eq. 10-14).

    Args:
        model: The errors' dynamics, and the terms of Q and R.
        steps: The record's length. None gives the steady state.
        present: (time, M), False where the record has a gap.
        key, **options: Those of `fit` that say what is matched, and `method`.

    Returns:
        (label, M, M, parameter), or (label, M, parameter) for diagonals, or if M is 1.

    >>> model = ErrorModel([[0.5]], [[1.0]], [[3.0]], [[1.0]])
    >>> green_functions(model, lags=(0, 1))[:, 0].round(6).tolist()
    [[4.0, 1.0], [4.0, 2.0]]
    """
    return _green(model, *_record(model, steps, present, key, options), key)


def resolution(
    model: ErrorModel,
    steps: int | None = None,
    parameters: Any = None,
    *,
    present: ArrayLike | None = None,
    fixed: Mapping[Any, Any] | None = None,
    prior_variance: Any = None,
    key: Array | None = None,
    **options: Any,
) -> Resolution:
    """Which parameters a planned record would determine, and how well.

    Args:
        model, steps, present, key, **options: As for `green_functions`.
        parameters: A guess at the truth. Without one the standard errors are NaN.
        fixed, prior_variance: As for `fit`.

    >>> model = ErrorModel([[0.0]], [[1.0]], [[1.0]], [[1.0]])  # Both are white.
    >>> resolution(model).describe()
    ['+1 Q1 -1 R1']
    """
    if parameters is not None:
        if steps is None:
            raise ValueError("Standard errors need the record's length, `steps`.")
        parameters = model._parameters(parameters)
        message = "`parameters` give a Q or R with a negative eigenvalue."
        require({message: model._system().admits(parameters)})
    settings, present = _record(model, steps, present, key, options)
    mean, dtype = None if prior_variance is None else 0.0, model.transition.dtype
    known = Knowledge.of(model.names, dtype, fixed, mean, prior_variance)
    return _resolve(model, settings, present, key, known, parameters)


def _record(
    model: ErrorModel, steps: int | None, present: Any, key: Any, options: dict
) -> tuple[Settings, Array]:
    if steps is None:
        if not model.is_stationary or options.get("method", "steady") != "steady":
            raise ValueError(
                "This model or `method` needs the record's length, `steps`."
            )
        # Steady weights do not depend on the length, so any above the lags will do.
        lags = integers("lags", options.get("lags", ()), 0)
        lags += integers("covariance_lags", options.get("covariance_lags", ()), 1)
        steps = max((2, *lags)) + 2
        options = options | {"method": "steady", "remove_trend": False, "period": ()}
    settings = Settings.of(model, steps, key, **options)
    shape = steps, model.num_series
    if settings.simulates:
        require({_estimation.SEMIDEFINITE: model._system().variances()})
    elif present is not None:
        raise ValueError("`present` needs `method='monte-carlo'` and a `key`.")
    present = jnp.ones(shape) if present is None else shaped("present", present, shape)
    require(
        {"`present` must be True or False throughout.": (present == 0) | (present == 1)}
    )
    record = jnp.where(present != 0, 0, jnp.nan)
    return settings, usable(record, settings.statistics.removal)


@jit
def _green(model: ErrorModel, settings: Settings, present: Array, key: Any) -> Array:
    green = settings.statistics.matrices(settings.moments(model, present, key).green)
    return nan_unless(_sound(model, settings), green, model)


@jit
def _resolve(
    model: ErrorModel,
    settings: Settings,
    present: Array,
    key: Any,
    known: Knowledge,
    parameters: Array | None,
) -> Resolution:
    system, moments = model._system(), settings.moments(model, present, key)
    used = settings.statistics.sample(present.astype(system.A.dtype), present)[1]
    guess = jnp.ones_like(known.held) if parameters is None else parameters
    guess = jnp.where(known.free, guess, known.held)
    size = dot(jnp.abs(moments.variance_green), jnp.abs(guess))
    problem = Problem(settings, system, moments, system.variances(), known, used, size)
    sound = _sound(model, settings)
    if parameters is None:
        rank, error = in_turn(Rank.of)(problem), jnp.nan * guess
    else:
        rank, error = in_turn(planned)(problem, guess)
        error = nan_unless(sound & system.admits(guess), error, model, guess)
    rank = Rank(*(jnp.where(sound, each, jnp.nan) for each in rank))
    return _estimation.resolution(model, settings, known, rank, error)


def _sound(model: ErrorModel, settings: Settings) -> Array:
    definite = model._system().variances().all() if settings.simulates else True
    return model.is_valid() & definite
