"""How the plain JAX sweeps visit the fronts: in batches, padded to a few sizes."""

import functools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxobs._devices import widened
from jaxobs._linalg._dissection import Indices
from jaxobs._linalg._tree import Tree

# Each size class is compiled, so one is added only if it saves this much arithmetic.
_MIN_SAVED_FLOPS, _MIN_SAVED_SHARE, _MAX_CLASSES = 1e9, 0.015, 14
_FLOPS_PER_MOVE = 50  # What moving one number costs, beside the arithmetic.
# Fronts are taken a few subtrees at a time, which bounds the blocks in waiting.
_STEPS_PER_PATCH = 48


class Blocks(NamedTuple):
    """Where square blocks lie in a work buffer. A `stride` of zero means no block."""

    start: Indices
    stride: Indices


class Stage(NamedTuple):
    """The fronts of one size class. Each array is on (step, lane).

    A step is a batch of independent fronts. Its spare lanes hold fronts of size zero.
    """

    pivots: Indices
    boundary: Indices
    first_pivot: Indices
    boundary_start: Indices  # Of its run in the plan's `boundary` and `in_parent`.
    panel_start: Indices
    update: Blocks  # Its own, which goes up to its parent.
    inverse: Blocks  # Its own, which goes down to its children.
    parent_inverse: Blocks
    parent_pivots: Indices
    parent_padding: Indices  # The rows between the parent's pivots and its boundary.
    children: tuple["Child", ...]


class Child(NamedTuple):
    """What a front needs to know of a child in order to take its update."""

    boundary: Indices
    boundary_start: Indices
    update: Blocks


class Schedule(NamedTuple):
    """The stages, each with its padded numbers of pivots and of boundary unknowns."""

    stages: tuple[Stage, ...]
    sizes: tuple[tuple[int, int], ...]
    # On (round, stage): the steps done before each round, which visits them in turn.
    rounds: Indices
    update_length: int
    inverse_length: int
    scratch_length: int  # All the numbers that a sweep holds beside the factor.


def schedule(tree: Tree) -> Schedule:
    """Batch the fronts, and give each block its room in one of the two work buffers."""
    # Batched LAPACK calls side by side can deadlock jaxlib 0.10 on a CPU.
    return _schedule(tree, widest=widened(1, 1024))


@functools.lru_cache(maxsize=8)
def _schedule(tree: Tree, widest: int) -> Schedule:
    child_count = (tree.children >= 0).sum(axis=1)
    classes, class_of = _size_classes(
        np.c_[child_count, tree.pivot_counts, tree.boundary_sizes]
    )
    steps, widths = _steps(tree, class_of, widest)
    step_class = np.array([class_of[fronts[0]] for fronts in steps])
    step_of, lane = np.zeros((2, tree.parent.size), int)
    for index, fronts in enumerate(steps):
        step_of[fronts], lane[fronts] = index, np.arange(fronts.size)

    last_parent, first_child = np.tile(np.arange(len(steps)), (2, 1))
    np.maximum.at(last_parent, step_of[:-1], step_of[tree.parent[:-1]])
    np.minimum.at(first_child, step_of[tree.parent[:-1]], step_of[:-1])
    children, p, b = classes[step_class].T
    whole = (children > 0) * (p + b)
    update_start, update_length = _allocate(widths[step_class] * b**2, last_parent)
    # Inverting takes the steps backwards.
    backwards, inverse_length = _allocate(
        (widths[step_class] * whole**2)[::-1], (len(steps) - 1 - first_child)[::-1]
    )

    def blocks(start: Indices, stride: Indices) -> Blocks:
        return Blocks(start[step_of] + lane * stride[step_of] ** 2, stride[step_of])

    update, inverse = blocks(update_start, b), blocks(backwards[::-1], whole)
    boundary_start = _starts(tree.boundary_sizes)

    def stage(size_class: int) -> Stage:
        batches = [steps[index] for index in np.flatnonzero(step_class == size_class)]
        fronts = np.full((len(batches), widths[size_class]), -1)
        for row, batch in zip(fronts, batches, strict=True):
            row[: batch.size] = batch

        def per_lane(which: Indices, values: Indices) -> Indices:
            return np.where((fronts >= 0) & (which >= 0), values[which], 0)

        def blocks_per_lane(which: Indices, blocks: Blocks) -> Blocks:
            return Blocks(per_lane(which, blocks.start), per_lane(which, blocks.stride))

        parent, below = tree.parent[fronts], tree.children.T[:, fronts]
        return Stage(
            pivots=per_lane(fronts, tree.pivot_counts),
            boundary=per_lane(fronts, tree.boundary_sizes),
            first_pivot=per_lane(fronts, _starts(tree.pivot_counts)),
            boundary_start=per_lane(fronts, boundary_start),
            panel_start=per_lane(fronts, _starts(tree.panel_lengths)),
            update=blocks_per_lane(fronts, update),
            inverse=blocks_per_lane(fronts, inverse),
            parent_inverse=blocks_per_lane(parent, inverse),
            parent_pivots=per_lane(parent, tree.pivot_counts),
            parent_padding=per_lane(parent, p[step_of] - tree.pivot_counts),
            children=tuple(
                Child(
                    per_lane(k, tree.boundary_sizes),
                    per_lane(k, boundary_start),
                    blocks_per_lane(k, update),
                )
                for k in below[: classes[size_class, 0]]
            ),
        )

    largest_step = int((widths * classes[:, 1:].sum(axis=1) ** 2).max())
    return Schedule(
        stages=tuple(map(stage, range(len(classes)))),
        sizes=tuple((int(p), int(b)) for _, p, b in classes),
        rounds=_rounds(step_class),
        update_length=update_length,
        inverse_length=inverse_length,
        scratch_length=max(update_length, inverse_length) + 4 * largest_step,
    )


def _starts(lengths: Indices) -> Indices:
    return lengths.cumsum() - lengths


def _size_classes(sizes: Indices) -> tuple[Indices, Indices]:
    """Choose a few padded sizes (children, pivots, boundary), and each front's."""
    granule = np.where(sizes > 128, 16, 4)
    rounded = np.maximum(-(-sizes // granule), 1) * granule
    rounded[:, 0] = sizes[:, 0]
    kinds, kind_of, count = np.unique(
        rounded, axis=0, return_inverse=True, return_counts=True
    )
    axes = [np.unique(column) for column in kinds.T]
    options = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    fits = np.ones((len(options), len(kinds)), bool)
    for axis in range(3):
        fits &= options[:, axis, None] >= kinds[:, axis]
    cost = np.where(fits, _flops(options)[:, None] * count, np.inf)

    def best_beside(others: list[int]) -> int:
        current = cost[others].min(axis=0, initial=np.inf)
        return int(np.minimum(cost, current).sum(axis=1).argmin())

    def total(classes: list[int]) -> float:
        return cost[classes].min(axis=0).sum()

    chosen = [best_beside([])]
    while len(chosen) < _MAX_CLASSES:
        trial = [*chosen, best_beside(chosen)]
        for _ in trial:  # Each earlier choice may now have a better place.
            trial = [*trial[1:], best_beside(trial[1:])]
        worthwhile = max(_MIN_SAVED_FLOPS, _MIN_SAVED_SHARE * total(chosen))
        if total(chosen) - total(trial) <= worthwhile:
            break
        chosen = trial
    best = np.array(chosen)[cost[chosen].argmin(axis=0)]
    used = np.array(sorted(set(best), key=lambda option: tuple(options[option])))
    class_of_kind = (best[:, None] == used).argmax(axis=1)
    return options[used], class_of_kind[kind_of.ravel()]


def _flops(sizes: Indices) -> np.ndarray:
    """Return the rough cost of factorising and inverting one front of each size."""
    children, p, b = sizes.T.astype(float)
    moves = (1 + 1.5 * children) * (p + b) ** 2 + 8 * p * (p + b)
    return 12 * p**3 + 6 * p**2 * b + 4 * p * b**2 + _FLOPS_PER_MOVE * moves


def _steps(tree: Tree, class_of: Indices, widest: int) -> tuple[list[Indices], Indices]:
    """Return batches of fronts, children before parents, and each class's width."""
    height = np.zeros(tree.parent.size, int)
    for front, parent in enumerate(tree.parent[:-1].tolist()):
        height[parent] = max(height[parent], height[front] + 1)
    patch = np.arange(height.size) // (_STEPS_PER_PATCH * widest)
    keys, group, count = np.unique(
        np.column_stack([patch, height, class_of]),
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    # No wider than the class's usual group, or most of a batch would be padding.
    widths = np.array(
        [
            min(widest, int(np.ceil(count[keys[:, 2] == size_class].mean())))
            for size_class in range(class_of.max() + 1)
        ]
    )
    groups = np.split(np.argsort(group.ravel(), kind="stable"), count.cumsum()[:-1])
    return [
        fronts[first : first + widths[size_class]]
        for size_class, fronts in zip(keys[:, 2], groups, strict=True)
        for first in range(0, fronts.size, widths[size_class])
    ], widths


def _rounds(step_classes: Indices) -> Indices:
    round_of = np.cumsum(np.diff(step_classes, prepend=0) < 0)
    done = np.zeros((round_of[-1] + 2, step_classes.max() + 1), np.int32)
    np.add.at(done, (round_of + 1, step_classes), 1)
    return done.cumsum(axis=0, dtype=np.int32)


def _allocate(sizes: Indices, last_read: Indices) -> tuple[Indices, int]:
    """Return offsets in one buffer for blocks written in turn, and its length.

    Block i is written at step i and its room is free again after `last_read[i]`.
    """
    free: dict[int, list[int]] = defaultdict(list)
    expiring: dict[int, list[int]] = defaultdict(list)
    offsets, length = np.zeros(len(sizes), np.int64), 0
    for step, size in enumerate(sizes.tolist()):
        if free[size]:
            offsets[step] = free[size].pop()
        else:
            offsets[step], length = length, length + size
        expiring[int(last_read[step])].append(step)
        for block in expiring.pop(step, []):
            free[int(sizes[block])].append(int(offsets[block]))
    return offsets, max(length, 1)
