"""The land round a map's sea, from ETOPO5 where that fits, or else from the mask."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from numpy.typing import NDArray

from jaxobs import _data
from jaxobs.geometry._stereographic import from_stereographic, to_stereographic
from jaxobs.plot._straightened import IS_POLAR

LAND_COLOUR = "0.88"
_COAST_COLOUR = "0.3"
_UNMAPPED_SEA_COLOUR = "#f3f7fb"
_ETOPO_SPACING = 1 / 12  # In degrees.
_MOST_PIXELS_ACROSS = 700


def draw_land(panel: Axes, mask: xarray.DataArray) -> None:
    """Draw the land of one level, whose `mask` is 1 at sea."""
    y, x = (mask[name] for name in mask.dims)
    is_sea = mask.values == 1
    if IS_POLAR in x.attrs:
        _draw_arctic(panel, x.values, y.values, is_sea)
    elif x.name == "lon" and _suits_etopo(x.values, y.values, is_sea):
        _draw_etopo_land(panel, x.values, y.values, is_sea)
    else:
        draw_land_cells(panel, x.values, y.values, ~is_sea)


def draw_land_cells(panel: Axes, x: NDArray, y: NDArray, is_land: NDArray) -> None:
    """Shade the cells that are land, and outline their faces with the sea."""
    if not is_land.any():
        return
    _shade_land(panel, x, y, is_land)
    x_edges = _cell_edges(x)
    y_edges = _cell_edges(y)
    style: dict[str, Any] = {
        "colors": _COAST_COLOUR,
        "linewidths": 0.35,
        "capstyle": "projecting",
    }
    row, column = np.nonzero(np.diff(is_land, axis=1))
    panel.vlines(x_edges[column + 1], y_edges[row], y_edges[row + 1], **style)
    row, column = np.nonzero(np.diff(is_land, axis=0))
    panel.hlines(y_edges[row + 1], x_edges[column], x_edges[column + 1], **style)


def _cell_edges(nodes: NDArray) -> NDArray:
    """Return the first node, the points midway between the nodes, and the last node."""
    return np.concatenate([nodes[:1], (nodes[:-1] + nodes[1:]) / 2, nodes[-1:]])


def _shade_land(
    panel: Axes, x: NDArray, y: NDArray, is_land: NDArray, **style: Any
) -> None:
    land = np.ma.masked_array(is_land, ~is_land)
    grey = ListedColormap([LAND_COLOUR])
    panel.pcolormesh(x, y, land, cmap=grey, rasterized=True, **style)


def _draw_arctic(panel: Axes, x: NDArray, y: NDArray, is_sea: NDArray) -> None:
    """Draw ETOPO5's land outside the map's sea, with parallels and meridians."""
    panel.set_facecolor(_UNMAPPED_SEA_COLOUR)
    is_land = _data.sea_depth_at(*from_stereographic(*np.meshgrid(x, y))) == 0
    draw_land_cells(panel, x, y, is_land & ~is_sea)
    line_style: dict[str, Any] = {"color": "0.4", "linewidth": 0.3, "zorder": 2.5}
    text_style: dict[str, Any] = {
        "fontsize": 6,
        "color": "0.2",
        "clip_on": True,
        "in_layout": False,
    }
    for lat in range(40, 90, 10):
        parallel_x, parallel_y = to_stereographic(np.arange(361.0), np.full(361, lat))
        panel.plot(parallel_x, parallel_y, **line_style)
        panel.text(0, parallel_y[0], f" {lat}°N, 0°E", **text_style)
    for lon in range(0, 360, 45):
        meridian = to_stereographic(np.full(2, lon), np.array([30, 90]))
        panel.plot(*meridian, **line_style)


def _suits_etopo(lon: NDArray, lat: NDArray, is_sea: NDArray) -> bool:
    """Say whether a map's sea is the real one, and wide enough for ETOPO5's coast."""
    share_that_is_real = (_data.sea_depth(lon, lat)[is_sea] > 0).mean()
    return bool(share_that_is_real > 0.95 and np.ptp(lon) >= 30 * _ETOPO_SPACING)


def _draw_etopo_land(panel: Axes, lon: NDArray, lat: NDArray, is_sea: NDArray) -> None:
    """Draw ETOPO5's land over the map, whose coarse cells reach across the coast."""
    step = max(_ETOPO_SPACING, np.ptp(lon) / _MOST_PIXELS_ACROSS)
    fine_lon = np.linspace(lon.min(), lon.max(), int(np.ptp(lon) / step) + 2)
    fine_lat = np.linspace(lat.min(), lat.max(), int(np.ptp(lat) / step) + 2)
    is_land = _data.sea_depth(fine_lon, fine_lat) == 0

    # Sea that the map has and ETOPO5 lacks must still show.
    is_extra_sea = is_sea & (_data.sea_depth(lon, lat) == 0)
    nearest_row = np.abs(fine_lat[:, None] - lat).argmin(axis=1)
    nearest_column = np.abs(fine_lon[:, None] - lon).argmin(axis=1)
    is_land &= ~is_extra_sea[np.ix_(nearest_row, nearest_column)]

    panel.set_facecolor(_UNMAPPED_SEA_COLOUR)
    if is_land.any() and not is_land.all():
        _shade_land(panel, fine_lon, fine_lat, is_land, zorder=2)
        panel.contour(
            fine_lon, fine_lat, is_land, [0.5], colors=_COAST_COLOUR, linewidths=0.35
        )
