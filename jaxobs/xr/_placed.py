"""Observations on a map's grid, padded so that files of like length share programs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxobs.geometry import Grid
from jaxobs.xr._padding import round_size

_GROUP_STEP = 4


class Placed:
    """`H` has missing observations after the real ones. The methods leave them out."""

    def __init__(self, grid: Grid, positions: Iterable[NDArray]) -> None:
        columns = np.array(list(positions))
        self.count = columns.shape[1]
        self.size = round_size(self.count + _GROUP_STEP, base=2)
        self.H = grid.interpolation(*self.padded(columns))
        self.status = self.cut(self.H.status)

    def apply(self, field: NDArray) -> NDArray:
        return self.cut(self.H.apply(field))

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
        nodes, weights = (
            np.asarray(each)[: self.count][rows]
            for each in (self.H.rows.nodes, self.H.rows.coefficients)
        )
        return nodes[weights > 0]
