"""Observations on a map's grid, padded so that files of like length share programs."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs.geometry import Grid, Interpolation, Status
from jaxobs.xr._common import round_size

_GROUP_STEP = 4
# Padding to one row for so many nodes costs little beside the work on the grid itself.
_NODES_PER_ROW = 8


class Placed:
    """`H` has missing observations after the real ones. The methods leave them out."""

    def __init__(self, grid: Grid, positions: Iterable[NDArray]) -> None:
        columns = np.array(list(positions))
        self.count = columns.shape[1]
        fewest = int(grid.frame.footprint.sum()) // _NODES_PER_ROW
        self.size = round_size(max(self.count + _GROUP_STEP, fewest), base=2)
        self.H = grid.interpolation(*self.padded(columns))
        self.real_H: Interpolation = jax.device_put(
            jax.tree.map(lambda field: np.asarray(field)[: self.count], self.H)
        )
        self.status = np.asarray(self.real_H.status)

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

    def padded_groups(self, group: NDArray) -> NDArray:
        """Labels from 0 up, and empty groups that bring them to a round number."""
        labels, group = np.unique(group, return_inverse=True)
        spare = np.arange(labels.size - 1, labels.size + -labels.size % _GROUP_STEP)
        return np.r_[group, np.resize(spare, self.size - self.count)]

    def cut(self, values: Any) -> NDArray:
        return np.asarray(values)[..., : self.count]

    def nodes(self, rows: NDArray) -> NDArray:
        """The flat indices of the nodes that those observations see."""
        nodes, weights = self._corners()
        return nodes[rows][weights[rows] > 0]

    def _corners(self) -> tuple[NDArray, NDArray]:
        rows = self.real_H.rows
        return np.asarray(rows.nodes), np.asarray(rows.coefficients)
