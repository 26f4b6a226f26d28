"""Weighted least squares with priors, fixed values, bounds and a null space."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxobs._linalg import dot, triangular_factors
from jaxobs.matching._algebra import (
    definite_inverse,
    einsum,
    epsilon,
    one_if_zero,
    safe_norm,
)
from jaxobs.matching._knowledge import Knowledge
from jaxobs.matching._null_space import NullSpace

_PIVOTS_OF_ALL_AT_ONCE = 10


class Weights(NamedTuple):
    """The inverse root of R_eps, the covariance of the statistics, block by block.

    A *row* is one element of one statistic. Rows that are not used have no weight.

    Attributes:
        factors: The inverse root of each block, for the rows times their `scale`.
        variance: The diagonal of R_eps, also for the rows times their `scale`.
        scale: The factors that free the rows of the data's units. They are zero for
            rows that are not used.
    """

    factors: Float[Array, "block row row"]
    variance: Float[Array, "element statistic"]
    scale: Float[Array, "element statistic"]

    @classmethod
    def of(cls, blocks: Array, scale: Float[Array, "element statistic"]) -> "Weights":
        """Factorise the blocks of R_eps, which are those of the scaled rows."""
        variance = jnp.diagonal(blocks, axis1=1, axis2=2)
        has_weight = (scale != 0).reshape(variance.shape) & (variance != 0)
        inverse_std = lax.rsqrt(jnp.where(has_weight, variance, 1))
        inverse_std = jnp.where(has_weight, inverse_std, 0)
        correlation = blocks * inverse_std[:, :, None] * inverse_std[:, None, :]
        # Perfect data, or many lags of a short record, can make statistics redundant.
        ridge = jnp.where(has_weight, epsilon(blocks) ** 0.7, 1)

        def inverse_root(correlation: Array, ridge: Array) -> Array:
            return triangular_factors(correlation + jnp.diag(ridge))[1]

        factors = jax.vmap(inverse_root)(correlation, ridge) * inverse_std[:, None, :]
        variance = jnp.where(has_weight, variance, 0).reshape(scale.shape)
        return cls(factors, variance, scale)

    @classmethod
    def equal(cls, scale: Float[Array, "element statistic"], full: bool) -> "Weights":
        """Give each scaled row the same weight, in one block if they are `full`."""
        ones = (scale != 0).astype(scale.dtype)
        diagonals = ones.reshape(1, -1) if full else ones
        return cls(jax.vmap(jnp.diag)(diagonals), ones, scale)

    def whiten(self, values: Float[Array, "element statistic *any"]) -> Array:
        """Scale and weigh the values, and join their first two axes into rows."""
        rows = values.reshape(*self.factors.shape[:2], -1)
        rows *= self.scale.reshape(*rows.shape[:2], 1)
        whitened = einsum("bij,bjp->bip", self.factors, rows)
        return whitened.reshape(-1, *values.shape[2:])

    def apply_transpose(
        self, rows: Float[Array, "row any"]
    ) -> Float[Array, "element statistic any"]:
        """Turn weights on the whitened rows into weights on the scaled statistics."""
        rows = rows.reshape(*self.factors.shape[:2], -1)
        weights = einsum("bij,bip->bjp", self.factors, rows)
        return weights.reshape(*self.variance.shape, -1)


class Solution(NamedTuple):
    """The solution of a least-squares problem.

    Attributes:
        parameters: The solution, to which any part of the null space may be added.
        within_bounds: The best solution that keeps the bounds.
        at_limit: Which of the `parameters` a bound holds at zero.
        inverse: The inverse of the normal equations, whatever the bounds. It is zero
            for fixed parameters, and is for each parameter in its own `unit`.
        unit: A natural size for each parameter, whose square float32 might not hold.
        cost: The sum of squares at `parameters`, with the prior's term.
    """

    parameters: Array
    within_bounds: Array
    at_limit: Array
    inverse: Float[Array, "parameter parameter"]
    unit: Array
    cost: Array


def solve(
    design: Float[Array, "row parameter"],
    target: Float[Array, " row"],
    known: Knowledge,
    null: NullSpace,
    bounded: Bool[Array, " parameter"] | None = None,
    enforce: bool = False,
) -> Solution:
    """Find the parameters a that minimise |design a - target|^2 plus the prior's term.

    `null` spans what neither the design nor the prior resolves. The best solution whose
    `bounded` parameters are not negative is found as well, and if told to `enforce` the
    bounds, is the only one.
    """
    if known.prior is not None and known.prior_target is not None:
        design = jnp.concatenate([design, known.prior])
        target = jnp.concatenate([target, known.prior_target])
    column_norm = lax.stop_gradient(one_if_zero(safe_norm(design, 0)[0]))
    scaled = jnp.where(known.free[None], design / column_norm[None], 0)
    normal = dot(scaled.T, scaled)
    right = dot(scaled.T, target - dot(design, known.fixed_values))

    # A penalty on the null space picks one solution, and moves nothing resolved.
    null = null * column_norm[None]
    null /= lax.stop_gradient(one_if_zero(safe_norm(null, 1)))
    penalty = dot(null.T, null)
    inverse = _inverse_of_submatrix(normal + penalty, known.free)
    unbounded = dot(inverse, right)
    if bounded is None:
        at_limit = jnp.zeros_like(known.free)
        within_bounds = unbounded
    else:
        # Beside a bound the penalty does move things, so it has to be slight.
        normal += epsilon(normal) ** 0.5 * penalty
        at_limit = _active_bounds(normal, right, known.free, bounded)
        within_bounds = dot(
            _inverse_of_submatrix(normal, known.free & ~at_limit), right
        )
    chosen = within_bounds if enforce else unbounded
    parameters = known.fixed_values + chosen / column_norm
    return Solution(
        parameters=parameters,
        within_bounds=known.fixed_values + within_bounds / column_norm,
        at_limit=at_limit & enforce,
        inverse=inverse,
        unit=1 / column_norm,
        cost=((dot(design, parameters) - target) ** 2).sum(),
    )


def _inverse_of_submatrix(matrix: Array, is_included: Array) -> Array:
    """Invert the included rows and columns of a matrix, and give zero for the rest."""
    is_inside = is_included[:, None] & is_included[None]
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    inverse = definite_inverse(jnp.where(is_inside, matrix, identity))
    return jnp.where(is_inside, inverse, 0)


def _active_bounds(normal: Array, right: Array, free: Array, bounded: Array) -> Array:
    """Find which parameters are held at zero at the minimum, by principal pivoting."""
    normal, right = lax.stop_gradient((normal, right))
    index = jnp.arange(len(right))
    tolerance = 10 * epsilon(right) * jnp.abs(right).max()
    most_pivots = 10 + 50 * len(right)

    def is_unfinished(state: tuple[Array, Array, Array]) -> Array:
        _, has_changed, pivots = state
        return has_changed & (pivots < most_pivots)

    def pivot(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Hold parameters that went negative, and release those that would rise."""
        is_held, _, pivots = state
        solution = dot(_inverse_of_submatrix(normal, free & ~is_held), right)
        slope = dot(normal, solution) - right
        is_wrong = jnp.where(is_held, slope < -tolerance, solution < 0)
        is_wrong &= free & bounded
        # Swapping all at once is quick but can cycle. One at a time cannot.
        may_swap = (pivots < _PIVOTS_OF_ALL_AT_ONCE) | (index == is_wrong.argmax())
        return is_held ^ (is_wrong & may_swap), is_wrong.any(), pivots + 1

    start = jnp.zeros_like(free), jnp.array(True), jnp.int32(0)
    is_held, _, _ = lax.while_loop(is_unfinished, pivot, start)
    return is_held
