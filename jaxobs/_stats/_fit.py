"""Fitting positive parameters, by a search among their logarithms.

A parameter is *free* if it is fitted, and *held* if it stays at its first value. The
*point* is the vector of the free parameters' logarithms, taken in order of name.
"""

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
from jaxobs._stats._estimate import Z_95, Estimate, Flag, flagged, held_estimate
from jaxobs._stats._implicit import (
    LossArguments,
    Minimum,
    newton_step,
    slopes_from_probes,
    spectral_inverse,
    with_implicit_derivatives,
)
from jaxobs._stats._search import Scores, Search, advance, begin

Parameters = dict[str, Any]
Limits = dict[str, tuple[Array, Array]]
Progress = Callable[[int, float], None]

# Converged means within a tenth of a standard error of the minimum.
_DISTANCE_TOLERANCE = 0.1
# The lengths of the steps whose gradients give the Hessian, by each kind of difference.
_CENTRAL_PROBE = 5e-3
_FORWARD_PROBE = 5e-4
_MIN_CURVATURE = 1e-3
_LONGEST_LAST_STEP = 0.1


class Fit(NamedTuple):
    """The result of `fit`.

    Attributes:
        estimates: An estimate of each parameter, free or held, by its name.
        loss: The loss at the minimum.
        hessian: The loss's second derivatives in the logarithms of the free parameters,
            taken in order of name.
        converged: Whether the search ended at a minimum.
        evaluations: How many times the search evaluated the loss and its gradient.
    """

    estimates: dict[str, Estimate]
    loss: Array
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

    The result is differentiable in the `data` and the fixed parameters, so the loss
    must not close over a traced value: see `with_closure`. A parameter at a limit has a
    derivative of zero, and a fit that has not converged has NaN for every derivative.

    Outside `jit` and `vmap` the loop runs in Python, so that a single compiled gradient
    serves the search and the Hessian, and `progress` can be called as it goes.

    Args:
        loss: A negative log probability, which may be NaN where the parameters are
            unusable. Pass the same object from call to call, and it is compiled once.
        start: Each parameter's first guess, by name. Free ones must be positive.
        *data: The other arguments of the loss.
        count: The number of data, which is only copied into the estimates.
        fixed: The names of the parameters to hold at their first guess.
        limits: The lowest and highest values of some parameters. One that runs to a
            limit stays there while the rest go on.
        is_likelihood: Whether the loss's curvature gives intervals. If not, they are
            NaN.
        scores: A function `scores(free, held, *data)` that gives the loss with its
            gradient and its information, in the logarithms of the free parameters. The
            fit then takes far fewer evaluations.
        progress: It is called with the number of evaluations and the lowest loss.
    """
    free = {
        name: as_floats(value) for name, value in start.items() if name not in fixed
    }
    held = {name: value for name, value in start.items() if name in fixed}
    estimates = {name: held_estimate(value, count) for name, value in held.items()}
    if not free:
        held_loss = _evaluate_loss(loss, held, data)
        return Fit(
            estimates,
            held_loss,
            hessian=as_array(np.zeros((0, 0))),
            converged=as_array(abs(on_host(held_loss)) < np.inf),
            evaluations=as_array(0, np.int32),
        )

    arguments = LossArguments(without_slope(free), held, data)
    # No derivative passes through the search. The minimum gets its own afterwards.
    constants = without_slope(arguments)

    def evaluate(search: Search, step: Array) -> Scores:
        return _evaluate_scores(loss, scores, search.point, step, constants)

    def iterate(search: Search) -> Search:
        return advance(search, evaluate(search, search.step))

    newton = scores is not None
    search = _begin_search(constants.template, without_slope(limits or {}), newton)
    if is_traced(search, constants):
        search = lax.while_loop(lambda search: ~search.done, iterate, search)
        probes = _hessian_probes(search, newton)
        gradients = lax.map(lambda probe: evaluate(search, probe).gradient, probes)
    else:
        while not search.done:
            search = iterate(search)
            if progress:
                progress(int(search.evaluations), float(search.loss))
        probes = _hessian_probes(search, newton)
        gradients = np.array([evaluate(search, probe).gradient for probe in probes])

    minimum = _refined_minimum(search, probes, gradients)
    if is_traced(arguments):
        minimum = with_implicit_derivatives(minimum, arguments, loss=loss)
    fitted = _estimate_fields(minimum, constants.template, is_likelihood)
    for name, fields in fitted.items():
        estimates[name] = Estimate(count=as_array(count), **fields)
    return Fit(
        estimates, minimum.loss, minimum.hessian, minimum.converged, search.evaluations
    )


@partial(jax.jit, static_argnums=2)
def _begin_search(free: Parameters, limits: Limits, newton: bool) -> Search:
    """Start a search at the logarithms of the `free` parameters, within the limits."""
    lowest, highest = {}, {}
    for name, value in free.items():
        low, high = limits.get(name, (0, jnp.inf))
        lowest[name] = jnp.full_like(value, low)
        highest[name] = jnp.full_like(value, high)
    # The limits are drawn in, to leave room for the Hessian's probes.
    margin = 2 * _CENTRAL_PROBE
    box = jnp.stack([_logarithms(lowest) + margin, _logarithms(highest) - margin])
    return begin(_logarithms(free), box, newton=newton)


def _logarithms(parameters: Parameters) -> Array:
    """Return the parameters' logarithms as one vector, in order of name."""
    return jnp.log(ravel_pytree(parameters)[0])


@partial(jax.jit, static_argnums=0)
def _evaluate_loss(loss: Callable[..., Array], held: Parameters, data: Any) -> Array:
    return loss(held, *data)


@partial(jax.jit, static_argnums=(0, 1))
def _evaluate_scores(
    loss: Callable[..., Array],
    scores: Callable[..., Scores] | None,
    point: Array,
    step: Array,
    arguments: LossArguments,
) -> Scores:
    """Return the loss and its derivatives at `point + step`, by `scores` if given."""
    if scores is None:
        loss_and_gradient = jax.value_and_grad(partial(arguments.loss_at, loss))
        return Scores(*loss_and_gradient(point + step))
    return scores(arguments.free_at(point + step), arguments.held, *arguments.data)


def _hessian_probes(search: Search, newton: bool) -> Any:
    """Return the steps whose exact gradients give the Hessian, by differences.

    That needs no second program, and no loss that can be differentiated twice. One step
    along each eigenvector of the information is enough, because none of those lets a
    steep direction's error into a flat one. Other axes need a step to either side.
    """
    if newton:
        return _FORWARD_PROBE * on_host(search.memory)
    forwards = _CENTRAL_PROBE * np.eye(search.point.size, dtype=search.point.dtype)
    return np.concatenate([forwards, -forwards])


@jit
def _refined_minimum(search: Search, probes: Array, gradients: Any) -> Minimum:
    """Judge whether the search converged, and take a last step with the Hessian."""
    hessian = slopes_from_probes(probes, gradients - search.gradient[None])
    hessian = (hessian + hessian.T) / 2
    is_measured = jnp.isfinite(hessian).all() & jnp.isfinite(search.loss)
    is_moving = is_measured & jnp.outer(~search.pinned, ~search.pinned)
    curvature, vectors = jnp.linalg.eigh(jnp.where(is_moving, hessian, 0))
    # Along a flat direction there is no minimum to be near, only a slope to lose.
    slopes = (vectors * search.free_gradient()[:, None]).sum(axis=0)
    distance = jnp.linalg.norm(slopes / jnp.sqrt(jnp.maximum(curvature, 1)))
    converged = is_measured & (distance < _DISTANCE_TOLERANCE)

    # This step costs no evaluation, and makes the result a smooth function of the data.
    step = newton_step(hessian, search.pinned, search.gradient)
    step = jnp.where(converged & (jnp.abs(step).max() < _LONGEST_LAST_STEP), step, 0)
    point = jnp.clip(search.point + step, *search.box)
    loss = search.loss + (search.gradient * (point - search.point)).sum() / 2
    return Minimum(point, loss, hessian, search.pinned, converged, probes)


@jit
def _estimate_fields(
    minimum: Minimum, template: Parameters, is_likelihood: bool
) -> dict[str, dict[str, Array]]:
    """Return each free parameter's fields of `Estimate`, other than the count.

    The inverse of the Hessian is the covariance of the logarithms. So an interval runs
    from the value over some factor to the value times that factor. Where the factor
    would pass 10, the interval runs from 0 to infinity.
    """
    pinned = minimum.pinned
    is_finite = jnp.isfinite(minimum.loss)
    is_measured = jnp.isfinite(minimum.hessian).all() & is_finite
    covariance = spectral_inverse(
        jnp.where(is_measured & jnp.outer(~pinned, ~pinned), minimum.hessian, 0),
        lambda curvature: 1 / jnp.maximum(curvature, _MIN_CURVATURE),
    )
    log_error = jnp.sqrt(jnp.diag(covariance))
    is_unbounded = Z_95 * log_error > math.log(10)
    flags = flagged(
        {
            Flag.NOT_IDENTIFIABLE: is_unbounded,
            Flag.NOT_CONVERGED: ~minimum.converged,
            Flag.AT_LIMIT: pinned,
        }
    )

    def where_known(if_bounded: Array, if_unbounded: float) -> Array:
        values = jnp.where(is_unbounded, if_unbounded, if_bounded)
        return jnp.where(is_likelihood & is_finite, values, jnp.nan)

    value = jnp.where(is_finite, jnp.exp(minimum.point), jnp.nan)
    factor = jnp.exp(Z_95 * jnp.where(is_unbounded, 0, log_error))
    vectors = {
        "value": value,
        "standard_error": where_known(value * log_error, jnp.inf),
        "low": where_known(value / factor, 0),
        "high": where_known(value * factor, jnp.inf),
        "flags": flags.astype(value.dtype),  # Only floats can be unravelled.
    }
    _, unravel = ravel_pytree(template)
    fields: dict[str, dict[str, Array]] = {name: {} for name in template}
    for field, vector in vectors.items():
        for name, part in unravel(vector).items():
            fields[name][field] = part.astype(jnp.int32) if field == "flags" else part
    return fields
