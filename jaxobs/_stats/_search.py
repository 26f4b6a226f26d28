"""A search for a minimum within a box, one evaluation of the loss at a time.

The steps are Newton's if the loss comes with its information, and otherwise L-BFGS's.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxobs._jit import jit

_MAX_EVALUATIONS = 80
_GRADIENT_TOLERANCE = 1e-2
# A search ends when its next step promises so little. Newton's promises can be trusted
# further: theirs leaves it within a hundredth of a standard error of the minimum.
_DECREASE_TOLERANCE, _NEWTON_DECREASE_TOLERANCE = 1e-5, 1e-4
_MIN_STEP = 1e-4


class Scores(NamedTuple):
    """A loss and its gradient, and perhaps a semidefinite matrix near its Hessian."""

    loss: Array
    gradient: Array
    information: Array | None = None


class Search(NamedTuple):
    """The best point so far. The next to try is `point + step`."""

    point: Array
    loss: Array
    gradient: Array
    pinned: Array  # At a side of the box, with the loss falling beyond it.
    step: Array
    box: Array  # (2, parameter): the lowest and highest values.
    memory: Any  # L-BFGS's, or else the information's eigenvectors as rows.
    evaluations: Array
    done: Array

    def free_gradient(self) -> Array:
        return jnp.where(self.pinned, 0, self.gradient)


def begin(point: Array, box: Array, *, newton: bool) -> Search:
    zero = jnp.zeros_like(point)
    return Search(
        point=jnp.clip(point, *box),
        loss=jnp.full((), jnp.inf, point.dtype),
        gradient=zero,
        pinned=zero.astype(bool),
        step=zero,
        box=box,
        memory=jnp.diag(1 + zero) if newton else _lbfgs().init(point),
        evaluations=jnp.int32(0),
        done=jnp.array(False),
    )


@jit
def advance(search: Search, scores: Scores) -> Search:
    """Take the step just tried and choose the next, or else shorten it."""
    search = search._replace(evaluations=search.evaluations + 1)
    slope = (search.gradient * search.step).sum()
    parabola = -slope / (2 * (scores.loss - search.loss - slope))
    shorter = search.step * jnp.clip(jnp.nan_to_num(parabola, nan=0.3), 0.1, 0.5)
    refused = search._replace(step=shorter, done=_largest(shorter) < _MIN_STEP)
    finite = jnp.isfinite(scores.loss) & jnp.isfinite(scores.gradient).all()
    better = finite & (scores.loss <= search.loss + 1e-4 * slope)
    search = jax.tree.map(partial(jnp.where, better), _take(search, scores), refused)
    return search._replace(done=search.done | (search.evaluations >= _MAX_EVALUATIONS))


def _take(search: Search, scores: Scores) -> Search:
    point = search.point + search.step
    moved = search._replace(point=point, loss=scores.loss, gradient=scores.gradient)
    moved = moved._replace(pinned=_room(moved, -scores.gradient) < _MIN_STEP)
    if scores.information is None:
        moved = _lbfgs_step(search, moved)
    else:
        moved = _newton_step(search, moved, scores.information)
    step = moved.step
    reach = jnp.where(step == 0, 1, _room(moved, step) / jnp.abs(step)).min(initial=1)
    level = _largest(moved.free_gradient()) < _GRADIENT_TOLERANCE
    return moved._replace(step=step * reach, done=moved.done | level)


def _lbfgs_step(before: Search, now: Search) -> Search:
    # Where the loss curves downwards, L-BFGS has no model: forget, and stride on.
    bend = ((now.gradient - before.gradient) * before.step).sum()
    concave = (before.evaluations > 1) & (bend <= 0)
    forget = concave | (now.pinned != before.pinned).any()
    blank = _lbfgs().init(now.point)
    memory = jax.tree.map(partial(jnp.where, forget), blank, before.memory)
    uphill, memory = _lbfgs().update(now.free_gradient(), memory, now.point)
    step = _inside(now, -jnp.asarray(uphill))
    done = ~forget & (-(now.gradient * step).sum() < _DECREASE_TOLERANCE)

    longest = jnp.maximum(_largest(step), jnp.finfo(step.dtype).tiny)
    wanted = jnp.where(concave, 2 * _largest(before.step), longest)
    step *= jnp.minimum(wanted, 1) / longest
    return now._replace(step=step, memory=memory, done=done)


def _newton_step(before: Search, now: Search, information: Array) -> Search:
    # The last step measured the true curvature along itself. BFGS's update puts that
    # in, which matters where the model does not fit the data.
    change = now.gradient - before.gradient
    expected = (information * before.step[None]).sum(axis=1)
    bend, expected_bend = (change * before.step).sum(), (expected * before.step).sum()
    update = jnp.outer(change, change) / bend
    update -= jnp.outer(expected, expected) / expected_bend
    information += jnp.where((bend > 0) & (expected_bend > 0), update, 0)

    # A parameter at a side of the box stays there if the step would push it out.
    def step_without(still: Array) -> tuple[Array, Array]:
        moving = jnp.outer(~still, ~still)
        curvature, axes = jnp.linalg.eigh(jnp.where(moving, information, 0))
        slopes = (axes * jnp.where(still, 0, now.gradient)[:, None]).sum(axis=0)
        # No step along an axis is longer than one, however flat the loss is there.
        stiffness = jnp.maximum(
            curvature, jnp.abs(slopes) + jnp.finfo(slopes.dtype).tiny
        )
        return -(axes * (slopes / stiffness)[None]).sum(axis=1), axes.T

    step, axes = step_without(now.pinned)
    step = _inside(now, step_without(now.pinned | (_room(now, step) < _MIN_STEP))[0])
    done = -(now.gradient * step).sum() < _NEWTON_DECREASE_TOLERANCE
    return now._replace(step=step, memory=axes, done=done)


def _lbfgs() -> Any:
    import optax  # On demand, since it is slow to load and a map has no need of it.

    return optax.scale_by_lbfgs()


def _room(search: Search, direction: Array) -> Array:
    """Return how far each parameter may go in its `direction`."""
    lowest, highest = search.box
    return jnp.where(direction > 0, highest - search.point, search.point - lowest)


def _inside(search: Search, step: Array) -> Array:
    return jnp.where(search.pinned | (_room(search, step) < _MIN_STEP), 0, step)


def _largest(vector: Array) -> Array:
    return jnp.abs(vector).max()
