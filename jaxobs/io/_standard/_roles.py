"""The table of names: which part of a position, depth or time a column's name suggests.

A name is split into words. One run of them must match a role's pattern. The match is
sure if every other word is harmless, as in `Lon_deg_E` or `sample_depth`, and it is
loose if not, as in `lon_end` or `thermocline_depth`.
"""

import re
from functools import lru_cache

from jaxobs.io._standard._names import words_of

SURE, LOOSE = 2, 1  # How surely a name suggests its role. It is 0 if it suggests none.

# The values of the departures dataset.
VALUES = (
    *("observed", "background", "analysis", "truth"),
    *("assigned_variance", "assigned_background_variance"),
    *("spread", "members", "analysis_spread", "analysis_members"),
)
# Other ways in which a file may give the values.
SUBSTITUTES = (
    *("background_departure", "analysis_departure"),
    *("assigned_std", "assigned_background_std"),
)
# The columns that sort the rows into groups.
LABELS = ("type", "platform", "channel", "report", "cycle", "level")
POSITIONS = ("lon", "lat", "x", "y")
VERTICALS = ("depth", "pressure", "height")
TIME_PARTS = (
    *("time", "date", "year", "month", "day", "day_of_year"),
    *("hour", "minute", "second"),
)
# All the names that the option `columns` can give to a column.
ROLES = (
    *(*VALUES, *SUBSTITUTES, "status", "used"),
    *(*POSITIONS, *VERTICALS, *TIME_PARTS, *LABELS),
)

# In these patterns "_" parts two words.
_ROLE_PATTERNS = {
    "lon": r"(geo|nav|t|u|decimal|gps|s|x)?(lon|long|longitude?)s?(deg|dd?|m|e|w)?|lng"
    r"|glam[tuvf]",
    "lat": r"(geo|nav|t|u|decimal|gps|y)?(lat|latitude?)s?(deg|dd?|m|n)?"
    r"|slat|gphi[tuvf]",
    "x": r"x(_position)?",
    "y": r"y(_position)?",
    "depth": r"depth[stuvwm]?|dep|deph|dpth|ctddep(th)?|dep_?[sf][mf]?|z|z_[tlw]|lev"
    r"|olevel|st_ocean|depth(ft|cm)|tiefe|prof|profondeur|profundidade?"
    r"|immersion",
    "pressure": r"pres|press|pressure|prs|ctdprs|ctdpres(sure)?|pr_?[ds]?_?[me]|dbars?",
    "height": r"height|altitude",
    "time": r"time|date_?time|time_?stamp|juld|time_counter|clock|time_(of_)?day"
    r"|(utc|gmt)time|time(utc|gmt)|hh_?mm(_?ss)?|yyyy_mm_dd_?t?_?hh\w*|uhrzeit|heure|hora",
    "date": r"date|datum|fecha|yy(yy)?_?mm_?dd|(dd_?mm|mm_?dd)_?yy(yy)?|mon_day_yr",
    "year": r"year|yr|yyyy|yy|(dec|decimal|frac|fractional)_?year"
    r"|year_(dec|decimal|frac|fraction)|jahr|ann[eé]e|a[ñn]o",
    "month": r"month|mon|mth|mo|monat|mois|mes",
    "week": r"week",
    "day": r"day|dd|dy|da|tag|dom|day_(of_)?month|jour|d[ií]a",
    "day_of_year": r"doy|day_?(of_?)?year|year_?day|yr?day|j_?day|jd"
    r"|julian(_?day|_date)?|mjd|datenum"
    r"|jul_?day|ordinal_day|day_(no|num|number)",
    "hour": r"hours?|hrs?|hh|stunde",
    "minute": r"minutes?|mins?|mn|mi",
    "second": r"seconds?|secs?|ss",
    "zone": r"tz|time_?zone|(utc|gmt)_offset",
}
# These words are harmless beside any role, and those below beside some roles.
_OF_ANY = (
    "sample|sampling|sampled|obs|observation|observed|measurement|measured|event"
    "|collection|collected|of|in|the|ocean|g2"
)
_OF_POSITIONS = (
    r"deg|degs|degrees?|dec|decimal|dd|ddd|e|w|n|s|east|west|north|south|gps|nmea|nav"
    r"|geo|wgs|wgs84|84|station|stn|ship|rho|psi|[tuvcqf]|rad|radians|d+m+|m+|d|grad\w*"
)
_OF_VERTICALS = (
    r"m|meters?|metres?|cm|km|ft|feet|fathoms?|db|dbars?|decibars?|hpa|pa|kpa|mb|mbar"
    r"|bar|psi|ctd|sea|below|surface|nav|sensor|instrument|corrected"
)
_OF_TIMES = r"utc\d*|gmt\d*|ut|z|local|lt|lst|iso|8601|iso8601|\d+|[dmyhs]{2,8}"
_HARMLESS = {
    **dict.fromkeys(("lon", "lat"), _OF_POSITIONS),
    **dict.fromkeys(("x", "y"), "m|km"),
    **dict.fromkeys(VERTICALS, _OF_VERTICALS),
}
# With one of these words, a column is about the role and does not hold it.
_ABOUT_A_ROLE = (
    r"qc|qf|qv|flags?|quality|wod\w*|origflag|err|error|std|sd|stdev|sigma|unc"
    r"|uncertainty|accuracy|precision|resolution|units?|bnds|bounds|size|count|source"
    r"|method|id|index|code|sigfigs|dm|mode|type|range|diff|step|bias|offset"
)
# With one of these words, it is the depth, time and so on of something else.
_NOT_OF_THE_SAMPLE = {
    "depth": r"bot|bott|bottom|btm|floor|seafloor|seabed|bed|sounding|sounder"
    r"|echo|bathy"
    r"\w*|max|maximum|secchi|mixed|mld|station|stn|site|euphotic|sediment|snow|ice|total",
    "pressure": r"air|atm|atmos\w*|baro\w*|partial|vapou?r|level|slp|co2|o2|gas|bot"
    r"|bottom|max|maximum|temp|temperature",
    "height": r"wave|swell|surface|dynamic|steric|tide|tidal|geoid|anomaly|bottom",
    "time": r"created?|creation|updated?|modified|processed|processing|analy[sz]ed"
    r"|received|reference|calibration|calib|history|elapsed|duration|incubation|residence",
}
_NOT_OF_THE_SAMPLE["date"] = _NOT_OF_THE_SAMPLE["time"]


@lru_cache(4096)
def named_role(name: str) -> tuple[str | None, int]:
    """Return the role that a name suggests, and whether that is `SURE` or `LOOSE`.

    >>> named_role("Longitude (°W)"), named_role("start_date"), named_role("Bot. Depth")
    (('lon', 2), ('date', 1), (None, 0))
    """
    words = words_of(name)[:8]
    if words[:1] and words[0].startswith("g2"):  # GLODAP puts this before every name.
        words = (words[0][2:], *words[1:])
    runs = [(a, b) for a in range(len(words)) for b in range(a + 1, len(words) + 1)]
    best: tuple[str | None, int] = None, 0
    for start, stop in sorted(runs, key=lambda run: run[0] - run[1]):  # Longest first.
        run = "_".join(words[start:stop])
        others = words[:start] + words[stop:]
        for role, pattern in _ROLE_PATTERNS.items():
            if re.fullmatch(pattern, run):
                sureness = _sureness(role, run, others, is_first=start == 0)
                best = max(best, (role, sureness), key=lambda match: match[1])
    return best


def is_about_another_column(name: str) -> bool:
    """Say whether a name is of another column's flag, error or the like."""
    is_about = any(re.fullmatch(_ABOUT_A_ROLE, word) for word in words_of(name))
    return is_about and named_role(name)[1] != SURE


def _sureness(
    role: str, run: str, other_words: tuple[str, ...], *, is_first: bool
) -> int:
    """Return how surely a name has a role, given the `run` of its words that matched.

    `is_first` says whether the run starts the name.
    """
    excluded = f"{_ABOUT_A_ROLE}|{_NOT_OF_THE_SAMPLE.get(role, _ABOUT_A_ROLE)}"
    if any(re.fullmatch(excluded, word) for word in other_words):
        return 0
    harmless = f"{_OF_ANY}|{_HARMLESS.get(role, _OF_TIMES)}"
    if role in ("depth", "pressure"):
        harmless += "|water|abs|absolute"
    if (role, run, other_words) == ("depth", "depth", ("water",)) and not is_first:
        return LOOSE  # "Depth water" is PANGAEA's sample depth, unlike this.
    if all(re.fullmatch(harmless, word) for word in other_words):
        return SURE
    # A short word is too likely to be there by chance, as in `z_score`.
    return LOOSE if len(run) > 3 or run in ("lon", "lat", "day") else 0
