"""Observations on a map's grid, padded so that files of like length share programs."""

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
    fewest = int(grid.frame.footprint.sum()) // _NODES_PER_ROW
    return round_size(max(count, fewest), base=2)


class Placed:
    """`H` has missing observations after the real ones. The methods leave them out."""

    def __init__(self, grid: Grid, positions: Iterable[NDArray]) -> None:
        columns = np.array(list(positions))
        self.count = columns.shape[1]
        self.size = padded_size(grid, self.count)
        self.H = grid.interpolation(*self.padded(columns))
        self.status = self.cut(self.H.status)

    def apply(self, field: NDArray) -> NDArray:
        """Return the field at the observations, and NaN where H does not reach."""
        nodes, weights = self._corners()
        corners = np.where(weights == 0, 0, np.ravel(field)[nodes])
        values = (weights * corners).sum(axis=1)
        return np.where(self.status == Status.USED, values, np.nan)

    def padded(self, values: NDArray) -> NDArray:
        """Along the last axis, with NaN."""
        margins = [(0, 0)] * (values.ndim - 1) + [(0, self.size - self.count)]
        return np.pad(values.astype(float), margins, constant_values=np.nan)

    def cut(self, values: Any) -> NDArray:
        return np.asarray(values)[..., : self.count]

    def nodes(self, rows: NDArray) -> NDArray:
        """The flat indices of the nodes that those observations see."""
        nodes, weights = self._corners()
        return nodes[rows][weights[rows] > 0]

    def _corners(self) -> tuple[NDArray, NDArray]:
        rows = jax.device_get(self.H.rows)
        return rows.nodes[: self.count], rows.coefficients[: self.count]
