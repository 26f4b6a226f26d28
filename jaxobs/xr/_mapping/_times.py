"""The times of a series of maps, and of maps by month or year."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.mapping._timeline import HARMONICS, YEAR, harmonics
from jaxobs.xr._common import Observations, times_of
from jaxobs.xr._mapping._keys import Keys
from jaxobs.xr._mapping._options import MapOptions

_MOST_TIMES = 20_000
_LONGEST_STEP = 5000  # In the step's own unit.
_LEAST_SPREAD = 0.1  # Of a harmonic over the dates. A whole year's is 0.7.
_STEP_UNITS = {
    "(d|days?)?": "days",
    "h|hours?": "hours",
    "min|minutes?": "minutes",
    "w|weeks?": "weeks",
    "m|months?": "months",
    "y|years?": "years",
}
_ISO_DATE = r"\d{4}(-\d\d(-\d\d([T ]\d\d(:\d\d){0,2}(Z|[+-]\d\d:?\d\d)?)?)?)?"


class Clock(NamedTuple):
    """The times of maps that borrow from their neighbours, in days since 1970.

    Attributes:
        map_times: The time of each map.
        step: The usual time from one map to the next.
        span: The first and the last time of the data.
        period: A year for maps by month, and otherwise None.
        is_continuous: Whether a row counts at its own time, or else at its map's.
    """

    map_times: NDArray
    step: float
    span: tuple[float, float]
    period: float | None
    is_continuous: bool

    def lags(self, times: NDArray, centre: Any) -> NDArray:
        """Return how far some times are from a centre, the short way round."""
        lags = np.abs(times - centre)
        return np.minimum(lags, self.period - lags) if self.period else lags

    def times_of_rows(self, rows: Observations, season: NDArray) -> NDArray:
        """Return the time at which each row counts."""
        return _require_days(rows) if self.is_continuous else self.map_times[season]

    def nearest_map(self, times: NDArray) -> NDArray:
        """Return each time's map, or -1 for one beyond half a step from the ends."""
        margin = self.step / 2
        midpoints = self.map_times[:-1] + np.diff(self.map_times) / 2
        starts = np.r_[self.map_times[0] - margin, midpoints]
        is_before_end = times <= self.map_times[-1] + margin
        return np.where(is_before_end, np.searchsorted(starts, times, "right") - 1, -1)


def make_clock(data: Observations, keys: Keys, options: MapOptions) -> Clock | None:
    """Return the maps' times, if each is to borrow from its neighbours in time."""
    if options.times is not None:
        return _make_continuous_clock(data, _in_days(options.times))
    is_monthly = list(keys.axes) == ["month"] and keys.months() is not None
    is_yearly = list(keys.axes) == ["year"] and all(
        isinstance(year, int | float) for year in keys.axes["year"]
    )
    is_dated = is_monthly or is_yearly
    has_time_length = options.time_length is not None
    if has_time_length and not (is_dated and keys.size > 1):
        raise ValueError(
            "`time_length` needs `times`, or maps `by` month or year alone."
        )
    is_wanted = has_time_length or (keys.size > 2 and not options.is_linear)
    if not (is_dated and is_wanted and options.why_not_in_time() is None):
        return None
    if is_monthly:
        middles = YEAR * (np.arange(12) + 0.5) / 12
        return Clock(
            middles, step=YEAR / 12, span=(0, YEAR), period=YEAR, is_continuous=False
        )
    middles = YEAR * (np.array(keys.axes["year"]) - 1969.5)
    span = middles[0] - YEAR / 2, middles[-1] + YEAR / 2
    return Clock(middles, step=YEAR, span=span, period=None, is_continuous=False)


def _make_continuous_clock(data: Observations, map_times: NDArray) -> Clock:
    times = _require_days(data)[np.isfinite(data.values)]
    times = times[np.isfinite(times)]
    if not times.size or not np.ptp(times):
        raise ValueError(f"{data.source}: `times` needs observations at several times.")
    first, last = times.min(), times.max()
    duration = last - first
    if map_times[-1] < first - duration or map_times[0] > last + duration:
        first_date, last_date = (
            np.datetime64(round(day), "D") for day in (first, last)
        )
        raise ValueError(
            f"{data.source}: runs from {first_date} to {last_date}, and no map of "
            "`times` is near that."
        )
    step = np.median(np.diff(map_times)) if map_times.size > 1 else duration
    return Clock(map_times, step, span=(first, last), period=None, is_continuous=True)


class AnnualCycle(NamedTuple):
    """The covariates that take the annual cycle out of maps by year.

    Attributes:
        centre: The harmonics' values on the map. They are 0, the mean of a whole year,
            unless a season has no data. They are then the data's mean.
        directions: The mixtures of the harmonics that the dates can determine, on
            (covariate, harmonic).
    """

    centre: NDArray
    directions: NDArray

    def columns(self, rows: Observations) -> NDArray:
        """Return the covariates on (covariate, row). They are 0 with no date."""
        return self.directions @ np.nan_to_num(_annual_harmonics(rows) - self.centre).T


def make_annual_cycle(
    data: Observations, keys: Keys, options: MapOptions
) -> AnnualCycle | None:
    """Return the annual cycle of maps by year, if the model is to estimate one."""
    if list(keys.axes) != ["year"] or not options.has("mean-error"):
        return None
    at_rows = _annual_harmonics(data)[np.isfinite(data.values)]
    at_rows = at_rows[np.isfinite(at_rows[:, 0])]
    if len(at_rows) < 2:
        return None
    mean = at_rows.mean(axis=0)
    _, spread, directions = np.linalg.svd(at_rows - mean, full_matrices=False)
    is_determined = spread / len(at_rows) ** 0.5 > _LEAST_SPREAD
    covers_the_year = is_determined.sum() == HARMONICS
    centre = np.zeros(HARMONICS) if covers_the_year else mean
    return AnnualCycle(centre, directions[is_determined])


def _annual_harmonics(rows: Observations) -> NDArray:
    """Return the harmonics of each row's date on (row, harmonic), or else NaN."""
    times = times_of(rows.metadata)
    if times is None:
        return np.full((rows.values.size, HARMONICS), np.nan)
    return harmonics(2 * np.pi / YEAR * _in_days(times))


def _require_days(rows: Observations) -> NDArray:
    """Return the rows' times in days since 1970, which they must have."""
    times = times_of(rows.metadata)
    if times is None:
        raise ValueError(
            f"{rows.source}: maps at `times` need a `time` or a `date`. If it has "
            "another name, give `columns` (--column time=NAME)."
        )
    return _in_days(times)


def _in_days(times: NDArray) -> NDArray:
    return (times - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def parse_times(times: str | Sequence[Any]) -> NDArray:
    """Read dates, or a first, a last and a step between them.

    >>> parse_times("2016-01-15/2016-03-31/1M").astype("M8[D]").astype(str).tolist()
    ['2016-01-15', '2016-02-15', '2016-03-15']
    """
    if isinstance(times, str) and times.count("/") == 2 and "," not in times:
        first, last, step = times.split("/")
        dates = _date_range(_parse_date(first), _parse_date(last), step.strip())
    else:
        entries = times.split(",") if isinstance(times, str) else np.ravel(times)
        dates = [_parse_date(entry) for entry in entries]
    if not 0 < len(dates) <= _MOST_TIMES:
        raise ValueError(f"`times` must give from 1 to {_MOST_TIMES:,} maps.")
    return np.unique(np.array(dates, "M8[s]"))


def _parse_date(entry: Any) -> pandas.Timestamp:
    """Return a date in UTC. Text must be in ISO form, and numbers are refused."""
    if isinstance(entry, str):
        entry = str(entry).strip()  # pandas refuses NumPy's own strings.
        is_clear = re.fullmatch(_ISO_DATE, entry) is not None
    else:
        is_clear = not isinstance(entry, int | float | np.number)
    try:
        date = pandas.Timestamp(entry) if is_clear else None
    except (TypeError, ValueError):
        date = None
    if not isinstance(date, pandas.Timestamp):
        raise ValueError(
            "`times` takes dates such as 2016-01-15 or 2016-01-15T12:00, or a range "
            f"such as 2016-01-15/2016-12-15/1M; got {str(entry)!r}."
        )
    return date.tz_convert(None) if date.tz else date


def _date_range(first: pandas.Timestamp, last: pandas.Timestamp, step: str) -> list:
    """Return the dates from `first` to `last`, but stop once there are too many."""
    count, unit = _parse_step(step)
    dates = []
    while len(dates) <= _MOST_TIMES:
        # Each date is counted from the first, as months vary in length.
        offset: dict[str, Any] = {unit: len(dates) * count}
        date = first + pandas.DateOffset(**offset)
        if date > last:
            break
        dates.append(date)
    return dates


def _parse_step(step: str) -> tuple[float, str]:
    """Return the number and the unit of a step such as "10D", "month" or "PT30M"."""
    refusal = f"The step of `times` is such as 6h, 10D, 1M or 1Y; got {step!r}."
    match = re.fullmatch(r"(P?T?)(\d*\.?\d*) ?([a-z]*)", step, re.IGNORECASE)
    if not match:
        raise ValueError(refusal)
    prefix, number, word = match.groups()
    word = word.lower()
    if prefix.upper() == "PT" and word == "m":  # In ISO 8601, M after T is minutes.
        word = "min"
    units = [unit for words, unit in _STEP_UNITS.items() if re.fullmatch(words, word)]
    has_number = bool(number.strip("."))
    if not units or not (has_number or word):
        raise ValueError(refusal)
    unit = units[0]
    count = float(number) if has_number else 1.0
    if count <= 0 or (count % 1 and unit in ("months", "years")):
        raise ValueError(refusal)
    if count > _LONGEST_STEP:
        raise ValueError(f"The step of `times` is too long: {step!r}.")
    return (int(count) if count.is_integer() else count), unit
