"""Where points lie among a model's nodes, in NumPy. Grids may be curvilinear."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from jaxobs.geometry._curved import Curved
from jaxobs.geometry._distance import on_sphere

_EDGE = 1e-4  # Of a cell: single-precision coordinates miss by that much.
_HALO, _SAME_PLACE_KM = 4, 0.05
_CANDIDATES, _NEWTON_STEPS, _POLAR = 24, 6, 70.0


class Bracket(NamedTuple):
    """The nodes on either side along one axis, and the share of the second."""

    first: NDArray
    second: NDArray
    share: NDArray  # NaN outside.


class Corners(NamedTuple):
    """Of shape (4, point): the nearest node, its two neighbours, and the far one."""

    nodes: NDArray  # In the flattened grid.
    weights: NDArray  # NaN outside.


def bracket(axis: NDArray, points: NDArray) -> Bracket:
    """On an axis in any order. A point on a node has that node on both sides."""
    values, order = np.unique(axis, return_index=True)
    first = np.clip(np.searchsorted(values, points) - 1, 0, max(values.size - 2, 0))
    second = np.minimum(first + 1, values.size - 1)
    share = (points - values[first]) / (
        values[second] - values[first] if values.size > 1 else 1
    )
    share[(share < -_EDGE) | (share > _EDGE + (values.size > 1))] = np.nan
    share = np.clip(share, 0, int(values.size > 1))
    first, second = (
        np.where(share == 1, second, first),
        np.where(share == 0, first, second),
    )
    return Bracket(order[first], order[second], share)


def bracket_longitudes(axis: NDArray, points: NDArray) -> Bracket:
    """In any convention. The axis goes round, unless it has one outstanding gap."""
    values, order = np.unique(np.round(axis % 360, 9) % 360, return_index=True)
    gaps = np.diff(values, append=values[0] + 360)
    west = values[(gaps.argmax() + 1) % values.size]
    east_of = (values - west) % 360
    if values.size > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
        east_of, order = np.r_[east_of, 360], np.r_[order, order[east_of == 0]]
    slack = _EDGE * min(gaps.min(), 1) / 2
    found = bracket(east_of, (points - west + slack) % 360 - slack)
    return Bracket(order[found.first], order[found.second], found.share)


def corners(lon: NDArray, lat: NDArray, x: NDArray, y: NDArray) -> Corners:
    """Bilinear weights at longitudes `x` and latitudes `y`.

    `lon` and `lat` are two axes, or both have the grid's shape.
    """
    if lon.ndim == 1:
        along, up = bracket_longitudes(lon, x), bracket(lat, y)
        nodes = np.arange(lat.size * lon.size).reshape(lat.size, lon.size)
    else:
        nodes = _across_the_fold(lon, lat)
        along, up = in_curved_cells(lon.ravel()[nodes], lat.ravel()[nodes], x, y)

    def near_then_far(axis: Bracket) -> list[tuple[NDArray, NDArray]]:
        far, swap = np.minimum(axis.share, 1 - axis.share), axis.share > 0.5
        return [
            (np.where(swap, axis.second, axis.first), 1 - far),
            (np.where(swap, axis.first, axis.second), far),
        ]

    pairs = [
        (nodes[row, column], a * b)
        for row, a in near_then_far(up)
        for column, b in near_then_far(along)
    ]
    return Corners(*map(np.array, zip(*pairs, strict=True)))


def sea_twins(lon: NDArray, lat: NDArray, sea: NDArray) -> NDArray:
    """Return, for each node, one at the same place that is at `sea`, or else itself.

    NEMO repeats columns at its east and west edges, and rows along its northern fold.
    Its files often mask one copy of each node.
    """
    near_edge = np.ones(lon.shape, bool)
    near_edge[:-_HALO, _HALO:-_HALO] = False
    edge = near_edge.ravel() & np.isfinite(lon + lat).ravel()
    wet, dry = np.flatnonzero(edge & sea), np.flatnonzero(edge & ~sea)
    twins = np.arange(lon.size)
    if wet.size and dry.size:
        wet_places, dry_places = (
            on_sphere(np.c_[lon.flat[x], lat.flat[x]]) for x in (wet, dry)
        )
        tree = scipy.spatial.KDTree(wet_places)
        distance, nearest = (np.asarray(x) for x in tree.query(dry_places, k=[1, 2]))
        # The second nearest gives the size of a cell.
        is_twin = distance[:, 0] < np.minimum(1e-2 * distance[:, 1], _SAME_PLACE_KM)
        twins[dry[is_twin]] = wet[nearest[is_twin, 0]]
    return twins


def _across_the_fold(lon: NDArray, lat: NDArray) -> NDArray:
    """Return the grid's nodes, with one more row if it ends at a tripolar fold.

    There the last row faces its own mirror image, half a cell away or more.
    """
    nodes = np.arange(lon.size).reshape(lon.shape)
    last, before = (on_sphere(np.c_[lon[k], lat[k]]) for k in (-1, -2))
    step = np.linalg.norm(last - before, axis=1)
    for shift in (0, 1, -1):  # Faces and corners lie half a cell off the centres.
        mirror = np.roll(np.arange(lon.shape[1])[::-1], shift)
        # One more step beyond the last row must land on the mirror image.
        miss = np.linalg.norm(2 * last - before - last[mirror], axis=1)
        if np.mean(miss < 0.4 * step) > 0.5:
            return np.r_[nodes, nodes[-1:, mirror]]
    return nodes


def in_curved_cells(
    lon: NDArray, lat: NDArray, x: NDArray, y: NDArray
) -> tuple[Bracket, Bracket]:
    """Try the cells whose centres are nearest, until one holds the point."""
    width = lon.shape[1]
    nodes = on_sphere(np.c_[lon.ravel(), lat.ravel()]).reshape(*lon.shape, 3)
    shape = len(lon) - 1, width - 1 + Curved(lon, lat).goes_round()
    row, column = np.indices(shape).reshape(2, -1)
    cells = np.array(
        [(row + j) * width + (column + i) % width for j in (0, 1) for i in (0, 1)]
    )
    places = nodes.reshape(-1, 3)[cells]
    whole = np.flatnonzero(np.isfinite(places).all(axis=(0, 2)))
    cell, shares = np.zeros(x.size, int), np.full((2, x.size), np.nan)
    if whole.size:
        centres = places[:, whole].mean(axis=0)
        radius = np.linalg.norm(places[:, whole] - centres, axis=2).max(axis=0)
        tree, points = scipy.spatial.KDTree(centres), on_sphere(np.c_[x, y])
        left = np.flatnonzero(np.isfinite(x + y))
        ranks: Any = np.arange(1, min(_CANDIDATES, whole.size) + 1)[:, None]
        for rank in ranks:
            distance, found = (
                np.ravel(each) for each in tree.query(points[left], k=rank)
            )
            near = distance <= 1.1 * radius[found]
            tried, own = left[near], whole[found[near]]
            at = cells[:, own]
            offsets = _offsets(lon.ravel()[at], lat.ravel()[at], x[tried], y[tried])
            cell[tried], shares[:, tried] = own, _invert_bilinear(offsets)
            left = left[np.isnan(shares[0, left]) & (distance <= 1.1 * radius.max())]
    row, column = row[cell], column[cell]
    return (
        Bracket(column, (column + 1) % width, shares[0]),
        Bracket(row, row + 1, shares[1]),
    )


def _offsets(lon: NDArray, lat: NDArray, x: NDArray, y: NDArray) -> NDArray:
    """Corners as complex offsets from their point; near a pole, as seen from above."""
    turn = (lon - x + 180) % 360 - 180
    pole = np.where(y < 0, -90, 90)
    polar = (pole - lat) * np.exp(1j * np.radians(turn)) - (pole - y)
    # A cell on the far side of the globe would seem to wrap round the point.
    flat = np.where(np.ptp(turn, axis=0) > 180, np.nan, turn + 1j * (lat - y))
    return np.where(np.abs(y) > _POLAR, polar, flat)


def _invert_bilinear(offsets: NDArray) -> NDArray:
    """The two shares at which the corners' blend is zero; NaN outside the cell."""
    origin, right, top, far = offsets
    across, up, twist = right - origin, top - origin, far - right - top + origin
    s, t = np.full((2, origin.size), 0.5)
    with np.errstate(all="ignore"):  # Degenerate cells give NaN, and so hold nothing.
        for _ in range(_NEWTON_STEPS):
            miss = origin + s * across + t * up + s * t * twist
            by_s, by_t = across + t * twist, up + s * twist
            area = (by_s.conj() * by_t).imag
            s = s - (miss.conj() * by_t).imag / area
            t = t - (by_s.conj() * miss).imag / area
        miss = np.abs(origin + s * across + t * up + s * t * twist)
        inside = (np.abs([s - 0.5, t - 0.5]).max(axis=0) <= 0.5 + _EDGE) & (
            miss <= _EDGE * np.abs(far - origin)
        )
    return np.where(inside, np.clip([s, t], 0, 1), np.nan)
