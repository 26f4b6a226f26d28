"""Points on a map's grid, padded so that files of like length share their programs."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs.geometry import Grid, Status
from jaxobs.xr._common import round_size

# Padding to one row for so many nodes costs little beside the work on the grid itself.
_NODES_PER_ROW = 8


def padded_size(grid: Grid, count: int) -> int:
    """Return the round size to which `count` points on a grid are padded."""
    fewest = int(grid.frame.footprint.sum()) // _NODES_PER_ROW
    return round_size(max(count, fewest), base=2)


class Placement:
    """Where some points lie on a grid.

    Attributes:
        count: The number of real points.
        size: The number of points with the padding, which follows the real ones.
        H: The interpolation to all `size` points. Those of the padding are missing.
        status: The status of each real point.
    """

    def __init__(self, grid: Grid, positions: Iterable[NDArray]) -> None:
        columns = np.array(list(positions))
        self.count = columns.shape[1]
        self.size = padded_size(grid, self.count)
        self.H = grid.interpolation(*self.pad(columns))
        self.status = self.unpad(self.H.status)

    def interpolate(self, field: NDArray) -> NDArray:
        """Return a field at the real points, and NaN where H does not reach."""
        nodes, weights = self._corners()
        corners = np.where(weights == 0, 0, np.ravel(field)[nodes])
        values = (weights * corners).sum(axis=1)
        return np.where(self.status == Status.USED, values, np.nan)

    def pad(self, values: NDArray) -> NDArray:
        """Return the real points' values, padded with NaN along the last axis."""
        margins = [(0, 0)] * (values.ndim - 1) + [(0, self.size - self.count)]
        return np.pad(values.astype(float), margins, constant_values=np.nan)

    def unpad(self, values: Any) -> NDArray:
        """Return the real points' part of the last axis."""
        return np.asarray(values)[..., : self.count]

    def nodes_of(self, is_chosen: NDArray) -> NDArray:
        """Return the flat indices of the nodes that the chosen points depend on."""
        nodes, weights = self._corners()
        return nodes[is_chosen][weights[is_chosen] > 0]

    def _corners(self) -> tuple[NDArray, NDArray]:
        """Return the nodes round each real point, and their weights."""
        rows = jax.device_get(self.H.rows)
        return rows.nodes[: self.count], rows.coefficients[: self.count]
