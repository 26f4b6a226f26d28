"""The derivative of a minimum, by the implicit function theorem.

At a minimum the loss's gradient g is zero, and stays so as the data x change. So the
point moves by -H^-1 (dg/dx) dx, where H is the Hessian, and the search that led there
plays no part. Both H and dg/dx are differences of first derivatives, taken a small step
(a probe) from the point. A loss that can be differentiated only once will therefore do.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxobs._checks import nan_unless

Loss = Callable[..., Array]

# With less curvature than this, the search's tolerance decides where the point lies.
_FLAT = 0.05
_SECOND_PROBE = 4e-3


class Minimum(NamedTuple):
    """Where a search ended, in the logarithms of the free parameters."""

    point: Float[Array, " free"]
    loss: Array
    hessian: Float[Array, "free free"]
    pinned: Bool[Array, " free"]
    converged: Array
    probes: Float[Array, "probe free"]


class Arguments(NamedTuple):
    """All that a loss depends on, other than the point."""

    like: dict[str, Array]  # It gives the names and shapes of the free parameters.
    held: dict[str, Any]
    data: tuple

    def loss_at(self, loss: Loss, point: Array) -> Array:
        return loss(ravel_pytree(self.like)[1](jnp.exp(point)) | self.held, *self.data)


def slopes_from_probes(probes: Array, changes: Float[Array, "probe any"]) -> Array:
    """Return the slopes, as (any, free), of values that changed so at the probes."""
    # The probes are orthogonal and of one length, or are pairs of opposites that are.
    products = changes[:, :, None] * probes[:, None, :]
    return products.sum(axis=0) / (probes[:, 0] ** 2).sum()


def spectral_inverse(matrix: Array, invert: Callable[[Array], Array]) -> Array:
    """Return a symmetric matrix's inverse, with `invert` applied to its eigenvalues.

    Its derivative is that of an inverse, which exists where eigenvalues coincide.
    """
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    inverse = _dot(vectors * invert(values)[None], vectors.T)
    return inverse - _dot(_dot(inverse, matrix - lax.stop_gradient(matrix)), inverse)


def newton_step(hessian: Array, pinned: Array, gradient: Array) -> Array:
    """Return -H^-1 g, with no part along a pinned parameter or a flat direction."""
    moving = jnp.outer(~pinned, ~pinned) & jnp.isfinite(hessian).all()
    inverse = spectral_inverse(
        jnp.where(moving, (hessian + hessian.T) / 2, 0),
        lambda curvature: (curvature > _FLAT) / jnp.maximum(curvature, _FLAT),
    )
    return -_dot(jnp.where(moving, inverse, 0), gradient)


@eqx.filter_custom_jvp
def following(minimum: Minimum, arguments: Arguments, *, loss: Loss) -> Minimum:
    """Return the `minimum`, with the derivatives that it has in the `arguments`."""
    return minimum


@following.def_jvp
def _(primals: tuple, tangents: tuple, *, loss: Loss) -> tuple[Minimum, Minimum]:
    minimum, changes = following(*primals, loss=loss), tangents[1]
    is_changed = jax.tree.map(lambda _, x: x is not None, primals[1], changes)
    changed, others = eqx.partition(primals[1], is_changed)
    moves = _moves(loss, minimum, changed, others, changes)
    return minimum, Minimum(*moves, None, None, None)  # pyright: ignore


@partial(jax.jit, static_argnums=0)
def _moves(
    loss: Loss, minimum: Minimum, changed: Any, others: Any, changes: Any
) -> tuple[Array, Array, Array]:
    """Return the tangents of the point, the loss and the Hessian."""

    def of_both(point: Array, changed: Any) -> Array:
        return eqx.combine(changed, others).loss_at(loss, point)

    def probed(changes: Any, probe: Array) -> tuple[Array, Array]:
        """Return the gradient at a probe, and the loss's tangent there."""
        gradient, slopes = jax.grad(of_both, (0, 1))(minimum.point + probe, changed)
        return gradient, _inner(slopes, changes).astype(gradient.dtype)

    probes = jnp.pad(minimum.probes, ((1, 0), (0, 0)))
    gradients, rates = lax.map(partial(probed, changes), probes)
    hessian = slopes_from_probes(minimum.probes, gradients[1:] - gradients[:1])
    pull = slopes_from_probes(minimum.probes, rates[1:, None] - rates[0])[0]
    move = newton_step(hessian, minimum.pinned, pull)

    # A checkpoint leaves all of this undone in a gradient that uses no interval.
    @jax.checkpoint
    def bending(changes: Any, move: Array) -> Array:
        def total_rate(probe: Array) -> Array:
            gradient, rate = probed(changes, probe)
            return rate + _dot(gradient, move)

        return _second_differences(total_rate, move)

    tangents = move, rates[0].astype(minimum.loss.dtype), bending(changes, move)
    return nan_unless(minimum.converged, tangents)


def _second_differences(function: Callable[[Array], Array], like: Array) -> Array:
    """Return the Hessian at zero, from a step each way along each sum of two axes."""
    (rows, columns), axes = np.triu_indices(like.size), np.eye(like.size)
    steps = _SECOND_PROBE * (axes[rows] + axes[columns])
    probes = np.vstack([0 * axes[:1], steps, -steps])
    values = lax.map(function, jnp.asarray(probes, like.dtype))
    bends = (values[1:] - values[0]).reshape(2, -1).sum(axis=0) / _SECOND_PROBE**2
    places = np.zeros(axes.shape, int)
    places[rows, columns] = places[columns, rows] = np.arange(rows.size)
    diagonal = bends[np.diag(places)] / 4
    return (bends[places] - diagonal[:, None] - diagonal[None]) / 2


def _inner(slopes: Any, changes: Any) -> Array:
    # A missing value has no slope, and its change may be NaN.
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(changes), strict=True)
    terms = [(slope * jnp.where(slope == 0, 0, x)).sum() for slope, x in pairs]
    return jnp.asarray(sum(terms))


def _dot(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision="highest")
