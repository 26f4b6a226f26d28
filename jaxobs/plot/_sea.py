"""Painting a field on the sea: its colours, their bar, and hatching."""

from collections.abc import Sequence
from typing import Any, Literal

import matplotlib
import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm, Normalize
from numpy.typing import NDArray

from jaxobs.plot._panels import label_log_axis


def check_colours(colours: str | None, limits: Sequence[float] | None) -> None:
    """Raise unless `colours` names a colour map and `limits` rise, where given."""
    if colours is not None and colours not in matplotlib.colormaps:
        raise ValueError(
            f"`colours` must name a colour map of Matplotlib's, such as viridis or "
            f"RdBu_r; got {colours!r}."
        )
    if limits is not None and not (
        len(limits) == 2 and -np.inf < limits[0] < limits[1] < np.inf
    ):
        raise ValueError(
            f"`limits` must be a low and a high value, got {list(limits)}."
        )


def robust_range(*arrays: NDArray, low: float | None = None) -> Normalize:
    """Return a colour range that a lagoon or an outlier cannot take over.

    It covers each array from its 1st to its 99th percentile, or starts at `low`.
    """
    ends = np.array([np.nanpercentile(array, [1, 99]) for array in arrays])
    return Normalize(ends.min() if low is None else low, ends.max())


def colour_scale(
    arrays: Sequence[NDArray],
    colours: str,
    *,
    limits: Sequence[float] | None = None,
    log: bool = False,
) -> dict[str, Any]:
    """Return the `cmap` and the `norm` that some arrays share, as Matplotlib's options.

    With `log`, the scale is logarithmic if its lower end is positive.
    """
    check_colours(colours, limits)
    norm = robust_range(*arrays) if limits is None else Normalize(limits[0], limits[1])
    if log and (norm.vmin or 0) > 0:
        norm = LogNorm(norm.vmin, norm.vmax)
    return {"cmap": colours, "norm": norm}


def error_scale(errors: NDArray) -> dict[str, Any]:
    """Return the `cmap` and the `norm` for standard deviations, which start at zero."""
    return {"cmap": "OrRd", "norm": robust_range(errors, low=0)}


def draw_field(panel: Axes, field: xarray.DataArray, **scale: Any) -> QuadMesh:
    """Colour a cell round each node of a field, whose last axis runs across."""
    y, x = (field[dim].values for dim in field.dims)
    return panel.pcolormesh(x, y, field.values, rasterized=True, **scale)


def add_colour_bar(panel: Axes, drawn: Any, label: str, *arrays: NDArray) -> None:
    """Add the colour bar of a mesh or of dots beside a panel, and as tall as it is.

    The bar is pointed at an end that some value in the `arrays` goes beyond.
    """
    norm = drawn.norm
    extend = pointed_ends(
        is_below=any((array < norm.vmin).any() for array in arrays),
        is_above=any((array > norm.vmax).any() for array in arrays),
    )
    width = 0.045 * min(panel.get_box_aspect() or 0.7, 1)
    slot = panel.inset_axes((1.02, 0, width, 1))
    bar = slot.figure.colorbar(drawn, cax=slot, extend=extend)
    bar.set_label(label, fontsize=8)
    if isinstance(norm, LogNorm):
        label_log_axis(slot.yaxis, norm.vmin, norm.vmax)
    slot.tick_params(labelsize=8, which="both")


def pointed_ends(
    *, is_below: bool, is_above: bool
) -> Literal["neither", "min", "max", "both"]:
    """Return a colour bar's `extend`, given whether values lie beyond each end."""
    if is_below:
        return "both" if is_above else "min"
    return "max" if is_above else "neither"


def poorly_known(fields: xarray.Dataset) -> xarray.DataArray:
    """Return 1 where the data do not halve the error variance, else 0; NaN on land."""
    return fields["analysis_masked"].isnull().where(fields["mask"] == 1)


def hatch(
    panel: Axes, is_hatched: xarray.DataArray, grey: str = "0.55", width: float = 0.7
) -> None:
    """Hatch the cells in which `is_hatched` is true. It may be NaN, as on land."""
    # Each node becomes three, so that the outline follows the cells up to the coast.
    y, x = (_tripled_nodes(is_hatched[dim].values) for dim in is_hatched.dims)
    cells = is_hatched.fillna(0).values.astype(float).repeat(3, 0).repeat(3, 1)
    lines = panel.contourf(x, y, cells, [0.5, 2], colors="none", hatches=["////"])
    lines.set(edgecolor=grey, linewidth=0, hatch_linewidth=width)


def _tripled_nodes(nodes: NDArray) -> NDArray:
    """Return each node between the points a third of the way to its two neighbours."""
    places = np.arange(-1, 3 * nodes.size - 1) / 3
    return np.interp(places, np.arange(nodes.size), nodes)
