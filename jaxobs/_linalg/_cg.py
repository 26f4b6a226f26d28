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


class ConjugateGradients(NamedTuple):
    """How to solve with a symmetric positive definite matrix.

    Attributes:
        tolerance: How far the residual must fall.
        max_iterations: The most steps to take.
        precondition: Something close to the matrix's inverse.
        strict: A solve that does not converge gives NaN. So then does a derivative
            whose own solve does not, which has no other way to say so.
        above_identity: No eigenvalue is below 1, so that the residual bounds the error,
            and must be small beside the solution too. Otherwise one very precise datum
            could make up the whole right side, and the rest would go unheeded.
    """

    tolerance: Any
    max_iterations: int
    precondition: Map | None = None
    strict: bool = True
    above_identity: bool = False

    def solve(self, matrix: Map, right_side: Array) -> Array:
        return lax.custom_linear_solve(
            matrix, right_side, lambda *both: self.iterate(*both)[0], symmetric=True
        )

    def solve_and_report(
        self, matrix: Map, right_side: Array
    ) -> tuple[Array, Convergence]:
        return implicit_root(
            lambda x: matrix(x) - right_side,
            jnp.zeros_like(right_side),
            lambda: self.iterate(matrix, right_side),
            self,
        )

    def iterate(self, matrix: Map, right_side: Array) -> tuple[Array, Convergence]:
        """The bare iterations, which have no derivative."""
        precondition, tolerance = self.precondition or (lambda r: r), self.tolerance

        def small(residual: Array, x: Array, share: Any) -> Any:
            return not self.above_identity or inner(
                residual, residual
            ) <= share**2 * inner(x, x)

        def close(state: tuple) -> Array:
            x, residual, _, size, _ = state
            return lax.cond(
                size <= tolerance**2 * first,
                lambda: jnp.asarray(small(residual, x, tolerance**0.5)),
                lambda: jnp.array(False),
            )

        def unfinished(state: tuple) -> Array:
            *_, size, steps = state
            return ~close(state) & (size > 0) & (steps < self.max_iterations)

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

        # Scaling keeps the squares from leaving the range of float32.
        scale = jnp.abs(right_side).max()
        scale = jnp.where(scale > 0, scale, 1)
        right_side /= scale
        direction = precondition(right_side)
        first = inner(right_side, direction)
        start = jnp.zeros_like(right_side), right_side, direction, first, jnp.int32(0)
        x, *_, steps = end = lax.while_loop(unfinished, step, start)

        # The updated residual goes on falling after rounding has stopped the true one.
        left = right_side - matrix(x)
        residual = jnp.sqrt(
            inner(left, precondition(left)) / jnp.where(first == 0, 1, first)
        )
        sound = (residual <= tolerance**0.5) & small(left, x, tolerance ** (1 / 3))
        converged = close(end) & sound
        x = jnp.where(converged | (not self.strict), scale * x, jnp.nan)
        return x, Convergence(converged, residual, steps, jnp.int32(1))


def implicit_root(
    gradient: Map,
    like: Array,
    search: Callable[[], tuple[Array, Convergence]],
    method: ConjugateGradients,
) -> tuple[Array, Convergence]:
    """What `search` finds, with the derivative of a minimum: a zero of `gradient`."""

    def in_floats(*_: Any) -> tuple[Array, list[Array]]:
        x, ended = search()
        return x, [field.astype(x.dtype) for field in ended]

    x, ended = lax.custom_root(gradient, like, in_floats, method.solve, has_aux=True)
    converged, residual, *counts = ended
    return x, Convergence(
        converged > 0, residual, *(n.astype(jnp.int32) for n in counts)
    )


def inner(a: Array, b: Array) -> Array:
    return (a * b).sum()
