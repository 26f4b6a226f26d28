"""What a mapping model makes of its data: maps, predictions and their errors."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxobs._checks import on_host, require
from jaxobs._jit import jit
from jaxobs._linalg import cholesky, dot, gram_product, keeping_inverses, root_or_zero
from jaxobs._stats import Estimate
from jaxobs._stats._estimate import normal_estimate
from jaxobs.geometry import Interpolation
from jaxobs.mapping._data import Data, Places
from jaxobs.mapping._effects import (
    flat_effects,
    offset_variance_at,
    split_effects,
    variance_within_season,
)
from jaxobs.mapping._model import Model, Parameters, at_places, at_sea
from jaxobs.mapping._noise import level_at_site, scatter_loss
from jaxobs.mapping._prior import Prior, make_prior
from jaxobs.mapping._system import State, System

NOT_FINITE = (
    "The analysis cannot be computed with these parameters. Check the units of "
    "`length`, `variance` and `noise`, and that no covariate is constant or repeated."
)


class Map(NamedTuple):
    """Fields on (map, *grid), which are NaN on land.

    Each season has one map, or for a pair or a vector, two in turn.

    Attributes:
        analysis, error_variance: The posterior mean and variance.
        background: The estimated mean, with the trend and the covariates' part.
        background_variance: The error variance that the background alone would have.
    """

    analysis: Array
    error_variance: Array
    background: Array
    background_variance: Array


class Prediction(NamedTuple):
    """Values at some places, which are NaN where the model does not reach.

    Attributes:
        analysis, error_variance: The posterior mean and variance. At a place that is
            in one of the model's cruises, they include its offset.
        background: The part of the analysis that is not the field's.
        offset_variance: That of a new cruise's offset, at a place that is in none, and
            that of the season's change over the place's `duration`.
        noise: The noise variance of a new sample there.
    """

    analysis: Array
    error_variance: Array
    background: Array
    offset_variance: Array
    noise: Array


class LeftOut(NamedTuple):
    """How each row of the data compares with all the others. It is NaN if not used.

    Attributes:
        residual: The row less what the others predict of it.
        variance: The error variance of that prediction.
        noise: The variance of the row's own noise, whatever its weight.
        sample_noise: That of one of the samples that the row is the mean of.
        influence: The row's weight in the estimate at its own place, from 0 to 1.
        offset, offset_error_variance: How far its cruise reads above the others, with
            no prior to hold that back. They are 0 and infinite for a row in none.
        offset_variance: The prior variance of that offset.
    """

    residual: Array
    variance: Array
    noise: Array
    sample_noise: Array
    influence: Array
    offset: Array
    offset_error_variance: Array
    offset_variance: Array


class Summary(NamedTuple):
    """Whichever of a posterior's results were asked for."""

    on_grid: Map | None
    at_places: Prediction | None
    left_out: LeftOut | None


class Posterior(eqx.Module):
    """The result of `condition`. Each method works under `jit`, `vmap` and `grad`."""

    prior: Prior
    data: Data
    system: System
    state: State

    @jit
    def on_grid(self) -> Map:
        """Return each season's map, with its errors."""
        return self.summary(seasons=self._or_all(None)).on_grid  # pyright: ignore[reportReturnType]

    def at(self, places: Places | Interpolation) -> Prediction:
        """Return the analysis and its errors at any places."""
        return self._at(places if isinstance(places, Places) else Places(places))

    @jit
    def _at(self, places: Places) -> Any:
        return self.summary(places=places).at_places

    @jit
    def left_out(self) -> LeftOut:
        """Return the leave-one-out residuals."""
        return self.summary(left_out=True).left_out  # pyright: ignore[reportReturnType]

    @jit
    def coefficients(self) -> Estimate:
        """Return each variable's slopes on the covariates, with 95% intervals."""
        variances = (self.system.whitening**2).sum(axis=0)
        slopes, variances = (
            split_effects(self.prior.model, x).slopes
            for x in (self.state.effects, variances)
        )
        return normal_estimate(slopes, jnp.sqrt(variances), self.data.is_used.sum())

    @jit
    def average(
        self, weights: Float[Array, " region *grid"], seasons: Array | None = None
    ) -> tuple[Float[Array, "map region"], Float[Array, "map region"]]:
        """Return each map's weighted means over regions, and their error variances.

        A region's weights are such as its cells' areas, and are 0 outside it.
        `seasons` chooses among the maps.
        """
        prior, system, seasons = self.prior, self.system, self._or_all(seasons)
        weights = jnp.where(prior.model.grid.mask[None], weights, 0)
        weights = weights.reshape(len(weights), -1)
        weights /= weights.sum(axis=1, keepdims=True) + 1e-300

        def means(fields: Array) -> Array:
            return dot(fields.reshape(len(fields), -1), weights.T)

        def errors(state: State) -> Array:
            return means(self._inflated(state, seasons))

        rows = jax.jacrev(lambda x: errors(self.state._replace(fields=x)))(
            self.state.fields
        )
        of_fields = jnp.vectorize(
            lambda row: dot(row, system.factor.solve(row)), signature="(n)->()"
        )(rows)
        variances = of_fields + system.variance_from_effects(errors)
        return means(prior.maps(self.state, seasons)[0]), variances

    @jit
    def draw(
        self, key: Array, seasons: Array | None = None
    ) -> Float[Array, " map *grid"]:
        """Return one random draw of the maps from the posterior. `vmap` gives more."""
        prior, system, seasons = self.prior, self.system, self._or_all(seasons)
        sizes = system.factor.noise_size, len(system.whitening)
        white = jax.random.normal(key, (sum(sizes),), self.state.fields.dtype)
        error = State(system.factor.colour(white[: sizes[0]]), jnp.zeros(sizes[1]))
        if sizes[1]:
            change = system.response(dot(white[sizes[0] :], system.whitening))
            error = State(error.fields + change.fields, change.effects)
        maps = prior.maps(self.state, seasons)[0] + self._inflated(error, seasons)
        return jnp.where(prior.model.grid.mask[None], maps, jnp.nan)

    def _inflated(self, error: State, seasons: Array) -> Array:
        """Return the maps' error, with what doubt about the parameters adds."""
        inflation = at_sea(self.prior.model, self.prior.parameters.inflation)
        return self.prior.maps(error, seasons)[0] * jnp.sqrt(inflation)[None]

    def _or_all(self, seasons: Array | None) -> Array:
        model = self.prior.model
        if seasons is None and model.timeline and model.seasons > 1:
            raise ValueError("A timeline's map is of one season. Use `summary`.")
        return jnp.arange(model.seasons) if seasons is None else seasons

    @jit
    def log_likelihood(self) -> Float[Array, ""]:
        """Return the log likelihood, with the background integrated out (REML)."""
        prior, system, model = self.prior, self.system, self.prior.model
        residuals = observed(self.data) - system.design.apply(self.state)
        fields = self.state.fields[model.unknowns[:-1].T]
        precision, is_flat = prior.effect_precision(self.data), flat_effects(model)
        squares = (
            dot(residuals, system.noise.solve(residuals))
            + jax.vmap(lambda x: dot(x, gram_product(prior.terms, x)))(fields).sum()
            + dot(precision, self.state.effects**2)
        )
        of_prior = model.fields * cholesky(model.norm_plan, prior.terms).log_det()
        of_prior += jnp.log(precision + is_flat).sum()
        log_det = system.log_det() - of_prior + system.noise.log_det()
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
        """Return several results, for one inversion and one pass over the effects."""
        prior, system = self.prior, keeping_inverses(self.system)
        design = None if places is None else prior.design(places)

        def observe(state: State) -> tuple:
            return (
                None if seasons is None else prior.maps(state, seasons),
                None if design is None else design.apply(state),
                system.noise.unshared(system.design.apply(state)) if left_out else None,
            )

        means, added = observe(self.state), system.variance_from_effects(observe)
        inverse = system.factor.selected_inverse()
        summary = Summary(None, None, None)
        if seasons is not None:
            summary = summary._replace(
                on_grid=_with_errors(prior, seasons, inverse, means[0], added[0])
            )
        if places is not None and design is not None:
            model, parameters = prior.model, prior.parameters
            variance = design.fields.quadratic(model.plan, inverse) + added[1]
            variance += prior.between_knots(places)
            squares = self.state.effects**2 + (system.whitening**2).sum(axis=0)
            columns = (
                means[1],
                variance * at_places(model, parameters.inflation, places.H),
                means[1] - design.fields.apply(self.state.fields),
                prior.lone_offset(places)
                + variance_within_season(model, parameters, places, squares),
                prior.sample_noise(places),
            )
            known = (jnp.where(places.is_reached, x, jnp.nan) for x in columns)
            summary = summary._replace(at_places=Prediction(*known))
        if left_out:
            variance = system.design.fields.quadratic(prior.model.plan, inverse)
            rows = leave_out(prior, self.data, system, self.state, variance, added[2])
            known = (jnp.where(self.data.is_used, x, jnp.nan) for x in rows)
            summary = summary._replace(left_out=LeftOut(*known))
        return summary


def condition(model: Model, parameters: Parameters, data: Data) -> Posterior:
    """Return the model's posterior, given the data.

    >>> from jaxobs.geometry import Grid
    >>> grid = Grid.cartesian(jnp.arange(20.0))
    >>> data = Data(grid.interpolation([5.0, 14.0]), [38.0, 39.0])
    >>> posterior = condition(Model(grid), Parameters(3.0, 1.0, 0.01), data)
    >>> print(f"{posterior.at(grid.interpolation([9.5])).analysis[0]:.2f}")
    38.50
    """
    check_data(model, data)
    posterior = _condition(model, parameters, data)
    require({NOT_FINITE: abs(on_host(posterior.state.fields)) < math.inf})
    return posterior


@jit
def _condition(model: Model, parameters: Parameters, data: Data) -> Posterior:
    return posterior_of(make_prior(model, parameters), data)


def posterior_of(prior: Prior, data: Data) -> Posterior:
    system = prior.system(data)
    return Posterior(prior, data, system, system.solve(observed(data)))


def check_data(model: Model, data: Data) -> None:
    if data.places.H.frame != model.grid.frame:
        raise ValueError("The data's H was made for another grid than the model's.")
    season, cruise = on_host((data.places.season, data.places.cruise))
    require(
        {
            f"`season` must be below the model's {model.seasons} `seasons`.": season
            < model.seasons,
            f"`cruise` must be below the model's {model.cruises} `cruises`.": cruise
            < model.cruises,
        }
    )


def observed(data: Data) -> Float[Array, " obs"]:
    return jnp.where(data.is_used, data.values, 0)


def leave_out(
    prior: Prior,
    data: Data,
    system: System,
    state: State,
    of_fields: Array,
    of_effects: Array,
) -> LeftOut:
    """Return the leave-one-out residuals, from the two parts of the error variance.

    `of_fields` is the diagonal of D A^-1 D'. `of_effects` is what the effects add to
    the variance of the part of each row that its site does not share.
    """
    noise = system.noise
    variance = (
        noise.shrinkage * (noise.shrinkage * of_fields + noise.shared) + of_effects
    )
    influence = variance * noise.precision
    # A row that alone fixes an effect cannot be predicted, and has a vast variance.
    kept = jnp.maximum(1 - influence, 1e-9)
    residual = noise.unshared(observed(data) - system.design.apply(state))
    of_sample = noise.nominal + level_at_site(data, noise.within) * (1 - 1 / data.count)
    columns = residual / kept, variance / kept, noise.nominal, of_sample, influence
    return LeftOut(*columns, *_offsets_alone(prior, data, system, state))


def _offsets_alone(
    prior: Prior, data: Data, system: System, state: State
) -> tuple[Array, Array, Array]:
    """Take the prior back out of the posterior of each row's offset."""
    model, cruise = prior.model, data.places.cruise
    variance = offset_variance_at(model, prior.parameters, data.places)
    if not model.cruises:
        return 0 * variance, jnp.full(cruise.size, jnp.inf), variance
    parts = (
        state.effects,
        (system.whitening**2).sum(axis=0),
        prior.effect_precision(data),
    )
    mean, spread, precision = (split_effects(model, x).offsets[cruise] for x in parts)
    from_data = jnp.maximum(1 / spread - precision, 1e-12)
    offset = (cruise >= 0) * root_or_zero(variance) * mean / (spread * from_data)
    return offset, jnp.where(cruise >= 0, variance / from_data, jnp.inf), variance


def _with_errors(
    prior: Prior, seasons: Array, inverse: Array, means: tuple, added: tuple
) -> Map:
    model, variance = prior.model, prior.variances(inverse, seasons)
    uninformed = prior.uninformed_variances(seasons)
    inflation = at_sea(model, prior.parameters.inflation)[None]
    error = (variance + added[0]) * inflation
    fields = (
        means[0],
        error,
        means[1],
        jnp.maximum((uninformed + added[1]) * inflation, error),
    )
    return Map(*(jnp.where(model.grid.mask[None], x, jnp.nan) for x in fields))
