"""The one step from a reader's raw columns to rows that every command understands.

Its rule is that a column that looks like part of a position, a time, a depth or a
quality flag is either used, or refused by name with the option that settles it.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs._status import Status
from jaxobs.io._files import labels
from jaxobs.io._standard._axes import find_positions, is_vertical
from jaxobs.io._standard._dates import AmbiguousDatesError, parse_times
from jaxobs.io._standard._fills import is_usual_fill, without_fills
from jaxobs.io._standard._names import on_near_twins
from jaxobs.io._standard._options import ReadingOptions
from jaxobs.io._standard._positions import read_positions
from jaxobs.io._standard._pressure import PlainPressure
from jaxobs.io._standard._quality import (
    FlagUse,
    Verdict,
    has_our_statuses,
    read_quality,
)
from jaxobs.io._standard._roles import LABELS
from jaxobs.io._standard._sampling import is_ragged_index
from jaxobs.io._standard._table import Part, Table, source_of
from jaxobs.io._standard._time import read_time
from jaxobs.io._standard._values import checked_deviations, read_values
from jaxobs.io._standard._vertical import read_vertical

# Later steps look for these columns in lower case.
_KEY_NAMES = r"type|platform|station|cruise|track|pass|channel|year|month|season"
_NUMBERED_LABELS = ("channel", "level")
_ROW = "/row"  # No file has a column of this name.
# The standard names that are settled once the time or the depth has been read.
_SETTLED_NAMES = {"time": ("time",), "depth": ("depth", "pressure", "height")}
# These attributes name variables of the file, which the rows may not have.
_LINK_ATTRIBUTES = (
    "ancillary_variables",
    "coordinates",
    "bounds",
    "grid_mapping",
    "cell_measures",
)


@dataclass(frozen=True)
class Standardised:
    """A file's rows in standard names and units.

    Attributes:
        source: What messages call the file.
        format: The name of the file's format.
        name: The column of the observed values, if there is one.
        attributes: That column's attributes.
        values: `observed` and its companions, with the rows along their last axis.
        status: What the file says of each row: used, missing, rejected and so on.
        positions: `lon` and `lat` in degrees, or `x` and perhaps `y`, or nothing.
        metadata: `time` in UTC, `depth` in metres and the other verticals, where the
            file has them, and then its other columns.
        origins: For each standard name, the file's columns that it comes from.
        flags: For each quality flag that was used, its codes' counts and its good ones.
        notes: What the user should know about the file.
    """

    source: str
    format: str
    name: str
    attributes: dict[str, Any]
    values: dict[str, NDArray]
    status: NDArray
    positions: dict[str, NDArray]
    metadata: xarray.Dataset
    origins: dict[str, list[str]]
    flags: dict[str, FlagUse]
    notes: tuple[str, ...]


def standardise(
    raw: xarray.Dataset,
    columns: Mapping[str, Sequence[str]],
    options: ReadingOptions,
    *,
    plain_pressure: PlainPressure = "dbar",
    unneeded: Collection[Literal["time", "depth"]] = (),
) -> Standardised:
    """Settle the names, units, positions, depth, time, fills and flags of raw columns.

    Args:
        raw: What a reader gave, or a user's dataset, in any of CF's layouts.
        columns: The file's columns for `observed` and for any of its companions and
            labels. The first of them gives the rows.
        options: What the user says about the file.
        plain_pressure: The unit of a column that is only called pressure.
        unneeded: Parts that the caller does not use. If one cannot be read, its columns
            are kept as they are, with a note in place of a refusal.
    """
    name = next(iter(columns.values()))[0]
    taken = [column for names in columns.values() for column in names]
    table = Table(raw, raw[name].sizes, taken, options)
    label_columns = {role: x[0] for role, x in columns.items() if role in LABELS}
    value_columns = {role: x for role, x in columns.items() if role not in LABELS}
    values = read_values(table, value_columns)
    main_role = next(iter(values))
    verdict = read_quality(table, name, np.isfinite(values[main_role]))
    table.counted = np.isin(verdict.status, (Status.USED, Status.PASSIVE))
    values = _cleaned_values(table, values, columns, verdict.status)
    has_value = np.isfinite(values[main_role])
    table.counted &= has_value

    positions = read_positions(table, name)
    table.free = [x for x in table.free if x not in positions.replaced]
    parts = _read_time_and_depth(table, name, positions, plain_pressure, unneeded)

    status = verdict.status
    if "observed" in values or not verdict.is_final:
        status = np.where(has_value, status, Status.MISSING)
    status = np.where(
        _lacks_position(table, positions, verdict), Status.MISSING, status
    )

    standard = {}
    origins = {role: list(names) for role, names in columns.items()} | positions.origins
    replaced = {*taken, *positions.replaced}
    for part in parts.values():
        standard |= part.columns
        origins |= part.origins
        replaced.update(part.replaced)
    for role, column in label_columns.items():
        standard[role] = _read_label(table, role, column)
    if "detection_limit" in values:
        limits = values.pop("detection_limit")
        standard["detection_limit"] = xarray.Variable("obs", limits)
    # A column that was set aside must not pass for the depth or the time later.
    reserved = [standard_name for key in parts for standard_name in _SETTLED_NAMES[key]]
    return Standardised(
        source=table.source,
        format=str(raw.encoding.get("format", "dataset")),
        name=name,
        attributes=dict(table.attributes(name)),
        values=values,
        status=status.astype(np.int8),
        positions={axis: column.values for axis, column in positions.columns.items()},
        metadata=_with_other_columns(table, standard, replaced, reserved),
        origins=origins,
        flags=verdict.flags,
        notes=tuple(dict.fromkeys(table.notes)),
    )


def _read_time_and_depth(
    table: Table,
    variable: str,
    positions: Part,
    plain_pressure: PlainPressure,
    unneeded: Collection[str],
) -> dict[str, Part]:
    """Return the parts "time" and "depth". An `unneeded` one may be left out."""
    lat = positions.columns["lat"].values if "lat" in positions.columns else None
    readers = {
        "time": lambda: read_time(table, variable),
        "depth": lambda: read_vertical(table, variable, lat, plain_pressure),
    }
    parts = {}
    for key, read in readers.items():
        earlier_notes = list(table.notes)
        try:
            parts[key] = read()
        except ValueError as error:
            if key not in unneeded:
                raise
            cause = str(error).removeprefix(table.source).lstrip(",: ")
            note = f"The {key} is kept as it is written. {cause}"
            table.notes = [*earlier_notes, note]
    return parts


def _lacks_position(table: Table, positions: Part, verdict: Verdict) -> NDArray:
    """Mark the rows that would be used, but for a position that other rows have.

    None is marked if an assimilation system gave the statuses.
    """
    lacks_position = np.zeros(table.count, bool)
    if not verdict.is_final:
        for column in positions.columns.values():
            is_unknown = np.isnan(column.values)
            if not is_unknown.all():
                lacks_position |= is_unknown
    return lacks_position & table.counted


def _cleaned_values(
    table: Table,
    values: dict[str, NDArray],
    columns: Mapping[str, Sequence[str]],
    status: NDArray,
) -> dict[str, NDArray]:
    """Return the values without fills, and without analyses of rows that had none."""

    def locate(key: str, index: int) -> str:
        fallback = columns["observed"] if key == "detection_limit" else []
        names = columns.get(key, fallback)
        return table.locate(names[0] if len(names) == 1 else key, index)

    if table.raw.encoding.get("is_checked"):
        return values
    for key in values.keys() & {"analysis", "analysis_departure", "analysis_members"}:
        values[key] = np.where(status == Status.USED, values[key], np.nan)
    if table.options.suspects_fills:
        types = table.values(columns["type"][0]) if "type" in columns else None
        values = without_fills(values, table.counted, types, locate)
    return checked_deviations(table, values, locate)


def _read_label(table: Table, role: str, name: str) -> xarray.Variable:
    """Read a column that sorts the rows into groups."""
    values = table.values(name)
    if role in ("type", "platform"):
        values = labels(values)
        table.notes += on_near_twins(values, name)
    elif role in _NUMBERED_LABELS and (
        values.dtype.kind in "fiu" or table.is_hand_typed
    ):
        values = table.numbers(name)
        fills = ((values < 0) & is_usual_fill(values)) | (values >= 1e9)
        values = table.without_impossible(name, values, ~fills, f"a {role}")
    elif role == "cycle" and values.dtype.kind == "M":
        values = values.astype("M8[s]")
    elif values.dtype.kind in "OSU":
        values = labels(values)
        if role == "cycle":
            try:
                times = parse_times(values, table.options.date_order)
            except AmbiguousDatesError as error:
                raise ValueError(f"{table.locate(name)}: {error}") from None
            values = values if times is None else times
    return xarray.Variable("obs", values)


def _with_other_columns(
    table: Table,
    standard: dict[str, xarray.Variable],
    replaced: Collection[str],
    reserved: Collection[str],
) -> xarray.Dataset:
    """Return the `standard` columns and the file's others, in types that netCDF holds.

    The columns that were `replaced` are left out. A name that is taken or `reserved`
    gets `input_` before it.
    """
    columns = dict(standard)
    for name in table.names:
        variable = table.raw.variables[name]
        is_our_status = name == "status" and has_our_statuses(variable.attrs)
        if name in replaced or is_ragged_index(variable) or is_our_status:
            continue
        values = table.values(name)
        if values.dtype.kind in "OS":
            values = _objects_as_text(values)
        is_key = (
            re.fullmatch(_KEY_NAMES, name.lower()) and name.lower() not in table.names
        )
        label = name.lower() if is_key and name.lower() not in columns else name
        while label in columns or label in reserved:
            label = f"input_{label}"
        attributes = {
            k: x for k, x in variable.attrs.items() if k not in _LINK_ATTRIBUTES
        }
        columns[label] = xarray.Variable("obs", values, attributes, fastpath=True)
    return xarray.Dataset(columns)


def _objects_as_text(values: NDArray) -> NDArray:
    """Return a column of any objects as text, which is empty where they are missing."""
    if pandas.api.types.infer_dtype(values, False) == "string":
        return values
    codes, distinct = pandas.factorize(values)

    def as_text(value: object) -> str:
        if isinstance(value, bytes):
            return value.split(b"\0")[0].decode(errors="replace").strip()
        return str(value)

    return np.array([*map(as_text, distinct), ""], object)[codes]


def standard_places(
    raw: xarray.Dataset,
    options: ReadingOptions,
    variables: Sequence[str] = (),
    *,
    unneeded: Collection[Literal["time", "depth"]] = (),
) -> Standardised:
    """Standardise rows that need have no value, such as planned observations.

    The rows are those of the largest of the `variables`, or else of the coordinates. A
    column of zeros stands in for their observed values.
    """
    if variables:
        largest = raw[max(variables, key=lambda name: raw[name].size)]
        are_filled = [
            raw[name].notnull() for name in variables if raw[name].dims == largest.dims
        ]
        # On several dimensions, a cell in which all are empty is padding or land.
        is_a_row = np.any(are_filled, axis=0) | (largest.ndim == 1)
        placeholder = xarray.Variable(largest.dims, np.where(is_a_row, 0, np.nan))
    else:
        axes = [
            x
            for x in map(str, raw.indexes)
            if x == "time" or is_vertical(x, raw[x].attrs)
        ]
        positions = find_positions(raw, source_of(raw)).values()
        sizes: dict[Any, int] = {}
        for name in ("observed", *axes, *positions):
            if name in raw:
                sizes |= raw[name].sizes
        placeholder = xarray.Variable(tuple(sizes), np.zeros(tuple(sizes.values())))
    marked = raw.assign({_ROW: placeholder})
    marked.encoding = raw.encoding
    rows = standardise(marked, {"observed": [_ROW]}, options, unneeded=unneeded)
    del rows.origins["observed"]
    return rows
