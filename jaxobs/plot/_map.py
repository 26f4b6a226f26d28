"""The figure of a map: observations, analysis and error."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.io._datasets import POSITION_NAMES
from jaxobs.plot._climatology import climatology
from jaxobs.plot._panels import draw_land, robust_range, selected
from jaxobs.plot._text import degrees, plain


def analysis_map(
    result: xarray.DataTree, *, select: Mapping[str, Any] | None = None
) -> Figure:
    """Draw a result of `xr.map_observations`, or a file's `xarray.open_datatree`.

    Hatching marks where the relative error variance exceeds one half. Save the figure
    with its `savefig`.

    A climatology gets a panel for each of up to five levels and four seasons, their
    error, and sections. `select` chooses others, as `{"depth": [10, 50], "month": 7}`.
    """
    fields = selected(result.to_dataset(), select)
    obs = result.children["obs"].to_dataset(inherit=False)
    obs = obs.isel(obs=obs["status"].values == Status.USED)
    if result["parameters"].attrs.get("transform") == "log":
        obs["observed"] = np.exp(obs["observed"])
    label = plain(fields.attrs["variable"])
    if units := fields["analysis"].attrs.get("units"):
        label += f" ({plain(units)})"
    if "count" in fields and result["count"].ndim:
        return climatology(fields, obs, label)
    draw = _line if fields["analysis"].ndim == 1 else _panels
    figure = draw(fields, obs, label)
    figure.suptitle(plain(fields.attrs["title"]) + "\n" + _caption(result), fontsize=10)
    return figure


def _panels(fields: xarray.Dataset, obs: xarray.Dataset, label: str) -> Figure:
    y_name, x_name = fields["analysis"].dims
    x, y = fields[x_name].values, fields[y_name].values
    obs_x, obs_y = (obs[POSITION_NAMES[str(axis)]].values for axis in (x_name, y_name))
    stretch = 1.0
    if x_name == "lon":
        centre = (x[0] + x[-1]) / 2
        obs_x = (obs_x - centre + 180) % 360 + centre - 180
        stretch = 1 / np.cos(np.radians(y.mean()))
    count = 3 if "error_std" in fields else 2
    figure, panels = _layout(count, stretch * np.ptp(y) / np.ptp(x))

    values = [fields["analysis"].values, obs["observed"].values]
    scale: dict[str, Any] = {
        "cmap": "plasma" if "temp" in label.lower() else "viridis",
        "norm": robust_range(*values),
    }
    size = np.clip(12_000 / obs.sizes["obs"], 2, 16)
    dots = panels[0].scatter(
        obs_x, obs_y, size, values[1], linewidths=0, zorder=3, **scale
    )
    _colour_bar(panels[0], dots, label, *values)
    mesh = panels[1].pcolormesh(x, y, values[0], rasterized=True, **scale)
    _colour_bar(panels[1], mesh, label, *values)
    titles = [f"{obs.sizes['obs']:,} observations", "Analysis"]

    if "error_std" in fields:
        error = fields["error_std"].values
        scale = {"cmap": "OrRd", "norm": robust_range(error, low=0)}
        mesh = panels[2].pcolormesh(x, y, error, rasterized=True, **scale)
        _colour_bar(panels[2], mesh, label, error)
        panels[2].scatter(obs_x, obs_y, size / 8, "black", linewidths=0, zorder=3)
        titles.append(f"Error standard deviation{_approximation(fields)}")
        relative = fields["relative_error_variance"].values
        if np.nanpercentile(relative, 99.7) > 0.5:  # Fewer nodes would not show.
            hatch = panels[1].contourf(
                x, y, relative, [0.5, 2], colors="none", hatches=["////"]
            )
            hatch.set(edgecolor="0.55", linewidth=0, hatch_linewidth=0.7)
            figure.supxlabel("Hatched: relative error variance above 0.5", fontsize=8)

    land = fields["mask"].values == 0
    for panel, letter, title in zip(panels, "abc", titles, strict=False):
        draw_land(panel, x, y, land)
        panel.set_title(f"({letter}) {title}", loc="left", fontsize=9)
        panel.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
        panel.tick_params(labelsize=8)
        if x_name == "lon":
            across = 9 if (panel.get_box_aspect() or 0) < 0.7 else 3
            for axis, sides, ticks in (
                (panel.xaxis, "WE", across),
                (panel.yaxis, "SN", 6),
            ):
                axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 3, 5, 10]))
                axis.set_major_formatter(FuncFormatter(degrees(sides)))
        else:
            panel.set(xlabel=x_name, ylabel=y_name)
        panel.label_outer()
    return figure


def _layout(count: int, height_over_width: float) -> tuple[Figure, list[Axes]]:
    """Wide maps one above another, and tall ones side by side."""
    shape = float(np.clip(height_over_width, 0.15, 3))
    if shape < 0.7:
        size, rows, columns = (7.5, count * (6 * shape + 0.3) + 0.8), count, 1
    else:
        size, rows, columns = (
            (count * (max(3.6 / shape, 1.5) + 1.1) + 0.5, 4.7),
            1,
            count,
        )
    figure = Figure(size, dpi=200, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels:
        panel.set_box_aspect(shape)
    return figure, panels


def _approximation(fields: xarray.Dataset) -> str:
    method = fields["error_std"].attrs.get("error_method", "exact")
    return "" if method == "exact" else f" ({method})"


def _line(fields: xarray.Dataset, obs: xarray.Dataset, label: str) -> Figure:
    figure = Figure((7.5, 4), dpi=200, layout="constrained")
    panel, x, analysis = (
        figure.subplots(),
        fields["x"].values,
        fields["analysis"].values,
    )
    if "error_std" in fields:
        margin = 1.96 * fields["error_std"].values
        band = analysis - margin, analysis + margin
        name = f"95% interval{_approximation(fields)}"
        panel.fill_between(x, *band, alpha=0.25, linewidth=0, label=name)
    panel.plot(x, analysis, label="analysis")
    panel.plot(
        obs[POSITION_NAMES["x"]],
        obs["observed"],
        "k.",
        markersize=3,
        label="observations",
    )
    panel.set(xlabel="x", ylabel=label, xlim=(x.min(), x.max()))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _colour_bar(panel: Axes, colours: Any, label: str, *arrays: NDArray) -> None:
    below = any(np.nanmin(array) < colours.norm.vmin for array in arrays)
    above = any(np.nanmax(array) > colours.norm.vmax for array in arrays)
    extend = ["neither", "min", "max", "both"][below + 2 * above]
    width = 0.045 * min(panel.get_box_aspect() or 1, 1)
    slot = panel.inset_axes((1.02, 0, width, 1))
    bar = slot.figure.colorbar(colours, cax=slot, extend=extend)
    bar.set_label(label, fontsize=8)
    slot.tick_params(labelsize=8)


def _caption(result: xarray.DataTree) -> str:
    parts = []
    for name in ("length", "variance", "noise"):
        variable = result.children["parameters"].dataset[name]
        if set(variable.dims) <= {"axis"}:
            numbers = [
                f"{float(f'{each:.3g}'):g}" for each in np.ravel(variable.values)
            ]
            units = variable.attrs.get("units", "") if name == "length" else ""
            parts.append(f"{name} {' by '.join(numbers)} {plain(units)}".strip())
    return ", ".join(parts).replace("noise", "noise variance")
