"""Dates that are spread over columns: a year with a month and a day, or a day of it."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.io._standard._calendars import decimal_years, times_of_months
from jaxobs.io._standard._dates import full_years, times_after
from jaxobs.io._standard._names import plain
from jaxobs.io._standard._roles import LOOSE, SURE, TIME_PARTS, named_role
from jaxobs.io._standard._table import Table
from jaxobs.io._standard._whole_dates import YEARS, Days, days_in_years
from jaxobs.io._standard._zones import says_utc

# The column, if any, of `year`, `month` and so on.
PartColumns = Mapping[str, str | None]

_MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTHS = {name: number for number, name in enumerate(_MONTH_NAMES.split(), 1)}
# These are also names of elements, of a minimum or of suspended solids. So they are
# parts of a time only where they follow another part. mm is both month and minute.
_ROLES_AFTER = {
    "year": {"mo": "month", "mm": "month", "dy": "day"},
    "month": dict.fromkeys(("dy", "da", "tag"), "day"),
    "day": {"mo": "month", "mm": "month"},
    "hour": dict.fromkeys(("mm", "mn", "mi", "min"), "minute"),
    "time": dict.fromkeys(("mm", "mn", "mi"), "minute"),
    "minute": {"ss": "second", "sec": "second"},
}
_DOUBTFUL_NAMES = {name for followers in _ROLES_AFTER.values() for name in followers}
_MIDDLE_OF_A_MONTH = np.timedelta64(14, "D")


def part_columns(table: Table) -> PartColumns:
    """Return the column of each part of a time, from the year to the second."""
    roles: dict[str, str | None] = {}
    for name in table.names:
        role, sureness = named_role(name)
        if plain(name) in _DOUBTFUL_NAMES:
            previous_role = roles.get(table.column_before(name) or "")
            role = _ROLES_AFTER.get(previous_role or "", {}).get(plain(name))
            is_before_a_day = any(
                table.column_before(x) == name for x in table.columns_named("day")
            )
            if role is None and is_before_a_day:
                role = "month"
            sureness = SURE
        roles[name] = role if sureness == SURE else None

    def likeliest_column(role: str) -> str | None:
        names = [name for name in table.free if roles[name] == role]
        names.sort(key=lambda name: (not says_utc(table, name), plain(name) != role))
        return table.user_columns.get(role) or next(iter(names), None)

    return {
        role: likeliest_column(role)
        for role in TIME_PARTS
        if role not in ("time", "date")
    }


def days_in_parts(table: Table, parts: PartColumns) -> Days | None:
    """Return the days that a year and the columns beside it give, or else None."""
    year, month, day_of_year = parts["year"], parts["month"], parts["day_of_year"]
    if year is None or not table.first_cells(year):
        return None
    day = parts["day"]
    if month and not day:
        day = table.only_column("day", table.columns_named("date"))
    lacks_day = month and not day
    if lacks_day and day_of_year and not (table.numbers(day_of_year) > 31).any():
        day = day_of_year  # As DayNo. In January the two readings are the same.
    if not (month and day) and not day_of_year:
        _refuse_stray_parts(table, month, day)
    if not (month or day_of_year):
        # A small number with no month is as likely the year of a study.
        is_a_year = table.holds_numbers(year) and (table.numbers(year) > 1000).any()
        return days_in_years(table, year) if is_a_year else None

    years = table.numbers(year)
    possible = (full_years(years) > YEARS[0]) & (years < YEARS[1])
    years = full_years(table.without_impossible(year, years, possible, "a year")) // 1
    if day_of_year and not (month and day):
        times = _days_into_periods(table, day_of_year, decimal_years(years), "Y")
        return Days(times, [year, day_of_year])
    month = str(month)
    starts = times_of_months(12 * (years - 1970) + _month_numbers(table, month) - 1)
    if day is None:
        return Days(starts + _MIDDLE_OF_A_MONTH, [year, month], "month")
    return Days(_days_into_periods(table, day, starts, "M"), [year, month, day])


def refuse_contradicting_parts(table: Table, days: Days, parts: PartColumns) -> None:
    """Refuse a year or a month that mostly disagrees with the whole date beside it."""
    months = days.times.astype("M8[M]").astype(np.int64)
    # Years are compared by their last two digits, which may be all that is written.
    expected = {"year": (months // 12 + 1970) % 100, "month": months % 12 + 1}
    for role, values in expected.items():
        name = parts[role]
        if name is None or days.resolution or not table.holds_numbers(name):
            continue
        stated = table.numbers(name) // 1 % 100
        known = np.isfinite(stated) & ~np.isnat(days.times)
        if known.any() and np.mean(stated[known] != values[known]) > 0.5:
            table.refuse(name, f"it disagrees with the dates in {days.origins[0]!r}.")


def _refuse_stray_parts(table: Table, month: str | None, day: str | None) -> None:
    """Refuse what would make an incomplete date more exact, if only it were clear."""
    if day:
        table.refuse(
            day,
            "there is no month beside it. If it is the day of the year, give `columns` "
            f"(--column day_of_year={day!r}).",
        )
    for role in ("week", "month", "day", "day_of_year"):
        for name in {*table.columns_named(role), *table.columns_named(role, LOOSE)} - {
            month
        }:
            table.refuse(
                name,
                "it looks like a part of the date. If so, say which with `columns`, as "
                f"in --column day={name!r}.",
            )


def _days_into_periods(
    table: Table, name: str, starts: NDArray, period: Literal["Y", "M"]
) -> NDArray:
    """Return the times of days that count from 1 at the `starts` of years or months."""
    ends = starts.astype(f"M8[{period}]") + np.timedelta64(1, period)
    lengths = (ends.astype("M8[s]") - starts) / np.timedelta64(1, "D")
    days = table.numbers(name)
    possible = (days >= 1) & (days < np.nan_to_num(lengths, nan=366) + 1)
    what = "a day of its year" if period == "Y" else "a day of its month"
    remedy = (
        "If it counts from 0, give its `units`, as in "
        f"--units {name + '=days since 2024-01-01'!r}."
    )
    days = table.without_impossible(
        name, days, possible, what, remedy if (days < 1).any() else ""
    )
    return times_after(starts, (days - 1) * 86400)


def _month_numbers(table: Table, name: str) -> NDArray:
    """Return a column of months' numbers or English names as numbers from 1 to 12."""
    if table.holds_numbers(name):
        return table.numbers_between(name, 1, 12, "a month") // 1
    codes, cells = pandas.factorize(table.text(name))
    numbers = np.full(cells.size, np.nan)
    for k, cell in enumerate(cells):
        month = int(cell) if cell.isdecimal() else _MONTHS.get(cell[:3].lower(), 0)
        if cell and not 1 <= month <= 12:
            cause = f"{cell[:30]!r} is not a month's number or its English name."
            table.refuse(name, cause, np.argmax(codes == k))
        numbers[k] = month or np.nan
    return numbers[codes]
