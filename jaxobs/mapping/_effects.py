"""The effects, which are the background's coefficients and the cruises' offsets.

They are the few unknowns beside the fields, and their design is the system's matrix Z.
An effect is *flat* if it has no prior. Any other is scaled to a prior variance of 1, so
its standard deviation is a factor in Z.

In a volume, the means and the rates are profiles, which are linear in depth between the
model's *knots*. Elsewhere there is one knot. Two variables each have all the
background's effects, one after the other within each kind.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from jaxobs._linalg import Rows, dot, root_or_zero
from jaxobs.geometry import Interpolation
from jaxobs.mapping._data import Places
from jaxobs.mapping._model import Model, at_points
from jaxobs.mapping._parameters import Parameters
from jaxobs.mapping._system import EffectDesign

# Where the means follow a smooth cycle, this share of their standard deviation is left
# for each season to depart from it.
_SHARE_OFF_THE_CYCLE = 0.2


class EffectParts(NamedTuple):
    """Something for each kind of effect, in their order.

    The first three kinds are dense columns of Z, and the others are sparse.

    Attributes:
        slopes: The slopes on the covariates.
        trends: The amplitudes of the trend's modes.
        in_time: The amplitudes of a timeline's shapes.
        mean: The mean that all seasons share.
        seasons: Each season's departure from that mean.
        rates: Each season's rate of change.
        offsets: Each cruise's offset.
    """

    slopes: Any
    trends: Any
    in_time: Any
    mean: Any
    seasons: Any
    rates: Any
    offsets: Any


def flat_effects(model: Model) -> NDArray:
    """Return which effects have a flat prior."""
    is_flat = [name in ("slopes", "mean") for name in EffectParts._fields]
    return np.repeat(is_flat, _count_effects(model))


def split_effects(model: Model, effects: Array) -> EffectParts:
    """Split an array with an entry for each effect, by kind."""
    return EffectParts(*jnp.split(effects, np.cumsum(_count_effects(model))[:-1]))


def effect_design(model: Model, parameters: Parameters, places: Places) -> EffectDesign:
    """Return the matrix Z. A place that is not reached has a row of zeros."""
    dense = _dense_columns(model, places)
    columns, coefficients = _sparse_entries(model, parameters, places)
    is_reached = places.is_reached[:, None]
    return EffectDesign(
        dense=jnp.where(is_reached, dense, 0),
        scales=_dense_scales(model, parameters),
        sparse=Rows(columns, jnp.where(is_reached, coefficients, 0), ()),
    )


def background_on_grid(
    model: Model, parameters: Parameters, effects: Array
) -> Float[Array, "season variable *grid"]:
    """Return the background, or for a timeline with a trend, its change in a year."""
    grid, timeline = model.grid, model.timeline
    scales = _dense_scales(model, parameters)
    parts = split_effects(model, effects.at[: scales.size].multiply(scales))
    if timeline and timeline.trend:
        return jnp.full((1, 1, *grid.shape), parts.in_time[0] * timeline.yearly_slope)

    profiles = _mean_profiles(model, parameters, parts)
    profiles = profiles.reshape(*profiles.shape, *[1] * (len(grid.shape) - 1))

    fields = jnp.concatenate([model.covariates, model.trends])
    fields = jnp.where(grid.mask[None], fields, 0).reshape(len(fields), grid.mask.size)
    coefficients = jnp.hstack(
        [
            parts.slopes.reshape(model.variables, len(model.covariates)),
            parts.trends.reshape(model.variables, len(model.trends)),
        ]
    )
    patterns = dot(coefficients, fields).reshape(model.variables, 1, *grid.shape)
    return jnp.swapaxes(profiles + patterns, 0, 1)


def variance_within_season(
    model: Model, parameters: Parameters, places: Places, mean_squares: Array
) -> Float[Array, " point"]:
    """Return the variance that its season's rate gives over each place's `duration`.

    `mean_squares` has the posterior mean square of every effect.
    """
    if not model.rates:
        return jnp.zeros(places.season.size)
    squared_rates = split_effects(model, mean_squares).rates
    squared_rates = squared_rates.reshape(model.variables, model.seasons, -1)
    squared_rates *= _season_stds(model, parameters)[:, None] ** 2
    knots, shares = bracketing_knots(model, places.H)
    variable = _variable_at(model, places)
    at_knots = squared_rates[variable[:, None], places.season[:, None], knots]
    # A time that is uniform over a span has a variance of the span's square over 12.
    return (shares * at_knots).sum(axis=1) * places.duration**2 / 12


def offset_variance_at(
    model: Model, parameters: Parameters, places: Places
) -> Float[Array, " point"]:
    """Return the prior variance of a cruise's offset at each place."""
    variance = at_points(model, parameters.offset_variance, places.H)
    return variance * ratio_at(model, parameters.offset_ratio, places)


def ratio_at(model: Model, ratio: Any, places: Places) -> Array | float:
    """Return the `ratio` at places of the second variable, and 1 at the others."""
    return jnp.where(places.component == 1, ratio, 1) if model.variables > 1 else 1.0


def is_in_a_cruise(model: Model, places: Places) -> Bool[Array, " point"]:
    """Return which places share one of the model's offsets."""
    return (places.cruise >= 0) & (places.cruise < model.cruises)


def bracketing_knots(
    model: Model, H: Interpolation
) -> tuple[Int[Array, "point end"], Float[Array, "point end"]]:
    """Return the knots above and below each point, and its share of each."""
    count, knots = H.status.size, model.knots
    if knots.size == 1:
        return jnp.zeros((count, 1), jnp.int32), jnp.ones((count, 1))
    depth = jnp.nan_to_num(H.positions[:, 2])
    in_knots = jnp.interp(depth, knots, jnp.arange(knots.size, dtype=float))
    upper = jnp.minimum(in_knots.astype(jnp.int32), knots.size - 2)
    share = in_knots - upper
    return jnp.column_stack([upper, upper + 1]), jnp.column_stack([1 - share, share])


def _count_effects(model: Model) -> EffectParts:
    """Return how many effects of each kind a model has."""
    per_season = model.variables * model.knots.size
    return EffectParts(
        slopes=model.variables * len(model.covariates),
        trends=model.variables * len(model.trends),
        in_time=model.timeline.modes if model.timeline else 0,
        mean=per_season if model.mean else 0,
        seasons=model.seasons * per_season if model.season_means else 0,
        rates=model.seasons * per_season if model.rates else 0,
        offsets=model.cruises,
    )


def _dense_columns(model: Model, places: Places) -> Float[Array, "point column"]:
    """Return the covariates, the trend's modes and the shapes in time, unscaled."""
    variable = _variable_at(model, places)

    def split_by_variable(columns: Array) -> Array:
        if model.variables == 1:
            return columns
        return jnp.hstack([columns * (variable == k)[:, None] for k in range(2)])

    columns = [
        split_by_variable(_covariates_at(model, places)),
        split_by_variable(_fields_at(model, model.trends, places.H)),
    ]
    if model.timeline:
        columns.append(model.timeline.shapes(places.time))
    return jnp.hstack(columns)


def _dense_scales(model: Model, parameters: Parameters) -> Float[Array, " column"]:
    """Return the prior standard deviations of the dense columns, and 1 if flat."""
    of_slopes = jnp.ones(_count_effects(model).slopes)
    trend_stds = _std_per_variable(model, parameters, parameters.trend_variance)
    of_trends = jnp.repeat(trend_stds, len(model.trends))
    in_time = jnp.zeros(0)
    if model.timeline:
        wave_variance = jnp.asarray(parameters.mean_variance).mean()
        variances = jnp.array([parameters.cycle_variance, wave_variance], float)
        cycle_std, wave_std = root_or_zero(variances)
        in_time = model.timeline.scales(cycle_std, wave_std)
    return jnp.concatenate([of_slopes, of_trends, in_time])


def _sparse_entries(
    model: Model, parameters: Parameters, places: Places
) -> tuple[Int[Array, "point entry"], Float[Array, "point entry"]]:
    """Return the columns and the values of each place's entries in Z's sparse part."""
    counts = _count_effects(model)
    variable = _variable_at(model, places)
    knots, shares = bracketing_knots(model, places.H)
    profile = variable * model.seasons + places.season
    season_columns = counts.mean + model.knots.size * profile[:, None] + knots
    season_stds = shares * _season_stds(model, parameters)[variable[:, None], knots]

    # The lists start with empty arrays, for a model that has none of these effects.
    columns, values = [knots[:, :0]], [shares[:, :0]]
    if model.mean:
        columns.append(model.knots.size * variable[:, None] + knots)
        values.append(shares)
    if model.season_means:
        columns.append(season_columns)
        values.append(_independent_share(model) * season_stds)
    if model.rates:
        columns.append(season_columns + counts.seasons)
        values.append(places.phase[:, None] * season_stds)
    if model.cruises:
        first_offset = counts.mean + counts.seasons + counts.rates
        std = root_or_zero(offset_variance_at(model, parameters, places))
        std *= is_in_a_cruise(model, places)
        columns.append(first_offset + places.cruise.clip(0)[:, None])
        values.append(std[:, None])
    return jnp.hstack(columns), jnp.hstack(values)


def _mean_profiles(
    model: Model, parameters: Parameters, effects: EffectParts
) -> Float[Array, "variable season level"]:
    """Return the part of the background that is the same all over a level."""
    grid, timeline = model.grid, model.timeline
    profiles = jnp.zeros((model.variables, model.seasons, model.knots.size))
    if model.mean:
        profiles += effects.mean.reshape(model.variables, 1, -1)
    if model.season_means:
        stds = _independent_share(model) * _season_stds(model, parameters)[:, None]
        profiles += effects.seasons.reshape(profiles.shape) * stds
    if timeline:
        shapes_on_the_map = timeline.shapes(timeline.knots[:1])[0]
        profiles += dot(shapes_on_the_map, effects.in_time)
    if len(grid.shape) < 3:
        return profiles
    in_depth = jnp.vectorize(jnp.interp, excluded={0, 1}, signature="(k)->(z)")
    return in_depth(jnp.asarray(grid.axes[2]), model.knots, profiles)


def _covariates_at(model: Model, places: Places) -> Float[Array, "point covariate"]:
    """Return the places' own covariates, or else the model's fields there."""
    if places.covariates is None:
        return _fields_at(model, model.covariates, places.H)
    if places.covariates.shape[1] != len(model.covariates):
        raise ValueError(
            f"The places have {places.covariates.shape[1]} covariates, and the model "
            f"has {len(model.covariates)}."
        )
    return places.covariates


def _fields_at(
    model: Model, fields: Array, H: Interpolation
) -> Float[Array, "point field"]:
    return jax.vmap(lambda field: at_points(model, field, H), out_axes=1)(fields)


def _independent_share(model: Model) -> float:
    """Return how much of its standard deviation a season's mean has to itself."""
    return _SHARE_OFF_THE_CYCLE if model.timeline and model.timeline.period else 1.0


def _variable_at(model: Model, places: Places) -> Int[Array, " point"]:
    """Return the number of each place's variable, which is 0 unless there are two."""
    if model.variables == 1:
        return jnp.zeros_like(places.component)
    return places.component


def _season_stds(model: Model, parameters: Parameters) -> Float[Array, "variable knot"]:
    """Return the prior standard deviation of a season's mean, and of its rate."""
    std = root_or_zero(jnp.asarray(parameters.mean_variance, float))
    by_knot = jnp.broadcast_to(std, model.knots.shape)
    return jnp.outer(_std_per_variable(model, parameters, 1), by_knot)


def _std_per_variable(
    model: Model, parameters: Parameters, variance: Any
) -> Float[Array, " variable"]:
    """Return each variable's standard deviation, given the first one's `variance`."""
    ratios = jnp.array([1, parameters.variance_ratio][: model.variables], float)
    return root_or_zero(variance * ratios)
