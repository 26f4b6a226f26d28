"""The slope and the curvature of a mapping model's loss, for one step of a fit.

The *loss* is the negative log likelihood. Its slope is half the expected change of the
system's squares under the posterior, less that under the prior. So it needs only the
inverses' entries on the stencil, and no derivative of a solve.

The curvature is the *average information*. With C for the data's covariance, w for the
data divided by it, and u = (dC) w for each constant, that is u' C⁻¹ u / 2. It is kept
row by row, which tells how much the data know of the parameters near each row.

The rescaling that takes the coasts' effect out depends on the lengths, and is held
within a step. The slope is then that of a model which is the true one at the point in
hand, so its expectation is still zero at the true parameters.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxobs._linalg import Factor, dot, gram_product
from jaxobs.mapping._data import Data, values_or_zero
from jaxobs.mapping._effects import flat_effects
from jaxobs.mapping._left_out import leave_one_out
from jaxobs.mapping._model import Model
from jaxobs.mapping._noise import scatter_information, scatter_loss
from jaxobs.mapping._posterior import keep_where, make_posterior
from jaxobs.mapping._prior import Prior, norm_terms
from jaxobs.mapping._results import LeftOut
from jaxobs.mapping._space import CONSTANTS, VARIANCE, Point, Space, present_constants
from jaxobs.mapping._system import SOLVES_PER_SWEEP, State, System

PriorAt = Callable[[Point], Prior]  # Gives the prior at any point near the one in hand.


class Scores(NamedTuple):
    """What one step of a fit learns from the data.

    Attributes:
        slope: The slope of the loss in every coordinate.
        information: Each row's information on the constants that the model has.
        left_out: How each row compares with the others, which sets its weight.
    """

    slope: Point
    information: Float[Array, "present present obs"]
    left_out: LeftOut


def likelihood_scores(
    prior: Prior, factor: Factor, space: Space, point: Point, data: Data
) -> Scores:
    """Return the scores at a point, given the prior there and its norm's factor."""
    model = prior.model
    prior_at = _hold_rescaling(prior, space)
    values = values_or_zero(data)
    system = prior.system(data)
    mean = system.solve(values)
    inverse = system.factor.selected_inverse()

    # The unknowns' second moments are A⁻¹ plus the outer products of these states. The
    # first is the mean, which is to match the values. The others are errors about it.
    errors = _errors_from_effects(system)
    states = jax.tree.map(lambda one, rest: jnp.vstack([one[None], rest]), mean, errors)
    targets = jnp.outer(jnp.arange(len(states.fields)) == 0, values)

    # Each sparse matrix M enters the loss as tr(M S M') / 2, for some moments S. With
    # the product M S held, the slope of that is the slope of tr(M (M S)').
    moments = _stencil_moments(model, inverse, states.fields)
    moments -= model.fields * factor.selected_inverse()
    norm_products = [rows.times(factor.plan, moments) for rows in prior.terms]
    design_product = system.design.fields.times(model.plan, inverse)
    from_fields = system.design.fields.dot(design_product)

    def surrogate_loss(point: Point) -> Array:
        """Return a number that means nothing, but whose slope is the loss's."""
        prior = prior_at(point)
        design = prior.design(data.places)
        noise = prior.noise(data)
        residuals = targets - jax.vmap(design.apply)(states)
        squares = (residuals * jax.vmap(noise.solve)(residuals)).sum()
        variances = 2 * design.fields.dot(design_product) - from_fields
        squares += dot(noise.effective_precision, variances) + noise.log_det()
        pairs = zip(prior.terms, norm_products, strict=True)
        norm = jnp.stack([rows.dot(product).sum() for rows, product in pairs]).sum()
        return norm + squares / 2 + scatter_loss(data, noise)

    return Scores(
        slope=jax.grad(surrogate_loss)(point),
        information=_average_information(prior_at, point, data, system, mean, factor),
        left_out=_estimate_left_out(prior, data, system, mean, errors, from_fields),
    )


def cross_validation_scores(
    prior: Prior, _: Factor, space: Space, point: Point, data: Data
) -> Scores:
    """Return the scores of each row's density given the others, for the constants."""
    prior_at = _hold_rescaling(prior, space)
    directions = jnp.asarray(present_directions(prior.model))

    def cross_validate(constants: Array) -> tuple[tuple[Array, ...], LeftOut]:
        """Return the loss, the residuals and their log variances, and the `LeftOut`."""
        posterior = make_posterior(prior_at(point._replace(constants=constants)), data)
        left_out = keep_where(data.is_used, posterior.left_out(), fill=0)
        variance = left_out.variance + left_out.noise / data.weights + data.limit_noise
        variance = jnp.where(data.is_used, variance, 1)
        losses = jnp.log(variance) + left_out.residual**2 / variance
        loss = losses.sum() / 2 + scatter_loss(data, posterior.system.noise)
        return (loss, left_out.residual, jnp.log(variance)), left_out

    def differentiate(direction: Array) -> tuple:
        return jax.jvp(cross_validate, (point.constants,), (direction,), has_aux=True)

    values, slopes, left_out = lax.map(differentiate, directions)
    _, _, log_variance = values
    loss_slopes, residual_slopes, log_variance_slopes = slopes
    information = (
        outer_by_row(residual_slopes, residual_slopes / jnp.exp(log_variance))
        + outer_by_row(log_variance_slopes, log_variance_slopes) / 2
    )
    return Scores(
        slope=Point(dot(loss_slopes, directions), jnp.zeros_like(point.controls)),
        information=information + information_in_scatter(prior_at, point, data),
        # Every direction gave the same residuals.
        left_out=jax.tree.map(lambda copies: copies[0], left_out),
    )


def _hold_rescaling(prior: Prior, space: Space) -> PriorAt:
    """Return a function for the prior at any point, with this prior's rescaling."""

    def prior_at(point: Point) -> Prior:
        parameters = space.parameters(point)
        terms = norm_terms(prior.model, parameters)
        return dataclasses.replace(prior, parameters=parameters, terms=terms)

    return prior_at


def _errors_from_effects(system: System) -> State:
    """Return a few states whose outer products sum to what the effects' errors add.

    With many effects, each state sums several errors with random signs. The products
    are then right on average.
    """
    effects = system.effect_count
    if not effects:
        return State(jnp.zeros((0, system.factor.plan.size)), jnp.zeros((0, 0)))
    states = min(effects, SOLVES_PER_SWEEP)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], effects)
    is_in_state = np.arange(effects) % states == np.arange(states)[:, None]
    errors = dot(jnp.asarray(is_in_state * signs), system.whitening)
    return jax.vmap(system.response)(errors)


def _estimate_left_out(
    prior: Prior,
    data: Data,
    system: System,
    mean: State,
    errors: State,
    from_fields: Array,
) -> LeftOut:
    """Return the leave-one-out residuals, with the effects' part from `errors`."""

    def at_rows(error: State) -> Array:
        return system.noise.unshared(system.design.apply(error))

    from_effects = (jax.vmap(at_rows)(errors) ** 2).sum(axis=0)
    if system.effect_count > SOLVES_PER_SWEEP:
        # That is then only an estimate, and must not bring a row's influence to 1.
        zeros = jnp.zeros_like(from_effects)
        fields_only = leave_one_out(prior, data, system, mean, from_fields, zeros)
        most = 0.9 * (1 - fields_only.influence) / system.noise.precision
        from_effects = jnp.minimum(from_effects, most)
    return leave_one_out(prior, data, system, mean, from_fields, from_effects)


def _stencil_moments(
    model: Model, inverse: Array, states: Float[Array, "state unknown"]
) -> Float[Array, "node offset"]:
    """Return the second moments on one field's stencil, summed over the fields.

    They are the entries of the `inverse`, plus the outer products of the `states`.
    """
    unknowns = model.unknowns[:-1]
    within_fields = inverse[:, :: model.fields]
    moments = within_fields[unknowns].sum(axis=1)
    values = states.T[unknowns].reshape(len(unknowns), -1)

    def products_with(neighbours: Array) -> Array:
        beside = values.at[neighbours].get(mode="fill", fill_value=0)
        return (values * beside).sum(axis=1)

    return moments + lax.map(products_with, model.norm_plan.neighbours.T).T


def _average_information(
    prior_at: PriorAt,
    point: Point,
    data: Data,
    system: System,
    mean: State,
    factor: Factor,
) -> Float[Array, "present present obs"]:
    """Return the average information on the constants, row by row.

    With x and b for the posterior mean, u = (dC) w is the sum of dD x, dZ b, dR w,
    D Q⁻¹ (dD' w - dQ x), and Z dZ' w over the effects that have a prior.
    """
    prior = prior_at(point)
    model = prior.model
    weights = system.weights(values_or_zero(data), mean)
    unknowns = model.unknowns[:-1].T
    # Of the constants, the norm has only the first few: the lengths and the variance.
    in_norm = VARIANCE + 1

    def design_terms(constants: Array) -> tuple[Array, State]:
        """Return D x + Z b + R w, and then D' w and Z' w."""
        prior = prior_at(point._replace(constants=constants))
        design = prior.design(data.places)
        at_rows = design.apply(mean) + prior.noise(data).apply(weights)
        return at_rows, design.transpose(weights, mean)

    def norm_term(first_constants: Array) -> Array:
        """Return Q x, field by field."""
        constants = point.constants.at[:in_norm].set(first_constants)
        terms = prior_at(point._replace(constants=constants)).terms
        return jax.vmap(lambda x: gram_product(terms, x))(mean.fields[unknowns])

    directions = present_directions(model)
    direct, forcing = derivatives_along(design_terms, point.constants, directions)
    of_norm = derivatives_along(norm_term, point.constants[:in_norm], np.eye(in_norm))

    # Multiply the forcing by the prior covariance of the fields and of the effects.
    by_field = forcing.fields[:, unknowns].at[:in_norm].add(-of_norm)
    solved = jax.vmap(factor.solve)(by_field.reshape(-1, factor.plan.size))
    is_flat = flat_effects(model)
    effect_variances = ~is_flat / jnp.where(is_flat, 1, prior.effect_precision(data))
    response = State(
        forcing.fields.at[:, unknowns].set(solved.reshape(by_field.shape)),
        forcing.effects * effect_variances[None],
    )

    u = (direct + jax.vmap(system.design.apply)(response)) * data.is_used[None]
    divided = jax.vmap(lambda u: system.weights(u, system.solve(u)))(u)  # C⁻¹ u
    information = (outer_by_row(u, divided) + outer_by_row(divided, u)) / 4
    return information + information_in_scatter(prior_at, point, data)


def information_in_scatter(
    prior_at: PriorAt, point: Point, data: Data
) -> Float[Array, "present present obs"]:
    """Return the information that comes from the samples' scatter within each row."""

    def log_within(constants: Array) -> Array:
        return jnp.log(prior_at(point._replace(constants=constants)).noise(data).within)

    directions = present_directions(prior_at(point).model)
    slopes = derivatives_along(log_within, point.constants, directions)
    return outer_by_row(slopes, slopes * scatter_information(data)[None])


def present_directions(model: Model) -> NDArray:
    """Return a unit vector for each constant that has any effect on the model."""
    return np.eye(CONSTANTS)[present_constants(model)]


def derivatives_along(function: Callable, at: Array, directions: NDArray) -> Any:
    """Return a function's derivative along each direction, on a new first axis."""
    return jax.vmap(lambda x: jax.jvp(function, (at,), (x,))[1])(directions)


def outer_by_row(first: Array, second: Array) -> Float[Array, "present present obs"]:
    """Return each row's outer product of two arrays on (constant, row)."""
    return first[:, None] * second[None]
