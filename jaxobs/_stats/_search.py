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
_DECREASE_TOLERANCE = 1e-5
_NEWTON_DECREASE_TOLERANCE = 1e-4
# A step is accepted if it gains this share of what its slope promised (Armijo's rule).
_SUFFICIENT_DECREASE = 1e-4
_MIN_STEP = 1e-4


class Scores(NamedTuple):
    """A loss and its derivatives at one point.

    Attributes:
        loss: The loss.
        gradient: Its gradient.
        information: A semidefinite matrix near its Hessian, if there is one.
    """

    loss: Array
    gradient: Array
    information: Array | None = None


class Search(NamedTuple):
    """The state of a search. The next point to try is `point + step`.

    Attributes:
        point: The best point so far.
        loss: The loss there.
        gradient: The loss's gradient there.
        pinned: Which parameters are at a side of the box, with the loss falling beyond.
        step: The step to try next.
        box: The lowest and the highest values, with shape (2, parameter).
        memory: The state of L-BFGS, or else the information's eigenvectors as rows.
        evaluations: How many points have been tried.
        done: Whether the search has ended, at a minimum or not.
    """

    point: Array
    loss: Array
    gradient: Array
    pinned: Array
    step: Array
    box: Array
    memory: Any
    evaluations: Array
    done: Array

    def free_gradient(self) -> Array:
        """Return the gradient, with zero for the parameters that are pinned."""
        return jnp.where(self.pinned, 0, self.gradient)


def begin(point: Array, box: Array, *, newton: bool) -> Search:
    """Return a search whose first step is zero, so that it first tries the `point`."""
    zero = jnp.zeros_like(point)
    return Search(
        point=jnp.clip(point, *box),
        loss=jnp.full((), jnp.inf, point.dtype),
        gradient=zero,
        pinned=zero.astype(bool),
        step=zero,
        box=box,
        memory=jnp.diag(jnp.ones_like(point)) if newton else _lbfgs().init(point),
        evaluations=jnp.int32(0),
        done=jnp.array(False),
    )


@jit
def advance(search: Search, scores: Scores) -> Search:
    """Accept the step that gave these `scores` and choose the next, or shorten it."""
    search = search._replace(evaluations=search.evaluations + 1)
    slope = (search.gradient * search.step).sum()
    # This share of the step reaches the lowest point of a parabola along it.
    best_share = -slope / (2 * (scores.loss - search.loss - slope))
    shorter = search.step * jnp.clip(jnp.nan_to_num(best_share, nan=0.3), 0.1, 0.5)
    if_refused = search._replace(step=shorter, done=_max_norm(shorter) < _MIN_STEP)
    if_accepted = _accept_step(search, scores)

    is_finite = jnp.isfinite(scores.loss) & jnp.isfinite(scores.gradient).all()
    is_better = is_finite & (scores.loss <= search.loss + _SUFFICIENT_DECREASE * slope)
    search = jax.tree.map(partial(jnp.where, is_better), if_accepted, if_refused)
    return search._replace(done=search.done | (search.evaluations >= _MAX_EVALUATIONS))


def _accept_step(search: Search, scores: Scores) -> Search:
    """Move to the point that was tried, and choose a next step within the box."""
    point = search.point + search.step
    moved = search._replace(point=point, loss=scores.loss, gradient=scores.gradient)
    moved = moved._replace(pinned=_room_in_box(moved, -scores.gradient) < _MIN_STEP)
    if scores.information is None:
        moved = _with_lbfgs_step(search, moved)
    else:
        moved = _with_newton_step(search, moved, scores.information)
    step = moved.step
    shares_inside = jnp.where(step == 0, 1, _room_in_box(moved, step) / jnp.abs(step))
    is_level = _max_norm(moved.free_gradient()) < _GRADIENT_TOLERANCE
    return moved._replace(
        step=step * shares_inside.min(initial=1), done=moved.done | is_level
    )


def _with_lbfgs_step(before: Search, now: Search) -> Search:
    """Return the search `now` with the next step of L-BFGS, which is at most 1 long."""
    # Where the loss curves downwards, L-BFGS has no model. It then starts afresh, with
    # a step twice as long as the last.
    curvature = ((now.gradient - before.gradient) * before.step).sum()
    is_concave = (before.evaluations > 1) & (curvature <= 0)
    is_reset = is_concave | (now.pinned != before.pinned).any()
    blank = _lbfgs().init(now.point)
    memory = jax.tree.map(partial(jnp.where, is_reset), blank, before.memory)
    uphill, memory = _lbfgs().update(now.free_gradient(), memory, now.point)
    step = _zero_where_blocked(now, -jnp.asarray(uphill))
    done = ~is_reset & (-(now.gradient * step).sum() < _DECREASE_TOLERANCE)

    length = jnp.maximum(_max_norm(step), jnp.finfo(step.dtype).tiny)
    wanted_length = jnp.where(is_concave, 2 * _max_norm(before.step), length)
    step *= jnp.minimum(wanted_length, 1) / length
    return now._replace(step=step, memory=memory, done=done)


def _with_newton_step(before: Search, now: Search, information: Array) -> Search:
    """Return the search `now` with Newton's next step, by the `information`."""
    # The last step measured the true curvature along itself. BFGS's update puts that
    # in, which matters where the model does not fit the data.
    change = now.gradient - before.gradient
    expected_change = (information * before.step[None]).sum(axis=1)
    measured = (change * before.step).sum()
    expected = (expected_change * before.step).sum()
    update = jnp.outer(change, change) / measured
    update -= jnp.outer(expected_change, expected_change) / expected
    information += jnp.where((measured > 0) & (expected > 0), update, 0)

    def step_holding(is_still: Array) -> tuple[Array, Array]:
        """Return the step that holds some parameters still, and its eigenvectors."""
        is_moving = jnp.outer(~is_still, ~is_still)
        curvature, axes = jnp.linalg.eigh(jnp.where(is_moving, information, 0))
        slopes = (axes * jnp.where(is_still, 0, now.gradient)[:, None]).sum(axis=0)
        # No step along an axis is longer than one, however flat the loss is there.
        stiffness = jnp.maximum(
            curvature, jnp.abs(slopes) + jnp.finfo(slopes.dtype).tiny
        )
        return -(axes * (slopes / stiffness)[None]).sum(axis=1), axes.T

    # A parameter at a side of the box stays there if the step would push it out.
    trial_step, axes = step_holding(now.pinned)
    step, _ = step_holding(_is_blocked(now, trial_step))
    step = _zero_where_blocked(now, step)
    done = -(now.gradient * step).sum() < _NEWTON_DECREASE_TOLERANCE
    return now._replace(step=step, memory=axes, done=done)


def _lbfgs() -> Any:
    import optax  # On demand, since it is slow to load and a map has no need of it.

    return optax.scale_by_lbfgs()


def _room_in_box(search: Search, direction: Array) -> Array:
    """Return how far each parameter may go in its `direction`."""
    lowest, highest = search.box
    return jnp.where(direction > 0, highest - search.point, search.point - lowest)


def _is_blocked(search: Search, step: Array) -> Array:
    """Say which parameters are pinned, or have no room for their part of the `step`."""
    return search.pinned | (_room_in_box(search, step) < _MIN_STEP)


def _zero_where_blocked(search: Search, step: Array) -> Array:
    return jnp.where(_is_blocked(search, step), 0, step)


def _max_norm(vector: Array) -> Array:
    return jnp.abs(vector).max()
