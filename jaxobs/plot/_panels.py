"""What the panels of maps have in common."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from numpy.typing import NDArray

LAND, COAST = "0.88", "0.3"


def selected(fields: xarray.Dataset, select: Mapping[str, Any] | None) -> Any:
    try:
        return fields.sel(select or {})
    except (KeyError, ValueError):
        keys = (k for k in fields.indexes if k not in ("lon", "lat", "x", "y"))
        known = "; ".join(f"{k} {fields.indexes[k].tolist()}" for k in keys)
        raise ValueError(
            f"Cannot select {select}. There is {known or 'no key'}."
        ) from None


def draw_land(panel: Axes, x: NDArray, y: NDArray, land: NDArray) -> None:
    if land.any():
        grey = np.ma.masked_array(land, ~land)
        panel.pcolormesh(x, y, grey, cmap=ListedColormap([LAND]), rasterized=True)
        _draw_coast(panel, x, y, land)


def _draw_coast(panel: Axes, x: NDArray, y: NDArray, land: NDArray) -> None:
    """The faces between land and sea cells."""
    xs, ys = (np.convolve(np.pad(a, 1, "edge"), [0.5, 0.5], "valid") for a in (x, y))
    style: dict[str, Any] = {
        "colors": COAST,
        "linewidths": 0.35,
        "capstyle": "projecting",
    }
    j, i = np.nonzero(np.diff(land, axis=1))
    panel.vlines(xs[i + 1], ys[j], ys[j + 1], **style)
    j, i = np.nonzero(np.diff(land, axis=0))
    panel.hlines(ys[j + 1], xs[i], xs[i + 1], **style)


def robust_range(*arrays: NDArray, low: float | None = None) -> Normalize:
    """A colour range that a lagoon or an outlier cannot take over."""
    ends = np.array([np.nanpercentile(array, [1, 99]) for array in arrays])
    return Normalize(ends.min() if low is None else low, ends.max())
