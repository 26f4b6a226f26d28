"""Preconditioned conjugate gradients, with implicit derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

Map = Callable[[Array], Array]  # A matrix, or another operator, as a function.


class Convergence(NamedTuple):
    """How the iterations of a solve ended.

    An `Analysis` holds one as its `convergence`. A direct solve counts as converged in
    no steps.

    Attributes:
        converged: Whether the tolerance was met.
        residual: The norm of the cost's gradient, over its norm at the start.
        iterations: The total number of conjugate gradient steps.
        outer_loops: The number of times that the observation operator was linearised.

    Examples:
        One observation needs one step.

        >>> from jaxobs import analysis
        >>> result = analysis.analyse([1.0, 1.0], [0], [2.0], 1.0, solver="3dvar")
        >>> print(result.convergence.converged, result.convergence.iterations)
        True 1
    """

    converged: Bool[Array, ""]
    residual: Float[Array, ""]
    iterations: Int[Array, ""]
    outer_loops: Int[Array, ""]


def default_tolerance(dtype: Any) -> float:
    """Return the factor by which iterations in this precision lower the residual."""
    return 1e-9 if jnp.finfo(dtype).bits == 64 else 1e-5


class _State(NamedTuple):
    """What one step of conjugate gradients hands to the next."""

    x: Array
    residual: Array
    direction: Array
    size: Array  # The residual's squared norm, weighted by the preconditioner.
    steps: Array


class ConjugateGradients(NamedTuple):
    """The settings and the method for solving with a positive definite matrix.

    Attributes:
        tolerance: The factor by which the residual must fall.
        max_iterations: The most steps to take.
        precondition: A function that is close to the matrix's inverse.
        strict: Whether a solve that does not converge gives NaN. A derivative whose own
            solve does not converge then gives NaN too, having no other way to say so.
        above_identity: Whether it is known that no eigenvalue is below 1. The residual
            then bounds the error, and is required to be small beside the solution too.
            Otherwise one very precise datum could make up the whole right side, and the
            rest would go unheeded.
    """

    tolerance: Any
    max_iterations: int
    precondition: Map | None = None
    strict: bool = True
    above_identity: bool = False

    def solve(self, matrix: Map, right_side: Array) -> Array:
        """Return the solution, whose derivatives each cost one more solve."""

        def solution(matrix: Map, right_side: Array) -> Array:
            return self.iterate(matrix, right_side)[0]

        return lax.custom_linear_solve(matrix, right_side, solution, symmetric=True)

    def solve_and_report(
        self, matrix: Map, right_side: Array
    ) -> tuple[Array, Convergence]:
        """Return the differentiable solution, and how the iterations ended."""
        return implicit_root(
            lambda x: matrix(x) - right_side,
            jnp.zeros_like(right_side),
            lambda: self.iterate(matrix, right_side),
            self,
        )

    def iterate(self, matrix: Map, right_side: Array) -> tuple[Array, Convergence]:
        """Return the solution and how the iterations ended, with no derivative."""
        precondition = self.precondition or (lambda residual: residual)
        tolerance = self.tolerance

        # Scaling keeps the squares from leaving the range of float32.
        scale = jnp.abs(right_side).max()
        scale = jnp.where(scale > 0, scale, 1)
        right_side /= scale
        first_direction = precondition(right_side)
        first_size = inner(right_side, first_direction)

        def is_small_beside(residual: Array, x: Array, share: Any) -> Any:
            if not self.above_identity:
                return True
            return inner(residual, residual) <= share**2 * inner(x, x)

        def meets_tolerance(state: _State) -> Array:
            # The second test costs two inner products, so it waits for the first.
            return lax.cond(
                state.size <= tolerance**2 * first_size,
                lambda: jnp.asarray(
                    is_small_beside(state.residual, state.x, tolerance**0.5)
                ),
                lambda: jnp.array(False),
            )

        def is_unfinished(state: _State) -> Array:
            return (
                ~meets_tolerance(state)
                & (state.size > 0)
                & (state.steps < self.max_iterations)
            )

        def step(state: _State) -> _State:
            """Move to the minimum along the direction, and choose the next one."""
            image = matrix(state.direction)
            curvature = inner(state.direction, image)
            distance = jnp.where(curvature > 0, state.size / curvature, jnp.nan)
            residual = state.residual - distance * image
            preconditioned = precondition(residual)
            size = inner(residual, preconditioned)
            direction = preconditioned + size / state.size * state.direction
            x = state.x + distance * state.direction
            return _State(x, residual, direction, size, state.steps + 1)

        start = _State(
            jnp.zeros_like(right_side),
            right_side,
            first_direction,
            first_size,
            jnp.int32(0),
        )
        end = lax.while_loop(is_unfinished, step, start)

        # The updated residual goes on falling after rounding has stopped the true one.
        true_residual = right_side - matrix(end.x)
        true_size = inner(true_residual, precondition(true_residual))
        relative_residual = jnp.sqrt(
            true_size / jnp.where(first_size == 0, 1, first_size)
        )
        is_confirmed = relative_residual <= tolerance**0.5
        is_confirmed &= is_small_beside(true_residual, end.x, tolerance ** (1 / 3))
        converged = meets_tolerance(end) & is_confirmed
        x = jnp.where(converged | (not self.strict), scale * end.x, jnp.nan)
        return x, Convergence(converged, relative_residual, end.steps, jnp.int32(1))


def implicit_root(
    gradient: Map,
    like: Array,
    search: Callable[[], tuple[Array, Convergence]],
    method: ConjugateGradients,
) -> tuple[Array, Convergence]:
    """Return the minimum that `search` finds, with implicit derivatives.

    The derivatives follow from the `gradient` being zero there, and do not go back
    through the search.

    Args:
        gradient: The gradient of the cost.
        like: An array with the shape and the type of the solution.
        search: A function that returns the minimum, and how its iterations ended.
        method: How to solve with the cost's Hessian, for the derivatives.
    """

    def search_in_floats(*_: Any) -> tuple[Array, list[Array]]:
        # `custom_root` cannot differentiate with integers among its extra results.
        x, convergence = search()
        return x, [field.astype(x.dtype) for field in convergence]

    x, fields = lax.custom_root(
        gradient, like, search_in_floats, method.solve, has_aux=True
    )
    converged, residual, iterations, outer_loops = fields
    return x, Convergence(
        converged > 0,
        residual,
        iterations.astype(jnp.int32),
        outer_loops.astype(jnp.int32),
    )


def inner(a: Array, b: Array) -> Array:
    """Return the inner product of two arrays of any shape."""
    return (a * b).sum()
