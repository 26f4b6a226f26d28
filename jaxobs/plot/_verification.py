"""Figures of a filter's verification, after Leeuwenburgh (2007, Figs 3-9 and 11).

A *source* is what the observations are compared with: the control run, the background
or the analysis.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from jaxobs._choices import check_choice
from jaxobs.plot._text import plain

_SOURCE_COLOURS = {"control": "0.45", "background": "C1", "analysis": "C0"}
# For each choice of `show`, the group of the result that holds its data.
_GROUPS = {
    "series": "series",
    "ranks": "ranks",
    "bias": "maps",
    "model_error": "maps",
    "data_error": "maps",
    "scores": "/",
}
# For each kind of map, its variable and its title.
_MAPS = {
    "bias": ("bias", "Mean of observation minus model"),
    "model_error": ("model_variance", "Time-dependent error of the model (eq. 5)"),
    "data_error": ("observation_variance", "Time-dependent error of the data (eq. 4)"),
}


def verification(
    result: xarray.DataTree, show: str = "series", *, region: str | None = None
) -> Figure:
    """Draw one part of a filter's verification, with a row for each observation type.

    The figures follow Leeuwenburgh (2007). A *misfit* is an observation minus the
    control run, the background or the analysis. `show` chooses among these:

    - "series" has the ensemble's spread, the rms misfit and the mean misfit at each
      cycle. A spread that shrinks while the misfit grows means that the filter is
      diverging. A type that was never assimilated is labelled as withheld.
    - "ranks" has a histogram for each region, of the observations' ranks among the
      members once those have been given the assigned noise. It is flat, at the black
      line, if the errors are right. A U means too little spread or too small an R, a
      dome means too much, and a slope means a bias.
    - "scores" has bars of the rms misfit, the mean misfit and the correlation in each
      region. They are against the withheld data if there are any, since the analysis
      is bound to be close to the data that it has used.
    - "bias" maps the mean misfit in each box. Red means that the model is too low.
    - "model_error" and "data_error" map the standard deviations of the errors that vary
      in time, by the paper's eqs 5 and 4. A negative variance is drawn as zero.

    The maps have a row for each layer too. They set the control run, or else the
    background, beside the analysis. The data's error is mapped only from the first of
    those, since eq. 4 needs a run that has not used the data.

    Args:
        result: A result of `xr.verify`, or its file as opened by
            `xarray.open_datatree`. To draw only some types, give
            `result.sel(type=[...])`.
        show: The figure to draw, from those above.
        region: The region whose series are drawn. By default it is the first.

    Returns:
        The figure. Save it with its `savefig`.

    Raises:
        ValueError: If the result lacks that part. Maps need `verify` to be given a
            `box`, and ranks need departures with `members` and `assigned_variance`.

    Examples:
        A constant is observed twice to be 2. The background misses by 2 and then 1.

        >>> import jax
        >>> from jaxobs import ensemble, plot, xr
        >>> def unchanged(state, now):
        ...     return state
        >>> members, observed = [[-1.0], [0.0], [1.0]], [[2.0], [2.0]]
        >>> run = ensemble.cycle(
        ...     unchanged, unchanged, members, observed, 1.0, jax.random.key(0),
        ...     deterministic=True,
        ... )
        >>> result = xr.verify(xr.run_departures(run, x=0.0))
        >>> spread, rms, bias = plot.verification(result, "series").axes
        >>> print(rms.lines[0].get_label(), rms.lines[0].get_ydata().round(2))
        background [2. 1.]
    """
    check_choice("show", show, tuple(_GROUPS))
    dataset = _read_group(result, _GROUPS[show])
    figure = Figure(dpi=130, layout="constrained")
    if show == "series":
        regions = tuple(map(str, dataset["region"].values))
        region = region or regions[0]
        check_choice("region", region, regions)
        _draw_series(figure, dataset.sel(region=region))
    elif show == "ranks":
        _draw_ranks(figure, dataset)
    elif show == "scores":
        _draw_scores(figure, dataset)
    else:
        _draw_maps(figure, dataset, show)
    return figure


def _read_group(result: xarray.DataTree, group: str) -> xarray.Dataset:
    """Return a group, and restore any axis that was dropped by `sel(type="sst")`."""
    if group != "/" and group not in result.children:
        need = "a `box`" if group == "maps" else "`members` and `assigned_variance`"
        raise ValueError(
            f"The result has no {group}. For those, `verify` needs {need}."
        )
    dataset = result[group].to_dataset()  # pyright: ignore[reportCallIssue]
    coordinates = result.to_dataset().coords | dataset.coords
    for dim in ("source", "type", "layer" if group == "maps" else "region"):
        if dim in coordinates and not coordinates[dim].ndim:
            dataset = dataset.expand_dims({dim: [coordinates[dim].item()]})
    return dataset


def _split_into_rows(dataset: xarray.Dataset) -> dict[str, xarray.Dataset]:
    """Return each type that has data, or each layer of one, under its row's name."""
    rows = {}
    for type_name in dataset["type"].values:
        of_type = dataset.sel(type=type_name)
        if "layer" not in of_type.dims:
            rows[str(type_name)] = of_type
            continue
        for layer in of_type["layer"].values:
            name = type_name if layer == "all" else f"{type_name} at {layer}"
            rows[name] = of_type.sel(layer=layer)
    return {name: row for name, row in rows.items() if row["count"].any()}


def _lay_out_rows(
    figure: Figure, dataset: xarray.Dataset, across: int, width: float, **sharing: Any
) -> Iterator[tuple[str, xarray.Dataset, list[Axes]]]:
    """Size the figure and add its panels, and yield each row's name, data and panels.

    A row has `across` panels, each `width` inches wide. `sharing` goes to `subplots`.
    """
    rows = _split_into_rows(dataset)
    if not rows:
        raise ValueError("There are no observations to draw.")
    figure.set_size_inches(max(width * across + 1, 6), 2.1 * len(rows) + 0.7)
    grid = figure.subplots(len(rows), across, squeeze=False, **sharing)
    for (name, row), panels in zip(rows.items(), grid, strict=True):
        yield plain(name), row, list(panels)


def _draw_series(figure: Figure, dataset: xarray.Dataset) -> None:
    """Draw each source's spread, rms misfit and mean misfit against time."""
    figure.suptitle(f"At the observations, in {plain(dataset['region'].item())}")
    along = "time" if "time" in dataset.coords else "cycle"
    titles = {"spread": "spread", "rms": "RMS misfit", "bias": "mean misfit"}
    for name, row, panels in _lay_out_rows(figure, dataset, 3, 3.8, sharex=True):
        use = "assimilated" if row["count"].sel(use="assimilated").any() else "withheld"
        panels[0].set_ylabel(name if use == "assimilated" else f"{name}, withheld")
        for panel, (quantity, title) in zip(panels, titles.items(), strict=True):
            for source in map(str, row["source"].values):
                panel.plot(
                    row[along],
                    row[quantity].sel(use=use, source=source),
                    ".-",
                    label=source,
                    color=_SOURCE_COLOURS[source],
                    linewidth=1,
                    markersize=2,
                )
            panel.axhline(0, color="k", linewidth=0.5)
            panel.set_title(title, fontsize=9)
            panel.tick_params(labelsize=8)
            panel.tick_params("x", labelrotation=30 if along == "time" else 0)
    _add_legend(figure)


def _draw_ranks(figure: Figure, dataset: xarray.Dataset) -> None:
    """Draw a rank histogram for each region, with a line where a flat one would be."""
    figure.suptitle("Ranks of the data among the noisy members. Flat is reliable.")
    regions = dataset["region"].values
    rows = _lay_out_rows(figure, dataset, len(regions), 2.5, sharey="row")
    for name, row, panels in rows:
        panels[0].set_ylabel(name)
        for panel, region in zip(panels, regions, strict=True):
            histogram = row.sel(region=region)
            panel.bar(histogram["rank"], histogram["frequency"].fillna(0), width=1)
            panel.axhline(1 / histogram.sizes["rank"], color="k", linewidth=0.8)
            count = histogram["count"].sum().item()
            panel.set_title(f"{plain(region)}, {count:,} data", fontsize=9)
            panel.tick_params(labelsize=8)


def _draw_scores(figure: Figure, dataset: xarray.Dataset) -> None:
    """Draw each score as a cluster of bars for each region, with a bar for a source."""
    use = "withheld" if dataset["count"].sel(use="withheld").any() else "assimilated"
    figure.suptitle(f"Against {use} data")
    titles = {"rms": "RMS misfit", "bias": "mean misfit", "correlation": "correlation"}
    regions = [plain(region) for region in dataset["region"].values]
    sources = [str(source) for source in dataset["source"].values]
    places = np.arange(len(regions))
    count = len(sources)
    rows = _lay_out_rows(figure, dataset.sel(use=use), 3, 3.6, sharex=True)
    for name, row, panels in rows:
        panels[0].set_ylabel(name)
        for panel, (quantity, title) in zip(panels, titles.items(), strict=True):
            for number, source in enumerate(sources):
                panel.bar(
                    places + 0.8 * (number - (count - 1) / 2) / count,
                    row[quantity].sel(source=source),
                    width=0.8 / count,
                    color=_SOURCE_COLOURS[source],
                    label=source,
                )
            panel.set_xticks(places, regions, rotation=30, ha="right")
            panel.set_title(title, fontsize=9)
            panel.tick_params(labelsize=8)
    _add_legend(figure)


def _draw_maps(figure: Figure, dataset: xarray.Dataset, show: str) -> None:
    """Map a bias or an error for the first source and the last, on one scale a row."""
    variable, title = _MAPS[show]
    is_bias = show == "bias"
    if not is_bias:
        title += ",\nas a standard deviation; 0 where the variance is negative"
    figure.suptitle(title, fontsize=10)
    first, *others = map(str, dataset["source"].values)
    # Eq. 4 holds only for a run that has not used the data.
    sources = [first] if show == "data_error" or not others else [first, others[-1]]

    rows = _lay_out_rows(figure, dataset, len(sources), 4.6, sharex=True)
    for name, row, panels in rows:
        fields = row[variable].sel(source=sources)
        if not is_bias:
            fields = fields.clip(0) ** 0.5
        largest = np.nan_to_num(abs(fields).fillna(0).max().item()) or 1
        y, x = (row[dim] for dim in fields.dims[1:])
        meshes = []
        for panel, source, field in zip(panels, sources, fields.values, strict=True):
            mesh = panel.pcolormesh(
                _box_edges(x),
                _box_edges(y),
                field,
                cmap="RdBu_r" if is_bias else "viridis",
                vmin=-largest if is_bias else 0,
                vmax=largest,
            )
            meshes.append(mesh)
            panel.set_title(f"{name}, {source}", fontsize=9)
            panel.set(facecolor="0.8", xlabel=x.name, ylabel=y.name)
            panel.label_outer()
            panel.tick_params(labelsize=8)
        figure.colorbar(meshes[0], ax=panels)


def _box_edges(centres: xarray.DataArray) -> NDArray:
    half_width = centres.attrs["box_width"] / 2
    return np.append(centres.values - half_width, centres.values[-1] + half_width)


def _add_legend(figure: Figure) -> None:
    """Put the legend, which all the panels share, below the whole figure."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, fontsize=9)
