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
    """Choose the random sea nodes at which the almost exact error is found exactly.

    In a sea of size D and n dimensions, with a correlation length L, there are

        alphaⁿ D / Lⁿ

    of them (Beckers et al. 2014). One lies in each of as many compact patches, so that
    no large part of the sea is left without. Call this outside `jit`, and pass the
    result to `error_field` as `points`.

    Args:
        grid: The grid.
        key: A JAX random key.
        length: L, in the grid's units: a number or a field, or one of either for each
            axis as (x, y).
        alpha: The number of points to a length.
        coast: Whether to add points along the coast and the grid's edge, L / alpha
            apart. That needs a 1-D or 2-D grid.

    Returns:
        The nodes, as ascending indices into the flattened field.

    Examples:
        A square of ten lengths by ten gets a hundred points.

        >>> import jax
        >>> from jaxobs import analysis, geometry
        >>> grid = geometry.Grid.cartesian(range(100), range(100))
        >>> key = jax.random.key(0)
        >>> analysis.pseudo_points(grid, key, length=10.0, coast=False).size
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
    spacing = _length_fields(length, sea) / alpha
    with jax.ensure_compile_time_eval():
        rng = np.random.default_rng(np.asarray(jax.random.bits(checked_key(key), (4,))))
        nodes = _one_node_per_patch(
            sea, grid.frame.cell_sizes() / spacing.prod(axis=0), rng
        )
        if coast:
            nodes = np.append(nodes, _along_coast(grid, spacing.min(axis=0)))
    return np.unique(nodes)


def _length_fields(length: Any, sea: NDArray) -> NDArray:
    """Return the checked lengths as a field for each axis, with 1 on land."""
    per_axis_shapes = (sea.ndim,), (sea.ndim, *sea.shape)
    is_per_axis = (
        isinstance(length, tuple | list) or np.shape(length) in per_axis_shapes
    )
    lengths = list(length) if is_per_axis else [length] * sea.ndim
    shapes_fit = all(np.shape(x) in ((), sea.shape) for x in lengths)
    if len(lengths) != sea.ndim or not shapes_fit:
        raise ValueError(
            f"`length` must be a number or a field of shape {sea.shape}, or one of "
            "either for each axis."
        )
    lengths = np.stack([np.where(sea, x, 1.0) for x in lengths])
    if not ((lengths > 0) & np.isfinite(lengths)).all():
        raise ValueError("`length` must be positive and finite at every sea node.")
    return lengths


def _one_node_per_patch(
    sea: NDArray, share: NDArray, rng: np.random.Generator
) -> NDArray:
    """Return a random node from each patch of the sea.

    `share` is the number of points that each cell deserves. A patch is a stretch of a
    Z-order curve whose shares add up to one. That curve keeps neighbours together.
    """
    sites = np.argwhere(sea)
    # Interleaving the bits of a site's indices gives its place on the curve.
    place_on_curve = np.zeros(len(sites), int)
    for axis in range(sea.ndim):
        for bit in range(max(sea.shape).bit_length()):
            place_on_curve += ((sites[:, axis] >> bit) & 1) << (sea.ndim * bit + axis)
    nodes = np.flatnonzero(sea)[np.argsort(place_on_curve)]
    running_share = np.minimum(share.ravel()[nodes], 1).cumsum()
    count = max(round(running_share[-1]), 1)
    marks = (np.arange(count) + rng.random(count)) * running_share[-1] / count
    return nodes[np.searchsorted(running_share, marks)]


def _along_coast(grid: Grid, spacing: NDArray) -> NDArray:
    """Return nodes along the coast and the grid's edge, at least `spacing` apart."""
    sea = np.asarray(grid.mask)
    frame = grid.frame
    is_offshore = sea.copy()
    for axis, period in enumerate(reversed(frame.periods)):
        is_offshore &= np.roll(sea, 1, axis) & np.roll(sea, -1, axis)
        if period is None:
            np.moveaxis(is_offshore, axis, 0)[[0, -1]] = False
    shore = np.flatnonzero(sea & ~is_offshore)
    points = node_positions(frame)[shore]
    if frame.spherical:
        points = on_sphere(points)
    tree = scipy.spatial.KDTree(points)
    covered = np.zeros(shore.size, bool)
    chosen = []
    for index, node in enumerate(shore):
        if not covered[index]:
            chosen.append(node)
            covered[tree.query_ball_point(points[index], spacing.flat[node])] = True
    return np.array(chosen, int)
