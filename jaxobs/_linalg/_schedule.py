"""When each front is eliminated, at what padded size, and where its block is kept."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxobs._linalg._dissection import Indices

# Each size class is compiled, so one is added only if it saves this much of a sweep.
_MIN_SAVING_SECONDS = 1.5e-2
_MIN_SAVING_SHARE = 0.015
_MAX_CLASSES = 14
# Fronts are taken a few subtrees at a time, so that their blocks stay in the cache.
_STEPS_PER_PATCH = 48


class Step(NamedTuple):
    """Independent fronts of one size class, eliminated as a batch."""

    size_class: int
    fronts: Indices


def size_classes(sizes: Indices) -> tuple[Indices, Indices]:
    """A few padded sizes (children, pivots, boundary), and each front's choice."""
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
    cost = np.where(fits, _seconds(options)[:, None] * count, np.inf)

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
        worthwhile = max(_MIN_SAVING_SECONDS, _MIN_SAVING_SHARE * total(chosen))
        if total(chosen) - total(trial) < worthwhile:
            break
        chosen = trial
    best = np.array(chosen)[cost[chosen].argmin(axis=0)]
    used = np.array(sorted(set(best), key=lambda option: tuple(options[option])))
    class_of_kind = (best[:, None] == used).argmax(axis=1)
    return options[used], class_of_kind[kind_of.ravel()]


def _seconds(sizes: Indices) -> np.ndarray:
    """Rough time to factorise and invert one front on a CPU core."""
    children, p, b = sizes.T.astype(float)
    flops = 12 * p**3 + 6 * p**2 * b + 4 * p * b**2
    moved = (1 + 1.5 * children) * (p + b) ** 2 + 8 * p * (p + b)
    return 1e-5 + flops / 8e10 + moved * 7e-10


def steps(
    children: list[tuple[int, ...]], class_of: Indices, batch_width: int
) -> tuple[list[Step], Indices]:
    """Batches of fronts with children before parents, and each class's batch width."""
    height = np.zeros(len(children), int)
    for front, below in enumerate(children):
        height[front] = max((height[child] + 1 for child in below), default=0)
    patch = np.arange(len(children)) // (_STEPS_PER_PATCH * batch_width)
    keys, group, count = np.unique(
        np.column_stack([patch, height, class_of]),
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    # No wider than the class's usual group, or most of a batch would be padding.
    widths = np.array(
        [
            min(batch_width, int(np.ceil(count[keys[:, 2] == size_class].mean())))
            for size_class in range(class_of.max() + 1)
        ]
    )
    groups = np.split(np.argsort(group.ravel(), kind="stable"), count.cumsum()[:-1])
    return [
        Step(int(size_class), fronts[first : first + widths[size_class]])
        for size_class, fronts in zip(keys[:, 2], groups, strict=True)
        for first in range(0, fronts.size, widths[size_class])
    ], widths


def rounds(step_classes: Indices) -> Indices:
    """Steps done in each class before each round, which visits the classes in turn."""
    round_of = np.cumsum(np.diff(step_classes, prepend=0) < 0)
    done = np.zeros((round_of[-1] + 2, step_classes.max() + 1), np.int32)
    np.add.at(done, (round_of + 1, step_classes), 1)
    return done.cumsum(axis=0, dtype=np.int32)


def allocate(sizes: Indices, last_read: Indices) -> tuple[Indices, int]:
    """Offsets in one buffer for blocks written in turn, and the buffer's length.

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
