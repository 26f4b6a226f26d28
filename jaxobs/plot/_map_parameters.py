"""The figure of a map's parameters, where they vary in space."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from jaxobs.plot._climatology import evenly
from jaxobs.plot._panels import selected
from jaxobs.plot._sea import (
    colour_bar,
    finish_panel,
    height_over_width,
    positions_on,
    rows_of,
    used_rows,
)
from jaxobs.plot._straightened import straightened
from jaxobs.plot._text import plain

NO_FIELDS = (
    "This map's parameters are not fields to draw. They are only for maps of two "
    "horizontal axes that are fitted, and are neither `stationary` nor `three_d`."
)
# For each field: its title, its colours, and the power of it that is drawn.
_PANELS = {
    "length_field": ("Correlation length", "viridis", 1),
    "aspect_field": ("Length along x over that along y", "PuOr_r", 1),
    "variance_field": ("Standard deviation of the field", "magma_r", 0.5),
    "noise_field": ("Standard deviation of the noise", "magma_r", 0.5),
}
_MOST_LEVELS, _LEAST_RANGE = 4, 1.5


def map_parameters(
    result: xarray.DataTree, *, select: Mapping[str, Any] | None = None
) -> Figure:
    """Draw the length, aspect ratio, variance and noise that a map's fit has learnt.

    Up to four levels each have a row. `select` chooses others, as `{"depth": [10]}`.
    Dots mark the observations, away from which the fields tend to their typical values.
    """
    result = straightened(result)
    parameters = result.children["parameters"].to_dataset()
    names = [name for name in _PANELS if name in parameters]
    if (
        not names
        or parameters[names[0]].dims[-1] not in ("lon", "x")
        or result["mask"].ndim < 2
    ):
        raise ValueError(NO_FIELDS)
    fields = selected(
        parameters[names].assign(mask=result.to_dataset()["mask"]), select
    )
    levels = evenly(fields.sizes.get("depth", 1), _MOST_LEVELS)
    across = min(len(names), 2) if len(levels) == 1 else len(names)
    down, width = -(-len(levels) * len(names) // across), 5 if across < 3 else 3.4
    shape = float(np.clip(height_over_width(fields), 0.3, 1.5))
    size = (width + 1) * across, (width * shape + 0.35) * down + 0.5
    figure = Figure(size, dpi=150, layout="constrained")
    panels = iter(figure.subplots(down, across, squeeze=False).flat)
    obs, depths = used_rows(result), np.ravel(parameters.get("depth", 0))
    for level in levels:
        at_level = fields.isel(depth=level, missing_dims="ignore")
        stations = positions_on(at_level, rows_of(obs, at_level, depths))
        where = f", {at_level['depth'].item():g} m" if "depth" in at_level else ""
        for name, panel in zip(names, panels, strict=False):
            (title, colours, power), field = _PANELS[name], at_level[name]
            values, (y, x) = field.values**power, (field[dim] for dim in field.dims)
            norm = _range(values, centre=1 if name == "aspect_field" else None)
            mesh = panel.pcolormesh(
                x, y, values, cmap=colours, norm=norm, rasterized=True
            )
            dot = np.clip(600 / max(stations[0].size, 1), 0.1, 2)
            panel.scatter(
                *stations, dot, "0.4", linewidths=0, zorder=3, rasterized=True
            )
            panel.set_box_aspect(shape)
            units = (
                result["analysis"].attrs.get("units", "")
                if power < 1
                else field.attrs.get("units", "")
            )
            is_plain = units == "1" or (
                power < 1 and parameters.attrs["transform"] == "log"
            )
            colour_bar(panel, mesh, "" if is_plain else plain(units), values)
            is_constant = np.nanmax(values) < 1.001 * np.nanmin(values)
            finish_panel(
                panel, at_level, title + where + ": constant" * bool(is_constant)
            )
    for spare in panels:
        spare.remove()
    figure.suptitle(f"Parameters of the {plain(result.attrs['title'])}", fontsize=10)
    return figure


def _range(values: np.ndarray, centre: float | None) -> LogNorm:
    """A field that is nearly constant must not fill the whole scale."""
    low, high = np.nanpercentile(values, [0.5, 99.5])
    centre = centre or float(np.sqrt(low * high))
    factor = max(high / centre, centre / low, _LEAST_RANGE)
    return LogNorm(centre / factor, centre * factor)
