"""Times that are numbers since an epoch, in any calendar, as real dates."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import cftime
import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io._files import labels
from jaxobs.io._standard._dates import (
    HOW_TO_WRITE_TIMES,
    NO_TIME,
    first_unreadable,
    parse_time,
    parse_times,
    times_after,
)
from jaxobs.io._standard._units import size_in

_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_STEP_AND_EPOCH = re.compile(r"\s*(\w+)\s+(?:since|from|after)\s+(.+)", re.IGNORECASE)
_FIRST_JULIAN_DAY = r"^-471[23]-(0?1-0?1|11-24)"  # In the Julian or Gregorian calendar.
_JULIAN_DAY_OF_1970 = 2_440_588


def holds_times(variable: xarray.Variable) -> bool:
    """Say whether a variable's type or units show that it holds times."""
    is_typed = variable.dtype.kind == "M" or holds_model_dates(variable)
    return is_typed or counts_time(variable.attrs.get("units"))


def holds_model_dates(variable: xarray.Variable) -> bool:
    """Say whether a variable holds cftime's dates, which may be of any calendar."""
    first = variable.values.flat[:1] if variable.dtype.kind == "O" else ()
    return any(isinstance(time, cftime.datetime) for time in first)


def counts_time(units: object) -> bool:
    """Say whether units are like "days since 1950-01-01"."""
    return _STEP_AND_EPOCH.fullmatch(str(units)) is not None


def read_times(
    dataset: xarray.Dataset, name: str, source: str
) -> tuple[NDArray, NDArray | None]:
    """Return a gridded dataset's times, and their bounds along a last axis if any.

    A time with bounds is their middle, and a whole number with no units is a year.
    """
    variable = dataset.variables[name]
    attributes = variable.encoding | variable.attrs
    values = variable.values
    bounds = None
    try:
        if attributes.get("bounds") in dataset.variables:
            edges = dataset.variables[attributes["bounds"]]
            # Joining members can give the bounds their dimension too.
            extra_dims = [dim for dim in edges.dims[:-1] if dim not in variable.dims]
            edges = edges.isel(dict.fromkeys(extra_dims, 0))
            bounds = real_times(edges.transpose(*variable.dims, ...).values, attributes)
        elif _are_years(values, attributes):
            bounds = decimal_years(np.stack([values, values + 1], axis=-1))
        if bounds is None:
            return real_times(values, attributes), None
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(
            f"{source}: {name!r} cannot be read as times ({error}). "
            f"{HOW_TO_WRITE_TIMES}"
        ) from None
    middles = bounds[..., 0] + (bounds[..., -1] - bounds[..., 0]) // 2
    return middles, bounds


def cf_times(values: NDArray, units: object) -> NDArray | None:
    """Return times in the real calendar, or None if the units name no epoch."""
    with suppress(ValueError, OverflowError):
        return real_times(values, {"units": units}) if counts_time(units) else None
    return None


def real_times(values: NDArray, attributes: Mapping[Any, Any]) -> NDArray:
    """Return times to the second, from dates, text, or numbers with CF's `attributes`.

    A date in a model's calendar becomes the real date of the same name.
    """
    if values.dtype.kind == "M":
        return (values + np.timedelta64(500, "ms")).astype("M8[s]")
    units = _STEP_AND_EPOCH.fullmatch(str(attributes.get("units")))
    calendar = str(attributes.get("calendar", "standard")).lower()
    if values.dtype.kind in "fiu" and units:
        return _times_since_epoch(
            values.astype(np.float64), units[1].lower(), units[2], calendar
        )
    codes, distinct = pandas.factorize(values.ravel())
    if all(isinstance(time, cftime.datetime) for time in distinct):
        if units and _counts_julian_days(units[2]):
            distinct = [time.change_calendar("standard") for time in distinct]
        return _real_dates(distinct)[codes].reshape(values.shape)
    text = labels(values.ravel())
    if (times := parse_times(text)) is None:
        raise ValueError(f"see {str(values.flat[first_unreadable(text)])[:30]!r}")
    return times.reshape(values.shape)


def decimal_years(years: NDArray) -> NDArray:
    """Return the times of years such as 2024.5."""
    return _times_of_periods(years - 1970, "Y")


def _counts_julian_days(epoch: str) -> bool:
    """Say whether an epoch is the first Julian day, in 4713 BC.

    SeaDataNet counts from there, and its days are real days whatever their names.
    """
    return re.match(_FIRST_JULIAN_DAY, epoch) is not None


def _parse_epoch(text: str) -> np.datetime64:
    """Read the epoch of some units, whose zone may follow its date with no clock."""
    with_clock = re.sub(r"^([\d-]+)[ ,]+(?=[A-Za-z+])", r"\1 00:00 ", text)
    if (start := parse_time(with_clock)) is None:
        raise ValueError(f"{text[:40]!r} is not a date, or its zone is not like UTC+10")
    return start


def _times_since_epoch(
    values: NDArray, step: str, epoch: str, calendar: str
) -> NDArray:
    """Return the times of `values` whose units are "`step` since `epoch`"."""
    date = re.match(r"(\d+)-(\d+)(?:-(\d+))?", epoch)
    if date and step.startswith(("month", "year")):
        year, month, day = map(int, date.groups(default="1"))
        epoch_month = 12 * (year - 1970) + month - 1
        months_in_a_step = 12 if step.startswith("year") else 1
        times = times_of_months(epoch_month + values * months_in_a_step)
        return times + np.timedelta64(max(day - 1, 0), "D")
    if not (step_seconds := size_in("s", step)):
        raise ValueError(f"{step!r} is not a unit of time")
    if _counts_julian_days(epoch):
        start = _parse_epoch(re.sub(_FIRST_JULIAN_DAY, "1970-01-01", epoch))
        return times_after(start, values * step_seconds - 86400.0 * _JULIAN_DAY_OF_1970)
    # From before the Gregorian reform, days are counted in the Julian calendar.
    if calendar in _REAL_CALENDARS and re.match(r"(1[6-9]|[2-9]\d)\d\d", epoch):
        with suppress(ValueError):
            return times_after(_parse_epoch(epoch), values * step_seconds)
        if re.search(r"[A-Za-z]{3}", epoch.replace("UTC", "")):
            # This raises. cftime reads odder dates, but would pass over a zone's name.
            _parse_epoch(epoch)
    codes, distinct = pandas.factorize(values.ravel())
    dates = cftime.num2date(distinct * step_seconds, f"seconds since {epoch}", calendar)
    return _real_dates(np.ravel(dates))[codes].reshape(values.shape)


def _are_years(values: NDArray, attributes: Mapping[Any, Any]) -> bool:
    """Say whether numbers with no epoch are all whole years, such as 2024."""
    units = attributes.get("units")
    if values.dtype.kind not in "fiu" or counts_time(units):
        return False
    known = values[np.isfinite(values)]
    is_short_unit = (size_in("s", units) or np.inf) < 1e7  # It is not years.
    is_a_year = (known % 1 == 0) & (known > 1500) & (known < 2500)
    return not is_short_unit and bool(is_a_year.all())


def _real_dates(dates: Any) -> NDArray:
    """Return cftime's dates as NumPy's, and last a missing time for the code -1."""
    return np.array([*map(_real_date_of_same_name, dates), NO_TIME])


def _real_date_of_same_name(time: Any) -> Any:
    """Return the real date of the same name. A month that is too long is squeezed."""
    seconds = (time.day - 1) * 86400 + time.hour * 3600 + time.minute * 60
    seconds += round(time.second + time.microsecond / 1e6)
    month = 12 * (time.year - 1970) + time.month - 1
    if time.calendar == "360_day" or (time.calendar == "all_leap" and time.month == 2):
        return times_of_months(np.array(month + seconds / (86400 * time.daysinmonth)))
    return np.datetime64(month, "M") + np.timedelta64(seconds, "s")


def _times_of_periods(periods: NDArray, unit: str) -> NDArray:
    """Return the times of fractional months ("M") or years ("Y") since 1970."""
    whole = np.floor(np.nan_to_num(periods)).astype(np.int64)
    start = np.asarray(whole).astype(f"M8[{unit}]").astype("M8[s]")
    end = np.asarray(whole + 1).astype(f"M8[{unit}]").astype("M8[s]")
    seconds_in_period = (end - start) / np.timedelta64(1, "s")
    return times_after(start, (periods - whole) * seconds_in_period)


def times_of_months(months: NDArray) -> NDArray:
    """Return the times of months that are counted from January 1970."""
    return _times_of_periods(months, "M")
