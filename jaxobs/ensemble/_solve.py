"""Solving (M + I) X = B, for a symmetric M with no eigenvalue at or below -1."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from jaxobs._devices import widened
from jaxobs._linalg import dot, triangular_factors
from jaxobs._linalg._dense import _in_turn

_TILE, _FEWEST_TILES = 512, 4


def solve(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Array:
    """X; NaN unless M + I is positive definite."""
    matrix += jnp.eye(len(matrix), dtype=matrix.dtype)
    factorise = _in_turn(lambda a: lax.linalg.cholesky(a.T, symmetrize_input=False))
    substitute: Any = _in_turn(lambda pair: cho_solve((pair[0], True), pair[1]))
    lower = factorise(lax.stop_gradient(matrix))
    return lax.custom_linear_solve(
        lambda x: dot(matrix, x),
        right,
        lambda _, b: substitute((lower, b)),
        symmetric=True,
    )


def solve_in_tiles(
    entries: Callable[[Any, Array, Array], Array],
    source: Any,
    right: Float[Array, "n k"],
) -> Array:
    """The same from M's `entries(source, rows, columns)`, a square tile at a time.

    It holds half a matrix where LAPACK's route holds two, skips the zeros outside M's
    envelope, and works in matrix products, which use every core.
    """
    size = len(right)
    count = math.ceil(size / widened(_TILE, 4))
    if count < _FEWEST_TILES:
        return solve(entries(source, jnp.arange(size), jnp.arange(size)), right)
    rows = jnp.arange(count * math.ceil(size / count)).reshape(count, -1)

    def part(source: Any, a: Array, b: Array) -> Array:
        found = entries(source, jnp.minimum(a, size - 1), jnp.minimum(b, size - 1))
        return jnp.where((a < size)[:, None] & (b < size)[None], found, 0)

    def apply(x: Array) -> Array:
        flat = x.reshape(rows.size, -1)
        strip = jax.checkpoint(lambda own: dot(part(source, own, rows.ravel()), flat))
        return x + lax.map(strip, rows)

    fixed = lax.stop_gradient(source)
    factor, first = _factorise(lambda i, j: part(fixed, rows[i], rows[j]), count)
    padded = jnp.pad(right, ((0, rows.size - size), (0, 0))).reshape(*rows.shape, -1)
    solution = lax.custom_linear_solve(
        apply, padded, lambda _, b: _substitute(factor, first, b), symmetric=True
    )
    return solution.reshape(rows.size, -1)[:size]


def _at(row: Any, column: Any) -> Any:
    return row * (row + 1) // 2 + column


def _factorise(
    tile: Callable[[Any, Any], Array], count: int
) -> tuple[Float[Array, "tile n n"], Int[Array, " row"]]:
    """The Cholesky factor's tiles, with the diagonal's inverted; each row's first."""
    like = jax.eval_shape(tile, 0, 0)
    identity = jnp.eye(like.shape[0], dtype=like.dtype)

    def first_of(i: Array) -> Array:
        def is_empty(j: Array) -> Array:
            return (j < i) & (tile(i, j) == 0).all()

        return lax.while_loop(is_empty, lambda j: j + 1, jnp.zeros_like(i))

    first = lax.map(first_of, jnp.arange(count))

    def remainder(factor: Array, i: Array, j: Array) -> Array:
        return lax.fori_loop(
            jnp.maximum(first[i], first[j]),
            j,
            lambda k, left: left - dot(factor[_at(i, k)], factor[_at(j, k)].T),
            tile(i, j),
        )

    def add_row(i: Array, factor: Array) -> Array:
        def add_tile(j: Array, factor: Array) -> Array:
            found = dot(remainder(factor, i, j), factor[_at(j, j)].T)
            return factor.at[_at(i, j)].set(found)

        factor = lax.fori_loop(first[i], i, add_tile, factor)
        inverse = triangular_factors(remainder(factor, i, i) + identity)[1]
        return factor.at[_at(i, i)].set(inverse)

    empty = jnp.zeros((_at(count, 0), *like.shape), like.dtype)
    return lax.fori_loop(0, count, add_row, empty), first


def _substitute(factor: Array, first: Array, right: Float[Array, "row n k"]) -> Array:
    def forward(i: Array, x: Array) -> Array:
        left = lax.fori_loop(
            first[i], i, lambda j, left: left - dot(factor[_at(i, j)], x[j]), x[i]
        )
        return x.at[i].set(dot(factor[_at(i, i)], left))

    def backward(turn: Array, x: Array) -> Array:
        i = len(x) - 1 - turn
        own = dot(factor[_at(i, i)].T, x[i])
        return lax.fori_loop(
            first[i],
            i,
            lambda j, x: x.at[j].add(-dot(factor[_at(i, j)].T, own)),
            x.at[i].set(own),
        )

    halfway = lax.fori_loop(0, len(right), forward, right)
    return lax.fori_loop(0, len(right), backward, halfway)
