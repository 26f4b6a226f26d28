"""The symbolic factorisation: integer arrays that depend on the mask alone."""

import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int
from numpy.typing import NDArray

from jaxobs._linalg import _schedule
from jaxobs._linalg._dissection import Indices, Tree, boundaries, dissect
from jaxobs._linalg._memory import require_memory

Offset = tuple[int, ...]

_LEAF_SIZE = 64
_ACCELERATOR_BATCH_WIDTH = 1024
# Assembly and selected inversion hold about this many copies of the matrix's entries.
_ENTRY_COPIES = 16


@functools.cache
def stencil(ndim: int, reach: int) -> tuple[Offset, ...]:
    """Offsets within `reach` steps along the axes. Reversing the tuple negates them."""
    return tuple(
        offset
        for offset in itertools.product(range(-reach, reach + 1), repeat=ndim)
        if sum(map(abs, offset)) <= reach
    )


class Window(eqx.Module):
    """The matrix `buffer[rows[:, None] + columns]`, zero where an index is negative."""

    rows: Int[Array, "... size"]
    columns: Int[Array, "... size"]


class Stage(eqx.Module):
    """The fronts of one size class. Node lists are padded with the number of nodes."""

    pivots: Int[Array, "step batch pivot"]
    boundary: Int[Array, "step batch boundary"]
    children: tuple[Window, ...]  # Their Schur complements, in this front's order.
    parent: Window  # The inverse on this front's boundary.
    panel_offset: Int[Array, " step"]
    update_offset: Int[Array, " step"]
    inverse_offset: Int[Array, " step"]


class Plan(eqx.Module):
    """How to factorise any matrix that couples a lattice's nodes within a stencil.

    Nodes are numbered in the order of elimination, and the number `size` stands for
    no node. A matrix is held as `entries[i, k] = A[i, neighbours[i, k]]`.
    """

    sites: Int[Array, " node"]  # Each node's flat index in the lattice.
    numbers: Int[Array, "*lattice"]  # Each site's node.
    neighbours: Int[Array, "node offset"]
    places: Int[Array, "node offset"]  # Each entry's index in the factor, or -1.
    padding: Int[Array, " unit"]  # The diagonal of the padded pivots, likewise.
    stages: tuple[Stage, ...]
    rounds: Int[Array, "round stage"]
    offsets: tuple[Offset, ...] = eqx.field(static=True)
    factor_length: int = eqx.field(static=True)
    update_length: int = eqx.field(static=True)
    inverse_length: int = eqx.field(static=True)
    narrow: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.sites.shape[-1]


def make_plan(
    mask: NDArray[np.bool_],
    *,
    reach: int,
    periodic: tuple[bool, ...] | None = None,
    batch_width: int | None = None,
    leaf_size: int = _LEAF_SIZE,
) -> Plan:
    """Plan the factorisation for the true sites of `mask`, in any dimension.

    Up to `batch_width` independent fronts are eliminated at once: by default one on
    a CPU, whose cache holds a single front, and many on an accelerator.
    """
    periodic = periodic or (False,) * mask.ndim
    if any(np.array(mask.shape)[list(periodic)] <= 2 * reach):
        raise ValueError(
            f"A periodic axis needs more than {2 * reach} nodes, got a grid of "
            f"shape {mask.shape}."
        )
    if batch_width is None:
        batch_width = 1 if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH_WIDTH
    offsets = stencil(mask.ndim, reach)
    size = int(np.count_nonzero(mask))
    require_plan_memory(size, mask.ndim, reach=reach)  # Before the slow part.

    tree = dissect(mask, periodic, reach, leaf_size)
    numbers = np.full(mask.shape, size, np.int32)
    numbers.flat[tree.order] = np.arange(size)
    neighbours = _neighbours(numbers, tree.order, offsets, periodic)
    layout = _Layout(tree, boundaries(tree, neighbours), batch_width)
    require_plan_memory(size, mask.ndim, reach=reach, stored=layout.stored_numbers())
    places, padding, stages = layout.index(neighbours)
    arrays = (tree.order, numbers, neighbours, places, padding, stages, layout.rounds)
    with jax.ensure_compile_time_eval():
        arrays = jax.device_put(jax.tree.map(lambda a: a.astype(np.int32), arrays))
    return Plan(
        *arrays,
        offsets=offsets,
        factor_length=layout.factor_length,
        update_length=layout.update_length,
        inverse_length=layout.inverse_length,
        narrow=batch_width == 1,
    )


def require_plan_memory(size: int, ndim: int, *, reach: int, stored: int = 0) -> None:
    """Raise unless `size` nodes and the `stored` numbers of their factors fit."""
    require_memory(
        8 * (_ENTRY_COPIES * len(stencil(ndim, reach)) * size + stored), size
    )


def _neighbours(
    numbers: Indices,
    sites: Indices,
    offsets: tuple[Offset, ...],
    periodic: tuple[bool, ...],
) -> Indices:
    reach, padded = np.max(offsets), numbers
    for axis, wraps in enumerate(periodic):
        margin = np.outer(np.arange(numbers.ndim) == axis, [reach, reach])
        if wraps:
            padded = np.pad(padded, margin, mode="wrap")
        else:
            padded = np.pad(padded, margin, constant_values=sites.size)
    at = np.array(np.unravel_index(sites, numbers.shape)) + reach
    return np.column_stack(
        [padded[tuple(at + np.array(offset)[:, None])] for offset in offsets]
    )


class _Layout:
    """The fronts' places in the schedule and in the two work buffers.

    Factorising passes Schur complements up the tree through one buffer, and
    inverting passes each front's inverse down through the other.
    """

    def __init__(self, tree: Tree, boundary: list[Indices], batch_width: int) -> None:
        self.tree, self.boundary = tree, boundary
        sizes = np.column_stack(
            [
                list(map(len, tree.children)),
                np.diff(tree.start),
                list(map(len, boundary)),
            ]
        )
        self.classes, self.class_of = _schedule.size_classes(sizes)
        steps, self.widths = _schedule.steps(tree.children, self.class_of, batch_width)
        self.step_class = np.array([step.size_class for step in steps])
        self.rounds = _schedule.rounds(self.step_class)
        self.step_of, self.lane = np.zeros((2, len(boundary)), int)
        for index, step in enumerate(steps):
            self.step_of[step.fronts] = index
            self.lane[step.fronts] = np.arange(step.fronts.size)

        last_parent, first_child = np.tile(np.arange(len(steps)), (2, 1))
        for parent, children in zip(self.step_of, tree.children, strict=True):
            for child in self.step_of[list(children)]:
                last_parent[child] = max(last_parent[child], parent)
                first_child[parent] = min(first_child[parent], child)
        children, p, b = self.classes[self.step_class].T
        width = self.widths[self.step_class]
        panels = width * p * (p + b)
        self.panel_offset = panels.cumsum() - panels
        self.factor_length = int(panels.sum())
        self.update_offset, self.update_length = _schedule.allocate(
            width * b**2, last_parent
        )
        backwards, self.inverse_length = _schedule.allocate(
            ((children > 0) * width * (p + b) ** 2)[::-1],
            (len(steps) - 1 - first_child)[::-1],
        )
        self.inverse_offset = backwards[::-1]

    def stored_numbers(self) -> int:
        """Floats held at the peak: two factors (B and P), a buffer, and scratch."""
        buffer = max(self.update_length, self.inverse_length)
        if max(buffer, self.factor_length) >= 2**31:
            raise MemoryError(
                f"A grid of {self.tree.order.size:,} sea nodes needs a factor "
                "beyond 32-bit indices. Use a coarser grid or a smaller region."
            )
        _, p, b = self.classes.T
        scratch = 4 * int((self.widths * (p + b) ** 2).max())
        return 2 * self.factor_length + buffer + scratch

    def index(self, neighbours: Indices) -> tuple[Indices, Indices, tuple[Stage, ...]]:
        """The plan's `places`, `padding` and `stages`."""
        size = len(neighbours)
        stages = tuple(self._blank_stage(i, size) for i in range(len(self.classes)))
        rank = np.zeros_like(self.step_class)
        for size_class, count in enumerate(self.rounds[-1]):
            rank[self.step_class == size_class] = np.arange(count)
        places = np.empty_like(neighbours)
        place = np.full(size + 1, -1)

        for front, children in enumerate(self.tree.children):
            step, lane = self.step_of[front], self.lane[front]
            stage: Any = stages[self.class_of[front]]
            _, p, b = self.classes[self.class_of[front]]
            pivots = np.arange(*self.tree.start[front : front + 2])
            boundary = self.boundary[front]
            stage.pivots[rank[step], lane, : pivots.size] = pivots
            stage.boundary[rank[step], lane, : boundary.size] = boundary
            place[pivots] = np.arange(pivots.size)
            place[boundary] = p + np.arange(boundary.size)
            columns = place[neighbours[pivots]]
            rows = self.panel_offset[step] + (lane * p + place[pivots]) * (p + b)
            places[pivots] = np.where(columns < 0, -1, rows[:, None] + columns)
            inverse_at = self.inverse_offset[step] + lane * (p + b) ** 2

            for window, child in zip(stage.children, children, strict=False):
                child_step, child_lane = self.step_of[child], self.lane[child]
                stride = self.classes[self.class_of[child], 2]
                update_at = self.update_offset[child_step] + child_lane * stride**2
                here = place[self.boundary[child]]
                there = np.arange(here.size)
                window.rows[rank[step], lane, here] = update_at + there * stride
                window.columns[rank[step], lane, here] = there
                parent = stages[self.class_of[child]].parent
                at = (rank[child_step], child_lane, there)
                parent.rows[at] = inverse_at + here * (p + b)
                parent.columns[at] = here
            place[pivots] = place[boundary] = -1
        return places, np.concatenate([_padding(s, size) for s in stages]), stages

    def _blank_stage(self, size_class: int, size: int) -> Any:
        children, p, b = self.classes[size_class]
        shape = (self.rounds[-1, size_class], self.widths[size_class])

        def filled(length: int, value: int) -> Any:
            return np.full((*shape, length), value, np.int32)

        def window(length: int) -> Window:
            return Window(filled(length, -1), filled(length, -1))

        def own(offsets: Indices) -> Any:
            return offsets[self.step_class == size_class]

        return Stage(
            pivots=filled(p, size),
            boundary=filled(b, size),
            children=tuple(window(p + b) for _ in range(children)),
            parent=window(b),
            panel_offset=own(self.panel_offset),
            update_offset=own(self.update_offset),
            inverse_offset=own(self.inverse_offset),
        )


def _padding(stage: Any, size: int) -> Indices:
    step, lane, pivot = np.nonzero(stage.pivots == size)
    p, b = stage.pivots.shape[2], stage.boundary.shape[2]
    return stage.panel_offset[step] + (lane * p + pivot) * (p + b) + pivot
