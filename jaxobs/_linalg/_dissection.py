"""Nested dissection of the nodes of a lattice into a tree of fronts.

A thin slab of nodes parts a region in two, and each half is cut in turn. A front is one
such slab, or a region too small to cut. Its nodes are eliminated together, after those
of its two halves. All the regions at one depth of the tree are cut at once.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.integer]
Flags = NDArray[np.bool_]

# The sides of a cut, in the order in which their nodes are eliminated.
_LEFT, _RIGHT, _SLAB = range(3)


class Dissection(NamedTuple):
    """The fronts, children first. Front i eliminates `order[start[i]:start[i + 1]]`.

    Attributes:
        order: The nodes in the order of elimination, as flat indices into the lattice.
        start: Where each front begins in `order`, and then where the last one ends.
        parent: The parent of each front. The root, which is the last front, has -1.
        depth: The number of steps from the root down to each front.
    """

    order: Indices
    start: Indices
    parent: Indices
    depth: Indices


class _Regions(NamedTuple):
    """The regions at one depth. Each is a run of `size` nodes from `first` on."""

    first: Indices
    size: Indices
    parent: Indices  # Fronts are numbered by depth for now.
    wraps: Flags  # On (region, axis): whether it still closes into a ring.


def dissect(
    mask: Flags, periodic: tuple[bool, ...], reach: int, leaf_size: int
) -> Dissection:
    """Order the true sites of `mask` for elimination.

    Nodes are coupled within `reach` steps along the axes (a diamond), so a slab
    `reach` thick separates them whether it lies along an axis or a diagonal. In
    2-D a diagonal slab has 29% fewer nodes for its length. A region of at most
    `leaf_size` nodes is not cut.
    """
    sites = np.flatnonzero(mask)
    directions = _cutting_directions(mask.ndim)
    # A node's height along a direction is the product of its coordinates with it.
    heights = (directions @ _coordinates(mask, periodic, reach)).astype(np.int32)
    order = np.arange(sites.size)
    regions = _Regions(
        first=np.array([0]),
        size=np.array([sites.size]),
        parent=np.array([-1]),
        wraps=np.array([periodic]),
    )
    levels = [regions]
    while (large := np.flatnonzero(regions.size > leaf_size)).size:
        first = regions.first[large]
        count = regions.size[large]
        places = _runs(first, count)
        nodes = order[places]
        side, wraps = _cut_regions(
            heights[:, nodes], count, directions, regions.wraps[large], reach
        )

        # Within each region, put the left half first, then the right, then the slab.
        region_and_side = 3 * np.repeat(np.arange(large.size), count) + side
        order[places] = nodes[np.argsort(region_and_side, kind="stable")]
        sizes = np.bincount(region_and_side, minlength=3 * large.size).reshape(-1, 3)
        left, right = sizes[:, _LEFT], sizes[:, _RIGHT]
        is_cut = left > 0
        earlier_fronts = sum(len(level.first) for level in levels[:-1])
        regions = _Regions(
            first=np.r_[first[is_cut], (first + left)[is_cut]],
            size=np.r_[left[is_cut], right[is_cut]],
            parent=np.tile(earlier_fronts + large[is_cut], 2),
            wraps=np.tile(wraps[is_cut], (2, 1)),
        )
        levels.append(regions)
    return _children_first(sites[order], levels)


def run_starts(lengths: Indices) -> Indices:
    """Return where each run begins, when runs of those lengths lie end to end."""
    return lengths.cumsum() - lengths


def _runs(first: Indices, count: Indices) -> Indices:
    """Return the runs of `count` integers from each `first`, end to end."""
    return np.repeat(first - run_starts(count), count) + np.arange(count.sum())


def _cutting_directions(ndim: int) -> Indices:
    """Return the axes and the diagonals, with one of each pair of opposites."""
    steps = itertools.product((-1, 0, 1), repeat=ndim)
    return np.array([step for step in steps if step > (0,) * ndim])


def _children_first(order: Indices, levels: list[_Regions]) -> Dissection:
    """Renumber the fronts by where their regions end, which is where the slabs lie."""
    end = np.concatenate([level.first + level.size for level in levels])
    parent = np.concatenate([level.parent for level in levels])
    depth = np.repeat(np.arange(len(levels)), [len(level.first) for level in levels])
    sequence = np.lexsort((-depth, end))
    new_number = np.append(np.argsort(sequence), -1)  # The root's parent stays -1.
    start = np.r_[0, end[sequence]]
    return Dissection(order, start, new_number[parent[sequence]], depth[sequence])


def _coordinates(mask: Flags, periodic: tuple[bool, ...], reach: int) -> Indices:
    """Return the coordinates on (axis, node).

    Each periodic axis is turned so that it starts at its emptiest slab, its *seam*.
    """
    coordinates = np.array(np.nonzero(mask))
    for axis in np.flatnonzero(periodic):
        count = np.bincount(coordinates[axis], minlength=mask.shape[axis])
        seam = np.argmin(sum(np.roll(count, -shift) for shift in range(reach)))
        coordinates[axis] = (coordinates[axis] - seam) % mask.shape[axis]
    return coordinates


def _cut_regions(
    heights: Indices, count: Indices, directions: Indices, wraps: Flags, reach: int
) -> tuple[Indices, Flags]:
    """Cut each region by the thinnest slab that splits its nodes fairly.

    `heights` are on (direction, node), with the `count` nodes of each region in a run.

    Returns:
        The side of each node, and the axes along which each region's halves still wrap.
        A region that no slab can part is all slab.
    """
    first = run_starts(count)
    regions = np.arange(count.size)
    # A ring parts only when cut twice: straight across, and at its seam as well. These
    # flags are on (direction, region).
    crosses_ring = (directions != 0) @ wraps.T
    is_axis = np.abs(directions).sum(axis=1) == 1
    is_allowed = ~crosses_ring | is_axis[:, None]
    # Count heights from each region's lowest node, or round a ring from its seam.
    lowest = np.minimum.reduceat(heights, first, axis=1)
    origin = np.where(crosses_ring & is_allowed, 0, lowest)
    heights = heights - np.repeat(origin, count, axis=1)

    # Every region has a run of bins, one for each height at which a slab may begin.
    bin_count = np.maximum.reduceat(heights.max(axis=0), first) + reach + 1
    first_bin = run_starts(bin_count)
    region_of_bin = np.repeat(regions, bin_count)
    bins = heights + np.repeat(first_bin + 1, count)
    histogram = [np.bincount(row, minlength=bin_count.sum() + reach) for row in bins]

    # Count the nodes on each side of every possible slab, on (direction, bin).
    below = np.cumsum(histogram, axis=1)
    at_seam = np.where(crosses_ring, below[:, first_bin + reach] - first, 0)
    left = below[:, :-reach] - (first + at_seam)[:, region_of_bin]
    right = (first + count)[region_of_bin] - below[:, reach:]
    slab = count[region_of_bin] - left - right
    can_cut = (left > 0) & (right > 0) & is_allowed[:, region_of_bin]
    cost = np.where(can_cut, (slab + 1) / np.maximum(left * right, 1), np.inf)
    best_bin = np.lexsort((cost.min(axis=0), region_of_bin))[first_bin]
    best_direction = cost[:, best_bin].argmin(axis=0)

    # Hand each region's choice to its nodes.
    is_cut = np.repeat(can_cut[best_direction, best_bin], count)
    slab_start = np.repeat(best_bin - first_bin, count)
    seam_end = np.repeat(
        np.where(crosses_ring[best_direction, regions], reach, 0), count
    )
    height = heights[np.repeat(best_direction, count), np.arange(count.sum())]
    side = np.full(height.size, _SLAB)
    side[is_cut & (seam_end <= height) & (height < slab_start)] = _LEFT
    side[is_cut & (height >= slab_start + reach)] = _RIGHT
    return side, wraps & (directions[best_direction] == 0)
