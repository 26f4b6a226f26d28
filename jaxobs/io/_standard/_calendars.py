"""A dataset's times, in any calendar, as the real dates of the same names."""

import re
from typing import Any

import cftime
import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io._standard._dates import (
    HOW_TO_WRITE_TIMES,
    AmbiguousDatesError,
    cf_times,
    first_unreadable,
    times_after,
    written_times,
)
from jaxobs.io._standard._names import plain
from jaxobs.io._tables._cells import Lines, labels, place

_NAMES = ("time", "datetime", "date_time", "date", "time_counter", "juld", "year")
_REAL = ("standard", "gregorian", "proleptic_gregorian")
_MONTHS = re.compile(r"\s*(month|year)s?\s+since\s+(\d+)-(\d+)", re.IGNORECASE)


def find_time(dataset: xarray.Dataset, dims: Any) -> str | None:
    """The variable, on some of those dimensions, that is likeliest to hold times."""

    def rank(name: str) -> int:
        variable = dataset.variables[name]
        if plain(name) in _NAMES:
            return _NAMES.index(plain(name))
        described = variable.attrs.get("standard_name") == "time" or (
            variable.dtype.kind == "M"
            or " since " in str(variable.attrs.get("units"))
            or str(variable.attrs.get("axis")) == "T"
        )
        is_date = variable.dtype.kind == "O" and any(
            isinstance(each, cftime.datetime) for each in variable.values.flat[:1]
        )
        return len(_NAMES) - 2 if described or is_date else len(_NAMES)

    names = [str(k) for k, v in dataset.variables.items() if set(v.dims) <= set(dims)]
    name = min(names, key=rank, default=None)
    return name if name and rank(name) < len(_NAMES) else None


def read_times(
    dataset: xarray.Dataset, name: str, source: str
) -> tuple[NDArray, NDArray | None]:
    """Times to the second, and their bounds along a last axis if they have any.

    A time with bounds is their middle, and a whole number is a year.
    """
    variable = dataset.variables[name]
    attributes = variable.encoding | variable.attrs
    values, bounds = variable.values, None
    try:
        if attributes.get("bounds") in dataset.variables:
            edges = dataset.variables[attributes["bounds"]]
            # Joining members can give the bounds their dimension too.
            edges = edges.isel(
                {k: 0 for k in edges.dims[:-1] if k not in variable.dims}
            )
            bounds = _dates(edges.transpose(*variable.dims, ...).values, attributes)
        elif _are_years(values, attributes):
            years = np.where(np.isfinite(values), values - 1970, -(2**63))
            start = years.astype(np.int64).astype("M8[Y]")
            bounds = np.stack([start, start + 1], axis=-1).astype("M8[s]")
        if bounds is None:
            return _dates(values, attributes, dataset.encoding.get("lines")), None
    except AmbiguousDatesError as error:
        raise AmbiguousDatesError(f"{source}, {name!r}: {error}") from None
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(
            f"{source}: {name!r} cannot be read as times ({error}). "
            f"{HOW_TO_WRITE_TIMES}"
        ) from None
    return bounds[..., 0] + (bounds[..., -1] - bounds[..., 0]) // 2, bounds


def _are_years(values: NDArray, attributes: dict) -> bool:
    if values.dtype.kind not in "fiu" or "since" in str(attributes.get("units")):
        return False
    known = values[np.isfinite(values)]
    return bool(((known % 1 == 0) & (known > 1500) & (known < 2500)).all())


def _dates(values: NDArray, attributes: dict, lines: Lines = None) -> NDArray:
    if values.dtype.kind == "M":
        return (values + np.timedelta64(500, "ms")).astype("M8[s]")
    units, flat = str(attributes.get("units")), values.ravel()
    calendar = str(attributes.get("calendar", "standard")).lower()
    if values.dtype.kind in "fiu" and "since" in units:
        if months := _MONTHS.match(units):
            step = 12 if months[1].lower() == "year" else 1
            start = 12 * (int(months[2]) - 1970) + int(months[3]) - 1
            return _in_months(start + step * values.astype(np.float64))
        times = cf_times(values, units) if calendar in _REAL else None
        # From before the Gregorian reform, days are counted in the Julian calendar.
        if times is not None and re.search(r"since\s+(1[6-9]|[2-9]\d)\d\d", units):
            return times
        codes, distinct = pandas.factorize(flat)
        distinct = cftime.num2date(distinct, units, calendar)
    else:
        codes, distinct = pandas.factorize(flat)
        if not all(isinstance(each, cftime.datetime) for each in distinct):
            if (times := written_times(labels(flat))) is None:
                index = first_unreadable(labels(flat))
                where = place(f"see {str(flat[index])[:30]!r}", index, lines)
                raise ValueError(where)
            return times.reshape(values.shape)
    known = np.array([*map(_same_date, distinct), "NaT"], "M8[s]")
    return known[codes].reshape(values.shape)


def _same_date(date: Any) -> Any:
    """Months that have days which real ones lack are stretched to fit."""
    seconds = (date.day - 1) * 86400 + date.hour * 3600 + date.minute * 60
    seconds += round(date.second + date.microsecond / 1e6)
    month = 12 * (date.year - 1970) + date.month - 1
    if date.calendar == "360_day" or (date.calendar == "all_leap" and date.month == 2):
        return _in_months(np.array(month + seconds / (86400 * date.daysinmonth)))
    return np.datetime64(month, "M") + np.timedelta64(seconds, "s")


def _in_months(months: NDArray) -> NDArray:
    whole = np.floor(np.nan_to_num(months)).astype(np.int64)
    start, end = (np.asarray(whole + k).astype("M8[M]").astype("M8[s]") for k in (0, 1))
    seconds = (months - whole) * ((end - start) / np.timedelta64(1, "s"))
    return times_after(start, seconds)  # pyright: ignore[reportArgumentType]
