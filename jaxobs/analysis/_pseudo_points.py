"""Where the almost exact error is computed exactly (Beckers et al. 2014)."""

import math
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Int, PRNGKeyArray
from numpy.typing import NDArray

from jaxobs._checks import checked_key, is_traced
from jaxobs.covariance._gridded import PerAxis
from jaxobs.geometry import Grid
from jaxobs.geometry._distance import node_positions, on_sphere


def pseudo_points(
    grid: Grid,
    key: PRNGKeyArray,
    *,
    length: PerAxis,
    alpha: float = 1.0,
    coast: bool = True,
) -> Int[NDArray, " point"]:
    """Random sea nodes, as flat indices. Call it outside `jit`.

    There are alpha^n D / L^n of them in a sea of size D and n dimensions, one in each
    of as many compact patches, so that no large part is left without.

    Args:
        grid: The grid.
        key: For the places.
        length: L: a number or a field, or one of either for each axis as (x, y).
        alpha: Points to a length.
        coast: Add points along the coast and the grid's edge, L / alpha apart.

    >>> grid = Grid.cartesian(range(100), range(100))
    >>> pseudo_points(grid, jax.random.key(0), length=10.0, coast=False).size
    100
    """
    if is_traced(grid, key, length):
        raise TypeError(
            "Pseudo-points cannot be placed under `jit` or `vmap`. Make them first "
            "with `analysis.pseudo_points`, and pass them as `points`."
        )
    if not 0 < alpha < math.inf:
        raise ValueError(f"`alpha` must be positive and finite, got {alpha}.")
    if coast and len(grid.shape) > 2:
        raise ValueError("Pseudo-points along the `coast` need a 1-D or 2-D grid.")
    sea = np.asarray(grid.mask)
    spacing = _per_axis(length, sea) / alpha
    with jax.ensure_compile_time_eval():
        rng = np.random.default_rng(np.asarray(jax.random.bits(checked_key(key), (4,))))
        nodes = _spread(sea, grid.frame.cell_sizes() / spacing.prod(axis=0), rng)
        if coast:
            nodes = np.append(nodes, _along_coast(grid, spacing.min(axis=0)))
    return np.unique(nodes)


def _per_axis(length: Any, sea: NDArray) -> NDArray:
    per_axis = isinstance(length, tuple | list) or np.shape(length) in (
        (sea.ndim,),
        (sea.ndim, *sea.shape),
    )
    lengths = list(length) if per_axis else [length] * sea.ndim
    if len(lengths) != sea.ndim or {np.shape(x) for x in lengths} - {(), sea.shape}:
        raise ValueError(
            f"`length` must be a number or a field of shape {sea.shape}, or one of "
            "either for each axis."
        )
    lengths = np.stack([np.where(sea, each, 1.0) for each in lengths])
    if not ((lengths > 0) & np.isfinite(lengths)).all():
        raise ValueError("`length` must be positive and finite at every sea node.")
    return lengths


def _spread(sea: NDArray, share: NDArray, rng: np.random.Generator) -> NDArray:
    """A node from each stretch of a Z-order curve whose shares add up to one."""
    sites = np.argwhere(sea)
    place = sum(
        ((sites[:, axis] >> bit) & 1) << (sea.ndim * bit + axis)
        for axis in range(sea.ndim)
        for bit in range(max(sea.shape).bit_length())
    )
    nodes = np.flatnonzero(sea)[np.argsort(place)]
    total = np.minimum(share.ravel()[nodes], 1).cumsum()
    count = max(round(total[-1]), 1)
    marks = (np.arange(count) + rng.random(count)) * total[-1] / count
    return nodes[np.searchsorted(total, marks)]


def _along_coast(grid: Grid, spacing: NDArray) -> NDArray:
    sea, frame = np.asarray(grid.mask), grid.frame
    inland = sea.copy()
    for axis, period in enumerate(reversed(frame.periods)):
        inland &= np.roll(sea, 1, axis) & np.roll(sea, -1, axis)
        if period is None:
            np.moveaxis(inland, axis, 0)[[0, -1]] = False
    shore = np.flatnonzero(sea & ~inland)
    points = node_positions(frame)[shore]
    if frame.spherical:
        points = on_sphere(points)
    tree, covered, chosen = scipy.spatial.KDTree(points), np.zeros(shore.size, bool), []
    for index, node in enumerate(shore):
        if not covered[index]:
            chosen.append(node)
            covered[tree.query_ball_point(points[index], spacing.flat[node])] = True
    return np.array(chosen, int)
