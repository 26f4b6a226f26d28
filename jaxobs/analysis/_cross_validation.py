"""Cross-validation with no further analysis (Beckers et al. 2014, eq. 14-17).

With D = H B H' + R, the residuals of the observations that are left out have the
inverse of their block of D⁻¹ as their covariance. The residuals themselves are that
covariance times their part of D⁻¹ d.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxobs._jit import jit
from jaxobs._linalg import dot, stack_over, triangular_factors, unit_vector
from jaxobs.analysis._solver import ExactSolver, InverseParts


class CrossValidation(NamedTuple):
    """How each observation compares with what the others predict of it.

    `Analysis.cross_validation` gives one. Each field has a value for each observation,
    which is NaN for those that were not used. The equations are those of Beckers et al.
    (2014).

    Attributes:
        influence: A = diag(H K), the observation's weight in the analysis at its own
            place (eq. 15).
        residual: Its departure from what the others predict of it. With independent
            errors, that prediction is the analysis made without it, which leaves (d - H
            x) / (1 - A).
        variance: The variance that the residual should have. With independent errors it
            is R / (1 - A).
        outlier_score: The residual in standard deviations, with its sign (eq. 17).

    Examples:
        The last of three observations of one value disagrees with the others.

        >>> from jaxobs import analysis
        >>> departures = [0.0, 0.0, 6.0]
        >>> result = analysis.analyse([1.0], [0, 0, 0], departures, 1.0, solver="oi")
        >>> print(result.cross_validation().outlier_score.round(1))
        [-1.7 -1.7  5.2]
    """

    influence: Float[Array, " obs"]
    residual: Float[Array, " obs"]
    variance: Float[Array, " obs"]
    outlier_score: Float[Array, " obs"]


@jit
def leave_one_out(inverse: InverseParts, used: Array) -> CrossValidation:
    """Leave each observation out alone, which needs only the diagonal of D⁻¹."""
    variance = 1 / inverse.diagonal
    return _assemble(inverse.influence, inverse.weights * variance, variance, used)


@jit
def leave_groups_out(
    exact: ExactSolver, inverse: InverseParts, group: Array, members: Array, used: Array
) -> CrossValidation:
    """Leave each group out, at the cost of one solve for each observation.

    `group` is each observation's group, and `members` is the padded table of each
    group's observations.
    """

    def row_within_group(index: Array) -> Array:
        unit = unit_vector(index, used.shape, inverse.weights.dtype)
        return exact.solve_departures(unit).at[members[group[index]]].get(mode="clip")

    block_rows = stack_over(row_within_group, used.size, size=exact.problem.size)

    def leave_out(indices: Array) -> tuple[Array, Array]:
        """Return the residuals of one group, and their variances."""
        is_used = used.at[indices].get(mode="fill", fill_value=False)
        block = block_rows.at[indices].get(mode="clip")
        block = jnp.where(jnp.outer(is_used, is_used), block, jnp.eye(indices.size))
        _, root = triangular_factors(block)  # The block's inverse is root' root.
        weights = is_used * inverse.weights.at[indices].get(mode="clip")
        return dot(root.T, dot(root, weights)), (root**2).sum(axis=0)

    def by_observation(by_group: Array) -> Array:
        return jnp.ones_like(inverse.weights).at[members].set(by_group, mode="drop")

    residual, variance = lax.map(leave_out, members)
    return _assemble(
        inverse.influence, by_observation(residual), by_observation(variance), used
    )


def _assemble(
    influence: Array, residual: Array, variance: Array, used: Array
) -> CrossValidation:
    fields = influence, residual, variance, residual / jnp.sqrt(variance)
    return CrossValidation(*(jnp.where(used, field, jnp.nan) for field in fields))
