"""Generalised conjugate residuals, for a matrix that is costly to apply exactly."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxobs._linalg._cg import ConjugateGradients, Convergence, inner
from jaxobs._linalg._dense import dot

_MOST_DIRECTIONS, _MOST_STORED = 300, 15_000_000


def conjugate_residuals(
    product: Callable[[Array, Array], Array],
    right_side: Float[Array, " n"],
    method: ConjugateGradients,
) -> tuple[Float[Array, " n"], Convergence]:
    """As `method.iterate`, but each step is kept orthogonal to those before it.

    So a large eigenvalue costs one step, where rounding makes conjugate gradients meet
    it again and again. And `product(x, fallen)` may be rougher by the factor by which
    the residual has fallen.
    """
    precondition, tolerance = method.precondition or (lambda r: r), method.tolerance
    memory = min(_MOST_DIRECTIONS, _MOST_STORED // right_side.size + 1)

    def unfinished(state: tuple) -> Array:
        *_, size, steps = state
        return (size > tolerance**2 * first) & (steps < method.max_iterations)

    def step(state: tuple) -> tuple:
        # Both `now` and `new` hold a vector, its image, and that preconditioned.
        now, past, size, steps = state
        image = product(now[2], (first / size) ** 0.5)
        new = jnp.stack([now[2], image, precondition(image)])
        for _ in range(2):  # The second pass removes what rounding left.
            new -= dot(dot(past[2], new[1]), past)
        new /= jnp.sqrt(inner(new[1], new[2]))
        now -= inner(now[1], new[2]) * new
        past = past.at[:, steps % memory].set(new)
        return now, past, inner(now[1], now[2]), steps + 1

    now = jnp.stack([0 * right_side, right_side, precondition(right_side)])
    first = inner(now[1], now[2])
    past = jnp.zeros((3, memory, right_side.size), now.dtype)
    now, _, size, steps = lax.while_loop(
        unfinished, step, (now, past, first, jnp.int32(0))
    )
    left = right_side - product(x := -now[0], jnp.ones_like(first))
    residual = jnp.sqrt(inner(left, precondition(left)) / jnp.where(first, first, 1))
    converged = (size <= tolerance**2 * first) & (residual <= tolerance**0.5)
    x = jnp.where(converged | (not method.strict), x, jnp.nan)
    return x, Convergence(converged, residual, steps, jnp.int32(1))
