"""Helmholtz's operator on columns of water, and its inverse by multigrid.

Fields are on (level, column). Each coarser grid joins two by two columns and keeps the
levels. The smoother solves the red columns of a chequerboard exactly, and then the
black, so any vertical coupling suits it.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxobs._linalg._cg import Map, inner

_COARSEST, _MAX_ITERATIONS = 100, 500


class Columns(NamedTuple):
    """A 2-D mask's true sites, red first. Each stands in for a neighbour it lacks."""

    sites: Int[Array, " column"]
    neighbours: Int[Array, "4 column"]  # Ahead and behind in x, and then in y.
    parent: Int[Array, " column"]  # On the next coarser grid.
    children: Int[Array, "4 coarser"]  # Red first. The number of columns means none.
    beside_red: Int[Array, "4 red"]  # Neighbours, numbered within their own colour.
    beside_black: Int[Array, "4 black"]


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
        row, column, numbers = _numbered(mask)
        own, red = np.arange(row.size), np.count_nonzero((row + column) % 2 == 0)
        for axis, wraps in zip((1, 0), periodic, strict=True):
            margin = np.outer(np.arange(2) == axis, [1, 1])
            options = {"mode": "wrap"} if wraps else {"constant_values": -1}
            numbers = np.pad(numbers, margin, **options)  # pyright: ignore
        steps = (0, 1), (0, -1), (1, 0), (-1, 0)
        beside = np.array([numbers[row + 1 + j, column + 1 + i] for j, i in steps])
        coarse = np.zeros((np.array(mask.shape) + 1) // 2, bool)
        coarse[row // 2, column // 2] = True
        parent = _numbered(coarse)[2][row // 2, column // 2]
        children = np.full((4, coarse.sum()), own.size)
        children[2 * (own >= red) + column % 2, parent] = own
        arrays = (
            row * mask.shape[1] + column,
            np.where(beside < 0, own, beside),
            parent,
            children,
            (beside[:, :red] - red).clip(0),
            np.where(beside < red, beside, 0)[:, red:].clip(0),
        )
        grids.append(Columns._make(each.astype(np.int32) for each in arrays))
        mask = coarse
    with jax.ensure_compile_time_eval():
        return jax.device_put(grids)


def _numbered(mask: NDArray[np.bool_]) -> tuple[NDArray, NDArray, NDArray]:
    """The row and the column of each site, and the number at each place, or -1."""
    row, column = np.nonzero(mask)
    order = np.argsort((row + column) % 2, kind="stable")
    numbers = np.full(mask.shape, -1)
    numbers[row[order], column[order]] = np.arange(row.size)
    return row[order], column[order], numbers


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
    colours = list(map(_colours, grids, levels))

    def cycle(depth: int, right_side: Array) -> Array:
        columns, (red, black) = grids[depth], colours[depth]
        on_red, on_black = jnp.split(right_side, [red.inverse.shape[1]], axis=1)
        x = red.solve(on_red)
        y = black.solve(on_black + black.pull(x))
        if depth + 1 < len(grids):
            # Black columns have no residual now, and the next sweep overwrites them.
            left = _joined(columns.children[:2], red.pull(y))
            x += _at(cycle(depth + 1, left), columns.parent[: x.shape[1]])
            y = black.solve(on_black + black.pull(x))
        return jnp.concatenate([red.solve(on_red + red.pull(y)), y], axis=1)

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


def _joined(children: Array, values: Array) -> Array:
    # A column of zeros, and the clipped indices that reach it, stand for no child.
    padded = jnp.pad(values, [(0, 0), (0, 1)])
    parts = (_at(padded, jnp.minimum(each, values.shape[1])) for each in children)
    return sum(parts, jnp.zeros((), values.dtype))


def _coarser(columns: Columns, fine: Helmholtz) -> Helmholtz:
    # Faces between blocks add up, and the distance across them doubles.
    parent, joined = columns.parent, functools.partial(_joined, columns.children)
    across = tuple(
        joined(jnp.where((parent[beside] != parent)[None], c / 2, 0))
        for c, beside in zip(fine.across, columns.neighbours, strict=True)
    )
    return Helmholtz(joined(fine.mass), across, joined(fine.down))


class _Colour(NamedTuple):
    """The columns of one colour, with their tridiagonal systems factorised."""

    beside: Int[Array, "4 column"]
    across: tuple[Array, ...]
    inverse: Float[Array, "level column"]  # Of the pivots.
    share: Float[Array, "level column"]  # What each level hands to the next.

    def pull(self, other: Array) -> Array:
        """What flows in from the columns of the other colour."""
        zero = jnp.zeros_like(self.inverse)
        if not other.size:
            return zero
        pairs = zip(self.across, self.beside, strict=True)
        return sum((c * _at(other, beside) for c, beside in pairs), zero)

    def solve(self, right_side: Array) -> Array:
        def descend(above: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            total = row[0] + above
            return row[1] * total, row[2] * total

        def ascend(below: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            x = row[0] + row[1] * below
            return x, x

        zero = jnp.zeros_like(right_side[0])
        forward = lax.scan(descend, zero, (right_side, self.share, self.inverse))[1]
        return lax.scan(ascend, zero, (forward, self.share), reverse=True)[1]


def _colours(columns: Columns, level: Helmholtz) -> list[_Colour]:
    """Red, then black. The pivots are sums of positive terms alone."""

    def eliminate(handed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, down = row[0] + handed, row[1]
        inverse = 1 / (rest + down)
        return rest * down * inverse, inverse

    own = jnp.where(level.mass > 0, sum(level.across, level.mass), 1)
    inverse = lax.scan(eliminate, jnp.zeros_like(own[0]), (own, level.down))[1]
    red = columns.beside_red.shape[1]
    # Where a periodic axis is odd, like colours meet. That face keeps its diagonal.
    unlike = (columns.neighbours < red) != (jnp.arange(own.shape[1]) < red)[None]
    across = [c * faces[None] for c, faces in zip(level.across, unlike, strict=True)]
    parts = (columns.beside_red, slice(red)), (columns.beside_black, slice(red, None))
    return [
        _Colour(
            beside,
            tuple(c[:, part] for c in across),
            inverse[:, part],
            (level.down * inverse)[:, part],
        )
        for beside, part in parts
    ]
