"""How the plain JAX sweeps visit the fronts: in batches, padded to a few sizes.

- A *size class* is a padded shape: numbers of children, pivots and boundary unknowns.
  Each front gets the cheapest class that holds it.
- A *step* is a batch of independent fronts of one class, each in a *lane* of its own.
- A *stage* is all the steps of one class. It is compiled once, as a loop.
- A *round* visits the stages in turn, and runs the next few steps of each.

Fronts hand square blocks to their parents or their children through two work buffers.
"""

import functools
from collections import defaultdict
from typing import NamedTuple

import jax
import numpy as np

from jaxobs._linalg._dissection import Indices, run_starts
from jaxobs._linalg._tree import Tree

_MAX_CLASSES = 14
_FLOPS_PER_MOVE = 50  # What moving one number costs, beside the arithmetic.
# Fronts are taken a few subtrees at a time, which bounds the blocks in waiting.
_STEPS_PER_PATCH = 48


class _Tuning(NamedTuple):
    """How wide a step may be, and what a size class must save to be worth compiling."""

    most_lanes: int
    least_saved_flops: float
    least_saved_share: float


# Batched LAPACK calls side by side can deadlock jaxlib 0.10, so a CPU has one lane.
_FOR_A_CPU = _Tuning(1, 1e9, 0.015)
# A GPU takes seconds to compile a class, and milliseconds to work through its padding.
_FOR_AN_ACCELERATOR = _Tuning(512, 3e10, 0.2)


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
    boundary_start: Indices  # Where it is in the plan's `boundary` and `in_parent`.
    panel_start: Indices
    update: Blocks  # The block that a front hands up to its parent.
    inverse: Blocks  # The block that it hands down to its children.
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


class _Layout(NamedTuple):
    """What is settled for each front: its padding, and where its blocks lie."""

    padded_pivots: Indices
    update: Blocks
    inverse: Blocks


def schedule(tree: Tree) -> Schedule:
    """Batch the fronts, and give each block its room in one of the two work buffers."""
    on_cpu = jax.default_backend() == "cpu"
    return _schedule(tree, _FOR_A_CPU if on_cpu else _FOR_AN_ACCELERATOR)


@functools.lru_cache(maxsize=8)
def _schedule(tree: Tree, tuning: _Tuning) -> Schedule:
    child_counts = (tree.children >= 0).sum(axis=1)
    classes, class_of = _size_classes(
        np.c_[child_counts, tree.pivot_counts, tree.boundary_sizes], tuning
    )
    steps, widths = _cut_into_steps(tree, class_of, tuning.most_lanes)
    step_class = np.array([class_of[fronts[0]] for fronts in steps])
    step_of, lane_of = np.zeros((2, tree.parent.size), int)
    for index, fronts in enumerate(steps):
        step_of[fronts] = index
        lane_of[fronts] = np.arange(fronts.size)

    # A step's updates are needed until its last parent has run. Inverting takes the
    # steps backwards, so its inverses are needed until its first child has run.
    child_step, parent_step = step_of[:-1], step_of[tree.parent[:-1]]
    last_parent = np.arange(len(steps))
    first_child = np.arange(len(steps))
    np.maximum.at(last_parent, child_step, parent_step)
    np.minimum.at(first_child, parent_step, child_step)

    children, padded_pivots, update_side = classes[step_class].T
    inverse_side = np.where(children > 0, padded_pivots + update_side, 0)
    lanes = widths[step_class]
    update_start, update_length = _allocate(lanes * update_side**2, last_parent)
    reversed_start, inverse_length = _allocate(
        (lanes * inverse_side**2)[::-1], (len(steps) - 1 - first_child)[::-1]
    )

    def blocks_of_fronts(step_start: Indices, side: Indices) -> Blocks:
        return Blocks(step_start[step_of] + lane_of * side[step_of] ** 2, side[step_of])

    layout = _Layout(
        padded_pivots=padded_pivots[step_of],
        update=blocks_of_fronts(update_start, update_side),
        inverse=blocks_of_fronts(reversed_start[::-1], inverse_side),
    )
    stages = []
    for size_class, (child_count, _, _) in enumerate(classes):
        class_steps = [
            steps[index] for index in np.flatnonzero(step_class == size_class)
        ]
        stages.append(
            _build_stage(tree, layout, class_steps, widths[size_class], child_count)
        )

    _, class_pivots, class_boundary = classes.T
    largest_step = int((widths * (class_pivots + class_boundary) ** 2).max())
    return Schedule(
        stages=tuple(stages),
        sizes=tuple((int(p), int(b)) for _, p, b in classes),
        rounds=_rounds(step_class),
        update_length=update_length,
        inverse_length=inverse_length,
        scratch_length=max(update_length, inverse_length) + 4 * largest_step,
    )


def _build_stage(
    tree: Tree, layout: _Layout, steps: list[Indices], width: int, child_count: int
) -> Stage:
    """Tabulate all that the sweeps need to know of the fronts in one class's steps."""
    fronts = np.full((len(steps), width), -1)
    for row, step in zip(fronts, steps, strict=True):
        row[: step.size] = step
    parents = tree.parent[fronts]
    boundary_start = run_starts(tree.boundary_sizes)

    def per_lane(which: Indices, values: Indices) -> Indices:
        return np.where((fronts >= 0) & (which >= 0), values[which], 0)

    def blocks_per_lane(which: Indices, blocks: Blocks) -> Blocks:
        return Blocks(per_lane(which, blocks.start), per_lane(which, blocks.stride))

    return Stage(
        pivots=per_lane(fronts, tree.pivot_counts),
        boundary=per_lane(fronts, tree.boundary_sizes),
        first_pivot=per_lane(fronts, run_starts(tree.pivot_counts)),
        boundary_start=per_lane(fronts, boundary_start),
        panel_start=per_lane(fronts, run_starts(tree.panel_lengths)),
        update=blocks_per_lane(fronts, layout.update),
        inverse=blocks_per_lane(fronts, layout.inverse),
        parent_inverse=blocks_per_lane(parents, layout.inverse),
        parent_pivots=per_lane(parents, tree.pivot_counts),
        parent_padding=per_lane(parents, layout.padded_pivots - tree.pivot_counts),
        children=tuple(
            Child(
                boundary=per_lane(child, tree.boundary_sizes),
                boundary_start=per_lane(child, boundary_start),
                update=blocks_per_lane(child, layout.update),
            )
            for child in tree.children.T[:child_count, fronts]
        ),
    )


def _size_classes(sizes: Indices, tuning: _Tuning) -> tuple[Indices, Indices]:
    """Return a few padded sizes, in ascending order, and the one that each front gets.

    A size is a row of (children, pivots, boundary).
    """
    granule = np.where(sizes > 128, 16, 4)
    rounded = np.maximum((sizes + granule - 1) // granule, 1) * granule
    rounded[:, 0] = sizes[:, 0]  # The number of children is not rounded.
    kinds, kind_of, count = np.unique(
        rounded, axis=0, return_inverse=True, return_counts=True
    )
    # Any combination of the numbers that occur is a candidate.
    axes = [np.unique(column) for column in kinds.T]
    candidates = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    fits = np.ones((len(candidates), len(kinds)), bool)
    for axis in range(3):
        fits &= candidates[:, axis, None] >= kinds[:, axis]
    cost = np.where(fits, _flops(candidates)[:, None] * count, np.inf)

    chosen = _choose_classes(cost, tuning)
    cheapest = np.array(chosen)[cost[chosen].argmin(axis=0)]
    used = np.array(sorted(set(cheapest), key=lambda row: tuple(candidates[row])))
    class_of_kind = (cheapest[:, None] == used).argmax(axis=1)
    return candidates[used], class_of_kind[kind_of.ravel()]


def _choose_classes(cost: np.ndarray, tuning: _Tuning) -> list[int]:
    """Choose candidates one by one, for as long as another saves enough arithmetic.

    `cost` is on (candidate, kind of front), and is infinite where the kind does not
    fit.
    """

    def best_beside(others: list[int]) -> int:
        current = cost[others].min(axis=0, initial=np.inf)
        return int(np.minimum(cost, current).sum(axis=1).argmin())

    def total_cost(classes: list[int]) -> float:
        return cost[classes].min(axis=0).sum()

    chosen = [best_beside([])]
    while len(chosen) < _MAX_CLASSES:
        trial = [*chosen, best_beside(chosen)]
        for _ in range(len(trial)):  # Each earlier choice may now have a better place.
            trial = [*trial[1:], best_beside(trial[1:])]
        worthwhile = max(
            tuning.least_saved_flops, tuning.least_saved_share * total_cost(chosen)
        )
        if total_cost(chosen) - total_cost(trial) <= worthwhile:
            break
        chosen = trial
    return chosen


def _flops(sizes: Indices) -> np.ndarray:
    """Return the rough cost of factorising and inverting one front of each size."""
    children, p, b = sizes.T.astype(float)
    moves = (1 + 1.5 * children) * (p + b) ** 2 + 8 * p * (p + b)
    return 12 * p**3 + 6 * p**2 * b + 4 * p * b**2 + _FLOPS_PER_MOVE * moves


def _cut_into_steps(
    tree: Tree, class_of: Indices, widest: int
) -> tuple[list[Indices], Indices]:
    """Return each step's fronts, children before parents, and each class's lanes."""
    # Fronts at the same height above the leaves are independent of each other.
    height = np.zeros(tree.parent.size, int)
    for front, parent in enumerate(tree.parent[:-1].tolist()):
        height[parent] = max(height[parent], height[front] + 1)
    patch = np.arange(height.size) // (_STEPS_PER_PATCH * widest)
    keys, group_of, group_size = np.unique(
        np.column_stack([patch, height, class_of]),
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    _, _, group_class = keys.T
    # A step is no wider than its class's usual group, or it would be mostly padding.
    widths = np.array(
        [
            min(widest, int(np.ceil(group_size[group_class == size_class].mean())))
            for size_class in range(class_of.max() + 1)
        ]
    )
    by_group = np.argsort(group_of.ravel(), kind="stable")
    groups = np.split(by_group, group_size.cumsum()[:-1])
    steps = []
    for fronts, width in zip(groups, widths[group_class], strict=True):
        steps += [
            fronts[first : first + width] for first in range(0, fronts.size, width)
        ]
    return steps, widths


def _rounds(step_classes: Indices) -> Indices:
    """Return how many steps of each stage are done before each round, and at the end.

    A new round begins wherever a step's class is lower than that of the step before.
    """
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
    offsets = np.zeros(len(sizes), np.int64)
    length = 0
    for step, size in enumerate(sizes.tolist()):
        if free[size]:
            offsets[step] = free[size].pop()
        else:
            offsets[step] = length
            length += size
        expiring[int(last_read[step])].append(step)
        for block in expiring.pop(step, []):
            free[int(sizes[block])].append(int(offsets[block]))
    return offsets, max(length, 1)
