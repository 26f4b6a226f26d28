"""ECMWF's ODB-2, decoded by pyodc."""

import hashlib
import struct
from collections import Counter
from pathlib import Path

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs._status import Status
from jaxobs.io._datasets import STATUS_ATTRIBUTES
from jaxobs.io._files import HUGE, count_of, labels
from jaxobs.io._formats._format import Format
from jaxobs.io._formats._odb_frames import decode_frames
from jaxobs.io._formats._rows import empty_cycle
from jaxobs.io._standard import ReadingOptions, is_flag, named_role, plain
from jaxobs.io._tables import to_numbers

_MAGIC = b"\xff\xffODA"
# The byte-order mark, the major and minor version, and the checksum's length.
_PREAMBLES = ((1, 0, 4, 32), (1, 0, 5, 32))
_MISSING = 2147483647
_VARIABLES = {
    1: "geopotential",
    2: "temperature",
    3: "eastward_wind",
    4: "northward_wind",
    7: "specific_humidity",
    29: "relative_humidity",
    39: "temperature_2m",
    40: "dew_point_2m",
    41: "eastward_wind_10m",
    42: "northward_wind_10m",
    58: "relative_humidity_2m",
    59: "dew_point",
    110: "surface_pressure",
    111: "wind_direction",
    112: "wind_speed",
    119: "brightness_temperature",
    162: "bending_angle",
}
_ERRORS = {
    "assigned_std": ("final_obs_error", "obs_error"),
    "assigned_background_std": ("fg_error",),
}
# The bits of a status. The last two are for rejected and blacklisted rows.
_ACTIVE = 1
_PASSIVE = 2
_REFUSED = 4 | 8
# Each vertical's codes in `vertco_type`, the file's units in one of ours, and ours.
_VERTICALS = {
    "pressure": ((1, 11, 15), 100, "hPa"),
    "height": ((2,), 1, "m"),
    "depth": ((10,), 1, "m"),
    "level": ((5,), 1, None),
    "channel": ((3, 7), 1, None),
    "impact_parameter": ((6,), 1, "m"),
}
# Its position in `datum_event1` differs between versions of the schema.
_BACKGROUND_CHECK = "fg2big"


def _is_odb(head: bytes) -> bool:
    return head.startswith(_MAGIC)


class _NumberColumns:
    """A file's columns by their *stems*, which are their names without any @table."""

    def __init__(self, raw: xarray.Dataset, name: Path) -> None:
        self._raw = raw
        self._file_name = name
        # Of several columns with one stem, the first counts.
        self.names = {plain(str(x)): str(x) for x in reversed(list(raw.variables))}

    def has(self, *stems: str) -> bool:
        return all(stem in self.names for stem in stems)

    def __getitem__(self, stem: str) -> NDArray:
        label = self.names[stem]
        where = f"{self._file_name}, {label!r}"
        return to_numbers(self._raw[label].values, where, None)


def _read(file: Path, name: Path, options: ReadingOptions) -> xarray.Dataset:
    """Read all the file's columns, and add the standard ones that they give.

    A role that the user gave to a column is left to that column.
    """
    if not _count_rows(file, name):
        return empty_cycle(name, "ODB-2")
    raw, is_outlier = _decode(file, name)
    columns = _NumberColumns(raw, name)
    by_stem = columns.names
    if columns.has("latlon_rad"):
        in_radians = columns["latlon_rad"]
        for axis in ("lon", "lat"):
            if columns.has(axis):
                angles = columns[axis]
                degrees = np.where(in_radians == 1, np.degrees(angles), angles)
                raw[by_stem[axis]] = "obs", degrees
    user_roles = {role.replace("variance", "std") for role in options.columns or ()}
    if "used" in user_roles:
        user_roles.add("status")
    standard = {
        k: x
        for k, x in _standard_columns(columns, is_outlier).items()
        if k not in user_roles
    }
    if "time" in standard:
        raw = raw.drop_vars([by_stem["date"], by_stem["time"]])
    # A column called `type`, for one, is the kind of archive.
    taken = ({*standard, "type", "time"} - user_roles) & set(map(str, raw.variables))
    raw = raw.rename({label: f"input_{label}" for label in taken})
    others = [
        str(label)
        for label in raw.variables
        if named_role(str(label))[0] not in (None, "lon", "lat") or is_flag(str(label))
    ]
    raw = raw.assign(standard).assign_attrs(system="ODB-2")
    raw.encoding = {"source": str(name), "carried": others, "is_archive": True}
    return raw


def _standard_columns(
    file_columns: _NumberColumns, outlier: NDArray
) -> dict[str, tuple]:
    """Return the columns that ODB's own give, by their standard names."""
    has = file_columns.has
    columns: dict[str, tuple] = {}
    for key, stems in _ERRORS.items():
        errors = [file_columns[stem] for stem in stems if has(stem)]
        if filled := [std for std in errors if (std > 0).any()]:
            columns[key] = "obs", filled[0]
    if has("varno"):
        columns["type"] = "obs", labels(file_columns["varno"], _VARIABLES, "varno_")
    if has("reportype"):
        columns["platform"] = "obs", labels(file_columns["reportype"])
    if has("seqno"):
        columns["report"] = "obs", file_columns["seqno"]
    for key, date, clock in (("time", "date", "time"), ("cycle", "andate", "antime")):
        if has(date, clock):
            columns[key] = "obs", _times(file_columns[date], file_columns[clock])
    if has("vertco_type", "vertco_reference_1"):
        vertical_code = file_columns["vertco_type"]
        vertical = file_columns["vertco_reference_1"]
        for key, (codes, size, units) in _VERTICALS.items():
            if (rows := np.isin(vertical_code, codes)).any():
                values = np.where(rows, vertical / size, np.nan)
                columns[key] = "obs", values, {"units": units} if units else {}
    if fields := [file_columns[x] for x in ("datum_status", "report_status") if has(x)]:
        columns["status"] = "obs", _status(fields, outlier), STATUS_ATTRIBUTES
    return columns


def _count_rows(file: Path, name: Path) -> int:
    """Count the rows in the frames' headers, and refuse a header that is damaged.

    This comes first, since the decoders trust the sizes in those headers.
    """
    file_length = file.stat().st_size
    start = total = 0
    with file.open("rb") as stream:
        while start < file_length:
            where = f"{name}, frame at byte {start:,}"
            stream.seek(start)
            lead = stream.read(57)  # Up to the header's length, after its checksum.
            if len(lead) < 57:
                raise ValueError(f"{where}: cut short in its header.")
            order = "<" if lead[5] == 1 else ">"
            *preamble, header_size = struct.unpack(f"{order}5x4I32xI", lead)
            if _is_odb(lead) and tuple(preamble) not in _PREAMBLES:
                raise ValueError(f"{where}: damaged, or of an unknown version.")
            header_fits = 24 <= header_size <= file_length - stream.tell()
            if not (_is_odb(lead) and header_fits):
                raise ValueError(f"{where}: damaged or cut short in its header.")
            header = stream.read(header_size)
            checksum = hashlib.md5(header, usedforsecurity=False).hexdigest()
            if checksum.encode() != lead[21:53]:
                raise ValueError(f"{where}: damaged: its header fails its checksum.")
            size, _, count = struct.unpack_from(f"{order}3Q", header)
            start = stream.tell() + size
            # A row has at least the two bytes of its marker.
            if start > file_length or 2 * count > size:
                raise ValueError(
                    f"{where}: cut short: it claims {count_of(count, 'row')} in "
                    f"{count_of(size, 'byte')}, and is followed by "
                    f"{count_of(file_length - stream.tell(), 'byte')}."
                )
            total += count
    return total


def _decode(file: Path, name: Path) -> tuple[xarray.Dataset, NDArray]:
    """Return the columns, and which rows failed the background check."""
    parts = decode_frames(file, name)
    frame = pandas.concat([part for part, _ in parts], ignore_index=True)
    outlier = np.concatenate([_failed_background_check(*part) for part in parts])
    stems = Counter(str(label).split("@")[0] for label in frame)
    variables = {}
    for label, column in frame.items():
        stem = str(label).split("@")[0]
        variables[stem if stems[stem] == 1 else label] = ("obs", _without_fills(column))
    return xarray.Dataset(variables), outlier


def _without_fills(column: pandas.Series) -> NDArray:
    """Return a column as text, or as numbers with NaN for ODB's missing values."""
    values = column.to_numpy()
    if values.dtype.kind == "O":
        if pandas.api.types.infer_dtype(values) == "string":
            return values
        values = np.asarray(pandas.to_numeric(values, errors="coerce"), np.float64)
    absent = (np.abs(values) == _MISSING) | (np.abs(values) > HUGE)
    return np.where(absent, np.nan, values) if absent.any() else values


def _failed_background_check(
    frame: pandas.DataFrame, offsets: dict[tuple[str, str], int]
) -> NDArray:
    """Mark the rows of one frame whose departures were found too large."""
    for (column, field), offset in offsets.items():
        if (plain(column), field) == ("datum_event1", _BACKGROUND_CHECK):
            events = np.nan_to_num(_without_fills(pandas.Series(frame[column])))
            return (events.astype(np.int64) >> offset) % 2 == 1
    return np.zeros(len(frame), bool)


def _status(fields: list[NDArray], outlier: NDArray) -> NDArray:
    """Return each row's status, from the bit fields of its datum and its report."""
    bits = np.nan_to_num(fields).astype(np.int64)
    is_sound = (bits & (_ACTIVE | _PASSIVE) > 0) & (bits & _REFUSED == 0)
    return np.select(
        [(bits & _ACTIVE > 0).all(0), outlier, is_sound.all(0)],
        [Status.USED, Status.OUTLIER, Status.PASSIVE],
        Status.REJECTED,
    )


def _times(date: NDArray, clock: NDArray) -> NDArray:
    """Return the times of the integers YYYYMMDD and HHMMSS."""
    codes, days = pandas.factorize(labels(date))
    midnight = pandas.to_datetime(days, format="%Y%m%d", errors="coerce")
    seconds = clock // 10000 * 3600 + clock // 100 % 100 * 60 + clock % 100
    return midnight.to_numpy().astype("datetime64[s]")[codes] + seconds.astype("m8[s]")


ODB = Format("ODB-2", _read, by_head=_is_odb, of_departures=True)
