"""The figure of maps of the observation error, after Karspeck's Figs 2-6."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, StrMethodFormatter
from numpy.typing import NDArray

from jaxobs._data import sea_depth
from jaxobs.io._datasets import ESTIMATORS, Diagnosis, describe_bases, diagnosis_in
from jaxobs.plot._panels import selected
from jaxobs.plot._text import degrees, plain

_VERTICAL = {"depth": "m", "level": "", "pressure": "hPa", "height": "m"}
_SHARES = {"observation": "observation", "cross": "both", "model": "model"}
_MOST_ROWS = 4


def error_maps(
    result: Diagnosis,
    *,
    estimator: str | None = None,
    depths: Sequence[float] = (100, 1000),
    latitudes: Sequence[float] = (0, 35),
    select: Mapping[str, Any] | None = None,
) -> Figure:
    """Draw a result of `xr.diagnose` by box.

    Each row of maps has the counts, the standard deviation and its uncertainty. Below
    them are sections, and what the variance of Karspeck's estimate is due to.

    Args:
        result: The result, or its file.
        estimator: By default "recommended". Or "karspeck", "fu_model" and so on.
        depths, latitudes: The layers to map and the sections, or the nearest with data.
        select: A value for each other key, such as `season`. By default, the fullest;
            or with no layers, a row for each of the first four.
    """
    maps = diagnosis_in(result).to_dataset()
    if "lon" not in maps.dims:
        raise ValueError("Not maps. They come from `diagnose` by box.")
    titles = ESTIMATORS | {"fu_model": "Fu, for the model"}
    offered = [name for name in titles if f"{name}_variance" in maps]
    if (name := estimator or next(iter(offered), None)) not in offered:
        raise ValueError(
            f"The maps have no {estimator or 'error'} estimate to draw. They have: "
            f"{', '.join(offered) or 'none'}."
        )
    maps = selected(maps, select)
    others = [str(dim) for dim in maps["count"].dims if dim not in ("lat", "lon")]
    vertical = next((dim for dim in others if dim in _VERTICAL), None)
    along = vertical or max(others, key=lambda dim: maps.sizes[dim], default=None)
    for dim in (dim for dim in others if dim != along):
        maps = maps.isel({dim: _counts(maps, dim).argmax()})
    maps = _with_deviations(maps, str(name))

    if vertical:
        rows = [maps.isel({vertical: k}) for k in _nearest(maps, vertical, depths)]
    elif along:
        rows = [maps.isel({along: k}) for k in range(maps.sizes[along])[:_MOST_ROWS]]
    else:
        rows = [maps]
    sections = vertical is not None and maps.sizes[vertical] > 1
    spans = (np.ptp(maps[f"{axis}_bounds"].values) for axis in ("lat", "lon"))
    shape = float(np.clip(np.divide(*spans), 0.35, 1.1))
    heights = [3.7 * shape + 0.6] * len(rows) + [2.9] * sections
    figure = Figure((15, sum(heights) + 0.5), dpi=130, layout="constrained")
    panels = figure.subplots(len(heights), 3, squeeze=False, height_ratios=heights)
    for row, own in zip(rows, panels, strict=False):
        # Depths differ too much to share a scale. Seasons are there to be compared.
        _draw_maps(
            own, row, row if vertical else maps, _where(row, along) if along else ""
        )
    if vertical and sections:
        _draw_sections(panels[-1], maps, vertical, latitudes)
    fixed = [_where(maps, str(k)) for k, x in maps.coords.items() if not x.ndim]
    what = ", ".join([plain(maps.attrs.get("variable", "")), *fixed]).strip(", ")
    subject = f": {what}" if what else ""
    lines = [
        f"Error by {titles[str(name)]}{subject}. White boxes have no estimate, and "
        "dotted ones a negative one."
    ]
    if name == "recommended":
        lines = [f"Recommended error{subject}. White boxes have no estimate."]
        lines += describe_bases(maps)
    figure.suptitle("\n".join(lines), fontsize=10)
    return figure


def _with_deviations(maps: xarray.Dataset, name: str) -> xarray.Dataset:
    value, low, high = (
        maps[f"{name}_{part}"].clip(0) ** 0.5 for part in ("variance", "low", "high")
    )
    units = maps.get("background_departure_std", maps["count"]).attrs.get("units")
    maps = maps.assign_attrs(units=f" ({plain(units)})" if units else "")
    negative = maps[f"{name}_variance"] < 0
    return maps.assign(std=value, margin=(high - low) / 2, negative=negative)


def _counts(maps: xarray.Dataset, dim: str) -> NDArray:
    return maps["count"].transpose(dim, ...).values.reshape(maps.sizes[dim], -1).sum(1)


def _nearest(maps: xarray.Dataset, dim: str, wanted: Sequence[float]) -> list[int]:
    """Places along `dim` that have data. None is chosen twice."""
    counts, wanted = _counts(maps, dim), np.ravel(wanted).tolist()
    filled = np.flatnonzero(counts > 0.2 * counts.max() * (dim == "lat"))
    edges = _edges(maps, dim)
    if dim == "level":
        wanted = np.quantile(maps[dim].values[filled], [0.2, 0.8]).tolist()
    chosen: list[int] = []
    for value in wanted[: filled.size]:
        away = np.maximum(edges[filled] - value, value + 1e-9 - edges[filled + 1])
        chosen.append(next(k for k in filled[away.argsort()] if k not in chosen))
    return sorted(chosen)


def _edges(maps: xarray.Dataset, dim: str) -> NDArray:
    if (bounds := maps.get(f"{dim}_bounds")) is not None:
        return np.append(bounds.values[:, 0], bounds.values[-1, 1])
    values = maps[dim].values
    return np.r_[values[0] - 0.5, (values[1:] + values[:-1]) / 2, values[-1] + 0.5]


def _where(maps: xarray.Dataset, key: str) -> str:
    if key in _VERTICAL and f"{key}_bounds" in maps:
        return "{:g}-{:g} ".format(*maps[f"{key}_bounds"].values) + _VERTICAL[key]
    return plain(f"{key} {maps[key].values}")


def _mesh(
    axes: Axes,
    x: NDArray,
    y: NDArray,
    field: xarray.DataArray,
    label: str,
    cmap: str,
    scale: xarray.Dataset,
) -> None:
    values, known = field.values, scale[field.name].values
    known = known[known > 0]
    low, high = np.percentile(known, [1, 99]) if known.size else (1, 1)
    logarithmic = field.name in ("count", "margin") and high > 10 * low
    norm = LogNorm(low, high) if logarithmic else Normalize(0, high)
    mesh = axes.pcolormesh(x, y, values, cmap=cmap, norm=norm, rasterized=True)
    extend = "max" if (known > high).any() else "neither"
    bar = axes.figure.colorbar(mesh, ax=axes, extend=extend, pad=0.02)
    if logarithmic:
        bar.minorticks_off()
        bar.locator = LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
        bar.formatter = StrMethodFormatter("{x:g}")
    bar.set_label(label, fontsize=8)
    for each in (axes, bar.ax):
        each.tick_params(labelsize=8)
    _in_degrees(axes.xaxis, "WE")


def _in_degrees(axis: Any, sides: str) -> None:
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 3, 5, 6, 10]))
    axis.set_major_formatter(FuncFormatter(degrees(sides)))


def _draw_maps(
    panels: Sequence[Axes], maps: xarray.Dataset, scale: xarray.Dataset, where: str
) -> None:
    x, y = _edges(maps, "lon"), _edges(maps, "lat")
    lon, lat = (
        np.linspace(x[0], x[-1], 600),
        np.linspace(y[0], y[-1], 300).clip(-90, 90),
    )
    land = np.ma.masked_equal(sea_depth(lon, lat) == 0, False)
    units, count = maps.attrs["units"], maps["count"].where(maps["count"] > 0)
    fields = (
        (count, "Observations", "count", "viridis"),
        (maps["std"], "Error", f"standard deviation{units}", "plasma"),
        (maps["margin"], "Its uncertainty", f"half the 95% interval{units}", "YlOrBr"),
    )
    for axes, (field, title, label, cmap) in zip(panels, fields, strict=True):
        _mesh(axes, x, y, field, label, cmap, scale)
        grey = ListedColormap(["0.8"])
        axes.pcolormesh(lon, lat, land, cmap=grey, rasterized=True, zorder=0)
        if 0 < land.count() < land.size:
            axes.contour(lon, lat, ~land.mask, [0.5], colors="0.25", linewidths=0.3)
        axes.set_title(f"{title}{', ' * bool(where)}{where}", loc="left", fontsize=9)
        axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
        _in_degrees(axes.yaxis, "SN")
    row, column = np.nonzero(maps["negative"].values)
    panels[1].scatter(maps["lon"][column], maps["lat"][row], 3, "w", linewidths=0)


def _draw_sections(
    panels: Sequence[Axes], maps: xarray.Dataset, vertical: str, latitudes: Sequence
) -> None:
    x, z = _edges(maps, "lon"), _edges(maps, vertical)
    drawn = []
    for axes, row in zip(panels[:2], _nearest(maps, "lat", latitudes), strict=False):
        own = maps.isel(lat=row)
        _mesh(
            axes,
            x,
            z,
            own["std"],
            f"standard deviation{maps.attrs['units']}",
            "plasma",
            own,
        )
        band = " to ".join(degrees("SN")(x, None) for x in own["lat_bounds"].values)
        axes.set_title(f"Error, {band}", loc="left", fontsize=9)
        drawn.append(axes)
    if "karspeck_model_share" in maps:
        axes, left = panels[2], np.zeros(z.size - 1)
        for name, label in _SHARES.items():
            share = 100 * maps[f"karspeck_{name}_share"].mean(["lat", "lon"]).values
            axes.barh(z[:-1], share, np.diff(z), left, align="edge", label=label)
            left = left + share
        axes.set_title(
            "Variance of Karspeck's estimate, by error", loc="left", fontsize=9
        )
        axes.set_xlabel("share (%), mean over boxes", fontsize=8)
        axes.set_xlim(0, 100)
        axes.tick_params(labelsize=8)
        axes.legend(fontsize=8, loc="lower left")
        drawn.append(axes)
    for axes in panels:
        axes.set_visible(axes in drawn)
        if vertical == "depth" and z[-1] > 10 * z[1] and z[0] >= 0:
            # The upper ocean has the thin layers, and most of the error.
            axes.set_yscale(
                "function", functions=(lambda x: np.abs(x) ** 0.5, np.square)
            )
            axes.set_yticks(z[:: 1 + z.size // 12])
        axes.set_ylim(*z[[0, -1] if vertical == "height" else [-1, 0]])
        units = f" ({_VERTICAL[vertical]})" * bool(_VERTICAL[vertical])
        axes.set_ylabel(vertical + units, fontsize=8)
