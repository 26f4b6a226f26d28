"""A file's raw columns, as the departures dataset."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs._status import Status
from jaxobs.io._datasets._departures import POSITION_NAMES, departures_dataset
from jaxobs.io._datasets._labels import group_numbers, repeated, reports_by_place
from jaxobs.io._standard import (
    AXIS_ATTRIBUTES,
    VALUES,
    ReadingOptions,
    Standardised,
    departure_columns,
    describe_reading,
    listed,
    plain,
    standardise,
)

METADATA = (
    *("type", "platform", "channel", "report", "time", "cycle"),
    *("pressure", "height", "depth", "level"),
)

_RESERVED = {*VALUES, *METADATA, *POSITION_NAMES, *POSITION_NAMES.values(), "member"}
_AN_ERROR = r"(\w+_)?err(or)?"


def standard_departures(raw: xarray.Dataset, options: ReadingOptions) -> Standardised:
    """Standardise a file that has a model's values beside the observed ones."""
    columns, notes = departure_columns(raw, options)
    first = "observed" if "observed" in columns else "background_departure"
    is_a_systems = raw.encoding.get("has_standard_names")
    rows = standardise(
        raw,
        {first: columns[first]} | columns,
        options,
        plain_pressure="hPa",
        # A saved map keeps the dates that it could not read, and must still open.
        unneeded=("time", "depth") if is_a_systems else (),
    )
    errors = [x for x in map(str, rows.metadata) if re.fullmatch(_AN_ERROR, plain(x))]
    has_errors = rows.values.keys() & {"assigned_variance", "assigned_std"}
    if errors and not (is_a_systems or has_errors or "system" in raw.attrs):
        notes.append(
            f"{listed(errors)} is not taken into account. To use it, map it to "
            "`assigned_variance` or `assigned_std` with `columns` (--column)."
        )
    has_departure = np.isfinite(
        _compared(rows.values)["background"] + rows.values[first]
    )
    is_counted = np.isin(rows.status, (Status.USED, Status.PASSIVE))
    status = np.where(is_counted & ~has_departure, Status.MISSING, rows.status)
    return dataclasses.replace(rows, status=status, notes=(*rows.notes, *notes))


def as_departures(raw: xarray.Dataset, options: ReadingOptions) -> xarray.Dataset:
    """Return the departures dataset of a file's raw columns."""
    rows = standard_departures(raw, options)
    values = _completed(_compared(rows.values))
    positions = {
        axis: xarray.Variable("obs", column, _units_of(axis))
        for axis, column in rows.positions.items()
    }
    dataset = departures_dataset(
        values, rows.status, positions, _metadata(rows, raw), None
    )
    has_a_system = (
        raw.encoding.get("has_standard_names") or raw.attrs.get("system") == "ODB-2"
    )
    dataset.attrs = dict(raw.attrs) if has_a_system else {"system": "table"}
    if not rows.values.keys() & {"observed", "background"}:
        dataset.attrs["departures_only"] = 1
    if "members" in values and not raw.encoding.get("is_checked"):
        dataset.attrs.setdefault("ensemble_size", len(values["members"]))
    dataset.attrs |= {"source": rows.source, "notes": "\n".join(rows.notes)}
    dataset.encoding["reading"] = describe_reading(rows)
    return dataset


def _units_of(axis: str) -> dict[str, str]:
    return {key: x for key, x in AXIS_ATTRIBUTES[axis].items() if key == "units"}


def _compared(given: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """Add `observed` and `background`, where the file gives them in another way."""
    values = dict(given)
    if (departure := values.get("background_departure")) is not None:
        if "observed" in values:
            values["background"] = values["observed"] - departure
        else:
            background = values.setdefault("background", np.zeros_like(departure))
            values["observed"] = background + departure
    elif "background" not in values:
        values["background"] = values["members"].mean(0)
    return values


def _completed(values: dict[str, NDArray]) -> dict[str, NDArray]:
    """Return the standard values, with the analysis and the variances filled in."""
    if "analysis_departure" in values:
        values["analysis"] = values["observed"] - values["analysis_departure"]
    elif "analysis" not in values and "analysis_members" in values:
        values["analysis"] = values["analysis_members"].mean(0)
    if "analysis" in values:
        has_departure = np.isfinite(values["observed"] - values["background"])
        values["analysis"] = np.where(has_departure, values["analysis"], np.nan)
    for stem in ("assigned", "assigned_background"):
        if f"{stem}_std" in values:
            with np.errstate(over="ignore"):
                values[f"{stem}_variance"] = values[f"{stem}_std"] ** 2
    return {key: values[key] for key in VALUES if key in values}


def _metadata(rows: Standardised, raw: xarray.Dataset) -> xarray.Dataset:
    """Return the labels and levels under their standard names, and then the rest."""
    given = rows.metadata.variables
    standard = {key: given[key].values for key in METADATA if key in rows.origins}
    for key in ("channel", "level"):
        if key in standard and pandas.isna(standard[key]).all():
            del standard[key]
    standard.setdefault("type", repeated(rows.name, rows.status.size))
    if "report" in standard and not raw.encoding.get("has_standard_names"):
        standard["report"] = _numbered_reports(standard)
    elif (
        "channel" in standard
        and "report" not in standard
        and not raw.encoding.get("has_standard_names")
    ):
        standard |= reports_by_place(standard | rows.positions)
    columns: dict[str, Any] = {
        key: ("obs", standard[key], given[key].attrs if key in rows.origins else {})
        for key in METADATA
        if key in standard
    }
    for name, column in given.items():
        if name not in rows.origins or name not in METADATA:
            columns[f"input_{name}" if name in _RESERVED else str(name)] = column
    return xarray.Dataset(columns)


def _numbered_reports(labels: Mapping[str, NDArray]) -> NDArray:
    """Return integers that no two cycles or platforms share: the file's, if it can."""
    given = labels["report"]
    scope = [labels[key] for key in ("cycle", "platform") if key in labels]
    numbers = group_numbers([given, *scope])
    unknown = given == "" if given.dtype.kind == "O" else pandas.isna(given)
    numbers[unknown] = given.size + np.arange(unknown.sum())
    is_whole = given.dtype.kind in "fiu" and given.size and not unknown.any()
    if is_whole and np.abs(given).max() < 2**53:
        whole = given.astype(np.int64)
        return whole if len(np.unique(whole)) == numbers.max() + 1 else numbers
    return numbers
