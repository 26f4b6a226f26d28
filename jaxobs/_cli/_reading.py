"""The options of every command that reads observations."""

from typing import Annotated, Any, Literal

import typer

from jaxobs._cli._panels import panel
from jaxobs._cli._running import assignments, printable

_reading = panel("Reading")

Missing = Annotated[
    list[str] | None,
    _reading(
        "A number or a word that means missing. May be repeated.", metavar="VALUE"
    ),
]
Column = Annotated[
    list[str] | None,
    _reading(
        "The file's name for one of ours, as depth=Tiefe. May be repeated.",
        metavar="OURS=ITS",
    ),
]
Units = Annotated[
    list[str] | None,
    _reading(
        "A column's units, as pressure=dbar or time=UTC+10. May be repeated.",
        metavar="COLUMN=UNITS",
    ),
]
Ignore = Annotated[
    list[str] | None,
    _reading(
        "A column that only looks like a position, a time, a depth or a flag. May be "
        "repeated.",
        metavar="COLUMN",
    ),
]
DateOrder = Annotated[
    Literal["day-first", "month-first", "year-first"] | None,
    _reading(
        "For dates such as 01/02/24: day-first, month-first or year-first.",
        metavar="ORDER",
    ),
]
Sheet = Annotated[
    str | None,
    _reading(
        "The sheet to read from an .xlsx file. Needed only if several hold a table.",
        metavar="NAME",
    ),
]
Flag = Annotated[
    str | None,
    _reading(
        "The variable's quality flags, or none. They are found by default.",
        metavar="COLUMN",
    ),
]
Accept = Annotated[
    list[str] | None,
    _reading(
        "A flag that is good, in place of the file's scheme. May be repeated.",
        metavar="FLAG",
    ),
]


def reading_options(
    missing: list[str] | None,
    column: list[str] | None,
    units: list[str] | None,
    ignore: list[str] | None,
    date_order: str | None,
    sheet: str | None,
    flag: str | None,
    accept: list[str] | None,
) -> dict[str, Any]:
    """Turn the words of these options into the arguments that `xr` and `io` take."""
    return {
        "missing": missing or (),
        "columns": {
            ours: its if ours.endswith("members") and its[1:] else ",".join(its)
            for ours, its in assignments("--column", column).items()
        },
        "units": {k: ",".join(x) for k, x in assignments("--units", units).items()},
        "ignore": ignore or (),
        "date_order": date_order,
        "sheet": sheet,
        "flag": flag,
        "accept": [x for word in accept or () for x in word.split(",")] or None,
    }


def print_reading(encoding: Any) -> None:
    """Print the two lines in which a result says how its input was understood."""
    for line in str(encoding.get("reading", "")).splitlines():
        typer.echo(printable(line))
