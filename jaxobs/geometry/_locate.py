"""Where points lie among a model's nodes, in NumPy. Grids may be curvilinear."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from jaxobs.geometry._curved import Curved
from jaxobs.geometry._distance import on_sphere
from jaxobs.geometry._fold import columns_across_fold

# A point may lie outside a cell by this share of it, as float32 coordinates can.
_EDGE_SLACK = 1e-4
_HALO = 4  # So many rows or columns at a grid's edge may repeat other nodes.
_SAME_PLACE_KM = 0.05
_MOST_CANDIDATES = 24  # So many cells are tried for each point, the nearest first.
_NEWTON_STEPS = 6
_POLAR_LATITUDE = 70.0  # Beyond it, cells are projected about the pole.


class Bracket(NamedTuple):
    """The nodes on either side of each point, along one axis.

    Attributes:
        first: The index of the node on one side.
        second: The index of the node on the other side.
        share: The weight of the second node, or NaN for a point outside the axis.
    """

    first: NDArray
    second: NDArray
    share: NDArray


class Corners(NamedTuple):
    """The four corners of each point's cell, on (corner, point).

    The nearest corner comes first, then its two neighbours, and then the far corner.

    Attributes:
        nodes: The corners' indices in the flattened grid.
        weights: Their bilinear weights, or NaN for a point outside the grid.
    """

    nodes: NDArray
    weights: NDArray


def bracket(axis: NDArray, points: NDArray) -> Bracket:
    """Find the nodes on either side of each point, on an axis in any order.

    A point on a node has that node on both sides.
    """
    values, order = np.unique(axis, return_index=True)
    first = np.clip(np.searchsorted(values, points) - 1, 0, max(values.size - 2, 0))
    second = np.minimum(first + 1, values.size - 1)
    if values.size > 1:
        cell_width = values[second] - values[first]
        largest_share = 1
    else:  # An axis of one node holds only the points on that node.
        cell_width = 1
        largest_share = 0
    share = (points - values[first]) / cell_width
    share[(share < -_EDGE_SLACK) | (share > largest_share + _EDGE_SLACK)] = np.nan
    share = np.clip(share, 0, largest_share)
    return Bracket(
        first=order[np.where(share == 1, second, first)],
        second=order[np.where(share == 0, first, second)],
        share=share,
    )


def bracket_longitudes(axis: NDArray, points: NDArray) -> Bracket:
    """Find the meridians on either side of each point, in any convention.

    The axis goes round the globe, unless one gap is much wider than all the others.
    """
    values, order = np.unique(np.round(axis % 360, 9) % 360, return_index=True)
    gaps = np.diff(values, append=values[0] + 360)
    west_edge = values[(gaps.argmax() + 1) % values.size]
    degrees_east = (values - west_edge) % 360
    goes_round = values.size > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]
    if goes_round:  # The western meridian closes the last cell too.
        order = np.r_[order, order[degrees_east == 0]]
        degrees_east = np.r_[degrees_east, 360]
    slack = _EDGE_SLACK * min(gaps.min(), 1) / 2
    cell = bracket(degrees_east, (points - west_edge + slack) % 360 - slack)
    return Bracket(order[cell.first], order[cell.second], cell.share)


def corners(lon: NDArray, lat: NDArray, x: NDArray, y: NDArray) -> Corners:
    """Return the corners and bilinear weights for longitudes `x` and latitudes `y`.

    The grid's `lon` and `lat` are its two axes, or else both have the grid's shape.
    """
    if lon.ndim == 1:
        nodes = np.arange(lat.size * lon.size).reshape(lat.size, lon.size)
        columns = bracket_longitudes(lon, x)
        rows = bracket(lat, y)
    else:
        nodes = _nodes_across_fold(lon, lat)
        columns, rows = in_curved_cells(lon.ravel()[nodes], lat.ravel()[nodes], x, y)

    corner_nodes, corner_weights = [], []
    for row, row_weight in _near_then_far(rows):
        for column, column_weight in _near_then_far(columns):
            corner_nodes.append(nodes[row, column])
            corner_weights.append(row_weight * column_weight)
    return Corners(np.array(corner_nodes), np.array(corner_weights))


def _near_then_far(cell: Bracket) -> list[tuple[NDArray, NDArray]]:
    """Return the index and the weight of the nearer node, and then of the farther."""
    far_weight = np.minimum(cell.share, 1 - cell.share)
    second_is_nearer = cell.share > 0.5
    return [
        (np.where(second_is_nearer, cell.second, cell.first), 1 - far_weight),
        (np.where(second_is_nearer, cell.first, cell.second), far_weight),
    ]


def sea_twins(lon: NDArray, lat: NDArray, sea: NDArray) -> NDArray:
    """Return, for each node, one at the same place that is at `sea`, or else itself.

    NEMO repeats columns at its east and west edges, and rows along its northern fold.
    Its files often mask one copy of each node.
    """
    near_edge = np.ones(lon.shape, bool)
    near_edge[:-_HALO, _HALO:-_HALO] = False
    edge = near_edge.ravel() & np.isfinite(lon + lat).ravel()
    wet = np.flatnonzero(edge & sea)
    dry = np.flatnonzero(edge & ~sea)
    twins = np.arange(lon.size)
    if wet.size and dry.size:
        wet_places = on_sphere(np.c_[lon.flat[wet], lat.flat[wet]])
        dry_places = on_sphere(np.c_[lon.flat[dry], lat.flat[dry]])
        tree = scipy.spatial.KDTree(wet_places)
        distance, nearest = (np.asarray(x) for x in tree.query(dry_places, k=[1, 2]))
        # The second nearest gives the size of a cell.
        is_twin = distance[:, 0] < np.minimum(1e-2 * distance[:, 1], _SAME_PLACE_KM)
        twins[dry[is_twin]] = wet[nearest[is_twin, 0]]
    return twins


def _nodes_across_fold(lon: NDArray, lat: NDArray) -> NDArray:
    """Return the nodes' flat indices on (y, x), with one more row beyond any fold.

    That row closes the cells between the last row and its mirror image.
    """
    nodes = np.arange(lon.size).reshape(lon.shape)
    mirror = columns_across_fold(Curved(lon[-2:], lat[-2:]).points())
    if mirror is None:
        return nodes
    return np.r_[nodes, nodes[-1:, mirror]]


def in_curved_cells(
    lon: NDArray, lat: NDArray, x: NDArray, y: NDArray
) -> tuple[Bracket, Bracket]:
    """Find the columns and the rows round each point, on a curvilinear grid.

    The points are at longitudes `x` and latitudes `y`.
    """
    height, width = lon.shape
    cells_per_row = width if Curved(lon, lat).goes_round() else width - 1
    row, column = np.indices((height - 1, cells_per_row)).reshape(2, -1)
    cell_corners = np.array(
        [(row + j) * width + (column + i) % width for j in (0, 1) for i in (0, 1)]
    )
    cell, shares = _search_cells(lon.ravel(), lat.ravel(), cell_corners, x, y)
    return (
        Bracket(column[cell], (column[cell] + 1) % width, shares[0]),
        Bracket(row[cell], row[cell] + 1, shares[1]),
    )


def _search_cells(
    lon: NDArray, lat: NDArray, cell_corners: NDArray, x: NDArray, y: NDArray
) -> tuple[NDArray, NDArray]:
    """Try the cells whose centres are nearest to each point, until one holds it.

    `cell_corners` is on (corner, cell), and indexes the flattened `lon` and `lat`.

    Returns:
        The cell of each point, and how far across it the point lies along x and y, on
        (2, point). Those shares are NaN if no cell holds the point.
    """
    cell = np.zeros(x.size, int)
    shares = np.full((2, x.size), np.nan)
    corner_places = on_sphere(np.c_[lon, lat])[cell_corners]
    usable_cells = np.flatnonzero(np.isfinite(corner_places).all(axis=(0, 2)))
    if not usable_cells.size:
        return cell, shares
    corner_places = corner_places[:, usable_cells]
    centres = corner_places.mean(axis=0)
    radius = np.linalg.norm(corner_places - centres, axis=2).max(axis=0)
    tree = scipy.spatial.KDTree(centres)
    points = on_sphere(np.c_[x, y])

    pending = np.flatnonzero(np.isfinite(x + y))
    for rank in range(1, min(_MOST_CANDIDATES, usable_cells.size) + 1):
        only_this_rank: Any = [rank]
        distance, candidate = map(np.ravel, tree.query(points[pending], only_this_rank))
        is_in_reach = distance <= 1.1 * radius[candidate]
        tried_points = pending[is_in_reach]
        tried_cells = usable_cells[candidate[is_in_reach]]
        nodes = cell_corners[:, tried_cells]
        offsets = _corner_offsets(
            lon[nodes], lat[nodes], x[tried_points], y[tried_points]
        )
        cell[tried_points] = tried_cells
        shares[:, tried_points] = _invert_bilinear(offsets)
        may_yet_be_held = distance <= 1.1 * radius.max()
        pending = pending[np.isnan(shares[0, pending]) & may_yet_be_held]
    return cell, shares


def _corner_offsets(lon: NDArray, lat: NDArray, x: NDArray, y: NDArray) -> NDArray:
    """Return the offsets of a cell's corners from its point, as complex numbers.

    They are differences of longitude and latitude, except near a pole, where they are
    as seen from above the pole.
    """
    degrees_east = (lon - x + 180) % 360 - 180
    pole = np.where(y < 0, -90, 90)
    polar = (pole - lat) * np.exp(1j * np.radians(degrees_east)) - (pole - y)
    # A cell on the far side of the globe would seem to wrap round the point.
    is_on_far_side = np.ptp(degrees_east, axis=0) > 180
    flat = np.where(is_on_far_side, np.nan, degrees_east + 1j * (lat - y))
    return np.where(np.abs(y) > _POLAR_LATITUDE, polar, flat)


def _invert_bilinear(offsets: NDArray) -> NDArray:
    """Return the shares (s, t) along x and y at which the corners' blend is zero.

    They are found by Newton's method, and are NaN if they lie outside the cell.
    """
    origin, right, top, far = offsets
    across = right - origin
    up = top - origin
    twist = far - right - top + origin

    def blend(s: NDArray, t: NDArray) -> NDArray:
        return origin + s * across + t * up + s * t * twist

    s, t = np.full((2, origin.size), 0.5)
    with np.errstate(all="ignore"):  # Degenerate cells give NaN, and so hold nothing.
        for _ in range(_NEWTON_STEPS):
            miss = blend(s, t)
            slope_s = across + t * twist
            slope_t = up + s * twist
            # Cramer's rule. The cross product of a and b is (a.conj() * b).imag.
            determinant = (slope_s.conj() * slope_t).imag
            s = s - (miss.conj() * slope_t).imag / determinant
            t = t - (slope_s.conj() * miss).imag / determinant
        is_inside = np.abs([s - 0.5, t - 0.5]).max(axis=0) <= 0.5 + _EDGE_SLACK
        has_converged = np.abs(blend(s, t)) <= _EDGE_SLACK * np.abs(far - origin)
    return np.where(is_inside & has_converged, np.clip([s, t], 0, 1), np.nan)
