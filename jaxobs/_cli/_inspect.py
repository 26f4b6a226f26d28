"""The command `jaxobs inspect`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument

from jaxobs._cli._help import options_under
from jaxobs._cli._printing import print_table, print_warnings, printable
from jaxobs._cli._reading import (
    Accept,
    Column,
    DateOrder,
    Flag,
    Ignore,
    Missing,
    Sheet,
    Units,
    reading_options,
)
from jaxobs._cli._running import plain_errors

EXAMPLE = "jaxobs inspect bottles.csv --var salinity"

_input = options_under("Input")
_output = options_under("Output")


def command(
    file: Annotated[
        Path, Argument(metavar="FILE", help="Any file of observations or departures.")
    ],
    var: Annotated[
        str | None,
        _input("NAME", "The variable whose values and quality flags to show."),
    ] = None,
    as_json: Annotated[bool, _output("--json", "Print the summary as JSON.")] = False,
    missing: Missing = None,
    column: Column = None,
    units: Units = None,
    ignore: Ignore = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    flag: Flag = None,
    accept: Accept = None,
) -> None:
    """Show how a file is understood.

    It prints which column became what, with its units and range, and what the quality
    flags reject. The other commands read the file in the same way.
    """
    with plain_errors():
        from jaxobs.io._inspect import inspect_file
        from jaxobs.io._standard import ReadingOptions

        options = reading_options(
            missing, column, units, ignore, date_order, sheet, flag, accept
        )
        summary = inspect_file(file, var, ReadingOptions(**options))
    print_warnings(summary["notes"])
    if as_json:
        typer.echo(json.dumps(summary, allow_nan=False))
    else:
        _print_summary(summary)


def _print_summary(summary: dict[str, Any]) -> None:
    """Print the count of rows, a table of the columns, and a line for each flag."""
    from jaxobs.io._standard import (
        describe_counts,
        describe_range,
        describe_rows,
        listed,
    )

    without_flags = summary | {"flags": {}}  # They have lines of their own below.
    typer.echo(printable(describe_rows(summary["source"], without_flags)))
    rows = [["", "from", "units", "range", "missing"]]
    for name, column in summary["columns"].items():
        missing = f"{column['missing']:,}" if column["missing"] else ""
        cells = column["source"], column["units"] or "", describe_range(column), missing
        rows.append([name, *map(printable, cells)])
    typer.echo()
    print_table(rows)
    typer.echo()
    for name, flags in summary["flags"].items():
        counts = describe_counts(flags["counts"])
        good = ", ".join(flags["good"])
        typer.echo(
            printable(f"The flag {name} has {counts}. Of its codes, {good} pass.")
        )
    if not summary["flags"]:
        typer.echo("No quality flag is applied.")
    if not summary["columns"].keys() & {"observed", "background_departure"}:
        names = printable(listed(summary["variables"]))
        typer.echo(f"Give --var to see a variable's values and flags. It has {names}.")
