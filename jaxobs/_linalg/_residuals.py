"""Generalised conjugate residuals, for a matrix that is costly to apply exactly."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxobs._linalg._cg import ConjugateGradients, Convergence, inner
from jaxobs._linalg._dense import dot

# The most past directions to keep, and about the most values in all of them together.
_MOST_DIRECTIONS = 300
_MOST_STORED = 15_000_000
# A triple is a stack of a vector v, its image A v, and that image preconditioned. So
# one sum updates all three.
_VECTOR, _IMAGE, _PRECONDITIONED = range(3)


class _State(NamedTuple):
    """What one step hands to the next."""

    # The triple of minus the solution so far, the residual, and that preconditioned.
    current: Float[Array, "3 n"]
    directions: Float[Array, "3 direction n"]  # The triples of the latest steps.
    size: Array  # The residual's squared norm, weighted by the preconditioner.
    steps: Array


def conjugate_residuals(
    product: Callable[[Array, Array], Array],
    right_side: Float[Array, " n"],
    method: ConjugateGradients,
) -> tuple[Float[Array, " n"], Convergence]:
    """Solve as `method.iterate` does, but keep each step orthogonal to earlier ones.

    A large eigenvalue then costs one step, whereas rounding makes conjugate gradients
    meet it again and again. `product(x, fallen)` multiplies by the matrix, and may be
    rougher by the factor `fallen` by which the residual has fallen so far.
    """
    precondition = method.precondition or (lambda residual: residual)
    tolerance = method.tolerance
    kept_count = min(_MOST_DIRECTIONS, _MOST_STORED // right_side.size + 1)

    def size_of(triple: Array) -> Array:
        return inner(triple[_IMAGE], triple[_PRECONDITIONED])

    # A right side that is not finite takes no step, and must not give zero as a result.
    guess = jnp.where(jnp.isfinite(right_side), jnp.zeros_like(right_side), jnp.nan)
    first = jnp.stack([guess, right_side, precondition(right_side)])
    first_size = size_of(first)

    def is_unfinished(state: _State) -> Array:
        return (state.size > tolerance**2 * first_size) & (
            state.steps < method.max_iterations
        )

    def step(state: _State) -> _State:
        """Lower the residual as far as possible along one new direction."""
        vector = state.current[_PRECONDITIONED]
        image = product(vector, (first_size / state.size) ** 0.5)
        direction = jnp.stack([vector, image, precondition(image)])
        for _ in range(2):  # The second pass removes what rounding left.
            overlaps = dot(state.directions[_PRECONDITIONED], direction[_IMAGE])
            direction -= dot(overlaps, state.directions)
        direction /= jnp.sqrt(size_of(direction))
        distance = inner(state.current[_IMAGE], direction[_PRECONDITIONED])
        current = state.current - distance * direction
        directions = state.directions.at[:, state.steps % kept_count].set(direction)
        return _State(current, directions, size_of(current), state.steps + 1)

    no_directions = jnp.zeros((3, kept_count, right_side.size), first.dtype)
    start = _State(first, no_directions, first_size, jnp.int32(0))
    end = lax.while_loop(is_unfinished, step, start)

    x = -end.current[_VECTOR]
    true_residual = right_side - product(x, jnp.ones_like(first_size))
    true_size = inner(true_residual, precondition(true_residual))
    relative_residual = jnp.sqrt(true_size / jnp.where(first_size == 0, 1, first_size))
    converged = (end.size <= tolerance**2 * first_size) & (
        relative_residual <= tolerance**0.5
    )
    x = jnp.where(converged | (not method.strict), x, jnp.nan)
    return x, Convergence(converged, relative_residual, end.steps, jnp.int32(1))
