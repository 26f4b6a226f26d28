"""The derivative of a mapping model's fit, as that of the point where its steps settle.

A step changes z, which is the coordinates, the tails and what is learnt of each row, by
some s(z, x), where x is the data and all else that was given. Where the steps settle, s
is zero, and it stays so if z moves by -(ds/dz)^-1 (ds/dx) dx. That system is solved by
iteration. Each turn differentiates one step, with factorisations that are in hand.

Which parameters vary in space is held, and so is the prior on their variation.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxobs._checks import nan_unless
from jaxobs._jit import jit
from jaxobs._linalg import ConjugateGradients, conjugate_residuals, dot
from jaxobs.mapping._data import Data, Learnt
from jaxobs.mapping._model import Model, Tails
from jaxobs.mapping._posterior import LeftOut
from jaxobs.mapping._scores import likelihood_scores
from jaxobs.mapping._search import Search
from jaxobs.mapping._space import Point, Space, as_point
from jaxobs.mapping._step import Progress, prior_at
from jaxobs.mapping._tails import relearnt, updated_tails

_ITERATIONS = ConjugateGradients(1e-3, 60, None)


class Given(NamedTuple):
    """What a fit starts from. The data have the weights that they came with."""

    model: Model
    space: Space
    data: Data


class Unknowns(NamedTuple):
    """What a fit settles, or a change in that."""

    coordinates: Float[Array, " coordinate"]
    learnt: Learnt
    tails: Tails


def with_derivatives(state: Progress, given: Given, method: str) -> Progress:
    """Return the last state of a fit, with its derivatives in what was `given`."""
    coordinates, learnt, tails = _following(state, given, method=method)
    search = state.search._replace(point=as_point(coordinates))
    return Progress(search, state.data.with_learnt(learnt), tails)


@eqx.filter_custom_jvp
def _following(state: Progress, given: Given, *, method: str) -> Unknowns:
    return _unknowns(state)


@_following.def_jvp
def _(primals: tuple, tangents: tuple, *, method: str) -> tuple[Unknowns, Unknowns]:
    if method != "likelihood":
        raise TypeError('Only a fit with method="likelihood" can be differentiated.')
    (state, given), changes = primals, tangents[1]
    is_changed = jax.tree.map(lambda _, x: x is not None, given, changes)
    return _unknowns(state), _moves(state, *eqx.partition(given, is_changed), changes)


@jit
def _moves(state: Progress, changed: Any, others: Any, changes: Any) -> Unknowns:
    """Return the unknowns' tangents, given the `changes` in what was `changed`."""
    origin, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, _unknowns(state)))

    def settled(shift: Array, changed: Any) -> Unknowns:
        return _shifted(state, eqx.combine(changed, others), unravel(shift))

    def step(shift: Array, changed: Any) -> Array:
        given = eqx.combine(changed, others)
        change = ravel_pytree(_step(state, given, settled(shift, changed)))[0]
        return jnp.where(ravel_pytree(_is_settled(state))[0], change, -shift)

    def solve(product: Any, right_side: Array) -> Array:
        return conjugate_residuals(lambda x, _: product(x), right_side, _ITERATIONS)[0]

    linear = jax.linearize(step, origin, changed)[1]
    nothing = jax.tree.map(jnp.zeros_like, changed)
    push = linear(origin, changes)
    shift = lax.custom_linear_solve(lambda x: linear(x, nothing), -push, solve, solve)
    moves = jax.jvp(settled, (origin, changed), (shift, changes))[1]
    return nan_unless(state.search.converged, moves)


def _unknowns(state: Progress) -> Unknowns:
    return Unknowns(state.search.point.flat(), state.data.learnt, state.tails)


def _is_settled(state: Progress) -> Unknowns:
    """Return which entries the steps determine. The others stay as they were given."""
    search, data = state.search, state.data
    of_controls = jnp.repeat(search.amplitudes > 0, search.point.controls.shape[1])
    coordinates = jnp.concatenate([jnp.diag(search.covariance) > 0, of_controls])
    has_tails = jnp.isfinite(state.tails.freedom)
    is_weighed, is_below = (
        data.is_used & has_tails,
        data.is_used & jnp.isfinite(data.limit),
    )
    learnt = Learnt(is_weighed, is_below, is_below, is_weighed)
    return Unknowns(coordinates, learnt, Tails(has_tails, has_tails))


def _scales(state: Progress) -> Unknowns:
    """Return a usual size for each entry, so that none outweighs the rest."""
    sizes = _unknowns(state)
    sizes = sizes._replace(
        coordinates=jnp.ones_like(sizes.coordinates),
        learnt=sizes.learnt._replace(values=sizes.learnt.limit_noise**0.5),
    )
    return jax.tree.map(
        lambda is_set, x: jnp.where(is_set, x, 1), _is_settled(state), sizes
    )


def _shifted(state: Progress, given: Given, shift: Unknowns) -> Unknowns:
    def moved(
        is_set: Array, last: Array, first: Array, scale: Array, by: Array
    ) -> Array:
        return jnp.where(is_set, last + scale * by, first)

    last = _unknowns(state)
    first = last._replace(learnt=given.data.learnt)
    return jax.tree.map(moved, _is_settled(state), last, first, _scales(state), shift)


def _step(state: Progress, given: Given, now: Unknowns) -> Unknowns:
    """Return the change that a step would make, with the curvature of the last one."""
    (model, space, data), search = given, state.search
    point, data = as_point(now.coordinates), data.with_learnt(now.learnt)
    scores = likelihood_scores(
        *prior_at(model, space, point, search), space, point, data
    )
    slope = scores.slope.flat() + _pull_of_the_prior(search, space, point).flat()
    slope = jnp.where(_is_settled(state).coordinates, slope, 0)
    # A Gaussian's infinite freedom would spoil the derivatives, though it is not used.
    has_tails = jnp.isfinite(state.tails.freedom)
    tails = now.tails._replace(freedom=jnp.where(has_tails, now.tails.freedom, 1))
    after = Unknowns(
        now.coordinates - cho_solve((search.root, True), slope),
        _relearnt(scores.left_out, data, now.tails),
        updated_tails(tails, scores.left_out, data, jnp.ones(())),
    )
    return jax.tree.map(
        lambda new, old, scale: (new - old) / scale, after, now, _scales(state)
    )


def _relearnt(left_out: LeftOut, data: Data, tails: Tails) -> Learnt:
    """Do as `relearnt` does, but keep an absent limit's NaN out of the gradient."""
    is_below = jnp.isfinite(data.limit)

    def with_limits() -> tuple[Array, Array]:
        known = jax.tree.map(
            lambda x: jnp.where(data.is_used, x, 1), (left_out, data.values)
        )
        limits = jnp.where(is_below, data.limit, known[1])
        alone = jnp.full_like(data.neighbours, -1)
        rows = data.replace(values=known[1], limit=limits, neighbours=alone)
        return relearnt(known[0], rows, tails)[0][1:3]

    values, limit_noise = lax.cond(
        is_below.any(), with_limits, lambda: data.learnt[1:3]
    )
    learnt = relearnt(left_out, data, tails)[0]
    return learnt._replace(values=values, limit_noise=limit_noise)


def _pull_of_the_prior(search: Search, space: Space, point: Point) -> Point:
    logs = dot(space.to_logs, point.constants) / space.prior_std**2
    variances = jnp.where(search.amplitudes > 0, search.amplitudes, 1)[:, None] ** 2
    of_controls = dot(point.controls, space.lattice.precision) / variances
    return Point(dot(logs, space.to_logs), of_controls)
