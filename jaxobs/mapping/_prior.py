"""A model with its parameters put in: the matrices Q, D, Z and R of its system."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxobs._linalg import Factor, Rows, cholesky, dot, root_or_zero
from jaxobs.covariance._diva import precision_terms, with_parameters
from jaxobs.geometry import Interpolation
from jaxobs.mapping._data import Data, Places
from jaxobs.mapping._model import Model, Parameters
from jaxobs.mapping._noise import Noise, noise_of
from jaxobs.mapping._system import Design, Effects, State, System, factorise


class Prior(eqx.Module):
    """What a model says before it has seen any data.

    Attributes:
        terms: Rows whose D'D sum to one field's precision.
        norm_variance: The variance that this precision gives to each node.
        rescaling: The factor on that variance which takes the coasts' effect out.
    """

    model: Model
    parameters: Parameters
    terms: tuple[Rows, ...]
    norm_variance: Float[Array, "*grid"]
    rescaling: Float[Array, "*grid"]

    @property
    def scale(self) -> Float[Array, "*grid"]:
        """The factor that turns a field's unknowns into the data's units."""
        model, parameters = self.model, self.parameters
        variance = 1.0 if _norm_has_variance(model, parameters) else parameters.variance
        return jnp.sqrt(at_sea(model, variance) * self.rescaling)

    @property
    def loadings(self) -> Float[Array, "season field"]:
        loadings, shares = self.model.mixing
        seasonal = self.parameters.seasonal_share
        variances = shares[:, 0] * (1 - seasonal) + shares[:, 1] * seasonal
        return loadings * root_or_zero(variances)[None]

    def design(self, places: Places) -> Design:
        return Design(self._field_rows(places), self._effect_rows(places))

    def sample_noise(self, places: Places) -> Float[Array, " point"]:
        """Return the noise variance of one sample at each place."""
        noise = at_places(self.model, self.parameters.noise, places.H) * places.noise
        return jnp.where(places.is_reached, noise, 1)

    def lone_offset(self, places: Places) -> Float[Array, " point"]:
        """Return the offset's variance at places that are in none of the cruises."""
        variance = at_places(self.model, self.parameters.offset_variance, places.H)
        return jnp.where(self._is_in_a_cruise(places), 0, variance)

    def within_season(self, places: Places, squares: Array) -> Float[Array, " point"]:
        """Return the variance over each `duration`, from the effects' squares."""
        model = self.model
        if not model.rates:
            return jnp.zeros(places.season.size)
        rates = split_effects(model, squares).rates.reshape(model.seasons, -1)
        knots, shares = between_knots(model, places.H)
        at_knots = (rates * self._mean_std()[None] ** 2)[places.season[:, None], knots]
        return (shares * at_knots).sum(axis=1) * places.duration**2 / 12

    def noise(self, data: Data) -> Noise:
        variance, lone = self.sample_noise(data.places), self.lone_offset(data.places)
        return noise_of(data, variance, self.parameters.site_share, lone)

    def effect_precision(self, data: Data) -> Float[Array, " effect"]:
        """Return the effects' prior precision: 0 if flat, 1, or an offset's weight."""
        model, is_in = self.model, data.is_used & self._is_in_a_cruise(data.places)
        precision = jnp.asarray(~flat_effects(model), float)
        if not model.cruises:
            return precision
        rows, total = (
            jnp.zeros(model.cruises).at[data.places.cruise].add(is_in * x)
            for x in (1.0, data.offset_weights)
        )
        weights = jnp.where(rows > 0, total / jnp.maximum(rows, 1), 1)
        return precision.at[-model.cruises :].set(weights)

    def system(self, data: Data) -> System:
        model, design, noise = self.model, self.design(data.places), self.noise(data)
        is_flat = flat_effects(model)
        is_seen = design.effects.squared().transpose(noise.precision, is_flat.size) > 0
        # An effect that no row sees, as at an empty level, is as large as the rest.
        variance = at_sea(model, self.parameters.variance).mean(where=model.grid.mask)
        parameters = self.parameters
        unseen = 1 / (
            variance + parameters.trend_variance + jnp.max(parameters.mean_variance)
        )
        precision = jnp.where(
            is_flat, jnp.where(is_seen, 0, unseen), self.effect_precision(data)
        )
        return factorise(model.plan, self._all_terms(), design, noise, precision)

    def fields_on_grid(self, state: State) -> Float[Array, " field *grid"]:
        by_node = state.fields.at[self.model.unknowns.T].get(mode="clip")
        return jax.vmap(self.model.B.mesh.on_grid)(by_node) * self.scale[None]

    def background_on_grid(self, state: State) -> Float[Array, " season *grid"]:
        model, grid = self.model, self.model.grid
        effects = split_effects(model, state.effects)
        profiles = jnp.zeros((model.seasons, model.knots.size))
        if model.mean:
            profiles += effects.mean[None]
        if model.season_means:
            profiles += effects.seasons.reshape(profiles.shape) * self._mean_std()[None]
        if len(grid.shape) == 3:
            depths = jnp.asarray(grid.axes[2])
            profiles = jax.vmap(lambda x: jnp.interp(depths, model.knots, x))(profiles)
        profiles = profiles.reshape(model.seasons, -1, *[1] * (len(grid.shape) - 1))
        fields = jnp.where(
            grid.mask[None], jnp.concatenate([model.covariates, model.trends]), 0
        )
        slopes = jnp.concatenate([effects.slopes, effects.trends * self._trend_std()])
        linear = dot(slopes, fields.reshape(slopes.size, grid.mask.size))
        return profiles + linear.reshape(1, *grid.shape)

    def _all_terms(self) -> tuple[Rows, ...]:
        """Return the terms for all the fields, on the model's plan."""
        if self.model.fields == 1:
            return self.terms
        return tuple(
            Rows(
                jnp.concatenate(list(self.model.unknowns.T[:, rows.nodes])),
                jnp.tile(rows.coefficients, (self.model.fields, 1)),
                tuple((*offset, 0) for offset in rows.offsets),
            )
            for rows in self.terms
        )

    def _field_rows(self, places: Places) -> Rows:
        model, H = self.model, places.H.rows
        rows = model.B.mesh.renumber(H.scaled(H.gather(self.scale.ravel())))
        loadings = self.loadings[places.season] * places.is_reached[:, None]
        if model.fields == 1:
            return rows.scaled(loadings)
        coefficients = rows.coefficients[:, :, None] * loadings[:, None, :]
        return Rows(
            model.unknowns[rows.nodes].reshape(len(loadings), -1),
            coefficients.reshape(len(loadings), -1),
            tuple((*step, k) for step in rows.offsets for k in range(model.fields)),
        )

    def _effect_rows(self, places: Places) -> Effects:
        model, H = self.model, places.H
        trends = _fields_at(model, model.trends, H)
        dense = jnp.hstack([covariates_at(model, places), trends])
        knots, shares = between_knots(model, H)
        # Each part is some sparse columns, and the coefficients in them.
        parts, start = [(knots[:, :0], shares[:, :0])], 0
        if model.mean:
            parts, start = [(knots, shares)], model.knots.size
        if model.season_means:
            columns = start + model.knots.size * places.season[:, None] + knots
            parts.append((columns, shares * self._mean_std()[knots]))
            start += model.seasons * model.knots.size
        if model.rates:
            columns = start + model.knots.size * places.season[:, None] + knots
            parts.append(
                (columns, places.phase[:, None] * shares * self._mean_std()[knots])
            )
            start += model.seasons * model.knots.size
        if model.cruises:
            std = root_or_zero(at_places(model, self.parameters.offset_variance, H))
            std *= self._is_in_a_cruise(places)
            parts.append((start + places.cruise.clip(0)[:, None], std[:, None]))
        columns, values = map(jnp.hstack, zip(*parts, strict=True))
        is_reached = places.is_reached[:, None]
        sparse = Rows(columns, jnp.where(is_reached, values, 0), ())
        scales = (
            jnp.ones(dense.shape[1]).at[len(model.covariates) :].set(self._trend_std())
        )
        return Effects(jnp.where(is_reached, dense, 0), scales, sparse)

    def _trend_std(self) -> Float[Array, ""]:
        return root_or_zero(jnp.asarray(self.parameters.trend_variance, float))

    def _mean_std(self) -> Float[Array, " knot"]:
        variance = jnp.asarray(self.parameters.mean_variance, float)
        return jnp.broadcast_to(root_or_zero(variance), self.model.knots.shape)

    def _is_in_a_cruise(self, places: Places) -> Array:
        return (places.cruise >= 0) & (places.cruise < self.model.cruises)


def make_prior(model: Model, parameters: Parameters) -> Prior:
    prior = unscaled_prior(model, parameters)[0]
    if not model.uniform:
        return prior
    rescaling = 1 / prior.norm_variance
    if parameters.coastal_length is not None:
        rescaling = coastal_rescaling(model, parameters.coastal_length)
    return dataclasses.replace(prior, rescaling=rescaling)


def coastal_rescaling(model: Model, length: Any) -> Float[Array, "*grid"]:
    """Return open water's variance over each node's, for a norm with this length."""
    return 1 / unscaled_prior(model, Parameters(length, 1.0, 1.0))[0].norm_variance


def unscaled_prior(model: Model, parameters: Parameters) -> tuple[Prior, Factor]:
    """Return the prior with the coasts' effect left in, and the factor of its norm."""
    factor = cholesky(model.B.mesh.plan, norm_terms(model, parameters))
    variance = at_sea(model, model.B.mesh.on_grid(factor.inverse_diagonal()))
    return Prior(
        model, parameters, factor.terms, variance, jnp.ones_like(variance)
    ), factor


def norm_terms(model: Model, parameters: Parameters) -> tuple[Rows, ...]:
    def as_field(value: Any) -> Array:
        return at_sea(model, value) if jnp.ndim(value) else jnp.asarray(value, float)

    length = parameters.length
    length = (
        tuple(map(as_field, length)) if isinstance(length, tuple) else as_field(length)
    )
    variance = (
        as_field(parameters.variance) if _norm_has_variance(model, parameters) else 1.0
    )
    return precision_terms(with_parameters(model.B, length, variance))


def _norm_has_variance(model: Model, parameters: Parameters) -> bool:
    """Say whether the variance weights the norm, or else scales the field afterwards.

    A scale that varies turns a field's level into slopes, which a fit would misuse to
    follow the data. But in a volume, a weight would carry the surface's variance down.
    """
    is_exactly_uniform = model.uniform and parameters.coastal_length is None
    return len(model.grid.shape) < 3 and not is_exactly_uniform


def at_sea(model: Model, value: Any) -> Float[Array, "*grid"]:
    """Return a number or an array at every node, with 1 on land."""
    mask = model.grid.mask
    return jnp.where(mask, jnp.broadcast_to(jnp.asarray(value, float), mask.shape), 1)


def at_places(model: Model, value: Any, H: Interpolation) -> Float[Array, " point"]:
    """Return a number or an array at each point, and 0 where H does not reach."""
    if not jnp.ndim(value):
        return jnp.full(H.status.shape, value, float)
    return H.rows.apply(at_sea(model, value).ravel())


def _fields_at(model: Model, fields: Array, H: Interpolation) -> Array:
    return jax.vmap(lambda field: at_places(model, field, H), out_axes=1)(fields)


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


class EffectParts(NamedTuple):
    """The effects by kind, in their order."""

    slopes: Any  # On the covariates.
    trends: Any
    mean: Any
    seasons: Any
    rates: Any
    offsets: Any


def _sizes(model: Model) -> EffectParts:
    return EffectParts(
        slopes=len(model.covariates),
        trends=len(model.trends),
        mean=model.mean * model.knots.size,
        seasons=model.season_means * model.seasons * model.knots.size,
        rates=model.rates * model.seasons * model.knots.size,
        offsets=model.cruises,
    )


def flat_effects(model: Model) -> NDArray:
    """Return which effects have a flat prior."""
    return np.repeat(EffectParts(True, False, True, False, False, False), _sizes(model))


def split_effects(model: Model, effects: Array) -> EffectParts:
    return EffectParts(*jnp.split(effects, np.cumsum(_sizes(model))[:-1]))
