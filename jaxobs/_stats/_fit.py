"""The one fit: positive parameters, by a search among their logarithms."""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxobs._checks import as_array, as_floats, is_traced, on_host, without_slope
from jaxobs._jit import jit
from jaxobs._stats._estimate import Z_95, Estimate, Flag, held_estimate
from jaxobs._stats._implicit import (
    Arguments,
    Minimum,
    following,
    newton_step,
    slopes_from_probes,
    spectral_inverse,
)
from jaxobs._stats._search import Scores, Search, advance, begin

Parameters = dict[str, Any]
Limits = dict[str, tuple[Array, Array]]
Progress = Callable[[int, float], None]

# Converged means within a tenth of a standard error of the minimum.
_DISTANCE_TOLERANCE = 0.1
_CENTRAL_PROBE, _FORWARD_PROBE = 5e-3, 5e-4
_MIN_CURVATURE = 1e-3
_LONGEST_LAST_STEP = 0.1


class Fit(NamedTuple):
    estimates: dict[str, Estimate]
    loss: Array
    # Of the loss, in the logarithms of the free parameters, taken in order of name.
    hessian: Float[Array, "free free"]
    converged: Array
    evaluations: Array


def fit(
    loss: Callable[..., Array],
    start: Parameters,
    *data: Any,
    count: Array | int,
    fixed: Collection[str] = (),
    limits: Limits | None = None,
    is_likelihood: bool = True,
    scores: Callable[..., Scores] | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Minimise `loss(parameters, *data)` over the parameters that are not `fixed`.

    The loss is in units of negative log probability, and may be NaN where the
    parameters are unusable. Intervals come from its curvature, if `is_likelihood`.
    A parameter that runs to one of its `limits` stays there while the rest go on.
    Pass the same `loss` object from call to call, and it is compiled once.

    `scores(free, held, *data)` may give the loss with its gradient and its information,
    in the logarithms of the free parameters. The fit then takes far fewer evaluations.

    Outside `jit` and `vmap` the loop runs in Python, so that a single compiled
    gradient serves the search and the Hessian, and `progress(evaluations, loss)`
    can be called as it goes.

    The result is differentiable in the `data` and the fixed parameters, so the loss
    must not close over a traced value: see `with_closure`. A parameter at a limit has a
    derivative of zero, and a fit that has not converged has NaN for each.
    """
    free = {name: as_floats(v) for name, v in start.items() if name not in fixed}
    held = {name: value for name, value in start.items() if name in fixed}
    estimates = {name: held_estimate(value, count) for name, value in held.items()}
    if not free:
        value = _loss_alone(loss, held, data)
        finite = as_array(abs(on_host(value)) < np.inf)
        return Fit(
            estimates, value, as_array(np.zeros((0, 0))), finite, as_array(0, np.int32)
        )

    arguments = Arguments(without_slope(free), held, data)
    constants = without_slope(arguments)

    def evaluate(search: Search, step: Array) -> Scores:
        return _scores(loss, scores, search.point, step, constants)

    def iterate(search: Search) -> Search:
        return advance(search, evaluate(search, search.step))

    newton = scores is not None
    search = _begin(constants.like, without_slope(limits or {}), newton)
    if is_traced(search, constants):
        search = lax.while_loop(lambda search: ~search.done, iterate, search)
        probes = _probes(search, newton)
        gradients = lax.map(lambda probe: evaluate(search, probe).gradient, probes)
    else:
        while not search.done:
            search = iterate(search)
            if progress:
                progress(int(search.evaluations), float(search.loss))
        probes = _probes(search, newton)
        gradients = np.array([evaluate(search, probe).gradient for probe in probes])

    minimum = _minimum(search, probes, gradients)
    if is_traced(arguments):
        minimum = following(minimum, arguments, loss=loss)
    fitted = _with_intervals(minimum, constants.like, is_likelihood)
    for name, (value, standard_error, low, high, flags) in fitted.items():
        estimates[name] = Estimate(
            value, standard_error, low, high, as_array(count), flags
        )
    return Fit(
        estimates, minimum.loss, minimum.hessian, minimum.converged, search.evaluations
    )


@partial(jax.jit, static_argnums=2)
def _begin(free: Parameters, limits: Limits, newton: bool) -> Search:
    def side(index: int) -> Array:
        ends = {
            name: jnp.full_like(value, limits.get(name, (0, jnp.inf))[index])
            for name, value in free.items()
        }
        return jnp.log(ravel_pytree(ends)[0])

    # The limits are drawn in, to leave room for the Hessian's probes.
    box = jnp.stack([side(0) + 2 * _CENTRAL_PROBE, side(1) - 2 * _CENTRAL_PROBE])
    return begin(jnp.log(ravel_pytree(free)[0]), box, newton=newton)


@partial(jax.jit, static_argnums=0)
def _loss_alone(loss: Callable[..., Array], held: Parameters, data: Any) -> Array:
    return loss(held, *data)


@partial(jax.jit, static_argnums=(0, 1))
def _scores(
    loss: Callable[..., Array],
    scores: Callable[..., Scores] | None,
    point: Array,
    step: Array,
    arguments: Arguments,
) -> Scores:
    if scores is None:
        both = jax.value_and_grad(partial(arguments.loss_at, loss))
        return Scores(*both(point + step))
    free = ravel_pytree(arguments.like)[1](jnp.exp(point + step))
    return scores(free, arguments.held, *arguments.data)


def _probes(search: Search, newton: bool) -> Any:
    """Return the steps whose exact gradients give the Hessian, by differences.

    That needs no second program, and no loss that can be differentiated twice. One step
    along each of the information's own axes is enough, because none of those lets a
    steep direction's error into a flat one. Other axes need a step to either side.
    """
    if newton:
        return _FORWARD_PROBE * on_host(search.memory)
    forwards = _CENTRAL_PROBE * np.eye(search.point.size, dtype=search.point.dtype)
    return np.concatenate([forwards, -forwards])


@jit
def _minimum(search: Search, probes: Array, gradients: Any) -> Minimum:
    """Judge where the search ended, and take the step that the Hessian then allows."""
    hessian = slopes_from_probes(probes, gradients - search.gradient[None])
    hessian = (hessian + hessian.T) / 2
    measured = jnp.isfinite(hessian).all() & jnp.isfinite(search.loss)
    moving = measured & jnp.outer(~search.pinned, ~search.pinned)
    curvature, vectors = jnp.linalg.eigh(jnp.where(moving, hessian, 0))
    # Along a flat direction there is no minimum to be near, only a slope to lose.
    slopes = (vectors * search.free_gradient()[:, None]).sum(axis=0)
    distance = jnp.linalg.norm(slopes / jnp.sqrt(jnp.maximum(curvature, 1)))
    converged = measured & (distance < _DISTANCE_TOLERANCE)

    # This step costs no evaluation, and makes the result a smooth function of the data.
    step = newton_step(hessian, search.pinned, search.gradient)
    step = jnp.where(converged & (jnp.abs(step).max() < _LONGEST_LAST_STEP), step, 0)
    point = jnp.clip(search.point + step, *search.box)
    loss = search.loss + (search.gradient * (point - search.point)).sum() / 2
    return Minimum(point, loss, hessian, search.pinned, converged, probes)


@jit
def _with_intervals(
    minimum: Minimum, like: Parameters, is_likelihood: bool
) -> dict[str, list[Array]]:
    """Return each parameter's value, standard error, interval and flags."""
    is_finite, pinned = jnp.isfinite(minimum.loss), minimum.pinned
    moving = jnp.isfinite(minimum.hessian).all() & is_finite
    covariance = spectral_inverse(
        jnp.where(moving & jnp.outer(~pinned, ~pinned), minimum.hessian, 0),
        lambda curvature: 1 / jnp.maximum(curvature, _MIN_CURVATURE),
    )
    deviation = jnp.sqrt(jnp.diag(covariance))
    unbounded = Z_95 * deviation > math.log(10)
    flags = unbounded * Flag.NOT_IDENTIFIABLE + ~minimum.converged * Flag.NOT_CONVERGED
    flags += pinned * Flag.AT_LIMIT

    value = jnp.where(is_finite, jnp.exp(minimum.point), jnp.nan)
    factor = jnp.exp(Z_95 * jnp.where(unbounded, 0, deviation))
    if_bounded = value * deviation, value / factor, value * factor
    columns = [value] + [
        jnp.where(is_likelihood & is_finite, jnp.where(unbounded, end, x), jnp.nan)
        for x, end in zip(if_bounded, (jnp.inf, 0, jnp.inf), strict=True)
    ]
    unravel = ravel_pytree(like)[1]
    numbers, flags = list(map(unravel, columns)), unravel(flags.astype(value.dtype))
    return {
        name: [*(column[name] for column in numbers), flags[name].astype(jnp.int32)]
        for name in like
    }
