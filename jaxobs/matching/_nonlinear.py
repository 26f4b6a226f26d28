"""Parameters that enter non-linearly: length scales in Q and R, or A itself."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike

from jaxobs._checks import as_floats, require, with_closure
from jaxobs._choices import check_choice
from jaxobs._jit import jit
from jaxobs._stats import Z_95, Estimate, Fit, Flag, fit, flagged
from jaxobs.matching._algebra import in_turn
from jaxobs.matching._estimation import SEMIDEFINITE
from jaxobs.matching._kalman import regression
from jaxobs.matching._least_squares import Knowledge, Weights
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._removal import REMOVED, Removal
from jaxobs.matching._reweighted import Problem, planned
from jaxobs.matching._settings import METHODS, Settings, check_record, usable

Parameters = dict[str, Array]

_ROUNDS = 3


class NonlinearFit(NamedTuple):
    """The result of `fit_nonlinear`.

    Attributes:
        parameters: An `Estimate` for each name.
        model: What `build` makes of their values.
        loss: Half the cost of eq. 18, or the negative log likelihood.
        converged: Whether the search ended at a minimum.
    """

    parameters: dict[str, Estimate]
    model: ErrorModel
    loss: Array
    converged: Array


class Builder(eqx.Module):
    """The search takes logarithms, so it is handed exp(x) for a signed parameter x."""

    build: Partial
    signed: frozenset[str] = eqx.field(static=True)

    def __call__(self, positive: Parameters) -> ErrorModel:
        return self.build(self.mapped(jnp.log, positive))

    def mapped(self, function: Callable, parameters: Parameters) -> Parameters:
        return {
            n: function(x) if n in self.signed else x for n, x in parameters.items()
        }


def fit_nonlinear(
    build: Callable[[Parameters], ErrorModel],
    start: dict[str, Any],
    departures: ArrayLike,
    *,
    signed: Collection[str] = (),
    fixed: Collection[str] = (),
    method: str = "exact",
    key: Array | None = None,
    **options: Any,
) -> NonlinearFit:
    """Fit any parameters of an error model, by gradient.

    Args:
        build: From a dictionary of parameters to an `ErrorModel`, whose terms are
            summed as they stand to give Q and R.
        start: Each parameter's first guess, a number or an array. The search is local.
        departures: (time, M), as for `fit`.
        signed: Names that may be negative, and should be of order one. The rest are
            kept positive.
        fixed: Names to hold at their first guess.
        method: One of `fit`'s, to match covariances; or "likelihood", to maximise that
            of a Kalman filter, which takes gaps and varying models as they come.
        key, **options: Those of `fit` that say what is matched, removed and simulated.

    It runs under `jit` and `vmap`. It is differentiable in the departures, the fixed
    parameters, and whatever `build` closes over.
    """
    check_choice("method", method, (*METHODS, "likelihood"))
    if isinstance(fixed, Mapping):
        raise TypeError("`fixed` takes names only here. Put their values in `start`.")
    if unknown := {*signed, *fixed} - set(start):
        raise ValueError(
            f"`signed` or `fixed` names {sorted(unknown)}, not in `start`."
        )
    guess = {name: as_floats(value) for name, value in start.items()}
    positive = set(start) - {*signed, *fixed}
    require(
        {f"`{n}` must start positive, or be `signed`.": guess[n] > 0 for n in positive}
    )
    if not isinstance(model := build(guess), ErrorModel):
        raise TypeError(
            f"`build` must return an ErrorModel, got {type(model).__name__}."
        )
    record = model._record(departures)
    guess = {name: value.astype(record.dtype) for name, value in guess.items()}
    builder = Builder(with_closure(build, guess), frozenset(signed) - set(fixed))
    guess = builder.mapped(jnp.exp, guess)
    if method == "likelihood":
        if unused := sorted(set(options) - set(REMOVED)):
            raise TypeError(f"The likelihood takes only {REMOVED}, got {unused}.")
        removal = Removal.of(len(record), **options)
        check_record(record, removal, takes_gaps=True)
        return _by_likelihood(builder, guess, record, removal, fixed)
    settings = Settings.of(model, len(record), key, method=method, **options)
    check_record(record, settings.statistics.removal, takes_gaps=settings.simulates)
    if settings.simulates:
        require({SEMIDEFINITE: model._system().variances()})
    return _by_matching(Target(builder, settings, record, key), guess, fixed)


def most_likely(
    model: ErrorModel,
    start: Array,
    record: Array,
    removal: Removal,
    free: np.ndarray,
    variances: np.ndarray,
) -> NonlinearFit:
    """The model's own linear parameters."""
    names = np.array(model.names)
    signed = frozenset(names[free & ~variances].tolist())
    builder = Builder(Partial(_weighted, model), signed)
    guess = builder.mapped(jnp.exp, dict(zip(model.names, start, strict=True)))
    return _by_likelihood(builder, guess, record, removal, names[~free].tolist())


def _weighted(model: ErrorModel, parameters: Parameters) -> ErrorModel:
    weights = jnp.stack([parameters[name] for name in model.names])
    first, second = jnp.split(weights, [len(model.model_basis)])
    return model._replace(
        model_basis=jax.vmap(jnp.multiply)(first, model.model_basis),
        observation_basis=jax.vmap(jnp.multiply)(second, model.observation_basis),
    )


def _ones(model: ErrorModel) -> Array:
    return jnp.ones(len(model.names), model.transition.dtype)


def _unlikelihood(
    parameters: Parameters, builder: Builder, record: Array, removal: Removal
) -> Array:
    model = builder(parameters)
    fitted = regression(model._system(), _ones(model), record, removal)
    return jnp.where(model.is_valid(), -fitted.log_likelihood, jnp.nan)


def _by_likelihood(
    builder: Builder, guess: Parameters, record: Array, removal: Removal, fixed: Any
) -> NonlinearFit:
    count = usable(record, removal).sum()
    found = fit(
        _unlikelihood, guess, builder, record, removal, count=count, fixed=fixed
    )
    deviations = {n: _relative_error(e) for n, e in found.estimates.items()}
    return _result(builder, found, deviations, fixed, record, removal)


def _relative_error(estimate: Estimate) -> Array:
    error = estimate.standard_error
    is_finite = jnp.isfinite(error)
    divisor = jnp.where(is_finite, estimate.value, 1)
    return jnp.where(is_finite, jnp.where(is_finite, error, 0) / divisor, error)


class Target(NamedTuple):
    """What a search by matching aims at."""

    builder: Builder
    settings: Settings
    record: Array
    key: Array | None

    def problem(self, parameters: Parameters) -> tuple[Problem, Array]:
        """That of `fit` for the model which the parameters give, and the sample."""
        model, statistics = self.builder(parameters), self.settings.statistics
        present = usable(self.record, statistics.removal)
        sample, used = statistics.sample(self.record, present)
        moments = self.settings.moments(model, present, self.key)
        sound = model.is_valid() & (present.all() | self.settings.simulates)
        known = Knowledge.of(model.names, sample.dtype, None, None, None)
        size, system = moments.variance_green.sum(axis=1), model._system()
        problem = Problem(self.settings, system, moments, known.free, known, used, size)
        return problem, jnp.where(sound, sample, jnp.nan)


def _misfit(parameters: Parameters, target: Target, weights: Weights) -> Array:
    problem, sample = target.problem(parameters)
    return (weights.whiten(sample - problem.moments.green.sum(axis=-1)) ** 2).sum() / 2


@jit
def _weights(parameters: Parameters, target: Target) -> Weights:
    problem = target.problem(parameters)[0]
    return problem.weights(jnp.ones_like(problem.known.held))


@jit
def _deviations(free: Parameters, held: Parameters, target: Target) -> Parameters:
    """Of the logarithms: the linear fit's, with the Jacobian for Green's functions."""
    point, unravel = ravel_pytree(jax.tree.map(jnp.log, free))

    def expected(point: Array) -> tuple[tuple[Array, Any], Problem]:
        problem = target.problem(unravel(jnp.exp(point)) | held)[0]
        both = problem.moments.green, problem.moments.green_noise
        return jax.tree.map(lambda x: x.sum(axis=-1), both), problem

    jacobians, problem = jax.jacfwd(expected, has_aux=True)(point)
    moments = eqx.tree_at(
        lambda m: (m.green, m.green_noise),
        problem.moments,
        jacobians,
        is_leaf=lambda x: x is None,
    )
    known = Knowledge(jnp.ones_like(point, bool), jnp.zeros_like(point), None, None)
    ones = jnp.ones_like(problem.known.held)
    return unravel(
        in_turn(planned)(problem._replace(moments=moments, known=known), ones)[1]
    )


def _by_matching(target: Target, guess: Parameters, fixed: Any) -> NonlinearFit:
    removal = target.settings.statistics.removal
    count, found = usable(target.record, removal).sum(), None
    for _ in range(_ROUNDS):
        weights = _weights(guess, target)
        found = fit(_misfit, guess, target, weights, count=count, fixed=fixed)
        guess = {name: each.value for name, each in found.estimates.items()}
    assert found is not None
    held = {name: guess.pop(name) for name in set(fixed)}
    deviations = _deviations(guess, held, target) if guess else {}
    return _result(target.builder, found, deviations, fixed, target.record, removal)


def _result(
    builder: Builder,
    found: Fit,
    deviations: Parameters,
    fixed: Any,
    record: Array,
    removal: Removal,
) -> NonlinearFit:
    message = "The loss is not finite at `start`: Q and R must be covariances there."
    require({message: jnp.isfinite(found.loss)})
    model = builder({name: each.value for name, each in found.estimates.items()})
    doubts = flagged(
        {
            Flag.NOT_DEFINITE: ~model._system().admits(_ones(model)),
            Flag.TOO_FEW: ~usable(record, removal).any(axis=0).all(),
        }
    )
    estimates = dict(found.estimates)
    for name in set(estimates) - set(fixed):
        old, deviation = estimates[name], deviations[name]
        value, error, margin = jnp.log(old.value), deviation, Z_95 * deviation
        low, high = value - margin, value + margin
        if name not in builder.signed:
            value, low, high = old.value, jnp.exp(low), jnp.exp(high)
            error = value * deviation
        open_ = flagged({Flag.NOT_IDENTIFIABLE: ~(margin < np.log(10))})
        flags = old.flags | open_ | doubts
        estimates[name] = Estimate(value, error, low, high, old.count, flags)
    return NonlinearFit(estimates, model, found.loss, found.converged)
