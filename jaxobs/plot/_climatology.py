"""The figure of a climatology: panels for each level and season, and sections."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import NDArray

from jaxobs.plot._panels import draw_land, robust_range
from jaxobs.plot._sea import (
    colour_bar,
    finish_panel,
    hatch,
    height_over_width,
    positions_on,
    rows_of,
)
from jaxobs.plot._text import degrees, key_label, plain

_MOST_LEVELS, _MOST_SEASONS = 4, 4

Scale = Callable[[Sequence[NDArray]], dict[str, Any]]


def climatology(
    fields: xarray.Dataset,
    obs: xarray.Dataset,
    levels: NDArray,
    label: str,
    scale: Scale,
) -> Figure:
    """`levels` are all the result's, of which the `fields` may have only some."""
    if fields["analysis"].dims[-2] not in ("lat", "y"):
        raise ValueError("A figure of levels or seasons needs two horizontal axes.")
    keys = [str(dim) for dim in fields["count"].dims if dim != "depth"]
    places = list(np.ndindex(*(fields.sizes[key] for key in keys)))
    seasons = [
        fields.isel(dict(zip(keys, places[k], strict=True)))
        for k in evenly(len(places), _MOST_SEASONS)
    ]
    count = fields.sizes.get("depth", 1)
    rows = [
        [season.isel(depth=k, missing_dims="ignore") for season in seasons]
        for k in evenly(count, _MOST_LEVELS)
    ]
    if count > 1:
        line = _busiest_line(fields, obs)
        rows.append([season.isel(line) for season in seasons])

    # Errors lie beside a single map, and under the maps of several seasons.
    kinds = 1 + ("error_std" in fields)
    down, across = (
        (len(rows), kinds) if len(seasons) == 1 else (kinds * len(rows), len(seasons))
    )
    width = 3.2 if across > 2 else 5
    height = width * float(np.clip(height_over_width(fields), 0.4, 1.3)) + 0.25
    figure = Figure(
        (width * across + 1.2, height * down + 0.7), dpi=130, layout="constrained"
    )
    panels = figure.subplots(down, across, squeeze=False, sharex=True, sharey="row")
    for block, row in zip(panels.reshape(len(rows), kinds, -1), rows, strict=True):
        names = [", ".join(key_label(x[key]) for key in keys) for x in row]
        _draw_analyses(block[0], row, names, label, scale)
        if kinds > 1:
            _draw_errors(block[1], row, names, [rows_of(obs, x, levels) for x in row])
    hatched = ". Hatched: data do not halve the error variance" * (kinds > 1)
    figure.suptitle(plain(fields.attrs["title"]) + hatched, fontsize=10)
    return figure


def evenly(count: int, most: int) -> list[int]:
    places = np.linspace(0, count - 1, min(count, most)).round().astype(int)
    return list(range(0, 12, 3)) if (count, most) == (12, 4) else places.tolist()


def _busiest_line(fields: xarray.Dataset, obs: xarray.Dataset) -> dict[Any, int]:
    """Choose the row of nodes that has much sea, and the most data near it."""
    y_name, x_name = fields["analysis"].dims[-2:]
    y, seen = fields[y_name].values, positions_on(fields, obs)[1]
    reach = max(np.ptp(y) / 20, np.abs(np.diff(y)).max() * 0.6)
    is_near = np.abs(y[:, None] - seen[:: 1 + seen.size // 5000]) < reach
    wet = fields["mask"].sum(["depth", x_name]).values
    return {y_name: (is_near.sum(1) * wet**2).argmax()}


def _draw_analyses(
    panels: Sequence[Axes],
    row: list[xarray.Dataset],
    names: list[str],
    label: str,
    scale: Scale,
) -> None:
    arrays = [x["analysis"].values for x in row]
    colours, mesh = scale(arrays), None
    for panel, fields, name in zip(panels, row, names, strict=True):
        mesh = _draw(panel, fields, "analysis", name, colours)
        if "analysis_masked" in fields:
            unknown = fields["analysis_masked"].isnull().where(fields["mask"] == 1)
            hatch(panel, unknown, "0.8", 0.4)
    colour_bar(panels[-1], mesh, label, *arrays)


def _draw_errors(
    panels: Sequence[Axes], row: list[xarray.Dataset], names: list[str], stations: list
) -> None:
    arrays, mesh = [x["error_std"].values for x in row], None
    # Narrow basins may have errors many times the rest.
    capped = np.minimum(arrays, 4 * np.nanmedian(arrays) or 1)
    colours = {"cmap": "OrRd", "norm": robust_range(capped, low=0)}
    for panel, fields, name, obs in zip(panels, row, names, stations, strict=True):
        mesh = _draw(
            panel,
            fields,
            "error_std",
            ", ".join(filter(None, ("Error", name))),
            colours,
        )
        if "depth" not in fields.dims:
            size = np.clip(600 / max(obs.sizes["obs"], 1), 0.3, 2)
            panel.scatter(
                *positions_on(fields, obs), size, "black", linewidths=0, zorder=3
            )
    colour_bar(panels[-1], mesh, "standard deviation", *arrays)


def _draw(
    panel: Axes, fields: xarray.Dataset, variable: str, name: str, colours: dict
) -> Any:
    y, x = (fields[dim] for dim in fields[variable].dims)
    mesh = panel.pcolormesh(x, y, fields[variable].values, rasterized=True, **colours)
    if y.name == "depth":
        _finish_section(panel, fields, name)
    else:
        where = f"{fields['depth'].item():g} m" if "depth" in fields else ""
        finish_panel(panel, fields, ", ".join(filter(None, (name, where))))
    return mesh


def _finish_section(panel: Axes, fields: xarray.Dataset, name: str) -> None:
    depth, x = (fields[dim].values for dim in fields["mask"].dims)
    draw_land(panel, x, depth, fields["mask"].values != 1)
    if "lat" in fields:
        where = degrees("SN")(round(fields["lat"].item(), 1), None)
        panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 5, 10]))
        panel.xaxis.set_major_formatter(FuncFormatter(degrees("WE")))
    else:
        where = f"y {fields['y'].item():g}"
    roots = lambda z: np.sign(z) * np.abs(z) ** 0.5, lambda z: z * np.abs(z)
    panel.set_yscale("function", functions=roots)
    panel.set_yticks(depth[:: 1 + depth.size // 7])
    panel.set_ylabel("depth (m)", fontsize=8)
    panel.set_title(", ".join(filter(None, (name, where))), loc="left", fontsize=9)
    panel.set(xlim=(x.min(), x.max()), ylim=(depth.max(), depth.min()))
    panel.tick_params(labelsize=8)
    panel.label_outer()
