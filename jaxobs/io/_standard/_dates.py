"""Dates and clock times as people write them."""

import bisect
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas
import pyarrow
import xarray
from numpy.typing import NDArray

from jaxobs.io._files import labels
from jaxobs.io._standard._names import plain
from jaxobs.io._standard._options import DateOrder
from jaxobs.io._tables import BLANKS

HOW_TO_WRITE_TIMES = (
    "Write them as 2024-01-31T12:00, or give them units: a spreadsheet's day numbers "
    "are 'date [days since 1899-12-30]'."
)
SEASONS = ("DJF", "MAM", "JJA", "SON")
NO_TIME = np.datetime64("NaT", "s")

_ZONE = r"(?P<zone>(?:Z|UTC?|GMT)?\s*(?:[+-]\d\d?(?::?\d\d)?)?)"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:h]?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    rf"\s*(?P<half>[ap]m)?\s*{_ZONE}"
)
_DAY = (
    r"(?:1[6-9]|2\d)\d{6}"
    r"|(?:\d{1,4}|[a-z]{3,9})[-/. ]+(?:\d\d?|[a-z]{3,9})[-/., ]+\d{1,4}"
    r"|\d\d?[a-z]{3}\d\d(?:\d\d)?"
)
_DATE = re.compile(
    rf"(?P<day>{_DAY})(?:[ T,_]*(?<![-/.]\d\d\d)(?:{_CLOCK}))?", re.IGNORECASE
)
# These cannot be mistaken for each other, so they need no `date_order`.
_CLEAR_FORMATS = (
    *("%Y-%m-%d", "%Y%m%d", "%Y-%b-%d"),
    *("%d-%b-%Y", "%b-%d-%Y", "%d-%b-%y", "%b-%d-%y", "%d%b%Y", "%d%b%y"),
)
_FORMATS_BY_ORDER = {
    "day-first": ("%d-%m-%Y", "%d-%m-%y"),
    "month-first": ("%m-%d-%Y", "%m-%d-%y"),
    "year-first": ("%y-%m-%d",),
}
_LAST_SHORT_YEAR = 2049  # A year of two digits is this one at the latest.


class AmbiguousDatesError(ValueError):
    """Dates that can be read in two ways. The caller adds the file to the message."""


def times_after(epoch: Any, seconds: NDArray) -> NDArray:
    """Return the times some seconds after an epoch. NaN gives no time."""
    known = np.abs(seconds) < 1e15
    offsets = np.where(known, seconds, 0).round().astype("timedelta64[s]")
    return np.where(known, epoch + offsets, NO_TIME)


def parse_time(text: object) -> np.datetime64 | None:
    """Return the time in some ISO text or in YYYYMMDDHHMMSS, or else None."""
    times = parse_times(np.array([str(text).strip()], object), "year-first")
    return None if times is None or np.isnat(times[0]) else times[0]


def looks_like_a_date(cell: str) -> bool:
    """Say whether a cell has the form of a date, with or without a clock time."""
    return _DATE.fullmatch(cell) is not None


def states_a_zone(text: NDArray) -> NDArray:
    """Return which cells end in a time zone of their own."""
    pattern = r"(?i)(?:Z|UTC?|GMT|:\d\d(?:\.\d+)?\s*(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?)$"
    return pandas.Series(text, dtype=object).str.contains(pattern).to_numpy(bool)


def parse_times(text: NDArray, order: DateOrder | None = None) -> NDArray | None:
    """Return the times in a column of text, or None if any cell cannot be read.

    With no `order`, every order of day, month and year is tried.

    Raises:
        AmbiguousDatesError: There is no `order`, and the dates can be read in two ways.
    """
    if (times := _iso_times(text)) is not None:
        return times
    codes, distinct = pandas.factorize(text)
    cells = pandas.Series(distinct, dtype=object).str.strip()
    is_absent = cells.str.lower().isin(BLANKS) | cells.str.fullmatch(r"-9[9.,0]*")
    is_written = ~is_absent.to_numpy(bool)
    times = np.full(is_written.size + 1, NO_TIME)  # The last is for the code -1.
    cells = cells[is_written]
    if not is_written.any():
        return times[codes]
    if not looks_like_a_date(cells.iloc[0]):
        return None
    parts = cells.str.extract(f"^(?:{_DATE.pattern})$", flags=re.IGNORECASE)
    seconds = _seconds_of_clock_parts(parts)
    orders = [order] if order else _FORMATS_BY_ORDER
    readings = [times_after(_midnights(parts["day"], x), seconds) for x in orders]
    readings = [reading for reading in readings if not np.isnat(reading).any()]
    if not readings:
        return None
    for other in readings[1:]:
        if (differs := other != readings[0]).any():
            k = int(differs.argmax())
            raise AmbiguousDatesError(
                f"{cells.iloc[k]!r} may be {str(readings[0][k])[:10]} or "
                f"{str(other[k])[:10]}. Say which with `date_order` (--date-order "
                "day-first, month-first or year-first)."
            )
    times[:-1][is_written] = readings[0]
    return times[codes]


def formatted_times(text: NDArray, pattern: str) -> NDArray:
    """Return the times that fit a format such as "%d%m%y", and no time elsewhere."""
    times = pandas.to_datetime(pandas.Series(text), format=pattern, errors="coerce")
    if "%y" in pattern:
        century = pandas.DateOffset(years=100)
        times = times.mask(times.dt.year > _LAST_SHORT_YEAR, times - century)
    return times.to_numpy().astype("M8[s]")


def full_years(years: NDArray) -> NDArray:
    """Put years of two digits between 1950 and 2049."""
    century = np.where(years <= _LAST_SHORT_YEAR % 100, 2000, 1900)
    return np.where((years >= 0) & (years < 100), years + century, years)


def clock_seconds(text: NDArray) -> NDArray:
    """Return the seconds after midnight UTC of text such as 3:30 pm, or else NaN."""
    codes, words = pandas.factorize(text)
    # A spreadsheet puts its clock times on a day of its own.
    cells = pandas.Series(words, dtype=object).str.replace(
        r"^1(899|90[04])\S+ ", "", regex=True
    )
    parts = cells.str.extract(f"^{_CLOCK}$", flags=re.IGNORECASE)
    return np.where(parts["hour"].isna(), np.nan, _seconds_of_clock_parts(parts))[codes]


def zone_seconds(zone: str) -> float | None:
    """Return how far a zone such as "UTC+10" is ahead of UTC, if it is written so."""
    pattern = r"(?i)(Z|UTC?|GMT)?\s*(?:([+-])\s*(\d\d?(?:\.\d+)?)(?::?(\d\d))?)?"
    match = re.fullmatch(pattern, zone.strip())
    if not match:
        return None
    _, sign, hours, minutes = match.groups(default="0")
    if float(hours) > 14:
        return None
    seconds = 3600 * float(hours) + 60 * int(minutes)
    return -seconds if sign == "-" else seconds


def first_unreadable(text: NDArray, order: DateOrder | None = None) -> int:
    """Return the index of the cell at which a column stops being times."""

    def fails_up_to(index: int) -> bool:
        with suppress(AmbiguousDatesError):
            return parse_times(text[: index + 1], order) is None
        return False

    return bisect.bisect(range(text.size - 1), False, key=fails_up_to)


def with_iso_dates(dataset: xarray.Dataset, order: DateOrder | None) -> xarray.Dataset:
    """Rewrite the dates in ISO's way, in the columns that are named like dates."""
    dataset = dataset.copy()
    for name, column in list(dataset.variables.items()):
        column_order = column.encoding.get("date_order", order)
        is_named = re.search("date|time|day|cycle", plain(str(name)))
        if not (column_order and is_named and column.dtype.kind in "OSU"):
            continue
        text = labels(column.values.ravel())
        first_cell = next((x for x in text if x.lower() not in BLANKS), "")
        if not looks_like_a_date(first_cell):
            continue
        if (times := parse_times(text, column_order)) is None:
            source = dataset.encoding.get("source", "observations")
            raise ValueError(f"{source}, {name!r}: not all are {column_order} dates.")
        iso = np.datetime_as_string(times, "s" if has_clock(times) else "D")
        iso = np.where(np.isnat(times), "", iso).astype(object)
        dataset[name] = column.dims, iso.reshape(column.shape), column.attrs
    return dataset


def has_clock(times: NDArray) -> bool:
    """Say whether any of the times is not a midnight."""
    return bool((times[~np.isnat(times)].astype(np.int64) % 86400).any())


def _iso_times(text: NDArray) -> NDArray | None:
    """Read ISO 8601, the commonest form, or return None if any cell is in another.

    Arrow does it, so there is no step of Python for each cell.
    """
    first = next(filter(None, text), "")
    if not re.match(r"\d{4}-\d\d-\d\d", first):
        return None
    zone = "UTC" if states_a_zone(np.array([first]))[0] else None
    with suppress(pyarrow.ArrowException):
        cells = pyarrow.array(text, pyarrow.large_string(), mask=text == "")
        times = cells.cast(pyarrow.timestamp("us", zone))
        return (np.array(times) + np.timedelta64(500, "ms")).astype("M8[s]")
    return None


def _midnights(text: pandas.Series, order: str) -> NDArray:
    """Read dates by the first format that fits. The clear ones overrule the order."""
    codes, words = pandas.factorize(text)
    cells = pandas.Series(words, dtype=object).str.replace(r"[-/., ]+", "-", regex=True)
    cells = cells.str.replace(r"(?<=[A-Za-z]{3})[A-Za-z]+", "", regex=True)
    days = np.full(len(cells) + 1, NO_TIME)
    for pattern in (*_CLEAR_FORMATS, *_FORMATS_BY_ORDER[order]):
        if (unread := np.isnat(days[:-1])).any():
            days[:-1][unread] = formatted_times(cells[unread].to_numpy(), pattern)
    return days[codes]


def _seconds_of_clock_parts(parts: pandas.DataFrame) -> NDArray:
    """Return the seconds after midnight UTC, from the groups that `_CLOCK` matched."""
    hour, minute, second = (
        parts[key].astype(object).fillna("0").str.replace(",", ".").to_numpy(float)
        for key in ("hour", "minute", "second")
    )
    half = parts["half"].astype(object).fillna("").str.lower().to_numpy(str)
    is_possible = (minute < 60) & (second < 61) & ((half == "") | (hour <= 12))
    hour = np.where(half == "", hour, hour % 12 + np.where(half == "pm", 12, 0))
    seconds = 3600 * hour + 60 * minute + second
    codes, zones = pandas.factorize(parts["zone"].astype(object).fillna(""))
    zone_offsets = np.array([zone_seconds(zone) for zone in zones], float)[codes]
    return np.where(is_possible & (seconds <= 86400), seconds - zone_offsets, np.nan)
