"""One step of a fit: new parameters, new tails and new weights, from one posterior."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxobs._linalg import Factor
from jaxobs.mapping import _search
from jaxobs.mapping._compiling import jit_lightly
from jaxobs.mapping._data import Data
from jaxobs.mapping._lattice import Lattice
from jaxobs.mapping._model import Model, Tails, at_sea
from jaxobs.mapping._nearby import nearby_scores
from jaxobs.mapping._prior import Prior, coastal_rescaling, unscaled_prior
from jaxobs.mapping._scores import cross_validation_scores, likelihood_scores
from jaxobs.mapping._search import Curvature, Search
from jaxobs.mapping._space import CONSTANTS, Point, Space, present
from jaxobs.mapping._tails import relearnt, updated_tails

SCORES = {"likelihood": likelihood_scores, "cross-validation": cross_validation_scores}
_MOST_WAITS = 3


class Progress(NamedTuple):
    """The state of a fit. The data have their latest weights."""

    search: Search
    data: Data
    tails: Tails


@jit_lightly(1, "method")
def step(model: Model, space: Space, state: Progress, method: str) -> Progress:
    search, data = state.search, state.data
    if model.timeline:
        scores = nearby_scores(model, space, search.point, data)
    else:
        prior, factor = prior_at(model, space, search.point, search)
        scores = SCORES[method](prior, factor, space, search.point, data)
    # Undamped, the tails and the noise's scale would swing against each other.
    pace = (4 + search.steps) ** -0.5
    tails = updated_tails(state.tails, scores.left_out, data, pace)
    learnt, change = relearnt(scores.left_out, data, tails)
    count = data.is_used.sum()

    curvature = _curvature(model, scores.information, data, space.lattice)
    advanced = _search.advance(search, space, scores.slope, curvature, count)
    sizes = jnp.abs(change) / _search.patience(search)
    is_settled = (sizes.sum() < 0.02 * count) & (sizes.max() < 2 + count / 1000)
    advanced = advanced._replace(converged=advanced.converged & is_settled)

    # The slope means nothing while gross errors make up most of the squares.
    excess = jnp.expm1(-change).clip(0).sum()
    must_wait = (search.steps < _MOST_WAITS) & (excess > 50 + count)
    waiting = search._replace(steps=search.steps + 1)
    moved = Progress(
        _choose(must_wait, waiting, advanced), data.with_learnt(learnt), tails
    )
    is_finite = jnp.isfinite(advanced.point.flat()).all() & jnp.isfinite(change).all()
    return _choose(is_finite, moved, state._replace(search=_search.retreat(search)))


def prior_at(
    model: Model, space: Space, point: Point, search: Search
) -> tuple[Prior, Factor]:
    """Return what `make_prior` would, and the factor of its norm."""
    parameters = space.parameters(point)
    prior, factor = unscaled_prior(model, parameters)
    if not model.uniform:
        return prior, factor
    rescaling = 1 / prior.norm_variance
    if parameters.coastal_length is not None:
        # While the parameters are constants, the norm in hand shows the coasts' effect.
        rescaling = lax.cond(
            (search.amplitudes > 0).any(),
            lambda: coastal_rescaling(model, parameters.coastal_length),
            lambda: at_sea(model, parameters.variance) / prior.norm_variance,
        )
    return dataclasses.replace(prior, rescaling=rescaling), factor


def _curvature(
    model: Model, information: Array, data: Data, lattice: Lattice
) -> Curvature:
    H, upper = data.places.H, np.triu_indices(len(information))
    sums = lax.map(lambda x: lattice.gather(H.transpose(x)), information[upper]).T
    rows, columns = np.flatnonzero(present(model))[np.array(upper)]
    local = jnp.zeros((lattice.size, CONSTANTS, CONSTANTS))
    local = local.at[:, rows, columns].set(sums).at[:, columns, rows].set(sums)
    overlap = lattice.overlap(H.transpose(1.0 * data.is_used))
    sizes = jnp.sqrt(jnp.maximum(overlap.sum(axis=1), 1e-9))
    return Curvature(local.sum(axis=0), local, overlap / jnp.outer(sizes, sizes))


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), first, second)
