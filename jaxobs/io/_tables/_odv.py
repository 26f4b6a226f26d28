"""Ocean Data View's spreadsheets: tables with quality flags and a row a sample."""

import re
from collections.abc import Mapping

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io._tables._cells import NUMBER
from jaxobs.io._tables._text import Row

# A flag's heading is QV or QF, perhaps with its scheme and the column that it flags.
_FLAG = re.compile(r"Q[VF](?::(\w+))?(?::(.+))?", re.IGNORECASE)
_TAG = re.compile(
    r":(METAVAR|PRIMARYVAR|FLOAT|DOUBLE|INTEGER|SHORT|BYTE|\w*TEXT)\b.*", re.IGNORECASE
)
_STATION_FIELD = re.compile(
    r"(cruise|station|type|yyyy.mm.dd.*|mon/day/yr|hh:mm|lon(gitude)?|lat(itude)?"
    r"|bot\. depth|local_cdi_id|edmo_code)\s*([\[(].*)?|.*:METAVAR.*",
    re.IGNORECASE,
)
_OUR_NAMES = {
    "cruise": "cruise",
    "station": "station",
    "type": "station_type",
    r"yyyy.mm.dd.+hh.*|hh:mm": "time",
    "yyyy.mm.dd|mon/day/yr": "date",
}


def is_odv(header: list[str]) -> bool:
    """Say whether a table's header is that of an ODV spreadsheet."""
    start = [cell.lower().partition(":")[0] for cell in header[:3]]
    has_flags = any(cell.upper().startswith("QV:") for cell in header)
    return start == ["cruise", "station", "type"] or has_flags


def odv_header(cells: list[str]) -> list[str]:
    """Return the header with our names for station fields, and NAME_qc for flags."""
    names: list[str] = []
    latest = "sample"  # A flag that names no column belongs to the one before it.
    stems = [_stem(cell) for cell in cells]
    for cell in cells:
        if flag := _FLAG.fullmatch(cell):
            owner = flag[2] or latest
            owner = _stem(owner) if stems.count(_stem(owner)) == 1 else owner
            owner = "sample" if owner.lower() == "sample" else owner
            names.append(f"{re.sub(r'[][()]', '', owner)}_qc")
        elif cell == "STANDARD_DEV":
            names.append(f"{latest}_std")
        else:
            name = _our_name(_TAG.sub("", cell))
            names.append(name)
            latest = name if stems.count(_stem(cell)) > 1 else _stem(name)
    return names


def _our_name(heading: str) -> str:
    for pattern, name in _OUR_NAMES.items():
        if re.fullmatch(pattern, heading.lower()):
            return name
    return heading


def _stem(cell: str) -> str:
    """Return a heading without its units, or ODV's tag of its type."""
    return re.sub(r"\s*[\[(][^\[\]]*[\])]$", "", _TAG.sub("", cell))


def odv_table(
    table: xarray.Dataset, headings: Mapping[str, str], comments: list[Row]
) -> xarray.Dataset:
    """Return an ODV table with its station's fields in every row, and its flags marked.

    ODV writes a station's fields, such as its position and time, only in its first row.
    The vertical coordinate is renamed `depth` or `pressure`. `headings` has each
    column's heading in the file.
    """
    comment_text = "\n".join(" ".join(cells) for _, cells in comments)
    names = [name for name in headings if name in table]
    declared = set(re.findall(r'<MetaVariable>\s*label="([^"]*)"', comment_text))
    station_fields = [
        name
        for name in names
        if _STATION_FIELD.fullmatch(headings[name]) or headings[name] in declared
    ]
    flags = {name: x for name in names if (x := _FLAG.fullmatch(headings[name]))}
    station_fields += [
        name for name in flags if name.removesuffix("_qc") in station_fields
    ]
    variables = [
        name for name in names if name not in station_fields and name not in flags
    ]

    _repeat_station_fields(table, station_fields)
    fills = _missing_value_indicators(comment_text)
    for name in variables:
        if table[name].dtype.kind == "f":
            table[name] = table[name].where(~table[name].isin(fills))

    vertical = _vertical_column(
        variables, [name for name in variables if f"{name}_qc" in flags]
    )
    for name, flag in flags.items():
        table[name].attrs["flag_scheme"] = flag[1] or "ODV"
        if name in station_fields or name == "sample_qc":
            table[name].encoding["flags_the_row"] = True

    if "mon/day/yr" in map(str.lower, headings.values()):
        table["date"].encoding["date_order"] = "month-first"
    if "time_ISO8601" in table:  # A series, whose station's time is only its start.
        table = table.rename({"time": "station_time"} if "time" in table else {})
        table = table.rename(time_ISO8601="time")
    if vertical:
        role = "pressure" if "pres" in vertical.lower() else "depth"
        renames = {vertical: role, f"{vertical}_qc": f"{role}_qc"}
        table = table.rename({old: new for old, new in renames.items() if old in table})
    return table.assign_attrs(system="ODV")


def _repeat_station_fields(table: xarray.Dataset, fields: list[str]) -> None:
    """Copy each station's `fields` from its first row down its other rows, in place."""
    # A row that has any of the fields starts a station, and its gaps are real.
    starts_station = np.zeros(table.sizes["obs"], bool)
    for name in fields:
        starts_station |= ~_is_gap(table[name].values)
    rows = np.arange(starts_station.size)
    first_row = np.maximum.accumulate(np.where(starts_station, rows, 0))
    for name in fields:
        table[name] = table[name].copy(data=table[name].values[first_row])


def _missing_value_indicators(comment_text: str) -> list[float]:
    """Return the numbers that the file's comments declare to mean missing."""
    tags = re.findall(r"<MissingValueIndicators>([^<]*)", comment_text)
    words = " ".join(tags).split()
    return [float(word.replace(",", ".")) for word in words if NUMBER.fullmatch(word)]


def _is_gap(values: NDArray) -> NDArray:
    return values == "" if values.dtype.kind == "O" else pandas.isna(values)


def _vertical_column(variables: list[str], flagged: list[str]) -> str | None:
    """Return the variable that is the profiles' depth or pressure, if there is one.

    Unless it has a plain name it must come first, as "Sampling depth" would.
    """
    exact = (x for x in variables if x.lower() in ("depth", "pressure", "pres"))
    first = (
        x for x in (flagged or variables)[:1] if re.search("depth|pres", x.lower())
    )
    return next(exact, None) or next(first, None)
