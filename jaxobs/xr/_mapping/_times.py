"""The times of a series of maps, and of maps by month or year."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.mapping._timeline import YEAR
from jaxobs.xr._common import Observations, times_of
from jaxobs.xr._mapping._keys import Keys
from jaxobs.xr._mapping._options import MapOptions

_MOST_TIMES, _MOST_STEP = 20_000, 5000
_LEAST_SPREAD = 0.1  # Of a harmonic over the dates. A whole year's is 0.7.
_STEPS = {
    "(d|days?)?": "days",
    "h|hours?": "hours",
    "min|minutes?": "minutes",
    "w|weeks?": "weeks",
    "m|months?": "months",
    "y|years?": "years",
}
_ISO = r"\d{4}(-\d\d(-\d\d([T ]\d\d(:\d\d){0,2}(Z|[+-]\d\d:?\d\d)?)?)?)?"


class Clock(NamedTuple):
    """When the maps are, in days since 1970.

    Attributes:
        step: The usual time from one map to the next.
        span: The first and the last time of the data.
        period: A year, for maps by month.
        is_continuous: Whether a row counts at its own time, or else at its map's.
    """

    maps: NDArray
    step: float
    span: tuple[float, float]
    period: float | None
    is_continuous: bool

    def lags(self, times: NDArray, centre: Any) -> NDArray:
        """Return how far some times are from a centre, the short way round."""
        lags = np.abs(times - centre)
        return np.minimum(lags, self.period - lags) if self.period else lags

    def of_rows(self, rows: Observations, season: NDArray) -> NDArray:
        return days_of(rows) if self.is_continuous else self.maps[season]

    def nearest_map(self, times: NDArray) -> NDArray:
        """Return each time's map, or -1 for one beyond half a step from the ends."""
        margin = self.step / 2
        edges = np.r_[self.maps[0] - margin, self.maps[:-1] + np.diff(self.maps) / 2]
        is_within = times <= self.maps[-1] + margin
        return np.where(is_within, np.searchsorted(edges, times, "right") - 1, -1)


def clock_for(data: Observations, keys: Keys, options: MapOptions) -> Clock | None:
    """Return the maps' times, if each is to borrow from its neighbours in time."""
    if options.times is not None:
        return _continuous(data, in_days(options.times))
    name, values = next(iter(keys.axes.items()), ("", []))
    is_yearly = name == "year" and all(isinstance(x, int | float) for x in values)
    is_dated = len(keys.axes) == 1 and (keys.months() if name == "month" else is_yearly)
    if options.time_length is not None and not (is_dated and keys.size > 1):
        raise ValueError(
            "`time_length` needs `times`, or maps `by` month or year alone."
        )
    is_wanted = options.time_length is not None or (
        keys.size > 2 and not options.is_linear
    )
    if not (is_dated and is_wanted and options.why_not_in_time() is None):
        return None
    if name == "month":
        return Clock(
            YEAR * (np.arange(12) + 0.5) / 12, YEAR / 12, (0, YEAR), YEAR, False
        )
    middles = YEAR * (np.array(values) - 1969.5)
    span = middles[0] - YEAR / 2, middles[-1] + YEAR / 2
    return Clock(middles, YEAR, span, None, False)


def _continuous(data: Observations, maps: NDArray) -> Clock:
    times = days_of(data)[np.isfinite(data.values)]
    times = times[np.isfinite(times)]
    if not times.size or not np.ptp(times):
        raise ValueError(f"{data.source}: `times` needs observations at several times.")
    first, last = times.min(), times.max()
    if maps[-1] < first - np.ptp(times) or maps[0] > last + np.ptp(times):
        dates = (np.datetime64(round(x), "D") for x in (first, last))
        raise ValueError(
            f"{data.source}: runs from {' to '.join(map(str, dates))}, and no map of "
            "`times` is near that."
        )
    step = np.median(np.diff(maps)) if maps.size > 1 else np.ptp(times)
    return Clock(maps, step, (first, last), None, True)


class AnnualCycle(NamedTuple):
    """The covariates that take the annual cycle out of maps by year.

    Attributes:
        centre: The harmonics' values on the map. They are 0, the mean of a whole year,
            unless a season has no data. They are then the data's mean.
        directions: The mixtures of the harmonics that the dates can tell.
    """

    centre: NDArray
    directions: NDArray

    def columns(self, rows: Observations) -> NDArray:
        return self.directions @ np.nan_to_num(_harmonics(rows) - self.centre).T


def annual_cycle(
    data: Observations, keys: Keys, options: MapOptions
) -> AnnualCycle | None:
    if list(keys.axes) != ["year"] or not options.has("mean-error"):
        return None
    harmonics = _harmonics(data)[np.isfinite(data.values)]
    harmonics = harmonics[np.isfinite(harmonics[:, 0])]
    if len(harmonics) < 2:
        return None
    mean = harmonics.mean(axis=0)
    spread, directions = np.linalg.svd(harmonics - mean, full_matrices=False)[1:]
    is_told = spread / len(harmonics) ** 0.5 > _LEAST_SPREAD
    return AnnualCycle(mean * (is_told.sum() < 4), directions[is_told])


def _harmonics(rows: Observations) -> NDArray:
    times = times_of(rows.metadata)
    angle = (
        2
        * np.pi
        / YEAR
        * (np.full(rows.values.size, np.nan) if times is None else in_days(times))
    )
    return np.column_stack([f(k * angle) for k in (1, 2) for f in (np.cos, np.sin)])


def days_of(rows: Observations) -> NDArray:
    if (times := times_of(rows.metadata)) is None:
        raise ValueError(
            f"{rows.source}: maps at `times` need a `time` or a `date`. If it has "
            "another name, give `columns` (--column time=NAME)."
        )
    return in_days(times)


def in_days(times: NDArray) -> NDArray:
    return (times - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def parse_times(given: str | Sequence[Any]) -> NDArray:
    """Read dates, or a first, a last and a step between them.

    >>> parse_times("2016-01-15/2016-03-31/1M").astype("M8[D]").astype(str).tolist()
    ['2016-01-15', '2016-02-15', '2016-03-15']
    """
    if isinstance(given, str) and given.count("/") == 2 and "," not in given:
        first, last, step = given.split("/")
        times = _stepping(_date(first), _date(last), step.strip())
    else:
        dates = given.split(",") if isinstance(given, str) else np.ravel(given)
        times = list(map(_date, dates))
    if not 0 < len(times) <= _MOST_TIMES:
        raise ValueError(f"`times` must give from 1 to {_MOST_TIMES:,} maps.")
    return np.unique(np.array(times, "M8[s]"))


def _date(given: Any) -> pandas.Timestamp:
    given = given.strip() if isinstance(given, str) else given
    is_number = isinstance(given, int | float | np.number)
    try:
        if is_number or (isinstance(given, str) and not re.fullmatch(_ISO, given)):
            raise ValueError
        date = pandas.Timestamp(str(given) if isinstance(given, str) else given)
        if not isinstance(date, pandas.Timestamp):
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            "`times` takes dates such as 2016-01-15 or 2016-01-15T12:00, or a range "
            f"such as 2016-01-15/2016-12-15/1M; got {str(given)!r}."
        ) from None
    return date.tz_convert(None) if date.tz else date


def _stepping(first: pandas.Timestamp, last: pandas.Timestamp, step: str) -> list:
    parts = re.fullmatch(r"(P?T?)(\d*\.?\d*) ?([a-z]*)", step, re.IGNORECASE)
    word = parts[3].lower() if parts else "?"
    word = "min" if parts and (parts[1].upper(), word) == ("PT", "m") else word
    unit = next((x for words, x in _STEPS.items() if re.fullmatch(words, word)), None)
    count = float((parts[2].strip(".") and parts[2]) or bool(word)) if parts else 0
    if not unit or count <= 0 or (count % 1 and unit in ("months", "years")):
        raise ValueError(
            f"The step of `times` is such as 6h, 10D, 1M or 1Y; got {step!r}."
        )
    if count > _MOST_STEP:
        raise ValueError(f"The step of `times` is too long: {step!r}.")
    times, count = [], count if count % 1 else int(count)
    while len(times) <= _MOST_TIMES:  # Each is counted from the first, as months vary.
        offset: dict[str, Any] = {unit: len(times) * count}
        if (time := first + pandas.DateOffset(**offset)) > last:
            break
        times.append(time)
    return times
