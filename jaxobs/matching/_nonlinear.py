"""Parameters that enter non-linearly: length scales in Q and R, or A itself.

The search works on the logarithms of positive numbers. A signed parameter x is
therefore handed to it as exp(x). These are the *search values*.
"""

import dataclasses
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
from jaxobs.matching._algebra import looped_on_cpu
from jaxobs.matching._knowledge import Knowledge
from jaxobs.matching._least_squares import Weights
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._regression import regression
from jaxobs.matching._removal import REMOVAL_OPTIONS, Removal
from jaxobs.matching._reweighted import Problem, expected_errors
from jaxobs.matching._settings import METHODS, Settings, check_record

Parameters = dict[str, Array]

_SEARCHES = 3  # Each has the weights of the model that the one before it fitted.
# A search value is not identifiable if its interval reaches this factor either way.
_WIDEST_FACTOR = 10


class NonlinearFit(NamedTuple):
    """The result of `fit_nonlinear` and of `Match.likelihood`.

    Attributes:
        parameters: An `Estimate` for each name.
        model: The error model that their values give, with the weights in its terms.
        loss: Half the cost of matching, or the negative log likelihood.
        converged: Whether the search ended at a minimum.

    Examples:
        The departures are simulated with Q = 1 and R = 4.

        >>> import jax
        >>> from jaxobs import matching
        >>> model = matching.ErrorModel([[0.9]], [[1.0]], [[1.0]], [[1.0]])
        >>> departures = model.simulate([1.0, 4.0], jax.random.key(0), 4000)
        >>> result = matching.fit(model, departures).likelihood(model)
        >>> print(result.converged, result.parameters["R1"].value.round())
        True 4.0
    """

    parameters: dict[str, Estimate]
    model: ErrorModel
    loss: Array
    converged: Array


class _Builder(eqx.Module):
    """A function from the search values to an error model.

    Attributes:
        build: The function that takes the parameters themselves.
        signed: The names of the parameters whose search value is their exponential.
    """

    build: Partial
    signed: frozenset[str] = eqx.field(static=True)

    def __call__(self, search_values: Parameters) -> ErrorModel:
        return self.build(self._map_signed(jnp.log, search_values))

    def search_values(self, parameters: Parameters) -> Parameters:
        return self._map_signed(jnp.exp, parameters)

    def _map_signed(self, function: Callable, values: Parameters) -> Parameters:
        return {
            name: function(value) if name in self.signed else value
            for name, value in values.items()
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
    """Fit any parameters of an error model, by following the gradient.

    `fit` estimates only the weights of known terms. This also estimates what enters in
    any other way, such as a length scale in Q or an entry of A. It minimises the same
    cost as `fit`, or else maximises a Kalman filter's restricted likelihood.

    It runs under `jit` and `vmap`. It is differentiable in the departures, the fixed
    parameters, and whatever `build` closes over.

    Args:
        build: A function from a dictionary of parameters to an `ErrorModel`, whose
            terms are summed as they stand to give Q and R.
        start: Each parameter's first guess, a number or an array, by name. The search
            is local.
        departures: The record, of shape (time, M): data minus a free run of the model,
            at equal steps.
        signed: The names of the parameters that may be negative. They should be of
            order one. The rest are kept positive.
        fixed: The names of the parameters to hold at their first guess.
        method: One of the methods of `fit`, to match covariances; or "likelihood",
            which takes gaps and varying models as they come.
        key: The random key for "monte-carlo".
        **options: The options of `fit` that say what is matched, removed and simulated.
            The likelihood takes only `remove_mean`, `remove_trend` and `period`.

    Returns:
        An estimate of each parameter, and the model that they give.

    Examples:
        The departures are simulated with A = 0.8, and A is then estimated.

        >>> import jax
        >>> from jaxobs import matching
        >>> def build(parameters):
        ...     A = parameters["damping"] * jax.numpy.ones((1, 1))
        ...     return matching.ErrorModel(A, [[1.0]], [[1.0]], [[0.1]])
        >>> truth = build({"damping": 0.8})
        >>> departures = truth.simulate([1, 1], jax.random.key(0), 4000)
        >>> result = matching.fit_nonlinear(
        ...     build, {"damping": 0.5}, departures, method="likelihood"
        ... )
        >>> print(f"{result.parameters['damping'].value:.1f}")
        0.8
    """
    check_choice("method", method, (*METHODS, "likelihood"))
    guess = _checked_start(start, signed, fixed)
    model = build(guess)
    if not isinstance(model, ErrorModel):
        raise TypeError(
            f"`build` must return an ErrorModel, got {type(model).__name__}."
        )
    record = model._checked_record(departures)
    guess = {name: value.astype(record.dtype) for name, value in guess.items()}
    builder = _Builder(with_closure(build, guess), frozenset(signed) - set(fixed))
    guess = builder.search_values(guess)
    if method == "likelihood":
        if unused := sorted(set(options) - set(REMOVAL_OPTIONS)):
            raise TypeError(
                f"The likelihood takes only {REMOVAL_OPTIONS}, got {unused}."
            )
        removal = Removal.of(len(record), **options)
        check_record(record, removal, takes_gaps=True)
        return _fit_by_likelihood(builder, guess, record, removal, fixed)
    settings = Settings.of(model, len(record), key, method=method, **options)
    check_record(record, settings.statistics.removal, takes_gaps=settings.simulates)
    settings.check_terms(model)
    return _fit_by_matching(_Matching(builder, settings, record, key), guess, fixed)


def _checked_start(
    start: dict[str, Any], signed: Collection[str], fixed: Collection[str]
) -> Parameters:
    """Return the first guesses as floats, if they suit `signed` and `fixed`."""
    if isinstance(fixed, Mapping):
        raise TypeError("`fixed` takes names only here. Put their values in `start`.")
    if unknown := {*signed, *fixed} - set(start):
        raise ValueError(
            f"`signed` or `fixed` names {sorted(unknown)}, not in `start`."
        )
    guess = {name: as_floats(value) for name, value in start.items()}
    for name in set(start) - {*signed, *fixed}:
        require({f"`{name}` must start positive, or be `signed`.": guess[name] > 0})
    return guess


def fit_weights_by_likelihood(
    model: ErrorModel,
    start: Array,
    record: Array,
    removal: Removal,
    is_free: np.ndarray,
    is_variance: np.ndarray,
) -> NonlinearFit:
    """Fit the weights of a model's own terms, keeping the variances positive."""
    names = np.array(model.names)
    signed = frozenset(names[is_free & ~is_variance].tolist())
    builder = _Builder(Partial(_with_weighted_terms, model), signed)
    guess = builder.search_values(dict(zip(model.names, start, strict=True)))
    return _fit_by_likelihood(builder, guess, record, removal, names[~is_free].tolist())


def _with_weighted_terms(model: ErrorModel, parameters: Parameters) -> ErrorModel:
    """Return the model with each term multiplied by the parameter of its name."""
    weights = jnp.stack([parameters[name] for name in model.names])
    Q_weights, R_weights = jnp.split(weights, [len(model.model_basis)])
    return dataclasses.replace(
        model,
        model_basis=jax.vmap(jnp.multiply)(Q_weights, model.model_basis),
        observation_basis=jax.vmap(jnp.multiply)(R_weights, model.observation_basis),
    )


def _unit_weights(model: ErrorModel) -> Array:
    """Return the parameters that sum a model's terms as they stand."""
    return jnp.ones(len(model.names), model.transition.dtype)


def _negative_log_likelihood(
    search_values: Parameters, builder: _Builder, record: Array, removal: Removal
) -> Array:
    model = builder(search_values)
    fitted = regression(model._system(), _unit_weights(model), record, removal)
    return jnp.where(model.is_valid(), -fitted.log_likelihood, jnp.nan)


def _fit_by_likelihood(
    builder: _Builder, guess: Parameters, record: Array, removal: Removal, fixed: Any
) -> NonlinearFit:
    """Maximise the restricted likelihood, whose curvature gives the errors."""
    count = removal.usable(record).sum()
    search = fit(
        _negative_log_likelihood,
        guess,
        builder,
        record,
        removal,
        count=count,
        fixed=fixed,
    )
    log_errors = {
        name: _relative_error(estimate) for name, estimate in search.estimates.items()
    }
    return _make_result(builder, search, log_errors, fixed, record, removal)


def _relative_error(estimate: Estimate) -> Array:
    """Return the standard error over the value, which is the logarithm's error."""
    error = estimate.standard_error
    # An infinite error is kept out of the division, where it would spoil gradients.
    is_finite = jnp.isfinite(error)
    divisor = jnp.where(is_finite, estimate.value, 1)
    return jnp.where(is_finite, jnp.where(is_finite, error, 0) / divisor, error)


class _Matching(NamedTuple):
    """All that a search by covariance matching needs, but for the search values."""

    builder: _Builder
    settings: Settings
    record: Array
    key: Array | None

    def linear_problem(self, search_values: Parameters) -> tuple[Problem, Array]:
        """Return the problem that `fit` would pose for one model, and the sample.

        The sample statistics are NaN if the model or the record cannot be used.
        """
        model = self.builder(search_values)
        statistics = self.settings.statistics
        present = statistics.removal.usable(self.record)
        sample, used = statistics.sample(self.record, present)
        moments = self.settings.moments(model, present, self.key)
        known = Knowledge.nothing(len(model.names), sample.dtype)
        problem = Problem(
            settings=self.settings,
            system=model._system(),
            moments=moments,
            is_variance=jnp.ones_like(known.free),  # No bounds are applied here.
            known=known,
            used=used,
            series_variance=moments.variance_green.sum(axis=1),
        )
        is_usable = model.is_valid() & (present.all() | self.settings.simulates)
        return problem, jnp.where(is_usable, sample, jnp.nan)


def _half_cost(
    search_values: Parameters, matching: _Matching, weights: Weights
) -> Array:
    problem, sample = matching.linear_problem(search_values)
    expected = problem.moments.green.sum(axis=-1)
    return (weights.whiten(sample - expected) ** 2).sum() / 2


@jit
def _matching_weights(search_values: Parameters, matching: _Matching) -> Weights:
    """Return the weights that would be best if those search values were true."""
    problem, _ = matching.linear_problem(search_values)
    return problem.weights(jnp.ones_like(problem.known.fixed_values))


@jit
def _matching_log_errors(
    free: Parameters, fixed: Parameters, matching: _Matching
) -> Parameters:
    """Return the standard errors of the logarithms of the free search values.

    They are those of a linear fit, with the Jacobian in place of Green's functions.
    """
    logarithms, unravel = ravel_pytree(jax.tree.map(jnp.log, free))

    def expected_statistics(logarithms: Array) -> tuple[tuple[Array, Any], Problem]:
        problem, _ = matching.linear_problem(unravel(jnp.exp(logarithms)) | fixed)
        by_term = problem.moments.green, problem.moments.green_noise
        return jax.tree.map(lambda x: x.sum(axis=-1), by_term), problem

    jacobians, problem = jax.jacfwd(expected_statistics, has_aux=True)(logarithms)
    moments = eqx.tree_at(
        lambda moments: (moments.green, moments.green_noise),
        problem.moments,
        jacobians,
        is_leaf=lambda x: x is None,
    )
    known = Knowledge.nothing(len(logarithms), logarithms.dtype)
    linearised = problem._replace(moments=moments, known=known)
    unit_weights = jnp.ones_like(problem.known.fixed_values)
    _, errors = looped_on_cpu(expected_errors)(linearised, unit_weights)
    return unravel(errors)


def _fit_by_matching(
    matching: _Matching, guess: Parameters, fixed: Any
) -> NonlinearFit:
    """Minimise the cost several times, each with the weights of the last result."""
    record, removal = matching.record, matching.settings.statistics.removal
    count = removal.usable(record).sum()
    search = None
    for _ in range(_SEARCHES):
        weights = _matching_weights(guess, matching)
        search = fit(_half_cost, guess, matching, weights, count=count, fixed=fixed)
        guess = _best_values(search)
    assert search is not None
    fixed_values = {name: guess[name] for name in set(fixed)}
    free = {name: value for name, value in guess.items() if name not in fixed_values}
    log_errors = _matching_log_errors(free, fixed_values, matching) if free else {}
    return _make_result(matching.builder, search, log_errors, fixed, record, removal)


def _best_values(search: Fit) -> Parameters:
    return {name: estimate.value for name, estimate in search.estimates.items()}


def _make_result(
    builder: _Builder,
    search: Fit,
    log_errors: Parameters,
    fixed: Any,
    record: Array,
    removal: Removal,
) -> NonlinearFit:
    """Turn the search values, and their logarithms' errors, into flagged estimates."""
    message = "The loss is not finite at `start`: Q and R must be covariances there."
    require({message: jnp.isfinite(search.loss)})
    model = builder(_best_values(search))
    shared_flags = flagged(
        {
            Flag.NOT_DEFINITE: ~model._system().admits(_unit_weights(model)),
            Flag.TOO_FEW: ~removal.usable(record).any(axis=0).all(),
        }
    )
    estimates = dict(search.estimates)
    for name in set(estimates) - set(fixed):
        searched, log_error = estimates[name], log_errors[name]
        logarithm = jnp.log(searched.value)
        margin = Z_95 * log_error
        if name in builder.signed:  # The logarithm is the parameter itself.
            value, error = logarithm, log_error
            low = logarithm - margin
            high = logarithm + margin
        else:
            value = searched.value
            error = value * log_error
            low = jnp.exp(logarithm - margin)
            high = jnp.exp(logarithm + margin)
        is_identified = margin < np.log(_WIDEST_FACTOR)
        flags = searched.flags | shared_flags
        flags |= flagged({Flag.NOT_IDENTIFIABLE: ~is_identified})
        estimates[name] = Estimate(value, error, low, high, searched.count, flags)
    return NonlinearFit(estimates, model, search.loss, search.converged)
