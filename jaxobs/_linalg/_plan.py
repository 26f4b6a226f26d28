"""The symbolic factorisation: integer arrays that depend on the mask alone."""

import functools
import itertools
import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from jaxobs._linalg import _native
from jaxobs._linalg._dissection import Dissection, Flags, Indices, dissect
from jaxobs._linalg._schedule import schedule
from jaxobs._linalg._tree import Tree
from jaxobs._memory import require_memory

Offset = tuple[int, ...]  # The steps from one site to another, along each array axis.

# The most unknowns in a front that is not cut. Padded batches favour larger ones.
_NATIVE_LEAF_SIZE = 24
_BATCHED_LEAF_SIZE = 64
# Assembly and selected inversion hold about this many copies of the matrix's entries.
_NATIVE_COPIES = 8
_BATCHED_COPIES = 20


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

    A *front* eliminates a run of unknowns, its *pivots*. Its *boundary* is the later
    unknowns that this touches. Its rows are the pivots and then the boundary, both
    ascending.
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
        """The number of unknowns."""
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
    """Plan the factorisation of any stencil matrix on the true sites of `mask`.

    Args:
        mask: The lattice, of any dimension.
        reach: The most steps along the axes, in all, between two coupled sites.
        periodic: Whether each axis of the mask wraps round. By default none does.
        per_node: The number of unknowns at each site.
        leaf_size: The most unknowns in a region that is not cut further. The default
            suits the solver in use.
    """
    periodic = periodic or (False,) * mask.ndim
    if any(np.array(mask.shape)[list(periodic)] <= 2 * reach):
        raise ValueError(
            f"A periodic axis needs more than {2 * reach} nodes, got a grid of "
            f"shape {mask.shape}."
        )
    if leaf_size is None:
        leaf_size = _NATIVE_LEAF_SIZE if _native.is_native() else _BATCHED_LEAF_SIZE
    offsets = stencil(mask.ndim, reach)
    shape = mask.shape
    require_plan_memory(int(np.count_nonzero(mask)), mask.ndim, reach=reach)

    dissection = dissect(mask, periodic, reach, max(leaf_size // per_node, 1))
    if per_node > 1:
        order = (per_node * dissection.order[:, None] + np.arange(per_node)).ravel()
        dissection = dissection._replace(order=order, start=per_node * dissection.start)
        offsets = tuple((*step, k) for step in offsets for k in range(per_node))
        shape = (*shape, per_node)
        periodic = (*periodic, True)
    size = dissection.order.size
    numbers = np.full(shape, size, np.int32)
    numbers.flat[dissection.order] = np.arange(size)
    neighbours = _neighbours(numbers, dissection.order, offsets, periodic)

    rows = _FrontRows(dissection, neighbours)
    tree = Tree(
        np.diff(dissection.start), np.diff(rows.boundary_start), dissection.parent
    )
    _require_memory(tree, size, len(offsets), factors=1)
    arrays = {
        "sites": dissection.order,
        "numbers": numbers,
        "neighbours": neighbours,
        "places": rows.places(),
        "fronts": tree.table(),
        "boundary": rows.boundary,
        "in_parent": rows.in_parent(),
    }
    arrays = {name: x.astype(np.int32, copy=False) for name, x in arrays.items()}
    with jax.ensure_compile_time_eval():
        arrays = jax.device_put(arrays)
    return Plan(**arrays, offsets=offsets, per_node=per_node, tree=tree)


def require_plan_memory(nodes: int, ndim: int, *, reach: int) -> None:
    """Raise, before any planning, if even the matrix on so many nodes does not fit."""
    require_memory(8 * _entry_copies() * len(stencil(ndim, reach)) * nodes, nodes)


def _require_memory(tree: Tree, size: int, width: int, factors: int) -> None:
    """Raise unless `size` rows of `width` entries fit, with so many `factors`."""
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
    """Return the unknown at each offset from each site, or the number of unknowns.

    `numbers` holds the unknown at every site of the lattice.
    """
    reach = np.max(offsets)
    padded = numbers
    for axis, wraps in enumerate(periodic):
        margins = [(0, 0)] * numbers.ndim
        margins[axis] = (reach, reach)
        if wraps:
            padded = np.pad(padded, margins, mode="wrap")
        else:
            padded = np.pad(padded, margins, constant_values=sites.size)
    coordinates = np.array(np.unravel_index(sites, numbers.shape)) + reach
    centres = np.ravel_multi_index(tuple(coordinates), padded.shape)
    strides = [math.prod(padded.shape[axis + 1 :]) for axis in range(padded.ndim)]
    flat_steps = np.array(offsets) @ strides
    return np.column_stack([padded.ravel()[centres + step] for step in flat_steps])


class _FrontRows:
    """The boundary of every front, and the row that any unknown has in a front.

    A pair of a front and an unknown is held as one integer key, so that sorting and
    searching can find it.

    Attributes:
        boundary: The fronts' boundaries, end to end.
        boundary_start: Where each front's run of `boundary` begins, and the last ends.
    """

    def __init__(self, dissection: Dissection, neighbours: Indices) -> None:
        self._dissection = dissection
        self._neighbours = neighbours
        self._size = len(neighbours)
        self._pivots_end = dissection.start[1:]
        front_count = self._pivots_end.size
        self._front_of = np.repeat(np.arange(front_count), np.diff(dissection.start))
        # An entry is outward if it couples a pivot to an unknown of a later front.
        self._is_outward = neighbours >= self._pivots_end[self._front_of, None]
        self._is_outward &= neighbours < self._size
        self._front_of_outward = self._front_of[np.nonzero(self._is_outward)[0]]

        self._keys = self._boundary_keys()
        self._front_of_key, self.boundary = np.divmod(self._keys, self._size)
        self.boundary_start = np.searchsorted(
            self._front_of_key, np.arange(front_count + 1)
        )

    def places(self) -> Indices:
        """Return each entry's row in its front, or -1 if it is above the diagonal."""
        neighbours = self._neighbours
        first_pivot = self._dissection.start.astype(np.int32)[self._front_of, None]
        is_lower = (neighbours >= np.arange(self._size)[:, None]) & (
            neighbours < self._size
        )
        places = np.where(is_lower, neighbours - first_pivot, -1)
        places[self._is_outward] = self._row(
            self._front_of_outward, neighbours[self._is_outward]
        )
        return places

    def in_parent(self) -> Indices:
        """Return the row of each boundary unknown in its front's parent."""
        return self._row(self._dissection.parent[self._front_of_key], self.boundary)

    def _boundary_keys(self) -> Indices:
        """Return the sorted keys of every front with each unknown of its boundary.

        A boundary is what the front's own entries touch, and what remains of its
        children's boundaries once its pivots are taken out.
        """
        depths, parents = self._dissection.depth, self._dissection.parent
        touched = self._neighbours[self._is_outward]
        direct = _distinct(self._key(self._front_of_outward, touched))
        depth_of_key = depths[direct // self._size]
        inherited = direct[:0]
        levels = []
        for depth in range(depths.max(), 0, -1):
            levels.append(_distinct(np.r_[direct[depth_of_key == depth], inherited]))
            front, unknown = np.divmod(levels[-1], self._size)
            parent = parents[front]
            inherited = self._key(parent, unknown)[unknown >= self._pivots_end[parent]]
        return np.sort(np.concatenate([inherited, *levels]))

    def _key(self, front: Indices, unknown: Indices) -> Indices:
        return front.astype(np.int64) * self._size + unknown

    def _row(self, front: Indices, unknown: Indices) -> Indices:
        """Return the row in a front of an unknown, a pivot or on the boundary."""
        rank = np.searchsorted(self._keys, self._key(front, unknown))
        pivots_end = self._pivots_end[front]
        after_pivots = pivots_end + rank - self.boundary_start[front]
        return (
            np.where(unknown < pivots_end, unknown, after_pivots)
            - self._dissection.start[front]
        )


def _distinct(keys: Indices) -> Indices:
    # `np.unique` hashes, which is several times slower on these nearly sorted keys.
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]
