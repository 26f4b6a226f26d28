"""The one fit: positive parameters, by L-BFGS on their logarithms."""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxobs._checks import is_traced
from jaxobs._jit import jit
from jaxobs._stats._estimate import Z_95, Estimate, Flag
from jaxobs._stats._search import Search, advance, begin

Parameters = dict[str, Any]
Progress = Callable[[int, float], None]

# Converged means within a tenth of a standard error of the minimum.
_DISTANCE_TOLERANCE = 0.1
_PROBE = 5e-3
_MIN_CURVATURE = 1e-3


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
    count: Array,
    fixed: Collection[str] = (),
    limits: dict[str, tuple[Array, Array]] | None = None,
    is_likelihood: bool = True,
    progress: Progress | None = None,
) -> Fit:
    """Minimise `loss(parameters, *data)` over the parameters that are not `fixed`.

    The loss is in units of negative log probability, and may be NaN where the
    parameters are unusable. Intervals come from its curvature, if `is_likelihood`.
    A parameter that runs to one of its `limits` stays there while the rest go on.
    Pass the same `loss` object from call to call, and it is compiled once.

    Outside `jit` and `vmap` the loop runs in Python, so that a single compiled
    gradient serves the search and the Hessian, and `progress(evaluations, loss)`
    can be called as it goes.
    """
    free = {name: jnp.asarray(v) for name, v in start.items() if name not in fixed}
    held = {name: value for name, value in start.items() if name in fixed}
    none = jnp.array(jnp.nan)
    estimates = {
        name: Estimate(value, none, none, none, count, jnp.int32(0))
        for name, value in held.items()
    }
    if not free:
        value = loss(held, *data)
        return Fit(
            estimates, value, jnp.zeros((0, 0)), jnp.isfinite(value), jnp.int32(0)
        )
    first, unravel = ravel_pytree(jax.tree.map(jnp.log, free))

    def evaluate(point: Array) -> tuple[Array, Array]:
        return _loss_and_gradient(loss, point, free, held, data)

    def iterate(search: Search) -> Search:
        return advance(search, *evaluate(search.point + search.step))

    search = begin(first, _box(free, limits or {}))
    # Central differences of the exact gradient: no second program to compile, and
    # no need for a loss that can be differentiated twice.
    probes = _PROBE * jnp.kron(jnp.array([[1], [-1]]), jnp.eye(first.size))
    if is_traced(search, held, data):
        search = lax.while_loop(lambda search: ~search.done, iterate, search)
        gradients = lax.map(lambda probe: evaluate(search.point + probe)[1], probes)
    else:
        while not search.done:
            search = iterate(search)
            if progress:
                progress(int(search.evaluations), float(search.loss))
        gradients = jnp.array([evaluate(search.point + p)[1] for p in probes])

    hessian, converged, columns = _judge(search, gradients, is_likelihood)
    columns = [unravel(column) for column in columns]
    for name in free:
        value, standard_error, low, high, flags = (column[name] for column in columns)
        flags = flags.astype(jnp.int32)
        estimates[name] = Estimate(value, standard_error, low, high, count, flags)
    return Fit(estimates, search.loss, hessian, converged, search.evaluations)


def _box(free: Parameters, limits: dict[str, tuple[Array, Array]]) -> Array:
    """The limits of the logarithms, drawn in to leave room for the Hessian's probes."""

    def side(index: int) -> Array:
        ends = {
            name: jnp.full_like(value, limits.get(name, (0, jnp.inf))[index])
            for name, value in free.items()
        }
        return jnp.log(ravel_pytree(ends)[0])

    return jnp.stack([side(0) + 2 * _PROBE, side(1) - 2 * _PROBE])


@partial(jax.jit, static_argnums=0)
def _loss_and_gradient(
    loss: Callable[..., Array], point: Array, like: Any, held: Any, data: Any
) -> tuple[Array, Array]:
    unravel = ravel_pytree(like)[1]
    return jax.value_and_grad(lambda x: loss(unravel(jnp.exp(x)) | held, *data))(point)


@jit
def _judge(
    search: Search, gradients: Array, is_likelihood: bool
) -> tuple[Array, Array, list[Array]]:
    """The Hessian, convergence, and the values, errors, intervals and flags."""
    size = search.point.size
    ahead, behind = gradients.reshape(2, size, size)
    hessian = (ahead - behind + (ahead - behind).T) / (4 * _PROBE)
    measured = jnp.isfinite(hessian).all() & jnp.isfinite(search.loss)
    moving = measured & jnp.outer(~search.pinned, ~search.pinned)
    curvature, vectors = jnp.linalg.eigh(jnp.where(moving, hessian, 0))
    spread = vectors / jnp.sqrt(jnp.maximum(curvature, _MIN_CURVATURE))[None, :]
    deviation = jnp.linalg.norm(spread, axis=1)
    # Along a flat direction there is no minimum to be near, only a slope to lose.
    slopes = (vectors * search.gradient[:, None]).sum(axis=0)
    distance = jnp.linalg.norm(slopes / jnp.sqrt(jnp.maximum(curvature, 1)))
    converged = measured & (distance < _DISTANCE_TOLERANCE)

    value = jnp.where(jnp.isfinite(search.loss), jnp.exp(search.point), jnp.nan)
    unbounded = Z_95 * deviation > math.log(10)
    flags = unbounded * Flag.NOT_IDENTIFIABLE + ~converged * Flag.NOT_CONVERGED
    flags += search.pinned * Flag.AT_LIMIT
    deviation = jnp.where(unbounded, jnp.inf, deviation)
    deviation = jnp.where(is_likelihood, deviation, jnp.nan)
    factor = jnp.exp(Z_95 * deviation)
    columns = [value, value * deviation, value / factor, value * factor]
    return hessian, converged, [*columns, flags.astype(value.dtype)]
