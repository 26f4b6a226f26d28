"""Preconditioned conjugate gradients, with implicit derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

Map = Callable[[Array], Array]


class Convergence(NamedTuple):
    """How an iterative solve ended. A direct one counts as converged in no steps.

    Attributes:
        converged: Whether the tolerance was met.
        residual: The norm of the cost's gradient, over its norm at the start.
        iterations: Conjugate gradient steps, in all.
        outer_loops: Times that the observation operator was linearised.
    """

    converged: Bool[Array, ""]
    residual: Float[Array, ""]
    iterations: Int[Array, ""]
    outer_loops: Int[Array, ""]


def default_tolerance(dtype: Any) -> float:
    return 1e-9 if jnp.finfo(dtype).bits == 64 else 1e-5


def conjugate_gradients(
    matrix: Map,
    right_side: Array,
    *,
    tolerance: float | Array,
    max_iterations: int,
    precondition: Map | None = None,
    strict: bool = True,
) -> tuple[Array, Convergence]:
    """Solve with a symmetric positive definite `matrix`.

    If `strict`, a solve that does not converge gives NaN. So then does a derivative
    whose own solve does not, which has no other way to say so.
    """

    def solve(matrix: Map, right_side: Array) -> tuple[Array, Convergence]:
        x, ended = _iterate(
            matrix, right_side, precondition or (lambda r: r), tolerance, max_iterations
        )
        return (jnp.where(ended.converged, x, jnp.nan) if strict else x), ended

    return lax.custom_linear_solve(
        matrix, right_side, solve, symmetric=True, has_aux=True
    )


def inner(a: Array, b: Array) -> Array:
    return (a * b).sum()


def _iterate(
    matrix: Map, right_side: Array, precondition: Map, tolerance: Any, limit: int
) -> tuple[Array, Convergence]:
    def unfinished(state: tuple) -> Array:
        *_, size, steps = state
        return (size > tolerance**2 * first_size) & (steps < limit)

    def step(state: tuple) -> tuple:
        x, residual, direction, size, steps = state
        image = matrix(direction)
        curvature = inner(direction, image)
        distance = jnp.where(curvature > 0, size / curvature, jnp.nan)
        residual -= distance * image
        smoothed = precondition(residual)
        new_size = inner(residual, smoothed)
        turned = smoothed + new_size / size * direction
        return x + distance * direction, residual, turned, new_size, steps + 1

    # Scaling keeps the squares below from leaving the range of float32.
    scale = jnp.abs(right_side).max()
    scale = jnp.where(scale > 0, scale, 1)
    right_side /= scale
    direction = precondition(right_side)
    first_size = inner(right_side, direction)
    start = jnp.zeros_like(right_side), right_side, direction, first_size, jnp.int32(0)
    x, _, _, size, steps = lax.while_loop(unfinished, step, start)

    # The updated residual goes on falling after rounding has stopped the true one.
    left = right_side - matrix(x)
    true_size = inner(left, precondition(left))
    residual = jnp.sqrt(true_size / jnp.where(first_size == 0, 1, first_size))
    converged = (size <= tolerance**2 * first_size) & (residual <= tolerance**0.5)
    return scale * x, Convergence(converged, residual, steps, jnp.int32(1))
