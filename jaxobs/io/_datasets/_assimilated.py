"""The conversion of a file's raw columns to the departures dataset."""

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
from jaxobs.io._files import by_count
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

# The standard columns that describe a row, in the order that the dataset has them.
METADATA = (
    *("type", "platform", "channel", "report", "time", "cycle"),
    *("pressure", "height", "depth", "level"),
)

_RESERVED_NAMES = {
    *VALUES,
    *METADATA,
    *POSITION_NAMES,
    *POSITION_NAMES.values(),
    "member",
}
_NAME_OF_AN_ERROR = r"(\w+_)?err(or)?"


def standard_departures(raw: xarray.Dataset, options: ReadingOptions) -> Standardised:
    """Standardise a file that has a model's values beside the observed ones.

    A row that would be used, and has no O-B, gets the status of missing.
    """
    columns, notes = departure_columns(raw, options)
    main_role = "observed" if "observed" in columns else "background_departure"
    is_from_a_system = raw.encoding.get("has_standard_names")
    rows = standardise(
        raw,
        {main_role: columns[main_role]} | columns,
        options,
        plain_pressure="hPa",
        # A saved map keeps the dates that it could not read, and must still open.
        unneeded=("time", "depth") if is_from_a_system else (),
    )
    error_columns = [
        x for x in map(str, rows.metadata) if re.fullmatch(_NAME_OF_AN_ERROR, plain(x))
    ]
    has_errors = rows.values.keys() & {"assigned_variance", "assigned_std"}
    if error_columns and not (is_from_a_system or has_errors or "system" in raw.attrs):
        verb = by_count(len(error_columns), "is", "are")
        choice = by_count(len(error_columns), "it", "one")
        notes.append(
            f"{listed(error_columns)} {verb} not taken into account. To use {choice}, "
            "map it to `assigned_variance` or `assigned_std` with `columns` (--column)."
        )
    background = _with_observed_and_background(rows.values)["background"]
    has_departure = np.isfinite(background + rows.values[main_role])
    is_counted = np.isin(rows.status, (Status.USED, Status.PASSIVE))
    status = np.where(is_counted & ~has_departure, Status.MISSING, rows.status)
    return dataclasses.replace(rows, status=status, notes=(*rows.notes, *notes))


def as_departures(raw: xarray.Dataset, options: ReadingOptions) -> xarray.Dataset:
    """Return the departures dataset of a file's raw columns."""
    rows = standard_departures(raw, options)
    values = _with_analysis_and_variances(_with_observed_and_background(rows.values))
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


def _with_observed_and_background(
    file_values: Mapping[str, NDArray],
) -> dict[str, NDArray]:
    """Add `observed` and `background`, where the file gives them in another way."""
    values = dict(file_values)
    if (departure := values.get("background_departure")) is not None:
        if "observed" in values:
            values["background"] = values["observed"] - departure
        else:
            background = values.setdefault("background", np.zeros_like(departure))
            values["observed"] = background + departure
    elif "background" not in values:
        values["background"] = values["members"].mean(0)
    return values


def _with_analysis_and_variances(values: dict[str, NDArray]) -> dict[str, NDArray]:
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
    variables = rows.metadata.variables
    standard = {key: variables[key].values for key in METADATA if key in rows.origins}
    for key in ("channel", "level"):
        if key in standard and pandas.isna(standard[key]).all():
            del standard[key]
    standard.setdefault("type", repeated(rows.name, rows.status.size))
    if not raw.encoding.get("has_standard_names"):
        if "report" in standard:
            standard["report"] = _numbered_reports(standard)
        elif "channel" in standard:
            standard |= reports_by_place(standard | rows.positions)
    columns: dict[str, Any] = {
        key: ("obs", standard[key], variables[key].attrs if key in rows.origins else {})
        for key in METADATA
        if key in standard
    }
    for name, column in variables.items():
        if name not in rows.origins or name not in METADATA:
            columns[f"input_{name}" if name in _RESERVED_NAMES else str(name)] = column
    return xarray.Dataset(columns)


def _numbered_reports(labels: Mapping[str, NDArray]) -> NDArray:
    """Return a number for each report, which no two cycles or platforms share.

    They are the file's own numbers, if those will do. A row with no report gets a
    number to itself.
    """
    reports = labels["report"]
    scope = [labels[key] for key in ("cycle", "platform") if key in labels]
    numbers = group_numbers([reports, *scope])
    is_unknown = reports == "" if reports.dtype.kind == "O" else pandas.isna(reports)
    numbers[is_unknown] = reports.size + np.arange(is_unknown.sum())
    is_whole = reports.dtype.kind in "fiu" and reports.size and not is_unknown.any()
    if is_whole and np.abs(reports).max() < 2**53:
        integers = reports.astype(np.int64)
        return integers if len(np.unique(integers)) == numbers.max() + 1 else numbers
    return numbers
