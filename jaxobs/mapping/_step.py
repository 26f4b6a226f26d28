"""One step of a fit: new parameters, new tails and new weights, from one posterior."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxobs._linalg import Factor
from jaxobs.mapping._compiling import jit_lightly
from jaxobs.mapping._data import Data
from jaxobs.mapping._lattice import Lattice
from jaxobs.mapping._model import Model, at_nodes
from jaxobs.mapping._parameters import Tails
from jaxobs.mapping._prior import Prior, coastal_rescaling, unscaled_prior
from jaxobs.mapping._scores import cross_validation_scores, likelihood_scores
from jaxobs.mapping._search import Search, advance, leniency, retreat
from jaxobs.mapping._space import CONSTANTS, Point, Space, present_constants
from jaxobs.mapping._tails import relearn_rows, update_tails
from jaxobs.mapping._variation import Curvature
from jaxobs.mapping._vecchia import vecchia_scores

SCORES = {"likelihood": likelihood_scores, "cross-validation": cross_validation_scores}
_MOST_WAITS = 3  # So many first steps may change the weights alone.


class FitState(NamedTuple):
    """All that changes during a fit. The data have their latest weights."""

    search: Search
    data: Data
    tails: Tails


@jit_lightly(1, "method")
def step(model: Model, space: Space, state: FitState, method: str) -> FitState:
    """Take one step, or go back half of the last one if this one is not finite."""
    search, data = state.search, state.data
    if model.timeline:
        scores = vecchia_scores(model, space, search.point, data)
    else:
        prior, factor = prior_at_point(model, space, search.point, search)
        scores = SCORES[method](prior, factor, space, search.point, data)

    # Undamped, the tails and the noise's scale would swing against each other.
    pace = (4 + search.steps) ** -0.5
    tails = update_tails(state.tails, scores.left_out, data, pace)
    learnt, change = relearn_rows(scores.left_out, data, tails)

    count = data.is_used.sum()
    curvature = _curvature(model, scores.information, data, space.lattice)
    advanced = advance(search, space, scores.slope, curvature, count)
    sizes = jnp.abs(change) / leniency(search)
    weights_hold = (sizes.sum() < 0.02 * count) & (sizes.max() < 2 + count / 1000)
    advanced = advanced._replace(converged=advanced.converged & weights_hold)

    # The slope means nothing while gross errors make up most of the squares. So the
    # parameters wait for those rows to lose their weight.
    gross_squares = jnp.expm1(-change).clip(0).sum()
    must_wait = (search.steps < _MOST_WAITS) & (gross_squares > 50 + count)
    waiting = search._replace(steps=search.steps + 1)
    moved = FitState(
        _select(must_wait, waiting, advanced), data.with_learnt(learnt), tails
    )
    is_finite = jnp.isfinite(advanced.point.flat()).all() & jnp.isfinite(change).all()
    return _select(is_finite, moved, state._replace(search=retreat(search)))


def prior_at_point(
    model: Model, space: Space, point: Point, search: Search
) -> tuple[Prior, Factor]:
    """Return the prior that `make_prior` would give at a point, and its norm's factor.

    While no parameter of the `search` varies in space, this saves a factorisation.
    """
    parameters = space.parameters(point)
    prior, factor = unscaled_prior(model, parameters)
    if not model.uniform:
        return prior, factor
    if parameters.coastal_length is None:
        rescaling = 1 / prior.norm_variance
    else:
        # While the parameters are constants, the norm in hand shows the coasts' effect.
        rescaling = lax.cond(
            (search.amplitudes > 0).any(),
            lambda: coastal_rescaling(model, parameters.coastal_length),
            lambda: at_nodes(model, parameters.variance) / prior.norm_variance,
        )
    return dataclasses.replace(prior, rescaling=rescaling), factor


def _curvature(
    model: Model,
    information: Float[Array, "present present obs"],
    data: Data,
    lattice: Lattice,
) -> Curvature:
    """Share out each row's information among the controls near it."""
    H = data.places.H

    def sum_by_control(by_row: Array) -> Float[Array, " control"]:
        return lattice.gather(H.transpose(by_row))

    upper = np.triu_indices(len(information))  # The matrix is symmetric.
    sums = lax.map(sum_by_control, information[upper]).T
    rows, columns = np.flatnonzero(present_constants(model))[np.array(upper)]
    local = jnp.zeros((lattice.size, CONSTANTS, CONSTANTS))
    local = local.at[:, rows, columns].set(sums).at[:, columns, rows].set(sums)
    overlap = lattice.overlap(H.transpose(1.0 * data.is_used))
    sizes = jnp.sqrt(jnp.maximum(overlap.sum(axis=1), 1e-9))
    return Curvature(local.sum(axis=0), local, overlap / jnp.outer(sizes, sizes))


def _select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """Choose between two pytrees by a traced condition."""
    return jax.tree.map(partial(jnp.where, condition), if_true, if_false)
