"""Sea-Bird's converted files, `.cnv`, of casts, moorings and thermosalinographs."""

import re
from array import array
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._files import count_of
from jaxobs.io._formats._format import Format
from jaxobs.io._standard import (
    VERTICALS,
    ReadingOptions,
    named_role,
    parse_time,
    times_after,
)
from jaxobs.io._tables import count_numbers, errors_naming, text_lines

_WIDTH = 11  # A column has this many characters. A long number touches the one before.
_COLUMN = re.compile(r"# name \d+ = ([^:]+):\s*([^\[]*)(?:\[([^\]]*)\])?")
_FIELD = re.compile(r"[*#]+\s*([A-Za-z][\w ()]*?)\s*[=:]\s*(.*?)\s*(?:\[.*\])?\s*$")
# From the most reliable: the GPS, and then what the operator typed.
_POSITIONS = {
    "longitude": ("nmea longitude", "longitude", "lon", "long"),
    "latitude": ("nmea latitude", "latitude", "lat"),
}
_START_FIELDS = ("nmea utc (time)", "system utc", "start_time", "system upload time")
_SECONDS_ELAPSED = {"timeS": 1, "timeM": 60, "timeH": 3600}
_EPOCHS = {"timeK": "2000", "timeQ": "2000", "timeY": "1970", "timeN": "1970"}
_DAY_OF_YEAR = re.compile(r"timeJ\w*|timeSCP")
_LONGEST_CAST = np.timedelta64(8, "h")
_SHORTEST_CAST = 2  # In dbar or m. A thermosalinograph's pressure stays within it.
_IPTS_68 = 1.00024  # A temperature on that scale, over the same on ITS-90.


def _read(file: Path, name: Path, _: ReadingOptions) -> xarray.Dataset:
    """Read the scans, with temperatures on the scale of 1990, a position and a time."""
    with errors_naming(name), closing(text_lines(file)) as lines:
        columns, fields = _read_header(lines)
        line_numbers, values = _read_scans(lines, len(columns))
    with suppress(KeyError, ValueError):
        is_bad = np.isclose(values, float(fields["bad_flag"]), rtol=1e-6, atol=0)
        values[is_bad] = np.nan
    table = xarray.Dataset(
        {k: ("obs", x, columns[k]) for k, x in zip(columns, values.T, strict=True)}
    )
    for label, column in list(table.items()):
        if re.match(r"IP?TS-68", str(column.attrs.get("units"))):
            table[label] = (column / _IPTS_68).assign_attrs(column.attrs, units="degC")
    if "flag" in table:  # It is missing in the scans that the processing found bad.
        is_flagged = np.isnan(table["flag"].values).astype(np.int8)
        table["flag"] = "obs", is_flagged, {"good_flags": "0"}
    table = _with_position_and_time(table, fields)
    carried = [x for x in columns if x.startswith("time") and x != "time"]
    table.encoding = {"source": str(name), "lines": line_numbers, "carried": carried}
    return table


def _read_header(
    lines: Iterator[tuple[int, str]],
) -> tuple[dict[str, dict], dict[str, str]]:
    """Return each column's attributes, and the header's other fields."""
    columns, fields = {}, {}
    for _, line in lines:
        if line.startswith("*END*"):
            if "binary" in fields.get("file_type", ""):
                raise ValueError(
                    "is a binary .cnv. Convert it to ASCII with Translate."
                )
            if not columns:
                raise ValueError("names no columns. Convert it with Data Conversion.")
            return columns, fields
        if column := _COLUMN.match(line):
            label = column[1].strip()
            while label in columns:
                label += "_2"
            described = {"long_name": column[2].strip(), "units": column[3]}
            columns[label] = {key: words for key, words in described.items() if words}
        elif field := _FIELD.match(line):
            fields.setdefault(field[1].lower(), field[2])
    raise ValueError("cut short, for it has no line *END*.")


def _read_scans(
    lines: Iterator[tuple[int, str]], column_count: int
) -> tuple[NDArray, NDArray]:
    """Return the rows' lines and their values."""
    line_numbers = array("i")
    values = array("d")
    for number, line in lines:
        cells = line.split()
        # Some programs add a line of headings before the first scan.
        if not cells or not (line_numbers or count_numbers(cells)):
            continue
        line = line.rstrip()
        if len(cells) < column_count and len(line) == _WIDTH * column_count:
            cells = [line[k : k + _WIDTH] for k in range(0, len(line), _WIDTH)]
        if len(cells) != column_count:
            raise ValueError(
                f"line {number} has {count_of(len(cells), 'field')}, and not "
                f"{column_count}."
            )
        try:
            values.extend(map(float, cells))
        except ValueError as error:
            raise ValueError(f"line {number} is not all numbers ({error}).") from None
        line_numbers.append(number)
    return np.array(line_numbers), np.array(values).reshape(-1, column_count)


def _with_position_and_time(
    table: xarray.Dataset, fields: Mapping[str, str]
) -> xarray.Dataset:
    """Add the position and the time. A cast has one of each, as a profile must."""
    stamps = (
        parse_time(" ".join(fields[key].split()))
        for key in _START_FIELDS
        if key in fields
    )
    start = next((stamp for stamp in stamps if stamp is not None), None)
    times = _scan_times(table, start)
    is_brief = times is None or np.ptp(times[~np.isnat(times)]) < _LONGEST_CAST
    levels = [x for name, x in table.items() if named_role(str(name))[0] in VERTICALS]
    is_cast = is_brief and any(x.max() - x.min() > _SHORTEST_CAST for x in levels)
    if times is not None and not is_cast:
        table["time"] = "obs", times
    elif start is not None or times is not None:
        table["time"] = (), start if times is None else np.nanmin(times)
    for axis, keys in _POSITIONS.items():
        stated = next((fields[key] for key in keys if fields.get(key)), None)
        if axis in table and is_cast:
            table[axis] = table[axis].median()
        elif axis not in table and stated:
            table[axis] = (), np.array(stated, object)
    return table


def _scan_times(table: xarray.Dataset, start: np.datetime64 | None) -> NDArray | None:
    """Return the time of each scan, from any of the instrument's clocks."""
    clocks = {str(k): x.values for k, x in table.items() if x.notnull().any()}
    for label in clocks.keys() & _EPOCHS.keys():  # Any one of them will do.
        return times_after(np.datetime64(_EPOCHS[label], "s"), clocks[label])
    if start is None:
        return None
    for label in filter(_DAY_OF_YEAR.fullmatch, clocks):
        days = clocks[label]
        year = start.astype("M8[Y]")
        # The header's time may be that of the upload, in the year after the first scan.
        if np.nanmin(days) - 1 > (start - year) / np.timedelta64(1, "D") + 30:
            year -= np.timedelta64(1, "Y")
        return times_after(year.astype("M8[s]"), (days - 1) * 86400)
    for label, seconds in _SECONDS_ELAPSED.items():
        if label in clocks:
            return times_after(start, clocks[label] * seconds)
    return None


SEABIRD = Format(
    "Sea-Bird cnv", _read, by_head=re.compile(rb"\W{0,3}\* ?Sea-Bird").match
)
