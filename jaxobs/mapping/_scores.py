"""The slope and the curvature of a mapping model's loss, for one step of a fit.

The loss is the negative log likelihood. Its slope is half the expected change of the
system's squares under the posterior, less that under the prior. So it needs only the
inverses' entries on the stencil, and no derivative of a solve.

The curvature is the average information. With C for the data's covariance, w for the
data divided by it, and u = (dC) w for each constant, that is u' C^-1 u / 2. It is kept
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
from jaxobs.mapping._data import Data
from jaxobs.mapping._effects import flat_effects
from jaxobs.mapping._model import Model
from jaxobs.mapping._noise import scatter_information, scatter_loss
from jaxobs.mapping._posterior import LeftOut, leave_out, observed, posterior_of
from jaxobs.mapping._prior import Prior, norm_terms
from jaxobs.mapping._space import CONSTANTS, VARIANCE, Point, Space, present
from jaxobs.mapping._system import AT_ONCE, State, System

PriorAt = Callable[[Point], Prior]


class Scores(NamedTuple):
    """The information is among the constants that are present in the model."""

    slope: Point
    information: Float[Array, "present present obs"]
    left_out: LeftOut


def likelihood_scores(
    prior: Prior, factor: Factor, space: Space, point: Point, data: Data
) -> Scores:
    """Return the scores at a point, given the prior there and its norm's factor."""
    model, prior_at = prior.model, _holding_the_rescaling(prior, space)
    system = prior.system(data)
    mean = system.solve(observed(data))
    errors = _errors_of_effects(system)
    inverse = system.factor.selected_inverse()
    states = jax.tree.map(lambda x, rest: jnp.vstack([x[None], rest]), mean, errors)
    moments = _stencil_moments(model, inverse, states.fields)
    moments -= model.fields * factor.selected_inverse()
    of_norm = [rows.times(factor.plan, moments) for rows in prior.terms]
    of_rows = system.design.fields.times(model.plan, inverse)
    variance = system.design.fields.dot(of_rows)
    targets = jnp.outer(jnp.arange(len(states.fields)) == 0, observed(data))

    def expected_loss(point: Point) -> Array:
        """Its slope is the loss's. Its value means nothing."""
        prior = prior_at(point)
        design, noise = prior.design(data.places), prior.noise(data)
        residuals = targets - jax.vmap(design.apply)(states)
        squares = (residuals * jax.vmap(noise.solve)(residuals)).sum()
        spread = 2 * design.fields.dot(of_rows) - variance
        squares += dot(noise.precision * noise.shrinkage, spread) + noise.log_det()
        pairs = zip(prior.terms, of_norm, strict=True)
        norm = jnp.stack([rows.dot(product).sum() for rows, product in pairs]).sum()
        return norm + squares / 2 + scatter_loss(data, noise)

    seen = jax.vmap(lambda x: system.noise.unshared(system.design.apply(x)))(errors)
    added = (seen**2).sum(axis=0)
    if len(system.whitening) > AT_ONCE:  # It is an estimate, and must not take all.
        alone = leave_out(prior, data, system, mean, variance, 0 * added).influence
        added = jnp.minimum(added, 0.9 * (1 - alone) / system.noise.precision)
    return Scores(
        jax.grad(expected_loss)(point),
        _average_information(prior_at, point, data, system, mean, factor),
        leave_out(prior, data, system, mean, variance, added),
    )


def cross_validation_scores(
    prior: Prior, _: Factor, space: Space, point: Point, data: Data
) -> Scores:
    """Return the scores of each row's density given the others, for the constants."""
    prior_at = _holding_the_rescaling(prior, space)
    directions = jnp.asarray(directions_of(prior.model))

    def predicted(constants: Array) -> tuple[tuple[Array, ...], LeftOut]:
        posterior = posterior_of(prior_at(point._replace(constants=constants)), data)
        left_out = jax.tree.map(
            lambda x: jnp.where(data.is_used, x, 0), posterior.left_out()
        )
        variance = left_out.variance + left_out.noise / data.weights + data.limit_noise
        variance += ~data.is_used
        losses = jnp.log(variance) + left_out.residual**2 / variance
        loss = losses.sum() / 2 + scatter_loss(data, posterior.system.noise)
        return (loss, left_out.residual, jnp.log(variance)), left_out

    def along(direction: Array) -> tuple:
        return jax.jvp(predicted, (point.constants,), (direction,), has_aux=True)

    values, (slope, of_mean, of_log), left_out = lax.map(along, directions)
    information = (
        outer_by_row(of_mean, of_mean / jnp.exp(values[2]))
        + outer_by_row(of_log, of_log) / 2
    )
    return Scores(
        Point(dot(slope, directions), jnp.zeros_like(point.controls)),
        information + information_in_scatter(prior_at, point, data),
        jax.tree.map(lambda x: x[0], left_out),
    )


def _holding_the_rescaling(prior: Prior, space: Space) -> PriorAt:
    def prior_at(point: Point) -> Prior:
        parameters = space.parameters(point)
        terms = norm_terms(prior.model, parameters)
        return dataclasses.replace(prior, parameters=parameters, terms=terms)

    return prior_at


def _errors_of_effects(system: System) -> State:
    """Return a few states whose outer products sum to what the effects' errors add.

    With many effects, each state sums several errors with random signs. The products
    are then right on average.
    """
    size = len(system.whitening)
    if not size:
        return State(jnp.zeros((0, system.factor.plan.size)), jnp.zeros((0, 0)))
    count = min(size, AT_ONCE)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size)
    sums = (np.arange(size) % count == np.arange(count)[:, None]) * signs
    return jax.vmap(system.response)(dot(jnp.asarray(sums), system.whitening))


def _stencil_moments(
    model: Model, inverse: Array, states: Float[Array, "state unknown"]
) -> Float[Array, "node offset"]:
    """On the stencil, sum the inverse and the states' products over the fields."""
    unknowns, neighbours = model.unknowns[:-1], model.norm_plan.neighbours
    moments = inverse[:, :: model.fields][unknowns].sum(axis=1)
    values = states.T[unknowns].reshape(len(unknowns), -1)

    def products(nodes: Array) -> Array:
        return (values * values.at[nodes].get(mode="fill", fill_value=0)).sum(axis=1)

    return moments + lax.map(products, neighbours.T).T


def _average_information(
    prior_at: PriorAt,
    point: Point,
    data: Data,
    system: System,
    mean: State,
    factor: Factor,
) -> Float[Array, "present present obs"]:
    """Return the average information on the constants, row by row.

    With x and b for the posterior mean, (dC) w is the sum of dD x, dZ b, dR w,
    D Q^-1 (dD' w - dQ x), and Z dZ' w over the effects that have a prior.
    """
    model, weights = prior_at(point).model, system.weights(observed(data), mean)
    unknowns = model.unknowns[:-1].T

    def by_design(constants: Array) -> tuple[Array, State]:
        prior = prior_at(point._replace(constants=constants))
        design = prior.design(data.places)
        seen = design.apply(mean) + prior.noise(data).apply(weights)
        return seen, design.transpose(weights, mean)

    # The norm has no more than the lengths and the variance in it.
    in_norm = VARIANCE + 1

    def by_norm(first: Array) -> Array:
        constants = point.constants.at[:in_norm].set(first)
        terms = prior_at(point._replace(constants=constants)).terms
        return jax.vmap(lambda x: gram_product(terms, x))(mean.fields[unknowns])

    direct, pulls = derivatives(by_design, point.constants, directions_of(model))
    of_norm = derivatives(by_norm, point.constants[:in_norm], np.eye(in_norm))
    forcing = pulls.fields[:, unknowns].at[:in_norm].add(-of_norm)
    by_field = jax.vmap(factor.solve)(forcing.reshape(-1, factor.plan.size))
    fields = pulls.fields.at[:, unknowns].set(by_field.reshape(forcing.shape))
    is_flat = flat_effects(model)
    of_effects = ~is_flat / (prior_at(point).effect_precision(data) + is_flat)
    spread = State(fields, pulls.effects * of_effects[None])
    changes = (direct + jax.vmap(system.design.apply)(spread)) * data.is_used[None]
    divided = jax.vmap(lambda u: system.weights(u, system.solve(u)))(changes)
    information = (outer_by_row(changes, divided) + outer_by_row(divided, changes)) / 4
    return information + information_in_scatter(prior_at, point, data)


def directions_of(model: Model) -> NDArray:
    """Return a unit vector for each constant that has any effect on the model."""
    return np.eye(CONSTANTS)[present(model)]


def derivatives(function: Callable, at: Array, directions: NDArray) -> Any:
    return jax.vmap(lambda x: jax.jvp(function, (at,), (x,))[1])(directions)


def information_in_scatter(prior_at: PriorAt, point: Point, data: Data) -> Array:
    def log_within(constants: Array) -> Array:
        return jnp.log(prior_at(point._replace(constants=constants)).noise(data).within)

    directions = directions_of(prior_at(point).model)
    slopes = derivatives(log_within, point.constants, directions)
    return outer_by_row(slopes, slopes * scatter_information(data)[None])


def outer_by_row(first: Array, second: Array) -> Float[Array, "present present obs"]:
    return first[:, None] * second[None]
