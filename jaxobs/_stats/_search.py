"""L-BFGS within a box, one evaluation of the loss at a time."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxobs._jit import jit

_MAX_EVALUATIONS = 80
_GRADIENT_TOLERANCE = 1e-2
_DECREASE_TOLERANCE = 1e-5
_MIN_STEP = 1e-4
_LBFGS = optax.scale_by_lbfgs()


class Search(NamedTuple):
    """The best point so far. The next to try is `point + step`."""

    point: Array
    loss: Array
    gradient: Array  # Zero where pinned.
    pinned: Array  # At a side of the box, with the loss falling beyond it.
    step: Array
    box: Array  # (2, parameter): the lowest and highest values.
    memory: Any
    evaluations: Array
    done: Array


@jit
def begin(point: Array, box: Array) -> Search:
    zero = jnp.zeros_like(point)
    return Search(
        point=jnp.clip(point, *box),
        loss=jnp.full((), jnp.inf, point.dtype),
        gradient=zero,
        pinned=zero.astype(bool),
        step=zero,
        box=box,
        memory=_LBFGS.init(point),
        evaluations=jnp.int32(0),
        done=jnp.array(False),
    )


@jit
def advance(search: Search, loss: Array, gradient: Array) -> Search:
    """Take the step just tried and choose the next, or else shorten it."""
    search = search._replace(evaluations=search.evaluations + 1)
    slope = (search.gradient * search.step).sum()
    parabola = -slope / (2 * (loss - search.loss - slope))
    shorter = search.step * jnp.clip(jnp.nan_to_num(parabola, nan=0.3), 0.1, 0.5)
    refused = search._replace(step=shorter, done=_largest(shorter) < _MIN_STEP)
    finite = jnp.isfinite(loss) & jnp.isfinite(gradient).all()
    better = finite & (loss <= search.loss + 1e-4 * slope)
    taken = _take(search, loss, gradient)
    search = jax.tree.map(partial(jnp.where, better), taken, refused)
    return search._replace(done=search.done | (search.evaluations >= _MAX_EVALUATIONS))


def _take(search: Search, loss: Array, gradient: Array) -> Search:
    point = search.point + search.step

    def room(direction: Array) -> Array:
        return jnp.where(direction > 0, search.box[1] - point, point - search.box[0])

    # Where the loss curves downwards, L-BFGS has no model: forget, and stride on.
    bend = ((gradient - search.gradient) * search.step).sum()
    concave = (search.evaluations > 1) & (bend <= 0)
    pinned = room(-gradient) < _MIN_STEP
    gradient = jnp.where(pinned, 0, gradient)
    forget = concave | (pinned != search.pinned).any()
    memory = optax.tree.where(forget, _LBFGS.init(point), search.memory)
    uphill, memory = _LBFGS.update(gradient, memory, point)
    step = -jnp.asarray(uphill)
    step = jnp.where(pinned | (room(step) < _MIN_STEP), 0, step)
    done = (_largest(gradient) < _GRADIENT_TOLERANCE) | (
        ~forget & (-(gradient * step).sum() < _DECREASE_TOLERANCE)
    )

    longest = jnp.maximum(_largest(step), jnp.finfo(step.dtype).tiny)
    wanted = jnp.where(concave, 2 * _largest(search.step), longest)
    step *= jnp.minimum(wanted, 1) / longest
    step *= jnp.where(step == 0, 1, room(step) / jnp.abs(step)).min(initial=1)
    return Search(
        point,
        loss,
        gradient,
        pinned,
        step,
        search.box,
        memory,
        search.evaluations,
        done,
    )


def _largest(vector: Array) -> Array:
    return jnp.abs(vector).max()
