"""Clock times moved to UTC, from the zone that a header or a column names."""

import re
import zoneinfo

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.io._standard._calendars import counts_time
from jaxobs.io._standard._dates import states_a_zone, zone_seconds
from jaxobs.io._standard._names import plain, words_of
from jaxobs.io._standard._roles import named_role
from jaxobs.io._standard._table import Table
from jaxobs.io._standard._units import size_in

_UTC = r"(?i)(?<![a-z])(utc|gmt|ut|z|zulu)(?![a-z])"
_OFFSET = (
    r"(?i)(?:utc|gmt)\s*[+-]\s*\d\d?(?:\.\d+|:?\d\d)?|(?<![\w-])[+-]\d\d:?\d\d(?!\d)"
)
# An abbreviation is not read, because one such as IST or CST names several zones.
_LOCAL = (
    r"(?i)(?<![a-z])(local|lt|ship|solar|[ecmpahnibjkl][sd]t|(a[ecwk]|nz|[cew]e|sa)[sd]t"
    r"|[cew]et|mes?z|(utc|gmt) ?\d+)(?![a-z])"
)
# These words in a clock's units describe how it is written, and name no zone.
_FORMAT_WORDS = (
    r"(?i)[dmyhstz]+|mon|day|yr|iso|utc|gmt|am|pm|decimal|dec|fraction|of|time|date|text"
    r"|unitless|none|string|clock|hour|excel"
)


def says_utc(table: Table, name: str) -> bool:
    """Say whether a column's header names UTC, with no offset from it."""
    heading = re.sub(r"[_.]", " ", table.heading(name))
    is_shifted = re.search(_OFFSET, heading) or re.search(_LOCAL, heading)
    return bool(re.search(_UTC, heading) and not is_shifted)


def in_utc(
    table: Table, times: NDArray, origins: list[str]
) -> tuple[NDArray, list[str]]:
    """Return the `times` in UTC, and the column of their zones if one was used.

    `origins` are the columns that the times come from. Times with no zone are UTC, but
    those that may be local are refused.
    """

    def is_zoned() -> NDArray:
        """Return which rows name a zone in their own cells, and so are UTC already."""
        texts = [table.text(name) for name in origins if table.holds_text(name)]
        return np.any([np.isnat(times), *map(states_a_zone, texts)], axis=0)

    with_user_units = [name for name in origins if table.has_given_units(name)]
    for name in (*with_user_units, *reversed(origins)):
        if counts_time(table.units(name)):
            continue  # Any zone in its units is its epoch's.
        if zone := _zone_in(table.heading(name)):
            return np.where(is_zoned(), times, _from_zone(times, zone)), []
        if says_utc(table, name):
            if name != origins[0] and not with_user_units:
                _refuse_a_local_date(table, origins[0], name)
            return times, []
    if not table.is_hand_typed:
        return times, []
    beside = [
        x
        for x in table.free
        if plain(x) == "zone" and table.column_before(x) in origins
    ]
    if zone_columns := [*table.columns_named("zone"), *beside]:
        name = zone_columns[0]
        return np.where(is_zoned(), times, _from_column_of_zones(table, name, times)), [
            name
        ]
    for name in origins:
        if _may_be_local(table, name) and not is_zoned().all():
            table.refuse(
                name,
                "its times may be local. Give their zone with `units` "
                f"(--units {name + '=UTC+10'!r}, or Australia/Sydney, or UTC).",
            )
    return times, []


def _refuse_a_local_date(table: Table, date: str, clock: str) -> None:
    """Refuse a clock in UTC beside a date that may be local, and so another day's."""
    if _may_be_local(table, date):
        table.refuse(clock, f"it is UTC, and the date in {date!r} is local.")
    others = [name for name in table.columns_named("time") if name != clock]
    if not says_utc(table, date) and any(_may_be_local(table, x) for x in others):
        table.refuse(
            date,
            "it may be the date of the local time or of UTC. If it is UTC's, give the "
            f"clock's `units` (--units {clock + '=UTC'!r}).",
        )


def _zone_in(text: str) -> str | None:
    """Return the zone that some text names, such as UTC+10 or Europe/Paris, if any."""
    # A place comes first, because Etc/GMT+5 is five hours behind UTC.
    for region in re.findall(r"[A-Z][A-Za-z]+/[A-Z][\w/+-]+", text):
        if region in zoneinfo.available_timezones():
            return region
    offset = re.search(_OFFSET, text)
    return offset[0] if offset and zone_seconds(offset[0]) is not None else None


def _may_be_local(table: Table, name: str) -> bool:
    """Say whether a column's header has a word that may name another zone than UTC."""
    heading = " ".join([table.heading(name), *words_of(name)]).replace("_", " ")
    if re.search(_LOCAL, heading):
        return True
    units = table.units(name)
    words = re.findall(r"[^\W\d_]{2,}", units)
    is_a_clock = named_role(name)[0] in ("time", "hour") and not counts_time(units)
    return is_a_clock and any(
        not (re.fullmatch(_FORMAT_WORDS, x) or size_in("s", x)) for x in words
    )


def _from_zone(times: NDArray, zone: str) -> NDArray:
    """Return the times of a clock in `zone` as UTC."""
    if (ahead := zone_seconds(zone)) is not None:
        return times - np.timedelta64(int(ahead), "s")
    # In the hour that autumn repeats, the clock is taken as the later one.
    local = pandas.DatetimeIndex(times).tz_localize(
        zone, ambiguous=np.zeros(times.size, bool), nonexistent="shift_forward"
    )
    return local.tz_convert(None).to_numpy().astype("M8[s]")


def _from_column_of_zones(table: Table, name: str, times: NDArray) -> NDArray:
    """Return the times as UTC, each from the zone in its row of the column `name`."""
    codes, zones = pandas.factorize(table.text(name))
    moved = times.copy()
    for k, zone in enumerate(zones):
        rows = codes == k
        # At sea, zone +10 is ten hours behind UTC. So a bare number must be an offset.
        ahead = zone_seconds(f"+{zone}".replace("+-", "-"))
        if ahead is not None and "offset" in name.lower():
            moved[rows] -= np.timedelta64(int(ahead), "s")
        elif named_zone := _zone_in(zone):
            moved[rows] = _from_zone(times[rows], named_zone)
        elif zone not in ("", "0") and not re.fullmatch(_UTC, zone):
            cause = (
                f"{zone[:30]!r} is not a zone such as UTC+10 or Australia/Sydney. "
                "Write it so, or give the zone as the time's `units` (--units "
                "NAME=UTC+10)."
            )
            table.refuse(name, cause, rows.argmax())
    return moved
