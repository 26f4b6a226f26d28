"""The figure of a climatology: a panel for each level and season, and sections."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxobs.io._datasets import POSITION_NAMES
from jaxobs.plot._panels import draw_land, robust_range
from jaxobs.plot._text import degrees, plain

_MOST_ROWS, _MOST_COLUMNS = 5, 4


def climatology(fields: xarray.Dataset, obs: xarray.Dataset, label: str) -> Figure:
    y_name, x_name = fields["analysis"].dims[-2:]
    if y_name not in ("lat", "y"):
        raise ValueError("A figure of levels or seasons needs two horizontal axes.")
    keys = [str(dim) for dim in fields["count"].dims if dim != "depth"]
    sets = list(np.ndindex(*(fields.sizes[key] for key in keys)))
    columns = [
        fields.isel(dict(zip(keys, sets[k], strict=True)))
        for k in _evenly(len(sets), _MOST_COLUMNS)
    ]
    levels = fields.sizes.get("depth", 1)
    rows = [
        [each.isel(depth=k, missing_dims="ignore") for each in columns]
        for k in _evenly(levels, _MOST_ROWS)
    ]
    if levels > 1:  # Through the latitude with the most data.
        y, seen = fields[y_name].values, obs[POSITION_NAMES[str(y_name)]].values
        reach = max(np.ptp(y) / 20, np.abs(np.diff(y)).max() * 0.6)
        near = np.abs(y[:, None] - seen[:: 1 + seen.size // 5000]) < reach
        wet = fields["mask"].sum(["depth", x_name]).values
        rows.append(
            [each.isel({y_name: (near.sum(1) * wet**2).argmax()}) for each in columns]
        )

    x, y = fields[x_name].values, fields[y_name].values
    stretch = 1 / np.cos(np.radians(y.mean())) if x_name == "lon" else 1
    shape = float(np.clip(stretch * np.ptp(y) / np.ptp(x), 0.4, 1.3))
    across = len(columns) + ("error_std" in fields)
    width = 3.2 if across > 2 else 5
    size = width * across + 1.6, (width * shape + 0.25) * len(rows) + 0.7
    figure = Figure(size, dpi=130, layout="constrained")
    panels = figure.subplots(
        len(rows), across, squeeze=False, sharex=True, sharey="row"
    )
    for own, row in zip(panels, rows, strict=True):
        _draw_row(list(own), row, keys, label)
    hatched = ". Hatched: data do not halve the error variance" * (
        "error_std" in fields
    )
    figure.suptitle(plain(fields.attrs["title"]) + hatched, fontsize=10)
    return figure


def _evenly(count: int, most: int) -> list[int]:
    places = np.linspace(0, count - 1, min(count, most)).round().astype(int)
    return list(range(0, 12, 3)) if (count, most) == (12, 4) else places.tolist()


def _draw_row(
    panels: list[Axes], row: list[xarray.Dataset], keys: list[str], label: str
) -> None:
    """The sets on one scale, and then the error of them all."""
    cmap = "plasma" if "temp" in label.lower() else "viridis"
    scale = {
        "cmap": cmap,
        "norm": robust_range(*(each["analysis"].values for each in row)),
    }
    for panel, own in zip(panels, row, strict=False):
        name = ", ".join(plain(f"{key} {own[key].values}") for key in keys)
        mesh = _draw(panel, own, own["analysis"].values, name, scale)
        if panel is panels[len(row) - 1]:
            _colour_bar(mesh, panel, label)
        if "analysis_masked" in own:
            axes = (own[dim].values for dim in own["analysis"].dims[::-1])
            unknown = own["analysis_masked"].isnull().where(own["mask"])
            hatch = panel.contourf(
                *axes, unknown, [0.5, 2], colors="none", hatches=["////"]
            )
            hatch.set(edgecolor="0.8", linewidth=0, hatch_linewidth=0.4)
    if "error_std" in row[0]:
        error = np.sqrt(np.mean([each["error_variance"] for each in row], axis=0))
        top = robust_range(error, low=0).vmax or 1
        # Narrow basins have errors many times the rest.
        norm = robust_range(np.minimum(error, min(top, 3 * np.nanmedian(error))), low=0)
        title = "Error" + ", rms of these" * (len(row) > 1)
        mesh = _draw(panels[-1], row[0], error, title, {"cmap": "OrRd", "norm": norm})
        _colour_bar(mesh, panels[-1], "standard deviation")


def _draw(panel: Axes, own: xarray.Dataset, values: Any, name: str, scale: dict) -> Any:
    y_name, x_name = own["analysis"].dims
    x, y = own[x_name].values, own[y_name].values
    mesh = panel.pcolormesh(x, y, values, rasterized=True, **scale)
    draw_land(panel, x, y, own["mask"].values == 0)
    where = f"{own['depth'].item():g} m" if "depth" in own and y_name != "depth" else ""
    if y_name == "depth":
        where = (
            degrees("SN")(round(own["lat"].item(), 1), None)
            if "lat" in own
            else f"y {own['y'].item():g}"
        )
        panel.set_yscale(
            "function",
            functions=(
                lambda z: np.sign(z) * np.abs(z) ** 0.5,
                lambda z: z * np.abs(z),
            ),
        )
        panel.set_yticks(y[:: 1 + y.size // 7])
        panel.set_ylabel("depth (m)", fontsize=8)
    panel.set_title(", ".join(filter(None, (name, where))), loc="left", fontsize=9)
    panel.set(
        xlim=(x.min(), x.max()), ylim=sorted(y[[0, -1]], reverse=y_name == "depth")
    )
    for axis, dim, sides in ((panel.xaxis, x_name, "WE"), (panel.yaxis, y_name, "SN")):
        if dim in ("lon", "lat"):
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 5, 10]))
            axis.set_major_formatter(FuncFormatter(degrees(sides)))
    panel.tick_params(labelsize=8)
    panel.label_outer()
    return mesh


def _colour_bar(mesh: Any, panel: Axes, label: str) -> None:
    extend = "both" if mesh.norm.vmin else "max"
    bar = panel.figure.colorbar(
        mesh, cax=panel.inset_axes((1.02, 0, 0.03, 1)), extend=extend
    )
    bar.set_label(label, fontsize=8)
    bar.ax.tick_params(labelsize=8)
