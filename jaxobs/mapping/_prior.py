"""A model with its parameters put in: the matrices Q, D, Z and R of its system."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxobs._linalg import Factor, Rows, cholesky, dot, root_or_zero
from jaxobs.covariance._diva import precision_terms, with_parameters
from jaxobs.mapping._data import Data, Places
from jaxobs.mapping._effects import (
    background_on_grid,
    effect_rows,
    flat_effects,
    is_in_a_cruise,
    offset_variance_at,
    ratio_at,
)
from jaxobs.mapping._model import Model, Parameters, at_places, at_sea, scaled_rows
from jaxobs.mapping._noise import Noise, noise_of
from jaxobs.mapping._system import Design, State, System, factorise


class Prior(eqx.Module):
    """What a model says before it has seen any data.

    Attributes:
        terms: Rows whose D'D sum to one field's precision.
        norm_variance: The variance that this precision gives to each node. For currents
            it has a first axis, for the two components.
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

    def loadings(self, places: Places) -> Float[Array, "point field"]:
        """Return how much of each field there is at some places."""
        time = jnp.nan_to_num(places.time)
        return self._loadings(places.season, places.component, time)

    def design(self, places: Places) -> Design:
        effects = effect_rows(self.model, self.parameters, places)
        return Design(self._field_rows(places), effects)

    def sample_noise(self, places: Places) -> Float[Array, " point"]:
        """Return the noise variance of one sample at each place."""
        model, parameters = self.model, self.parameters
        noise = at_places(model, parameters.noise, places.H) * places.noise
        noise *= ratio_at(model, parameters.noise_ratio, places)
        return jnp.where(places.is_reached, noise, 1)

    def lone_offset(self, places: Places) -> Float[Array, " point"]:
        """Return the offset's variance at places that are in none of the cruises."""
        variance = offset_variance_at(self.model, self.parameters, places)
        return jnp.where(is_in_a_cruise(self.model, places), 0, variance)

    def between_knots(self, places: Places) -> Float[Array, " point"]:
        """Return the field's variance that a timeline's knots leave out, if any."""
        timeline, parameters = self.model.timeline, self.parameters
        if timeline is None:
            return jnp.zeros(places.time.size)
        variance = at_places(self.model, self.norm_variance * self.scale**2, places.H)
        share = timeline.remainder(jnp.nan_to_num(places.time), parameters.time_length)
        return variance * parameters.seasonal_share * share

    def noise(self, data: Data) -> Noise:
        variance, lone = self.sample_noise(data.places), self.lone_offset(data.places)
        return noise_of(data, variance, self.parameters.site_share, lone)

    def effect_precision(self, data: Data) -> Float[Array, " effect"]:
        """Return the effects' prior precision: 0 if flat, 1, or an offset's weight."""
        model, is_in = (
            self.model,
            data.is_used & is_in_a_cruise(self.model, data.places),
        )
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
        variance += parameters.trend_variance + jnp.max(parameters.mean_variance)
        unseen = 1 / (variance * jnp.maximum(parameters.variance_ratio, 1))
        precision = jnp.where(
            is_flat, jnp.where(is_seen, 0, unseen), self.effect_precision(data)
        )
        return factorise(model.plan, self._all_terms(), design, noise, precision)

    def maps(self, state: State, seasons: Array) -> tuple[Array, Array]:
        """Return the analysis and the background of some seasons, on (map, *grid)."""
        model, shape = self.model, self.model.grid.shape
        if model.currents:
            speeds = jnp.stack([rows.apply(state.fields) for rows in self._at_nodes()])
            return speeds.reshape(2, *shape), jnp.zeros((2, *shape))
        by_node = state.fields.at[model.unknowns.T].get(mode="clip")
        mixed = jax.vmap(model.B.mesh.on_grid)(dot(self._of_maps(seasons), by_node))
        background = background_on_grid(model, self.parameters, state.effects)
        background = background[seasons].reshape(mixed.shape)
        return background + mixed * self.scale[None], background

    def variances(self, inverse: Array, seasons: Array) -> Float[Array, " map *grid"]:
        """Return the variance of the maps' fields, from the selected inverse."""
        model, plan, count = self.model, self.model.plan, self.model.fields
        if model.currents:
            variances = [rows.quadratic(plan, inverse) for rows in self._at_nodes()]
            return jnp.stack(variances).reshape(2, *model.grid.shape)
        # The slots that couple a node's fields follow its diagonal, and run round them.
        within_nodes = inverse[:, plan.diagonal_slot : plan.diagonal_slot + count]
        covariances = within_nodes[model.unknowns[:-1]].reshape(-1, count**2)
        loadings = self._of_maps(seasons)
        pairs = [loadings * jnp.roll(loadings, -k, 1) for k in range(count)]
        by_node = dot(jnp.stack(pairs, 2).reshape(-1, count**2), covariances.T)
        return jax.vmap(model.B.mesh.on_grid)(by_node) * self.scale[None] ** 2

    def uninformed_variances(self, seasons: Array) -> Float[Array, " map *grid"]:
        """Return the variance that the maps' fields have with no data."""
        if self.model.currents:
            return self.norm_variance
        variance = self.norm_variance * self.scale**2
        return jax.vmap(lambda x: (x**2).sum() * variance)(self._of_maps(seasons))

    def _loadings(self, season: Array, component: Array, time: Array) -> Array:
        model, parameters = self.model, self.parameters
        changing = parameters.seasonal_share
        if model.timeline:
            return model.timeline.loadings(time, parameters.time_length, changing)
        loadings, shares = model.mixing
        variances = shares[:, 0] * (1 - changing) + shares[:, 1] * changing
        loadings = (loadings * root_or_zero(variances)[None])[season]
        if model.variables == 1:
            return loadings
        correlation = jnp.asarray(parameters.correlation, float)
        second = jnp.stack([correlation, root_or_zero(1 - correlation**2)])
        second *= jnp.sqrt(parameters.variance_ratio)
        of_variables = jnp.stack([jnp.array([1.0, 0]), second])[component]
        return (loadings[:, :, None] * of_variables[:, None]).reshape(len(loadings), -1)

    def _of_maps(self, seasons: Array) -> Float[Array, "map field"]:
        timeline, count = self.model.timeline, self.model.components
        if timeline and timeline.trend:
            return jnp.array([[0, timeline.yearly_slope]])
        time = jnp.full(seasons.size, timeline.knots[0] if timeline else 0)
        component = jnp.tile(jnp.arange(count), seasons.size)
        return self._loadings(jnp.repeat(seasons, count), component, time)

    def _at_nodes(self) -> list[Rows]:
        """Return the rows of the eastward and the northward velocity."""
        currents, divergent = self.model.currents, self.parameters.divergent_share
        assert currents is not None
        return [currents.at_nodes(bearing, divergent) for bearing in (90.0, 0.0)]

    def _all_terms(self) -> tuple[Rows, ...]:
        """Return the terms for all the fields, on the model's plan."""
        if self.model.fields == 1:
            return self.terms
        return tuple(rows.for_each_field(self.model.unknowns) for rows in self.terms)

    def _field_rows(self, places: Places) -> Rows:
        model, is_reached = self.model, places.is_reached[:, None]
        if model.currents:
            bearing, divergent = (
                jnp.nan_to_num(places.bearing),
                self.parameters.divergent_share,
            )
            return model.currents.at_points(places.H, bearing, divergent).scaled(
                is_reached
            )
        rows = scaled_rows(model, self.scale, places.H)
        loadings = self.loadings(places) * is_reached
        if model.fields == 1:
            return rows.scaled(loadings)
        coefficients = rows.coefficients[:, :, None] * loadings[:, None, :]
        return Rows(
            model.unknowns[rows.nodes].reshape(len(loadings), -1),
            coefficients.reshape(len(loadings), -1),
            tuple((*step, k) for step in rows.offsets for k in range(model.fields)),
        )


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
    factor = cholesky(model.norm_plan, norm_terms(model, parameters))
    prior = dataclasses.replace(without_norm(model, parameters), terms=factor.terms)
    if model.currents:
        variance = prior.variances(factor.selected_inverse(), jnp.zeros(1, int))
    else:
        variance = at_sea(model, model.B.mesh.on_grid(factor.inverse_diagonal()))
    return dataclasses.replace(prior, norm_variance=variance), factor


def without_norm(model: Model, parameters: Parameters) -> Prior:
    """Return a prior that knows its noise and its effects, and not yet its fields."""
    ones = jnp.ones(model.grid.shape)
    return Prior(model, parameters, (), ones, ones)


def norm_terms(model: Model, parameters: Parameters) -> tuple[Rows, ...]:
    def as_field(value: Any) -> Array:
        return at_sea(model, value) if jnp.ndim(value) else jnp.asarray(value, float)

    length = parameters.length
    if model.currents:
        lengths = length if isinstance(length, tuple) else (length, length)
        return model.currents.terms(model.grid.mask, lengths, parameters.variance)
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
