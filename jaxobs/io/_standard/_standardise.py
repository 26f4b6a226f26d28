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
from jaxobs.io._standard._dates import AmbiguousDatesError, written_times
from jaxobs.io._standard._fills import is_usual_fill, without_fills
from jaxobs.io._standard._names import on_near_twins
from jaxobs.io._standard._options import ReadingOptions
from jaxobs.io._standard._positions import read_positions
from jaxobs.io._standard._pressure import PlainPressure
from jaxobs.io._standard._quality import FlagUse, has_our_statuses, read_quality
from jaxobs.io._standard._roles import LABELS
from jaxobs.io._standard._sampling import is_of_the_layout
from jaxobs.io._standard._table import Table, source_of
from jaxobs.io._standard._time import read_time
from jaxobs.io._standard._values import checked_deviations, read_values
from jaxobs.io._standard._vertical import read_vertical

# Later steps look for these columns in lower case.
_KEYS = r"type|platform|station|cruise|track|pass|channel|year|month|season"
_LEVELS = ("channel", "level")
_ROW = "/row"  # No file has a column of this name.
_SETTLED = {"time": ("time",), "depth": ("depth", "pressure", "height")}
# These attributes name variables of the file, which the rows may not have.
_LINKS = (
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
    label_columns = {k: x[0] for k, x in columns.items() if k in LABELS}
    values = read_values(table, {k: x for k, x in columns.items() if k not in LABELS})
    first = next(iter(values.values()))
    verdict = read_quality(table, name, np.isfinite(first))
    table.counted = np.isin(verdict.status, (Status.USED, Status.PASSIVE))
    values = _cleaned(table, values, columns, verdict.status)
    has_value = np.isfinite(next(iter(values.values())))
    table.counted &= has_value

    positions = read_positions(table, name)
    table.free = [x for x in table.free if x not in positions.replaced]
    lat = positions.columns["lat"].values if "lat" in positions.columns else None
    readers = {
        "time": lambda: read_time(table, name),
        "depth": lambda: read_vertical(table, name, lat, plain_pressure),
    }
    parts, unread = [positions], []
    for key, read in readers.items():
        notes = list(table.notes)
        try:
            parts.append(read())
        except ValueError as error:
            if key not in unneeded:
                raise
            cause = str(error).removeprefix(table.source).lstrip(",: ")
            table.notes = [*notes, f"The {key} is kept as it is written. {cause}"]
            unread.append(key)

    status = verdict.status
    if "observed" in values or not verdict.is_final:
        status = np.where(has_value, status, Status.MISSING)
    for column in positions.columns.values() if not verdict.is_final else ():
        if not np.isnan(column.values).all():
            status = np.where(
                np.isnan(column.values) & table.counted, Status.MISSING, status
            )
    standard = {k: x for part in parts[1:] for k, x in part.columns.items()}
    standard |= {k: _label(table, k, x) for k, x in label_columns.items()}
    if "detection_limit" in values:
        standard["detection_limit"] = xarray.Variable(
            "obs", values.pop("detection_limit")
        )
    replaced = {*taken, *(x for part in parts for x in part.replaced)}
    # A column that was set aside must not pass for the depth or the time later.
    reserved = [x for key in readers if key not in unread for x in _SETTLED[key]]
    return Standardised(
        source=table.source,
        format=str(raw.encoding.get("format", "dataset")),
        name=name,
        attributes=dict(table.attributes(name)),
        values=values,
        status=status.astype(np.int8),
        positions={axis: column.values for axis, column in positions.columns.items()},
        metadata=_with_other_columns(table, standard, replaced, reserved),
        origins={k: list(x) for k, x in columns.items()}
        | {k: x for part in parts for k, x in part.origins.items()},
        flags=verdict.flags,
        notes=tuple(dict.fromkeys(table.notes)),
    )


def _cleaned(
    table: Table,
    values: dict[str, NDArray],
    columns: Mapping[str, Sequence[str]],
    status: NDArray,
) -> dict[str, NDArray]:
    """Return the values without fills, and without analyses of rows that had none."""

    def locate(key: str, index: int) -> str:
        names = columns.get(
            key, columns["observed"] if key == "detection_limit" else []
        )
        return table.where(names[0] if len(names) == 1 else key, index)

    if table.raw.encoding.get("is_checked"):
        return values
    for key in values.keys() & {"analysis", "analysis_departure", "analysis_members"}:
        values[key] = np.where(status == Status.USED, values[key], np.nan)
    if table.options.suspects_fills:
        types = table.values(columns["type"][0]) if "type" in columns else None
        values = without_fills(values, table.counted, types, locate)
    return checked_deviations(table, values, locate)


def _label(table: Table, role: str, name: str) -> xarray.Variable:
    """Read a column that sorts the rows into groups."""
    values = table.values(name)
    if role in ("type", "platform"):
        values = labels(values)
        table.notes += on_near_twins(values, name)
    elif role in _LEVELS and (values.dtype.kind in "fiu" or table.is_typed):
        values = table.numbers(name)
        fills = ((values < 0) & is_usual_fill(values)) | (values >= 1e9)
        values = table.within(name, values, ~fills, f"a {role}")
    elif role == "cycle" and values.dtype.kind == "M":
        values = values.astype("M8[s]")
    elif values.dtype.kind in "OSU":
        values = labels(values)
        try:
            times = (
                written_times(values, table.options.date_order)
                if role == "cycle"
                else None
            )
        except AmbiguousDatesError as error:
            raise ValueError(f"{table.where(name)}: {error}") from None
        values = values if times is None else times
    return xarray.Variable("obs", values)


def _with_other_columns(
    table: Table,
    standard: dict[str, xarray.Variable],
    replaced: Collection[str],
    reserved: Collection[str],
) -> xarray.Dataset:
    """Add the file's other columns, in types that netCDF holds."""
    columns = dict(standard)
    for name in table.names:
        variable = table.raw.variables[name]
        is_ours = name == "status" and has_our_statuses(variable.attrs)
        if name in replaced or is_of_the_layout(variable) or is_ours:
            continue
        values = table.values(name)
        if values.dtype.kind in "OS":
            values = text_of(values)
        is_key = re.fullmatch(_KEYS, name.lower()) and name.lower() not in table.names
        label = name.lower() if is_key and name.lower() not in columns else name
        while label in columns or label in reserved:
            label = f"input_{label}"
        attributes = {k: x for k, x in variable.attrs.items() if k not in _LINKS}
        columns[label] = xarray.Variable("obs", values, attributes, fastpath=True)
    return xarray.Dataset(columns)


def text_of(values: NDArray) -> NDArray:
    """Return a column of any objects as text, which is empty where they are missing."""
    if pandas.api.types.infer_dtype(values, False) == "string":
        return values
    codes, distinct = pandas.factorize(values)
    words = [
        x.split(b"\0")[0].decode(errors="replace").strip()
        if isinstance(x, bytes)
        else str(x)
        for x in distinct
    ]
    return np.array([*words, ""], object)[codes]


def standard_places(
    raw: xarray.Dataset,
    options: ReadingOptions,
    variables: Sequence[str] = (),
    *,
    unneeded: Collection[Literal["time", "depth"]] = (),
) -> Standardised:
    """Standardise rows that need have no value, such as planned observations.

    The rows are those of the largest of the `variables`, or else of the coordinates.
    """
    if variables:
        largest = raw[max(variables, key=lambda name: raw[name].size)]
        alike = [
            raw[name].notnull() for name in variables if raw[name].dims == largest.dims
        ]
        # On several dimensions, a cell in which all are empty is padding or land.
        is_a_row = np.any(alike, axis=0) | (largest.ndim == 1)
        blank = xarray.Variable(largest.dims, np.where(is_a_row, 0, np.nan))
    else:
        axes = [
            x
            for x in map(str, raw.indexes)
            if x == "time" or is_vertical(x, raw[x].attrs)
        ]
        sizes: dict[Any, int] = {}
        for name in ("observed", *axes, *find_positions(raw, source_of(raw)).values()):
            sizes |= raw[name].sizes if name in raw else {}
        blank = xarray.Variable(tuple(sizes), np.zeros(tuple(sizes.values())))
    marked = raw.assign({_ROW: blank})
    marked.encoding = raw.encoding
    rows = standardise(marked, {"observed": [_ROW]}, options, unneeded=unneeded)
    del rows.origins["observed"]
    return rows
