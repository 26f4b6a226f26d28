"""How a file was understood, as data for programs and as sentences for people."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs._status import Status, count_dropped
from jaxobs.io._files import count_of
from jaxobs.io._standard._standardise import Standardised

# For each standard column, the name and the units that a summary shows.
_PUBLIC_NAMES = {
    "lon": ("longitude", "degrees_east"),
    "lat": ("latitude", "degrees_north"),
    "x": ("x", None),
    "y": ("y", None),
    "depth": ("depth", "m"),
    "pressure": ("pressure", "hPa"),
    "height": ("height", "m"),
    "time": ("time", "UTC"),
}


def summarise(rows: Standardised) -> dict[str, Any]:
    """Return what `jaxobs inspect --json` prints. Ranges are over the usable rows."""
    usable_count = np.count_nonzero(rows.status == Status.USED)
    usable = (
        slice(None) if usable_count == rows.status.size else rows.status == Status.USED
    )
    columns = {}
    for key, (name, units) in _PUBLIC_NAMES.items():
        if key in rows.origins:
            if key in rows.positions:
                values = rows.positions[key]
            else:
                values = rows.metadata[key].values
            columns[name] = _summarise_column(rows.origins[key], units, values[usable])
    for key in ("observed", "background", "background_departure"):
        if key in rows.origins:
            units = rows.attributes.get("units")
            values = rows.values[key][usable]
            columns[key] = _summarise_column(
                rows.origins[key], units and str(units), values
            )
    return {
        "format": rows.format,
        "rows": rows.status.size,
        "status": {"used": int(usable_count)} | count_dropped(rows.status),
        "columns": columns,
        "flags": {
            name: {"counts": counts, "good": good}
            for name, (counts, good) in rows.flags.items()
        },
        "notes": list(rows.notes),
    }


def _summarise_column(
    origins: list[str], units: str | None, values: NDArray
) -> dict[str, Any]:
    """Return a column's entry in a summary: its source, units, range and gaps."""
    is_known = pandas.notna(values)
    known = values if is_known.all() else values[is_known]
    for_json = str if values.dtype.kind == "M" else float
    return {
        "source": ", ".join(origins),
        "units": units,
        "min": for_json(known.min()) if known.size else None,
        "max": for_json(known.max()) if known.size else None,
        "missing": int(values.size - known.size),
    }


def describe_rows(source: str, summary: Mapping[str, Any]) -> str:
    """Say in a line what a file is, and how many of its rows can be used."""
    counts = ", ".join(
        f"{count:,} {'usable' if status == 'used' else status.replace('_', ' ')}"
        for status, count in summary["status"].items()
    )
    flags = f" Flags: {', '.join(summary['flags'])}." if summary["flags"] else ""
    rows = count_of(summary["rows"], "row")
    return f"Read {source} ({summary['format']}): {rows}, {counts}.{flags}"


def describe_range(column: Mapping[str, Any]) -> str:
    """Say what a column of a summary spans."""
    if column["min"] is None:
        return "no values"
    ends = [column["min"], column["max"]]
    if isinstance(ends[0], str):
        at_midnight = all(end.endswith("T00:00:00") for end in ends)
        length = len("2024-01-31") if at_midnight else len("2024-01-31T12:00")
        ends = [end[:length] for end in ends]
    else:
        ends = [f"{end:.6g}" for end in ends]
    return " to ".join(dict.fromkeys(ends))


def describe_reading(rows: Standardised) -> str:
    """Say in two lines how a file was understood."""
    summary = summarise(rows)
    phrases = []
    for name, column in summary["columns"].items():
        origin = "" if column["source"] == name else f" from {column['source']}"
        phrases.append(f"{name} {describe_range(column)}{origin}")
    columns = "; ".join(phrases)
    lines = describe_rows(rows.source, summary), f"It has {columns}."
    return "\n".join(" ".join(line.split()) for line in lines)
