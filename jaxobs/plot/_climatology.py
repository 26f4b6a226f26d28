"""The figure of a climatology: panels for each level and season, and sections.

A *season* here is one value of the keys other than depth, such as a month or a date.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from jaxobs.plot._land import draw_land_cells
from jaxobs.plot._panels import (
    draw_stations,
    finish_panel,
    height_over_width,
    label_in_degrees,
)
from jaxobs.plot._sea import (
    add_colour_bar,
    draw_field,
    error_scale,
    hatch,
    poorly_known,
)
from jaxobs.plot._selection import (
    observations_of,
    positions_on,
    spread_indices,
    spread_over_keys,
)
from jaxobs.plot._text import (
    HATCHING_NOTE,
    comma_separated,
    degree_label,
    key_label,
    plain,
)

_MOST_LEVELS = 4
_MOST_SEASONS = 4

# A function that returns the `cmap` and the `norm` that some arrays are to share.
ScaleOf = Callable[[Sequence[NDArray]], dict[str, Any]]


def climatology_figure(
    fields: xarray.Dataset,
    obs: xarray.Dataset,
    levels: NDArray,
    label: str,
    scale_of: ScaleOf,
) -> Figure:
    """Draw a row of seasons for each level, and then a row of sections.

    Args:
        fields: The maps to draw.
        obs: The observations that were used.
        levels: All the result's depths, of which the `fields` may have only some.
        label: The label of the analyses' colour bars.
        scale_of: What chooses the colours of a row of analyses.
    """
    if fields["analysis"].dims[-2] not in ("lat", "y"):
        raise ValueError("A figure of levels or seasons needs two horizontal axes.")
    keys = [dim for dim in fields["count"].dims if dim != "depth"]
    seasons = spread_over_keys(fields, keys, _MOST_SEASONS)
    names = [", ".join(key_label(season[key]) for key in keys) for season in seasons]
    level_count = fields.sizes.get("depth", 1)
    rows = [
        [season.isel(depth=level, missing_dims="ignore") for season in seasons]
        for level in spread_indices(level_count, _MOST_LEVELS)
    ]
    if level_count > 1:
        line = _best_observed_line(fields, obs)
        rows.append([season.isel(line) for season in seasons])

    has_errors = "error_std" in fields
    figure, panels = _layout(fields, len(rows), len(seasons), has_errors)
    for row_panels, row in zip(panels, rows, strict=True):
        _draw_analyses(row_panels[0], row, names, label, scale_of)
        if has_errors:
            _draw_errors(row_panels[1], row, names, obs, levels)
    title = plain(fields.attrs["title"])
    figure.suptitle(f"{title}. {HATCHING_NOTE}" if has_errors else title, fontsize=10)
    return figure


def _layout(
    fields: xarray.Dataset, row_count: int, season_count: int, has_errors: bool
) -> tuple[Figure, NDArray]:
    """Return a figure, and its panels on (row, analysis or error, season).

    Errors lie beside a single map, and under the maps of several seasons.
    """
    kind_count = 2 if has_errors else 1
    if season_count == 1:
        down, across = row_count, kind_count
    else:
        down, across = kind_count * row_count, season_count
    width = 3.2 if across > 2 else 5
    height = width * height_over_width(fields, 0.4, 1.3) + 0.25
    size = width * across + 1.2, height * down + 0.7
    figure = Figure(size, dpi=130, layout="constrained")
    panels = figure.subplots(down, across, squeeze=False, sharex=True, sharey="row")
    return figure, panels.reshape(row_count, kind_count, season_count)


def _best_observed_line(
    fields: xarray.Dataset, obs: xarray.Dataset
) -> dict[Hashable, int]:
    """Choose the row of nodes that has much sea, and the most data near it."""
    y_name, x_name = fields["analysis"].dims[-2:]
    y = fields[y_name].values
    _, observed_y = positions_on(fields, obs)
    sampled_y = observed_y[:: 1 + observed_y.size // 5000]
    reach = max(np.ptp(y) / 20, np.abs(np.diff(y)).max() * 0.6)
    nearby_count = (np.abs(y[:, None] - sampled_y) < reach).sum(axis=1)
    sea_count = fields["mask"].sum(["depth", x_name]).values
    return {y_name: (nearby_count * sea_count**2).argmax()}


def _draw_analyses(
    panels: Sequence[Axes],
    row: list[xarray.Dataset],
    names: list[str],
    label: str,
    scale_of: ScaleOf,
) -> None:
    """Draw a row's analyses on one scale, hatched where they are poorly known."""
    analyses = [fields["analysis"].values for fields in row]
    scale = scale_of(analyses)
    mesh = None
    for panel, fields, name in zip(panels, row, names, strict=True):
        mesh = draw_field(panel, fields["analysis"], **scale)
        _finish_level_or_section(panel, fields, name)
        if "analysis_masked" in fields:
            hatch(panel, poorly_known(fields), grey="0.8", width=0.4)
    add_colour_bar(panels[-1], mesh, label, *analyses)


def _draw_errors(
    panels: Sequence[Axes],
    row: list[xarray.Dataset],
    names: list[str],
    obs: xarray.Dataset,
    levels: NDArray,
) -> None:
    """Draw the errors of one row on one scale. A level also gets its stations."""
    errors = [fields["error_std"].values for fields in row]
    # Narrow basins may have errors many times the rest.
    cap = 4 * np.nanmedian(errors) or 1
    scale = error_scale(np.minimum(errors, cap))
    mesh = None
    for panel, fields, name in zip(panels, row, names, strict=True):
        mesh = draw_field(panel, fields["error_std"], **scale)
        _finish_level_or_section(panel, fields, comma_separated("Error", name))
        if "depth" not in fields.dims:
            stations = observations_of(obs, fields, levels)
            size = np.clip(600 / max(stations.sizes["obs"], 1), 0.3, 2)
            draw_stations(panel, positions_on(fields, stations), size)
    add_colour_bar(panels[-1], mesh, "standard deviation", *errors)


def _finish_level_or_section(panel: Axes, fields: xarray.Dataset, name: str) -> None:
    if "depth" in fields.dims:
        _finish_section(panel, fields, name)
    else:
        level = key_label(fields["depth"]) if "depth" in fields else ""
        finish_panel(panel, fields, comma_separated(name, level))


def _finish_section(panel: Axes, fields: xarray.Dataset, name: str) -> None:
    """Draw the sea floor on a section, and give the panel its title and axes."""
    depth, x = (fields[dim].values for dim in fields["mask"].dims)
    draw_land_cells(panel, x, depth, fields["mask"].values != 1)
    if "lat" in fields:
        place = degree_label(round(fields["lat"].item(), 1), "SN")
        label_in_degrees(panel.xaxis, "WE")
    else:
        place = f"y {fields['y'].item():g}"
    # A scale of square roots gives the upper ocean more room.
    panel.set_yscale("function", functions=(_signed_root, _signed_square))
    panel.set_yticks(depth[:: 1 + depth.size // 7])
    panel.set_ylabel("depth (m)", fontsize=8)
    panel.set_title(comma_separated(name, place), loc="left", fontsize=9)
    panel.set(xlim=(x.min(), x.max()), ylim=(depth.max(), depth.min()))
    panel.tick_params(labelsize=8)
    panel.label_outer()


def _signed_root(depth: NDArray) -> NDArray:
    return np.sign(depth) * np.abs(depth) ** 0.5


def _signed_square(root: NDArray) -> NDArray:
    return root * np.abs(root)
