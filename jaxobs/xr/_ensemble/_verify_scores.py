"""The misfits, spreads and ranks of a filter, as means over groups of observations.

Each function takes a table with a row for each observation, and `axes`: the columns by
which to group the rows, each with the labels that the result is to have. A *source* is
the column of one model's values: the control, the background or the analysis.
"""

from typing import Any

import numpy as np
import pandas
import xarray

Table = Any  # A data frame, whose indexing type checkers cannot follow.

_SPREAD_COLUMNS = {"background": "spread", "analysis": "analysis_spread"}


def misfit_scores(table: Table, sources: list[str], axes: dict) -> xarray.Dataset:
    """Return each source's bias, RMS, standard deviation and correlation, by group."""
    table = table.reset_index(drop=True)
    values = table[["observed", *sources]]
    centred = values - values.groupby([table[name] for name in axes]).transform("mean")
    by_source = []
    for source in sources:
        data, model = centred["observed"], centred[source]
        products = {
            "data_variance": data * data,
            "model_variance": model * model,
            "covariance": data * model,
            "misfit_variance": (data - model) ** 2,
        }
        misfit = table["observed"] - table[source]
        means = _group_means(table, products | {"bias": misfit}, axes)
        scale = (means["data_variance"] * means["model_variance"]) ** 0.5
        means["rms"] = (means["misfit_variance"] + means["bias"] ** 2) ** 0.5
        means["std"] = means["misfit_variance"] ** 0.5
        means["correlation"] = means["covariance"] / scale.where(scale > 0)
        by_source.append(means.drop_vars(list(products)))
    return _stack_sources(by_source, sources)


def series_by_cycle(
    table: Table, sources: list[str], axes: dict, cycle_labels: Any
) -> xarray.Dataset:
    """Return each source's bias, RMS and spread, by group and by cycle.

    The table's column `cycle` counts from 0, through the `cycle_labels`.
    """
    table = table.reset_index(drop=True)
    cycles = range(len(cycle_labels))
    by_source = []
    for source in sources:
        misfit = table["observed"] - table[source]
        no_spread = pandas.Series(np.nan, table.index)
        spread = table.get(_SPREAD_COLUMNS.get(source), no_spread)
        columns = {"bias": misfit, "rms": misfit**2, "spread": spread**2}
        means = _group_means(table, columns, axes | {"cycle": cycles})
        roots = {name: means[name] ** 0.5 for name in ("rms", "spread")}
        by_source.append(means.assign(roots))
    series = _stack_sources(by_source, sources).assign_coords(cycle=cycle_labels)
    if "time" in table and table["time"].dtype.kind == "M":
        middle = table.groupby("cycle")["time"].median().reindex(cycles)
        series.coords["time"] = "cycle", middle.to_numpy()
    return series


def rank_histograms(table: Table, axes: dict, members: int) -> xarray.Dataset:
    """Return the histogram of the column `rank` in each group, and how uneven it is."""
    table = table.reset_index(drop=True)
    axes = axes | {"rank": range(members + 1)}
    count = _group_means(table, {"observed": table["observed"]}, axes)["count"]
    total = count.sum("rank")
    total = total.where(total > 0)
    frequency = count / total
    unevenness = (((members + 1) * frequency - 1) ** 2).mean("rank") ** 0.5
    return xarray.Dataset(
        {
            "count": count,
            "frequency": frequency,
            "unevenness": unevenness,
            "unevenness_by_chance": (members / total) ** 0.5,
        }
    )


def _group_means(table: Table, columns: dict, axes: dict) -> xarray.Dataset:
    """Return the mean of each of the `columns` in every group, and its `count`."""
    grouped: Table = pandas.DataFrame(columns).groupby([table[name] for name in axes])
    index = pandas.MultiIndex.from_product(list(axes.values()), names=list(axes))
    means = grouped.mean().reindex(index)
    means["count"] = grouped.size().reindex(index, fill_value=0)
    shape = [len(labels) for labels in axes.values()]
    return xarray.Dataset(
        {name: (list(axes), means[name].to_numpy().reshape(shape)) for name in means},
        axes,
    )


def _stack_sources(
    by_source: list[xarray.Dataset], sources: list[str]
) -> xarray.Dataset:
    """Stack the sources' results along a new axis, but for their common count."""
    stacked = xarray.concat([x.drop_vars("count") for x in by_source], "source")
    return stacked.assign(count=by_source[0]["count"]).assign_coords(source=sources)
