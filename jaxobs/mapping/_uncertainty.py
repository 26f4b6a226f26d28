"""How well a fit knows its parameters, and what that doubt adds to a map's errors."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxobs._linalg import dot
from jaxobs._stats import Z_95, Estimate, Flag, flagged
from jaxobs.mapping._compiling import jit_lightly
from jaxobs.mapping._model import Model, at_nodes, at_points, cell_widths
from jaxobs.mapping._parameters import RATIO_NAMES
from jaxobs.mapping._posterior import make_posterior
from jaxobs.mapping._prior import prior_without_norm
from jaxobs.mapping._results import LeftOut
from jaxobs.mapping._search import likely_points
from jaxobs.mapping._space import (
    LENGTH,
    NAMES,
    VARYING,
    Point,
    Space,
    as_point,
    present_constants,
)
from jaxobs.mapping._step import FitState, prior_at_point
from jaxobs.mapping._vecchia import compare_with_sets

RESOLVED_CELLS = 2  # A length of fewer cells is below the grid's resolution.
_SAMPLED_ROWS = 512
# The parameters that get an estimate beside the lengths, if the model has them.
_POSITIVE = "variance", "noise", "offset_variance", "time_length"
_BOUNDED = "correlation", "divergent_share"


class Doubt(NamedTuple):
    """What the parameters' own uncertainty adds to a map's errors.

    Attributes:
        inflation: The `inflation` of the `Parameters`, on the fit's grid.
        log_std: The `doubt` of the `Parameters`.
        sea: The mask of the fit's grid, which may be thinned.
    """

    inflation: Float[Array, "*grid"]
    log_std: Float[Array, ""]
    sea: Bool[Array, "*grid"]


@jit_lightly(0)
def measure_doubt(model: Model, space: Space, state: FitState) -> Doubt:
    """Measure the doubt by predicting again with other likely parameters.

    Were some other parameters true, the fitted map's mean square error would be their
    map's error variance plus the square of the two maps' difference.
    """
    search = state.search
    points = jnp.vstack([search.point.flat()[None], likely_points(search, space)])
    measure = _doubt_from_rows if model.timeline else _doubt_from_maps
    inflation, log_std = measure(model, space, state, points)
    return Doubt(jnp.fmax(inflation, 1), jnp.nan_to_num(log_std), model.grid.mask)


def _doubt_from_maps(
    model: Model, space: Space, state: FitState, points: Array
) -> tuple[Float[Array, "*grid"], Float[Array, ""]]:
    """Return the inflation and the doubt, from the maps at some `points`.

    The first point is the fitted one. One that cannot be factorised is left out.
    """
    seasons = jnp.arange(model.seasons)

    def map_at(point: Array) -> tuple[Array, Array, Array]:
        prior, _ = prior_at_point(model, space, as_point(point), state.search)
        maps = make_posterior(prior, state.data).summary(seasons=seasons).on_grid
        assert maps is not None
        noise = at_nodes(model, prior.parameters.noise)
        return maps.analysis, maps.error_variance, noise

    means, variances, noises = lax.map(map_at, points)
    ratios = _error_ratios(means, variances)
    ratios = ratios.reshape(-1, model.variables, *model.grid.shape)
    # Of two variables, the one with fewer data is the more in doubt, and sets it.
    inflation = jnp.nanmean(ratios, axis=0).max(axis=0)

    of_first_variable = variances[:, :: model.variables]
    logs = jnp.log(of_first_variable.mean(axis=1) + noises)
    log_variance = at_nodes(model, jnp.nanmean((logs[1:] - logs[:1]) ** 2, axis=0))
    return inflation, jnp.sqrt(_mean_over_data(model, log_variance, state))


def _doubt_from_rows(
    model: Model, space: Space, state: FitState, points: Array
) -> tuple[Float[Array, "*grid"], Float[Array, ""]]:
    """Return the inflation and the doubt, from some rows' predictions at the `points`.

    A map in time costs too much to repeat, so those predictions stand for it.
    """
    data, nearby = state.data, space.nearby
    assert nearby is not None
    # An even sample of the rows is enough for one number.
    used_first = jnp.argsort(~data.is_used, stable=True)
    rows = used_first[(np.arange(_SAMPLED_ROWS) * data.is_used.sum()) // _SAMPLED_ROWS]

    def predict_at(point: Array) -> LeftOut:
        prior = prior_without_norm(model, space.parameters(as_point(point)))
        return compare_with_sets(prior, data, nearby.others, rows)

    left_out = lax.map(predict_at, points)
    inflation = jnp.nanmean(_error_ratios(left_out.residual, left_out.variance))
    logs = jnp.log(left_out.variance + left_out.noise)
    log_std = jnp.sqrt(jnp.nanmean((logs[1:] - logs[:1]) ** 2))
    return jnp.full(model.grid.shape, inflation), log_std


def _error_ratios(means: Array, variances: Array) -> Array:
    """Return the first estimate's mean square error under each other, over its own."""
    return (variances[1:] + (means[1:] - means[:1]) ** 2) / variances[:1]


def estimate_parameters(
    model: Model, space: Space, state: FitState, with_intervals: bool
) -> dict[str, Estimate]:
    """Return the `estimates` of a `Fit`."""
    estimates = _positive_estimates(model, space, state, with_intervals)
    for name in _BOUNDED:
        if _has_parameter(model, name):
            estimates[name] = _bounded_estimate(name, space, state, with_intervals)
    return estimates


def _positive_estimates(
    model: Model, space: Space, state: FitState, with_intervals: bool
) -> dict[str, Estimate]:
    """Estimate the lengths and the variances, with intervals from their logarithms."""
    search = state.search
    widths = cell_widths(model.grid.frame)
    count = state.data.is_used.sum()
    is_at_limit = space.is_free[LENGTH] & (search.covariance[LENGTH, LENGTH] == 0)

    def typical_logs(constants: Array) -> dict[str, Array]:
        point = Point(constants, search.point.controls)
        return _typical_logs(model, space, state, point)

    slopes = jax.jacfwd(typical_logs)(search.point.constants)
    estimates = {}
    for name, log in typical_logs(search.point.constants).items():
        value = jnp.exp(log)
        variance = (dot(slopes[name], search.covariance) * slopes[name]).sum(axis=-1)
        log_std = variance**0.5
        is_length = name in ("length", "lengths")
        cells = value / (widths if name == "lengths" else widths[:2].max())
        conditions = {
            Flag.NOT_CONVERGED: ~search.converged,
            Flag.NOT_IDENTIFIABLE: Z_95 * log_std > math.log(10),
            Flag.AT_LIMIT: is_at_limit & is_length,
            Flag.BELOW_RESOLUTION: (cells < RESOLVED_CELLS) & is_length,
        }
        log_std = jnp.where((log_std > 0) & with_intervals, log_std, jnp.nan)
        estimates[name] = Estimate(
            value=value,
            standard_error=value * log_std,
            low=value * jnp.exp(-Z_95 * log_std),
            high=value * jnp.exp(Z_95 * log_std),
            count=count,
            flags=flagged(conditions),
        )
    return estimates


def _typical_logs(
    model: Model, space: Space, state: FitState, point: Point
) -> dict[str, Array]:
    """Return the mean logarithm over the data of each positive parameter, by name."""
    parameters = space.parameters(point)

    def mean_log(value: Array) -> Array:
        return _mean_over_data(model, jnp.log(value), state)

    logs = {
        name: mean_log(getattr(parameters, name))
        for name in _POSITIVE
        if _has_parameter(model, name)
    }
    for name, ratio in RATIO_NAMES.items():
        if model.variables > 1 and name in logs:
            logs[f"second_{name}"] = logs[name] + jnp.log(getattr(parameters, ratio))
    lengths = jnp.stack([mean_log(length) for length in parameters.length])
    return logs | {"length": lengths[:2].mean(), "lengths": lengths}


def _bounded_estimate(
    name: str, space: Space, state: FitState, with_intervals: bool
) -> Estimate:
    """Estimate a correlation or a share, with an interval from its own coordinate."""
    search = state.search
    index = NAMES.index(name)

    def value_after(change: Array | float) -> Array:
        others = search.point.constants.at[index].add(change)[VARYING:]
        return getattr(space.changed_guess(list(jnp.zeros(VARYING)), others), name)

    std = search.covariance[index, index] ** 0.5 if with_intervals else jnp.nan
    low = value_after(-Z_95 * std)
    high = value_after(Z_95 * std)
    return Estimate(
        value=value_after(0),
        standard_error=(high - low) / (2 * Z_95),
        low=low,
        high=high,
        count=state.data.is_used.sum(),
        flags=flagged({Flag.NOT_CONVERGED: ~search.converged}),
    )


def _has_parameter(model: Model, name: str) -> bool:
    return present_constants(model)[NAMES.index(name)]


def _mean_over_data(model: Model, field: Array, state: FitState) -> Float[Array, ""]:
    at_rows = at_points(model, field, state.data.places.H)
    return at_rows.mean(where=state.data.is_used)
