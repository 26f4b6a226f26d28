"""Times as files write them, to the second."""

import re

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.io._cells import iso_times
from jaxobs.io._table import BLANKS

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_TIME_UNITS = re.compile(
    r"\s*(s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?)\s+(?:since|from)\s+(.+)",
    re.IGNORECASE,
)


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


def written_times(text: NDArray) -> NDArray | None:
    """Times from text; None if they cannot be read, or can be in two ways."""
    codes, words = pandas.factorize(text)
    cells = pandas.Series(words, dtype=object).replace(
        r"^(\d{4})[/.](\d\d)[/.](\d\d)", r"\1-\2-\3", regex=True
    )
    if len(cells) and (times := iso_times(cells)) is not None:
        return times.astype("datetime64[s]")[codes]
    parsed = []
    for word in words:
        compact = re.fullmatch(r"(19|20)\d{6}(\d\d){0,3}", word)
        parsed.append(parse_time(word) if compact else None)
        if parsed[-1] is None and word.lower() not in BLANKS:
            times = _year_last(cells)
            return None if times is None else times[codes]
    return np.array(parsed, "datetime64[s]")[codes]


def _year_last(cells: pandas.Series) -> NDArray | None:
    blank = cells.str.lower().isin(BLANKS).to_numpy()
    parts = cells.str.extract(r"^(\w+)[-/. ](\w+),?[-/. ](\d{4})(?:[ T]+(\S+))?$")
    if (parts[0].isna() & ~blank).any():
        return None
    dates = parts[0] + " " + parts[1] + " " + parts[2]
    clock = parts[3].fillna("0:00").replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
    readings = []
    for order in ("%d %m", "%m %d", "%d %b", "%b %d", "%d %B", "%B %d"):
        times = pandas.to_datetime(
            dates + " " + clock, format=f"{order} %Y %H:%M:%S", errors="coerce"
        )
        if (times.notna() | blank).all():
            readings.append(times.to_numpy().astype("datetime64[s]"))
    agree = all(np.array_equal(each, readings[0], equal_nan=True) for each in readings)
    return readings[0] if readings and agree else None
