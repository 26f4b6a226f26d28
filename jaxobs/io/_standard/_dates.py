"""Times as files write them, to the second."""

import bisect
import re
from collections.abc import Collection
from contextlib import suppress
from typing import Literal, get_args

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs._checks import check_choice
from jaxobs.io._standard._names import plain
from jaxobs.io._tables._cells import labels
from jaxobs.io._tables._text import BLANKS

DateOrder = Literal["day-first", "month-first", "year-first"]

HOW_TO_WRITE_TIMES = (
    "Write them as 2024-01-31T12:00, or give them units: a spreadsheet's day numbers "
    "are 'date [days since 1899-12-30]'."
)
SEASONS = ("DJF", "MAM", "JJA", "SON")

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_TIME_UNITS = re.compile(
    r"\s*(s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?)\s+(?:since|from)\s+(.+)",
    re.IGNORECASE,
)
_COMPACT = r"(?:1[89]|20)\d{6}"
_DATE = re.compile(
    r"(?P<a>\d{1,4}|[a-z]{3,9})[-/. ]+(?P<b>\d\d?|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})"
    r"(?:[ T,]+(?P<hour>\d\d?)(?P<rest>(?::\d\d){1,2}(?:\.\d+)?)?"
    r"\s*(?P<half>[ap]m)?\s*(?:Z|UTC|GMT)?(?P<offset>[+-]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_MONTHS = {
    name: str(number)
    for number, name in enumerate(
        re.findall("...", "janfebmaraprmayjunjulaugsepoctnovdec"), 1
    )
}


class AmbiguousDatesError(ValueError):
    """Its message is the cause and the remedy: the caller knows the file."""


def times_after(epoch: np.datetime64, seconds: NDArray) -> NDArray:
    known = np.abs(seconds) < 1e15
    offsets = np.where(known, seconds, 0).round().astype("timedelta64[s]")
    return np.where(known, epoch + offsets, np.datetime64("NaT", "s"))


def parse_time(given: object) -> np.datetime64 | None:
    """An ISO time, or YYYYMMDD with perhaps HH, MM and SS."""
    text = re.sub(r"\s*(GMT|UTC)$", "", str(given).strip())
    if re.fullmatch(r"\d{8}(\d\d){0,3}", text):
        text = f"{text[:8]}T{text[8:]:0<6}"
    if short_year := re.match(r"(\d{1,3})-", text):  # Not to be taken for a month.
        text = short_year[1].zfill(4) + text[len(short_year[1]) :]
    if not re.match(r"\d{4}", text):
        return None
    try:
        return pandas.Timestamp(text).to_datetime64().astype("datetime64[s]")
    except ValueError:
        return None


def cf_times(values: NDArray, units: object) -> NDArray | None:
    """Times from units like "days since 1950-01-01"; None if they are not like that."""
    match = _TIME_UNITS.fullmatch(str(units))
    if not match or (epoch := parse_time(match[2])) is None:
        return None
    return times_after(epoch, values.astype(float) * _SECONDS[match[1][0].lower()])


def written_times(text: NDArray, order: DateOrder | None = None) -> NDArray | None:
    """Times from text; None if they cannot be read.

    Raises:
        AmbiguousDatesError: With no `order`, they can be read in two ways.
    """
    codes, words = pandas.factorize(text)
    cells = pandas.Series(words, dtype=object).str.strip()
    absent = cells.str.lower().isin(BLANKS) | cells.str.fullmatch(r"-9[9.,0]*")
    given = ~absent.to_numpy(bool)
    times, cells = np.full(given.size, np.datetime64("NaT", "s")), cells[given]
    if not given.any():
        return times[codes]
    if not _DATE.fullmatch(cells.iloc[0]) and not re.match(_COMPACT, cells.iloc[0]):
        return None
    if cells.str.fullmatch(rf"{_COMPACT}(\d\d){{0,3}}").all():
        readings = [_iso(cells.str[:8] + "T" + cells.str[8:].str.ljust(6, "0"))]
    else:
        is_iso = cells.str.match(rf"\d{{4}}-\d\d-\d\d|{_COMPACT}T").all()
        readings = [_iso(cells)] if is_iso else []
        if not readings or readings[0] is None:
            parts = cells.str.extract(f"^{_DATE.pattern}$", flags=re.IGNORECASE)
            orders = [order] if order else get_args(DateOrder)
            readings = [_in_order(parts, each) for each in orders]
    if not (readings := [each for each in readings if each is not None]):
        return None
    for other in readings[1:]:
        if (differs := other != readings[0]).any():
            k = int(differs.argmax())
            raise AmbiguousDatesError(
                f"{cells.iloc[k]!r} may be {str(readings[0][k])[:10]} or "
                f"{str(other[k])[:10]}. Say which with `date_order` (--date-order "
                "day-first, month-first or year-first)."
            )
    times[given] = readings[0]
    return times[codes]


def first_unreadable(text: NDArray) -> int:
    """The cell at which a column stops being times."""

    def fails(count: int) -> bool:
        with suppress(AmbiguousDatesError):
            return written_times(text[: count + 1]) is None
        return False

    return bisect.bisect(range(text.size - 1), False, key=fails)


def in_date_order(
    dataset: xarray.Dataset, order: DateOrder | None, also: Collection[str] = ()
) -> xarray.Dataset:
    """With dates rewritten in ISO's way, in columns named like dates or in `also`."""
    if order is None:
        return dataset
    check_choice("date_order", order, get_args(DateOrder))
    dataset = dataset.copy()
    for name, column in list(dataset.variables.items()):
        stem = plain(str(name))
        is_named = re.search("date|time|day|cycle", stem) or stem in map(plain, also)
        if not is_named or column.dtype.kind not in "OSU":
            continue
        text = labels(column.values.ravel())
        first = next((cell for cell in text if cell.lower() not in BLANKS), "")
        if not _DATE.fullmatch(first):
            continue
        if (times := written_times(text, order)) is not None:
            whole_days = ((times == times.astype("M8[D]")) | np.isnat(times)).all()
            iso = np.datetime_as_string(times, "D" if whole_days else "s")
            iso = np.where(np.isnat(times), "", iso).astype(object)
            dataset[name] = column.dims, iso.reshape(column.shape), column.attrs
        else:
            source = dataset.encoding.get("source", "observations")
            raise ValueError(f"{source}, {name!r}: not all are {order} dates.")
    return dataset


def with_clock(dates: NDArray, clocks: NDArray) -> NDArray | None:
    """Text for a column of dates and one such as 15:30; None if it is not like that."""
    clocks = labels(clocks)
    if not re.match(r"\d?\d:\d\d", next((cell for cell in clocks if cell), "")):
        return None
    # A spreadsheet's dates come with a midnight of their own.
    days = pandas.Series(labels(dates), dtype=object).str.removesuffix(" 00:00:00")
    days = days.str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    absent = days.str.lower().isin(BLANKS).to_numpy(bool)
    return np.where(absent, "", days.to_numpy(object) + " " + clocks)


def _iso(cells: pandas.Series) -> NDArray | None:
    times = pandas.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
    if times.isna().any():
        return None
    return times.dt.tz_localize(None).to_numpy().astype("M8[s]")


def _in_order(parts: pandas.DataFrame, order: str) -> NDArray | None:
    """The times, if all can be read so. Four digits or a month's name overrule it."""
    if parts["a"].isna().to_numpy().any():
        return None
    a, b, c = (parts[key].to_numpy(str) for key in "abc")
    named, length = np.char.isalpha, np.char.str_len
    year_first = (length(a) == 4) & ~named(a)
    year_first |= (order == "year-first") & (length(c) < 4) & ~named(a) & ~named(b)
    month_first = named(a) | ((order == "month-first") & ~named(b))
    year, month, day = (
        pandas.Series(each, parts.index, object)
        for each in np.select(
            [year_first, month_first], [[a, b, c], [c, a, b]], np.array([c, b, a])
        )
    )
    if not year.str.len().isin((2, 4)).all():
        return None
    year = year.str.replace(r"^(?=[0-4]\d$)", "20", regex=True)
    year = year.str.replace(r"^(?=\d\d$)", "19", regex=True)
    month = month.str[:3].str.lower().replace(_MONTHS)
    hour, half = parts["hour"].fillna("0").astype(int), parts["half"].str.lower()
    hour = hour.where(half.isna(), hour % 12 + 12 * (half == "pm"))
    date = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2)
    clock = hour.astype(str).str.zfill(2) + parts["rest"].fillna(":00")
    return _iso(date + "T" + clock.astype(object) + parts["offset"].fillna(""))
