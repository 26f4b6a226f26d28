"""One map of a series in time, from a window of three knots round it.

What the knots leave of the anomaly at a row's time is an error of that row. Those
errors are correlated, and the system takes them as independent. So each variance is
multiplied by the row's crowding: the sum of its squared correlations with all the rows.
That is exact for rows that coincide, and for rows that are far apart.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxobs._jit import jit
from jaxobs._linalg import Factor, dot
from jaxobs.covariance._correlation import shortening_factor
from jaxobs.geometry import Interpolation
from jaxobs.mapping._data import Data
from jaxobs.mapping._model import Model, Parameters, at_places, scaled_rows
from jaxobs.mapping._nearby import lengths_at, open_water_correlation
from jaxobs.mapping._posterior import Posterior, check_data, posterior_of
from jaxobs.mapping._prior import Prior, make_prior, unscaled_prior

_BINS = 16  # Of the times between the first knot and the last.
_MOST_BINS = 512  # Of the whole record.


class Squares(NamedTuple):
    """A shorter field of variance 1, with about the field's squared correlation."""

    factor: Factor
    scale: Float[Array, "*grid"]

    def sums(
        self, model: Model, H: Interpolation, chosen: Array
    ) -> Float[Array, " obs"]:
        """Sum the squared correlations between each row and the `chosen` rows."""
        rows = scaled_rows(model, self.scale, H)
        forcing = rows.transpose(1.0 * chosen, self.factor.plan.size)
        return jnp.abs(rows.apply(self.factor.solve(forcing)))


def at_time(
    model: Model, parameters: Parameters, data: Data, time: ArrayLike
) -> Posterior:
    """Return the posterior of a model with a timeline, for the map at a `time`.

    The timeline's knots are moved so that the first is at that time. Give it three, as
    (0, -d, d) for a d of 0.6 time lengths, or 0.3 among dense data. Observations may
    be at any times.
    """
    if model.timeline is None or model.timeline.trend:
        raise ValueError("`at_time` needs a model whose `timeline` has knots.")
    check_data(model, data)
    return _at_time(model, parameters, data, time)


@jit
def _at_time(model: Model, parameters: Parameters, data: Data, time: Any) -> Posterior:
    prior = make_prior(model, parameters)
    squares = squares_of(prior)
    crowding = record_crowding(prior, squares, data)
    return posterior_of(*window(prior, squares, data, crowding, time))


def squares_of(prior: Prior) -> Squares:
    factor = shortening_factor(
        prior.model.B._open_water_correlation(), len(prior.model.grid.shape)
    )
    length = jax.tree.map(lambda x: x / factor, prior.parameters.length)
    shorter, factorised = unscaled_prior(prior.model, Parameters(length, 1.0, 1.0))
    return Squares(factorised, shorter.norm_variance**-0.5)


def record_crowding(prior: Prior, squares: Squares, data: Data) -> Float[Array, " obs"]:
    """Return each row's crowding, were its whole anomaly an error."""
    timeline, length = prior.model.timeline, prior.parameters.time_length
    assert timeline is not None
    time = jnp.where(data.is_used, data.places.time, jnp.nan)
    time -= jnp.nanmin(time)
    width = jnp.maximum(length / 8, jnp.nanmax(time) / _MOST_BINS)
    bins = jnp.nan_to_num(time // width, nan=-1)
    time = jnp.nan_to_num(time)

    def add(sums: Array, number: Array) -> tuple[Array, None]:
        is_in = bins == number

        def added() -> Array:
            # A bin that is wide beside the time length counts from its nearer edge.
            lag = jnp.abs(time - time.mean(where=is_in))
            lag = jnp.maximum(lag - (width - length / 8), 0)
            in_time = timeline.correlation(lag, length) ** 2
            return squares.sums(prior.model, data.places.H, is_in) * in_time

        return sums + lax.cond(is_in.any(), added, lambda: 0 * sums), None

    return lax.scan(add, jnp.zeros(time.size), jnp.arange(_MOST_BINS + 1))[0]


def window(
    prior: Prior, squares: Squares, data: Data, crowding: Array, time: Array
) -> tuple[Prior, Data]:
    """Return the problem of the map at a `time`, given the rows' `record_crowding`."""
    timeline, length = prior.model.timeline, prior.parameters.time_length
    assert timeline is not None
    times = jnp.nan_to_num(data.places.time)
    if not timeline.trend:
        timeline = timeline.with_knots(timeline.knots - timeline.knots[0] + time)
        model = eqx.tree_at(lambda x: x.timeline, prior.model, timeline)
        prior = dataclasses.replace(prior, model=model)
    if timeline.knots.size > 1:
        # Between knots the remainders are soon independent, so they crowd less.
        lag, knots = times - time, timeline.knots - time
        if timeline.period:
            lag = (lag + timeline.period / 2) % timeline.period - timeline.period / 2
        share = (lag - knots.min()) / jnp.ptp(knots)
        is_between = (share > 0) & (share < 1)
        bins = jnp.floor(_BINS * share)[None] == jnp.arange(_BINS)[:, None]
        bins &= (data.is_used & is_between)[None]
        middles = dot(1.0 * bins, lag) / jnp.maximum(bins.sum(axis=1), 1) + time
        known = dot(
            timeline.anomaly(middles, length), timeline.anomaly(times, length).T
        )
        in_time = timeline.correlation(middles[:, None] - times[None], length) - known
        of_bins, of_rows = (
            timeline.remainder(x, length) + 1e-9 for x in (middles, times)
        )
        in_time = jnp.minimum(in_time**2 / jnp.outer(of_bins, of_rows), 1)
        in_space = jax.vmap(lambda x: squares.sums(prior.model, data.places.H, x))(bins)
        crowding = jnp.where(is_between, (in_time * in_space).sum(axis=0), crowding)
    extra = prior.between_knots(data.places) * jnp.maximum(crowding, 1)
    extra += unresolved(prior, data.places.H)
    return prior, data.replace(extra_noise=data.extra_noise + extra)


def unresolved(prior: Prior, H: Interpolation) -> Float[Array, " point"]:
    """Return the mean variance that interpolating between the nodes takes from a field.

    The fit knows no grid, so its noise does not hold that variance.
    """
    model, frame = prior.model, prior.model.grid.frame
    widths = [at_places(model, frame.widths(k), H) for k in range(len(frame.axes))]
    cells = jnp.column_stack(widths) / lengths_at(model, prior.parameters, H)
    # Two corners drawn by their weights differ along an axis one time in three.
    steps = np.indices([2] * len(widths)).reshape(len(widths), -1)
    odds = np.where(steps, 1 / 3, 2 / 3).prod(axis=0)
    distances = jnp.sqrt(dot(cells**2, jnp.asarray(steps[:, 1:], float)) + 1e-30)
    lost = dot(1 - open_water_correlation(model, distances), jnp.asarray(odds[1:]))
    return at_places(model, prior.parameters.variance, H) * lost
