"""Boxes that a user gives as west, east, south and north."""

from collections.abc import Sequence

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry._frame import Frame
from jaxobs.io._standard import listed
from jaxobs.xr._common import axis_names

_ROUNDING = 1e-9  # A node this far outside a box counts as on its edge.


def box_bounds(box: Sequence[float], axes: tuple[str, ...], option: str) -> NDArray:
    """Check a box, and return it on (axis, end). It may cross the date line.

    `option` is the name of the option that gave the box, for the error's message.
    """
    bounds = np.array(box[: len(box) // 2 * 2], float).reshape(-1, 2)
    if "lon" in axes and len(bounds) == 2:
        west, east = bounds[0]
        width = (east - west) % 360
        if width == 0 and west != east:
            width = 360
        bounds[0, 1] = west + width
        bounds[1] = np.where(np.abs(bounds[1]) <= 90, bounds[1], np.nan)
    if len(box) != 2 * len(axes) or not (np.diff(bounds) > 0).all():
        raise ValueError(
            f"`{option}` must be the first and the last of {listed(axes)}, such as "
            f"west, east, south and north; got {list(box)}."
        )
    return bounds


def nodes_in_box(frame: Frame, box: Sequence[float], option: str) -> NDArray:
    """Mark the nodes of a grid that lie in a box."""
    axes = ("lon", "lat") if frame.spherical else ("x", "y")[: len(frame.axes)]
    return _is_in_box(dict(zip(axes, frame.positions(), strict=True)), box, option)


def mask_outside_box(sea: xarray.DataArray, box: Sequence[float]) -> xarray.DataArray:
    """Return a sea mask in which all the nodes outside a box are land."""
    positions = {
        name: sea[name].broadcast_like(sea).transpose(*sea.dims).values
        for name in axis_names(sea)
    }
    is_kept = sea.values & _is_in_box(positions, box, "box")
    if not is_kept.any():
        raise ValueError(f"The `box` {list(box)} holds none of the grid's sea.")
    return sea.copy(data=is_kept)


def _is_in_box(
    positions: dict[str, NDArray], box: Sequence[float], option: str
) -> NDArray:
    bounds = box_bounds(box, tuple(positions), option)
    is_within_axis = []
    for (name, position), (first, last) in zip(positions.items(), bounds, strict=True):
        past_first = position - first + _ROUNDING
        if name == "lon":
            past_first = past_first % 360
        width = last - first + 2 * _ROUNDING
        is_within_axis.append((past_first >= 0) & (past_first <= width))
    return np.all(is_within_axis, axis=0)
