"""What a map's figures share: its rows, its colours, and the land round its sea."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import (
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullLocator,
    StrMethodFormatter,
)
from numpy.typing import NDArray

from jaxobs import _data
from jaxobs.geometry import Status
from jaxobs.geometry._stereographic import from_stereographic, to_stereographic
from jaxobs.io._datasets import POSITION_NAMES
from jaxobs.plot._panels import COAST, LAND, draw_land, robust_range
from jaxobs.plot._straightened import IS_POLAR
from jaxobs.plot._text import degrees

_UNMAPPED_SEA = "#f3f7fb"
_ETOPO_DEGREES, _MOST_PIXELS = 1 / 12, 700


def used_rows(result: xarray.DataTree) -> xarray.Dataset:
    obs = result.children["obs"].to_dataset(inherit=False)
    return obs.isel(obs=obs["status"].values == Status.USED)


def with_map_numbers(result: xarray.DataTree) -> xarray.Dataset:
    """Return the root. In a series, `rows_of` finds a map's rows by its number."""
    root = result.to_dataset()
    if "time" not in root.dims:
        return root
    return root.assign_coords(map_number=("time", np.arange(root.sizes["time"])))


def rows_of(
    obs: xarray.Dataset, one_map: xarray.Dataset, levels: NDArray
) -> xarray.Dataset:
    """Keep the rows that belong to one map: those of its keys, nearest to its level."""
    is_kept = np.ones(obs.sizes["obs"], bool)
    for name, value in one_map.coords.items():
        column = obs.get(f"observation_{name}")
        if name == "map_number" and not value.ndim:
            is_kept &= obs["nearest_map"].values == value.values
        if column is None or value.ndim or name in ("time", "component"):
            continue
        if name == "depth":
            nearest = np.abs(column.values[:, None] - levels).argmin(axis=1)
            is_kept &= levels[nearest] == value.item()
        elif (column.values == value.item()).any() or name in ("season", "month"):
            is_kept &= column.values == value.item()
    return obs.isel(obs=is_kept)


def positions_on(
    fields: xarray.Dataset, obs: xarray.Dataset
) -> tuple[NDArray, NDArray]:
    """Return the rows' x and y, with longitudes in the convention of the map's axis."""
    y_name, x_name = map(str, fields["mask"].dims[-2:])
    x, y = (obs[POSITION_NAMES[name]].values for name in (x_name, y_name))
    if x_name == "lon":
        centre = fields["lon"].values[[0, -1]].mean()
        x = (x - centre + 180) % 360 + centre - 180
    return x, y


def height_over_width(fields: xarray.Dataset) -> float:
    y, x = (fields[name] for name in fields["mask"].dims[-2:])
    stretch = 1 / np.cos(np.radians(y.values.mean())) if x.name == "lon" else 1
    return float(stretch * np.ptp(y.values) / np.ptp(x.values))


def colour_scale(
    arrays: Sequence[NDArray],
    colours: str,
    *,
    limits: Sequence[float] | None = None,
    log: bool = False,
) -> dict[str, Any]:
    """Return the `cmap` and the `norm` for some values."""
    check_colours(colours, limits)
    norm = robust_range(*arrays) if limits is None else Normalize(limits[0], limits[1])
    is_positive = log and (norm.vmin or 0) > 0
    return {
        "cmap": colours,
        "norm": LogNorm(norm.vmin, norm.vmax) if is_positive else norm,
    }


def check_colours(colours: str | None, limits: Sequence[float] | None) -> None:
    if colours is not None and colours not in matplotlib.colormaps:
        raise ValueError(
            f"`colours` must name a colour map of Matplotlib's, such as viridis or "
            f"RdBu_r; got {colours!r}."
        )
    if limits is not None and not (
        len(limits) == 2 and -np.inf < limits[0] < limits[1] < np.inf
    ):
        raise ValueError(
            f"`limits` must be a low and a high value, got {list(limits)}."
        )


def colour_bar(panel: Axes, colours: Any, label: str, *arrays: NDArray) -> None:
    """Add a bar that is pointed at an end which some of the `arrays` go beyond."""
    is_below = any((array < colours.norm.vmin).any() for array in arrays)
    is_above = any((array > colours.norm.vmax).any() for array in arrays)
    extend = ["neither", "min", "max", "both"][is_below + 2 * is_above]
    width = 0.045 * min(panel.get_box_aspect() or 0.7, 1)
    slot = panel.inset_axes((1.02, 0, width, 1))
    bar = slot.figure.colorbar(colours, cax=slot, extend=extend)
    bar.set_label(label, fontsize=8)
    if isinstance(colours.norm, LogNorm):
        label_plainly(slot.yaxis, colours.norm.vmin, colours.norm.vmax)
    slot.tick_params(labelsize=8, which="both")


def label_plainly(axis: Axis, low: Any, high: Any) -> None:
    """Label a logarithmic axis with plain numbers, however narrow its range is."""
    steps = (1, 2, 5) if high < 300 * low else (1,)
    axis.set_major_locator(MaxNLocator(5) if high < 5 * low else LogLocator(subs=steps))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())


def hatch(
    panel: Axes, is_hatched: xarray.DataArray, grey: str = "0.55", width: float = 0.7
) -> None:
    """Hatch the nodes of a field that are true. It is NaN on land."""
    # Each node becomes three, so that the outline follows the cells up to the coast.
    axes = (is_hatched[dim].values for dim in is_hatched.dims[::-1])
    x, y = (
        np.interp(np.arange(-1, 3 * a.size - 1) / 3, range(a.size), a) for a in axes
    )
    cells = is_hatched.fillna(0).values.astype(float).repeat(3, 0).repeat(3, 1)
    lines = panel.contourf(x, y, cells, [0.5, 2], colors="none", hatches=["////"])
    lines.set(edgecolor=grey, linewidth=0, hatch_linewidth=width)


def finish_panel(
    panel: Axes, fields: xarray.Dataset, title: str, ticks: int = 5
) -> None:
    """Draw the land on a panel of one level, and label it."""
    y, x = (fields[name] for name in fields["mask"].dims)
    is_sea = fields["mask"].values == 1
    if IS_POLAR in x.attrs:
        _draw_arctic(panel, x.values, y.values, is_sea)
    elif not (x.name == "lon" and _draw_real_coast(panel, x.values, y.values, is_sea)):
        draw_land(panel, x.values, y.values, ~is_sea)
    panel.set_title(title, loc="left", fontsize=9)
    panel.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    panel.tick_params(labelsize=8)
    if x.name == "lon":
        for axis, sides, most in ((panel.xaxis, "WE", ticks), (panel.yaxis, "SN", 5)):
            axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 3, 5, 10]))
            axis.set_major_formatter(FuncFormatter(degrees(sides)))
    elif IS_POLAR in x.attrs:
        panel.set(xticks=[], yticks=[])
    else:
        panel.set(xlabel=x.name, ylabel=y.name)
    panel.label_outer()


def _draw_arctic(panel: Axes, x: NDArray, y: NDArray, is_sea: NDArray) -> None:
    """Draw ETOPO5's land outside the map's sea, with parallels and meridians."""
    panel.set_facecolor(_UNMAPPED_SEA)
    is_land = _data.sea_depth_at(*from_stereographic(*np.meshgrid(x, y))) == 0
    draw_land(panel, x, y, is_land & ~is_sea)
    style: dict[str, Any] = {"color": "0.4", "linewidth": 0.3, "zorder": 2.5}
    words: dict[str, Any] = {
        "fontsize": 6,
        "color": "0.2",
        "clip_on": True,
        "in_layout": False,
    }
    for lat in range(40, 90, 10):
        panel.plot(*to_stereographic(np.arange(361.0), np.full(361, lat)), **style)
        panel.text(
            0,
            to_stereographic(np.zeros(1), np.array([lat]))[1][0],
            f" {lat}°N, 0°E",
            **words,
        )
    for lon in range(0, 360, 45):
        panel.plot(*to_stereographic(np.full(2, lon), np.array([30, 90])), **style)


def _draw_real_coast(panel: Axes, lon: NDArray, lat: NDArray, is_sea: NDArray) -> bool:
    """Draw ETOPO5's land, and return True, if that suits the map's own mask."""
    agrees = (_data.sea_depth(lon, lat)[is_sea] > 0).mean() > 0.95
    if not agrees or np.ptp(lon) < 30 * _ETOPO_DEGREES:
        return False
    step = max(_ETOPO_DEGREES, np.ptp(lon) / _MOST_PIXELS)
    x, y = (
        np.linspace(a.min(), a.max(), int(np.ptp(a) / step) + 2) for a in (lon, lat)
    )
    is_land = _data.sea_depth(x, y) == 0
    nodes = [np.abs(a[:, None] - b).argmin(axis=1) for a, b in ((y, lat), (x, lon))]
    # A coarse cell reaches over the coast. But sea that ETOPO5 lacks must still show.
    is_land &= ~(is_sea & (_data.sea_depth(lon, lat) == 0))[np.ix_(*nodes)]
    panel.set_facecolor(_UNMAPPED_SEA)
    if is_land.any() and not is_land.all():
        grey = np.ma.masked_array(is_land, ~is_land)
        panel.pcolormesh(
            x, y, grey, cmap=ListedColormap([LAND]), rasterized=True, zorder=2
        )
        panel.contour(x, y, is_land, [0.5], colors=COAST, linewidths=0.35)
    return True
