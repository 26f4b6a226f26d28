"""The figure of a current: its arrows over its speed, and its error."""

from collections.abc import Sequence

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from jaxobs.geometry._stereographic import from_stereographic
from jaxobs.plot._panels import draw_stations, finish_panel, height_over_width
from jaxobs.plot._sea import add_colour_bar, colour_scale, error_scale
from jaxobs.plot._selection import observations_of, positions_on, spread_over_keys
from jaxobs.plot._straightened import IS_POLAR
from jaxobs.plot._text import key_label, plain

_MOST_MAPS = 4
_ARROWS_ACROSS = 28  # On a square map. Other shapes get as many arrows in all.


def current_figure(
    fields: xarray.Dataset,
    obs: xarray.Dataset,
    levels: NDArray,
    colours: str | None,
    limits: Sequence[float] | None,
) -> Figure:
    """Draw a row for each of up to four maps, with the current and then its error.

    Args:
        fields: The maps to draw, whose first axis has the two components.
        obs: The observations that were used.
        levels: All the result's depths, of which the `fields` may have only some.
        colours: The name of the speed's colour map, if the user chose one.
        limits: The speeds at the ends of its scale, if the user chose them.
    """
    speeds = np.hypot(*fields["analysis"].values)
    limits = limits or (0, np.nanpercentile(speeds, 99))
    scale = colour_scale([speeds], colours or "YlGnBu", limits=limits)
    units = plain(fields["analysis"].attrs.get("units", ""))
    y, x = (fields[dim].values for dim in fields["analysis"].dims[-2:])
    keys = fields["analysis"].dims[1:-2]
    maps = spread_over_keys(fields, keys, _MOST_MAPS)

    has_errors = "error_std" in fields
    across = 2 if has_errors else 1
    aspect = height_over_width(fields, 0.3, 1.6)
    size = 6.2 * across, (5 * aspect + 0.4) * len(maps) + 0.5
    figure = Figure(size, dpi=160, layout="constrained")
    rows = figure.subplots(len(maps), across, squeeze=False)
    for panel in rows.flat:
        panel.set_box_aspect(aspect)

    for panels, one_map in zip(rows, maps, strict=True):
        which = "".join(f", {key_label(one_map[key])}" for key in keys)
        speed = np.hypot(*one_map["analysis"].values)
        mesh = panels[0].pcolormesh(x, y, speed, rasterized=True, **scale)
        _draw_arrows(panels[0], one_map, fastest=scale["norm"].vmax)
        add_colour_bar(panels[0], mesh, units, speed)
        finish_panel(panels[0], one_map, f"Speed{which}")
        if has_errors:
            stations = observations_of(obs, one_map, levels)
            _draw_error(panels[1], one_map, stations, units)
            finish_panel(panels[1], one_map, f"Rms error of the vector{which}")
    figure.suptitle(plain(fields.attrs["title"]), fontsize=10)
    return figure


def _draw_error(
    panel: Axes, fields: xarray.Dataset, stations: xarray.Dataset, units: str
) -> None:
    """Draw the root of the sum of the components' error variances, and the stations."""
    y, x = (fields[dim].values for dim in fields["error_std"].dims[-2:])
    error = np.hypot(*fields["error_std"].values)
    mesh = panel.pcolormesh(x, y, error, rasterized=True, **error_scale(error))
    size = np.clip(1500 / max(stations.sizes["obs"], 1), 0.1, 2)
    draw_stations(panel, positions_on(fields, stations), size)
    add_colour_bar(panel, mesh, units, error)


def _draw_arrows(panel: Axes, fields: xarray.Dataset, fastest: float) -> None:
    """Draw arrows at some nodes. One of the `fastest` speed is about 1.4 gaps long."""
    y_name, x_name = fields["analysis"].dims[-2:]
    stretch = np.sqrt(height_over_width(fields))
    counts = {y_name: _ARROWS_ACROSS * stretch, x_name: _ARROWS_ACROSS / stretch}
    strides = {
        dim: slice(None, None, max(round(fields.sizes[dim] / count), 1))
        for dim, count in counts.items()
    }
    thinned = fields["analysis"].isel(strides)
    x, y = np.meshgrid(thinned[x_name], thinned[y_name])
    eastward, northward = thinned.values
    flow = eastward + 1j * northward
    if IS_POLAR in fields[x_name].attrs:
        # On a polar map, east is turned from the x axis by the longitude.
        lon, _ = from_stereographic(x, y)
        flow = flow * np.exp(1j * np.radians(lon))
    panel.quiver(
        x,
        y,
        flow.real,
        flow.imag,
        scale=0.7 * counts[x_name] * fastest,
        pivot="middle",
        width=0.003,
    )
