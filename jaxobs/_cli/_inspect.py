"""`jaxobs inspect`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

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
from jaxobs._cli._running import plain_errors, print_columns, printable


def inspect_command(
    file: Annotated[
        Path, Argument(metavar="FILE", help="Any file of observations or departures.")
    ],
    var: Annotated[
        str | None,
        Option(metavar="NAME", help="The variable whose values and flags to show."),
    ] = None,
    as_json: Annotated[
        bool, Option("--json", help="Print the result as JSON.")
    ] = False,
    missing: Missing = None,
    column: Column = None,
    units: Units = None,
    ignore: Ignore = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    flag: Flag = None,
    accept: Accept = None,
) -> None:
    """Show how a file is understood: its columns, units, ranges and flags."""
    with plain_errors():
        from jaxobs.io._inspect import inspect_file
        from jaxobs.io._standard import ReadingOptions

        given = reading_options(
            missing, column, units, ignore, date_order, sheet, flag, accept
        )
        summary = inspect_file(file, var, ReadingOptions(**given))
    for note in summary["notes"]:
        typer.echo(f"warning: {printable(note)}", err=True)
    if as_json:
        typer.echo(json.dumps(summary, allow_nan=False))
    else:
        _print_summary(summary)


def _print_summary(summary: dict[str, Any]) -> None:
    from jaxobs.io._standard import (
        describe_counts,
        describe_range,
        describe_rows,
        listed,
    )

    typer.echo(printable(describe_rows(summary["source"], summary | {"flags": {}})))
    rows = [["", "from", "units", "range", "missing"]]
    for name, column in summary["columns"].items():
        missing = f"{column['missing']:,}" if column["missing"] else ""
        cells = column["source"], column["units"] or "", describe_range(column), missing
        rows.append([name, *map(printable, cells)])
    typer.echo()
    print_columns(list(zip(*rows, strict=True)))
    typer.echo()
    for name, flags in summary["flags"].items():
        counts, good = describe_counts(flags["counts"]), ", ".join(flags["good"])
        typer.echo(
            printable(f"The flag {name} has {counts}. Of its codes, {good} pass.")
        )
    if not summary["flags"]:
        typer.echo("No quality flag is applied.")
    if not summary["columns"].keys() & {"observed", "background_departure"}:
        names = printable(listed(summary["variables"]))
        typer.echo(f"Give --var to see a variable's values and flags. It has {names}.")
