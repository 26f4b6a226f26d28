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
    """`a @ b` in full precision: a GPU otherwise rounds float32 to ten bits."""
    return jnp.matmul(a, b, precision="highest")


@jax.custom_jvp
def triangular_factors(matrix: Square) -> tuple[Square, Square]:
    """L and L^-1, where L L' = `matrix`; NaN unless it is positive definite."""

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
    """The symmetric square root of a matrix that may be singular."""
    roots, vectors = _roots(matrix)
    return dot(vectors * roots[None], vectors.T)


@symmetric_root.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    # Unlike the eigenvectors, the root has derivatives where eigenvalues coincide.
    root, (roots, vectors) = (
        symmetric_root(*primals),
        _roots(jax.lax.stop_gradient(*primals)),
    )
    sums = roots[:, None] + roots[None]
    inverse = (sums > 0) / jnp.where(sums > 0, sums, 1)

    def solve(_: Any, change: Array) -> Array:
        return dot(
            dot(vectors, inverse * dot(dot(vectors.T, change), vectors)), vectors.T
        )

    return root, jax.lax.custom_linear_solve(
        lambda x: dot(root, x) + dot(x, root),
        _symmetric(*tangents),
        solve,
        symmetric=True,
    )


@jax.custom_jvp
def eigenpairs(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """Eigenvalues, largest first, and eigenvectors as columns."""
    values, vectors = _in_turn(lambda a: tuple(jnp.linalg.eigh(a)))(matrix)
    return values[::-1], vectors[:, ::-1]


@eigenpairs.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    values, vectors = eigenpairs(*primals)
    change = dot(dot(vectors.T, _symmetric(*tangents)), vectors)
    gaps = values[None] - values[:, None]
    apart = jnp.abs(gaps) > _rounding(vectors) * jnp.abs(values).max()
    turn = change * (apart / jnp.where(apart, gaps, 1))
    return (values, vectors), (jnp.diag(change), dot(vectors, turn))


def is_semidefinite(matrix: Square) -> Bool[Array, ""]:
    """Whether no eigenvalue is negative, to within rounding."""
    matrix = jax.lax.stop_gradient(matrix)
    variances = jnp.diag(matrix)
    slack = 10 * _rounding(matrix) * variances + jnp.finfo(matrix.dtype).tiny
    lower = _in_turn(jnp.linalg.cholesky)(matrix + jnp.diag(slack))
    return jnp.isfinite(lower).all()


def root_or_zero(values: Array, floor: Array | float = 0.0) -> Array:
    """The square root, and zero with a zero gradient at or below `floor`."""
    tiny = values <= floor
    return jnp.where(tiny, 0, jnp.sqrt(jnp.where(tiny, 1, values)))


def _roots(matrix: Array) -> tuple[Array, Array]:
    values, vectors = eigenpairs(matrix)
    return root_or_zero(values, jnp.finfo(values.dtype).eps * values[0]), vectors


def _rounding(matrix: Array) -> float:
    return len(matrix) * float(jnp.finfo(matrix.dtype).eps)


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _in_turn(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    # Batched LAPACK calls side by side can deadlock jaxlib 0.10's thread pool.
    return sequential_vmap(function) if jax.default_backend() == "cpu" else function
