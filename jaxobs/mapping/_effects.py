"""The few unknowns beside the fields: the background's coefficients, and the offsets.

They are the border of the system, and their design is its matrix Z. Two variables each
have all the background's effects, one after the other within each kind.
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
from jaxobs.mapping._model import Model, Parameters, at_places
from jaxobs.mapping._system import Effects


class EffectParts(NamedTuple):
    """The effects by kind, in their order. The first three are dense columns."""

    slopes: Any  # On the covariates.
    trends: Any
    in_time: Any
    mean: Any
    seasons: Any
    rates: Any
    offsets: Any


def _sizes(model: Model) -> EffectParts:
    variables, by_season = model.variables, model.seasons * model.knots.size
    return EffectParts(
        slopes=variables * len(model.covariates),
        trends=variables * len(model.trends),
        in_time=model.timeline.modes if model.timeline else 0,
        mean=variables * model.mean * model.knots.size,
        seasons=variables * model.season_means * by_season,
        rates=variables * model.rates * by_season,
        offsets=model.cruises,
    )


def flat_effects(model: Model) -> NDArray:
    """Return which effects have a flat prior."""
    is_flat = [name in ("slopes", "mean") for name in EffectParts._fields]
    return np.repeat(is_flat, _sizes(model))


def split_effects(model: Model, effects: Array) -> EffectParts:
    return EffectParts(*jnp.split(effects, np.cumsum(_sizes(model))[:-1]))


def effect_rows(model: Model, parameters: Parameters, places: Places) -> Effects:
    H, sizes, variable = places.H, _sizes(model), _variable(model, places)

    def by_variable(columns: Array) -> Array:
        if model.variables == 1:
            return columns
        return jnp.hstack([columns * (variable == k)[:, None] for k in range(2)])

    dense = [covariates_at(model, places), _fields_at(model, model.trends, H)]
    dense = list(map(by_variable, dense))
    if model.timeline:
        dense.append(model.timeline.shapes(places.time))
    knots, shares = between_knots(model, H)
    # Each part is some sparse columns, and the coefficients in them.
    parts = [(knots[:, :0], shares[:, :0])]
    if model.mean:
        parts.append((model.knots.size * variable[:, None] + knots, shares))
    season = variable * model.seasons + places.season
    columns = sizes.mean + model.knots.size * season[:, None] + knots
    of_seasons = shares * _season_stds(model, parameters)[variable[:, None], knots]
    if model.season_means:
        parts.append((columns, _separate_share(model) * of_seasons))
    if model.rates:
        parts.append((columns + sizes.seasons, places.phase[:, None] * of_seasons))
    if model.cruises:
        std = root_or_zero(offset_variance_at(model, parameters, places))
        start = sizes.mean + sizes.seasons + sizes.rates
        std *= is_in_a_cruise(model, places)
        parts.append((start + places.cruise.clip(0)[:, None], std[:, None]))
    columns, values = map(jnp.hstack, zip(*parts, strict=True))
    is_reached = places.is_reached[:, None]
    return Effects(
        jnp.where(is_reached, jnp.hstack(dense), 0),
        _dense_scales(model, parameters),
        Rows(columns, jnp.where(is_reached, values, 0), ()),
    )


def background_on_grid(
    model: Model, parameters: Parameters, effects: Array
) -> Float[Array, "season variable *grid"]:
    """Return the background, or for a timeline with a trend, its change in a year."""
    grid, timeline, scales = (
        model.grid,
        model.timeline,
        _dense_scales(model, parameters),
    )
    parts = split_effects(model, effects.at[: scales.size].multiply(scales))
    if timeline and timeline.trend:
        return jnp.full((1, 1, *grid.shape), parts.in_time[0] * timeline.yearly_slope)
    profiles = jnp.zeros((model.variables, model.seasons, model.knots.size))
    if model.mean:
        profiles += parts.mean.reshape(model.variables, 1, -1)
    if model.season_means:
        stds = _separate_share(model) * _season_stds(model, parameters)[:, None]
        profiles += parts.seasons.reshape(profiles.shape) * stds
    if timeline:
        profiles += dot(timeline.shapes(timeline.knots[:1])[0], parts.in_time)
    if len(grid.shape) == 3:
        in_depth = jnp.vectorize(jnp.interp, excluded={0, 1}, signature="(k)->(z)")
        profiles = in_depth(jnp.asarray(grid.axes[2]), model.knots, profiles)
    profiles = profiles.reshape(*profiles.shape, *[1] * (len(grid.shape) - 1))
    fields = jnp.concatenate([model.covariates, model.trends])
    fields = jnp.where(grid.mask[None], fields, 0).reshape(len(fields), grid.mask.size)
    slopes = jnp.hstack(
        [x.reshape(model.variables, x.size // model.variables) for x in parts[:2]]
    )
    linear = dot(slopes, fields).reshape(model.variables, 1, *grid.shape)
    return jnp.swapaxes(profiles + linear, 0, 1)


def variance_within_season(
    model: Model, parameters: Parameters, places: Places, squares: Array
) -> Float[Array, " point"]:
    """Return the variance over each `duration`, from the effects' mean squares."""
    if not model.rates:
        return jnp.zeros(places.season.size)
    rates = split_effects(model, squares).rates
    rates = rates.reshape(model.variables, model.seasons, -1)
    rates *= _season_stds(model, parameters)[:, None] ** 2
    knots, shares = between_knots(model, places.H)
    at_knots = rates[_variable(model, places)[:, None], places.season[:, None], knots]
    return (shares * at_knots).sum(axis=1) * places.duration**2 / 12


def offset_variance_at(
    model: Model, parameters: Parameters, places: Places
) -> Float[Array, " point"]:
    variance = at_places(model, parameters.offset_variance, places.H)
    return variance * ratio_at(model, parameters.offset_ratio, places)


def ratio_at(model: Model, ratio: Any, places: Places) -> Array | float:
    """Return the `ratio` at places of the second variable, and 1 at the others."""
    return jnp.where(places.component == 1, ratio, 1) if model.variables > 1 else 1.0


def is_in_a_cruise(model: Model, places: Places) -> Bool[Array, " point"]:
    return (places.cruise >= 0) & (places.cruise < model.cruises)


def covariates_at(model: Model, places: Places) -> Float[Array, "point covariate"]:
    if places.covariates is None:
        return _fields_at(model, model.covariates, places.H)
    if places.covariates.shape[1] != len(model.covariates):
        raise ValueError(
            f"The places have {places.covariates.shape[1]} covariates, and the model "
            f"has {len(model.covariates)}."
        )
    return places.covariates


def between_knots(
    model: Model, H: Interpolation
) -> tuple[Int[Array, "point end"], Float[Array, "point end"]]:
    """Return the knots above and below each point, and its share of each."""
    count, knots = H.status.size, model.knots
    if knots.size == 1:
        return jnp.zeros((count, 1), jnp.int32), jnp.ones((count, 1))
    depth = jnp.nan_to_num(H.positions[:, 2])
    place = jnp.interp(depth, knots, jnp.arange(knots.size, dtype=float))
    upper = jnp.minimum(place.astype(jnp.int32), knots.size - 2)
    share = place - upper
    return jnp.column_stack([upper, upper + 1]), jnp.column_stack([1 - share, share])


def _dense_scales(model: Model, parameters: Parameters) -> Float[Array, " column"]:
    """Return the prior standard deviations of the dense columns, and 1 if flat."""
    trend_std = _stds(model, parameters, parameters.trend_variance)
    in_time = jnp.zeros(0)
    if model.timeline:
        variances = (
            parameters.cycle_variance,
            jnp.asarray(parameters.mean_variance).mean(),
        )
        in_time = model.timeline.scales(*root_or_zero(jnp.array(variances, float)))
    of_trends = jnp.repeat(trend_std, len(model.trends))
    return jnp.concatenate([jnp.ones(_sizes(model).slopes), of_trends, in_time])


def _separate_share(model: Model) -> float:
    """Return how much of its standard deviation a season's mean has to itself."""
    return 0.2 if model.timeline and model.timeline.period else 1.0


def _variable(model: Model, places: Places) -> Int[Array, " point"]:
    return places.component * (model.variables > 1)


def _season_stds(model: Model, parameters: Parameters) -> Float[Array, "variable knot"]:
    std = root_or_zero(jnp.asarray(parameters.mean_variance, float))
    return jnp.outer(
        _stds(model, parameters, 1), jnp.broadcast_to(std, model.knots.shape)
    )


def _stds(
    model: Model, parameters: Parameters, variance: Any
) -> Float[Array, " variable"]:
    """Return the root of the first variable's `variance`, and the second's like it."""
    ratios = jnp.array([1, parameters.variance_ratio][: model.variables], float)
    return root_or_zero(variance * ratios)


def _fields_at(model: Model, fields: Array, H: Interpolation) -> Array:
    return jax.vmap(lambda field: at_places(model, field, H), out_axes=1)(fields)
