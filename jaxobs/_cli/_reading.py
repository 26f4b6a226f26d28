"""The options of every command that reads observations."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import typer

from jaxobs._cli._help import options_under
from jaxobs._cli._parsing import parse_assignments
from jaxobs._cli._printing import printable

_reading = options_under("Settling a doubt about a file")

Missing = Annotated[
    list[str] | None,
    _reading(
        "VALUE",
        "A number or a word that stands for a missing value, as in --missing=-999. "
        "It may be repeated.",
    ),
]
Column = Annotated[
    list[str] | None,
    _reading(
        "ROLE=NAME",
        "The column that plays a role, as in depth=Tiefe. It may be repeated.",
    ),
]
Units = Annotated[
    list[str] | None,
    _reading(
        "COLUMN=UNITS",
        "The units, format or time zone of a column, as in pressure=dbar or "
        "time=UTC+10. It may be repeated.",
    ),
]
Ignore = Annotated[
    list[str] | None,
    _reading(
        "COLUMN",
        "A column that only looks like a position, a time, a depth or a quality flag. "
        "It may be repeated.",
    ),
]
DateOrder = Annotated[
    Literal["day-first", "month-first", "year-first"] | None,
    _reading(
        "ORDER",
        "How to read a date such as 01/02/24: day-first, month-first or year-first.",
    ),
]
Sheet = Annotated[
    str | None,
    _reading(
        "NAME",
        "The sheet to read from an .xlsx file. It is needed only if several sheets "
        "hold a table.",
    ),
]
Flag = Annotated[
    str | None,
    _reading(
        "COLUMN",
        "The one column that holds the variable's quality flags, or the word none. By "
        "default the flags are recognised by their names and attributes.",
    ),
]
Accept = Annotated[
    list[str] | None,
    _reading(
        "FLAG",
        "A flag that counts as good, in place of those of the file's scheme. It may be "
        "repeated.",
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
    columns: dict[str, str | list[str]] = {}
    for role, names in parse_assignments("--column", column).items():
        # Only an ensemble has several columns. Elsewhere a comma is part of the name.
        is_list_of_members = role.endswith("members") and len(names) > 1
        columns[role] = names if is_list_of_members else ",".join(names)
    units_by_column = parse_assignments("--units", units)
    good_flags = [code for word in accept or () for code in word.split(",")]
    return {
        "missing": missing or (),
        "columns": columns,
        "units": {name: ",".join(parts) for name, parts in units_by_column.items()},
        "ignore": ignore or (),
        "date_order": date_order,
        "sheet": sheet,
        "flag": flag,
        "accept": good_flags or None,
    }


def print_reading(encoding: Mapping[Any, Any], other_files: int = 0) -> None:
    """Print the two lines in which a result's `encoding` describes its first input."""
    lines = str(encoding.get("reading", "")).splitlines()
    if not lines:
        return
    for line in lines:
        typer.echo(printable(line))
    if other_files:
        files = "file" if other_files == 1 else "files"
        typer.echo(f"Read {other_files:,} more {files}.")
    typer.echo()
