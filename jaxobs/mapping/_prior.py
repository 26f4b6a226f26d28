"""A model with its parameters put in, which gives the matrices of its system.

`_system` defines those matrices: the fields' precision Q, their design D, the effects'
design Z, and the noise's covariance R.

The maps are mixed from a few independent fields, which all have the same *norm*: Diva's
measure of roughness, whose matrix is a field's precision. A *loading* says how much of
one field there is in a map, or at a place.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxobs._linalg import Factor, Rows, cholesky, dot, root_or_zero
from jaxobs.covariance._diva import precision_terms, with_parameters
from jaxobs.mapping._data import Data, Places
from jaxobs.mapping._effects import (
    background_on_grid,
    effect_design,
    flat_effects,
    is_in_a_cruise,
    offset_variance_at,
    ratio_at,
)
from jaxobs.mapping._model import Model, at_nodes, at_points, scaled_interpolation
from jaxobs.mapping._noise import Noise, make_noise
from jaxobs.mapping._parameters import Parameters, length_per_axis
from jaxobs.mapping._system import Design, State, System, factorise


class GriddedState(NamedTuple):
    """The maps that some values of the unknowns give, and the backgrounds in them."""

    analysis: Float[Array, " map *grid"]
    background: Float[Array, " map *grid"]


class Prior(eqx.Module):
    """What a model says before it has seen any data.

    Attributes:
        model: The components.
        parameters: Their sizes.
        terms: Sparse matrices M, whose products M' M sum to one field's precision.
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
        return jnp.sqrt(at_nodes(model, variance) * self.rescaling)

    def design(self, places: Places) -> Design:
        """Return the matrices D and Z, which give the model's values at some places."""
        effects = effect_design(self.model, self.parameters, places)
        return Design(self._field_design(places), effects)

    def sample_noise(self, places: Places) -> Float[Array, " point"]:
        """Return the noise variance of one sample at each place."""
        model, parameters = self.model, self.parameters
        noise = at_points(model, parameters.noise, places.H) * places.noise
        noise *= ratio_at(model, parameters.noise_ratio, places)
        return jnp.where(places.is_reached, noise, 1)

    def lone_offset_variance(self, places: Places) -> Float[Array, " point"]:
        """Return the offset's variance at places that are in no cruise, and else 0."""
        variance = offset_variance_at(self.model, self.parameters, places)
        return jnp.where(is_in_a_cruise(self.model, places), 0, variance)

    def remainder_variance(self, places: Places) -> Float[Array, " point"]:
        """Return the field's variance that a timeline's knots leave out, if any."""
        timeline, parameters = self.model.timeline, self.parameters
        if timeline is None:
            return jnp.zeros(places.time.size)
        variance = at_points(self.model, self.norm_variance * self.scale**2, places.H)
        share = timeline.remainder(jnp.nan_to_num(places.time), parameters.time_length)
        return variance * parameters.seasonal_share * share

    def noise(self, data: Data) -> Noise:
        """Return the matrix R."""
        return make_noise(
            data,
            self.sample_noise(data.places),
            self.parameters.site_share,
            self.lone_offset_variance(data.places),
        )

    def effect_precision(self, data: Data) -> Float[Array, " effect"]:
        """Return the effects' prior precision: 0 if flat, 1, or an offset's weight."""
        model = self.model
        precision = jnp.asarray(~flat_effects(model), float)
        if not model.cruises:
            return precision
        is_counted = data.is_used & is_in_a_cruise(model, data.places)

        def sum_by_cruise(values: Array | float) -> Float[Array, " cruise"]:
            sums = jnp.zeros(model.cruises)
            return sums.at[data.places.cruise].add(is_counted * values)

        counts = sum_by_cruise(1.0)
        totals = sum_by_cruise(data.offset_weights)
        weights = jnp.where(counts > 0, totals / jnp.maximum(counts, 1), 1)
        return precision.at[-model.cruises :].set(weights)

    def system(self, data: Data) -> System:
        """Build the system for some data, and factorise it."""
        design = self.design(data.places)
        noise = self.noise(data)
        is_flat = flat_effects(self.model)
        is_seen = design.effects.squared().transpose(noise.precision, is_flat.size) > 0
        # A flat effect that no row sees, as at an empty level, would be undetermined.
        # So it is taken to be as large as the other components together.
        flat_precision = jnp.where(is_seen, 0, 1 / self._total_variance())
        precision = jnp.where(is_flat, flat_precision, self.effect_precision(data))
        terms = self._terms_of_all_fields()
        return factorise(self.model.plan, terms, design, noise, precision)

    def maps(self, state: State, seasons: Array) -> GriddedState:
        """Return the maps of some seasons, given values of all the unknowns."""
        model = self.model
        if model.currents:
            shape = 2, *model.grid.shape
            velocities = [rows.apply(state.fields) for rows in self._velocity_rows()]
            return GriddedState(jnp.stack(velocities).reshape(shape), jnp.zeros(shape))
        by_field = state.fields.at[model.unknowns.T].get(mode="clip")
        by_map = dot(self._map_loadings(seasons), by_field)
        fields = jax.vmap(model.B.mesh.on_grid)(by_map)
        background = background_on_grid(model, self.parameters, state.effects)
        background = background[seasons].reshape(fields.shape)
        return GriddedState(background + fields * self.scale[None], background)

    def variances(self, inverse: Array, seasons: Array) -> Float[Array, " map *grid"]:
        """Return the variance of the maps' fields.

        `inverse` has the entries of the fields' covariance on the plan's stencil.
        """
        model, plan, fields = self.model, self.model.plan, self.model.fields
        if model.currents:
            variances = [
                rows.quadratic(plan, inverse) for rows in self._velocity_rows()
            ]
            return jnp.stack(variances).reshape(2, *model.grid.shape)
        # The slots that couple a node's fields follow its diagonal, and run round them.
        within_nodes = inverse[:, plan.diagonal_slot : plan.diagonal_slot + fields]
        covariances = within_nodes[model.unknowns[:-1]].reshape(-1, fields**2)
        loadings = self._map_loadings(seasons)
        pairs = [loadings * jnp.roll(loadings, -slot, 1) for slot in range(fields)]
        by_map = dot(jnp.stack(pairs, 2).reshape(-1, fields**2), covariances.T)
        return jax.vmap(model.B.mesh.on_grid)(by_map) * self.scale[None] ** 2

    def uninformed_variances(self, seasons: Array) -> Float[Array, " map *grid"]:
        """Return the variance that the maps' fields have with no data."""
        if self.model.currents:
            return self.norm_variance
        variance = self.norm_variance * self.scale**2
        loadings = self._map_loadings(seasons)
        return jax.vmap(lambda of_map: (of_map**2).sum() * variance)(loadings)

    def _total_variance(self) -> Float[Array, ""]:
        """Return the usual variance of the field, the trend and the means together."""
        model, parameters = self.model, self.parameters
        variance = at_nodes(model, parameters.variance).mean(where=model.grid.mask)
        variance += parameters.trend_variance + jnp.max(parameters.mean_variance)
        return variance * jnp.maximum(parameters.variance_ratio, 1)

    def _loadings(
        self, season: Array, component: Array, time: Array
    ) -> Float[Array, "point field"]:
        """Return the loadings of points with these seasons, components and times."""
        model, parameters = self.model, self.parameters
        changing = parameters.seasonal_share
        if model.timeline:
            return model.timeline.loadings(time, parameters.time_length, changing)
        of_lasting, of_changing = model.mixing.shares.T
        variances = of_lasting * (1 - changing) + of_changing * changing
        loadings = (model.mixing.loadings * root_or_zero(variances)[None])[season]
        if model.variables == 1:
            return loadings
        # These are the rows of the Cholesky factor of the two variables' covariance.
        correlation = jnp.asarray(parameters.correlation, float)
        first = jnp.array([1.0, 0])
        second = jnp.stack([correlation, root_or_zero(1 - correlation**2)])
        second *= jnp.sqrt(parameters.variance_ratio)
        of_variables = jnp.stack([first, second])[component]
        return (loadings[:, :, None] * of_variables[:, None]).reshape(len(loadings), -1)

    def _map_loadings(self, seasons: Array) -> Float[Array, "map field"]:
        """Return the loadings of each component's map in each of some seasons."""
        timeline, components = self.model.timeline, self.model.components
        if timeline and timeline.trend:
            return jnp.array([[0, timeline.yearly_slope]])
        time = jnp.full(seasons.size, timeline.knots[0] if timeline else 0)
        component = jnp.tile(jnp.arange(components), seasons.size)
        return self._loadings(jnp.repeat(seasons, components), component, time)

    def _velocity_rows(self) -> list[Rows]:
        """Return the rows of the eastward and the northward velocity at the nodes."""
        currents, divergent = self.model.currents, self.parameters.divergent_share
        assert currents is not None
        return [currents.at_nodes(bearing, divergent) for bearing in (90.0, 0.0)]

    def _terms_of_all_fields(self) -> tuple[Rows, ...]:
        """Return the terms of Q, on the model's plan."""
        if self.model.fields == 1:
            return self.terms
        return tuple(rows.for_each_field(self.model.unknowns) for rows in self.terms)

    def _field_design(self, places: Places) -> Rows:
        """Return the matrix D. A place that is not reached has a row of zeros."""
        model = self.model
        is_reached = places.is_reached[:, None]
        if model.currents:
            rows = model.currents.at_points(
                places.H,
                jnp.nan_to_num(places.bearing),
                self.parameters.divergent_share,
            )
            return rows.scaled(is_reached)
        rows = scaled_interpolation(model, self.scale, places.H)
        time = jnp.nan_to_num(places.time)
        loadings = self._loadings(places.season, places.component, time) * is_reached
        if model.fields == 1:
            return rows.scaled(loadings)
        coefficients = rows.coefficients[:, :, None] * loadings[:, None, :]
        return Rows(
            model.unknowns[rows.nodes].reshape(len(loadings), -1),
            coefficients.reshape(len(loadings), -1),
            tuple((*step, k) for step in rows.offsets for k in range(model.fields)),
        )


def make_prior(model: Model, parameters: Parameters) -> Prior:
    """Return the prior, with the coasts' effect taken out if the model is `uniform`."""
    prior, _ = unscaled_prior(model, parameters)
    if not model.uniform:
        return prior
    if parameters.coastal_length is None:
        rescaling = 1 / prior.norm_variance
    else:
        rescaling = coastal_rescaling(model, parameters.coastal_length)
    return dataclasses.replace(prior, rescaling=rescaling)


def coastal_rescaling(model: Model, length: Any) -> Float[Array, "*grid"]:
    """Return open water's variance over each node's, for a norm with this length."""
    prior, _ = unscaled_prior(model, Parameters(length, variance=1.0, noise=1.0))
    return 1 / prior.norm_variance


def unscaled_prior(model: Model, parameters: Parameters) -> tuple[Prior, Factor]:
    """Return the prior with the coasts' effect left in, and the factor of its norm."""
    factor = cholesky(model.norm_plan, norm_terms(model, parameters))
    prior = prior_without_norm(model, parameters)
    prior = dataclasses.replace(prior, terms=factor.terms)
    if model.currents:
        variance = prior.variances(factor.selected_inverse(), jnp.zeros(1, int))
    else:
        variance = at_nodes(model, model.B.mesh.on_grid(factor.inverse_diagonal()))
    return dataclasses.replace(prior, norm_variance=variance), factor


def prior_without_norm(model: Model, parameters: Parameters) -> Prior:
    """Return a prior of the noise and the effects alone, which factorises nothing."""
    ones = jnp.ones(model.grid.shape)
    return Prior(model, parameters, terms=(), norm_variance=ones, rescaling=ones)


def norm_terms(model: Model, parameters: Parameters) -> tuple[Rows, ...]:
    """Return the `terms` of the prior with these parameters."""
    if model.currents:
        lengths = length_per_axis(parameters.length, 2)
        return model.currents.terms(model.grid.mask, lengths, parameters.variance)

    def number_or_field(value: Any) -> Array:
        return at_nodes(model, value) if jnp.ndim(value) else jnp.asarray(value, float)

    if isinstance(parameters.length, tuple):
        length = tuple(map(number_or_field, parameters.length))
    else:
        length = number_or_field(parameters.length)
    variance = 1.0
    if _norm_has_variance(model, parameters):
        variance = number_or_field(parameters.variance)
    return precision_terms(with_parameters(model.B, length, variance))


def _norm_has_variance(model: Model, parameters: Parameters) -> bool:
    """Say whether the variance weights the norm, or else scales the field afterwards.

    A scale that varies turns a field's level into slopes, which a fit would misuse to
    follow the data. But in a volume, a weight would carry the surface's variance down.
    """
    is_exactly_uniform = model.uniform and parameters.coastal_length is None
    return len(model.grid.shape) < 3 and not is_exactly_uniform
