"""Helmholtz's operator on columns of water, and its inverse by multigrid.

Fields are on (level, column). Each coarser grid joins two by two columns and keeps the
levels, and the smoother solves each column exactly, so any vertical coupling suits it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxobs._linalg._cg import Map, inner

_DAMPING, _COARSEST, _MAX_ITERATIONS = 0.85, 16, 200


class Columns(NamedTuple):
    """The true sites of a 2-D mask. A column stands in for a missing neighbour."""

    sites: Int[Array, " column"]
    neighbours: Int[Array, "4 column"]  # Ahead and behind in x, and then in y.
    parent: Int[Array, " column"]  # On the next coarser grid.
    children: Int[Array, "4 coarser"]  # The number of columns stands for none.


class Helmholtz(NamedTuple):
    """Mass times x, plus each face's conductance times the difference across it."""

    mass: Float[Array, "level column"]  # Zero on land.
    across: tuple[Array, ...]  # To each of the four neighbours.
    down: Float[Array, "level column"]

    def apply(self, columns: Columns, x: Array) -> Array:
        total = self.mass * x + self.down * (x - _shifted(x, 1))
        total += _shifted(self.down, -1) * (x - _shifted(x, -1))
        for conductance, beside in zip(self.across, columns.neighbours, strict=True):
            total += conductance * (x - _at(x, beside))
        return total


def coarsenings(mask: NDArray[np.bool_], periodic: Sequence[bool]) -> list[Columns]:
    """From the finest. `periodic` is for (x, y)."""
    grids = []
    while not grids or len(grids[-1].sites) > _COARSEST:
        row, column = np.nonzero(mask)
        own = np.arange(row.size)
        numbers = np.full(mask.shape, -1)
        numbers[mask] = own
        for axis, wraps in zip((1, 0), periodic, strict=True):
            margin = np.outer(np.arange(2) == axis, [1, 1])
            options = {"mode": "wrap"} if wraps else {"constant_values": -1}
            numbers = np.pad(numbers, margin, **options)  # pyright: ignore
        steps = (0, 1), (0, -1), (1, 0), (-1, 0)
        beside = np.array([numbers[row + 1 + j, column + 1 + i] for j, i in steps])
        coarse = np.zeros((np.array(mask.shape) + 1) // 2, bool)
        coarse[row // 2, column // 2] = True
        parent = (coarse.cumsum().reshape(coarse.shape) - 1)[row // 2, column // 2]
        children = np.full((4, coarse.sum()), own.size)
        children[2 * (row % 2) + column % 2, parent] = own
        arrays = (
            np.flatnonzero(mask),
            np.where(beside < 0, own, beside),
            parent,
            children,
        )
        grids.append(Columns._make(each.astype(np.int32) for each in arrays))
        mask = coarse
    with jax.ensure_compile_time_eval():
        return jax.device_put(grids)


def multigrid(grids: Sequence[Columns], operator: Helmholtz, tolerance: Array) -> Map:
    """The operator's inverse, by conjugate gradients. It is NaN if they fail.

    The cycle is slow to compile, and `ConjugateGradients` would hold it three times.
    """
    cycle = _cycle(grids, lax.stop_gradient(operator))

    def matrix(x: Array) -> Array:
        return operator.apply(grids[0], x)

    def iterate(matrix: Map, right_side: Array) -> Array:
        def unfinished(state: tuple) -> Array:
            *_, size, first, steps = state
            return (size > tolerance**2 * first) & (steps < _MAX_ITERATIONS)

        def step(state: tuple) -> tuple:
            x, residual, direction, old, first, steps = state
            smoothed = cycle(residual)
            size = inner(residual, smoothed)
            direction = smoothed + size / old * direction
            image = matrix(direction)
            distance = size / jnp.where(size > 0, inner(direction, image), 1)
            x, residual = x + distance * direction, residual - distance * image
            return x, residual, direction, size, jnp.maximum(first, size), steps + 1

        zero, one = jnp.zeros_like(right_side), jnp.ones((), right_side.dtype)
        start = zero, right_side, zero, one, 0 * one, 0
        x, *_, size, first, _ = lax.while_loop(unfinished, step, start)
        return jnp.where(size <= tolerance**2 * first, x, jnp.nan)

    return lambda right_side: lax.custom_linear_solve(
        matrix, (operator.mass > 0) * right_side, iterate, symmetric=True
    )


def _cycle(grids: Sequence[Columns], operator: Helmholtz) -> Map:
    """One V-cycle, which is symmetric and positive definite.

    It only guides conjugate gradients, so it runs in float32, which halves its traffic.
    """
    unit = operator.mass.max()
    levels = [jax.tree.map(lambda x: (x / unit).astype(jnp.float32), operator)]
    for columns in grids[:-1]:
        levels.append(_coarser(columns, levels[-1]))
    smoothers = list(map(_smoother, levels))

    def cycle(depth: int, right_side: Array) -> Array:
        columns, level, smooth = grids[depth], levels[depth], smoothers[depth]
        x = smooth(right_side)
        if depth + 1 < len(grids):
            left = _joined(columns, right_side - level.apply(columns, x))
            x += _at(cycle(depth + 1, left), columns.parent)
        return x + smooth(right_side - level.apply(columns, x))

    def precondition(right_side: Array) -> Array:
        size = jnp.maximum(jnp.abs(right_side).max(), 1e-300)
        x = cycle(0, (right_side / size).astype(jnp.float32))
        return jnp.where(levels[0].mass > 0, x, 0).astype(unit.dtype) * (size / unit)

    return precondition


def _at(values: Array, columns: Array) -> Array:
    return values.at[:, columns].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def _shifted(values: Array, levels: int) -> Array:
    """The values one level down, or up; zero beyond the ends."""
    margins = [(-levels, levels, 0), (0, 0, 0)]
    return lax.pad(values, jnp.zeros((), values.dtype), margins)


def _joined(columns: Columns, values: Array) -> Array:
    parts = (
        values.at[:, each].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        for each in columns.children
    )
    return sum(parts, jnp.zeros((), values.dtype))


def _coarser(columns: Columns, fine: Helmholtz) -> Helmholtz:
    # Faces between blocks add up, and the distance across them doubles.
    across = tuple(
        _joined(
            columns, jnp.where((columns.parent[beside] != columns.parent)[None], c, 0)
        )
        / 2
        for c, beside in zip(fine.across, columns.neighbours, strict=True)
    )
    return Helmholtz(_joined(columns, fine.mass), across, _joined(columns, fine.down))


def _smoother(level: Helmholtz) -> Map:
    """Each column's tridiagonal system, factorised by sums of positive terms alone."""

    def eliminate(handed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, down = row[0] + handed, row[1]
        inverse = 1 / (rest + down)
        return rest * down * inverse, inverse

    own = jnp.where(level.mass > 0, sum(level.across, level.mass), 1)
    zero = jnp.zeros_like(own[0])
    inverse = lax.scan(eliminate, zero, (own, level.down))[1]
    share = level.down * inverse

    def descend(above: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        total = row[0] + above
        return row[1] * total, _DAMPING * row[2] * total

    def ascend(below: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        x = row[0] + row[1] * below
        return x, x

    def smooth(right_side: Array) -> Array:
        forward = lax.scan(descend, zero, (right_side, share, inverse))[1]
        return lax.scan(ascend, zero, (forward, share), reverse=True)[1]

    return smooth
