"""Small dense symmetric matrices, safe under `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

Square = Float[Array, "n n"]


def dot(a: Array, b: Array) -> Array:
    """Return `a @ b` in full precision. A GPU otherwise rounds float32 to ten bits."""
    return jnp.matmul(a, b, precision="highest")


@jax.custom_jvp
def triangular_factors(matrix: Square) -> tuple[Square, Square]:
    """Return the Cholesky factor L, where L L' is the `matrix`, and its inverse.

    Both are NaN unless the matrix is positive definite.
    """

    def factorise(matrix: Array) -> tuple[Array, Array]:
        lower = jnp.linalg.cholesky(matrix)
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        return lower, solve_triangular(lower, identity, lower=True)

    return _in_turn(factorise)(matrix)


@triangular_factors.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    lower, inverse = triangular_factors(*primals)
    change = dot(dot(inverse, _symmetric(*tangents)), inverse.T)
    change = jnp.tril(change) - jnp.diag(jnp.diag(change)) / 2
    return (lower, inverse), (dot(lower, change), -dot(change, inverse))


@jax.custom_jvp
def symmetric_root(matrix: Square) -> Square:
    """Return the symmetric square root of a matrix, which may be singular."""
    roots, vectors = _root_eigenpairs(matrix)
    return dot(vectors * roots[None], vectors.T)


@symmetric_root.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    # Unlike the eigenvectors, the root has derivatives where eigenvalues coincide.
    # The change dS of the root S solves S dS + dS S = dA.
    root = symmetric_root(*primals)
    roots, vectors = _root_eigenpairs(jax.lax.stop_gradient(*primals))
    sums = roots[:, None] + roots[None]
    inverse_sums = (sums > 0) / jnp.where(sums > 0, sums, 1)

    def solve(_: Any, change: Array) -> Array:
        in_eigenbasis = dot(dot(vectors.T, change), vectors)
        return dot(dot(vectors, inverse_sums * in_eigenbasis), vectors.T)

    return root, jax.lax.custom_linear_solve(
        lambda x: dot(root, x) + dot(x, root),
        _symmetric(*tangents),
        solve,
        symmetric=True,
    )


@jax.custom_jvp
def eigenpairs(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """Return the eigenvalues, largest first, and the eigenvectors as columns.

    Where eigenvalues coincide, the derivative leaves out the rotation among their
    vectors, which would be infinite.
    """
    values, vectors = _in_turn(lambda a: tuple(jnp.linalg.eigh(a)))(matrix)
    return values[::-1], vectors[:, ::-1]


@eigenpairs.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    values, vectors = eigenpairs(*primals)
    change = dot(dot(vectors.T, _symmetric(*tangents)), vectors)
    gaps = values[None] - values[:, None]
    are_distinct = jnp.abs(gaps) > _relative_rounding(vectors) * jnp.abs(values).max()
    rotation = change * (are_distinct / jnp.where(are_distinct, gaps, 1))
    return (values, vectors), (jnp.diag(change), dot(vectors, rotation))


def is_semidefinite(matrix: Square) -> Bool[Array, ""]:
    """Return whether no eigenvalue is negative, to within rounding."""
    matrix = jax.lax.stop_gradient(matrix)
    variances = jnp.diag(matrix)
    slack = 10 * _relative_rounding(matrix) * variances + jnp.finfo(matrix.dtype).tiny
    lower = _in_turn(jnp.linalg.cholesky)(matrix + jnp.diag(slack))
    return jnp.isfinite(lower).all()


def root_or_zero(values: Array, floor: Array | float = 0.0) -> Array:
    """Return the square root, or zero with a zero gradient at or below `floor`."""
    tiny = values <= floor
    return jnp.where(tiny, 0, jnp.sqrt(jnp.where(tiny, 1, values)))


def _root_eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenpairs of the square root. Values lost in rounding become zero."""
    values, vectors = eigenpairs(matrix)
    return root_or_zero(values, jnp.finfo(values.dtype).eps * values[0]), vectors


def _relative_rounding(matrix: Array) -> float:
    return len(matrix) * float(jnp.finfo(matrix.dtype).eps)


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _in_turn(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Return a function that `vmap` turns into a loop on a CPU."""
    # Batched LAPACK calls side by side can deadlock jaxlib 0.10's thread pool.
    return sequential_vmap(function) if jax.default_backend() == "cpu" else function
