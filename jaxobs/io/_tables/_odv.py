"""Ocean Data View's spreadsheets: tables with quality flags and a row a sample."""

import re
from collections.abc import Mapping

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io._tables._cells import NUMBER
from jaxobs.io._tables._text import Row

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
    start = [cell.lower().partition(":")[0] for cell in header[:3]]
    return start == ["cruise", "station", "type"] or any(
        cell.upper().startswith("QV:") for cell in header
    )


def odv_header(cells: list[str]) -> list[str]:
    """With our names for the station's fields, and NAME_qc for each column of flags."""
    names: list[str] = []
    latest = "sample"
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
            name = _TAG.sub("", cell)
            ours = (x for k, x in _OUR_NAMES.items() if re.fullmatch(k, name.lower()))
            names.append(name := next(ours, name))
            latest = name if stems.count(_stem(cell)) > 1 else _stem(name)
    return names


def _stem(cell: str) -> str:
    return re.sub(r"\s*[\[(][^\[\]]*[\])]$", "", _TAG.sub("", cell))


def odv_table(
    table: xarray.Dataset, headings: Mapping[str, str], comments: list[Row]
) -> xarray.Dataset:
    """Each row with its station's fields, and with `depth` or `pressure`.

    `headings` has each column's heading in the file.
    """
    said = "\n".join(" ".join(cells) for _, cells in comments)
    names = [name for name in headings if name in table]
    declared = set(re.findall(r'<MetaVariable>\s*label="([^"]*)"', said))
    fields = [
        name
        for name in names
        if _STATION_FIELD.fullmatch(headings[name]) or headings[name] in declared
    ]
    flags = {name: x for name in names if (x := _FLAG.fullmatch(headings[name]))}
    fields += [name for name in flags if name.removesuffix("_qc") in fields]
    data = [name for name in names if name not in fields and name not in flags]

    # A row that has any of these is a station's first, and its gaps are its own.
    named = [~_is_gap(table[name].values) for name in fields]
    starts = np.any([np.zeros(table.sizes["obs"], bool), *named], axis=0)
    first = np.maximum.accumulate(np.where(starts, np.arange(starts.size), 0))
    for name in fields:
        table[name] = table[name].copy(data=table[name].values[first])
    indicators = " ".join(re.findall(r"<MissingValueIndicators>([^<]*)", said)).split()
    fills = [float(x.replace(",", ".")) for x in indicators if NUMBER.fullmatch(x)]
    for name in data:
        if table[name].dtype.kind == "f":
            table[name] = table[name].where(~table[name].isin(fills))

    vertical = _vertical(data, [name for name in data if f"{name}_qc" in flags])
    for name, flag in flags.items():
        table[name].attrs["flag_scheme"] = flag[1] or "ODV"
        if name in fields or name == "sample_qc":
            table[name].encoding["flags_the_row"] = True

    if "mon/day/yr" in map(str.lower, headings.values()):
        table["date"].encoding["date_order"] = "month-first"
    if "time_ISO8601" in table:  # A series, whose station's time is only its start.
        table = table.rename({"time": "station_time"} if "time" in table else {})
        table = table.rename(time_ISO8601="time")
    if vertical:
        ours = "pressure" if "pres" in vertical.lower() else "depth"
        own = {vertical: ours, f"{vertical}_qc": f"{ours}_qc"}
        table = table.rename({old: new for old, new in own.items() if old in table})
    return table.assign_attrs(system="ODV")


def _is_gap(values: NDArray) -> NDArray:
    return values == "" if values.dtype.kind == "O" else pandas.isna(values)


def _vertical(data: list[str], flagged: list[str]) -> str | None:
    """The first variable of a profile, which may be called "Sampling depth"."""
    exact = (x for x in data if x.lower() in ("depth", "pressure", "pres"))
    first = (x for x in (flagged or data)[:1] if re.search("depth|pres", x.lower()))
    return next(exact, None) or next(first, None)
