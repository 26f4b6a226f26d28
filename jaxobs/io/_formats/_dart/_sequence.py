"""The observations of an obs_seq file of either encoding, checked and in our units."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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
    values: dict[str, NDArray[np.float64]]  # Those asked for, and `assigned_variance`.
    positions: dict[str, NDArray[np.float64]]
    metadata: dict[str, NDArray]
    attributes: dict[str, float]
    variance_span: NDArray[np.int64]


def open_sequence(file: Path, name: Path) -> ObsSequence:
    with file.open("rb") as stream:
        head = stream.read(4096)
    for encoding in ENCODINGS:
        if encoding.recognises(head):
            return encoding(file, name)
    raise ValueError(f"{name}: not a DART file: it does not start with obs_sequence.")


def observation_copy(header: Header) -> int | None:
    named = (i for i, copy in enumerate(header.copies) if "observation" in copy.lower())
    return next(named, None)


def load(sequence: ObsSequence, copies: Mapping[str, int | list[int]]) -> Records:
    """Read every record, keeping these copies. A list of them gives (member, obs)."""
    name, header = sequence.name, sequence.header
    count, qc = header.declared, _qc_columns(header)
    wanted = {**copies, **qc}
    values = {key: np.empty((*np.shape(at), count)) for key, at in wanted.items()}
    variance, location = np.empty(count), np.empty((count, 0))
    type_code = np.empty(count, np.int64)
    time, span = np.empty((2, count, 2), np.int64)
    done = 0
    for block in sequence.blocks():
        rows = slice(done, done + len(block.variance))
        if rows.stop > count:
            cause = f"the header declares only {count:,} observations"
            raise record_error(name, count, cause)
        if done == 0:
            location = np.empty((count, block.location.shape[1]))
        for key, at in wanted.items():
            values[key][..., rows] = _unfilled(block.values[:, at]).T
        location[rows] = _unfilled(block.location)
        variance[rows] = _unfilled(block.variance)
        type_code[rows], time[rows] = block.type_code, block.time
        span[rows], done = block.variance_span, rows.stop
    if done < count:
        cause = f"absent, of {count:,} that the header declares. The file is cut short"
        raise record_error(name, done, cause)

    metadata = {"type": _types(name, header, type_code), "time": _times(name, time)}
    positions, attributes = {}, {}
    if location.shape[1] == 1:
        positions, attributes = {"x": location[:, 0]}, {"x_period": 1.0}
        metadata["cycle"] = np.unique(metadata["time"], return_inverse=True)[1]
    elif location.shape[1] == 4:
        positions = _degrees(name, location[:, 0], location[:, 1])
        metadata |= _verticals(name, location[:, 2], location[:, 3])
    metadata |= {key: values.pop(key) for key in qc}
    values["assigned_variance"] = variance
    return Records(values, positions, metadata, attributes, span)


def _qc_columns(header: Header) -> dict[str, int]:
    columns = {}
    for number, label in enumerate(header.qc, start=1):
        key = "dart_qc" if label.lower() == "dart quality control" else "data_qc"
        columns[f"qc_{number}" if key in columns else key] = (
            len(header.copies) + number - 1
        )
    return columns


def _unfilled(stored: NDArray[np.floating]) -> NDArray[np.floating]:
    return np.where((stored == _FILL) | np.isinf(stored), np.nan, stored)


def _types(name: Path, header: Header, codes: NDArray[np.int64]) -> NDArray[np.str_]:
    distinct, index = np.unique(codes, return_inverse=True)
    labels = []
    for code in distinct.tolist():
        if code >= 0 and code not in header.types:
            cause = f"type code {code} is not in the header's table"
            raise record_error(name, np.argmax(codes == code), cause)
        labels.append(header.types.get(code, str(code)))
    return np.array(labels, str)[index]


def _times(name: Path, time: NDArray[np.int64]) -> NDArray[np.datetime64]:
    seconds, days = time.T
    if (
        bad := (seconds < 0) | (seconds > _DAY) | (days < 0) | (days > _LAST_DAY)
    ).any():
        row = np.argmax(bad)
        cause = f"{seconds[row]} seconds and {days[row]} days is not a time"
        raise record_error(name, row, cause)
    return _EPOCH + (days * _DAY + seconds).astype("timedelta64[s]")


def _degrees(
    name: Path, lon: NDArray[np.float64], lat: NDArray[np.float64]
) -> dict[str, NDArray[np.float64]]:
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
    columns, known = {}, (code == _UNDEFINED_VERTICAL) | np.isnan(code)
    for key, (codes, unit) in _VERTICALS.items():
        if (rows := np.isin(code, codes)).any():
            columns[key] = np.where(rows, vertical / unit, np.nan)
            known |= rows
    if not known.all():
        row = np.argmin(known)
        raise record_error(name, row, f"vertical code {code[row]:g} is unknown")
    return columns
