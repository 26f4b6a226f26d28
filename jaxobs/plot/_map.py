"""The figure of a map: observations, analysis and error."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxobs.io._datasets import POSITION_NAMES
from jaxobs.plot._climatology import ScaleOf, climatology_figure
from jaxobs.plot._currents import current_figure
from jaxobs.plot._panels import draw_stations, finish_panel, height_over_width
from jaxobs.plot._sea import (
    add_colour_bar,
    colour_scale,
    draw_field,
    error_scale,
    hatch,
    poorly_known,
)
from jaxobs.plot._selection import (
    levels_of,
    positions_on,
    select_keys,
    used_observations,
    with_map_numbers,
)
from jaxobs.plot._straightened import straightened
from jaxobs.plot._text import HATCHING_NOTE, plain

_WIDE_BELOW = 0.7  # A map is wide if its height is below this share of its width.
_PARAMETER_TITLES = {
    "length": "length",
    "variance": "variance",
    "noise": "noise variance",
}


def analysis_map(
    result: xarray.DataTree,
    *,
    select: Mapping[str, Any] | None = None,
    colours: str | None = None,
    limits: Sequence[float] | None = None,
) -> Figure:
    """Draw a map, with its observations and its error.

    A single map has three panels, under a title that gives its parameters:

    - (a) has the observations that were used, in the same colours as the map.
    - (b) has the map. It is hatched where the data do not halve the error variance,
      which is where `analysis_masked` has no value. There the map is mostly its
      background.
    - (c) has the standard deviation of the map's error, if that was computed. The truth
      should lie within twice that of the map at about 95% of the nodes. Dots mark the
      stations, unless they are so many that they would hide the error.

    Other results have other panels:

    - A climatology or a time series has up to four levels, and up to four seasons or
      dates. Each has its map, and its error with the stations. Several levels also get
      a section, along a row of nodes that has much sea and many data. The colour scale
      is shared along a row, and differs between levels.
    - A current has arrows over its speed, beside the rms error of the vector.
    - A map along one axis is a curve through the observations, with its 95% interval.

    A colour bar is pointed at an end that some values go beyond. A map that was made
    with `log` has a logarithmic scale.

    Args:
        result: A result of `xr.map_observations`, or its file as opened by
            `xarray.open_datatree`.
        select: The levels, seasons or dates to draw, such as
            `{"depth": [10, 50], "month": 7}`. By default they are spread evenly over
            those of the result.
        colours: The name of a colour map of Matplotlib's. By default it is "plasma" for
            a temperature, "YlGnBu" for a speed, and otherwise "viridis".
        limits: The values at the low and the high end of the colour scale, in the
            data's units. By default they are the 1st and the 99th percentile, but a
            speed starts at zero.

    Returns:
        The figure. Save it with its `savefig`.

    Raises:
        ValueError: If `select` names something that the result lacks, or if `colours`
            or `limits` is not valid.

    Examples:
        The four stations are made up.

        >>> import numpy as np
        >>> import pandas
        >>> import xarray
        >>> from jaxobs import plot, xr
        >>> axis = np.arange(6.0)
        >>> sea = xarray.DataArray(np.ones((6, 6), bool), {"y": axis, "x": axis})
        >>> stations = pandas.DataFrame(
        ...     {"x": [1, 2, 4, 3], "y": [1, 4, 2, 3], "sst": [14.0, 15.2, 15.6, 15.5]}
        ... )
        >>> result = xr.map_observations(
        ...     stations, "sst", grid=sea, length=2, variance=1, noise=0.1
        ... )
        >>> figure = plot.analysis_map(result, limits=(14, 16))
        >>> for panel in figure.axes:
        ...     print(panel.get_title("left"))
        (a) 4 observations
        (b) Analysis
        (c) Error standard deviation
    """
    result = straightened(result)
    root = with_map_numbers(result)
    fields = select_keys(root, select)
    obs = used_observations(result)
    if "component" in fields.dims:
        return current_figure(fields, obs, levels_of(root), colours, limits)

    is_log = result["parameters"].attrs.get("transform") == "log"
    if is_log:
        obs["observed"] = np.exp(obs["observed"])  # The result holds the logarithms.
    label = plain(fields.attrs["variable"])
    if (units := fields["analysis"].attrs.get("units", "1")) != "1":
        label += f" ({plain(units)})"
    colours = colours or ("plasma" if "temp" in label.lower() else "viridis")
    scale_of = partial(colour_scale, colours=colours, limits=limits, log=is_log)

    has_several_maps = "count" in root and root["count"].ndim > 0
    if has_several_maps:
        return climatology_figure(fields, obs, levels_of(root), label, scale_of)
    if fields["analysis"].ndim == 1:
        figure = _curve_figure(fields, obs, label)
    else:
        figure = _single_map_figure(fields, obs, label, scale_of)
    caption = _describe_parameters(result.children["parameters"].to_dataset())
    figure.suptitle(f"{plain(fields.attrs['title'])}\n{caption}", fontsize=10)
    return figure


def _single_map_figure(
    fields: xarray.Dataset, obs: xarray.Dataset, label: str, scale_of: ScaleOf
) -> Figure:
    """Draw a panel each for the observations, the analysis and any error."""
    has_errors = "error_std" in fields
    aspect = height_over_width(fields, 0.15, 3)
    figure, panels = _layout(3 if has_errors else 2, aspect)

    analysis = fields["analysis"].values
    observed = obs["observed"].values
    scale = scale_of([analysis, observed])
    positions = positions_on(fields, obs)
    dot_size = np.clip(12_000 / observed.size, 2, 16)
    dots = panels[0].scatter(
        *positions, dot_size, observed, linewidths=0, zorder=3, **scale
    )
    add_colour_bar(panels[0], dots, label, analysis, observed)
    mesh = draw_field(panels[1], fields["analysis"], **scale)
    add_colour_bar(panels[1], mesh, label, analysis, observed)
    titles = [f"(a) {observed.size:,} observations", "(b) Analysis"]

    if has_errors:
        error = fields["error_std"]
        mesh = draw_field(panels[2], error, **error_scale(error.values))
        add_colour_bar(panels[2], mesh, label, error.values)
        if observed.size < fields["mask"].sum() / 4:  # More would hide the errors.
            draw_stations(panels[2], positions, dot_size / 8)
        titles.append(f"(c) Error standard deviation{_approximation_note(fields)}")
        is_poorly_known = poorly_known(fields)
        if is_poorly_known.mean() > 0.003:  # Fewer nodes would not show.
            hatch(panels[1], is_poorly_known)
            figure.supxlabel(HATCHING_NOTE, fontsize=8)

    longitude_steps = 9 if aspect < _WIDE_BELOW else 3
    for panel, title in zip(panels, titles, strict=True):
        finish_panel(panel, fields, title, longitude_steps)
    return figure


def _layout(count: int, aspect: float) -> tuple[Figure, list[Axes]]:
    """Lay out wide maps one above another, and tall ones side by side.

    `aspect` is a map's height over its width.
    """
    if aspect < _WIDE_BELOW:
        down, across = count, 1
        size = 7.5, count * (6 * aspect + 0.3) + 0.8
    else:
        down, across = 1, count
        size = count * (max(3.6 / aspect, 1.5) + 1.1) + 0.5, 4.7
    figure = Figure(size, dpi=200, layout="constrained")
    panels = list(figure.subplots(down, across, squeeze=False).flat)
    for panel in panels:
        panel.set_box_aspect(aspect)
    return figure, panels


def _approximation_note(fields: xarray.Dataset) -> str:
    """Return the name of the error's method in brackets, or nothing if it is exact."""
    method = fields["error_std"].attrs.get("error_method", "exact")
    return "" if method == "exact" else f" ({method})"


def _curve_figure(fields: xarray.Dataset, obs: xarray.Dataset, label: str) -> Figure:
    """Draw a map of one axis as a curve, with its interval and the observations."""
    figure = Figure((7.5, 4), dpi=200, layout="constrained")
    panel = figure.subplots()
    x = fields["x"].values
    analysis = fields["analysis"].values
    if "error_std" in fields:
        if "analysis_low" in fields:
            low, high = fields["analysis_low"].values, fields["analysis_high"].values
        else:
            margin = 1.96 * fields["error_std"].values
            low, high = analysis - margin, analysis + margin
        name = f"95% interval{_approximation_note(fields)}"
        panel.fill_between(x, low, high, alpha=0.25, linewidth=0, label=name)
    panel.plot(x, analysis, label="analysis")
    observed_x = obs[POSITION_NAMES["x"]]
    panel.plot(observed_x, obs["observed"], "k.", markersize=3, label="observations")
    panel.set(xlabel="x", ylabel=label, xlim=(x.min(), x.max()))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _describe_parameters(parameters: xarray.Dataset) -> str:
    """Return a caption such as "length 250 by 200 km, variance 0.5, ..."."""
    phrases = []
    for name, title in _PARAMETER_TITLES.items():
        parameter = parameters[name]
        if set(parameter.dims) - {"axis"}:
            continue  # It has too many values to print.
        rounded = (float(f"{value:.3g}") for value in np.ravel(parameter.values))
        numbers = " by ".join(f"{value:g}" for value in rounded)
        units = parameter.attrs.get("units", "") if name == "length" else ""
        phrases.append(f"{title} {numbers} {plain(units)}".strip())
    caption = ", ".join(phrases)
    varies_in_space = any(str(name).endswith("_field") for name in parameters.data_vars)
    return f"typical {caption}" if varies_in_space else caption
