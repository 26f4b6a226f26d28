"""Covariance matching (Menemenlis and Chechelnitsky 2000, eq. 17-18)."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxtyping import Array, ArrayLike

from jaxobs._checks import require
from jaxobs.matching._estimation import Request, match_fields
from jaxobs.matching._knowledge import Knowledge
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

    Errors of the model last from step to step, and those of the data need not, so the
    two leave different marks on the covariances at several lags. The sample covariances
    c are linear in the parameters a, which are the weights of the terms of Q and R.
    The fit minimises a cost (Menemenlis and Chechelnitsky 2000, eq. 17-18):

        c = G a + ε
        cost = ε' Rε⁻¹ ε + (a - a₀)' Rₐ⁻¹ (a - a₀)

    G holds the Green's functions, which are the expected covariances for a unit of each
    parameter. ε is the sampling error, and Rε its covariance. a₀ and Rₐ are the mean
    and covariance of a prior, if there is one.

    Args:
        model: The errors' dynamics, and the terms of Q and R. Its A and H must not be
            learnt from the same departures.
        departures: The record d, of shape (time, M): data minus a free run of the
            model, at equal steps. NaN marks a gap, which needs "monte-carlo".
        lags: The covariances to match. 0 matches Y, that of d(t). Any other s matches
            Ds, that of the change d(t + s) - d(t).
        covariance_lags: Each s also matches Ys, the covariance of d(t + s) with d(t).
        diagonal: Whether to match variances only, and not the covariances between
            series.
        segments: The parts of the record to match apart, as parameters that vary in
            time need. Give a number of equal parts, or the steps at which new ones
            begin.
        remove_mean: Whether to take each series' mean out of it first.
        remove_trend: Whether to take out a linear trend.
        period: The periods of any cycles to take out, in steps: 12 for the annual
            cycle of monthly data, or (12, 6) for its second harmonic too.
        fixed: The values of any parameters to hold, by name or by index.
        prior_mean: a₀, as a number or one for each parameter. By default there is no
            prior.
        prior_variance: Rₐ, as a number, a diagonal or a matrix. An infinite variance
            means no prior on that parameter.
        non_negative: Whether to keep variances at or above zero, which biases them
            high.
        method: How G is found. "exact" allows for the record's length and what was
            removed. "steady" is for an endless record. "monte-carlo" also allows for
            gaps, and for a model that varies in time.
        weights: "full" uses all of Rε. "element" uses only the covariances between the
            lags of each element, and finds the errors by the sandwich formula. "auto"
            is "full" where that is affordable.
        reweightings: The number of fits after the first, each with Rε from the one
            before.
        key: The random key for "monte-carlo".
        samples: The number of records that "monte-carlo" simulates for each term.

    Returns:
        The parameters with their errors and flags, and the means to check the fit.

    Raises:
        ValueError: If the model or the record cannot be used. Under `jit` and `vmap`
            the result is NaN instead, and is not `valid`.

    Examples:
        The departures are simulated with Q = 1 and R = 4, and the fit finds both.

        >>> import jax
        >>> from jaxobs import matching
        >>> model = matching.ErrorModel([[0.9]], [[1.0]], [[1.0]], [[1.0]])
        >>> departures = model.simulate([1.0, 4.0], jax.random.key(0), 4000)
        >>> print(matching.fit(model, departures).parameters.round())
        [1. 4.]
    """
    record = model._checked_record(departures)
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
    settings.check_terms(model)
    known = Knowledge.of(model.names, record.dtype, fixed, prior_mean, prior_variance)
    request = Request(settings, known, key, reweightings, non_negative)
    match = Match(**match_fields(model, record, request))
    require(match.checks)
    return match
