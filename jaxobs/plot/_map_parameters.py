"""The figure of a map's parameters, where they vary in space."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from jaxobs.plot._panels import draw_stations, finish_panel, height_over_width
from jaxobs.plot._sea import add_colour_bar, draw_field
from jaxobs.plot._selection import (
    levels_of,
    observations_of,
    positions_on,
    select_keys,
    spread_indices,
    used_observations,
)
from jaxobs.plot._straightened import straightened
from jaxobs.plot._text import comma_separated, key_label, plain

NO_FIELDS = (
    "This map's parameters are not fields to draw. They are only for maps of two "
    "horizontal axes that are fitted, and are neither `stationary` nor `three_d`."
)
_TITLES_AND_COLOURS = {
    "length_field": ("Correlation length", "viridis"),
    "aspect_field": ("Length along x over that along y", "PuOr_r"),
    "variance_field": ("Standard deviation of the field", "magma_r"),
    "noise_field": ("Standard deviation of the noise", "magma_r"),
}
_VARIANCES = ("variance_field", "noise_field")  # Their square roots are drawn.
_MOST_LEVELS = 4
_LEAST_FACTOR = 1.5  # Between the middle of a colour scale and either end.


def map_parameters(
    result: xarray.DataTree, *, select: Mapping[str, Any] | None = None
) -> Figure:
    """Draw the length, aspect ratio, variance and noise that a map's fit has learnt.

    Each parameter that was fitted as a field has a panel:

    - The correlation length says how far an observation's influence reaches.
    - The aspect ratio is the length along x over that along y. Above 1, the features
      are drawn out from west to east.
    - The standard deviation of the field says how much it varies about its background.
    - The standard deviation of the noise is the error of one observation, which
      includes the features that are too small for the map.

    Dots mark the observations, away from which each parameter tends to its typical
    value. A title ends in "constant" if the fit found no variation. The colour scales
    are logarithmic, and reach at least a factor of 1.5 each way, so that a slight
    variation looks slight. Up to four levels each have a row.

    Args:
        result: A result of `xr.map_observations`, or its file as opened by
            `xarray.open_datatree`.
        select: The levels to draw, such as `{"depth": [10]}`. By default they are
            spread evenly over those of the result.

    Returns:
        The figure. Save it with its `savefig`.

    Raises:
        ValueError: If no parameter is a field. That is so if all were given, or if the
            map is `stationary`, `three_d` or along one axis.

    Examples:
        The four stations are made up. Only the noise is fitted, so it alone is drawn.

        >>> import warnings
        >>> import numpy as np
        >>> import pandas
        >>> import xarray
        >>> from jaxobs import plot, xr
        >>> axis = np.arange(6.0)
        >>> sea = xarray.DataArray(np.ones((6, 6), bool), {"y": axis, "x": axis})
        >>> stations = pandas.DataFrame(
        ...     {"x": [1, 2, 4, 3], "y": [1, 4, 2, 3], "sst": [14.0, 15.2, 15.6, 15.5]}
        ... )
        >>> with warnings.catch_warnings(action="ignore"):  # Of so few data.
        ...     result = xr.map_observations(
        ...         stations, "sst", grid=sea, length=2, variance=1
        ...     )
        >>> (panel,) = plot.map_parameters(result).axes
        >>> print(panel.get_title("left"))
        Standard deviation of the noise
    """
    result = straightened(result)
    parameters = result.children["parameters"].to_dataset()
    mask = result.to_dataset()["mask"]
    names = [name for name in _TITLES_AND_COLOURS if name in parameters]
    if not names or parameters[names[0]].dims[-1] not in ("lon", "x") or mask.ndim < 2:
        raise ValueError(NO_FIELDS)
    fields = select_keys(parameters[names].assign(mask=mask), select)
    levels = spread_indices(fields.sizes.get("depth", 1), _MOST_LEVELS)
    figure, panels = _layout(fields, len(levels), len(names))

    obs = used_observations(result)
    for level, row in zip(levels, panels, strict=True):
        at_level = fields.isel(depth=level, missing_dims="ignore")
        stations = observations_of(obs, at_level, levels_of(parameters))
        for name, panel in zip(names, row, strict=True):
            _draw_parameter(panel, at_level, name, stations, _units_of(result, name))
    figure.suptitle(f"Parameters of the {plain(result.attrs['title'])}", fontsize=10)
    return figure


def _layout(
    fields: xarray.Dataset, level_count: int, parameter_count: int
) -> tuple[Figure, NDArray]:
    """Return a figure, and its panels on (level, parameter).

    Each level has a row, but the panels of a single level lie two abreast.
    """
    count = level_count * parameter_count
    across = min(parameter_count, 2) if level_count == 1 else parameter_count
    down = math.ceil(count / across)
    width = 5 if across < 3 else 3.4
    aspect = height_over_width(fields, 0.3, 1.5)
    size = (width + 1) * across, (width * aspect + 0.35) * down + 0.5
    figure = Figure(size, dpi=150, layout="constrained")
    panels = figure.subplots(down, across, squeeze=False).ravel()
    for panel in panels[:count]:
        panel.set_box_aspect(aspect)
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count].reshape(level_count, parameter_count)


def _units_of(result: xarray.DataTree, name: str) -> str:
    """Return the units in which a parameter is drawn, or nothing if it has none."""
    parameters = result.children["parameters"]
    if name not in _VARIANCES:
        units = parameters[name].attrs.get("units", "")
    elif parameters.attrs["transform"] == "log":
        units = ""
    else:
        units = result["analysis"].attrs.get("units", "")
    return "" if units == "1" else plain(units)


def _draw_parameter(
    panel: Axes, fields: xarray.Dataset, name: str, stations: xarray.Dataset, units: str
) -> None:
    """Draw one parameter at one level, with the stations."""
    title, colours = _TITLES_AND_COLOURS[name]
    field = fields[name] ** 0.5 if name in _VARIANCES else fields[name]
    values = field.values
    norm = _log_range(values, centre=1 if name == "aspect_field" else None)
    mesh = draw_field(panel, field, cmap=colours, norm=norm)
    size = np.clip(600 / max(stations.sizes["obs"], 1), 0.1, 2)
    draw_stations(panel, positions_on(fields, stations), size, "0.4", rasterized=True)
    add_colour_bar(panel, mesh, units, values)
    if "depth" in fields:
        title = comma_separated(title, key_label(fields["depth"]))
    if np.nanmax(values) < 1.001 * np.nanmin(values):
        title += ": constant"
    finish_panel(panel, fields, title)


def _log_range(values: NDArray, centre: float | None) -> LogNorm:
    """Return a logarithmic scale about a centre, which by default is the values' own.

    It has a least width, so that a nearly constant field does not fill all of it.
    """
    low, high = np.nanpercentile(values, [0.5, 99.5])
    centre = centre or float(np.sqrt(low * high))
    factor = max(high / centre, centre / low, _LEAST_FACTOR)
    return LogNorm(centre / factor, centre * factor)
