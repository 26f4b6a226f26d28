"""The discrete Lyapunov equation, by doubling: matrix products and nothing else."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxobs._jit import jit
from jaxobs._linalg._dense import Square, dot


def lyapunov(transition: Square, forcing: Square) -> Square:
    """The P for which P = A P A' + Q; NaN unless A is stable.

    Derivatives are implicit: each costs one more solve, and stores no iterate.
    Under `vmap` over Q alone, the powers of A are formed once.
    """
    return lax.custom_linear_solve(
        lambda P: P - _carried(transition, P),
        forcing,
        lambda _, Q: _doubled(transition, Q),
        lambda _, Q: _doubled(transition.T, Q),
    )


@jit
def is_stable(transition: Square) -> Bool[Array, ""]:
    """Whether A's powers die out, within 1e8 e-folding steps (1e3 in float32)."""
    power, _ = lax.while_loop(
        lambda state: _unfinished(*state),
        lambda state: (dot(state[0], state[0]), state[1] + 1),
        (lax.stop_gradient(transition), 0),
    )
    return _negligible(power)


def _doubled(transition: Array, forcing: Array) -> Array:
    # After j steps, `total` holds the first 2^j terms of the sum of A^m Q A'^m.
    def double(state: tuple) -> tuple:
        power, count, total = state
        return dot(power, power), count + 1, total + _carried(power, total)

    power, _, total = lax.while_loop(
        lambda state: _unfinished(*state[:2]), double, (transition, 0, forcing)
    )
    return jnp.where(_negligible(power), total, jnp.nan)


def _carried(transition: Array, covariance: Array) -> Array:
    return dot(dot(transition, covariance), transition.T)


def _negligible(power: Array) -> Array:
    return (power**2).sum() < jnp.finfo(power.dtype).eps


def _unfinished(power: Array, count: Array | int) -> Array:
    # With no limit, rounding alone would in the end damp a neutral mode.
    limit = jnp.finfo(power.dtype).nmant // 2 + 5
    return ~_negligible(power) & jnp.isfinite(power).all() & (count < limit)
