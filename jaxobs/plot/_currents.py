"""The figure of a current: its arrows over its speed, and its error."""

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxobs.geometry._stereographic import from_stereographic
from jaxobs.plot._climatology import evenly
from jaxobs.plot._panels import robust_range
from jaxobs.plot._sea import (
    colour_bar,
    finish_panel,
    height_over_width,
    positions_on,
    rows_of,
)
from jaxobs.plot._straightened import IS_POLAR
from jaxobs.plot._text import key_label, plain

_MOST_MAPS, _ARROWS = 4, 28


def currents(
    fields: xarray.Dataset, obs: xarray.Dataset, levels: np.ndarray, colours: dict
) -> Figure:
    """Give a row to each of up to four maps. `colours` are those of the speed."""
    keys = fields["analysis"].dims[1:-2]
    places = list(np.ndindex(*(fields.sizes[key] for key in keys)))
    maps = [
        fields.isel(dict(zip(keys, places[k], strict=True)))
        for k in evenly(len(places), _MOST_MAPS)
    ]
    shape, across = (
        float(np.clip(height_over_width(fields), 0.3, 1.6)),
        1 + ("error_std" in fields),
    )
    size = 6.2 * across, (5 * shape + 0.4) * len(maps) + 0.5
    figure = Figure(size, dpi=160, layout="constrained")
    units = plain(fields["analysis"].attrs.get("units", ""))
    y, x = (fields[dim].values for dim in fields["analysis"].dims[-2:])
    for panels, one in zip(
        figure.subplots(len(maps), across, squeeze=False), maps, strict=True
    ):
        name = "".join(f", {key_label(one[key])}" for key in keys)
        speed = np.hypot(*one["analysis"].values)
        mesh = panels[0].pcolormesh(x, y, speed, rasterized=True, **colours)
        _draw_arrows(panels[0], one, colours["norm"].vmax)
        panels[0].set_box_aspect(shape)
        colour_bar(panels[0], mesh, units, speed)
        finish_panel(panels[0], one, f"Speed{name}")
        if across > 1:
            error = np.hypot(*one["error_std"].values)
            norm = robust_range(error, low=0)
            mesh = panels[1].pcolormesh(
                x, y, error, cmap="OrRd", norm=norm, rasterized=True
            )
            stations = positions_on(one, rows_of(obs, one, levels))
            dot = np.clip(1500 / max(stations[0].size, 1), 0.1, 2)
            panels[1].scatter(*stations, dot, "black", linewidths=0, zorder=3)
            panels[1].set_box_aspect(shape)
            colour_bar(panels[1], mesh, units, error)
            finish_panel(panels[1], one, f"Rms error of the vector{name}")
    figure.suptitle(plain(fields.attrs["title"]), fontsize=10)
    return figure


def _draw_arrows(panel: Axes, fields: xarray.Dataset, fastest: float) -> None:
    dims = fields["analysis"].dims[-2:]
    counts = _ARROWS * np.sqrt(height_over_width(fields)) ** np.array([1, -1])
    steps = {
        dim: slice(None, None, max(round(fields.sizes[dim] / count), 1))
        for dim, count in zip(dims, counts, strict=True)
    }
    some = fields["analysis"].isel(steps)
    x, y = np.meshgrid(some[dims[1]], some[dims[0]])
    flow = some.values[0] + 1j * some.values[1]
    if IS_POLAR in fields[dims[1]].attrs:
        flow = flow * np.exp(1j * np.radians(from_stereographic(x, y)[0]))
    panel.quiver(
        x,
        y,
        flow.real,
        flow.imag,
        scale=0.7 * counts[1] * fastest,
        pivot="middle",
        width=0.003,
    )
