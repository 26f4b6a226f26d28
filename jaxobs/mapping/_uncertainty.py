"""How well a fit knows its parameters, and what that doubt adds to a map's errors."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxobs._linalg import dot
from jaxobs._stats import Z_95, Estimate, Flag, flagged
from jaxobs.mapping._compiling import jit_lightly
from jaxobs.mapping._guess import cell_widths
from jaxobs.mapping._model import Model, at_places, at_sea
from jaxobs.mapping._nearby import nearby_left_out
from jaxobs.mapping._posterior import LeftOut, posterior_of
from jaxobs.mapping._prior import without_norm
from jaxobs.mapping._search import draws
from jaxobs.mapping._space import FIELDS, LENGTH, NAMES, Point, Space, as_point, present
from jaxobs.mapping._step import Progress, prior_at

RESOLVED_CELLS = 2
_SAMPLE = 512
_REPORTED = "variance", "noise", "offset_variance", "time_length"


@jit_lightly(0)
def inflation_and_doubt(
    model: Model, space: Space, state: Progress
) -> tuple[Float[Array, "*grid"], Float[Array, ""]]:
    """Return those two of the `Parameters`, from maps with other likely parameters.

    Under such a map's parameters, the fitted map's mean square error is that map's
    error variance plus the square of their difference.
    """
    search, seasons = state.search, jnp.arange(model.seasons)
    if model.timeline:
        return _from_nearby_rows(model, space, state)

    def mapped(flat: Array) -> tuple[Array, Array, Array]:
        prior = prior_at(model, space, as_point(flat), search)[0]
        maps = posterior_of(prior, state.data).summary(seasons=seasons).on_grid
        assert maps is not None
        return maps.analysis, maps.error_variance, at_sea(model, prior.parameters.noise)

    points = jnp.vstack([search.point.flat()[None], draws(search, space)])
    means, variances, noises = lax.map(mapped, points)
    squares = variances[1:] + (means[1:] - means[:1]) ** 2
    # A draw that cannot be factorised is left out.
    ratios = (squares / variances[:1]).reshape(-1, model.variables, *model.grid.shape)
    # Of two variables, the one with fewer data is the more in doubt, and sets it.
    inflation = jnp.nanmean(ratios, axis=0).max(axis=0)
    logs = jnp.log(variances[:, :: model.variables].mean(axis=1) + noises)
    scatter = at_sea(model, jnp.nanmean((logs[1:] - logs[:1]) ** 2, axis=0))
    doubt = jnp.sqrt(_mean_over_data(model, scatter, state))
    return jnp.fmax(inflation, 1), jnp.nan_to_num(doubt)


def _from_nearby_rows(
    model: Model, space: Space, state: Progress
) -> tuple[Float[Array, "*grid"], Float[Array, ""]]:
    """A map in time costs too much to repeat, so the rows' predictions stand for it."""
    search, data, nearby = state.search, state.data, space.nearby
    assert nearby is not None
    # An even sample of the rows is enough for one number.
    rows = jnp.argsort(~data.is_used, stable=True)[
        (np.arange(_SAMPLE) * data.is_used.sum()) // _SAMPLE
    ]

    def predicted(flat: Array) -> LeftOut:
        prior = without_norm(model, space.parameters(as_point(flat)))
        return nearby_left_out(prior, data, nearby, rows)

    points = jnp.vstack([search.point.flat()[None], draws(search, space)])
    residuals, variances, noises = lax.map(predicted, points)[:3]
    squares = variances[1:] + (residuals[1:] - residuals[:1]) ** 2
    inflation = jnp.fmax(jnp.nanmean(squares / variances[:1]), 1)
    logs = jnp.log(variances + noises)
    doubt = jnp.sqrt(jnp.nanmean((logs[1:] - logs[:1]) ** 2))
    return jnp.full(model.grid.shape, inflation), jnp.nan_to_num(doubt)


def typical_values(
    model: Model, space: Space, state: Progress, *, with_intervals: bool
) -> dict[str, Estimate]:
    """Return the `estimates` of a `Fit`."""
    search, widths = state.search, cell_widths(model.grid.frame)

    def typical_logs(constants: Array) -> dict[str, Array]:
        def typical(value: Array) -> Array:
            return _mean_over_data(model, jnp.log(value), state)

        parameters = space.parameters(Point(constants, search.point.controls))
        lengths = jnp.stack(list(map(typical, parameters.length)))
        names = [name for name in _REPORTED if present(model)[NAMES.index(name)]]
        logs = {name: typical(getattr(parameters, name)) for name in names}
        for name in {"variance", "noise", "offset_variance"} & set(logs):
            if model.variables > 1:
                ratio = getattr(parameters, f"{name.split('_')[0]}_ratio")
                logs[f"second_{name}"] = logs[name] + jnp.log(ratio)
        return logs | {"length": lengths[:2].mean(), "lengths": lengths}

    slopes = jax.jacfwd(typical_logs)(search.point.constants)
    is_limited = space.is_free[LENGTH] & (search.covariance[LENGTH, LENGTH] == 0)
    estimates = {}
    for name, log in typical_logs(search.point.constants).items():
        variance = (dot(slopes[name], search.covariance) * slopes[name]).sum(axis=-1)
        is_length, value, std = name.startswith("length"), jnp.exp(log), variance**0.5
        cells = value / (widths if name == "lengths" else widths[:2].max())
        conditions = {
            Flag.NOT_CONVERGED: ~search.converged,
            Flag.NOT_IDENTIFIABLE: Z_95 * std > math.log(10),
            Flag.AT_LIMIT: is_limited & is_length,
            Flag.BELOW_RESOLUTION: (cells < RESOLVED_CELLS) & is_length,
        }
        std = jnp.where((std > 0) & with_intervals, std, jnp.nan)
        ends = value * jnp.exp(-Z_95 * std), value * jnp.exp(Z_95 * std)
        count = state.data.is_used.sum()
        estimates[name] = Estimate(
            value, value * std, *ends, count, flagged(conditions)
        )
    return estimates | _bounded_estimates(model, space, state, with_intervals)


def _bounded_estimates(
    model: Model, space: Space, state: Progress, with_intervals: bool
) -> dict[str, Estimate]:
    """Return the correlation and the divergent share, if the model has them."""
    search, estimates = state.search, {}
    for name in ("correlation", "divergent_share"):
        if present(model)[k := NAMES.index(name)]:
            margin = (
                Z_95 * search.covariance[k, k] ** 0.5 if with_intervals else jnp.nan
            )
            others = [
                search.point.constants.at[k].add(x)[FIELDS:]
                for x in (0, -margin, margin)
            ]
            value, low, high = (
                getattr(space.scaled(list(jnp.zeros(FIELDS)), x), name) for x in others
            )
            flags = flagged({Flag.NOT_CONVERGED: ~search.converged})
            std, count = (high - low) / (2 * Z_95), state.data.is_used.sum()
            estimates[name] = Estimate(value, std, low, high, count, flags)
    return estimates


def _mean_over_data(model: Model, field: Array, state: Progress) -> Float[Array, ""]:
    at_rows = at_places(model, field, state.data.places.H)
    return at_rows.mean(where=state.data.is_used)
