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

_LEFT, _RIGHT, _SLAB = range(3)


class Dissection(NamedTuple):
    """The fronts, children first. Front i eliminates `order[start[i]:start[i + 1]]`."""

    order: Indices  # Flat indices into the lattice.
    start: Indices
    parent: Indices  # The root, which is the last front, has -1.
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
    heights = (directions @ _coordinates(mask, periodic, reach)).astype(np.int32)
    order = np.arange(sites.size)
    regions = _Regions(
        np.array([0]), np.array([sites.size]), np.array([-1]), np.array([periodic])
    )
    levels = [regions]
    while (large := np.flatnonzero(regions.size > leaf_size)).size:
        first, count, wraps = (
            regions.first[large],
            regions.size[large],
            regions.wraps[large],
        )
        region = np.repeat(np.arange(large.size), count)
        places = _runs(first, count)
        nodes = order[places]
        side, wraps = _sides(heights[:, nodes], count, directions, wraps, reach)
        order[places] = nodes[np.argsort(3 * region + side, kind="stable")]
        left, right, _ = (
            np.bincount(3 * region + side, None, 3 * large.size).reshape(-1, 3).T
        )
        cut, earlier_fronts = left > 0, sum(len(level.first) for level in levels[:-1])
        regions = _Regions(
            first=np.r_[first[cut], (first + left)[cut]],
            size=np.r_[left[cut], right[cut]],
            parent=np.tile(earlier_fronts + large[cut], 2),
            wraps=np.tile(wraps[cut], (2, 1)),
        )
        levels.append(regions)
    return _children_first(sites[order], levels)


def _runs(first: Indices, count: Indices) -> Indices:
    """Return the runs of `count` integers from each `first`, end to end."""
    return np.repeat(first - (count.cumsum() - count), count) + np.arange(count.sum())


def _children_first(order: Indices, levels: list[_Regions]) -> Dissection:
    """Renumber the fronts by where their regions end, which is where the slabs lie."""
    first, count, parent, _ = map(np.concatenate, zip(*levels, strict=True))
    depth = np.repeat(np.arange(len(levels)), [len(level.first) for level in levels])
    sequence = np.lexsort((-depth, first + count))
    number = np.append(np.argsort(sequence), -1)
    start = np.r_[0, (first + count)[sequence]]
    return Dissection(order, start, number[parent[sequence]], depth[sequence])


def _coordinates(mask: Flags, periodic: tuple[bool, ...], reach: int) -> Indices:
    """Node coordinates, each periodic axis turned to start at its emptiest slab."""
    coordinates = np.array(np.nonzero(mask))
    for axis in np.flatnonzero(periodic):
        count = np.bincount(coordinates[axis], minlength=mask.shape[axis])
        seam = np.argmin(sum(np.roll(count, -shift) for shift in range(reach)))
        coordinates[axis] = (coordinates[axis] - seam) % mask.shape[axis]
    return coordinates


def _sides(
    heights: Indices, count: Indices, directions: Indices, wraps: Flags, reach: int
) -> tuple[Indices, Flags]:
    """Cut each region by the thinnest slab that splits its nodes fairly.

    `heights` are on (direction, node), with the `count` nodes of each region in a run.
    The results are each node's side, and the axes along which the halves still wrap.
    A region that no slab can part is all slab.
    """
    first, regions = count.cumsum() - count, np.arange(count.size)
    # A ring parts only when cut twice: straight across, and at its seam as well.
    crosses = (directions != 0) @ wraps.T
    allowed = ~crosses | (np.abs(directions).sum(axis=1) == 1)[:, None]
    lowest = np.minimum.reduceat(heights, first, axis=1)
    heights = heights - np.repeat(np.where(crosses & allowed, 0, lowest), count, axis=1)

    # Every region has a run of bins, one for each level at which a slab may begin.
    span = np.maximum.reduceat(heights.max(axis=0), first) + reach + 1
    first_bin, region_of_bin = span.cumsum() - span, np.repeat(regions, span)
    bins = heights + np.repeat(first_bin + 1, count)
    histogram = [np.bincount(row, minlength=span.sum() + reach) for row in bins]
    below = np.cumsum(histogram, axis=1)
    at_seam = crosses * (below[:, first_bin + reach] - first)
    left = below[:, :-reach] - (first + at_seam)[:, region_of_bin]
    right = (first + count)[region_of_bin] - below[:, reach:]
    parts = (left > 0) & (right > 0) & allowed[:, region_of_bin]
    slab = count[region_of_bin] - left - right
    score = np.where(parts, (slab + 1) / np.maximum(left * right, 1), np.inf)

    best_bin = np.lexsort((score.min(axis=0), region_of_bin))[first_bin]
    direction = score[:, best_bin].argmin(axis=0)
    is_cut, level, floor, chosen = (
        np.repeat(per_region, count)
        for per_region in (
            parts[direction, best_bin],
            best_bin - first_bin,
            reach * crosses[direction, regions],
            direction,
        )
    )
    height = heights[chosen, np.arange(chosen.size)]
    side = np.full(height.size, _SLAB)
    side[is_cut & (floor <= height) & (height < level)] = _LEFT
    side[is_cut & (height >= level + reach)] = _RIGHT
    return side, wraps & (directions[direction] == 0)
