"""What the panels of maps share: their shape, their axes and their stations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import (
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullLocator,
    StrMethodFormatter,
)
from numpy.typing import NDArray

from jaxobs.plot._land import draw_land
from jaxobs.plot._straightened import IS_POLAR
from jaxobs.plot._text import degree_label


def height_over_width(
    fields: xarray.Dataset, least: float = 0, most: float = np.inf
) -> float:
    """Return a map's true proportions at its middle latitude, within two bounds."""
    y, x = (fields[name] for name in fields["mask"].dims[-2:])
    stretch = 1 / np.cos(np.radians(y.values.mean())) if x.name == "lon" else 1
    return float(np.clip(stretch * np.ptp(y.values) / np.ptp(x.values), least, most))


def draw_stations(
    panel: Axes,
    positions: tuple[NDArray, NDArray],
    size: float,
    colour: str = "black",
    **style: Any,
) -> None:
    """Put a dot of `size` square points at each position, above the field and land."""
    panel.scatter(*positions, size, colour, linewidths=0, zorder=3, **style)


def finish_panel(
    panel: Axes, fields: xarray.Dataset, title: str, longitude_steps: int = 5
) -> None:
    """Draw the land on a panel of one level, and give the panel its title and axes."""
    y, x = (fields[name] for name in fields["mask"].dims)
    draw_land(panel, fields["mask"])
    panel.set_title(title, loc="left", fontsize=9)
    panel.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    panel.tick_params(labelsize=8)
    if x.name == "lon":
        label_in_degrees(panel.xaxis, "WE", longitude_steps)
        label_in_degrees(panel.yaxis, "SN")
    elif IS_POLAR in x.attrs:
        panel.set(xticks=[], yticks=[])
    else:
        panel.set(xlabel=x.name, ylabel=y.name)
    panel.label_outer()


def label_in_degrees(
    axis: Axis,
    sides: str,
    most_steps: int = 5,
    step_sizes: Sequence[int] = (1, 2, 3, 5, 10),
) -> None:
    """Label an axis of longitude or of latitude, whose `sides` are "WE" or "SN".

    The ticks are one of the `step_sizes` apart, times a power of ten.
    """
    axis.set_major_locator(MaxNLocator(most_steps, steps=step_sizes))
    axis.set_major_formatter(FuncFormatter(lambda angle, _: degree_label(angle, sides)))


def label_log_axis(axis: Axis, low: Any, high: Any) -> None:
    """Label a logarithmic axis with plain numbers, however narrow its range is."""
    if high < 5 * low:
        axis.set_major_locator(MaxNLocator(5))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())
