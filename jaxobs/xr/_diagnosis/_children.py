"""The datasets below a diagnosis's root: curves, matrices and patterns."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.estimate import VarianceSplit
from jaxobs.estimate._hollingsworth import MODELS
from jaxobs.io._datasets import with_long_names
from jaxobs.xr._common import in_order
from jaxobs.xr._diagnosis._accumulators import (
    Curves,
    Estimates,
    Fits,
    Groups,
    Instrument,
)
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


def child_datasets(
    estimates: Estimates, groups: Groups, order: NDArray, key_names: list[str]
) -> dict[str, xarray.Dataset]:
    """Return the datasets that go below the root, by their names.

    Args:
        estimates: All that the accumulators and the recommendation gave.
        groups: The groups, in the order of their numbers.
        order: The numbers of the root's groups, in the root's order.
        key_names: The keys that the root has.
    """
    datasets = {}
    for path, axis in (("in_space", "distance"), ("in_time", "lag")):
        if path in estimates and estimates[path].by_group:
            datasets[path] = _curves_dataset(estimates[path], order, axis)
    if "in_space" in datasets:
        datasets["in_space"].update(_models_dataset(estimates["fits"], order))

    instruments = estimates.get("instruments", {})
    keys = list(instruments)
    number = 1
    for place in in_order(keys):
        key = keys[place]
        matrices = _matrices_dataset(instruments[key], key, groups, key_names)
        if matrices is not None:
            datasets[f"channels_{number}"] = matrices
            number += 1

    if (pattern := estimates["pattern"]) is not None:
        datasets["by_assigned"] = _pattern_dataset(pattern, order, groups.size)
    return {path: with_long_names(x, _LONG_NAMES) for path, x in datasets.items()}


def _curves_dataset(curves: Curves, order: NDArray, axis: str) -> xarray.Dataset:
    """Lay the curves out along (group, bin). The first bin is no distance at all."""
    fields: dict[str, NDArray] = {}
    for place, group in enumerate(order.tolist()):
        for prefix, (distance, bins) in curves.by_group.get(group, {}).items():
            columns = {
                f"{prefix}_covariance": bins.covariance,
                f"{prefix}_low": bins.low,
                f"{prefix}_high": bins.high,
            }
            if prefix == "departure":
                columns |= {axis: distance, "pairs": bins.count}
            for name, values in columns.items():
                if name not in fields:
                    fields[name] = np.full((order.size, curves.edges.size), np.nan)
                fields[name][place] = values
    dataset = xarray.Dataset(
        {name: (("group", "bin"), values) for name, values in fields.items()}
    )
    dataset["upper_edge"] = "bin", np.r_[0, curves.edges[1:]]
    for name in (axis, "upper_edge"):
        if curves.units and name in dataset:
            dataset[name].attrs = {"units": curves.units}
    return dataset


def _models_dataset(fits: Fits, order: NDArray) -> xarray.Dataset:
    """Lay every correlation model's variances and length out along (group, model)."""

    def by_model(read: Callable[[VarianceSplit], Any]) -> tuple:
        no_fit = np.full(len(MODELS), np.nan)
        rows = [read(fits[x].models) if x in fits else no_fit for x in order]
        return ("group", "model"), rows

    variables = {
        "observation_variance": by_model(lambda split: split.observation.variance),
        "observation_low": by_model(lambda split: split.observation.low),
        "observation_high": by_model(lambda split: split.observation.high),
        "background_variance": by_model(lambda split: split.background.variance),
        "length": by_model(lambda split: split.length.value),
    }
    return xarray.Dataset(variables, {"model": list(MODELS)})


def _matrices_dataset(
    instrument: Instrument, key: tuple, groups: Groups, key_names: list[str]
) -> xarray.Dataset | None:
    """Lay an instrument's matrices out along (row, column), if it has any."""
    dataset = xarray.Dataset()
    for name, matrix in instrument.estimates(groups.removes_mean).items():
        long_name = LONG_NAMES[name].replace("variance", "covariance")
        dataset.update(variables_of(name, long_name, matrix, ("row", "column")))
    if not dataset:
        return None
    key_by_name = dict(zip(groups.survey.keys, key, strict=True))
    dataset.attrs["key"] = json.dumps(
        {name: key_by_name[name] for name in key_names if name != "channel"}
    )
    if total := groups.survey.total_channels.get(key_by_name.get("platform") or ""):
        dataset.attrs["total_channels"] = total
    channels = key_column(instrument.channels.tolist())
    return dataset.assign_coords(row=channels, column=channels)


def _pattern_dataset(
    pattern: Pattern, order: NDArray, num_groups: int
) -> xarray.Dataset:
    """Lay the octaves' factors out along `octave`, in the root's order of groups."""
    place_in_root = np.full(num_groups, -1)  # A map leaves out groups beyond its bins.
    place_in_root[order] = np.arange(order.size)
    group_number = place_in_root[pattern.group]
    columns = {
        "group_number": group_number,
        "lowest_assigned": 2.0**pattern.octave,
        "observations": pattern.count.astype(int),
        "factor": pattern.factor,
    }
    rows = np.argsort(group_number, kind="stable")
    rows = rows[group_number[rows] >= 0]
    return xarray.Dataset({name: ("octave", x[rows]) for name, x in columns.items()})
