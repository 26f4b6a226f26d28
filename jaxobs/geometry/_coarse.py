"""Coarser copies of a grid, made by keeping some of its nodes."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxobs.geometry._curved import Curved
from jaxobs.geometry._frame import Frame

_MIN_NODES = 8  # Thinning leaves an axis at least so many nodes.


def thinned(frame: Frame, strides: Sequence[int]) -> list[NDArray]:
    """Return the indices of about every `stride`th node of each axis, x first.

    The first node is always kept, and so is the last unless the axis is periodic.
    """
    kept = []
    for axis, period, stride in zip(frame.axes, frame.periods, strides, strict=True):
        count = min(max(math.ceil(axis.size / stride), _MIN_NODES), axis.size)
        if period:
            positions = np.linspace(0, axis.size, count, endpoint=False)
        else:
            positions = np.linspace(0, axis.size - 1, count)
        kept.append(np.round(positions).astype(int))
    return kept


def coarse_frame(frame: Frame, kept: Sequence[NDArray], footprint: NDArray) -> Frame:
    """Return the frame of the nodes `kept` by `thinned`, whose sea is `footprint`."""
    axes = tuple(axis[nodes] for axis, nodes in zip(frame.axes, kept, strict=True))
    curved = None
    if frame.curved:
        rows_and_columns = np.ix_(kept[1], kept[0])
        curved = Curved(
            frame.curved.lon[rows_and_columns], frame.curved.lat[rows_and_columns]
        )
    return Frame(
        axes, frame.periods, footprint, spherical=frame.spherical, curved=curved
    )
