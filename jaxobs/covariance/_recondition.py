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
from jaxobs.covariance._matrix import split_variances, square
from jaxobs.covariance._operator import is_positive

_ROUNDS = 20


class Reconditioned(NamedTuple):
    """A symmetric positive definite matrix, and what was done to get it.

    The condition numbers are of the correlation or the covariance, whichever was worked
    on. That of a matrix that is not positive definite is infinite.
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
    """Symmetrise a covariance matrix, and lower its condition number if that is higher.

    Args:
        matrix: An estimate with a positive diagonal.
        condition_number: The largest eigenvalue over the smallest, at most.
        method: "ridge" adds to every eigenvalue, and so weakens every correlation.
            "eigenvalue" raises only the small ones.
        on: "correlation" keeps the variances. "covariance" raises them, and the
            smallest the most.

    >>> found = recondition([[4.0, 1.9], [2.1, 1.0]], condition_number=3)
    >>> found.matrix.round(6).tolist()
    [[4.0, 1.0], [1.0, 1.0]]
    """
    check_choice("method", method, ("ridge", "eigenvalue"))
    check_choice("on", on, ("correlation", "covariance"))
    matrix, limit = square("matrix", matrix), jnp.asarray(condition_number)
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
def _recondition(matrix: Array, limit: Array, method: str, keep: bool) -> Reconditioned:
    usable = is_positive(jnp.diag(matrix)) & (limit > 1)
    matrix = (matrix + matrix.T) / jnp.where(usable, 2, jnp.nan)
    std, correlations = split_variances(matrix)

    def improve(_: int, matrix: Array) -> Array:
        values, vectors = eigenpairs(matrix)
        if method == "ridge":
            ridge = jnp.maximum(values[0] - limit * values[-1], 0) / (limit - 1)
            matrix += ridge * jnp.eye(len(matrix), dtype=matrix.dtype)
        else:
            lift = jnp.maximum(values[0] / limit - values, 0)
            matrix += dot(vectors * lift[None], vectors.T)
        matrix = (matrix + matrix.T) / 2
        return split_variances(matrix)[1] if keep else matrix

    # Restoring an uneven diagonal moves the eigenvalues again.
    rounds = _ROUNDS if keep and method == "eigenvalue" else 1
    before = correlations if keep else matrix
    after = lax.fori_loop(0, rounds, improve, before)
    result = jnp.outer(std, std) * after if keep else after
    numbers = _condition(before), _condition(after)
    return Reconditioned(result, *numbers, std, jnp.sqrt(jnp.diag(result)))


def _condition(matrix: Array) -> Array:
    values = eigenpairs(matrix)[0]
    return jnp.where(values[-1] <= 0, jnp.inf, values[0] / values[-1])
