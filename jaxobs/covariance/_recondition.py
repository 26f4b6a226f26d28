"""Making an estimated matrix fit to invert."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import require
from jaxobs._choices import check_choice
from jaxobs._linalg import dot, eigenpairs
from jaxobs.covariance._matrix import as_square_matrix, split_variances
from jaxobs.covariance._operator import is_positive

_ROUNDS = 20  # So many times, small eigenvalues are raised and the diagonal restored.


class Reconditioned(NamedTuple):
    """A symmetric positive definite matrix, and what was done to get it.

    `recondition` gives one. The condition numbers are those of the correlation or of
    the covariance, whichever was worked on.

    Attributes:
        matrix: The reconditioned covariance matrix.
        condition_before: The condition number once the estimate was symmetrised. It is
            infinite if that matrix was not positive definite.
        condition_after: The condition number of the result.
        std_before: The standard deviations of the estimate.
        std_after: The standard deviations of the result.

    Examples:
        >>> from jaxobs import covariance
        >>> result = covariance.recondition([[1, 0.9], [0.9, 1]], condition_number=3)
        >>> print(f"{result.condition_before:.1f} {result.condition_after:.1f}")
        19.0 3.0
    """

    matrix: Float[Array, "n n"]
    condition_before: Float[Array, ""]
    condition_after: Float[Array, ""]
    std_before: Float[Array, " n"]
    std_after: Float[Array, " n"]


def recondition(
    matrix: Float[ArrayLike, "n n"] | list,
    *,
    condition_number: ArrayLike = 100.0,
    method: Literal["ridge", "eigenvalue"] = "ridge",
    on: Literal["correlation", "covariance"] = "correlation",
) -> Reconditioned:
    """Make an estimated covariance matrix fit to invert.

    The matrix is symmetrised. Then, if its condition number is above the limit κ, its
    eigenvalues λ are raised:

        ridge:       λ + (λmax - κ λmin) / (κ - 1)
        eigenvalue:  max(λ, λmax / κ)

    Args:
        matrix: The estimate, a square matrix with a positive diagonal.
        condition_number: κ, the most that the largest eigenvalue over the smallest may
            be.
        method: "ridge" adds to every eigenvalue, and so weakens every correlation.
            "eigenvalue" raises only the small ones.
        on: The matrix to work on. "correlation" keeps the variances. "covariance"
            raises them, and the smallest the most.

    Returns:
        The new matrix, with the condition numbers and the standard deviations before
        and after.

    Examples:
        A correlation of one is lowered to a half, and the variances are kept.

        >>> from jaxobs import covariance
        >>> estimate = [[4.0, 1.9], [2.1, 1.0]]
        >>> result = covariance.recondition(estimate, condition_number=3)
        >>> result.matrix.round(6).tolist()
        [[4.0, 1.0], [1.0, 1.0]]
    """
    check_choice("method", method, ("ridge", "eigenvalue"))
    check_choice("on", on, ("correlation", "covariance"))
    matrix = as_square_matrix("matrix", matrix)
    limit = jnp.asarray(condition_number)
    require(
        {
            "`condition_number` must be finite and above 1.": is_positive(limit - 1),
            "The matrix has gaps: some pair of its rows was never observed together.": (
                jnp.isfinite(matrix).all()
            ),
            "A variance is not positive, so it cannot be reconditioned. Leave that "
            "row and column out.": is_positive(jnp.diag(matrix)),
        }
    )
    return _recondition(matrix, limit, method, on == "correlation")


@functools.partial(jax.jit, static_argnums=(2, 3))
def _recondition(
    matrix: Array, limit: Array, method: str, keep_variances: bool
) -> Reconditioned:
    """Recondition a matrix, giving NaN if it or the `limit` is unusable."""
    usable = is_positive(jnp.diag(matrix)) & (limit > 1)
    matrix = (matrix + matrix.T) / jnp.where(usable, 2, jnp.nan)
    std, correlations = split_variances(matrix)

    def improve(_: int, matrix: Array) -> Array:
        """Raise the eigenvalues once."""
        values, vectors = eigenpairs(matrix)
        if method == "ridge":
            ridge = jnp.maximum(values[0] - limit * values[-1], 0) / (limit - 1)
            matrix += ridge * jnp.eye(len(matrix), dtype=matrix.dtype)
        else:
            lift = jnp.maximum(values[0] / limit - values, 0)
            matrix += dot(vectors * lift[None], vectors.T)
        matrix = (matrix + matrix.T) / 2
        return split_variances(matrix)[1] if keep_variances else matrix

    # Restoring an uneven diagonal moves the eigenvalues again.
    rounds = _ROUNDS if keep_variances and method == "eigenvalue" else 1
    before = correlations if keep_variances else matrix
    after = lax.fori_loop(0, rounds, improve, before)
    result = jnp.outer(std, std) * after if keep_variances else after
    return Reconditioned(
        matrix=result,
        condition_before=_condition_number(before),
        condition_after=_condition_number(after),
        std_before=std,
        std_after=jnp.sqrt(jnp.diag(result)),
    )


def _condition_number(matrix: Array) -> Array:
    values = eigenpairs(matrix)[0]
    return jnp.where(values[-1] <= 0, jnp.inf, values[0] / values[-1])
