"""Solvers of (M + I) X = B, for a symmetric M with no eigenvalue at or below -1."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from jaxobs._devices import size_for_device
from jaxobs._linalg import dot, triangular_factors
from jaxobs._linalg._dense import _in_turn

_TILE_SIZE = 512
_FEWEST_TILES = 4  # A matrix with fewer along a side is solved whole.


def solve_dense(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Array:
    """Return X, given M and B. It is NaN unless M + I is positive definite."""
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
    """Return X, given B and a function `entries(source, rows, columns)` that gives M.

    M is worked out and factorised one square *tile* at a time. This holds half a matrix
    where LAPACK's route holds two, skips the zeros outside M's envelope, and works in
    matrix products, which use every core.
    """
    size = len(right)
    tiles_a_side = math.ceil(size / size_for_device(_TILE_SIZE, 4))
    if tiles_a_side < _FEWEST_TILES:
        return solve_dense(entries(source, jnp.arange(size), jnp.arange(size)), right)
    padded_size = tiles_a_side * math.ceil(size / tiles_a_side)
    tile_rows = jnp.arange(padded_size).reshape(tiles_a_side, -1)

    def padded_entries(source: Any, rows: Array, columns: Array) -> Array:
        last = size - 1
        values = entries(source, jnp.minimum(rows, last), jnp.minimum(columns, last))
        return jnp.where((rows < size)[:, None] & (columns < size)[None], values, 0)

    def multiply(x: Array) -> Array:
        """Return (M + I) x, from one row of tiles at a time."""
        flat = x.reshape(padded_size, -1)

        @jax.checkpoint
        def multiply_rows(rows: Array) -> Array:
            return dot(padded_entries(source, rows, tile_rows.ravel()), flat)

        return x + lax.map(multiply_rows, tile_rows)

    constant_source = lax.stop_gradient(source)
    factor, first_tile = _factorise(
        lambda i, j: padded_entries(constant_source, tile_rows[i], tile_rows[j]),
        tiles_a_side,
    )
    padded_right = jnp.pad(right, ((0, padded_size - size), (0, 0)))
    solution = lax.custom_linear_solve(
        multiply,
        padded_right.reshape(*tile_rows.shape, -1),
        lambda _, b: _substitute(factor, first_tile, b),
        symmetric=True,
    )
    return solution.reshape(padded_size, -1)[:size]


def _slot(row: Any, column: Any) -> Any:
    """Return where a tile is kept, in a lower triangle that is packed row by row."""
    return row * (row + 1) // 2 + column


def _factorise(
    tile: Callable[[Any, Any], Array], tiles_a_side: int
) -> tuple[Float[Array, "tile n n"], Int[Array, " row"]]:
    """Return the Cholesky factor of M + I, where `tile(i, j)` gives a tile of M.

    The factor's tiles are packed as `_slot` says, and those on the diagonal are
    inverted. The second result is the column of each row's first tile that is not zero.
    """
    like = jax.eval_shape(tile, 0, 0)
    identity = jnp.eye(like.shape[0], dtype=like.dtype)

    def find_first_tile(i: Array) -> Array:
        def is_empty(j: Array) -> Array:
            return (j < i) & (tile(i, j) == 0).all()

        return lax.while_loop(is_empty, lambda j: j + 1, jnp.zeros_like(i))

    first_tile = lax.map(find_first_tile, jnp.arange(tiles_a_side))

    def remainder(factor: Array, i: Array, j: Array) -> Array:
        """Return a tile of M, less what the factor's earlier columns account for."""
        return lax.fori_loop(
            jnp.maximum(first_tile[i], first_tile[j]),
            j,
            lambda k, rest: rest - dot(factor[_slot(i, k)], factor[_slot(j, k)].T),
            tile(i, j),
        )

    def add_row(i: Array, factor: Array) -> Array:
        """Fill in one row of the factor's tiles, from the rows above it."""

        def add_tile(j: Array, factor: Array) -> Array:
            new_tile = dot(remainder(factor, i, j), factor[_slot(j, j)].T)
            return factor.at[_slot(i, j)].set(new_tile)

        factor = lax.fori_loop(first_tile[i], i, add_tile, factor)
        _, inverse = triangular_factors(remainder(factor, i, i) + identity)
        return factor.at[_slot(i, i)].set(inverse)

    empty = jnp.zeros((_slot(tiles_a_side, 0), *like.shape), like.dtype)
    return lax.fori_loop(0, tiles_a_side, add_row, empty), first_tile


def _substitute(
    factor: Array, first_tile: Array, right: Float[Array, "row n k"]
) -> Array:
    """Solve with the factor that `_factorise` gave, and then with its transpose."""

    def forward(i: Array, x: Array) -> Array:
        def eliminate(j: Array, rest: Array) -> Array:
            return rest - dot(factor[_slot(i, j)], x[j])

        rest = lax.fori_loop(first_tile[i], i, eliminate, x[i])
        return x.at[i].set(dot(factor[_slot(i, i)], rest))

    def backward(turn: Array, x: Array) -> Array:
        """Solve for one row of tiles, and take its part from the rows above."""
        i = len(x) - 1 - turn
        solved = dot(factor[_slot(i, i)].T, x[i])

        def eliminate(j: Array, x: Array) -> Array:
            return x.at[j].add(-dot(factor[_slot(i, j)].T, solved))

        return lax.fori_loop(first_tile[i], i, eliminate, x.at[i].set(solved))

    halfway = lax.fori_loop(0, len(right), forward, right)
    return lax.fori_loop(0, len(right), backward, halfway)
