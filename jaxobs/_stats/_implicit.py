"""The derivative of a minimum, by the implicit function theorem.

At a minimum the loss's gradient g is zero, and stays so as the data x change. So the
point moves by -H^-1 (dg/dx) dx, where H is the Hessian, and the search that led there
plays no part. Both H and dg/dx are differences of first derivatives, taken a small step
(a *probe*) from the point. A loss that can be differentiated only once will do.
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
_FLAT_CURVATURE = 0.05
# The length of the steps whose second differences give the change of the Hessian.
_SECOND_PROBE = 4e-3


class Minimum(NamedTuple):
    """Where a search ended, in the logarithms of the free parameters.

    Attributes:
        point: Those logarithms.
        loss: The loss there.
        hessian: The loss's second derivatives there.
        pinned: Which parameters are at a limit.
        converged: Whether the point is a minimum.
        probes: The steps from the point whose gradients gave the Hessian.
    """

    point: Float[Array, " free"]
    loss: Array
    hessian: Float[Array, "free free"]
    pinned: Bool[Array, " free"]
    converged: Array
    probes: Float[Array, "probe free"]


class LossArguments(NamedTuple):
    """All that a loss depends on, other than the point.

    Attributes:
        template: Arrays with the names and shapes of the free parameters.
        held: The parameters that are held fixed.
        data: The arguments of the loss that follow the parameters.
    """

    template: dict[str, Array]
    held: dict[str, Any]
    data: tuple

    def free_at(self, point: Array) -> dict[str, Array]:
        """Return the free parameters by name, from the vector of their logarithms."""
        _, unravel = ravel_pytree(self.template)
        return unravel(jnp.exp(point))

    def loss_at(self, loss: Loss, point: Array) -> Array:
        return loss(self.free_at(point) | self.held, *self.data)


def slopes_from_probes(probes: Array, changes: Float[Array, "probe value"]) -> Array:
    """Return the slopes of some values, from their `changes` at each probe.

    The probes must be orthogonal and of one length, or be pairs of opposites that are.
    The result has shape (value, free).
    """
    products = changes[:, :, None] * probes[:, None, :]
    return products.sum(axis=0) / (probes[:, 0] ** 2).sum()


def spectral_inverse(matrix: Array, invert: Callable[[Array], Array]) -> Array:
    """Return a symmetric matrix's inverse, with `invert` applied to its eigenvalues.

    Its derivative is that of an inverse, which exists even where eigenvalues coincide.
    """
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    inverse = _dot(vectors * invert(values)[None], vectors.T)
    change = matrix - lax.stop_gradient(matrix)  # It is zero, but has a derivative.
    return inverse - _dot(_dot(inverse, change), inverse)


def newton_step(hessian: Array, pinned: Array, gradient: Array) -> Array:
    """Return -H^-1 g, with no part along a pinned parameter or a flat direction."""

    def invert(curvature: Array) -> Array:
        reciprocal = 1 / jnp.maximum(curvature, _FLAT_CURVATURE)
        return jnp.where(curvature > _FLAT_CURVATURE, reciprocal, 0)

    is_moving = jnp.outer(~pinned, ~pinned) & jnp.isfinite(hessian).all()
    symmetric = jnp.where(is_moving, (hessian + hessian.T) / 2, 0)
    return -_dot(jnp.where(is_moving, spectral_inverse(symmetric, invert), 0), gradient)


@eqx.filter_custom_jvp
def with_implicit_derivatives(
    minimum: Minimum, arguments: LossArguments, *, loss: Loss
) -> Minimum:
    """Return the `minimum`, with the derivatives that it has in the `arguments`."""
    return minimum


@with_implicit_derivatives.def_jvp
def _minimum_jvp(
    primals: tuple, tangents: tuple, *, loss: Loss
) -> tuple[Minimum, Minimum]:
    """Return the minimum and its tangent. An argument that is constant has None."""
    _, arguments = primals
    _, changes = tangents
    minimum = with_implicit_derivatives(*primals, loss=loss)
    is_varying = jax.tree.map(lambda _, change: change is not None, arguments, changes)
    varying, constant = eqx.partition(arguments, is_varying)
    moves = _tangents_of_minimum(loss, minimum, varying, constant, changes)
    return minimum, Minimum(*moves, pinned=None, converged=None, probes=None)  # pyright: ignore


@partial(jax.jit, static_argnums=0)
def _tangents_of_minimum(
    loss: Loss, minimum: Minimum, varying: Any, constant: Any, changes: Any
) -> tuple[Array, Array, Array]:
    """Return the tangents of the point, the loss and the Hessian.

    `varying` and `constant` are the two parts of the loss's arguments, and `changes`
    holds the tangents of the first.
    """

    def loss_at(point: Array, varying: Any) -> Array:
        return eqx.combine(varying, constant).loss_at(loss, point)

    def gradient_and_rate(changes: Any, probe: Array) -> tuple[Array, Array]:
        """Return the gradient at a probe, and the loss's tangent there."""
        gradient, slopes = jax.grad(loss_at, (0, 1))(minimum.point + probe, varying)
        return gradient, _inner_product(slopes, changes).astype(gradient.dtype)

    probes = jnp.pad(minimum.probes, ((1, 0), (0, 0)))  # The first is the point itself.
    gradients, rates = lax.map(partial(gradient_and_rate, changes), probes)
    hessian = slopes_from_probes(minimum.probes, gradients[1:] - gradients[:1])
    gradient_change = slopes_from_probes(minimum.probes, rates[1:, None] - rates[0])[0]
    move = newton_step(hessian, minimum.pinned, gradient_change)

    # A checkpoint leaves all of this undone in a gradient that uses no interval.
    @jax.checkpoint
    def hessian_change(changes: Any, move: Array) -> Array:
        def total_rate(probe: Array) -> Array:
            gradient, rate = gradient_and_rate(changes, probe)
            return rate + _dot(gradient, move)

        return _second_differences(total_rate, move)

    loss_change = rates[0].astype(minimum.loss.dtype)
    tangents = move, loss_change, hessian_change(changes, move)
    return nan_unless(minimum.converged, tangents)


def _second_differences(function: Callable[[Array], Array], template: Array) -> Array:
    """Return the Hessian at zero of a function of vectors like the `template`.

    A step each way along the sum of axes i and j measures H_ii + 2 H_ij + H_jj, which
    is 4 H_ii where the two are the same.
    """
    size = template.size
    rows, columns = np.triu_indices(size)
    axes = np.eye(size)
    steps = _SECOND_PROBE * (axes[rows] + axes[columns])
    probes = np.vstack([np.zeros((1, size)), steps, -steps])
    values = lax.map(function, jnp.asarray(probes, template.dtype))
    curvatures = (values[1:] - values[0]).reshape(2, -1).sum(axis=0) / _SECOND_PROBE**2

    step_number = np.zeros((size, size), int)
    step_number[rows, columns] = step_number[columns, rows] = np.arange(rows.size)
    diagonal = curvatures[np.diag(step_number)] / 4
    return (curvatures[step_number] - diagonal[:, None] - diagonal[None]) / 2


def _inner_product(slopes: Any, changes: Any) -> Array:
    """Return the sum of slope times change, over the leaves of two pytrees."""
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(changes), strict=True)
    # A missing value has no slope, and its change may be NaN.
    terms = [
        (slope * jnp.where(slope == 0, 0, change)).sum() for slope, change in pairs
    ]
    return jnp.asarray(sum(terms))


def _dot(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision="highest")
