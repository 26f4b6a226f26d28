"""The figure of a diagnosis: errors by group, correlations, and covariance curves."""

import json
import math
import textwrap
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxobs.covariance import correlation
from jaxobs.io._datasets import ESTIMATORS, describe_bases, groups_of, key_at, label
from jaxobs.plot._text import plain

_MOST_PANELS, _MOST_LABELS, _COLUMNS = 6, 25, 3
_VERTICAL = {
    "pressure": "pressure (hPa)",
    "depth": "depth (m)",
    "height": "height (m)",
    "level": "level",
}


def diagnosis(result: xarray.DataTree) -> Figure:
    """Draw a result of `xr.diagnose`, or a file's `xarray.open_datatree`.

    It shows assigned against estimated errors, correlations between channels, and
    covariances against distance, with up to six panels of each, for the largest groups.
    """
    root = groups_of(result.to_dataset())
    keys = [key_at(root, index) for index in range(root.sizes["group"])]
    panels: list[Any] = [
        (_errors, root, keys, *each) for each in _series(root, keys)[:_MOST_PANELS]
    ]
    children = {
        name: node.to_dataset(inherit=False) for name, node in result.children.items()
    }
    matrices = [each for each in children.values() if "key" in each.attrs]
    panels += [(_matrix, each) for each in matrices[:_MOST_PANELS]]
    if (space := children.get("in_space")) is not None:
        fitted = np.flatnonzero(space["length"].notnull().any("model"))
        largest = fitted[np.argsort(-root["count"].values[fitted], kind="stable")]
        for index in sorted(largest[:_MOST_PANELS]):
            panels.append((_curve, space.isel(group=index), label(keys[index])))

    columns = min(len(panels), _COLUMNS)
    rows = math.ceil(len(panels) / columns)
    width = max(4.8 * columns, 6)
    sentences = ["Observation errors, with 95% intervals. Hollow marks are flagged."]
    sentences += describe_bases(root)
    title = [x for text in sentences for x in textwrap.wrap(text, int(14 * width))]
    size = width, 3.7 * rows + 0.2 + 0.17 * len(title)
    figure = Figure(size, dpi=130, layout="constrained")
    figure.suptitle("\n".join(title), fontsize=9)
    for place, (draw, *arguments) in enumerate(panels, 1):
        draw(figure.add_subplot(rows, columns, place), *arguments)
    return figure


def _series(
    root: xarray.Dataset, keys: list[dict]
) -> list[tuple[str | None, list[int]]]:
    """Groups that differ only in a channel or a level, and then all the others."""
    found: dict[tuple, list[int]] = {}
    for index, key in enumerate(keys):
        numeric = (
            n for n in ("channel", *_VERTICAL) if isinstance(key.get(n), int | float)
        )
        axis = next(numeric, None)
        found.setdefault((axis, *(v for n, v in key.items() if n != axis)), []).append(
            index
        )
    series = [(key[0], groups) for key, groups in found.items() if len(groups) > 1]
    series.sort(key=lambda each: -root["count"].values[each[1]].sum())
    alone = [groups[0] for groups in found.values() if len(groups) == 1]
    return [(None, alone), *series] if alone else series


def _errors(
    axes: Axes,
    root: xarray.Dataset,
    keys: list[dict],
    axis: str | None,
    groups: list[int],
) -> None:
    own, upright = root.isel(group=groups), axis != "channel"
    assigned = np.sqrt(own["assigned_variance"].values)
    # Unlike quantities share an axis only as ratios.
    relative = axis is None and len(groups) > 1 and bool((assigned > 0).all())
    unit = assigned if relative else 1
    places = (
        np.array([keys[g][axis] for g in groups]) if axis else np.arange(len(groups))
    )
    step = np.diff(np.sort(places)).min() if len(groups) > 1 else 1

    def marks(
        along: np.ndarray, values: np.ndarray, *style: str, **options: object
    ) -> None:
        axes.plot(*((values, along) if upright else (along, values)), *style, **options)  # pyright: ignore

    if np.isfinite(assigned).any():
        marks(
            places,
            assigned / unit,
            "|" if upright else "_",
            color="0.5",
            markersize=12,
            label="assigned",
        )
    present = [
        n for n in ESTIMATORS if f"{n}_variance" in own and own[f"{n}_variance"].count()
    ]
    for number, (name, title) in enumerate(ESTIMATORS.items()):
        if name in present:
            value, low, high = (
                np.sqrt(own[f"{name}_{part}"].values.clip(0)) / unit
                for part in ("variance", "low", "high")
            )
            along, colour = (
                places + 0.14 * step * (present.index(name) - (len(present) - 1) / 2),
                f"C{number - 1}" if number else "k",
            )
            size = 4 if number else 6  # The first is the recommended one.
            (axes.hlines if upright else axes.vlines)(
                along, low, high, colour, linewidth=1 if number else 2
            )
            marks(along, value, f"{colour}o", markersize=size, label=title)
            flagged = own[f"{name}_flags"].values != 0
            marks(
                along[flagged],
                value[flagged],
                f"{colour}o",
                markersize=size,
                markerfacecolor="w",
            )
    quantity = "estimated / assigned" if relative else "standard deviation"
    axes.set(**{"xlabel" if upright else "ylabel": quantity})
    shown = np.concatenate(
        [line.get_data()[not upright] for line in axes.lines] or [[1.0]]
    )
    shown = shown[shown > 0]
    if shown.size and shown.max() > 20 * shown.min():
        axes.set(
            **{
                "xscale" if upright else "yscale": "log",
                "xlim" if upright else "ylim": (shown.min() / 2, 2 * shown.max()),
            }
        )
    elif shown.size:
        axes.set(**{"xlim" if upright else "ylim": (0, 1.4 * shown.max())})
    if axis is None:
        ticks = places[:: math.ceil(len(groups) / _MOST_LABELS)]
        axes.set_yticks(
            ticks, [plain(label(keys[groups[k]]))[:48] for k in ticks], fontsize=7
        )
        axes.set_ylim(len(groups) - 0.5, -0.5)
    else:
        axes.set(**{"ylabel" if upright else "xlabel": _VERTICAL.get(axis, axis)})
        axes.set_title(plain(label(keys[groups[0]] | {axis: None})), fontsize=9)
        axes.yaxis.set_inverted(axis in ("pressure", "depth"))
        if not upright:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if axes.lines:
        axes.legend(fontsize=7)


def _matrix(axes: Axes, between: xarray.Dataset) -> None:
    name = next(name for name in ESTIMATORS if f"{name}_covariance" in between)
    matrix = between[f"{name}_covariance"].values
    std = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.nan))
    image = axes.imshow(
        (matrix + matrix.T) / 2 / np.outer(std, std), vmin=-1, vmax=1, cmap="RdBu_r"
    )
    axes.figure.colorbar(image, label=f"error correlation, by {ESTIMATORS[name]}")
    ticks = np.arange(0, std.size, math.ceil(std.size / 12))
    names = [plain(channel) for channel in between["row"].values[ticks]]
    axes.set_xticks(ticks, names, fontsize=7)
    axes.set_yticks(ticks, names, fontsize=7)
    axes.set(xlabel="channel", facecolor="0.7")
    axes.set_title(plain(label(json.loads(between.attrs["key"]))), fontsize=9)


def _curve(axes: Axes, own: xarray.Dataset, title: str) -> None:
    is_full = (own["pairs"] >= 100).values
    own = own.isel(bin=is_full if is_full.sum() > 3 else (own["pairs"] >= 20).values)
    distance, value = own["distance"].values, own["departure_covariance"].values
    axes.vlines(
        distance, own["departure_low"], own["departure_high"], "0.4", linewidth=1
    )
    axes.plot(distance, value, "ko", markersize=3, label="O-B")
    if "desroziers_covariance" in own:
        axes.plot(
            distance, own["desroziers_covariance"], "C0.:", label="R, by Desroziers"
        )
    r = np.linspace(0, distance.max(), 200)
    for style, model in zip(("-", "--", "-."), own["model"].values, strict=False):
        fit = own.sel(model=model)
        curve = fit["background_variance"].item() * correlation(str(model))(
            r / fit["length"].item()
        )
        axes.plot(r, curve, f"C3{style}", linewidth=1, label=str(model))
    units = own["distance"].attrs.get("units")
    axes.set(xlabel=f"distance ({units})" if units else "distance", ylabel="covariance")
    axes.set_ylim(min(0, 1.2 * value.min()) - 0.05 * value[0], 1.25 * value[0])
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    axes.set_title(plain(title), fontsize=9)
    axes.legend(fontsize=7)
