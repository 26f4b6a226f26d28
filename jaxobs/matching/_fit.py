"""Covariance matching (Menemenlis and Chechelnitsky 2000, eq. 17-18)."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxtyping import Array, ArrayLike

from jaxobs._checks import require
from jaxobs.matching._estimation import SEMIDEFINITE, Request, estimate
from jaxobs.matching._least_squares import Knowledge
from jaxobs.matching._match import Match
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._settings import Settings, check_record


def fit(
    model: ErrorModel,
    departures: ArrayLike,
    *,
    lags: Sequence[int] = (0, 1, 2),
    covariance_lags: Sequence[int] = (),
    diagonal: bool = False,
    segments: int | Sequence[int] = 1,
    remove_mean: bool = True,
    remove_trend: bool = False,
    period: float | Sequence[float] = (),
    fixed: Mapping[Any, Any] | None = None,
    prior_mean: Any = None,
    prior_variance: Any = None,
    non_negative: bool = False,
    method: str = "exact",
    weights: str = "auto",
    reweightings: int = 3,
    key: Array | None = None,
    samples: int = 1000,
) -> Match:
    """Estimate Q and R by matching the departures' covariances to their expectations.

    The sample covariances are d = G a + eps, and the parameters a minimise
    eps' R_eps^-1 eps + (a - a0)' R_a^-1 (a - a0).

    Args:
        model: The errors' dynamics, and the terms of Q and R.
        departures: (time, M): data minus a free run of the model, at equal steps.
        lags: 0 matches the covariance Y, and s that of y(t + s) - y(t), D_s.
        covariance_lags: s matches the lag covariance Y_s.
        diagonal: Match variances only, and not the covariances between series.
        segments: Match each part of the record apart, as parameters that vary in time
            need: a number of equal parts, or the steps at which new ones begin.
        remove_mean, remove_trend, period: What to take out of each series first.
            `period` is in steps: 12 for the annual cycle of monthly data, or (12, 6).
        fixed: Values to hold, by name or index.
        prior_mean, prior_variance: a0, and R_a or its diagonal. An infinite variance
            means no prior.
        non_negative: Keep variances at or above zero, which biases them high.
        method: How G is found. "exact" allows for the record's length and what was
            removed; "steady" is for an endless record; "monte-carlo" also allows for
            gaps and for a model that varies in time.
        weights: "full" uses all of R_eps. "element" uses only the covariances between
            lags of each element, and finds the errors by the sandwich formula. "auto"
            is "full" where that is affordable.
        reweightings: Fits after the first, each with R_eps from the one before.
        key, samples: The random key, and the records for each term, of "monte-carlo".

    >>> import jax
    >>> model = ErrorModel([[0.9]], [[1.0]], [[1.0]], [[1.0]])
    >>> departures = model.simulate([1.0, 4.0], jax.random.key(0), 4000)
    >>> print(fit(model, departures).parameters.round())
    [1. 4.]
    """
    record = model._record(departures)
    settings = Settings.of(
        model,
        len(record),
        key,
        method=method,
        weights=weights,
        samples=samples,
        lags=lags,
        covariance_lags=covariance_lags,
        diagonal=diagonal,
        segments=segments,
        remove_mean=remove_mean,
        remove_trend=remove_trend,
        period=period,
    )
    if reweightings < 1:
        raise ValueError(f"`reweightings` must be 1 or more, got {reweightings}.")
    check_record(record, settings.statistics.removal, takes_gaps=settings.simulates)
    if settings.simulates:
        require({SEMIDEFINITE: model._system().variances()})
    known = Knowledge.of(model.names, record.dtype, fixed, prior_mean, prior_variance)
    request = Request(settings, known, key, reweightings, non_negative)
    match = Match(**estimate(model, record, request))
    require(match.checks)
    return match
