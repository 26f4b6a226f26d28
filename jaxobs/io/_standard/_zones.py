"""Clock times moved to UTC, from the zone that a header or a column names."""

import re
import zoneinfo

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.io._standard._calendars import counts_time
from jaxobs.io._standard._dates import states_a_zone, zone_seconds
from jaxobs.io._standard._table import Table

_UTC = r"(?i)(?<![a-z])(utc|gmt|ut|z|zulu)(?![a-z])"
_OFFSET = r"(?i)(?:utc|gmt)\s*[+-]\s*\d\d?(?::?\d\d)?|(?<![\w-])[+-]\d\d:?\d\d(?!\d)"
# An abbreviation is not read, because one such as IST or CST names several zones.
_LOCAL = (
    r"(?i)(?<![a-z])(local|lt|ship|solar|[ecmpahnibjkl][sd]t|(a[ecwk]|nz|[cew]e|sa)[sd]t"
    r"|[cew]et|mes?z|(utc|gmt) ?\d+)(?![a-z])"
)


def says_utc(table: Table, name: str) -> bool:
    heading = table.heading(name).replace("_", " ")
    is_shifted = re.search(_OFFSET, heading) or re.search(_LOCAL, heading)
    return bool(re.search(_UTC, heading) and not is_shifted)


def in_utc(
    table: Table, times: NDArray, origins: list[str]
) -> tuple[NDArray, list[str]]:
    """Return the `times` of some columns in UTC, and any column of their zones."""

    def is_zoned() -> NDArray:
        """Return which rows name a zone in their own cells, and so are UTC already."""
        texts = [table.text(name) for name in origins if table.holds_text(name)]
        return np.any([np.isnat(times), *map(states_a_zone, texts)], axis=0)

    given = [name for name in origins if table.has_given_units(name)]
    for name in (*given, *reversed(origins)):
        if counts_time(table.units(name)):
            continue  # Any zone in its units is its epoch's.
        if zone := _zone_in(table.heading(name)):
            return np.where(is_zoned(), times, _from_zone(times, zone)), []
        if says_utc(table, name):
            return times, []
    for name in table.named("zone") if table.is_typed else ():
        return np.where(is_zoned(), times, _from_zones(table, name, times)), [name]
    for name in origins if table.is_typed else ():
        if (
            re.search(_LOCAL, table.heading(name).replace("_", " "))
            and not is_zoned().all()
        ):
            table.refuse(
                name,
                "its times are local. Give their zone with `units` "
                f"(--units {name + '=UTC+10'!r}, or Australia/Sydney).",
            )
    return times, []


def _zone_in(text: str) -> str | None:
    """Find an offset such as UTC+10, or a place such as Europe/Paris."""
    if offset := re.search(_OFFSET, text):
        return offset[0] if zone_seconds(offset[0]) is not None else None
    places = re.findall(r"[A-Z][A-Za-z]+/[A-Z][\w/-]+", text)
    return next((x for x in places if x in zoneinfo.available_timezones()), None)


def _from_zone(times: NDArray, zone: str) -> NDArray:
    if (ahead := zone_seconds(zone)) is not None:
        return times - np.timedelta64(int(ahead), "s")
    # In the hour that autumn repeats, the clock is taken as the later one.
    local = pandas.DatetimeIndex(times).tz_localize(
        zone, ambiguous=np.zeros(times.size, bool), nonexistent="shift_forward"
    )
    return local.tz_convert(None).to_numpy().astype("M8[s]")


def _from_zones(table: Table, name: str, times: NDArray) -> NDArray:
    """Move each time from the zone in its row of the column `name`."""
    codes, zones = pandas.factorize(table.text(name))
    moved = times.copy()
    for k, zone in enumerate(zones):
        rows = codes == k
        # At sea, zone +10 is ten hours behind UTC. So a bare number must be an offset.
        is_offset = re.fullmatch(r"-?\d\d?(\.\d+)?", zone) and "offset" in name.lower()
        if is_offset and abs(float(zone)) <= 14:
            moved[rows] -= np.timedelta64(round(3600 * float(zone)), "s")
        elif known := _zone_in(zone):
            moved[rows] = _from_zone(times[rows], known)
        elif zone not in ("", "0") and not re.fullmatch(_UTC, zone):
            cause = (
                f"{zone[:30]!r} is not a zone such as UTC+10 or Australia/Sydney. "
                "Write it so, or give the zone as the time's `units` (--units "
                "NAME=UTC+10)."
            )
            table.refuse(name, cause, rows.argmax())
    return moved
