"""The datasets below a diagnosis's root: curves, matrices and patterns."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.estimate._hollingsworth import MODELS
from jaxobs.io._datasets import with_long_names
from jaxobs.xr._common import in_order
from jaxobs.xr._diagnosis._accumulators import Curves, Estimates, Fits, Groups
from jaxobs.xr._diagnosis._patterns import Pattern
from jaxobs.xr._diagnosis._variables import LONG_NAMES, key_column, variables_of

_LONG_NAMES = {
    "row": "channel",
    "column": "channel",
    "distance": "mean distance of the bin's pairs",
    "lag": "mean time between the bin's pairs",
    "pairs": "pairs in the bin",
    "upper_edge": "upper edge of the bin",
    "departure_covariance": "covariance of O-B",
    "desroziers_covariance": "observation error covariance, from O-A and O-B",
    "model": "correlation model",
    "observation_variance": "observation error variance, by each model",
    "background_variance": "background error variance, by each model",
    "length": "background error correlation length, by each model",
    "group_number": "place of the group among those that have observations",
    "lowest_assigned": "least assigned variance of the octave",
    "observations": "observations in the octave",
    "factor": "factor on their assigned variances",
} | {
    f"{name}_{end}": f"{end} end of the 95% interval"
    for name in ("departure", "desroziers", "observation")
    for end in ("low", "high")
}


def children(
    estimates: Estimates, groups: Groups, order: NDArray, key_names: list[str]
) -> dict[str, xarray.Dataset]:
    """Return them by their names. `order` has the numbers of the root's groups."""
    datasets = {}
    for path, axis in (("in_space", "distance"), ("in_time", "lag")):
        if path in estimates and estimates[path].by_group:
            datasets[path] = _binned(estimates[path], order, axis)
    if "in_space" in datasets:
        datasets["in_space"].update(_models(estimates["fits"], order))
    instruments = estimates.get("instruments", {})
    keys = list(instruments)
    matrices = (
        _matrices(instruments[keys[k]], keys[k], groups, key_names)
        for k in in_order(keys)
    )
    datasets |= {f"channels_{k}": x for k, x in enumerate(filter(None, matrices), 1)}
    if estimates["pattern"] is not None:
        datasets["by_assigned"] = _octaves(estimates["pattern"], order, groups.size)
    return {path: with_long_names(x, _LONG_NAMES) for path, x in datasets.items()}


def _binned(curves: Curves, order: NDArray, axis: str) -> xarray.Dataset:
    """Lay the curves out along (group, bin). The first bin is no distance at all."""
    fields: dict[str, NDArray] = {}
    for place, group in enumerate(order.tolist()):
        for prefix, (distance, bins) in curves.by_group.get(group, {}).items():
            columns = {
                f"{prefix}_{x}": getattr(bins, x) for x in ("covariance", "low", "high")
            }
            if prefix == "departure":
                columns |= {axis: distance, "pairs": bins.count}
            for name, values in columns.items():
                if name not in fields:
                    fields[name] = np.full((order.size, curves.edges.size), np.nan)
                fields[name][place] = values
    dataset = xarray.Dataset(
        {name: (("group", "bin"), x) for name, x in fields.items()}
    )
    dataset["upper_edge"] = "bin", np.r_[0, curves.edges[1:]]
    for name in {axis, "upper_edge"} & set(dataset):
        dataset[name].attrs = {"units": curves.units} if curves.units else {}
    return dataset


def _models(fits: Fits, order: NDArray) -> xarray.Dataset:
    def by_model(pick: Callable[[Any], Any]) -> tuple:
        none = np.full(len(MODELS), np.nan)
        rows = [pick(fits[group].models) if group in fits else none for group in order]
        return ("group", "model"), rows

    variables = {
        "observation_variance": by_model(lambda fit: fit.observation.variance),
        "observation_low": by_model(lambda fit: fit.observation.low),
        "observation_high": by_model(lambda fit: fit.observation.high),
        "background_variance": by_model(lambda fit: fit.background.variance),
        "length": by_model(lambda fit: fit.length.value),
    }
    return xarray.Dataset(variables, {"model": list(MODELS)})


def _matrices(
    instrument: Any, key: tuple, groups: Groups, key_names: list[str]
) -> xarray.Dataset | None:
    dataset = xarray.Dataset()
    for name, matrix in instrument.estimates(groups.removes_mean).items():
        long_name = LONG_NAMES[name].replace("variance", "covariance")
        dataset.update(variables_of(name, long_name, matrix, ("row", "column")))
    if not dataset:
        return None
    values = dict(zip(groups.survey.keys, key, strict=True))
    dataset.attrs["key"] = json.dumps(
        {x: values[x] for x in key_names if x != "channel"}
    )
    if total := groups.survey.total_channels.get(values.get("platform") or ""):
        dataset.attrs["total_channels"] = total
    channels = key_column(instrument.channels.tolist())
    return dataset.assign_coords(row=channels, column=channels)


def _octaves(pattern: Pattern, order: NDArray, groups: int) -> xarray.Dataset:
    place = np.full(groups, -1)
    place[order] = np.arange(order.size)
    columns = {
        "group_number": place[pattern.group],
        "lowest_assigned": 2.0**pattern.octave,
        "observations": pattern.count.astype(int),
        "factor": pattern.factor,
    }
    rows = np.argsort(columns["group_number"], kind="stable")
    rows = rows[columns["group_number"][rows] >= 0]
    return xarray.Dataset({name: ("octave", x[rows]) for name, x in columns.items()})
