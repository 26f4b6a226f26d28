"""How well a fit knows its parameters, and what that doubt adds to a map's errors."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxobs._linalg import dot
from jaxobs._stats import Z_95, Estimate, Flag, flagged
from jaxobs.mapping._compiling import jit_lightly
from jaxobs.mapping._guess import cell_widths
from jaxobs.mapping._model import Model
from jaxobs.mapping._posterior import posterior_of
from jaxobs.mapping._prior import at_places, at_sea
from jaxobs.mapping._search import draws
from jaxobs.mapping._space import LENGTH, Point, Space, as_point
from jaxobs.mapping._step import Progress, prior_at

RESOLVED_CELLS = 2


@jit_lightly(0)
def inflation_and_doubt(
    model: Model, space: Space, state: Progress
) -> tuple[Float[Array, "*grid"], Float[Array, ""]]:
    """Return those two of the `Parameters`, from maps with other likely parameters.

    Under such a map's parameters, the fitted map's mean square error is that map's
    error variance plus the square of their difference.
    """
    search, seasons = state.search, jnp.arange(model.seasons)

    def mapped(flat: Array) -> tuple[Array, Array, Array]:
        prior = prior_at(model, space, as_point(flat), search)[0]
        maps = posterior_of(prior, state.data).summary(seasons=seasons).on_grid
        assert maps is not None
        return maps.analysis, maps.error_variance, at_sea(model, prior.parameters.noise)

    points = jnp.vstack([search.point.flat()[None], draws(search, space)])
    means, variances, noises = lax.map(mapped, points)
    squares = variances[1:] + (means[1:] - means[:1]) ** 2
    # A draw that cannot be factorised is left out.
    inflation = jnp.nanmean(squares / variances[:1], axis=(0, 1))
    logs = jnp.log(variances.mean(axis=1) + noises)
    scatter = at_sea(model, jnp.nanmean((logs[1:] - logs[:1]) ** 2, axis=0))
    doubt = jnp.sqrt(_mean_over_data(model, scatter, state))
    return jnp.fmax(inflation, 1), jnp.nan_to_num(doubt)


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
        names = ("variance", "noise", *["offset_variance"] * (model.cruises > 0))
        logs = {name: typical(getattr(parameters, name)) for name in names}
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
    return estimates


def _mean_over_data(model: Model, field: Array, state: Progress) -> Float[Array, ""]:
    at_rows = at_places(model, field, state.data.places.H)
    return at_rows.mean(where=state.data.is_used)
