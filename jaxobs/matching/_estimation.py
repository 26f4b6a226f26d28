"""From a record to every number in a `Match`, in one compiled program."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc
from jaxtyping import Array

from jaxobs._checks import nan_unless
from jaxobs._jit import jit
from jaxobs._linalg import dot, root_or_zero
from jaxobs._stats import Estimate, Flag, flagged, normal_estimate
from jaxobs.matching._algebra import einsum, epsilon, in_turn, nonzero
from jaxobs.matching._least_squares import Knowledge
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._resolution import Resolution, limits
from jaxobs.matching._reweighted import (
    Fitted,
    Problem,
    Rank,
    dimension,
    involved,
    reweighted,
    standard_errors,
)
from jaxobs.matching._settings import Settings, usable, varies
from jaxobs.matching._validity import TOO_SLOW, conditions

SEMIDEFINITE = "Monte Carlo needs every term of Q and R to be positive semidefinite."
_IMPRECISE = (
    "The precision is too low for this fit: the errors are too slow, or the statistics "
    "too alike. Use float64."
)

_FEWEST_VALUES = 30
_MISFIT = 1.25, 1e-6  # A cost is too high above this many times its mean, and this p.


class Request(eqx.Module):
    """All that `fit` was asked, but for the model and the record."""

    settings: Settings
    known: Knowledge
    key: Array | None
    reweightings: int = eqx.field(static=True)
    non_negative: bool = eqx.field(static=True)


@jit
def estimate(model: ErrorModel, record: Array, request: Request) -> dict[str, Any]:
    settings, known, system = request.settings, request.known, model._system()
    statistics, variances = settings.statistics, system.variances()
    present = usable(record, statistics.removal) & varies(record)[None]
    sample, used = statistics.sample(record, present)
    size = statistics.variances().sample(record, present)[0][:, 0]
    moments = settings.moments(model, present, request.key)
    problem = Problem(settings, system, moments, variances, known, used, size)
    options = {"rounds": request.reweightings, "non_negative": request.non_negative}
    found: Fitted = in_turn(partial(reweighted, **options))(problem, sample)
    solution, null = found.solution, found.rank.with_prior

    enough = present.any(axis=0).all() if settings.simulates else present.all()
    checks = conditions(model) | {
        SEMIDEFINITE: variances.all() | (not settings.simulates),
        "A fixed variance is negative.": (known.held >= 0).all(where=variances),
    }
    is_slow = ~checks.get(TOO_SLOW, jnp.array(True))
    sound = jnp.stack(list(checks.values())).all()
    has_data = (present.any() if settings.simulates else enough) & ~jnp.isinf(
        record
    ).any()
    is_finite = jnp.isfinite(solution.cost) & jnp.isfinite(found.covariance).all()
    is_precise = (is_finite & found.is_precise) | ~(sound & has_data)
    checks["`departures` has gaps, or values that cannot be used."] = has_data
    checks[_IMPRECISE] = is_precise
    valid, count, open_ = sound & has_data & is_precise, present.sum(), involved(null)

    def checked(values: Any) -> Any:
        return nan_unless(valid, values, model, known)

    value = checked(jnp.where(open_, jnp.nan, solution.parameters))
    error = checked(standard_errors(found.covariance, solution.unit, null))
    fitted = dot(moments.green, solution.parameters)
    freedom = (found.variance > 0).sum() + known.has_prior.sum()
    freedom -= known.free.sum() - dimension(null)
    cost = checked(solution.cost)
    p_value = gammaincc(jnp.maximum(freedom, 1).astype(cost.dtype) / 2, cost / 2)
    p_value = jnp.where((freedom > 0) & settings.whole, p_value, jnp.nan)
    flags = {
        Flag.NOT_IDENTIFIABLE: valid & involved(found.rank.of_data),
        Flag.NOT_CONVERGED: jnp.abs(found.last_step) > error,
        Flag.NEGATIVE: variances & (value < 0),
        Flag.AT_LIMIT: valid & solution.at_limit,
        Flag.INCONSISTENT: (cost > _MISFIT[0] * freedom) & (p_value < _MISFIT[1]),
        Flag.TOO_FEW: ~enough | (count < _FEWEST_VALUES),
        Flag.NOT_DEFINITE: ~sound & ~is_slow,
        Flag.LOW_PRECISION: ~is_precise | is_slow,
    }
    flags = flagged({f: jnp.broadcast_to(x, value.shape) for f, x in flags.items()})
    interval = normal_estimate(value, error, count)
    # The square of a standard error may lie outside the range of the precision.
    squares = jnp.outer(solution.unit, solution.unit)
    is_held = (squares * epsilon(squares) ** 0.25 > 0) & jnp.isfinite(squares)
    blank = open_[:, None] | open_[None] | ~is_held
    scores = _scores(problem, found, sample - fitted)
    share = _share(problem, found, len(model.model_basis), present.sum(axis=0), valid)
    return {
        "parameters": value,
        "standard_error": error,
        "low": interval.low,
        "high": interval.high,
        "flags": flags,
        "covariance": checked(jnp.where(blank, jnp.nan, found.covariance * squares)),
        "count": count,
        "valid": valid,
        "checks": checks,
        "minimum_norm": checked(
            solution.parameters - dot(dot(null, solution.parameters), null)
        ),
        "admissible": checked(found.admissible),
        "resolution": resolution(model, settings, known, found.rank, error),
        "sample": statistics.matrices(_masked(problem, sample)),
        "fitted": statistics.matrices(checked(_masked(problem, fitted))),
        "residual": statistics.matrices(checked(_masked(problem, scores)), scores=True),
        "cost": cost,
        "freedom": freedom,
        "p_value": p_value,
        "explained_share": checked(share),
        "_record": record,
        "_request": request,
    }


def resolution(
    model: ErrorModel, settings: Settings, known: Knowledge, rank: Rank, error: Array
) -> Resolution:
    return Resolution(
        rank.singular_values,
        known.free.sum() - dimension(rank.of_data),
        rank.of_data,
        involved(rank.of_data),
        error,
        limits(model, settings.statistics),
        model.names,
    )


def _masked(problem: Problem, values: Array) -> Array:
    absent = problem.settings.statistics.informative & ~problem.used
    return jnp.where(absent, jnp.nan, values)


def _scores(problem: Problem, found: Fitted, residual: Array) -> Array:
    """Over the root of eq. 31's diagonal, which is that of R_eps - G P_alpha G'."""
    scale, variance = problem.row_scale(), found.variance
    green = problem.moments.green * found.solution.unit[None, None] * scale[..., None]
    if problem.settings.whole and not problem.settings.simulates:
        variance -= einsum("eap,pq,eaq->ea", green, found.covariance, green)
    # A statistic that the fit passes through has no residual to judge.
    std = root_or_zero(variance, 1e-5 * jax.lax.stop_gradient(found.variance))
    return jnp.where(std > 0, scale * residual / nonzero(std), 0)


def _share(
    problem: Problem, found: Fitted, of_model: int, count: Array, valid: Array
) -> Estimate:
    """diag(H P H') over diag(Y), both as fitted for this record, and linearised."""
    green, parameters = problem.moments.variance_green, found.solution.parameters
    part = green * (jnp.arange(len(parameters)) < of_model)[None]
    total = nonzero(dot(green, parameters))
    share = dot(part, parameters) / total
    slope = (part - share[:, None] * green) / total[:, None]
    scaled = slope * found.solution.unit[None]
    error = root_or_zero(einsum("mp,pq,mq->m", scaled, found.covariance, scaled))
    null = found.rank.with_prior
    moved, scale = dot(slope, null.T), dot(jnp.abs(slope), jnp.abs(null.T))
    open_ = (jnp.abs(moved) > 0.01 * scale).any(axis=1)
    known = valid & ~open_ & (count > 0)
    share, error = (jnp.where(known, each, jnp.nan) for each in (share, error))
    flags = {Flag.NOT_IDENTIFIABLE: open_, Flag.NEGATIVE: (share < 0) | (share > 1)}
    return normal_estimate(share, error, count)._replace(flags=flagged(flags))
