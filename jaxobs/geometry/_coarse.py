"""A coarser copy of a grid."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxobs.geometry._curved import Curved
from jaxobs.geometry._frame import Frame

_FEWEST = 8  # Nodes on an axis that is thinned.


def thinned(frame: Frame, strides: Sequence[int]) -> list[NDArray]:
    """About every `stride`th node of each axis; both ends, unless it is periodic."""
    kept = []
    for axis, period, stride in zip(frame.axes, frame.periods, strides, strict=True):
        count = min(max(-(-axis.size // stride), _FEWEST), axis.size)
        ends = np.linspace(0, axis.size - (not period), count, endpoint=not period)
        kept.append(np.round(ends).astype(int))
    return kept


def coarse_frame(frame: Frame, kept: Sequence[NDArray], footprint: NDArray) -> Frame:
    axes = tuple(axis[nodes] for axis, nodes in zip(frame.axes, kept, strict=True))
    curved = frame.curved and Curved(*(x[np.ix_(*kept[1::-1])] for x in frame.curved))
    return Frame(
        axes, frame.periods, footprint, spherical=frame.spherical, curved=curved
    )
