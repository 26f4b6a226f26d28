"""The figure of maps of the observation error, after Karspeck's Figs 2-6."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import LogLocator, StrMethodFormatter
from numpy.typing import NDArray

from jaxobs._data import sea_depth
from jaxobs.io._datasets import ESTIMATORS, Diagnosis, describe_bases, diagnosis_in
from jaxobs.plot._panels import label_in_degrees
from jaxobs.plot._selection import select_keys
from jaxobs.plot._text import comma_separated, degree_label, plain

_ESTIMATOR_TITLES = ESTIMATORS | {"fu_model": "Fu, for the model"}
_VERTICAL_UNITS = {"depth": "m", "level": "", "pressure": "hPa", "height": "m"}
_SHARE_LABELS = {"observation": "observation", "cross": "both", "model": "model"}
_DEGREE_STEPS = (1, 2, 3, 5, 6, 10)
_MOST_ROWS = 4


def error_maps(
    result: Diagnosis,
    *,
    estimator: str | None = None,
    depths: Sequence[float] = (100, 1000),
    latitudes: Sequence[float] = (0, 35),
    select: Mapping[str, Any] | None = None,
) -> Figure:
    """Draw maps of the observation error, from a diagnosis by box.

    The figure follows Figs 2-6 of Karspeck (2016). Each layer has a row of three maps:

    - The left one counts the observations in each box.
    - The middle one is the standard deviation of the error, which is what to assign. A
      white box has no estimate. A dotted one has a negative variance, drawn as zero.
    - The right one is half the width of that standard deviation's 95% interval. Trust
      a pattern in the middle map only where it is larger than this.

    With several layers, a last row has the error in two sections from west to east.
    Its third panel splits the sampling variance of Karspeck's estimate into the shares
    that are due to the observations' errors, the model's errors, and both. That says
    whether more observations or more members would narrow the intervals.

    Each layer has its own colour scales. With no layers, the rows are the first four
    values of another key, such as the seasons, and they share their scales.

    Args:
        result: A result of `xr.diagnose` with `by="box"` or the like, or the path of
            its file.
        estimator: The estimate to draw, such as "karspeck", "fu" or "fu_model". By
            default it is "recommended", or else the first that the result has.
        depths: A depth in each layer to map, in the units of the result's vertical
            axis. The nearest layers that have data are taken. Numbered levels ignore
            this, and one upper and one lower level are mapped.
        latitudes: The latitudes of the two sections, in degrees north. The nearest rows
            of boxes that are well observed are taken.
        select: A value for each other key, such as `{"season": "JJA"}`. By default it
            is the value that has the most observations.

    Returns:
        The figure. Save it with its `savefig`.

    Raises:
        ValueError: If the result is not by box, or lacks the `estimator` or what
            `select` names.

    Examples:
        These observations are simulated. Their error is 1 in the western box, and 2 in
        the eastern one. The ensemble's spread is slight.

        >>> import warnings
        >>> import numpy as np
        >>> import xarray
        >>> from jaxobs import plot, xr
        >>> rng = np.random.default_rng(0)
        >>> lon = np.repeat([2.0, 7.0], 1000)
        >>> columns = {
        ...     "longitude": lon,
        ...     "latitude": np.full(2000, 38.0),
        ...     "observed": rng.normal(0, np.where(lon < 5, 1, 2)),
        ...     "background": np.zeros(2000),
        ...     "spread": np.full(2000, 0.1),
        ... }
        >>> departures = xarray.Dataset({k: ("obs", x) for k, x in columns.items()})
        >>> with warnings.catch_warnings(action="ignore"):  # Of the other estimators.
        ...     result = xr.diagnose(departures, by="box:5", ensemble_size=20)
        >>> middle = plot.error_maps(result).axes[1]
        >>> print(middle.get_title("left"), middle.collections[0].get_array().round())
        Error [[1. 2.]]
    """
    maps = diagnosis_in(result).to_dataset()
    if "lon" not in maps.dims:
        raise ValueError("Not maps. They come from `diagnose` by box.")
    estimator = _choose_estimator(maps, estimator)
    maps, row_key = _keep_one_key(select_keys(maps, select))
    maps = _with_fields_to_draw(maps, estimator)

    has_layers = row_key in _VERTICAL_UNITS
    has_sections = has_layers and maps.sizes[row_key] > 1
    rows = _choose_rows(maps, row_key, depths)
    aspect = np.ptp(maps["lat_bounds"].values) / np.ptp(maps["lon_bounds"].values)
    heights = [3.7 * float(np.clip(aspect, 0.35, 1.1)) + 0.6] * len(rows)
    if has_sections:
        heights.append(2.9)
    # The margin keeps the labels of the last colour bars clear of the figure's edge.
    layout = ConstrainedLayoutEngine(rect=(0, 0, 0.99, 1))
    figure = Figure((15, sum(heights) + 0.5), dpi=130, layout=layout)
    panels = figure.subplots(len(heights), 3, squeeze=False, height_ratios=heights)

    for row, row_panels in zip(rows, panels, strict=False):
        # Depths differ too much to share a scale. Seasons are there to be compared.
        scaled_to = row if has_layers else maps
        which = _describe_key(row, row_key) if row_key else ""
        _draw_maps(row_panels, row, scaled_to, which)
    if row_key and has_sections:
        _draw_last_row(panels[-1], maps, row_key, latitudes)
    figure.suptitle(_title(maps, estimator), fontsize=10)
    return figure


def _choose_estimator(maps: xarray.Dataset, wanted: str | None) -> str:
    """Return the estimator that was asked for, or else the first that the maps have."""
    offered = [name for name in _ESTIMATOR_TITLES if f"{name}_variance" in maps]
    if not wanted and offered:
        return offered[0]
    if wanted is None or wanted not in offered:
        raise ValueError(
            f"The maps have no {wanted or 'error'} estimate to draw. They have: "
            f"{', '.join(offered) or 'none'}."
        )
    return wanted


def _keep_one_key(maps: xarray.Dataset) -> tuple[xarray.Dataset, str | None]:
    """Return the maps with at most one key, along which the rows run, and its name.

    That key is the vertical one, or else the longest. Every other key is fixed at its
    value with the most observations.
    """
    keys = [str(dim) for dim in maps["count"].dims if dim not in ("lat", "lon")]
    vertical = next((key for key in keys if key in _VERTICAL_UNITS), None)
    row_key = vertical or max(keys, key=lambda key: maps.sizes[key], default=None)
    for key in keys:
        if key != row_key:
            maps = maps.isel({key: _counts_along(maps, key).argmax()})
    return maps, row_key


def _with_fields_to_draw(maps: xarray.Dataset, estimator: str) -> xarray.Dataset:
    """Add an estimator's `std`, half its interval as `margin`, and `is_negative`."""
    std, low, high = (
        maps[f"{estimator}_{part}"].clip(0) ** 0.5
        for part in ("variance", "low", "high")
    )
    is_negative = maps[f"{estimator}_variance"] < 0
    return maps.assign(std=std, margin=(high - low) / 2, is_negative=is_negative)


def _choose_rows(
    maps: xarray.Dataset, row_key: str | None, depths: Sequence[float]
) -> list[xarray.Dataset]:
    """Return each row's maps: the layers nearest the `depths`, or the first few."""
    if row_key is None:
        return [maps]
    if row_key in _VERTICAL_UNITS:
        indices = _nearest_with_data(maps, row_key, depths)
    else:
        indices = range(min(maps.sizes[row_key], _MOST_ROWS))
    return [maps.isel({row_key: index}) for index in indices]


def _title(maps: xarray.Dataset, estimator: str) -> str:
    """Return the title, which names the variable and every key that is fixed."""
    fixed_keys = [
        _describe_key(maps, str(key))
        for key, value in maps.coords.items()
        if not value.ndim
    ]
    subject = comma_separated(plain(maps.attrs.get("variable", "")), *fixed_keys)
    if subject:
        subject = f": {subject}"
    if estimator == "recommended":
        first_line = f"Recommended error{subject}. White boxes have no estimate."
        return "\n".join([first_line, *describe_bases(maps)])
    return (
        f"Error by {_ESTIMATOR_TITLES[estimator]}{subject}. White boxes have no "
        "estimate, and dotted ones a negative one."
    )


def _counts_along(maps: xarray.Dataset, dim: str) -> NDArray:
    """Return the number of observations at each place along one axis."""
    return maps["count"].transpose(dim, ...).values.reshape(maps.sizes[dim], -1).sum(1)


def _nearest_with_data(
    maps: xarray.Dataset, dim: str, wanted: Sequence[float]
) -> list[int]:
    """Return the indices of the cells with data that are nearest to some values.

    No cell is chosen twice, and the indices are sorted.
    """
    counts = _counts_along(maps, dim)
    # A section along a thinly observed latitude would be mostly empty.
    too_few = 0.2 * counts.max() if dim == "lat" else 0
    with_data = np.flatnonzero(counts > too_few)
    if dim == "level":  # A depth says nothing about the number of a level.
        wanted = np.quantile(maps[dim].values[with_data], [0.2, 0.8]).tolist()
    edges = _cell_edges(maps, dim)
    starts, ends = edges[with_data], edges[with_data + 1]
    chosen: list[int] = []
    for value in np.ravel(wanted).tolist()[: with_data.size]:
        # A value on an edge belongs to the cell that starts there.
        distance = np.maximum(starts - value, value + 1e-9 - ends)
        nearest_first = with_data[distance.argsort()]
        chosen.append(next(index for index in nearest_first if index not in chosen))
    return sorted(chosen)


def _cell_edges(maps: xarray.Dataset, dim: str) -> NDArray:
    """Return the edges along an axis, from its bounds or else between its values."""
    if (bounds := maps.get(f"{dim}_bounds")) is not None:
        return np.append(bounds.values[:, 0], bounds.values[-1, 1])
    values = maps[dim].values
    return np.r_[values[0] - 0.5, (values[1:] + values[:-1]) / 2, values[-1] + 0.5]


def _describe_key(maps: xarray.Dataset, key: str) -> str:
    """Name the one value that the maps have of a key, as "0-50 m" or "season JJA"."""
    if key in _VERTICAL_UNITS and f"{key}_bounds" in maps:
        start, end = maps[f"{key}_bounds"].values
        return f"{start:g}-{end:g} {_VERTICAL_UNITS[key]}".strip()
    return plain(f"{key} {maps[key].values}")


def _with_data_units(label: str, maps: xarray.Dataset) -> str:
    """Add the observations' units to a label, if they are known."""
    units = maps.get("background_departure_std", maps["count"]).attrs.get("units")
    return f"{label} ({plain(units)})" if units else label


def _draw_boxes(
    panel: Axes,
    y_edges: NDArray,
    field: xarray.DataArray,
    *,
    scaled_to: xarray.Dataset,
    label: str,
    colours: str,
) -> None:
    """Draw a field on boxes against longitude, with a colour bar.

    The colours span the positive values of the same field in `scaled_to`.
    """
    values = scaled_to[field.name].values
    values = values[values > 0]
    low, high = np.percentile(values, [1, 99]) if values.size else (1, 1)
    is_log = field.name in ("count", "margin") and high > 10 * low
    mesh = panel.pcolormesh(
        _cell_edges(scaled_to, "lon"),
        y_edges,
        field.values,
        cmap=colours,
        norm=LogNorm(low, high) if is_log else Normalize(0, high),
        rasterized=True,
    )
    extend = "max" if (values > high).any() else "neither"
    bar = panel.figure.colorbar(mesh, ax=panel, extend=extend, pad=0.02)
    if is_log:
        bar.minorticks_off()
        bar.locator = LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
        bar.formatter = StrMethodFormatter("{x:g}")
    bar.set_label(label, fontsize=8)
    bar.ax.tick_params(labelsize=8)
    panel.tick_params(labelsize=8)
    label_in_degrees(panel.xaxis, "WE", 6, _DEGREE_STEPS)


def _draw_maps(
    panels: Sequence[Axes], maps: xarray.Dataset, scaled_to: xarray.Dataset, which: str
) -> None:
    """Draw one row: the counts, the error and its uncertainty, over ETOPO5's land."""
    lon_edges = _cell_edges(maps, "lon")
    lat_edges = _cell_edges(maps, "lat")
    lon = np.linspace(lon_edges[0], lon_edges[-1], 600)
    lat = np.linspace(lat_edges[0], lat_edges[-1], 300).clip(-90, 90)
    is_land = sea_depth(lon, lat) == 0
    land = np.ma.masked_array(is_land, ~is_land)

    count = maps["count"].where(maps["count"] > 0)
    std_label = _with_data_units("standard deviation", maps)
    margin_label = _with_data_units("half the 95% interval", maps)
    columns = (
        (count, "Observations", "count", "viridis"),
        (maps["std"], "Error", std_label, "plasma"),
        (maps["margin"], "Its uncertainty", margin_label, "YlOrBr"),
    )
    for panel, (field, title, label, colours) in zip(panels, columns, strict=True):
        _draw_boxes(
            panel, lat_edges, field, scaled_to=scaled_to, label=label, colours=colours
        )
        grey = ListedColormap(["0.8"])
        panel.pcolormesh(lon, lat, land, cmap=grey, rasterized=True, zorder=0)
        if is_land.any() and not is_land.all():
            panel.contour(lon, lat, is_land, [0.5], colors="0.25", linewidths=0.3)
        panel.set_title(comma_separated(title, which), loc="left", fontsize=9)
        panel.set_xlim(lon_edges[0], lon_edges[-1])
        panel.set_ylim(lat_edges[0], lat_edges[-1])
        label_in_degrees(panel.yaxis, "SN", 6, _DEGREE_STEPS)
    row, column = np.nonzero(maps["is_negative"].values)
    panels[1].scatter(maps["lon"][column], maps["lat"][row], 3, "w", linewidths=0)


def _draw_last_row(
    panels: Sequence[Axes],
    maps: xarray.Dataset,
    vertical: str,
    latitudes: Sequence[float],
) -> None:
    """Draw up to two sections and Karspeck's shares, and hide any panel left over."""
    edges = _cell_edges(maps, vertical)
    rows = _nearest_with_data(maps, "lat", latitudes)
    drawn = []
    for panel, row in zip(panels[:2], rows, strict=False):
        _draw_section(panel, maps.isel(lat=row), edges)
        drawn.append(panel)
    if "karspeck_model_share" in maps:
        _draw_shares(panels[2], maps, edges)
        drawn.append(panels[2])
    for panel in panels:
        panel.set_visible(panel in drawn)
        _finish_vertical_axis(panel, vertical, edges)


def _draw_section(panel: Axes, section: xarray.Dataset, edges: NDArray) -> None:
    """Draw the error along one row of boxes, whose layers have these `edges`."""
    label = _with_data_units("standard deviation", section)
    _draw_boxes(
        panel, edges, section["std"], scaled_to=section, label=label, colours="plasma"
    )
    south, north = (degree_label(lat, "SN") for lat in section["lat_bounds"].values)
    panel.set_title(f"Error, {south} to {north}", loc="left", fontsize=9)


def _draw_shares(panel: Axes, maps: xarray.Dataset, edges: NDArray) -> None:
    """Stack the three shares of the variance of Karspeck's estimate, in each layer."""
    left = np.zeros(edges.size - 1)
    for name, label in _SHARE_LABELS.items():
        share = 100 * maps[f"karspeck_{name}_share"].mean(["lat", "lon"]).values
        panel.barh(edges[:-1], share, np.diff(edges), left, align="edge", label=label)
        left = left + share
    panel.set_title("Variance of Karspeck's estimate, by error", loc="left", fontsize=9)
    panel.set_xlabel("share (%), mean over boxes", fontsize=8)
    panel.set_xlim(0, 100)
    panel.tick_params(labelsize=8)
    panel.legend(fontsize=8, loc="lower left")


def _finish_vertical_axis(panel: Axes, vertical: str, edges: NDArray) -> None:
    """Label the vertical axis, and turn it so that up is up."""
    if vertical == "depth" and edges[-1] > 10 * edges[1] and edges[0] >= 0:
        # The upper ocean has the thin layers, and most of the error.
        panel.set_yscale("function", functions=(lambda z: np.abs(z) ** 0.5, np.square))
        panel.set_yticks(edges[:: 1 + edges.size // 12])
    if vertical == "height":
        panel.set_ylim(edges[0], edges[-1])
    else:
        panel.set_ylim(edges[-1], edges[0])
    units = _VERTICAL_UNITS[vertical]
    panel.set_ylabel(f"{vertical} ({units})" if units else vertical, fontsize=8)
