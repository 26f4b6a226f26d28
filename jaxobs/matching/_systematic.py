"""Bias, trend and cycles in the departures, and the model errors behind them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxobs._checks import as_array, require
from jaxobs._jit import jit
from jaxobs._linalg import dot, root_or_zero, triangular_factors
from jaxobs._memory import require_bytes
from jaxobs._stats import Estimate, Flag, flagged, normal_estimate
from jaxobs.matching._algebra import definite_inverse, einsum, epsilon
from jaxobs.matching._forms import circle_size
from jaxobs.matching._knowledge import Knowledge
from jaxobs.matching._lagged import LagCovariances
from jaxobs.matching._least_squares import solve
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._null_space import is_unresolved, null_space, standard_errors
from jaxobs.matching._removal import Removal


class SystematicTerms(NamedTuple):
    """The mean, trend and cycles of each series, or of each pattern's amplitude.

    Together they make

        mean + trend (t - middle) + cosine cos(ωt) + sine sin(ωt)

    where t counts the steps from 0, middle is its mean, and ω is 2π over a period. Each
    is an `Estimate`, or None if the fit did not remove it.

    Attributes:
        mean: The mean, with one value for each series or pattern.
        trend: The change in a step.
        cosine: The amplitude of each cycle's cosine, with a first axis of periods.
        sine: The amplitude of each cycle's sine, with a first axis of periods.

    Examples:
        A bias of 10 is added to simulated departures. No trend was removed.

        >>> import jax
        >>> from jaxobs import matching
        >>> model = matching.ErrorModel([[0.9]], [[1.0]], [[1.0]], [[1.0]])
        >>> departures = 10 + model.simulate([1.0, 4.0], jax.random.key(0), 4000)
        >>> terms = matching.fit(model, departures).systematic(model).departures
        >>> print(terms.mean.value.round(), terms.trend)
        [10.] None
    """

    mean: Estimate | None
    trend: Estimate | None
    cosine: Estimate | None
    sine: Estimate | None


class SystematicErrors(NamedTuple):
    """The result of `Match.systematic`.

    Attributes:
        departures: The terms in each series of departures, data minus model.
        model: The terms in each pattern's amplitude in the model's error q, model minus
            truth. It is None if no patterns were given.

    Examples:
        A bias of 10 is added to simulated departures. Errors last ten steps in this
        model, so it would be explained by an error of -1 in each step.

        >>> import jax
        >>> from jaxobs import matching
        >>> model = matching.ErrorModel([[0.9]], [[1.0]], [[1.0]], [[1.0]])
        >>> departures = 10 + model.simulate([1.0, 4.0], jax.random.key(0), 4000)
        >>> errors = matching.fit(model, departures).systematic(model, [[1.0]])
        >>> print(errors.departures.mean.value.round(), errors.model.mean.value.round())
        [10.] [-1.]
    """

    departures: SystematicTerms
    model: SystematicTerms | None


def systematic(
    model: ErrorModel, parameters: Array, record: Array, removal: Removal, patterns: Any
) -> SystematicErrors:
    """Estimate what was removed from a record, and any patterns that explain it."""
    if not model.is_stationary:
        raise ValueError("Systematic errors need a model that does not vary in time.")
    if not removal.mean:
        raise ValueError("Systematic errors need a fit with `remove_mean=True`.")
    if patterns is not None:
        patterns = as_array(patterns, record.dtype)
        size = model.model_basis.shape[1]
        if patterns.ndim != 2 or patterns.shape[1] != size:
            raise ValueError(
                f"`patterns` needs shape (pattern, {size}), got {patterns.shape}."
            )
        require({"`patterns` must be finite.": jnp.isfinite(patterns)})
    return _systematic(model, parameters, record, removal, patterns)


@jit
def _systematic(
    model: ErrorModel, parameters: Array, record: Array, removal: Removal, patterns: Any
) -> SystematicErrors:
    """Do the work of `systematic`, on arguments that have been checked."""
    steps, series = record.shape
    present = removal.usable(record)
    filters, is_resolved = _regression_filters(removal, present, record.dtype)
    value = einsum("emt,tm->em", filters, jnp.where(present, record, 0))
    is_resolved = jnp.broadcast_to(is_resolved[None], value.shape)

    # Eq. 27, for any linear filters: a sum over frequencies of the cross-spectrum.
    lagged = LagCovariances.of(model._system(), steps, keep=patterns is not None)
    size = circle_size(steps)
    gains = jnp.fft.fft(filters, size)
    spectra = jnp.fft.fft(lagged.autocovariances(parameters))
    variance = einsum("eiw,iw,eiw->ei", gains.conj(), spectra, gains).real / size
    count = jnp.broadcast_to(present.sum(axis=0)[None], value.shape)
    in_departures = _split_into_terms(
        removal, value, root_or_zero(variance), count, ~is_resolved
    )
    if patterns is None:
        return SystematicErrors(in_departures, None)

    require_bytes(
        (5 + 2 * len(value)) * size * series**2 * record.itemsize,
        f"Fitting patterns to {series:,} series of {steps:,} steps",
        "Use fewer series.",
    )
    cross_spectra = jnp.fft.fft(lagged.matrices(parameters))
    covariance = einsum("eiw,ijw,fjw->eifj", gains.conj(), cross_spectra, gains).real
    covariance = covariance.reshape(value.size, -1) / size
    in_model = _fit_patterns(
        _pattern_responses(model, removal, patterns),
        value,
        covariance,
        is_resolved,
        removal,
        present.sum(),
    )
    return SystematicErrors(in_departures, in_model)


def _fit_patterns(
    responses: Array,
    value: Float[Array, "regressor series"],
    covariance: Array,
    is_resolved: Bool[Array, "regressor series"],
    removal: Removal,
    count: Array,
) -> SystematicTerms:
    """Fit the patterns' terms to those of the series, by generalised least squares."""
    is_resolved = is_resolved.ravel()
    ridge = jnp.where(is_resolved, epsilon(value) ** 0.7 * jnp.diag(covariance), 1)
    whitener = triangular_factors(covariance + jnp.diag(ridge))[1] * is_resolved[None]
    design = dot(whitener, responses)
    known = Knowledge.nothing(design.shape[1], design.dtype)
    null = null_space(design, known.free, None)
    solution = solve(design, dot(whitener, value.ravel()), known, null)

    amplitudes = solution.parameters.reshape(len(value), -1)
    errors = standard_errors(solution.inverse, solution.unit, null)
    return _split_into_terms(
        removal,
        amplitudes,
        errors.reshape(amplitudes.shape),
        jnp.full(amplitudes.shape, count),
        is_unresolved(null).reshape(amplitudes.shape),
    )


def _regression_filters(
    removal: Removal, present: Array, dtype: Any
) -> tuple[Float[Array, "regressor series time"], Bool[Array, " series"]]:
    """Return the weights in time that give each series' least-squares terms.

    The second result marks the series whose gaps still let the terms be told apart.
    """
    regressors = removal.regressors()
    norms = np.linalg.norm(regressors, axis=1, keepdims=True)
    normalised = jnp.asarray(regressors / norms, dtype)

    def filters_of_series(present: Array) -> tuple[Array, Array]:
        with_gaps = normalised * present[None]
        inverse = definite_inverse(dot(with_gaps, with_gaps.T))
        is_resolved = jnp.diag(inverse).max() < epsilon(normalised) ** -0.5
        filters = dot(inverse, with_gaps) / norms.astype(dtype)
        return jnp.where(is_resolved, filters, 0), is_resolved

    return jax.vmap(filters_of_series, in_axes=1, out_axes=(1, 0))(present)


def _pattern_responses(model: ErrorModel, removal: Removal, patterns: Array) -> Array:
    """Return the matrix from the terms of the patterns to those of the series."""
    H, B = model.observation_operator, model.input_operator
    forcing = patterns.T if B is None else dot(B, patterns.T)
    state = model._settled_state(forcing)
    steady = -dot(H, state)
    if removal.trend:
        # The state lags a growing forcing, which shifts the departures' mean.
        delay = dot(H, model._settled_state(state))
        blocks = [jnp.block([[steady, delay], [jnp.zeros_like(steady), steady]])]
    else:
        blocks = [steady]
    for period in removal.periods:
        cycle = -dot(H, model._settled_state(forcing, period))
        blocks.append(jnp.block([[cycle.real, cycle.imag], [-cycle.imag, cycle.real]]))
    return jax.scipy.linalg.block_diag(*blocks)


def _split_into_terms(
    removal: Removal, value: Array, error: Array, count: Array, unresolved: Array
) -> SystematicTerms:
    """Name the rows of some estimates, which follow the removal's regressors."""
    value = jnp.where(unresolved, jnp.nan, value)
    error = jnp.where(unresolved, jnp.inf, error)
    flags = flagged({Flag.NOT_IDENTIFIABLE: unresolved})
    estimates = normal_estimate(value, error, count)._replace(flags=flags)

    def rows(index: int | slice) -> Estimate:
        return Estimate(*(field[index] for field in estimates))

    first_cosine = 2 if removal.trend else 1
    return SystematicTerms(
        mean=rows(0),
        trend=rows(1) if removal.trend else None,
        cosine=rows(slice(first_cosine, None, 2)) if removal.periods else None,
        sine=rows(slice(first_cosine + 1, None, 2)) if removal.periods else None,
    )
