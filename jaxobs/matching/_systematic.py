"""Bias, trend and cycles in the departures, and the model errors behind them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxobs._checks import as_array, require
from jaxobs._jit import jit
from jaxobs._linalg import dot, root_or_zero, triangular_factors
from jaxobs._memory import require_bytes
from jaxobs._stats import Estimate, Flag, flagged, normal_estimate
from jaxobs.matching._algebra import einsum, epsilon, inverse
from jaxobs.matching._forms import circle
from jaxobs.matching._lagged import Lagged
from jaxobs.matching._least_squares import Knowledge, solve
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._removal import Removal
from jaxobs.matching._resolution import null_space
from jaxobs.matching._reweighted import involved, standard_errors
from jaxobs.matching._settings import usable


class Terms(NamedTuple):
    """mean + trend (t - middle) + cosine cos(wt) + sine sin(wt), for steps t from 0.

    Each is an `Estimate`, or None if it was not removed. `cosine` and `sine` have a
    first axis of periods.
    """

    mean: Estimate | None
    trend: Estimate | None
    cosine: Estimate | None
    sine: Estimate | None


class Systematic(NamedTuple):
    """The terms in each series of `departures`, data minus model, and if patterns were
    given, those in each one's amplitude in the `model` error q, model minus truth."""

    departures: Terms
    model: Terms | None


def systematic(
    model: ErrorModel, parameters: Array, record: Array, removal: Removal, patterns: Any
) -> Systematic:
    if not model.is_stationary:
        raise ValueError("Systematic errors need a model that does not vary in time.")
    if not removal.mean:
        raise ValueError("Systematic errors need a fit with `remove_mean=True`.")
    if patterns is not None:
        patterns, size = as_array(patterns, record.dtype), model.model_basis.shape[1]
        if patterns.ndim != 2 or patterns.shape[1] != size:
            raise ValueError(
                f"`patterns` needs shape (pattern, {size}), got {patterns.shape}."
            )
        require({"`patterns` must be finite.": jnp.isfinite(patterns)})
    return _systematic(model, parameters, record, removal, patterns)


@jit
def _systematic(
    model: ErrorModel, parameters: Array, record: Array, removal: Removal, patterns: Any
) -> Systematic:
    present = usable(record, removal)
    filters, known = _regression(removal, present, record.dtype)
    value = einsum("emt,tm->em", filters, jnp.where(present, record, 0))
    # Eq. 27, for any linear filters: a sum over frequencies of the cross-spectrum.
    lagged = Lagged.of(model._system(), len(record), keep=patterns is not None)
    size = circle(len(record))
    gains, spectra = (
        jnp.fft.fft(filters, size),
        jnp.fft.fft(lagged.of_each_series(parameters)),
    )
    error = root_or_zero(
        einsum("eiw,iw,eiw->ei", gains.conj(), spectra, gains).real / size
    )
    known = jnp.broadcast_to(known[None], value.shape)
    count = jnp.broadcast_to(present.sum(axis=0)[None], value.shape)
    seen = _terms(removal, value, error, count, ~known)
    if patterns is None:
        return Systematic(seen, None)

    require_bytes(
        (5 + 2 * len(value)) * size * record.shape[1] ** 2 * record.itemsize,
        f"Fitting patterns to {record.shape[1]:,} series of {len(record):,} steps",
        "Use fewer series.",
    )
    spectra = jnp.fft.fft(lagged.around_circle(parameters))
    covariance = einsum("eiw,ijw,fjw->eifj", gains.conj(), spectra, gains).real
    covariance, known = covariance.reshape(value.size, -1) / size, known.ravel()
    ridge = jnp.where(known, epsilon(record) ** 0.7 * jnp.diag(covariance), 1)
    whitener = triangular_factors(covariance + jnp.diag(ridge))[1] * known[None]
    design = dot(whitener, _responses(model, removal, patterns))
    free = jnp.ones(design.shape[1], bool)
    null = null_space(design, free, None)
    nothing = Knowledge(free, jnp.zeros_like(design[0]), None, None)
    found = solve(design, dot(whitener, value.ravel()), nothing, null)
    columns = (
        found.parameters,
        standard_errors(found.inverse, found.unit, null),
        jnp.full(len(free), present.sum()),
        involved(null),
    )
    return Systematic(
        seen, _terms(removal, *(c.reshape(len(value), -1) for c in columns))
    )


def _regression(
    removal: Removal, present: Array, dtype: Any
) -> tuple[Float[Array, "regressor series time"], Array]:
    """The least-squares filters, and the series whose gaps leave the terms apart."""
    regressors = removal.regressors()
    size = np.linalg.norm(regressors, axis=1, keepdims=True)
    unit = jnp.asarray(regressors / size, dtype)

    def of_series(present: Array) -> tuple[Array, Array]:
        own = unit * present[None]
        inverted = inverse(dot(own, own.T))
        known = jnp.diag(inverted).max() < epsilon(unit) ** -0.5
        return jnp.where(known, dot(inverted, own) / size.astype(dtype), 0), known

    return jax.vmap(of_series, 1, (1, 0))(present)


def _responses(model: ErrorModel, removal: Removal, patterns: Array) -> Array:
    """From the terms of each pattern's amplitude to those of each series."""
    H, B = model.observation_operator, model.input_operator
    forcing = patterns.T if B is None else dot(B, patterns.T)
    state = model._accumulated(forcing)
    steady = -dot(H, state)
    blocks = [steady]
    if removal.trend:
        # The state lags a growing forcing, which shifts the departures' mean.
        delay = dot(H, model._accumulated(state))
        blocks = [jnp.block([[steady, delay], [jnp.zeros_like(steady), steady]])]
    for period in removal.periods:
        cycle = -dot(H, model._accumulated(forcing, period))
        blocks.append(jnp.block([[cycle.real, cycle.imag], [-cycle.imag, cycle.real]]))
    return jax.scipy.linalg.block_diag(*blocks)


def _terms(
    removal: Removal, value: Array, error: Array, count: Array, open_: Array
) -> Terms:
    value, error = jnp.where(open_, jnp.nan, value), jnp.where(open_, jnp.inf, error)
    flags = flagged({Flag.NOT_IDENTIFIABLE: open_})
    every = normal_estimate(value, error, count)._replace(flags=flags)

    def rows(index: int | slice, removed: Any) -> Estimate | None:
        return Estimate(*(field[index] for field in every)) if removed else None

    first = 1 + removal.trend
    return Terms(
        rows(0, True),
        rows(1, removal.trend),
        rows(slice(first, None, 2), removal.periods),
        rows(slice(first + 1, None, 2), removal.periods),
    )
