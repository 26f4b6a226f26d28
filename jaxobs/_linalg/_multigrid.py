"""Helmholtz's operator on columns of water, and its inverse by multigrid.

Fields are on (level, column). Each coarser grid joins two by two columns and keeps the
levels. The columns are coloured red and black like a chequerboard, so that each is
coupled only to those of the other colour. The smoother solves all the columns of one
colour exactly, and then those of the other, so any vertical coupling suits it.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxobs._linalg._cg import Map, inner

_COARSEST_COLUMNS = 100  # A grid with no more columns than this is not coarsened.
_MAX_ITERATIONS = 500


class Columns(NamedTuple):
    """The columns of one grid: the true sites of a 2-D mask, with the red ones first.

    Attributes:
        sites: Each column's flat index in the mask.
        neighbours: The columns ahead and behind in x, and then in y. A column stands in
            for any neighbour that it lacks.
        parent: The column of the next coarser grid that each belongs to.
        children: The columns that belong to each one of the coarser grid, red first.
            The number of columns means none.
        beside_red: The red columns' neighbours, numbered among the black ones.
        beside_black: The black columns' neighbours, numbered among the red ones.
    """

    sites: Int[Array, " column"]
    neighbours: Int[Array, "4 column"]
    parent: Int[Array, " column"]
    children: Int[Array, "4 coarser"]
    beside_red: Int[Array, "4 red"]
    beside_black: Int[Array, "4 black"]


class Helmholtz(NamedTuple):
    """The operator: mass times x, plus each face's conductance times its difference.

    Attributes:
        mass: Each cell's volume, which is zero on land.
        across: The conductances to the four neighbouring columns.
        down: The conductance to the level below.
    """

    mass: Float[Array, "level column"]
    across: tuple[Array, ...]
    down: Float[Array, "level column"]

    def apply(self, columns: Columns, x: Array) -> Array:
        total = self.mass * x + self.down * (x - _shifted(x, 1))
        total += _shifted(self.down, -1) * (x - _shifted(x, -1))
        for conductance, beside in zip(self.across, columns.neighbours, strict=True):
            total += conductance * (x - _take_columns(x, beside))
        return total


def coarsenings(mask: NDArray[np.bool_], periodic: Sequence[bool]) -> list[Columns]:
    """Return the columns of each grid, from the finest. `periodic` is for (x, y)."""
    grids = []
    while not grids or len(grids[-1].sites) > _COARSEST_COLUMNS:
        columns, mask = _describe_columns(mask, periodic)
        grids.append(columns)
    with jax.ensure_compile_time_eval():
        return jax.device_put(grids)


def _describe_columns(
    mask: NDArray[np.bool_], periodic: Sequence[bool]
) -> tuple[Columns, NDArray[np.bool_]]:
    """Return the columns of one grid, and the mask of the next coarser grid."""
    y, x, numbers = _number_red_first(mask)
    column = np.arange(y.size)
    red_count = np.count_nonzero((y + x) % 2 == 0)

    for axis, wraps in zip((1, 0), periodic, strict=True):
        margins = [(0, 0), (0, 0)]
        margins[axis] = (1, 1)
        if wraps:
            numbers = np.pad(numbers, margins, mode="wrap")
        else:
            numbers = np.pad(numbers, margins, constant_values=-1)
    steps = (0, 1), (0, -1), (1, 0), (-1, 0)
    beside = np.array([numbers[y + 1 + j, x + 1 + i] for j, i in steps])

    coarse_mask = np.zeros((np.array(mask.shape) + 1) // 2, bool)
    coarse_mask[y // 2, x // 2] = True
    _, _, coarse_numbers = _number_red_first(coarse_mask)
    parent = coarse_numbers[y // 2, x // 2]
    children = np.full((4, coarse_mask.sum()), column.size)
    children[np.where(column < red_count, 0, 2) + x % 2, parent] = column

    # A neighbour that is absent, or of the same colour, becomes 0. No flux goes to it.
    arrays: dict[str, Any] = {
        "sites": y * mask.shape[1] + x,
        "neighbours": np.where(beside < 0, column, beside),
        "parent": parent,
        "children": children,
        "beside_red": (beside[:, :red_count] - red_count).clip(0),
        "beside_black": np.where(beside < red_count, beside, 0)[:, red_count:].clip(0),
    }
    columns = Columns(
        **{name: array.astype(np.int32) for name, array in arrays.items()}
    )
    return columns, coarse_mask


def _number_red_first(mask: NDArray[np.bool_]) -> tuple[NDArray, NDArray, NDArray]:
    """Return each column's y and x, and a map of the columns' numbers, -1 on land."""
    y, x = np.nonzero(mask)
    order = np.argsort((y + x) % 2, kind="stable")
    numbers = np.full(mask.shape, -1)
    numbers[y[order], x[order]] = np.arange(y.size)
    return y[order], x[order], numbers


class _State(NamedTuple):
    """What one step of conjugate gradients hands to the next."""

    x: Array
    residual: Array
    direction: Array
    size: Array  # The last residual's squared norm, weighted by the preconditioner.
    largest_size: Array
    steps: Array | int


def multigrid(grids: Sequence[Columns], operator: Helmholtz, tolerance: Array) -> Map:
    """Return a function that applies the operator's inverse. A failure gives NaN.

    It uses conjugate gradients, preconditioned by a V-cycle. They are written out here
    because the cycle is slow to compile, and `ConjugateGradients` would hold three
    copies of it.
    """
    cycle = _cycle(grids, lax.stop_gradient(operator))

    def matrix(x: Array) -> Array:
        return operator.apply(grids[0], x)

    def is_unfinished(state: _State) -> Array:
        return (state.size > tolerance**2 * state.largest_size) & (
            state.steps < _MAX_ITERATIONS
        )

    def iterate(matrix: Map, right_side: Array) -> Array:
        """Run the iterations from zero."""

        def step(state: _State) -> _State:
            """Choose a new direction, and move to the minimum along it."""
            preconditioned = cycle(state.residual)
            size = inner(state.residual, preconditioned)
            direction = preconditioned + size / state.size * state.direction
            image = matrix(direction)
            distance = size / jnp.where(size > 0, inner(direction, image), 1)
            return _State(
                x=state.x + distance * direction,
                residual=state.residual - distance * image,
                direction=direction,
                size=size,
                largest_size=jnp.maximum(state.largest_size, size),
                steps=state.steps + 1,
            )

        start = _State(
            x=jnp.zeros_like(right_side),
            residual=right_side,
            direction=jnp.zeros_like(right_side),
            size=jnp.ones((), right_side.dtype),
            largest_size=jnp.zeros((), right_side.dtype),
            steps=0,
        )
        end = lax.while_loop(is_unfinished, step, start)
        return jnp.where(end.size <= tolerance**2 * end.largest_size, end.x, jnp.nan)

    def solve(right_side: Array) -> Array:
        at_sea = (operator.mass > 0) * right_side
        return lax.custom_linear_solve(matrix, at_sea, iterate, symmetric=True)

    return solve


def _cycle(grids: Sequence[Columns], operator: Helmholtz) -> Map:
    """Return a function that runs one V-cycle. It is symmetric and positive definite.

    It only guides conjugate gradients, so it runs in float32, which halves its traffic.
    """
    unit = operator.mass.max()
    operators = [jax.tree.map(lambda x: (x / unit).astype(jnp.float32), operator)]
    for columns in grids[:-1]:
        operators.append(_coarser_operator(columns, operators[-1]))
    colours = list(map(_factorise_colours, grids, operators))

    def cycle(depth: int, right_side: Array) -> Array:
        """Smooth, correct from the next coarser grid, and smooth in reverse order."""
        columns = grids[depth]
        red, black = colours[depth]
        red_count = columns.beside_red.shape[1]
        red_side, black_side = jnp.split(right_side, [red_count], axis=1)
        on_red = red.solve(red_side)
        on_black = black.solve(black_side + black.inflow(on_red))
        if depth + 1 < len(grids):
            # Black columns have no residual now, and the next sweep overwrites them.
            residual = _sum_children(columns.children[:2], red.inflow(on_black))
            on_red += _take_columns(
                cycle(depth + 1, residual), columns.parent[:red_count]
            )
            on_black = black.solve(black_side + black.inflow(on_red))
        on_red = red.solve(red_side + red.inflow(on_black))
        return jnp.concatenate([on_red, on_black], axis=1)

    def precondition(right_side: Array) -> Array:
        size = jnp.maximum(jnp.abs(right_side).max(), 1e-300)
        x = cycle(0, (right_side / size).astype(jnp.float32))
        return jnp.where(operators[0].mass > 0, x, 0).astype(unit.dtype) * (size / unit)

    return precondition


def _take_columns(values: Array, columns: Array) -> Array:
    return values.at[:, columns].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def _shifted(values: Array, levels: int) -> Array:
    """Return the values so many levels further down, with zero beyond the ends."""
    margins = [(-levels, levels, 0), (0, 0, 0)]
    return lax.pad(values, jnp.zeros((), values.dtype), margins)


def _sum_children(children: Array, values: Array) -> Array:
    """Return the sum of the values over each coarser column's children."""
    # A column of zeros, and the clipped indices that reach it, stand for no child.
    padded = jnp.pad(values, [(0, 0), (0, 1)])
    parts = (
        _take_columns(padded, jnp.minimum(child, values.shape[1])) for child in children
    )
    return sum(parts, jnp.zeros((), values.dtype))


def _coarser_operator(columns: Columns, fine: Helmholtz) -> Helmholtz:
    """Return the operator on the next coarser grid."""
    coarsen = functools.partial(_sum_children, columns.children)
    across = []
    for conductance, beside in zip(fine.across, columns.neighbours, strict=True):
        # Faces between two parents add up, and the distance across them doubles.
        is_between_parents = columns.parent[beside] != columns.parent
        across.append(coarsen(jnp.where(is_between_parents[None], conductance / 2, 0)))
    return Helmholtz(coarsen(fine.mass), tuple(across), coarsen(fine.down))


class _Colour(NamedTuple):
    """The columns of one colour, with their tridiagonal systems factorised.

    Attributes:
        beside: Each column's neighbours, numbered within the other colour.
        across: The conductances to those neighbours.
        inverse_pivots: One over the pivots of the elimination from the top down.
        share: The part of each level's right side that it hands to the level below.
    """

    beside: Int[Array, "4 column"]
    across: tuple[Array, ...]
    inverse_pivots: Float[Array, "level column"]
    share: Float[Array, "level column"]

    def inflow(self, other: Array) -> Array:
        """Return what flows in, given the values on the columns of the other colour."""
        total = jnp.zeros_like(self.inverse_pivots)
        if other.size:
            for conductance, beside in zip(self.across, self.beside, strict=True):
                total += conductance * _take_columns(other, beside)
        return total

    def solve(self, right_side: Array) -> Array:
        """Solve every column's system, by one pass down and one back up."""

        def descend(from_above: Array, level: tuple) -> tuple[Array, Array]:
            forcing, share, inverse_pivot = level
            total = forcing + from_above
            return share * total, inverse_pivot * total

        def ascend(below: Array, level: tuple) -> tuple[Array, Array]:
            partial_solution, share = level
            x = partial_solution + share * below
            return x, x

        zero = jnp.zeros_like(right_side[0])
        _, forward = lax.scan(
            descend, zero, (right_side, self.share, self.inverse_pivots)
        )
        _, solution = lax.scan(ascend, zero, (forward, self.share), reverse=True)
        return solution


def _factorise_colours(
    columns: Columns, operator: Helmholtz
) -> tuple[_Colour, _Colour]:
    """Factorise the red columns and the black ones.

    The pivots are formed as sums of positive terms, so that nothing cancels.
    """

    def eliminate(from_above: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        diagonal, down = level
        diagonal += from_above
        inverse_pivot = 1 / (diagonal + down)
        return diagonal * down * inverse_pivot, inverse_pivot

    # This is the diagonal without its vertical conductances.
    diagonal = jnp.where(operator.mass > 0, sum(operator.across, operator.mass), 1)
    _, inverse_pivots = lax.scan(
        eliminate, jnp.zeros_like(diagonal[0]), (diagonal, operator.down)
    )
    share = operator.down * inverse_pivots

    # Where a periodic axis is odd, like colours meet. That face keeps its diagonal.
    red_count = columns.beside_red.shape[1]
    is_red = jnp.arange(diagonal.shape[1]) < red_count
    colours_differ = (columns.neighbours < red_count) != is_red[None]
    across = [
        conductance * differs[None]
        for conductance, differs in zip(operator.across, colours_differ, strict=True)
    ]

    def colour(beside: Array, part: slice) -> _Colour:
        conductances = tuple(conductance[:, part] for conductance in across)
        return _Colour(beside, conductances, inverse_pivots[:, part], share[:, part])

    red = colour(columns.beside_red, slice(red_count))
    black = colour(columns.beside_black, slice(red_count, None))
    return red, black
