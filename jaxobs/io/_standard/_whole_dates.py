"""The dates in one column: text, numbers since an epoch, or decimal years."""

import re
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io._standard._calendars import (
    counts_time,
    decimal_years,
    holds_model_dates,
    read_times,
    real_times,
)
from jaxobs.io._standard._dates import (
    HOW_TO_WRITE_TIMES,
    NO_TIME,
    AmbiguousDatesError,
    first_unreadable,
    formatted_times,
    looks_like_a_date,
    parse_times,
)
from jaxobs.io._standard._fills import (
    far_from_the_rest,
    is_usual_fill,
    looks_like_a_fill,
)
from jaxobs.io._standard._options import DateOrder
from jaxobs.io._standard._table import Table
from jaxobs.io._tables import describe_row

YEARS = (1600, 2500)  # A number outside these is not taken for a year.

_FIELD = r"(d{2,3}|m{2,3}|y{4}|y{2})"
_DATE_FORMAT = rf"(?<![a-z]){_FIELD}\W?{_FIELD}\W?{_FIELD}?(?![a-z])"  # As dd/mm/yyyy.
_ORDER_BY_FIRST_FIELD: dict[str, DateOrder] = {
    "d": "day-first",
    "m": "month-first",
    "y": "year-first",
}
_DIRECTIVES = {"yyyy": "%Y", "yy": "%y", "mm": "%m", "dd": "%d", "ddd": "%j"}
# A spreadsheet puts a clock time on one of its first days.
_LAST_DAY_OF_A_CLOCK = np.datetime64("1904-01-02", "s")
_AFTER_ALL_DATA = np.datetime64("4000", "s")


class Days(NamedTuple):
    """The times that some columns give, before any clock or zone is added."""

    times: NDArray
    origins: list[str]
    resolution: str = ""  # "year" or "month", where the file gives no more than that.


def read_whole_dates(
    table: Table, name: str, *, may_be_a_clock: bool = False, required: bool = False
) -> Days | None:
    """Read a column in which each cell gives a whole date.

    If it is no such column, return None, or refuse it if it is `required`. With
    `may_be_a_clock`, a number such as 1830 is not taken for a year.
    """
    variable = table.raw.variables[name]
    has_epoch = table.holds_numbers(name) and counts_time(table.units(name))
    if has_epoch or variable.dtype.kind == "M" or holds_model_dates(variable):
        return Days(_stated_times(table, name), [name])
    order, pattern = _format_in_header(table, name)
    if pattern:
        if may_be_a_clock:
            return None
        return Days(_times_in_format(table, name, pattern), [name])
    if table.holds_numbers(name):
        numbers = table.numbers(name)
        is_fill = looks_like_a_fill(numbers) & (numbers < 1e8)
        numbers = numbers[np.isfinite(numbers) & ~is_fill]
        if not numbers.size:
            return None
        if not may_be_a_clock and YEARS[0] < numbers.min() <= numbers.max() < YEARS[1]:
            return days_in_years(table, name)

    text = table.text(name)
    try:
        times = parse_times(text, order)
    except AmbiguousDatesError as error:
        raise AmbiguousDatesError(f"{table.locate(name)}: {error}") from None
    if times is not None:
        is_a_clock = may_be_a_clock and not (times > _LAST_DAY_OF_A_CLOCK).any()
        return None if is_a_clock or np.isnat(times).all() else Days(times, [name])
    # A column that starts as dates has a slip in it, and must not be passed over.
    starts_as_dates = looks_like_a_date(next(filter(None, text), ""))
    if required or (table.is_hand_typed and starts_as_dates):
        index = first_unreadable(text, order)
        where = describe_row(f"see {text[index][:30]!r}", index, table.lines)
        expected = f"{order} dates" if order else "times"
        table.refuse(
            name,
            f"it could not be read as {expected} "
            f"({where}). {HOW_TO_WRITE_TIMES} If it numbers the cycles, give `columns` "
            f"(--column cycle={name!r}).",
        )
    return None


def days_in_years(table: Table, name: str) -> Days:
    """Read decimal years. Whole ones stand at their middle."""
    years = table.numbers_between(name, *YEARS, "a year")
    fractions = years[np.isfinite(years)] % 1
    if not fractions.any():
        return Days(decimal_years(years + 0.5), [name], "year")
    hundredths = np.unique(np.round(100 * fractions, 6))
    may_be_months = hundredths.size > 2 and np.isin(hundredths, range(1, 13)).all()
    if may_be_months and not table.units(name):
        table.refuse(
            name,
            "it may be decimal years, or years and months. If it is the first, give "
            f"its `units` (--units {name + '=years'!r}).",
        )
    return Days(decimal_years(years), [name])


def _stated_times(table: Table, name: str) -> NDArray:
    """Read a column of NumPy's or cftime's times, or of numbers since an epoch."""
    variable = table.raw.variables[name]
    values = table.values(name)
    attributes = variable.encoding | variable.attrs | {"units": table.units(name)}
    if attributes.get("bounds") in table.raw.variables:
        middles = read_times(table.raw, name, table.source)[0]
        return table.sampling.take(xarray.Variable(variable.dims, middles))
    if table.holds_numbers(name):
        values = table.numbers(name)
        suspect = is_usual_fill(values) & (np.abs(values) < 1e10)
        fills = far_from_the_rest(values, suspect) | (np.abs(values) > 1e19)
        values = table.without_impossible(name, values, ~fills, "a time")
    try:
        times = real_times(values, attributes)
    except (ValueError, TypeError, OverflowError) as error:
        table.refuse(
            name, f"it could not be read as times ({error}). {HOW_TO_WRITE_TIMES}"
        )
    is_remote = times > _AFTER_ALL_DATA  # Such as Argo's fill of 999999 days.
    return times if is_remote.all() else np.where(is_remote, NO_TIME, times)


def _format_in_header(table: Table, name: str) -> tuple[DateOrder | None, str | None]:
    """Return the order of day and month, and a format for dates that need one."""
    encoding = table.raw.variables[name].encoding
    order = encoding.get("date_order", table.options.date_order)
    if "%" in table.units(name):
        return order, table.units(name)
    match = re.search(_DATE_FORMAT, table.heading(name).lower().replace("_", " "))
    fields = list(filter(None, match.groups())) if match else []
    if not fields or len({field[0] for field in fields}) < len(fields):
        return order, None
    needs_format = table.holds_numbers(name) and fields != ["yyyy", "mm", "dd"]
    if needs_format and all(field in _DIRECTIVES for field in fields):
        return order, "".join(_DIRECTIVES[field] for field in fields)
    return order or _ORDER_BY_FIRST_FIELD[fields[0][0]], None


def _times_in_format(table: Table, name: str, pattern: str) -> NDArray:
    """Read a column by a format such as "%d%m%y", which every cell must fit."""
    text = pandas.Series(table.text(name), dtype=object)
    if table.holds_numbers(name):  # As a number, 010224 has lost its first digit.
        width = len(datetime(2000, 11, 11).strftime(pattern))
        text = text.mask(text != "", text.str.zfill(width))
    times = formatted_times(text.to_numpy(), pattern)
    if (unread := np.isnat(times) & (text != "").to_numpy()).any():
        index = unread.argmax()
        table.refuse(name, f"{text[index][:30]!r} does not fit {pattern!r}.", index)
    return times
