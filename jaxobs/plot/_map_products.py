"""The figure of what is taken from a map: means, a trend, a section, the sea floor."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from jaxobs._stats import Z_95
from jaxobs.plot._panels import LAND, robust_range, selected
from jaxobs.plot._sea import colour_bar, finish_panel, hatch, height_over_width
from jaxobs.plot._straightened import straightened
from jaxobs.plot._text import key_label, plain

NO_PRODUCTS = (
    "This map has no products to draw. Give `times`, `average`, `section` or "
    "`sea_floor`, or map by year."
)


def map_products(
    result: xarray.DataTree, *, select: Mapping[str, Any] | None = None
) -> Figure:
    """Draw a map's regional means, trend, section and sea floor, where it has them.

    Each is of the first level, season or time that it does not itself run along.
    `select` chooses others, as `{"depth": 100}`.
    """
    result = straightened(result)
    root = result.to_dataset()
    selected(root, select)
    shape = (
        float(np.clip(height_over_width(root), 0.3, 0.9))
        if root["mask"].ndim > 1
        else 0
    )
    drawings: list[tuple[Callable, float]] = []

    def add(draw: Callable, dataset: xarray.Dataset, height: float) -> None:
        drawings.append((partial(draw, dataset, select or {}), height))

    if "average" in result.children:
        means = result.children["average"].to_dataset()
        for k in range(means.sizes.get("component", 1)):
            add(_means, means.isel(component=[k], missing_dims="ignore"), 0.4)
    if "trend" in root and shape:
        add(_trend, root[["trend", "trend_error_std", "mask"]], shape)
    if "section" in result.children:
        add(_section, result.children["section"].to_dataset(), 0.45)
    if "sea_floor" in result.children:
        surface = root["mask"].isel(depth=0, drop=True)
        add(
            _sea_floor,
            result.children["sea_floor"].to_dataset().assign(mask=surface),
            shape,
        )
    if not drawings:
        raise ValueError(NO_PRODUCTS)
    heights = [7 * height + 0.5 for _, height in drawings]
    figure = Figure((8.5, sum(heights) + 0.4), dpi=160, layout="constrained")
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)
    for (draw, _), part in zip(drawings, parts.flat, strict=True):
        draw(part.subplots())
    figure.suptitle(plain(root.attrs["title"]), fontsize=10)
    return figure


def _one(
    dataset: xarray.Dataset, name: str, kept: int, select: Mapping
) -> tuple[xarray.Dataset, str]:
    """Choose along all but the last `kept` axes of a variable, and name the choice."""
    dims = dataset[name].dims[: dataset[name].ndim - kept]
    one = dataset.sel({k: x for k, x in select.items() if k in dims})
    one = one.isel(dict.fromkeys(dims, 0), missing_dims="ignore")
    return one, "".join(f", {key_label(one[dim])}" for dim in dims)


def _units(field: xarray.DataArray) -> str:
    units = field.attrs.get("units", "1")
    return "" if units == "1" else plain(units)


def _means(dataset: xarray.Dataset, select: Mapping, panel: Axes) -> None:
    dims = [x for x in dataset["area_mean"].dims if x not in ("region", "component")]
    along = dims[0] if dims else "region"
    dataset = dataset.transpose(..., *dict.fromkeys(("region", along)))
    one, where = _one(dataset, "area_mean", 1 + bool(dims), select)
    x = one[along].values
    is_a_series = x.dtype.kind in "fiM" and x.size > 1
    for region in one["region"].values if dims else [slice(None)]:
        mean, std = (
            one[name].sel(region=region).values
            for name in ("area_mean", "area_mean_error_std")
        )
        label = plain(region) if dims else None
        if is_a_series:
            panel.plot(x, mean, marker="." * (x.size < 40), label=label)
            panel.fill_between(
                x, mean - Z_95 * std, mean + Z_95 * std, alpha=0.25, linewidth=0
            )
        else:
            panel.errorbar(
                [plain(str(k)) for k in x],
                mean,
                Z_95 * std,
                fmt="o",
                capsize=3,
                label=label,
            )
    if x.dtype.kind == "M":
        panel.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    else:
        panel.set_xlabel(plain(str(along)), fontsize=8)
    if dims and one.sizes["region"] > 1:
        panel.legend(fontsize=8, frameon=False)
    panel.set_ylabel(_units(one["area_mean"]), fontsize=8)
    panel.tick_params(labelsize=8)
    panel.set_title(f"Area mean with its 95% interval{where}", loc="left", fontsize=9)


def _trend(dataset: xarray.Dataset, select: Mapping, panel: Axes) -> None:
    one, where = _one(dataset, "trend", 2, select)
    trend = one["trend"]
    norm = CenteredNorm(halfrange=np.nanpercentile(np.abs(trend.values), 99))
    _draw_map(panel, one, trend, {"cmap": "RdBu_r", "norm": norm})
    hatch(panel, (abs(trend) < Z_95 * one["trend_error_std"]).where(one["mask"] == 1))
    finish_panel(
        panel, one, f"Change in a year{where}. Hatched: its 95% interval holds zero"
    )


def _sea_floor(dataset: xarray.Dataset, select: Mapping, panel: Axes) -> None:
    one, where = _one(dataset, "analysis", 2, select)
    _draw_map(
        panel, one, one["analysis"], {"norm": robust_range(one["analysis"].values)}
    )
    finish_panel(
        panel, one, f"At the deepest level{where}. Blank: the floor is far below it"
    )


def _draw_map(
    panel: Axes, fields: xarray.Dataset, field: xarray.DataArray, colours: dict
) -> None:
    y, x = (fields[dim] for dim in field.dims)
    mesh = panel.pcolormesh(x, y, field.values, rasterized=True, **colours)
    panel.set_box_aspect(np.clip(height_over_width(fields), 0.15, 2))
    colour_bar(panel, mesh, _units(field), field.values)


def _section(dataset: xarray.Dataset, select: Mapping, panel: Axes) -> None:
    one, where = _one(dataset, "analysis", 2, select)
    field, distance, depth = one["analysis"], one["distance"], one["depth"].values
    panel.set_facecolor(LAND)
    mesh = panel.pcolormesh(
        distance, depth, field.values, norm=robust_range(field.values), rasterized=True
    )
    if "analysis_masked" in one:
        hatch(panel, one["analysis_masked"].isnull().where(field.notnull()))
        where += ". Hatched: data do not halve the error variance"
    colour_bar(panel, mesh, _units(field), field.values)
    panel.set_ylim(depth.max(), depth.min())
    panel.set_xlabel(f"distance {plain(distance.attrs.get('units', ''))}", fontsize=8)
    panel.set_ylabel("depth (m)", fontsize=8)
    panel.tick_params(labelsize=8)
    panel.set_title(f"Section{where}", loc="left", fontsize=9)
