"""The time of day, from the columns beside a date."""

import re
from collections.abc import Collection

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.io._standard._date_parts import PartColumns
from jaxobs.io._standard._dates import clock_seconds
from jaxobs.io._standard._fills import looks_like_a_fill
from jaxobs.io._standard._names import plain
from jaxobs.io._standard._roles import named_role
from jaxobs.io._standard._table import Table
from jaxobs.io._standard._units import size_in
from jaxobs.io._standard._zones import says_utc

_NOON = 43200  # These are in seconds.
_DAY = 86400
# What turns each way of packing a clock into one number into the digits hhmmss.
_SCALES_TO_HHMMSS = {"hhmmss": 1, "hh.mm": 10_000, "hhmm": 100}


def read_clock(
    table: Table, parts: PartColumns, date_columns: Collection[str]
) -> tuple[NDArray, list[str]]:
    """Return the seconds after midnight, and the columns that give them.

    A row with a date and no clock time stands at midnight, as a date alone does.
    """
    names = [
        x
        for x in table.columns_named("time")
        if x not in date_columns and table.first_cells(x)
    ]
    if parts["hour"] and ("hour" in table.user_columns or not names):
        names = [parts["hour"]]
    elif not names:
        names = _loosely_named_clocks(table, date_columns)
    name = table.only_column("time", [x for x in names if says_utc(table, x)] or names)
    if name is None:
        if parts["minute"]:
            table.refuse(
                parts["minute"], "it looks like minutes, and there is no hour."
            )
        return np.zeros(table.count), []

    is_hour = name == parts["hour"] or parts["minute"] is not None
    seconds = _seconds_in_column(table, name, is_hour)
    origins = [name]
    for role, unit_seconds in (("minute", 60), ("second", 1)):
        part = parts[role]
        if part is None or (seconds % (60 * unit_seconds) > 0).any():
            continue  # The clock is that exact already.
        amounts = np.nan_to_num(table.numbers_between(part, 0, 60, f"a {role}"))
        seconds = seconds + amounts * unit_seconds
        origins.append(part)
    for name in filter(table.holds_text, table.free):
        cells = table.first_cells(name)
        if cells and all(re.fullmatch(r"(?i)[ap]\.?m\.?", cell) for cell in cells):
            halves = pandas.Series(table.text(name), dtype=object).str[:1].str.lower()
            half_day_start = np.where(halves == "p", _NOON, 0)
            seconds = np.where(halves == "", seconds, seconds % _NOON + half_day_start)
            origins.append(name)
    return np.nan_to_num(seconds), origins


def _loosely_named_clocks(table: Table, date_columns: Collection[str]) -> list[str]:
    """Return the columns such as `start_time`, and refuse those that are less clear."""
    names = []
    for name in table.free:
        role, _ = named_role(name)
        is_named = role in ("time", "hour") or plain(name) in ("utc", "gmt")
        if name in date_columns or not (is_named or table.holds_text(name)):
            continue
        cells = table.first_cells(name)
        are_clocks = bool(cells) and all(re.match(r"\d\d?:\d\d", x) for x in cells)
        are_numbers = bool(cells) and table.holds_numbers(name)
        is_unnamed_clock = are_clocks and not re.search("time|dur", plain(name))
        if is_named and (are_clocks or (are_numbers and says_utc(table, name))):
            names.append(name)
        elif (is_named and are_numbers) or is_unnamed_clock:
            table.refuse(
                name,
                "it may be the time of day. If so, give `columns` "
                f"(--column time={name!r}).",
            )
    return names


def _seconds_in_column(table: Table, name: str, is_hour: bool) -> NDArray:
    """Return the seconds after midnight in a column of durations, numbers or text.

    With `is_hour`, small numbers that have no units are known to be hours.
    """
    if table.raw.variables[name].dtype.kind == "m":
        return table.values(name) / np.timedelta64(1, "s")
    if table.holds_numbers(name):
        return _seconds_in_numbers(table, name, is_hour)
    text = pandas.Series(table.text(name), dtype=object)
    if text.str.fullmatch(r"-?\d*").all():
        return _seconds_in_numbers(table, name, is_hour)
    is_absent = text.str.fullmatch(r"|-9[9.0]*|99:99").to_numpy(bool)
    seconds = clock_seconds(text.to_numpy())
    if (unread := np.isnan(seconds) & ~is_absent & table.counted).any():
        index = unread.argmax()
        table.refuse(name, f"{text[index][:30]!r} is not a time such as 15:30.", index)
    return seconds


def _seconds_in_numbers(table: Table, name: str, is_hour: bool) -> NDArray:
    """Return the seconds in numbers of some unit, or in digits such as 1430."""
    values = table.numbers(name)
    fills = looks_like_a_fill(values) & ((values < 0) | (values % 100 >= 60))
    values = table.without_impossible(name, values, ~fills, "a time of day")
    form = _form_of_numbers(table, name, values[np.isfinite(values)], is_hour)
    if isinstance(form, str):
        hhmmss = np.round(values * _SCALES_TO_HHMMSS[form], 3)
        minutes = hhmmss // 100 % 100
        seconds = hhmmss % 100
        total = 3600 * (hhmmss // 10_000) + 60 * minutes + seconds
        possible = (minutes < 60) & (seconds < 61)
    else:
        total = values * form
        possible = True
    possible = possible & (values >= 0) & (total <= _DAY)
    is_absent = np.isnan(
        table.without_impossible(name, values, possible, "a time of day")
    )
    return np.where(is_absent, np.nan, total)


def _form_of_numbers(
    table: Table, name: str, values: NDArray, is_hour: bool
) -> str | float:
    """Return how a clock's digits are packed, or else the seconds in its unit."""
    heading = re.sub(r"[^a-z.:]", "", table.heading(name).lower())
    unit = size_in("s", re.sub(r"(?i)decimal|utc|gmt", "", table.units(name)).strip())
    digits = table.raw.variables[name].encoding.get("digits", 0)
    if table.holds_text(name):
        digits = max(map(len, table.first_cells(name)), default=0)
    largest = values.max(initial=0)
    are_whole = not (values % 1).any()
    for form in _SCALES_TO_HHMMSS:
        if form in heading:
            return form
    if are_whole and unit is None and (largest > 9999 or digits == 6):
        return "hhmmss"
    if are_whole and unit in (None, 3600) and (largest >= 100 or digits == 4):
        return "hhmm"
    if ":" in heading and not are_whole and largest:
        # Both 14.30 and a spreadsheet's 0.6 come under a heading such as hh:mm.
        unit = None
        is_hour = False
    if not (unit or is_hour or largest == 0):
        table.refuse(
            name,
            "beside a date, it may count hours or minutes. Write it as 15:30, or give "
            f"its `units` (--units {name + '=hours'!r}, or hhmm, hh.mm or days).",
        )
    return unit or 3600.0
