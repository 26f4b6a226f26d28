"""The figure of what is taken from a map: means, a trend, a section, the sea floor."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import NDArray

from jaxobs._stats import Z_95
from jaxobs.plot._land import LAND_COLOUR
from jaxobs.plot._panels import finish_panel, height_over_width
from jaxobs.plot._sea import add_colour_bar, draw_field, hatch, robust_range
from jaxobs.plot._selection import select_keys
from jaxobs.plot._straightened import straightened
from jaxobs.plot._text import HATCHING_NOTE, key_label, plain

NO_PRODUCTS = (
    "This map has no products to draw. Give `times`, `average`, `section` or "
    "`sea_floor`, or map by year."
)


class _Product(NamedTuple):
    """A panel: the function that draws it, its data, and its height over width."""

    draw: Callable[[Axes, xarray.Dataset, Mapping[str, Any]], None]
    dataset: xarray.Dataset
    aspect: float


def map_products(
    result: xarray.DataTree, *, select: Mapping[str, Any] | None = None
) -> Figure:
    """Draw a map's regional means, trend, section and sea floor, where it has them.

    Each product has a panel, in this order:

    - The means over the regions of `average` have their 95% intervals. They run along
      the result's first key, such as time or depth. A current has a panel for each
      component.
    - The trend of a series of maps is the change in a year. It is hatched where its 95%
      interval holds zero, so trust its sign only elsewhere.
    - The `section` runs along its path and down through the levels. It is grey where it
      has no value, as below the floor, and is hatched where the data do not halve the
      error variance.
    - The `sea_floor` is the map at each node's deepest level. It is blank where the
      floor lies far below that level.

    Args:
        result: A result of `xr.map_observations`, or its file as opened by
            `xarray.open_datatree`.
        select: One value of each key that a panel does not run along, such as
            `{"depth": 100}`. By default it is the first level, season or time.

    Returns:
        The figure. Save it with its `savefig`.

    Raises:
        ValueError: If the result has none of these products, or lacks what `select`
            names.

    Examples:
        The four stations are made up. The one mark is the mean of the whole sea.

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
        ...     stations, "sst", grid=sea, length=2, variance=1, noise=0.1,
        ...     average="all",
        ... )
        >>> (panel,) = plot.map_products(result).axes
        >>> print(f"{panel.get_title('left')}: {panel.lines[0].get_ydata()[0]:.0f}")
        Area mean with its 95% interval: 15
    """
    result = straightened(result)
    select_keys(result.to_dataset(), select)  # Only to check it. Each panel selects.
    products = _products_in(result)
    if not products:
        raise ValueError(NO_PRODUCTS)
    heights = [7 * product.aspect + 0.5 for product in products]
    figure = Figure((8.5, sum(heights) + 0.4), dpi=160, layout="constrained")
    subfigures = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)
    for product, subfigure in zip(products, subfigures.flat, strict=True):
        product.draw(subfigure.subplots(), product.dataset, select or {})
    figure.suptitle(plain(result.attrs["title"]), fontsize=10)
    return figure


def _products_in(result: xarray.DataTree) -> list[_Product]:
    """List the panels that a result has the data for, from the top down."""
    root = result.to_dataset()
    map_aspect = height_over_width(root, 0.3, 0.9) if root["mask"].ndim > 1 else 0
    products = []
    if "average" in result.children:
        means = result.children["average"].to_dataset()
        for index in range(means.sizes.get("component", 1)):
            component = means.isel(component=[index], missing_dims="ignore")
            products.append(_Product(_draw_means, component, 0.4))
    if "trend" in root and root["mask"].ndim > 1:
        trend = root[["trend", "trend_error_std", "mask"]]
        products.append(_Product(_draw_trend, trend, map_aspect))
    if "section" in result.children:
        section = result.children["section"].to_dataset()
        products.append(_Product(_draw_section, section, 0.45))
    if "sea_floor" in result.children:
        surface = root["mask"].isel(depth=0, drop=True)
        floor = result.children["sea_floor"].to_dataset().assign(mask=surface)
        products.append(_Product(_draw_sea_floor, floor, map_aspect))
    return products


def _choose_one(
    dataset: xarray.Dataset, keys: Sequence[Hashable], select: Mapping[str, Any]
) -> tuple[xarray.Dataset, str]:
    """Take the selected value of each key, or else its first.

    Also return the choice as the end of a title, such as ", season DJF, 100 m".
    """
    chosen = dataset.sel({key: value for key, value in select.items() if key in keys})
    chosen = chosen.isel(dict.fromkeys(keys, 0), missing_dims="ignore")
    return chosen, "".join(f", {key_label(chosen[key])}" for key in keys)


def _units_of(field: xarray.DataArray) -> str:
    """Return a field's units as a label, which is empty for a pure number.

    A trend's units, such as "(degC) year-1", become "degC per year".
    """
    units = field.attrs.get("units", "1")
    if units == "year-1":
        return "per year"
    if rate := re.fullmatch(r"\((.*)\) year-1", str(units)):
        units = f"{rate[1]} per year"
    return "" if units == "1" else plain(units)


def _axis_label(coordinate: xarray.DataArray) -> str:
    """Return a coordinate's name, with any units in brackets, as in "depth (m)"."""
    name = plain(coordinate.name)
    units = _units_of(coordinate)
    return f"{name} ({units})" if units else name


def _draw_means(panel: Axes, means: xarray.Dataset, select: Mapping[str, Any]) -> None:
    """Draw each region's mean along the first key, or with no key, side by side."""
    dims = means["area_mean"].dims
    keys = [dim for dim in dims if dim not in ("region", "component")]
    along = keys[0] if keys else "region"
    fixed = [dim for dim in dims if dim not in ("region", along)]
    means, which = _choose_one(means, fixed, select)
    x = means[along].values
    if keys:
        for region in means["region"].values:
            _draw_mean(panel, x, means.sel(region=region), plain(region))
    else:
        _draw_mean(panel, x, means, label=None)

    if x.dtype.kind == "M":
        panel.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    else:
        panel.set_xlabel(_axis_label(means[along]), fontsize=8)
    if keys and means.sizes["region"] > 1:
        panel.legend(fontsize=8, frameon=False)
    panel.set_ylabel(_units_of(means["area_mean"]), fontsize=8)
    panel.tick_params(labelsize=8)
    panel.set_title(f"Area mean with its 95% interval{which}", loc="left", fontsize=9)


def _draw_mean(
    panel: Axes, x: NDArray, means: xarray.Dataset, label: str | None
) -> None:
    """Draw a curve with a band along numbers or dates, or else marks with bars."""
    mean = means["area_mean"].values
    margin = Z_95 * means["area_mean_error_std"].values
    if x.dtype.kind in "fiM" and x.size > 1:
        panel.plot(x, mean, marker="." if x.size < 40 else "", label=label)
        panel.fill_between(x, mean - margin, mean + margin, alpha=0.25, linewidth=0)
    else:
        names = [plain(value) for value in x]
        panel.errorbar(names, mean, margin, fmt="o", capsize=3, label=label)


def _draw_trend(panel: Axes, fields: xarray.Dataset, select: Mapping[str, Any]) -> None:
    """Draw the change in a year, hatched where it cannot be told from zero."""
    fields, which = _choose_one(fields, fields["trend"].dims[:-2], select)
    size = abs(fields["trend"])
    norm = CenteredNorm(halfrange=np.nanpercentile(size.values, 99))
    _draw_map(panel, fields, "trend", cmap="RdBu_r", norm=norm)
    may_be_zero = size < Z_95 * fields["trend_error_std"]
    hatch(panel, may_be_zero.where(fields["mask"] == 1))
    title = f"Change in a year{which}. Hatched: its 95% interval holds zero"
    finish_panel(panel, fields, title)


def _draw_sea_floor(
    panel: Axes, fields: xarray.Dataset, select: Mapping[str, Any]
) -> None:
    """Draw the map at each node's deepest level."""
    fields, which = _choose_one(fields, fields["analysis"].dims[:-2], select)
    _draw_map(panel, fields, "analysis", norm=robust_range(fields["analysis"].values))
    title = f"At the deepest level{which}. Blank: the floor is far below it"
    finish_panel(panel, fields, title)


def _draw_map(panel: Axes, fields: xarray.Dataset, name: str, **scale: Any) -> None:
    """Draw one of the fields in its true proportions, with a colour bar."""
    field = fields[name]
    mesh = draw_field(panel, field, **scale)
    panel.set_box_aspect(height_over_width(fields, 0.15, 2))
    add_colour_bar(panel, mesh, _units_of(field), field.values)


def _draw_section(
    panel: Axes, section: xarray.Dataset, select: Mapping[str, Any]
) -> None:
    """Draw the map against distance and depth, hatched where it is poorly known."""
    section, which = _choose_one(section, section["analysis"].dims[:-2], select)
    field = section["analysis"]
    depth = section["depth"].values
    title = f"Section{which}"
    panel.set_facecolor(LAND_COLOUR)
    mesh = draw_field(panel, field, norm=robust_range(field.values))
    if "analysis_masked" in section:
        hatch(panel, section["analysis_masked"].isnull().where(field.notnull()))
        title += f". {HATCHING_NOTE}"
    add_colour_bar(panel, mesh, _units_of(field), field.values)
    panel.set_ylim(depth.max(), depth.min())
    panel.set_xlabel(_axis_label(section["distance"]), fontsize=8)
    panel.set_ylabel("depth (m)", fontsize=8)
    panel.tick_params(labelsize=8)
    panel.set_title(title, loc="left", fontsize=9)
