"""A map's summary as JSON, for programs."""

import json
from typing import Any

import numpy as np
import typer
import xarray

from jaxobs._status import count_dropped
from jaxobs.io._datasets import as_key

PARAMETER_NAMES = (
    "length",
    "vertical_length",
    "time_length",
    "variance",
    "noise",
    "offset_variance",
    "correlation",
    "divergent_share",
)


def print_json(result: xarray.DataTree) -> None:
    """Print the counts and the parameters of each map in a result."""
    summary = _summarise(result)
    if "second" in result.children:
        summary["second"] = _summarise(result.children["second"])
    summary["warnings"] = result.attrs["warnings"].splitlines()
    typer.echo(json.dumps(summary, allow_nan=False))


def group_of(result: xarray.DataTree, name: str) -> xarray.Dataset:
    """Return one group of a result, without the coordinates of the root."""
    return result.children[name].to_dataset(inherit=False)


def _summarise(result: xarray.DataTree) -> dict[str, Any]:
    """Return the summary of one variable, with an entry for each level and season."""
    root = result.to_dataset()
    all_parameters = group_of(result, "parameters")
    counts = root["count"]
    entries = []
    for index in np.ndindex(counts.shape):
        place = dict(zip(counts.dims, index, strict=True))
        parameters = all_parameters.isel(place, missing_dims="ignore")
        entry: dict[str, Any] = {
            "key": {dim: as_key(root[dim].values[k]) for dim, k in place.items()},
            "count": int(counts[index]),
        }
        for name in PARAMETER_NAMES:
            if name in parameters:
                entry[name] = _with_interval(parameters, name)
        if "coefficient" in parameters:
            entry["coefficients"] = {
                covariate: _with_interval(parameters.isel(covariate=k), "coefficient")
                for k, covariate in enumerate(parameters["covariate"].values.tolist())
            }
        entries.append(entry)
    status = group_of(result, "obs")["status"]
    summary = {"groups": entries, "dropped": count_dropped(status)}
    if "average" in result.children:
        averages = result.children["average"].to_dataset()
        names = ["region", *(name for name in map(str, averages) if "mean" in name)]
        summary["average"] = {name: _as_lists(averages[name].values) for name in names}
    return summary


def _with_interval(parameters: xarray.Dataset, name: str) -> dict[str, Any]:
    """Return a parameter's value and the ends of its interval, or None for those."""
    variables = {"value": name, "low": f"{name}_low", "high": f"{name}_high"}
    return {
        key: _as_lists(parameters[variable].values) if variable in parameters else None
        for key, variable in variables.items()
    }


def _as_lists(values: np.ndarray) -> Any:
    """Return an array as nested lists, with None for a number that is not finite."""
    if values.dtype.kind == "f":
        values = np.where(np.isfinite(values), values, np.array(None))
    return values.tolist()
