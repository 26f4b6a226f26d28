"""Figures of a filter's verification, after Leeuwenburgh (2007, Figs 3-9 and 11)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxobs._choices import check_choice
from jaxobs.plot._text import plain

_COLOURS = {"control": "0.45", "background": "C1", "analysis": "C0"}
_GROUPS = {
    "series": "series",
    "ranks": "ranks",
    "bias": "maps",
    "model_error": "maps",
    "data_error": "maps",
    "scores": "/",
}
_MAPS = {
    "bias": ("bias", "Mean of observation minus model"),
    "model_error": ("model_variance", "Time-dependent error of the model (eq. 5)"),
    "data_error": ("observation_variance", "Time-dependent error of the data (eq. 4)"),
}


def verification(
    result: xarray.DataTree, show: str = "series", *, region: str | None = None
) -> Figure:
    """Draw a part of the result of `xr.verify`, with a row for each type.

    Args:
        result: Choose some types with `result.sel(type=[...])`.
        show: "series" of spread and misfit; "ranks"; maps of "bias", "model_error" or
            "data_error"; or the "scores" against withheld data, if there are any.
        region: For the series. By default, the first.
    """
    check_choice("show", show, tuple(_GROUPS))
    if (group := _GROUPS[show]) != "/" and group not in result.children:
        need = "a `box`" if group == "maps" else "`members` and `assigned_variance`"
        raise ValueError(
            f"The result has no {group}. For those, `verify` needs {need}."
        )
    dataset = result[group].to_dataset()  # pyright: ignore[reportCallIssue]
    labels = result.to_dataset().coords | dataset.coords
    for dim in ("source", "type", "layer" if group == "maps" else "region"):
        if dim in labels and not labels[dim].ndim:  # Chosen with `sel(type="sst")`.
            dataset = dataset.expand_dims({dim: [labels[dim].item()]})
    figure = Figure(dpi=130, layout="constrained")
    if show == "series":
        names = tuple(map(str, dataset["region"].values))
        check_choice("region", region := region or names[0], names)
        _series(figure, dataset.sel(region=region))
    elif show == "ranks":
        _ranks(figure, dataset)
    elif show == "scores":
        _scores(figure, dataset)
    else:
        _maps(figure, dataset, show)
    return figure


def _rows(
    figure: Figure, dataset: xarray.Dataset, columns: int, width: float, **shared: Any
) -> Iterator[tuple[str, xarray.Dataset, list[Axes]]]:
    """Each type, or each layer of one, that has data, with its row of panels."""
    parts = {}
    for name in dataset["type"].values:
        own = dataset.sel(type=name)
        if "layer" not in own.dims:
            parts[str(name)] = own
            continue
        for layer in own["layer"].values:
            parts[name if layer == "all" else f"{name} at {layer}"] = own.sel(
                layer=layer
            )
    parts = {name: own for name, own in parts.items() if own["count"].any()}
    if not parts:
        raise ValueError("There are no observations to draw.")
    figure.set_size_inches(max(width * columns + 1, 6), 2.1 * len(parts) + 0.7)
    grid = figure.subplots(len(parts), columns, squeeze=False, **shared)
    for (name, own), row in zip(parts.items(), grid, strict=True):
        yield plain(name), own, list(row)


def _series(figure: Figure, dataset: xarray.Dataset) -> None:
    figure.suptitle(f"At the observations, in {plain(dataset['region'].item())}")
    along = "time" if "time" in dataset.coords else "cycle"
    titles = {"spread": "spread", "rms": "RMS misfit", "bias": "mean misfit"}
    for name, own, row in _rows(figure, dataset, 3, 3.8, sharex=True):
        use = "assimilated" if own["count"].sel(use="assimilated").any() else "withheld"
        row[0].set_ylabel(name if use == "assimilated" else f"{name}, withheld")
        for axes, (quantity, title) in zip(row, titles.items(), strict=True):
            for source in map(str, own["source"].values):
                values = own[quantity].sel(use=use, source=source)
                style = {"color": _COLOURS[source], "linewidth": 1, "markersize": 2}
                axes.plot(own[along], values, ".-", label=source, **style)
            axes.axhline(0, color="k", linewidth=0.5)
            axes.set_title(title, fontsize=9)
            axes.tick_params(labelsize=8)
            axes.tick_params("x", labelrotation=30 * (along == "time"))
    _legend(figure)


def _ranks(figure: Figure, dataset: xarray.Dataset) -> None:
    figure.suptitle("Ranks of the data among the noisy members. Flat is reliable.")
    regions = dataset["region"].values
    for name, own, row in _rows(figure, dataset, len(regions), 2.5, sharey="row"):
        row[0].set_ylabel(name)
        for axes, region in zip(row, regions, strict=True):
            here = own.sel(region=region)
            axes.bar(here["rank"], here["frequency"].fillna(0), width=1)
            axes.axhline(1 / here.sizes["rank"], color="k", linewidth=0.8)
            count = here["count"].sum().item()
            axes.set_title(f"{plain(region)}, {count:,} data", fontsize=9)
            axes.tick_params(labelsize=8)


def _scores(figure: Figure, dataset: xarray.Dataset) -> None:
    use = "withheld" if dataset["count"].sel(use="withheld").any() else "assimilated"
    figure.suptitle(f"Against {use} data")
    titles = {"rms": "RMS misfit", "bias": "mean misfit", "correlation": "correlation"}
    places, count = np.arange(dataset.sizes["region"]), dataset.sizes["source"]
    for name, own, row in _rows(figure, dataset.sel(use=use), 3, 3.6, sharex=True):
        row[0].set_ylabel(name)
        for axes, (quantity, title) in zip(row, titles.items(), strict=True):
            for number, source in enumerate(map(str, own["source"].values)):
                shifted = places + 0.8 * (number - (count - 1) / 2) / count
                values, colour = own[quantity].sel(source=source), _COLOURS[source]
                axes.bar(shifted, values, 0.8 / count, color=colour, label=source)
            labels = list(map(plain, own["region"].values))
            axes.set_xticks(places, labels, rotation=30, ha="right")
            axes.set_title(title, fontsize=9)
            axes.tick_params(labelsize=8)
    _legend(figure)


def _maps(figure: Figure, dataset: xarray.Dataset, show: str) -> None:
    variable, title = _MAPS[show]
    sources = list(map(str, dataset["source"].values))
    del sources[1:-1]
    if show == "data_error":  # Eq. 4 holds only for a run that has not used the data.
        del sources[1:]
    signed = show == "bias"
    note = ",\nas a standard deviation; 0 where the variance is negative"
    figure.suptitle(title if signed else title + note, fontsize=10)
    for name, own, row in _rows(figure, dataset, len(sources), 4.6, sharex=True):
        values = own[variable].sel(source=sources)
        values = values if signed else values.clip(0) ** 0.5
        limit = np.nan_to_num(abs(values).fillna(0).max().item()) or 1
        colours = {"cmap": "RdBu_r" if signed else "viridis", "vmax": limit}
        y, x = (own[dim] for dim in values.dims[1:])
        images = [
            axes.pcolormesh(
                _edges(x), _edges(y), field, vmin=-limit * signed, **colours
            )
            for axes, field in zip(row, values.values, strict=True)
        ]
        for axes, source in zip(row, sources, strict=True):
            axes.set_title(f"{name}, {source}", fontsize=9)
            axes.set(facecolor="0.8", xlabel=x.name, ylabel=y.name)
            axes.label_outer()
            axes.tick_params(labelsize=8)
        figure.colorbar(images[0], ax=row)


def _edges(centres: xarray.DataArray) -> np.ndarray:
    half = centres.attrs["box_width"] / 2
    return np.append(centres.values - half, centres.values[-1] + half)


def _legend(figure: Figure) -> None:
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, fontsize=9)
