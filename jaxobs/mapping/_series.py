"""One map of a series in time, from a *window* of three knots round it.

What the knots leave of the anomaly at a row's time is an error of that row. Those
errors are correlated, and the system takes them as independent. So each variance is
multiplied by the row's *crowding*: the sum of its squared correlations with all the
rows. That is exact for rows that coincide, and for rows that are far apart.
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
from jaxobs.mapping._model import Model, at_points, scaled_interpolation
from jaxobs.mapping._parameters import Parameters
from jaxobs.mapping._posterior import Posterior, check_data, make_posterior
from jaxobs.mapping._prior import Prior, make_prior, unscaled_prior
from jaxobs.mapping._vecchia import lengths_at, open_water_correlation

# Crowding is summed over bins of time, because each bin costs only one solve.
_BINS_IN_A_WINDOW = 16  # Between the first knot and the last.
_BINS_PER_TIME_LENGTH = 8
_MOST_BINS = 512  # Over the whole record.


class SquaredCorrelation(NamedTuple):
    """The square of the field's correlation in space, as a shorter field mimics it.

    Attributes:
        factor: The Cholesky factor of the shorter field's norm.
        scale: The multiplier that gives that field a variance of 1.
    """

    factor: Factor
    scale: Float[Array, "*grid"]

    def sum_over(
        self, model: Model, H: Interpolation, is_chosen: Array
    ) -> Float[Array, " obs"]:
        """Sum the squared correlations between each row and the chosen rows."""
        rows = scaled_interpolation(model, self.scale, H)
        forcing = rows.transpose(1.0 * is_chosen, self.factor.plan.size)
        return jnp.abs(rows.apply(self.factor.solve(forcing)))


def at_time(
    model: Model, parameters: Parameters, data: Data, time: ArrayLike
) -> Posterior:
    """Return the posterior of a model with a timeline, for the map at one time.

    The timeline's knots are moved so that the first is at that time. Give it three, as
    (0, -d, d) for a d of 0.6 time lengths, or 0.3 among dense data. Observations may
    be at any times. What the knots cannot predict of the field at a row's time counts
    as that row's noise. So the map is exact for rows at the knots, and otherwise
    nearly so.

    Args:
        model: A model whose `timeline` has knots.
        parameters: Its parameters, with their `time_length` and `seasonal_share`.
        data: The observations, whose places have a `time`.
        time: The time of the map, in days from the same origin.

    Returns:
        The posterior, whose `on_grid` gives the map at that time.

    Raises:
        ValueError: If the model has no such timeline, or the data do not suit it.

    Examples:
        A station reads an anomaly of 1 on day 0. Ten days later, which is one time
        length, the map there has fallen by a factor of e.

        >>> from jaxobs import geometry, mapping
        >>> grid = geometry.Grid.cartesian(range(19))
        >>> model = mapping.Model(grid, mean=False, timeline=mapping.Timeline([0, -10]))
        >>> places = mapping.Places(grid.interpolation([9.0]), time=0.0)
        >>> data = mapping.Data(places, [1.0])
        >>> parameters = mapping.Parameters(
        ...     3.0, 1.0, 0.01, seasonal_share=1.0, time_length=10.0
        ... )
        >>> maps = mapping.at_time(model, parameters, data, 10.0).on_grid()
        >>> print(f"{maps.analysis[0, 9]:.1f}")
        0.4
    """
    if model.timeline is None or model.timeline.trend:
        raise ValueError("`at_time` needs a model whose `timeline` has knots.")
    check_data(model, data)
    return _at_time(model, parameters, data, time)


@jit
def _at_time(model: Model, parameters: Parameters, data: Data, time: Any) -> Posterior:
    prior = make_prior(model, parameters)
    squared = make_squared_correlation(prior)
    crowding = record_crowding(prior, squared, data)
    return make_posterior(*make_window(prior, squared, data, crowding, time))


def make_squared_correlation(prior: Prior) -> SquaredCorrelation:
    """Factorise the field that mimics the square of the prior's correlation."""
    model = prior.model
    ratio = shortening_factor(model.B._open_water_correlation(), len(model.grid.shape))
    length = jax.tree.map(lambda length: length / ratio, prior.parameters.length)
    shorter, factor = unscaled_prior(model, Parameters(length, variance=1.0, noise=1.0))
    return SquaredCorrelation(factor, shorter.norm_variance**-0.5)


def record_crowding(
    prior: Prior, squared: SquaredCorrelation, data: Data
) -> Float[Array, " obs"]:
    """Return each row's crowding, were its whole anomaly an error."""
    timeline, length = prior.model.timeline, prior.parameters.time_length
    assert timeline is not None
    time = jnp.where(data.is_used, data.places.time, jnp.nan)
    time -= jnp.nanmin(time)
    usual_width = length / _BINS_PER_TIME_LENGTH
    width = jnp.maximum(usual_width, jnp.nanmax(time) / _MOST_BINS)
    bins = jnp.nan_to_num(time // width, nan=-1)
    time = jnp.nan_to_num(time)

    def add_bin(sums: Array, number: Array) -> tuple[Array, None]:
        is_in_bin = bins == number

        def crowding_from_bin() -> Array:
            # A bin that is wide beside the time length counts from its nearer edge.
            lag = jnp.abs(time - time.mean(where=is_in_bin))
            lag = jnp.maximum(lag - (width - usual_width), 0)
            in_time = timeline.correlation(lag, length) ** 2
            return squared.sum_over(prior.model, data.places.H, is_in_bin) * in_time

        added = lax.cond(
            is_in_bin.any(), crowding_from_bin, lambda: jnp.zeros_like(sums)
        )
        return sums + added, None

    crowding, _ = lax.scan(add_bin, jnp.zeros(time.size), jnp.arange(_MOST_BINS + 1))
    return crowding


def make_window(
    prior: Prior, squared: SquaredCorrelation, data: Data, crowding: Array, time: Array
) -> tuple[Prior, Data]:
    """Return the prior and the data for the map at a `time`.

    The knots are moved to that time, and each row's noise is raised by what they leave
    out. `crowding` is from `record_crowding`.
    """
    timeline = prior.model.timeline
    assert timeline is not None
    if not timeline.trend:
        timeline = timeline.with_knots(timeline.knots - timeline.knots[0] + time)
        model = eqx.tree_at(lambda model: model.timeline, prior.model, timeline)
        prior = dataclasses.replace(prior, model=model)
    if timeline.knots.size > 1:
        crowding = _with_crowding_between_knots(prior, squared, data, crowding, time)
    extra_noise = prior.remainder_variance(data.places) * jnp.maximum(crowding, 1)
    extra_noise += unresolved_variance(prior, data.places.H)
    return prior, data.replace(extra_noise=data.extra_noise + extra_noise)


def _with_crowding_between_knots(
    prior: Prior, squared: SquaredCorrelation, data: Data, crowding: Array, time: Array
) -> Float[Array, " obs"]:
    """Replace the `crowding` of the rows between the knots by that of the remainders.

    Between knots the remainders are soon independent, so they crowd less.
    """
    timeline, length = prior.model.timeline, prior.parameters.time_length
    assert timeline is not None
    row_times = jnp.nan_to_num(data.places.time)
    lag = row_times - time
    if timeline.period:
        lag = (lag + timeline.period / 2) % timeline.period - timeline.period / 2
    knot_lags = timeline.knots - time
    fraction = (lag - knot_lags.min()) / jnp.ptp(knot_lags)
    is_between = (fraction > 0) & (fraction < 1)

    bins = jnp.floor(_BINS_IN_A_WINDOW * fraction)
    is_in_bin = bins[None] == jnp.arange(_BINS_IN_A_WINDOW)[:, None]
    is_in_bin &= (data.is_used & is_between)[None]
    counts = jnp.maximum(is_in_bin.sum(axis=1), 1)
    bin_times = dot(1.0 * is_in_bin, lag) / counts + time

    # The remainders' covariance is the anomaly's, less the part that the knots explain.
    explained = dot(
        timeline.anomaly(bin_times, length), timeline.anomaly(row_times, length).T
    )
    lags = bin_times[:, None] - row_times[None]
    covariance = timeline.correlation(lags, length) - explained
    bin_variances = timeline.remainder(bin_times, length) + 1e-9
    row_variances = timeline.remainder(row_times, length) + 1e-9
    in_time = jnp.minimum(covariance**2 / jnp.outer(bin_variances, row_variances), 1)

    def sum_in_space(is_chosen: Array) -> Array:
        return squared.sum_over(prior.model, data.places.H, is_chosen)

    in_space = jax.vmap(sum_in_space)(is_in_bin)
    return jnp.where(is_between, (in_time * in_space).sum(axis=0), crowding)


def unresolved_variance(prior: Prior, H: Interpolation) -> Float[Array, " point"]:
    """Return the mean variance that interpolating between the nodes takes from a field.

    The fit of a timeline knows no grid, so its noise does not hold that variance.
    """
    model, frame = prior.model, prior.model.grid.frame
    ndim = len(frame.axes)
    widths = [at_points(model, frame.widths(axis), H) for axis in range(ndim)]
    cells = jnp.column_stack(widths) / lengths_at(model, prior.parameters, H)
    # Draw two corners of a cell by their weights. They differ along each axis one time
    # in three. These are the steps from one to the other, but for the step of zero.
    steps = np.indices([2] * ndim).reshape(ndim, -1)[:, 1:]
    chances = np.where(steps, 1 / 3, 2 / 3).prod(axis=0)
    distances = jnp.sqrt(dot(cells**2, jnp.asarray(steps, float)) + 1e-30)
    lost_share = dot(1 - open_water_correlation(model, distances), jnp.asarray(chances))
    return at_points(model, prior.parameters.variance, H) * lost_share
