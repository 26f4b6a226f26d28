"""Nested dissection of the nodes of a lattice into a tree of fronts."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.integer]


class Tree(NamedTuple):
    """Fronts in post-order. Front i eliminates `order[start[i]:start[i + 1]]`."""

    order: Indices
    start: Indices
    children: list[tuple[int, ...]]


def dissect(
    mask: NDArray[np.bool_], periodic: tuple[bool, ...], reach: int, leaf_size: int
) -> Tree:
    """Order the true sites of `mask`, as flat indices, for elimination.

    Nodes are coupled within `reach` steps along the axes (a diamond), so a slab
    `reach` thick separates them whether it lies along an axis or a diagonal. In
    2-D a diagonal slab has 29% fewer nodes for its length.
    """
    sites = np.flatnonzero(mask)
    directions = np.array(
        [
            direction
            for direction in itertools.product((-1, 0, 1), repeat=mask.ndim)
            if direction > (0,) * mask.ndim
        ]
    )
    coordinates = _coordinates(mask, periodic, reach)
    heights = (directions @ coordinates).astype(np.int32)
    pivots: list[Indices] = []
    children: list[tuple[int, ...]] = []

    def visit(nodes: Indices, wraps: NDArray[np.bool_]) -> int:
        below = []
        if nodes.size > leaf_size and (
            cut := _best_cut(heights[:, nodes], directions, wraps, reach)
        ):
            direction, level = cut
            height = heights[direction, nodes]
            left, right = height < level, height >= level + reach
            crossed = wraps & (directions[direction] != 0)
            if crossed.any():
                left &= height >= reach
            below = [visit(nodes[side], wraps & ~crossed) for side in (left, right)]
            nodes = nodes[~(left | right)]
        pivots.append(nodes)
        children.append(tuple(below))
        return len(pivots) - 1

    visit(np.arange(sites.size), np.array(periodic))
    start = np.cumsum([0] + [nodes.size for nodes in pivots])
    return Tree(sites[np.concatenate(pivots)], start, children)


def boundaries(tree: Tree, neighbours: Indices) -> list[Indices]:
    """For each front, the later nodes that eliminating it touches, sorted."""
    found: list[Indices] = []
    for front, children in enumerate(tree.children):
        first, end = tree.start[front : front + 2]
        touched = np.concatenate(
            [neighbours[first:end].ravel(), *(found[child] for child in children)]
        )
        found.append(np.unique(touched[(touched >= end) & (touched < len(neighbours))]))
    return found


def _coordinates(
    mask: NDArray[np.bool_], periodic: tuple[bool, ...], reach: int
) -> Indices:
    """Node coordinates, each periodic axis turned to start at its emptiest slab."""
    coordinates = np.array(np.nonzero(mask))
    for axis in np.flatnonzero(periodic):
        count = np.bincount(coordinates[axis], minlength=mask.shape[axis])
        seam = np.argmin(sum(np.roll(count, -shift) for shift in range(reach)))
        coordinates[axis] = (coordinates[axis] - seam) % mask.shape[axis]
    return coordinates


def _best_cut(
    heights: Indices, directions: Indices, wraps: NDArray[np.bool_], reach: int
) -> tuple[int, int] | None:
    """The direction and level of the thinnest slab that splits the nodes fairly."""
    count = heights.shape[1]
    crosses = (directions[:, wraps] != 0).any(axis=1)
    base = np.where(crosses, 0, heights.min(axis=1))
    heights = heights - base[:, None]
    span = heights.max() + reach + 1
    # A ring parts only when cut twice: straight across, and at its seam as well.
    allowed = ~crosses | (np.abs(directions).sum(axis=1) == 1)
    bins = heights[allowed] + 1 + span * np.flatnonzero(allowed)[:, None]
    histogram = np.bincount(bins.ravel(), minlength=span * len(directions))
    under = histogram.reshape(-1, span).cumsum(axis=1)
    left = under[:, :-reach] - crosses[:, None] * under[:, reach, None]
    right = count - under[:, reach:]
    balance = np.where(left > 0, left * right, 0)
    score = np.where(
        balance > 0, (count - left - right + 1) / np.maximum(balance, 1), np.inf
    )
    direction, level = np.unravel_index(np.argmin(score), score.shape)
    if np.isinf(score[direction, level]):
        return None
    return int(direction), int(level + base[direction])
