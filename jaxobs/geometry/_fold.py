"""The northern fold of a tripolar grid.

A tripolar grid closes the Arctic by folding its last row in half, so that the row lies
along its own mirror image. Depending on the model, the fold runs through the last rows,
which then repeat other nodes, or half a cell beyond them.

Both functions take the nodes as vectors from the Earth's centre, on (y, x, 3), and read
only the last two rows.
"""

import numpy as np
from numpy.typing import NDArray


def ends_at_fold(points: NDArray) -> bool:
    """Return whether the last row lies along a fold of either kind.

    It does if most of its nodes are within three cells of their mirror images.
    """
    last_row = points[-1]
    if len(last_row) <= 12:  # So short a row is near its mirror image in any case.
        return False
    step_in_y = np.linalg.norm(last_row - points[-2], axis=1)
    step_in_x = np.linalg.norm(np.gradient(last_row, axis=0), axis=1)
    misses = _distance_to_mirror(last_row, last_row, _mirror_columns(points, shift=0))
    return bool(np.mean(misses < 3 * np.maximum(step_in_y, step_in_x)) > 0.8)


def columns_across_fold(points: NDArray) -> NDArray | None:
    """Return the column that faces each node of the last row across a fold.

    The result is None unless one more step beyond the last row lands on its mirror
    image. That is so only if the fold lies beyond the grid's last cells.
    """
    last_row = points[-1]
    step_in_y = np.linalg.norm(last_row - points[-2], axis=1)
    next_row = 2 * last_row - points[-2]
    for shift in (0, 1, -1):  # Faces and corners lie half a cell off the centres.
        mirror = _mirror_columns(points, shift)
        if (
            np.mean(_distance_to_mirror(next_row, last_row, mirror) < 0.4 * step_in_y)
            > 0.5
        ):
            return mirror
    return None


def _mirror_columns(points: NDArray, shift: int) -> NDArray:
    return np.roll(np.arange(points.shape[1])[::-1], shift)


def _distance_to_mirror(row: NDArray, last_row: NDArray, mirror: NDArray) -> NDArray:
    return np.linalg.norm(row - last_row[mirror], axis=1)
