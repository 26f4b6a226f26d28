"""Each row's nearest rows, by which an outlier is told from a feature of the sea."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

NEIGHBOURS = 6


def nearest_rows(in_nodes: NDArray, season: NDArray, is_used: NDArray) -> NDArray:
    """Return the nearest used rows of each row's season, in order, or -1 for none.

    `in_nodes` has the rows' positions in units of the grid's cells, on (row, axis).
    """
    neighbours = np.full((season.size, NEIGHBOURS), -1, np.int32)
    for number in np.unique(season[is_used]):
        rows = np.flatnonzero(is_used & (season == number))
        points = in_nodes[rows]
        nearest = np.asarray(KDTree(points).query(points, NEIGHBOURS + 1)[1])
        # Among rows at one place, a row itself need not come first.
        is_itself = nearest == np.arange(rows.size)[:, None]
        order = np.argsort(is_itself, axis=1, kind="stable")[:, :NEIGHBOURS]
        others = np.take_along_axis(nearest, order, axis=1)
        # The tree gives an index past the end where it has run out of points.
        neighbours[rows] = np.append(rows, -1)[others]
    return neighbours
