"""ECMWF's ODB-2, decoded by pyodc."""

import hashlib
import struct
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs._status import Status
from jaxobs.io._datasets import STATUS_ATTRIBUTES
from jaxobs.io._files import HUGE, labels
from jaxobs.io._formats._format import Format
from jaxobs.io._formats._odb_frames import decode_frames
from jaxobs.io._formats._rows import no_rows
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
_ACTIVE, _PASSIVE, _REFUSED = 1, 2, 4 | 8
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


def _read(file: Path, name: Path, options: ReadingOptions) -> xarray.Dataset:
    if not _count_rows(file, name):
        return no_rows(name, "ODB-2")
    raw, outlier = _decode(file, name)
    by_stem = {plain(str(label)): str(label) for label in reversed(list(raw.variables))}

    def numbers(*stems: str) -> list[NDArray]:
        """Return all of these columns, or none if any is absent."""
        names = [by_stem[stem] for stem in stems if stem in by_stem]
        if len(names) < len(stems):
            return []
        return [to_numbers(raw[x].values, f"{name}, {x!r}", None) for x in names]

    for radians in numbers("latlon_rad"):
        for axis in {"lon", "lat"} & set(by_stem):
            (angles,) = numbers(axis)
            raw[by_stem[axis]] = (
                "obs",
                np.where(radians == 1, np.degrees(angles), angles),
            )
    given = {role.replace("variance", "std") for role in options.columns or ()}
    given |= {"status"} if "used" in given else set()
    standard = {
        k: x for k, x in _standard_columns(numbers, outlier).items() if k not in given
    }
    if "time" in standard:
        raw = raw.drop_vars([by_stem["date"], by_stem["time"]])
    # A column called `type`, for one, is the kind of archive.
    taken = ({*standard, "type", "time"} - given) & set(map(str, raw.variables))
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
    numbers: Callable[..., list[NDArray]], outlier: NDArray
) -> dict[str, tuple]:
    """Return the columns that ODB's own give, by their standard names."""
    columns: dict[str, tuple] = {}
    for key, stems in _ERRORS.items():
        for std in [x for stem in stems for x in numbers(stem) if (x > 0).any()][:1]:
            columns[key] = "obs", std
    for varno in numbers("varno"):
        columns["type"] = "obs", labels(varno, _VARIABLES, "varno_")
    for code in numbers("reportype"):
        columns["platform"] = "obs", labels(code)
    for number in numbers("seqno"):
        columns["report"] = "obs", number
    for key, stems in (("time", ("date", "time")), ("cycle", ("andate", "antime"))):
        if parts := numbers(*stems):
            columns[key] = "obs", _times(*parts)
    if vertical := numbers("vertco_type", "vertco_reference_1"):
        for key, (codes, size, units) in _VERTICALS.items():
            if (rows := np.isin(vertical[0], codes)).any():
                values = np.where(rows, vertical[1] / size, np.nan)
                columns[key] = "obs", values, {"units": units} if units else {}
    if fields := numbers("datum_status") + numbers("report_status"):
        columns["status"] = "obs", _status(fields, outlier), STATUS_ATTRIBUTES
    return columns


def _count_rows(file: Path, name: Path) -> int:
    """Walk the frames first, since the decoders trust the sizes in their headers."""
    length, start, total = file.stat().st_size, 0, 0
    with file.open("rb") as stream:
        while start < length:
            where = f"{name}, frame at byte {start:,}"
            stream.seek(start)
            lead = stream.read(57)  # Up to the header's length, after its checksum.
            if len(lead) < 57:
                raise ValueError(f"{where}: cut short in its header.")
            order = "<" if lead[5] == 1 else ">"
            *preamble, header_size = struct.unpack(f"{order}5x4I32xI", lead)
            if _is_odb(lead) and tuple(preamble) not in _PREAMBLES:
                raise ValueError(f"{where}: damaged, or of an unknown version.")
            if not _is_odb(lead) or not 24 <= header_size <= length - stream.tell():
                raise ValueError(f"{where}: damaged or cut short in its header.")
            header = stream.read(header_size)
            checksum = hashlib.md5(header, usedforsecurity=False).hexdigest()
            if checksum.encode() != lead[21:53]:
                raise ValueError(f"{where}: damaged: its header fails its checksum.")
            size, _, count = struct.unpack_from(f"{order}3Q", header)
            start = stream.tell() + size
            if start > length or 2 * count > size:  # A row has at least its marker.
                raise ValueError(
                    f"{where}: cut short: it claims {count:,} rows in {size:,} bytes, "
                    f"and {length - stream.tell():,} bytes follow."
                )
            total += count
    return total


def _decode(file: Path, name: Path) -> tuple[xarray.Dataset, NDArray]:
    """The columns, and which rows failed the background check."""
    parts = decode_frames(file, name)
    frame = pandas.concat([part for part, _ in parts], ignore_index=True)
    outlier = np.concatenate([_failed_check(*part) for part in parts])
    stems = Counter(str(label).split("@")[0] for label in frame)
    variables = {}
    for label, column in frame.items():
        stem = str(label).split("@")[0]
        variables[stem if stems[stem] == 1 else label] = ("obs", _cleaned(column))
    return xarray.Dataset(variables), outlier


def _cleaned(column: pandas.Series) -> NDArray:
    values = column.to_numpy()
    if values.dtype.kind == "O":
        if pandas.api.types.infer_dtype(values) == "string":
            return values
        values = np.asarray(pandas.to_numeric(values, errors="coerce"), np.float64)
    absent = (np.abs(values) == _MISSING) | (np.abs(values) > HUGE)
    return np.where(absent, np.nan, values) if absent.any() else values


def _failed_check(
    frame: pandas.DataFrame, offsets: dict[tuple[str, str], int]
) -> NDArray:
    for (column, field), offset in offsets.items():
        if (plain(column), field) == ("datum_event1", _BACKGROUND_CHECK):
            events = np.nan_to_num(_cleaned(pandas.Series(frame[column])))
            return (events.astype(np.int64) >> offset) % 2 == 1
    return np.zeros(len(frame), bool)


def _status(fields: list[NDArray], outlier: NDArray) -> NDArray:
    bits = np.nan_to_num(fields).astype(np.int64)
    sound = (bits & (_ACTIVE | _PASSIVE) > 0) & (bits & _REFUSED == 0)
    return np.select(
        [(bits & _ACTIVE > 0).all(0), outlier, sound.all(0)],
        [Status.USED, Status.OUTLIER, Status.PASSIVE],
        Status.REJECTED,
    )


def _times(date: NDArray, clock: NDArray) -> NDArray:
    """From the integers YYYYMMDD and HHMMSS."""
    codes, days = pandas.factorize(labels(date))
    midnight = pandas.to_datetime(days, format="%Y%m%d", errors="coerce")
    seconds = clock // 10000 * 3600 + clock // 100 % 100 * 60 + clock % 100
    return midnight.to_numpy().astype("datetime64[s]")[codes] + seconds.astype("m8[s]")


ODB = Format("ODB-2", _read, by_head=_is_odb, of_departures=True)
