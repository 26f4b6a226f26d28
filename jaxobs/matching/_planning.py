"""What a record would show, before there is one."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxobs._checks import nan_unless, require, shaped
from jaxobs._jit import jit
from jaxobs._linalg import dot
from jaxobs.matching._algebra import looped_on_cpu
from jaxobs.matching._knowledge import Knowledge
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._resolution import Resolution, make_resolution
from jaxobs.matching._reweighted import Problem, Rank, expected_errors
from jaxobs.matching._settings import Settings
from jaxobs.matching._statistics import checked_integers


def green_functions(
    model: ErrorModel,
    steps: int | None = None,
    *,
    present: ArrayLike | None = None,
    key: Array | None = None,
    **options: Any,
) -> Array:
    """Work out the expected sample covariances, for a unit of each parameter.

    These are the G that `fit` uses. In an endless record they follow from Menemenlis
    and Chechelnitsky (2000, eq. 10-14):

        Y = H P H' + R
        Ys = H Aˢ P H'
        Ds = 2 Y - Ys - Ys'

    Y is the covariance of the departures d(t), Ys that of d(t + s) with d(t), and Ds
    that of d(t + s) - d(t). A, H and R are those of the `ErrorModel`, and P is the
    covariance of its state. Given `steps`, the result also allows for the record's
    length and for what is removed from it.

    Args:
        model: The errors' dynamics, and the terms of Q and R.
        steps: The length of the record. By default it is endless.
        present: False where the record has a gap, of shape (time, M). It needs
            `method="monte-carlo"`.
        key: The random key for "monte-carlo".
        **options: The options of `fit` that say what is matched and removed, and its
            `method` and `samples`.

    Returns:
        The Green's functions, of shape (label, M, M, parameter). For diagonals, or if M
        is 1, the shape is (label, M, parameter).

    Examples:
        The rows are Y and D1, and the columns are the terms of Q and R. The white
        errors of the data count twice in a difference.

        >>> from jaxobs import matching
        >>> model = matching.ErrorModel([[0.5]], [[1.0]], [[3.0]], [[1.0]])
        >>> matching.green_functions(model, lags=(0, 1))[:, 0].round(6).tolist()
        [[4.0, 1.0], [4.0, 2.0]]
    """
    settings, usable = _plan_record(model, steps, present, key, options)
    return _green_functions(model, settings, usable, key)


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
    """Find which parameters a planned record would determine, and how well.

    It needs no data. A combination of the parameters is unresolved if it lies in the
    null space of the Green's functions, and so changes no covariance that is matched
    (Menemenlis and Chechelnitsky 2000, eq. 19-24).

    Args:
        model: The errors' dynamics, and the terms of Q and R.
        steps: The length of the record. By default it is endless.
        parameters: A guess at the true parameters, which needs `steps`. Without one
            the standard errors are NaN.
        present: False where the record has a gap, of shape (time, M). It needs
            `method="monte-carlo"`.
        fixed: The values of any parameters to hold, by name or by index.
        prior_variance: The covariance of a prior, as a number, a diagonal or a matrix.
            An infinite variance means no prior on that parameter.
        key: The random key for "monte-carlo".
        **options: The options of `fit` that say what is matched and removed, and its
            `method`, `weights` and `samples`.

    Returns:
        The rank, the null space, and the standard errors that a fit would have.

    Examples:
        With A = 0 the model's error is as white as the data's, so only their sum can
        be found: raising one and lowering the other changes nothing.

        >>> from jaxobs import matching
        >>> model = matching.ErrorModel([[0.0]], [[1.0]], [[1.0]], [[1.0]])
        >>> matching.resolution(model).describe()
        ['+1 Q1 -1 R1']
    """
    if parameters is not None:
        if steps is None:
            raise ValueError("Standard errors need the record's length, `steps`.")
        parameters = model._checked_parameters(parameters)
        message = "`parameters` give a Q or R with a negative eigenvalue."
        require({message: model._system().admits(parameters)})
    settings, usable = _plan_record(model, steps, present, key, options)
    prior_mean = None if prior_variance is None else 0.0  # The errors do not need it.
    dtype = model.transition.dtype
    known = Knowledge.of(model.names, dtype, fixed, prior_mean, prior_variance)
    return _resolution(model, settings, usable, key, known, parameters)


def _plan_record(
    model: ErrorModel, steps: int | None, present: Any, key: Any, options: dict
) -> tuple[Settings, Array]:
    """Return the settings of a planned fit, and where its record has usable data."""
    if steps is None:
        if not model.is_stationary or options.get("method", "steady") != "steady":
            raise ValueError(
                "This model or `method` needs the record's length, `steps`."
            )
        # Steady weights do not depend on the length, so any above the lags will do.
        lags = checked_integers("lags", options.get("lags", ()), least=0)
        lags += checked_integers(
            "covariance_lags", options.get("covariance_lags", ()), least=1
        )
        steps = max((2, *lags)) + 2
        options = options | {"method": "steady", "remove_trend": False, "period": ()}
    settings = Settings.of(model, steps, key, **options)
    settings.check_terms(model)
    if present is not None and not settings.simulates:
        raise ValueError("`present` needs `method='monte-carlo'` and a `key`.")
    shape = steps, model.num_series
    present = jnp.ones(shape) if present is None else shaped("present", present, shape)
    is_boolean = (present == 0) | (present == 1)
    require({"`present` must be True or False throughout.": is_boolean})
    stand_in_record = jnp.where(present != 0, 0, jnp.nan)
    return settings, settings.statistics.removal.usable(stand_in_record)


@jit
def _green_functions(
    model: ErrorModel, settings: Settings, present: Array, key: Any
) -> Array:
    green = settings.moments(model, present, key).green
    matrices = settings.statistics.as_matrices(green)
    return nan_unless(_is_usable(model, settings), matrices, model)


@jit
def _resolution(
    model: ErrorModel,
    settings: Settings,
    present: Array,
    key: Any,
    known: Knowledge,
    parameters: Array | None,
) -> Resolution:
    """Do the work of `resolution`, on arguments that have been checked."""
    system = model._system()
    moments = settings.moments(model, present, key)
    _, used = settings.statistics.sample(present.astype(system.A.dtype), present)
    guess = jnp.ones_like(known.fixed_values) if parameters is None else parameters
    guess = jnp.where(known.free, guess, known.fixed_values)
    problem = Problem(
        settings=settings,
        system=system,
        moments=moments,
        is_variance=system.is_variance(),
        known=known,
        used=used,
        series_variance=dot(jnp.abs(moments.variance_green), jnp.abs(guess)),
    )
    is_usable = _is_usable(model, settings)
    if parameters is None:
        rank = looped_on_cpu(Rank.of)(problem)
        error = jnp.full_like(guess, jnp.nan)
    else:
        rank, error = looped_on_cpu(expected_errors)(problem, guess)
        error = nan_unless(is_usable & system.admits(guess), error, model, guess)
    rank = Rank(*(jnp.where(is_usable, field, jnp.nan) for field in rank))
    return make_resolution(model, problem, rank, error)


def _is_usable(model: ErrorModel, settings: Settings) -> Array:
    """Return whether the model is valid and, if need be, can be simulated."""
    if settings.simulates:
        return model.is_valid() & model._system().is_variance().all()
    return model.is_valid()
