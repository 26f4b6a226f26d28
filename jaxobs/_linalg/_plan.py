"""The symbolic factorisation: integer arrays that depend on the mask alone."""

import functools
import itertools

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from jaxobs._linalg import _native
from jaxobs._linalg._dissection import Dissection, Flags, Indices, dissect
from jaxobs._linalg._schedule import schedule
from jaxobs._linalg._tree import Tree
from jaxobs._memory import require_memory

Offset = tuple[int, ...]

# The most unknowns in a front that is not cut. Padded batches favour larger ones.
_NATIVE_LEAF_SIZE, _BATCHED_LEAF_SIZE = 24, 64
# Assembly and selected inversion hold about this many copies of the matrix's entries.
_NATIVE_COPIES, _BATCHED_COPIES = 8, 20


@functools.cache
def stencil(ndim: int, reach: int) -> tuple[Offset, ...]:
    """Return the offsets that lie within `reach` steps along the axes."""
    return tuple(
        offset
        for offset in itertools.product(range(-reach, reach + 1), repeat=ndim)
        if sum(map(abs, offset)) <= reach
    )


class Plan(eqx.Module):
    """How to factorise any matrix that couples a lattice's nodes within a stencil.

    Unknowns are numbered in the order of elimination, and the number `size` stands for
    none. A matrix is held as `entries[i, k] = A[i, neighbours[i, k]]`. With several
    unknowns to a node, the lattice and the offsets gain a last axis that runs round
    them, so that each unknown is coupled to all those of the neighbouring nodes.

    A front eliminates a run of unknowns, its pivots. Its boundary is the later unknowns
    that this touches. Its rows are the pivots and then the boundary, both ascending.
    """

    sites: Int[Array, " unknown"]  # Each unknown's flat index in the lattice.
    numbers: Int[Array, "*lattice"]  # Each site's unknown.
    neighbours: Int[Array, "unknown offset"]
    # Each entry's row in its unknown's front, or -1 if it is above the diagonal.
    places: Int[Array, "unknown offset"]
    fronts: Int[Array, "front 4"]  # See `Tree.table`.
    boundary: Int[Array, " member"]  # The fronts' boundaries, end to end.
    in_parent: Int[Array, " member"]  # Their rows in each front's parent.
    offsets: tuple[Offset, ...] = eqx.field(static=True)
    per_node: int = eqx.field(static=True)
    tree: Tree = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.sites.shape[-1]

    @property
    def diagonal_slot(self) -> int:
        """The column of the entries that holds the matrix's diagonal."""
        return self.offsets.index((0,) * len(self.offsets[0]))

    def slot(self, source: Offset, target: Offset) -> int:
        """Return the column of the entries that couples the unknowns at two offsets."""
        step = [b - a for a, b in zip(source, target, strict=True)]
        if self.per_node > 1:
            step[-1] %= self.per_node
        return self.offsets.index(tuple(step))

    def require_memory(self, *, factors: int) -> None:
        """Raise `MemoryError` unless work that holds so many factors at once fits."""
        _require_memory(self.tree, self.size, len(self.offsets), factors)


def make_plan(
    mask: Flags,
    *,
    reach: int,
    periodic: tuple[bool, ...] | None = None,
    per_node: int = 1,
    leaf_size: int | None = None,
) -> Plan:
    """Plan the factorisation for `per_node` unknowns at each true site of `mask`."""
    periodic = periodic or (False,) * mask.ndim
    if any(np.array(mask.shape)[list(periodic)] <= 2 * reach):
        raise ValueError(
            f"A periodic axis needs more than {2 * reach} nodes, got a grid of "
            f"shape {mask.shape}."
        )
    if leaf_size is None:
        leaf_size = _NATIVE_LEAF_SIZE if _native.is_native() else _BATCHED_LEAF_SIZE
    offsets, shape = stencil(mask.ndim, reach), mask.shape
    require_plan_memory(int(np.count_nonzero(mask)), mask.ndim, reach=reach)

    parts = dissect(mask, periodic, reach, max(leaf_size // per_node, 1))
    if per_node > 1:
        order = (per_node * parts.order[:, None] + np.arange(per_node)).ravel()
        parts = parts._replace(order=order, start=per_node * parts.start)
        offsets = tuple((*step, k) for step in offsets for k in range(per_node))
        shape, periodic = (*shape, per_node), (*periodic, True)
    size = parts.order.size
    numbers = np.full(shape, size, np.int32)
    numbers.flat[parts.order] = np.arange(size)
    neighbours = _neighbours(numbers, parts.order, offsets, periodic)

    rows = _FrontRows(parts, neighbours)
    tree = Tree(np.diff(parts.start), np.diff(rows.boundary_start), parts.parent)
    _require_memory(tree, size, len(offsets), factors=1)
    arrays = (
        parts.order,
        numbers,
        neighbours,
        rows.places(),
        tree.table(),
        rows.boundary,
        rows.in_parent(),
    )
    with jax.ensure_compile_time_eval():
        arrays = jax.device_put(
            [array.astype(np.int32, copy=False) for array in arrays]
        )
    return Plan(*arrays, offsets=offsets, per_node=per_node, tree=tree)


def require_plan_memory(nodes: int, ndim: int, *, reach: int) -> None:
    """Raise, before any planning, if even the matrix on so many nodes does not fit."""
    require_memory(8 * _entry_copies() * len(stencil(ndim, reach)) * nodes, nodes)


def _require_memory(tree: Tree, size: int, width: int, factors: int) -> None:
    scratch = (tree if _native.is_native() else schedule(tree)).scratch_length
    numbers = _entry_copies() * width * size + factors * tree.factor_length + scratch
    require_memory(8 * numbers, size)


def _entry_copies() -> int:
    return _NATIVE_COPIES if _native.is_native() else _BATCHED_COPIES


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
    centres = np.ravel_multi_index(tuple(at), padded.shape)
    steps = np.array(offsets) @ np.cumprod((1, *padded.shape[:0:-1]))[::-1]
    return np.column_stack([padded.ravel()[centres + step] for step in steps])


class _FrontRows:
    """Finds every front's boundary, and the row that any unknown has in a front.

    A pair of a front and an unknown is held as one key, so that sorting finds it.
    """

    def __init__(self, parts: Dissection, neighbours: Indices) -> None:
        self.parts, self.neighbours, self.size = parts, neighbours, len(neighbours)
        self.end = parts.start[1:]
        self.front_of = np.repeat(np.arange(self.end.size), np.diff(parts.start))
        self.leaves_front = neighbours >= self.end[self.front_of, None]
        self.leaves_front &= neighbours < self.size
        self.touching = self.front_of[np.nonzero(self.leaves_front)[0]]

        # A boundary is what the front's own entries touch, and what its children's do.
        direct = _distinct(self._key(self.touching, neighbours[self.leaves_front]))
        depth_of_key = parts.depth[direct // self.size]
        inherited, levels = direct[:0], []
        for depth in range(parts.depth.max(), 0, -1):
            levels.append(_distinct(np.r_[direct[depth_of_key == depth], inherited]))
            front, unknown = np.divmod(levels[-1], self.size)
            parent = parts.parent[front]
            inherited = self._key(parent, unknown)[unknown >= self.end[parent]]
        self.keys = np.sort(np.concatenate([inherited, *levels]))
        self.owner, self.boundary = np.divmod(self.keys, self.size)
        self.boundary_start = np.searchsorted(self.owner, np.arange(self.end.size + 1))

    def places(self) -> Indices:
        neighbours, start = self.neighbours, self.parts.start.astype(np.int32)
        lower = (neighbours >= np.arange(self.size)[:, None]) & (neighbours < self.size)
        places = np.where(lower, neighbours - start[self.front_of, None], -1)
        places[self.leaves_front] = self._row(
            self.touching, neighbours[self.leaves_front]
        )
        return places

    def in_parent(self) -> Indices:
        return self._row(self.parts.parent[self.owner], self.boundary)

    def _key(self, front: Indices, unknown: Indices) -> Indices:
        return front.astype(np.int64) * self.size + unknown

    def _row(self, front: Indices, unknown: Indices) -> Indices:
        rank = np.searchsorted(self.keys, self._key(front, unknown))
        end = self.end[front]
        beyond = end + rank - self.boundary_start[front]
        return np.where(unknown < end, unknown, beyond) - self.parts.start[front]


def _distinct(keys: Indices) -> Indices:
    # `np.unique` hashes, which is several times slower on these nearly sorted keys.
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]
