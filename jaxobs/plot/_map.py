"""The figure of a map: observations, analysis and error."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxobs.io._datasets import POSITION_NAMES
from jaxobs.plot._climatology import Scale, climatology
from jaxobs.plot._currents import currents
from jaxobs.plot._panels import robust_range, selected
from jaxobs.plot._sea import (
    colour_bar,
    colour_scale,
    finish_panel,
    hatch,
    height_over_width,
    positions_on,
    used_rows,
    with_map_numbers,
)
from jaxobs.plot._straightened import straightened
from jaxobs.plot._text import plain


def analysis_map(
    result: xarray.DataTree,
    *,
    select: Mapping[str, Any] | None = None,
    colours: str | None = None,
    limits: Sequence[float] | None = None,
) -> Figure:
    """Draw a result of `xr.map_observations`, or a file's `xarray.open_datatree`.

    Hatching marks where `analysis_masked` has no value. Save the figure with its
    `savefig`. A climatology gets panels for up to four levels and four seasons, their
    errors with the stations, and sections. A current gets arrows over its speed.

    Args:
        result: The map.
        select: Other levels or seasons to draw, as `{"depth": [10, 50], "month": 7}`.
        colours: The name of a colour map of Matplotlib's.
        limits: The values at the ends of the colour scale.
    """
    result = straightened(result)
    root, obs = with_map_numbers(result), used_rows(result)
    fields, is_log = (
        selected(root, select),
        result["parameters"].attrs.get("transform") == "log",
    )
    if is_log:
        obs["observed"] = np.exp(obs["observed"])
    label = plain(fields.attrs["variable"])
    if (units := fields["analysis"].attrs.get("units", "1")) != "1":
        label += f" ({plain(units)})"
    if "component" in fields.dims:
        speed = np.hypot(*fields["analysis"].values)
        limits = limits or (0, np.nanpercentile(speed, 99))
        of_speed = colour_scale([speed], colours or "YlGnBu", limits=limits)
        return currents(fields, obs, np.ravel(root.get("depth", 0)), of_speed)
    colours = colours or ("plasma" if "temp" in label.lower() else "viridis")
    scale = partial(colour_scale, colours=colours, limits=limits, log=is_log)
    if "count" in root and root["count"].ndim:
        return climatology(fields, obs, np.ravel(root.get("depth", 0)), label, scale)
    is_a_line = fields["analysis"].ndim == 1
    figure = (
        _line(fields, obs, label) if is_a_line else _panels(fields, obs, label, scale)
    )
    figure.suptitle(plain(fields.attrs["title"]) + "\n" + _caption(result), fontsize=10)
    return figure


def _panels(
    fields: xarray.Dataset, obs: xarray.Dataset, label: str, scale: Scale
) -> Figure:
    y, x = (fields[dim].values for dim in fields["analysis"].dims)
    stations, shape = positions_on(fields, obs), height_over_width(fields)
    figure, panels = _layout(3 if "error_std" in fields else 2, shape)

    values = [fields["analysis"].values, obs["observed"].values]
    colours, size = scale(values), np.clip(12_000 / obs.sizes["obs"], 2, 16)
    dots = panels[0].scatter(
        *stations, size, values[1], linewidths=0, zorder=3, **colours
    )
    colour_bar(panels[0], dots, label, *values)
    mesh = panels[1].pcolormesh(x, y, values[0], rasterized=True, **colours)
    colour_bar(panels[1], mesh, label, *values)
    titles = [f"{obs.sizes['obs']:,} observations", "Analysis"]

    if "error_std" in fields:
        error = fields["error_std"].values
        colours = {"cmap": "OrRd", "norm": robust_range(error, low=0)}
        mesh = panels[2].pcolormesh(x, y, error, rasterized=True, **colours)
        colour_bar(panels[2], mesh, label, error)
        if obs.sizes["obs"] < fields["mask"].sum() / 4:  # More would hide the errors.
            panels[2].scatter(*stations, size / 8, "black", linewidths=0, zorder=3)
        titles.append(f"Error standard deviation{_approximation(fields)}")
        is_unknown = fields["analysis_masked"].isnull().where(fields["mask"] == 1)
        if is_unknown.mean() > 0.003:  # Fewer nodes would not show.
            hatch(panels[1], is_unknown)
            figure.supxlabel(
                "Hatched: data do not halve the error variance", fontsize=8
            )

    for panel, letter, title in zip(panels, "abc", titles, strict=False):
        finish_panel(panel, fields, f"({letter}) {title}", 9 if shape < 0.7 else 3)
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
        if "analysis_low" in fields:
            band = fields["analysis_low"].values, fields["analysis_high"].values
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


def _caption(result: xarray.DataTree) -> str:
    parts = []
    for name in ("length", "variance", "noise"):
        variable = result.children["parameters"].dataset[name]
        if set(variable.dims) <= {"axis"}:
            numbers = [f"{float(f'{x:.3g}'):g}" for x in np.ravel(variable.values)]
            units = variable.attrs.get("units", "") if name == "length" else ""
            parts.append(f"{name} {' by '.join(numbers)} {plain(units)}".strip())
    typical = "typical " * any(
        str(x).endswith("_field") for x in result["parameters"].data_vars
    )
    return typical + ", ".join(parts).replace("noise", "noise variance")
