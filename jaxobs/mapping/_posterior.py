"""What a mapping model makes of its data: maps, predictions and their errors."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxobs._checks import on_host, require
from jaxobs._jit import jit
from jaxobs._linalg import cholesky, dot, gram_product, keeping_inverses
from jaxobs._stats import Estimate
from jaxobs._stats._estimate import normal_estimate
from jaxobs.geometry import Interpolation
from jaxobs.mapping._data import Data, Places, values_or_zero
from jaxobs.mapping._effects import flat_effects, split_effects, variance_within_season
from jaxobs.mapping._left_out import leave_one_out
from jaxobs.mapping._model import Model, at_nodes, at_points
from jaxobs.mapping._noise import scatter_loss
from jaxobs.mapping._parameters import Parameters
from jaxobs.mapping._prior import GriddedState, Prior, make_prior
from jaxobs.mapping._results import LeftOut, Map, Prediction
from jaxobs.mapping._system import Design, State, System

NOT_FINITE = (
    "The analysis cannot be computed with these parameters. Check the units of "
    "`length`, `variance` and `noise`, and that no covariate is constant or repeated."
)


class Summary(NamedTuple):
    """A posterior's results. Those that were not asked for are None."""

    on_grid: Map | None
    at_places: Prediction | None
    left_out: LeftOut | None


class _Views(NamedTuple):
    """The linear functions of the state that a `Summary` needs, or else None."""

    on_grid: Any
    at_places: Any
    at_rows: Any


class Posterior(eqx.Module):
    """A model given its data, as `condition` and `at_time` return it.

    It holds the factorised system, so its methods read results without solving the
    problem again. Each of them works under `jit`, `vmap` and `grad`.

    Attributes:
        data: The data that the model was given.

    Examples:
        Average the map over the whole sea. The mean is better known than a node that
        is far from the stations.

        >>> import numpy as np
        >>> from jaxobs import geometry, mapping
        >>> grid = geometry.Grid.cartesian(range(19))
        >>> H = grid.interpolation([4.0, 9.0, 14.0])
        >>> data = mapping.Data(H, [38.0, 38.5, 39.0])
        >>> parameters = mapping.Parameters(length=3.0, variance=1.0, noise=0.01)
        >>> posterior = mapping.condition(mapping.Model(grid), parameters, data)
        >>> mean, variance = posterior.average(np.ones((1, 19)))
        >>> print(f"{mean[0, 0]:.1f} ± {variance[0, 0] ** 0.5:.1f}")
        38.5 ± 0.2
    """

    prior: Prior
    data: Data
    system: System
    state: State  # The posterior mean of the unknowns.

    @jit
    def on_grid(self) -> Map:
        """Return each season's map, with its errors.

        Returns:
            The analysis, the background and their error variances, each of shape
            `(map, *grid)`.
        """
        maps = self.summary(seasons=self._seasons_or_all(None)).on_grid
        assert maps is not None
        return maps

    def at(self, places: Places | Interpolation) -> Prediction:
        """Return the analysis and its errors at any places.

        Args:
            places: The `Places`, or just their H, from `Grid.interpolation`.

        Returns:
            The analysis, its error variance, and what else a new observation would
            differ by, each of shape `(point,)`.
        """
        return self._at(places if isinstance(places, Places) else Places(places))

    @jit
    def _at(self, places: Places) -> Prediction:
        prediction = self.summary(places=places).at_places
        assert prediction is not None
        return prediction

    @jit
    def left_out(self) -> LeftOut:
        """Compare each row of the data with what all the others predict of it.

        The parameters and the weights are held. Nothing is solved again.

        Returns:
            The leave-one-out residuals and their variances, each of shape `(obs,)`.
        """
        left_out = self.summary(left_out=True).left_out
        assert left_out is not None
        return left_out

    @jit
    def coefficients(self) -> Estimate:
        """Return the background's slopes on the covariates, with 95% intervals.

        Returns:
            One slope for each covariate, in the data's units over the covariate's. For
            a pair, the second variable's slopes follow the first's.
        """
        model = self.prior.model
        slopes = split_effects(model, self.state.effects).slopes
        variances = split_effects(model, self.system.effect_variances()).slopes
        return normal_estimate(slopes, jnp.sqrt(variances), self.data.is_used.sum())

    @jit
    def average(
        self, weights: Float[Array, " region *grid"], seasons: Array | None = None
    ) -> tuple[Float[Array, "map region"], Float[Array, "map region"]]:
        """Return each map's weighted means over regions, and their error variances.

        The variances allow for the correlation between the nodes' errors.

        Args:
            weights: The nodes' weights in each region, of shape `(region, *grid)`. They
                are such as its cells' areas, and are 0 outside it. They need not sum to
                1, and land is ignored.
            seasons: The numbers of the seasons whose maps are wanted. By default they
                all are.

        Returns:
            The means and their error variances, each of shape `(map, region)`.
        """
        prior, system = self.prior, self.system
        chosen = self._seasons_or_all(seasons)
        weights = jnp.where(prior.model.grid.mask[None], weights, 0)
        weights = weights.reshape(len(weights), -1)
        weights /= weights.sum(axis=1, keepdims=True) + 1e-300

        def means(maps: Array) -> Array:
            return dot(maps.reshape(len(maps), -1), weights.T)

        def errors_of_means(error: State) -> Array:
            return means(self._map_errors(error, chosen))

        def errors_from_fields(fields: Array) -> Array:
            return errors_of_means(self.state._replace(fields=fields))

        def variance_along(gradient: Array) -> Array:
            return dot(gradient, system.factor.solve(gradient))

        # A mean is g' x for some g, so the fields' errors give it a variance g' A⁻¹ g.
        gradients = jax.jacrev(errors_from_fields)(self.state.fields)
        variances = jnp.vectorize(variance_along, signature="(n)->()")(gradients)
        variances += system.variance_from_effects(errors_of_means)
        return means(prior.maps(self.state, chosen).analysis), variances

    @jit
    def draw(
        self, key: Array, seasons: Array | None = None
    ) -> Float[Array, " map *grid"]:
        """Return one random draw of the maps from the posterior.

        The spread of many draws is the maps' error, with its correlations in space.

        Args:
            key: A JAX random key. For more draws, `vmap` over several.
            seasons: The numbers of the seasons whose maps are wanted. By default they
                all are.

        Returns:
            Maps of shape `(map, *grid)`, which are NaN on land.
        """
        prior, system = self.prior, self.system
        seasons = self._seasons_or_all(seasons)
        for_fields = system.factor.noise_size
        shape = (for_fields + system.effect_count,)
        white = jax.random.normal(key, shape, self.state.fields.dtype)
        error = State(system.factor.colour(white[:for_fields]), jnp.zeros(0))
        if system.effect_count:
            change = system.response(dot(white[for_fields:], system.whitening))
            error = State(error.fields + change.fields, change.effects)
        analysis = prior.maps(self.state, seasons).analysis
        maps = analysis + self._map_errors(error, seasons)
        return jnp.where(prior.model.grid.mask[None], maps, jnp.nan)

    @jit
    def log_likelihood(self) -> Float[Array, ""]:
        """Return the log likelihood, with the background integrated out.

        This is the restricted likelihood (REML). Its gradient in the parameters can
        drive a fit of your own.

        Returns:
            The natural logarithm of the data's density, at their present weights.
        """
        prior, system, model = self.prior, self.system, self.prior.model
        effect_precision = prior.effect_precision(self.data)
        is_flat = flat_effects(model)

        def roughness(field: Array) -> Array:
            return dot(field, gram_product(prior.terms, field))

        residuals = values_or_zero(self.data) - system.design.apply(self.state)
        fields = self.state.fields[model.unknowns[:-1].T]
        squares = (
            dot(residuals, system.noise.solve(residuals))
            + jax.vmap(roughness)(fields).sum()
            + dot(effect_precision, self.state.effects**2)
        )
        prior_log_det = model.fields * cholesky(model.norm_plan, prior.terms).log_det()
        prior_log_det += jnp.log(jnp.where(is_flat, 1, effect_precision)).sum()
        log_det = system.log_det() - prior_log_det + system.noise.log_det()
        constant = (self.data.is_used.sum() - is_flat.sum()) * math.log(2 * math.pi)
        loss = (squares + log_det + constant) / 2
        return -loss - scatter_loss(self.data, system.noise)

    def summary(
        self,
        *,
        seasons: Array | None = None,
        places: Places | None = None,
        left_out: bool = False,
    ) -> Summary:
        """Return several results, for one inversion and one pass over the effects.

        They are the maps of some `seasons`, the prediction at some `places`, and the
        residuals of rows that are `left_out`, as far as those are asked for.
        """
        prior, data = self.prior, self.data
        system = keeping_inverses(self.system)
        design = None if places is None else prior.design(places)

        def observe(state: State) -> _Views:
            views = _Views(None, None, None)
            if seasons is not None:
                views = views._replace(on_grid=prior.maps(state, seasons))
            if design is not None:
                views = views._replace(at_places=design.apply(state))
            if left_out:
                at_rows = system.noise.unshared(system.design.apply(state))
                views = views._replace(at_rows=at_rows)
            return views

        means = observe(self.state)
        from_effects = system.variance_from_effects(observe)
        inverse = system.factor.selected_inverse()

        maps = prediction = comparison = None
        if seasons is not None:
            maps = self._maps_with_errors(
                seasons, inverse, means.on_grid, from_effects.on_grid
            )
        if places is not None and design is not None:
            prediction = self._prediction_with_errors(
                places, design, inverse, means.at_places, from_effects.at_places
            )
        if left_out:
            from_fields = system.design.fields.quadratic(prior.model.plan, inverse)
            comparison = leave_one_out(
                prior, data, system, self.state, from_fields, from_effects.at_rows
            )
            comparison = keep_where(data.is_used, comparison)
        return Summary(maps, prediction, comparison)

    def _maps_with_errors(
        self,
        seasons: Array,
        inverse: Array,
        means: GriddedState,
        from_effects: GriddedState,
    ) -> Map:
        """Return the maps, given A⁻¹ on the stencil and the effects' variances."""
        prior = self.prior
        inflation = at_nodes(prior.model, prior.parameters.inflation)[None]
        from_fields = prior.variances(inverse, seasons)
        error_variance = (from_fields + from_effects.analysis) * inflation
        uninformed = prior.uninformed_variances(seasons)
        background_variance = (uninformed + from_effects.background) * inflation
        maps = Map(
            analysis=means.analysis,
            error_variance=error_variance,
            background=means.background,
            background_variance=jnp.maximum(background_variance, error_variance),
        )
        return keep_where(prior.model.grid.mask[None], maps)

    def _prediction_with_errors(
        self,
        places: Places,
        design: Design,
        inverse: Array,
        analysis: Array,
        from_effects: Array,
    ) -> Prediction:
        """Return a prediction, given A⁻¹ on the stencil and the effects' variances."""
        prior, model, parameters = self.prior, self.prior.model, self.prior.parameters
        variance = design.fields.quadratic(model.plan, inverse) + from_effects
        variance += prior.remainder_variance(places)
        mean_squares = self.state.effects**2 + self.system.effect_variances()
        within_season = variance_within_season(model, parameters, places, mean_squares)
        prediction = Prediction(
            analysis=analysis,
            error_variance=variance * at_points(model, parameters.inflation, places.H),
            background=analysis - design.fields.apply(self.state.fields),
            offset_variance=prior.lone_offset_variance(places) + within_season,
            noise=prior.sample_noise(places),
        )
        return keep_where(places.is_reached, prediction)

    def _map_errors(self, error: State, seasons: Array) -> Float[Array, " map *grid"]:
        """Return the maps' error from the state's, inflated for doubtful parameters."""
        inflation = at_nodes(self.prior.model, self.prior.parameters.inflation)
        return self.prior.maps(error, seasons).analysis * jnp.sqrt(inflation)[None]

    def _seasons_or_all(self, seasons: Array | None) -> Array:
        if seasons is not None:
            return seasons
        model = self.prior.model
        if model.timeline and model.seasons > 1:
            raise ValueError("A timeline's map is of one season. Use `summary`.")
        return jnp.arange(model.seasons)


def condition(model: Model, parameters: Parameters, data: Data) -> Posterior:
    """Return the model's posterior, given the data.

    The estimates of the fields x and of the effects b, which are the background's
    coefficients and the cruises' offsets, minimise the cost

        x' B⁻¹ x + b' Λ b + (y - D x - Z b)' R⁻¹ (y - D x - Z b)

    Here y is the observed values, and D and Z give the fields and the effects at their
    places. B⁻¹ is the matrix of Diva's norm, Λ is the effects' prior precision, and R
    is the noise's covariance. With no effects, this is the analysis of Beckers et al.
    (2014). The solution and its errors are exact, from a sparse Cholesky factorisation.

    The data keep the weights that they have. To give outliers less, pass the `data` of
    a `Fit`.

    Args:
        model: The components of the map.
        parameters: Their sizes, which you give or `fit` finds.
        data: The observations, whose H must be from the model's grid.

    Returns:
        The posterior, whose methods give maps, predictions, means and random draws.

    Raises:
        ValueError: If the data do not suit the model, or the result is not finite.
            Values are not checked under `jit` or `vmap`.

    Examples:
        Map three stations along a line. Far from them, the map returns towards their
        estimated mean.

        >>> from jaxobs import geometry, mapping
        >>> grid = geometry.Grid.cartesian(range(19))
        >>> H = grid.interpolation([4.0, 9.0, 14.0])
        >>> data = mapping.Data(H, [38.0, 38.5, 39.0])
        >>> parameters = mapping.Parameters(length=3.0, variance=1.0, noise=0.01)
        >>> posterior = mapping.condition(mapping.Model(grid), parameters, data)
        >>> analysis = posterior.on_grid().analysis[0]
        >>> print(f"{analysis[9]:.1f}, {analysis[14]:.1f}, {analysis[18]:.1f}")
        38.5, 39.0, 38.7
    """
    check_data(model, data)
    posterior = _condition(model, parameters, data)
    require({NOT_FINITE: abs(on_host(posterior.state.fields)) < math.inf})
    return posterior


@jit
def _condition(model: Model, parameters: Parameters, data: Data) -> Posterior:
    return make_posterior(make_prior(model, parameters), data)


def make_posterior(prior: Prior, data: Data) -> Posterior:
    """Factorise and solve the system for some data, with no checks."""
    system = prior.system(data)
    return Posterior(prior, data, system, system.solve(values_or_zero(data)))


def check_data(model: Model, data: Data) -> None:
    """Raise unless the data are on the model's grid, and in its seasons and cruises."""
    if data.places.H.frame != model.grid.frame:
        raise ValueError("The data's H was made for another grid than the model's.")
    season, cruise = on_host((data.places.season, data.places.cruise))
    bad_season = f"`season` must be below the model's {model.seasons} `seasons`."
    bad_cruise = f"`cruise` must be below the model's {model.cruises} `cruises`."
    require({bad_season: season < model.seasons, bad_cruise: cruise < model.cruises})


def keep_where(is_kept: Array, arrays: Any, fill: float = math.nan) -> Any:
    """Return a pytree of arrays, with `fill` in the entries that are not kept."""
    return jax.tree.map(lambda array: jnp.where(is_kept, array, fill), arrays)
