"""The derivative of a mapping model's fit, as that of the point where its steps settle.

A step changes z, which is the coordinates, the tails and what is learnt of each row, by
some s(z, x), where x is the data and the fit's other inputs. Where the steps settle, s
is zero, and it stays so if z moves by -(ds/dz)⁻¹ (ds/dx) dx. That system is solved by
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
from jaxobs._linalg import ConjugateGradients, conjugate_residuals
from jaxobs.mapping._data import Data, Learnt
from jaxobs.mapping._model import Model
from jaxobs.mapping._parameters import Tails
from jaxobs.mapping._posterior import keep_where
from jaxobs.mapping._results import LeftOut
from jaxobs.mapping._scores import likelihood_scores
from jaxobs.mapping._search import prior_slope
from jaxobs.mapping._space import Space, as_point
from jaxobs.mapping._step import FitState, prior_at_point
from jaxobs.mapping._tails import relearn_rows, update_tails

_ITERATIONS = ConjugateGradients(1e-3, 60, None)


class FitInputs(NamedTuple):
    """What a fit starts from, which is x. The data have the weights they came with."""

    model: Model
    space: Space
    data: Data


class Unknowns(NamedTuple):
    """What a fit settles, which is z, or else something for each entry of that."""

    coordinates: Float[Array, " coordinate"]
    learnt: Learnt
    tails: Tails


def with_derivatives(state: FitState, inputs: FitInputs, method: str) -> FitState:
    """Return the last state of a fit, with its derivatives in the `inputs`."""
    coordinates, learnt, tails = _settled_unknowns(state, inputs, method=method)
    search = state.search._replace(point=as_point(coordinates))
    return FitState(search, state.data.with_learnt(learnt), tails)


@eqx.filter_custom_jvp
def _settled_unknowns(state: FitState, inputs: FitInputs, *, method: str) -> Unknowns:
    """Return the state's unknowns, as a function of the inputs that led to them."""
    return _unknowns_of(state)


@_settled_unknowns.def_jvp
def _(primals: tuple, tangents: tuple, *, method: str) -> tuple[Unknowns, Unknowns]:
    if method != "likelihood":
        raise TypeError('Only a fit with method="likelihood" can be differentiated.')
    state, inputs = primals
    _, input_tangents = tangents
    has_tangent = jax.tree.map(lambda _, x: x is not None, inputs, input_tangents)
    varied, fixed = eqx.partition(inputs, has_tangent)
    return _unknowns_of(state), _tangents(state, varied, fixed, input_tangents)


@jit
def _tangents(state: FitState, varied: Any, fixed: Any, changes: Any) -> Unknowns:
    """Return the unknowns' tangents, given the `changes` in the `varied` inputs.

    The `fixed` inputs are the rest. A *shift* is a change of z, as one vector, in units
    of `_usual_sizes`. The tangents are NaN if the fit did not converge.
    """
    no_shift, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, _unknowns_of(state)))

    def unknowns_at(shift: Array, varied: Any) -> Unknowns:
        return _shift_unknowns(state, eqx.combine(varied, fixed), unravel(shift))

    def step_at(shift: Array, varied: Any) -> Array:
        """Return s. An entry that the steps do not determine is sent back to 0."""
        inputs = eqx.combine(varied, fixed)
        step, _ = ravel_pytree(_scaled_step(state, inputs, unknowns_at(shift, varied)))
        is_determined, _ = ravel_pytree(_is_determined(state))
        return jnp.where(is_determined, step, -shift)

    def solve(product: Any, right_side: Array) -> Array:
        return conjugate_residuals(lambda x, _: product(x), right_side, _ITERATIONS)[0]

    _, linear_step = jax.linearize(step_at, no_shift, varied)
    no_changes = jax.tree.map(jnp.zeros_like, varied)
    forcing = linear_step(no_shift, changes)  # (ds/dx) dx
    shift = lax.custom_linear_solve(
        lambda shift: linear_step(shift, no_changes), -forcing, solve, solve
    )
    _, tangents = jax.jvp(unknowns_at, (no_shift, varied), (shift, changes))
    return nan_unless(state.search.converged, tangents)


def _unknowns_of(state: FitState) -> Unknowns:
    return Unknowns(state.search.point.flat(), state.data.learnt, state.tails)


def _is_determined(state: FitState) -> Unknowns:
    """Return which entries the steps determine. The others stay as they were given."""
    data = state.data
    has_tails = jnp.isfinite(state.tails.freedom)
    is_weighed = data.is_used & has_tails
    is_censored = data.is_used & jnp.isfinite(data.limit)
    learnt = Learnt(
        weights=is_weighed,
        values=is_censored,
        limit_noise=is_censored,
        offset_weights=is_weighed,
    )
    return Unknowns(state.search.is_fitted, learnt, Tails(has_tails, has_tails))


def _usual_sizes(state: FitState) -> Unknowns:
    """Return a usual size for each entry, so that none outweighs the rest."""
    last = _unknowns_of(state)
    sizes = last._replace(
        coordinates=jnp.ones_like(last.coordinates),
        learnt=last.learnt._replace(values=last.learnt.limit_noise**0.5),
    )

    def size_or_one(is_determined: Array, size: Array) -> Array:
        return jnp.where(is_determined, size, 1)

    return jax.tree.map(size_or_one, _is_determined(state), sizes)


def _shift_unknowns(state: FitState, inputs: FitInputs, shift: Unknowns) -> Unknowns:
    """Shift the entries that the steps determine, and take the rest from `inputs`."""

    def shift_entries(
        is_determined: Array, last: Array, given: Array, size: Array, shift: Array
    ) -> Array:
        return jnp.where(is_determined, last + size * shift, given)

    last = _unknowns_of(state)
    given = last._replace(learnt=inputs.data.learnt)
    return jax.tree.map(
        shift_entries, _is_determined(state), last, given, _usual_sizes(state), shift
    )


def _scaled_step(state: FitState, inputs: FitInputs, before: Unknowns) -> Unknowns:
    """Return the shift that a step would make, with the curvature of the last one."""
    model, space, search = inputs.model, inputs.space, state.search
    point = as_point(before.coordinates)
    data = inputs.data.with_learnt(before.learnt)
    prior, factor = prior_at_point(model, space, point, search)
    scores = likelihood_scores(prior, factor, space, point, data)
    slope = scores.slope.flat() + prior_slope(space, search.amplitudes, point).flat()
    slope = jnp.where(search.is_fitted, slope, 0)
    # A Gaussian's infinite freedom would spoil the derivatives, though it is not used.
    has_tails = jnp.isfinite(state.tails.freedom)
    tails = before.tails._replace(freedom=jnp.where(has_tails, before.tails.freedom, 1))
    after = Unknowns(
        coordinates=before.coordinates - cho_solve((search.root, True), slope),
        learnt=_relearn_differentiably(scores.left_out, data, before.tails),
        tails=update_tails(tails, scores.left_out, data, pace=jnp.ones(())),
    )
    return jax.tree.map(
        lambda new, old, size: (new - old) / size, after, before, _usual_sizes(state)
    )


def _relearn_differentiably(left_out: LeftOut, data: Data, tails: Tails) -> Learnt:
    """Do as `relearn_rows` does, but keep an absent limit's NaN out of the gradient."""
    has_limit = jnp.isfinite(data.limit)

    def with_limits() -> tuple[Array, Array]:
        finite_left_out, values = keep_where(data.is_used, (left_out, data.values), 1)
        all_censored = data.replace(
            values=values,
            limit=jnp.where(has_limit, data.limit, values),
            neighbours=jnp.full_like(data.neighbours, -1),
        )
        learnt, _ = relearn_rows(finite_left_out, all_censored, tails)
        return learnt.values, learnt.limit_noise

    values, limit_noise = lax.cond(
        has_limit.any(), with_limits, lambda: (data.values, data.limit_noise)
    )
    learnt, _ = relearn_rows(left_out, data, tails)
    return learnt._replace(values=values, limit_noise=limit_noise)
