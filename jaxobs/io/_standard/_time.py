"""Times in UTC, from one column or from several.

The day comes from a column of whole dates, or from a year with a month and a day, or
with a day of the year. Its clock and its zone may come from further columns.
"""

import re
from collections.abc import Mapping

import numpy as np
import xarray

from jaxobs.io._standard._axes import named_coordinates
from jaxobs.io._standard._calendars import holds_times
from jaxobs.io._standard._clock import read_clock
from jaxobs.io._standard._date_parts import (
    PartColumns,
    days_in_parts,
    part_columns,
    refuse_contradicting_parts,
)
from jaxobs.io._standard._dates import has_clock, looks_like_a_date, times_after
from jaxobs.io._standard._names import plain
from jaxobs.io._standard._roles import named_role
from jaxobs.io._standard._table import Part, Table
from jaxobs.io._standard._units import size_in
from jaxobs.io._standard._whole_dates import Days, read_whole_dates
from jaxobs.io._standard._zones import in_utc, says_utc


def read_time(table: Table, of: str | None) -> Part:
    """Read `time` for the variable `of`. The part is empty if the file has no times."""
    parts = part_columns(table)
    days = _days_in_a_likely_column(table, of, parts) or days_in_parts(table, parts)
    days = days or _days_in_any_column(table)
    if days is None:
        _refuse_unreadable_times(table)
        return Part({}, {})

    times = days.times
    origins = list(days.origins)
    # An archive's own time is whole, whatever clocks it keeps beside it.
    is_whole = not table.is_hand_typed and holds_times(table.raw.variables[origins[0]])
    if not (has_clock(times) or days.resolution or is_whole):
        seconds, clock_origins = read_clock(table, parts, origins)
        times = times_after(times, seconds)
        origins += clock_origins
    for name in table.free:
        unit_seconds = name.endswith("_dtime") and size_in("s", table.units(name))
        if unit_seconds:
            # GHRSST gives each pixel's time as an offset from the file's.
            times = times_after(
                times, np.nan_to_num(table.numbers(name)) * unit_seconds
            )
            origins.append(name)
    if has_clock(times) or origins != days.origins:
        times, zone_origins = in_utc(table, times, origins)
        origins += zone_origins

    attributes = {"standard_name": "time"}
    if days.resolution:
        attributes["resolution"] = days.resolution
    # The parts of a time stay in the table, since they are useful as keys.
    is_one_column = len(origins) == 1 and origins[0] != parts["year"]
    replaced = [name for name in origins if is_one_column or name == "time"]
    column = xarray.Variable("obs", times, attributes)
    return Part({"time": column}, {"time": origins}, replaced)


def _refuse_unreadable_times(table: Table) -> None:
    """Refuse a column that is named like a time, in a file where no time was found."""
    for name in (*table.columns_named("time"), *table.columns_named("date")):
        read_whole_dates(table, name, required=True)
    for name in table.columns_named("day_of_year"):
        if table.holds_numbers(name) and (table.numbers(name) > 1000).any():
            table.refuse(
                name,
                "it counts days from a date that it does not name. Give its "
                f"`units`, as in --units {name + '=days since 1858-11-17'!r}.",
            )


def _days_in_a_likely_column(
    table: Table, of: str | None, parts: PartColumns
) -> Days | None:
    """Return the whole dates that the user, the variable, a name or CF points to."""
    if "year" in table.user_columns and "date" not in table.user_columns:
        return None
    user_choices = [
        table.user_columns[role]
        for role in ("time", "date")
        if role in table.user_columns
    ]
    attached = [*named_coordinates(table.raw[of]), *table.raw[of].dims] if of else []
    declared = [name for name in table.free if table.declared_axes.get(name) == "time"]
    stating_times = [
        name for name in table.free if holds_times(table.raw.variables[name])
    ]
    user_choices += [name for name in stating_times if table.has_given_units(name)]
    has_a_day = bool(table.columns_named("date") or parts["year"])
    clocks = table.columns_named("time") if has_a_day else []
    for names in (  # The likeliest columns come first.
        user_choices,
        [name for name in (*stating_times, *declared) if name in attached],
        [*table.columns_named("time"), *table.columns_named("date")],
        declared,
    ):
        readings = {
            name: days
            for name in names
            if (days := read_whole_dates(table, name, may_be_a_clock=name in clocks))
        }
        if readings:
            days = _most_exact_days(table, readings)
            if table.is_hand_typed and not user_choices:
                refuse_contradicting_parts(table, days, parts)
            return days
        for name in set(names) & set(table.columns_named("date")):
            is_day_of_month = parts["month"] and table.holds_numbers(name)
            read_whole_dates(table, name, required=not is_day_of_month)
    return None


def _most_exact_days(table: Table, readings: Mapping[str, Days]) -> Days:
    """Return the most exact of several columns of times, unless they clash."""

    def coarseness(name: str) -> tuple[bool, ...]:
        """Return what speaks against a column, with the weightiest first."""
        days = readings[name]
        is_utc = says_utc(table, name)
        return (
            bool(days.resolution),
            not has_clock(days.times),
            not is_utc,
            name != "time",
        )

    best, *others = sorted(readings, key=coarseness)
    if table.is_hand_typed:
        for other in others:
            difference = np.abs(readings[other].times - readings[best].times)
            is_apart = difference > np.timedelta64(2, "D")
            if is_apart.mean() > 0.5 and not readings[other].resolution:
                table.refuse_rivals("time", [best, other])
    return readings[best]


def _days_in_any_column(table: Table) -> Days | None:
    """Return the times in the only column that holds any, whatever it is called."""
    candidates = [name for name in table.free if _holds_dates(table, name)]
    name = table.only_column("time", candidates)
    return read_whole_dates(table, name, required=True) if name else None


def _holds_dates(table: Table, name: str) -> bool:
    """Say whether a column holds the dates of the rows, judging mainly by its cells."""
    variable = table.raw.variables[name]
    role, _ = named_role(name)
    if role is None and re.search("date|time", plain(name)):
        return False  # Its name says that it is some other time, such as an update's.
    if holds_times(variable):
        return variable.ndim > 0 or role is not None
    if table.holds_text(name) and table.is_hand_typed:
        cells = table.first_cells(name)
        # A short cell such as 1.2.10 may as well be a version or a code.
        is_long = all(len(cell) >= 8 and not cell.isdigit() for cell in cells)
        return bool(cells and (role or is_long) and all(map(looks_like_a_date, cells)))
    if role not in ("time", "date"):
        return False
    return read_whole_dates(table, name, may_be_a_clock=True) is not None
