"""The observations of an obs_seq file of either encoding, checked and in our units."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs.io._files import by_count, count_of
from jaxobs.io._formats._dart._ascii import AsciiSequence
from jaxobs.io._formats._dart._binary import BinarySequence
from jaxobs.io._formats._dart._records import Header, record_error

ObsSequence = AsciiSequence | BinarySequence
ENCODINGS = (AsciiSequence, BinarySequence)

_FILL = -888888.0
_EPOCH = np.datetime64("1601-01-01", "s")
_DAY = 86400
_LAST_DAY = 10**8  # A real that is taken for a time gives about 1e9.
_UNDEFINED_VERTICAL = -2
# Each column's codes, and the file's units in one of ours. -1 is the surface's height.
_VERTICALS = {
    "pressure": ((2,), 100),
    "height": ((3, -1), 1),
    "level": ((1,), 1),
    "scale_height": ((4,), 1),
}


class Records(NamedTuple):
    """All the observations of a file, as columns.

    Attributes:
        values: The copies that were asked for, and `assigned_variance`.
        positions: `lon` and `lat` in degrees, or `x` for a model on a ring.
        metadata: The type, the time, the vertical coordinates and the QC values.
        attributes: Any attributes for the departures dataset.
        variance_span: Where each variance's bytes start and stop in the file.
    """

    values: dict[str, NDArray[np.float64]]
    positions: dict[str, NDArray[np.float64]]
    metadata: dict[str, NDArray]
    attributes: dict[str, float]
    variance_span: NDArray[np.int64]


def open_sequence(file: Path, name: Path) -> ObsSequence:
    """Read the header of an obs_seq file of either encoding."""
    with file.open("rb") as stream:
        head = stream.read(4096)
    for encoding in ENCODINGS:
        if encoding.recognises(head):
            return encoding(file, name)
    raise ValueError(f"{name}: not a DART file: it does not start with obs_sequence.")


def observation_copy(header: Header) -> int | None:
    """Return the index of the copy that holds the observed values, if any does."""
    named = (i for i, copy in enumerate(header.copies) if "observation" in copy.lower())
    return next(named, None)


def load(sequence: ObsSequence, copies: Mapping[str, int | list[int]]) -> Records:
    """Read every observation, keeping the `copies` at those indices.

    A list of indices gives an array on (member, obs).
    """
    name = sequence.name
    header = sequence.header
    count = header.declared
    qc = _qc_columns(header)
    wanted = {**copies, **qc}
    values = {key: np.empty((*np.shape(index), count)) for key, index in wanted.items()}
    variance = np.empty(count)
    location = np.empty((count, 0))
    type_code = np.empty(count, np.int64)
    time, span = np.empty((2, count, 2), np.int64)
    rows_read = 0
    for block in sequence.blocks():
        rows = slice(rows_read, rows_read + len(block.variance))
        if rows.stop > count:
            cause = f"the header declares only {count_of(count, 'observation')}"
            raise record_error(name, count, cause)
        if rows_read == 0:
            location = np.empty((count, block.location.shape[1]))
        for key, index in wanted.items():
            values[key][..., rows] = _without_fills(block.values[:, index]).T
        location[rows] = _without_fills(block.location)
        variance[rows] = _without_fills(block.variance)
        type_code[rows] = block.type_code
        time[rows] = block.time
        span[rows] = block.variance_span
        rows_read = rows.stop
    if rows_read < count:
        cause = f"absent, of {count:,} that the header declares. The file is cut short"
        raise record_error(name, rows_read, cause)

    metadata = {
        "type": _type_names(name, header, type_code),
        "time": _times(name, time),
    }
    positions, attributes = {}, {}
    if location.shape[1] == 1:
        positions = {"x": location[:, 0]}
        attributes = {"x_period": 1.0}
        metadata["cycle"] = np.unique(metadata["time"], return_inverse=True)[1]
    elif location.shape[1] == 4:
        lon, lat, vertical, vertical_code = location.T
        positions = _positions_in_degrees(name, lon, lat)
        metadata |= _verticals(name, vertical, vertical_code)
    metadata |= {key: values.pop(key) for key in qc}
    values["assigned_variance"] = variance
    return Records(values, positions, metadata, attributes, span)


def _qc_columns(header: Header) -> dict[str, int]:
    """Return our name for each QC value, with its index among a row's values."""
    columns = {}
    for number, label in enumerate(header.qc, start=1):
        key = "dart_qc" if label.lower() == "dart quality control" else "data_qc"
        if key in columns:
            key = f"qc_{number}"
        columns[key] = len(header.copies) + number - 1
    return columns


def _without_fills(stored: NDArray[np.floating]) -> NDArray[np.floating]:
    return np.where((stored == _FILL) | np.isinf(stored), np.nan, stored)


def _type_names(
    name: Path, header: Header, codes: NDArray[np.int64]
) -> NDArray[np.str_]:
    """Return each row's type by name. An identity observation keeps its code."""
    distinct, index = np.unique(codes, return_inverse=True)
    labels = []
    for code in distinct.tolist():
        if code >= 0 and code not in header.types:
            cause = f"type code {code} is not in the header's table"
            raise record_error(name, np.argmax(codes == code), cause)
        labels.append(header.types.get(code, str(code)))
    return np.array(labels, str)[index]


def _times(name: Path, time: NDArray[np.int64]) -> NDArray[np.datetime64]:
    """Return the times of DART's pairs of seconds and days since 1601."""
    seconds, days = time.T
    bad = (seconds < 0) | (seconds > _DAY) | (days < 0) | (days > _LAST_DAY)
    if bad.any():
        row = np.argmax(bad)
        # The numbers are quoted as the file has them, with no separators.
        second = by_count(seconds[row], "second", "seconds")
        day = by_count(days[row], "day", "days")
        cause = f"{seconds[row]} {second} and {days[row]} {day} is not a time"
        raise record_error(name, row, cause)
    return _EPOCH + (days * _DAY + seconds).astype("timedelta64[s]")


def _positions_in_degrees(
    name: Path, lon: NDArray[np.float64], lat: NDArray[np.float64]
) -> dict[str, NDArray[np.float64]]:
    """Return `lon` and `lat` from radians, and refuse any that are off the globe."""
    slack = 1.0001  # Single precision rounds the pole to beyond itself.
    if (bad := (abs(lon) > 2 * np.pi * slack) | (abs(lat) > np.pi / 2 * slack)).any():
        row = np.argmax(bad)
        cause = (
            f"({lon[row]:g}, {lat[row]:g}) is not a longitude and latitude in radians"
        )
        raise record_error(name, row, cause)
    return {"lon": np.degrees(lon), "lat": np.degrees(lat).clip(-90, 90)}


def _verticals(
    name: Path, vertical: NDArray[np.float64], code: NDArray[np.float64]
) -> dict[str, NDArray[np.float64]]:
    """Return a column for each kind of vertical coordinate, NaN in the other rows."""
    columns = {}
    is_known = (code == _UNDEFINED_VERTICAL) | np.isnan(code)
    for key, (codes, unit) in _VERTICALS.items():
        if (rows := np.isin(code, codes)).any():
            columns[key] = np.where(rows, vertical / unit, np.nan)
            is_known |= rows
    if not is_known.all():
        row = np.argmin(is_known)
        raise record_error(name, row, f"vertical code {code[row]:g} is unknown")
    return columns
