"""ECMWF's ODB-2, decoded by pyodc."""

import hashlib
import struct
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.io._datasets._tabular import Table
from jaxobs.io._files._variables import HUGE
from jaxobs.io._formats._odb_frames import decode_frames
from jaxobs.io._formats._rows import no_rows
from jaxobs.io._standard._departure_columns import ColumnMap
from jaxobs.io._standard._names import plain
from jaxobs.io._tables._cells import labels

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
_PRESSURE, _CHANNEL = 1, 3
# Its position in `datum_event1` differs between versions of the schema.
_BACKGROUND_CHECK = "fg2big"


def is_odb(head: bytes) -> bool:
    return head.startswith(_MAGIC)


def read_odb(
    file: Path, name: Path, columns: ColumnMap, missing: Sequence[float] = ()
) -> xarray.Dataset:
    if not _count_rows(file, name):
        return no_rows(name, "ODB-2")
    source, outlier = _decode(file, name)
    # A column called `type` is the kind of archive, and `time` is HHMMSS.
    table = Table(source, name, columns, missing, skip=("type", "time"))
    rows = table.rows
    found = {
        plain(str(label)): str(label) for label in reversed(list(source.variables))
    }

    def get(*stems: str) -> list[NDArray]:
        """All of these columns, or none."""
        present = all(stem in found for stem in stems)
        return [table.numbers(found[stem]) for stem in stems if present]

    for key, stems in _ERRORS.items():
        if key not in rows and key.replace("std", "variance") not in rows:
            given = [std for stem in stems for std in get(stem) if (std > 0).any()]
            rows |= {key: given[0]} if given else {}
    for varno in get("varno"):
        rows.setdefault("type", labels(varno, _VARIABLES, "varno_"))
    for code in get("reportype"):
        rows.setdefault("platform", labels(code))
    for number in get("seqno"):
        rows.setdefault("report", number)
    for key, stems in (("time", ("date", "time")), ("cycle", ("andate", "antime"))):
        if key not in rows and (parts := get(*stems)):
            rows[key] = _times(*parts)
    if vertical := get("vertco_type", "vertco_reference_1"):
        kind, value = vertical
        rows.setdefault("pressure", np.where(kind == _PRESSURE, value / 100, np.nan))
        rows.setdefault("channel", np.where(kind == _CHANNEL, value, np.nan))
    for radians in get("latlon_rad"):
        for axis in {"lon", "lat"} & set(rows):
            rows[axis] = np.where(radians == 1, np.degrees(rows[axis]), rows[axis])
    if fields := get("datum_status") + get("report_status"):
        rows.setdefault("status", _status(fields, outlier))
    taken = [
        found[stem] for stem in ("date", "time") if stem in found and "time" in rows
    ]
    return table.departures("ODB-2", taken)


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
            if is_odb(lead) and tuple(preamble) not in _PREAMBLES:
                raise ValueError(f"{where}: damaged, or of an unknown version.")
            if not is_odb(lead) or not 24 <= header_size <= length - stream.tell():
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
