"""The discrete Lyapunov equation, by doubling: matrix products and nothing else."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxobs._jit import jit
from jaxobs._linalg._dense import Square, dot


def lyapunov(transition: Square, forcing: Square) -> Square:
    """Solve P = A P A' + Q for P, given the `transition` A and the `forcing` Q.

    P is NaN unless A is stable. Derivatives are implicit: each costs one more solve,
    and stores no iterate. Under `vmap` over Q alone, the powers of A are formed once.
    """
    return lax.custom_linear_solve(
        lambda P: P - _propagate(transition, P),
        forcing,
        lambda _, Q: _sum_by_doubling(transition, Q),
        lambda _, Q: _sum_by_doubling(transition.T, Q),
    )


@jit
def is_stable(transition: Square) -> Bool[Array, ""]:
    """Return whether A's powers die out.

    Their e-folding time may be up to about 1e8 steps, or 1e3 in float32.
    """

    def square(state: tuple) -> tuple:
        power, doublings = state
        return dot(power, power), doublings + 1

    start = lax.stop_gradient(transition), 0
    power, _ = lax.while_loop(lambda state: _needs_doubling(*state), square, start)
    return _is_negligible(power)


def _sum_by_doubling(transition: Array, forcing: Array) -> Array:
    """Return the sum of A^m Q A'^m over all m, or NaN if it does not converge.

    After j doublings, the total holds the first 2^j terms.
    """

    def is_unfinished(state: tuple) -> Array:
        power, doublings, _ = state
        return _needs_doubling(power, doublings)

    def double(state: tuple) -> tuple:
        power, doublings, total = state
        return dot(power, power), doublings + 1, total + _propagate(power, total)

    power, _, total = lax.while_loop(is_unfinished, double, (transition, 0, forcing))
    return jnp.where(_is_negligible(power), total, jnp.nan)


def _propagate(transition: Array, covariance: Array) -> Array:
    return dot(dot(transition, covariance), transition.T)


def _is_negligible(power: Array) -> Array:
    return (power**2).sum() < jnp.finfo(power.dtype).eps


def _needs_doubling(power: Array, doublings: Array | int) -> Array:
    # With no limit, rounding alone would in the end damp a neutral mode.
    limit = jnp.finfo(power.dtype).nmant // 2 + 5
    return ~_is_negligible(power) & jnp.isfinite(power).all() & (doublings < limit)
