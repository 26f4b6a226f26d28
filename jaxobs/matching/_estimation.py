"""From a record to every number in a `Match`, in one compiled program."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc
from jaxtyping import Array

from jaxobs._checks import nan_unless
from jaxobs._jit import jit
from jaxobs._linalg import dot, root_or_zero
from jaxobs._stats import Estimate, Flag, flagged, normal_estimate
from jaxobs.matching._algebra import einsum, epsilon, looped_on_cpu, one_if_zero
from jaxobs.matching._knowledge import Knowledge
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._null_space import is_unresolved, null_dimension, standard_errors
from jaxobs.matching._resolution import make_resolution
from jaxobs.matching._reweighted import Problem, ReweightedFit, fit_reweighted
from jaxobs.matching._settings import Settings, is_varying
from jaxobs.matching._validity import NOT_SEMIDEFINITE, TOO_SLOW, all_hold, model_checks

_IMPRECISE = (
    "The precision is too low for this fit: the errors are too slow, or the statistics "
    "too alike. Use float64."
)

FEWEST_VALUES = 30  # An estimate from fewer departures is flagged.
# A cost is too high if it is over so many times its mean, and also this unlikely.
_INCONSISTENT_RATIO = 1.25
_INCONSISTENT_P_VALUE = 1e-6


class Request(eqx.Module):
    """All that `fit` was asked, but for the model and the record."""

    settings: Settings
    known: Knowledge
    key: Array | None
    reweightings: int = eqx.field(static=True)
    non_negative: bool = eqx.field(static=True)


class _Validity(NamedTuple):
    """Whether a fit can be used, the checks that decide it, and the flags they set."""

    valid: Array
    checks: dict[str, Array]
    flags: dict[Flag, Array]


@jit
def match_fields(model: ErrorModel, record: Array, request: Request) -> dict[str, Any]:
    """Fit a record, and return the fields of its `Match` by name."""
    settings, known = request.settings, request.known
    statistics = settings.statistics
    system = model._system()
    present = statistics.removal.usable(record) & is_varying(record)[None]
    sample, used = statistics.sample(record, present)
    sample_variances, _ = statistics.only_variances().sample(record, present)
    problem = Problem(
        settings=settings,
        system=system,
        moments=settings.moments(model, present, request.key),
        is_variance=system.is_variance(),
        known=known,
        used=used,
        series_variance=sample_variances[:, 0],
    )
    run_fit = partial(
        fit_reweighted,
        reweightings=request.reweightings,
        non_negative=request.non_negative,
    )
    fit: ReweightedFit = looped_on_cpu(run_fit)(problem, sample)
    solution, null = fit.solution, fit.rank.null_space
    valid, checks, flags = _judge_validity(model, problem, fit, record, present)

    def nan_if_invalid(values: Any) -> Any:
        return nan_unless(valid, values, model, known)

    def nan_if_unused(values: Array) -> Array:
        return jnp.where(statistics.is_informative & ~used, jnp.nan, values)

    parameters = jnp.where(is_unresolved(null), jnp.nan, solution.parameters)
    parameters = nan_if_invalid(parameters)
    error = nan_if_invalid(standard_errors(fit.covariance, solution.unit, null))
    count = present.sum()
    interval = normal_estimate(parameters, error, count)
    minimum_norm = solution.parameters - dot(dot(null, solution.parameters), null)

    cost = nan_if_invalid(solution.cost)
    freedom, p_value = _test_cost(problem, fit, cost)
    is_cost_high = cost > _INCONSISTENT_RATIO * freedom
    flags |= {
        Flag.NOT_IDENTIFIABLE: valid & is_unresolved(fit.rank.data_null_space),
        Flag.NOT_CONVERGED: jnp.abs(fit.last_step) > error,
        Flag.NEGATIVE: problem.is_variance & (parameters < 0),
        Flag.AT_LIMIT: valid & solution.at_limit,
        Flag.INCONSISTENT: is_cost_high & (p_value < _INCONSISTENT_P_VALUE),
    }
    flags = {flag: jnp.broadcast_to(x, parameters.shape) for flag, x in flags.items()}

    fitted = dot(problem.moments.green, solution.parameters)
    scores = _standardised_residuals(problem, fit, sample - fitted)
    share = _explained_share(
        problem, fit, len(model.model_basis), present.sum(axis=0), valid
    )
    return {
        "parameters": parameters,
        "standard_error": error,
        "low": interval.low,
        "high": interval.high,
        "flags": flagged(flags),
        "covariance": nan_if_invalid(_covariance_in_user_units(fit)),
        "count": count,
        "valid": valid,
        "checks": checks,
        "minimum_norm": nan_if_invalid(minimum_norm),
        "admissible": nan_if_invalid(fit.admissible),
        "resolution": make_resolution(model, problem, fit.rank, error),
        "sample": statistics.as_matrices(nan_if_unused(sample)),
        "fitted": statistics.as_matrices(nan_if_invalid(nan_if_unused(fitted))),
        "residual": statistics.as_matrices(
            nan_if_invalid(nan_if_unused(scores)), are_scores=True
        ),
        "cost": cost,
        "freedom": freedom,
        "p_value": p_value,
        "explained_share": nan_if_invalid(share),
        "_record": record,
        "_request": request,
    }


def _judge_validity(
    model: ErrorModel,
    problem: Problem,
    fit: ReweightedFit,
    record: Array,
    present: Array,
) -> _Validity:
    """Judge the model, the record and the precision, and blame the one at fault."""
    simulates, is_variance = problem.settings.simulates, problem.is_variance
    is_not_negative = problem.known.fixed_values >= 0
    checks = model_checks(model._arrays()) | {
        NOT_SEMIDEFINITE: is_variance.all() | (not simulates),
        "A fixed variance is negative.": is_not_negative.all(where=is_variance),
    }
    is_model_sound = all_hold(checks)
    is_too_slow = ~checks.get(TOO_SLOW, jnp.array(True))

    if simulates:  # Gaps are allowed, and an empty series is only left out and flagged.
        has_enough = present.any(axis=0).all()
        has_data = present.any()
    else:
        has_enough = has_data = present.all()
    has_data &= ~jnp.isinf(record).any()
    checks["`departures` has gaps, or values that cannot be used."] = has_data

    is_input_sound = is_model_sound & has_data
    is_finite = jnp.isfinite(fit.solution.cost) & jnp.isfinite(fit.covariance).all()
    is_precise = (is_finite & fit.is_precise) | ~is_input_sound
    checks[_IMPRECISE] = is_precise
    flags = {
        Flag.TOO_FEW: ~has_enough | (present.sum() < FEWEST_VALUES),
        Flag.NOT_DEFINITE: ~is_model_sound & ~is_too_slow,
        Flag.LOW_PRECISION: ~is_precise | is_too_slow,
    }
    return _Validity(is_input_sound & is_precise, checks, flags)


def _test_cost(
    problem: Problem, fit: ReweightedFit, cost: Array
) -> tuple[Array, Array]:
    """Return the cost's degrees of freedom, and the p-value of its chi-square test."""
    equations = (fit.variance > 0).sum() + problem.known.has_prior.sum()
    unknowns = problem.known.free.sum() - null_dimension(fit.rank.null_space)
    freedom = equations - unknowns
    p_value = gammaincc(jnp.maximum(freedom, 1).astype(cost.dtype) / 2, cost / 2)
    is_testable = (freedom > 0) & problem.settings.full_weights
    return freedom, jnp.where(is_testable, p_value, jnp.nan)


def _covariance_in_user_units(fit: ReweightedFit) -> Array:
    """Return the covariance of the parameters, with NaN where it cannot be given."""
    unresolved = is_unresolved(fit.rank.null_space)
    # The square of a standard error may lie outside the range of the precision.
    units = jnp.outer(fit.solution.unit, fit.solution.unit)
    is_in_range = (units * epsilon(units) ** 0.25 > 0) & jnp.isfinite(units)
    is_blank = unresolved[:, None] | unresolved[None] | ~is_in_range
    return jnp.where(is_blank, jnp.nan, fit.covariance * units)


def _standardised_residuals(
    problem: Problem, fit: ReweightedFit, residual: Array
) -> Array:
    """Divide each statistic's residual by its own standard deviation (eq. 31).

    With optimal weights the residuals' covariance is R_eps - G P_a G', where P_a is
    that of the parameters. With any others it is taken to be R_eps.
    """
    scale = problem.row_scale()
    variance = fit.variance
    if problem.settings.has_optimal_weights:
        green = problem.moments.green * fit.solution.unit[None, None] * scale[..., None]
        variance -= einsum("eap,pq,eaq->ea", green, fit.covariance, green)
    # A statistic that the fit passes through has no residual to judge.
    std = root_or_zero(variance, 1e-5 * jax.lax.stop_gradient(fit.variance))
    return jnp.where(std > 0, scale * residual / one_if_zero(std), 0)


def _explained_share(
    problem: Problem, fit: ReweightedFit, model_terms: int, count: Array, valid: Array
) -> Estimate:
    """Return diag(H P H') over diag(Y), both as fitted for this record.

    Its errors are linearised. The first `model_terms` parameters are those of Q, and
    `count` has the departures in each series.
    """
    green, parameters = problem.moments.variance_green, fit.solution.parameters
    is_model_term = jnp.arange(len(parameters)) < model_terms
    model_green = green * is_model_term[None]
    total = one_if_zero(dot(green, parameters))
    share = dot(model_green, parameters) / total

    slope = (model_green - share[:, None] * green) / total[:, None]
    scaled = slope * fit.solution.unit[None]
    error = root_or_zero(einsum("mp,pq,mq->m", scaled, fit.covariance, scaled))

    # A share is not resolved if it changes along the null space.
    null = fit.rank.null_space
    change = dot(slope, null.T)
    largest_change = dot(jnp.abs(slope), jnp.abs(null.T))
    unresolved = (jnp.abs(change) > 0.01 * largest_change).any(axis=1)
    is_known = valid & ~unresolved & (count > 0)
    share = jnp.where(is_known, share, jnp.nan)
    error = jnp.where(is_known, error, jnp.nan)
    flags = {
        Flag.NOT_IDENTIFIABLE: unresolved,
        Flag.NEGATIVE: (share < 0) | (share > 1),
    }
    return normal_estimate(share, error, count)._replace(flags=flagged(flags))
