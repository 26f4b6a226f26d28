"""From the accumulators to the datasets of a diagnosis."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas
import xarray

from jaxobs.estimate import Flag
from jaxobs.io._datasets import (
    VERTICAL_KEYS,
    GroupKeys,
    as_maps,
    groups_of,
    result_attributes,
    with_long_names,
)
from jaxobs.xr._common import in_order
from jaxobs.xr._diagnosis._accumulators import (
    Accumulator,
    Estimates,
    Groups,
    flag_where,
)
from jaxobs.xr._diagnosis._children import child_datasets
from jaxobs.xr._diagnosis._notes import notes_on
from jaxobs.xr._diagnosis._recommended import recommend
from jaxobs.xr._diagnosis._source import Survey
from jaxobs.xr._diagnosis._stream import Statistics
from jaxobs.xr._diagnosis._variables import (
    BASIS_ATTRIBUTES,
    LONG_NAMES,
    key_column,
    units_of,
    variables_of,
)

# Cutting this much off a normal distribution takes 8% of its variance.
_MOST_OUTLIERS = 0.01
_DIMENSIONS = ("group", "bin", "model", "row", "column", "octave")
_NUMBER = "/number"  # Each group's number, while the groups are put in order.
_KEPT_ATTRIBUTES = ("system", "variable", "metadata_names")


def assemble(
    statistics: Statistics,
    survey: Survey,
    accumulator_types: Sequence[type[Accumulator]],
) -> tuple[dict[str, xarray.Dataset], list[str]]:
    """Return the result's datasets by their paths, and the notes on them."""
    keys = list(statistics.groups)
    bins = survey.keys
    _refuse_empty_edges(keys, survey)
    groups = Groups(keys, np.array([statistics.outliers[key] for key in keys]), survey)
    estimates: Estimates = {"assigned_variance": np.full(groups.size, np.nan)}
    for kind in accumulator_types:
        if kind in statistics.accumulators:
            estimates |= statistics.accumulators[kind].finish(groups, estimates)
    units = survey.units
    if series := survey.options.triple:  # Each group becomes three, in their own units.
        keys = [(*key, name) for key in keys for name in series]
        bins = GroupKeys(bins | {"series": ""})
        estimates["assigned_variance"] = np.full(len(keys), np.nan)
        units = None
    estimates |= recommend(estimates, keys, bins)

    table = _table_of_groups(estimates, keys, bins, units)
    table.attrs |= _root_attributes(statistics, survey, "box_scatter" in estimates)
    root = table = table.isel(group=in_order(keys))
    if _is_a_map(table):
        bins = GroupKeys.of(table)
        _, root = as_maps(table, {name: bins.edges(name) for name in bins})
        table = groups_of(root)
    order = table[_NUMBER].values
    children = child_datasets(estimates, groups, order, list(GroupKeys.of(table)))
    notes = notes_on(table, survey, "has_too_many_boxes" in estimates)
    return {"/": root.drop_vars(_NUMBER)} | children, notes


def _refuse_empty_edges(keys: list[tuple], survey: Survey) -> None:
    """Refuse a key whose edges the user gave, if no row at all lies within them."""
    assert survey.first is not None
    for word, names in (survey.options.by or GroupKeys()).words.items():
        places = [place for place, name in enumerate(survey.keys) if name in names]
        has_edges = any("/" in bins for bins in names.values())
        if has_edges and all(key[place] is None for key in keys for place in places):
            raise ValueError(
                f"{survey.first.name}: no value lies within the edges of {word!r}. "
                "Pressure is in hPa."
            )


def _table_of_groups(
    estimates: Estimates, keys: list[tuple], bins: GroupKeys, units: str | None
) -> xarray.Dataset:
    """Lay out along `group` the estimates and the keys that any group has."""
    variables: dict[str, Any] = {}
    for name, long_name in LONG_NAMES.items():
        values = estimates.get(name)
        if values is None:
            continue
        if isinstance(values, tuple):  # An estimate, with its interval and flags.
            estimate = _with_group_doubts(name, values, estimates)
            variables |= variables_of(name, long_name, estimate, ("group",), units)
        elif name == "assigned_variance" or pandas.notna(values).any():
            attributes = {"long_name": long_name} | units_of(name, units)
            variables[name] = "group", values, attributes
    table = xarray.Dataset(variables | {_NUMBER: ("group", np.arange(len(keys)))})
    table["recommended_basis"].attrs |= BASIS_ATTRIBUTES

    used_bins = GroupKeys()
    for place, name in enumerate(bins):
        values = [key[place] for key in keys]
        if all(value is None for value in values):
            continue
        if name in table.variables or name in _DIMENSIONS:
            raise ValueError(f"Cannot group by `{name}`: the result uses that name.")
        table.coords[name] = "group", key_column(values)
        used_bins[name] = bins[name]
    return with_long_names(table).assign_attrs(by=str(used_bins))


def _with_group_doubts(name: str, estimate: Any, estimates: Estimates) -> Any:
    """Add the flags that a group's departures raise, whichever the estimator.

    An estimate that has no value gets no flag at all.
    """
    flags = estimate.flags | estimates.get("doubts", 0)
    if "is_drifting" in estimates and "fu" not in estimates:  # A free run has seasons.
        flags = flags | flag_where(estimates["is_drifting"], Flag.DRIFT)
    if name == "desroziers_ivanov":
        flags = flags | flag_where(estimates["is_biased"], Flag.BIASED)
    if name != "recommended" and "outliers" in estimates:  # That one corrects for it.
        is_cut = estimates["outliers"] > _MOST_OUTLIERS * estimates["count"]
        flags = flags | flag_where(is_cut, Flag.TAILS_CUT)
    value, *_ = estimate
    return estimate._replace(flags=np.where(np.isfinite(value), flags, 0))


def _root_attributes(
    statistics: Statistics, survey: Survey, is_free_run: bool
) -> dict[str, Any]:
    """Return the attributes that say what was diagnosed, and how."""
    first = survey.first
    assert first is not None
    origin = "a free run" if first.is_collocated else "departures"
    attributes: dict[str, Any] = {
        **result_attributes(f"Error statistics from {origin}"),
        "mean_removed": int(survey.options.removes_mean),
        "files": survey.files,
        "dropped": json.dumps(dict(statistics.dropped)),
    }
    for name, value in first.attributes.items():
        if name in _KEPT_ATTRIBUTES:
            attributes[name] = str(value)
    if survey.options.triple:
        attributes["triple"] = json.dumps(survey.options.triple)
    if is_free_run:
        attributes["free_run"] = 1
    if first.has("members") or first.has("spread"):
        attributes["ensemble_size"] = first.ensemble_size
    if survey.cost_count:
        attributes["cost_per_observation"] = survey.total_cost / survey.cost_count
    if survey.total_channels:
        attributes["total_channels"] = json.dumps(survey.total_channels)
    types = set(survey.types.values())
    if len(types) == 1 and not survey.has_mixed_types:
        attributes["type"] = str(types.pop())
    return attributes


def _is_a_map(table: xarray.Dataset) -> bool:
    """Say whether the groups are boxes, and all fit on one set of axes."""
    bins = GroupKeys.of(table)
    labels = [table[name].values for name in bins if not bins[name]]
    has_gaps = any((pandas.isna(x) | (x.astype(object) == "")).any() for x in labels)
    return bins.has_boxes and not has_gaps and len(bins.keys() & VERTICAL_KEYS) < 2
