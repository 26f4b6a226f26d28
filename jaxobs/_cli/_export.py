"""`jaxobs export`."""

from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from jaxobs._cli._panels import panel
from jaxobs._cli._running import assignments, printable, running

_matrix = panel("JEDI and GSI")


def export_command(
    result: Annotated[Path, Argument(metavar="RESULT.nc", help="From diagnose --out.")],
    to: Annotated[
        Literal["jedi", "gsi", "errtable", "dart", "roms", "table"],
        Option(
            help="The system. errtable is GSI's, for conventional data; table is CSV."
        ),
    ],
    out: Annotated[Path, Option(metavar="FILE", help="The file to write.")],
    estimator: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="By default, recommended. Or desroziers, desroziers_ivanov, karspeck, "
            "hollingsworth_lonnberg or fu.",
        ),
    ] = None,
    template: Annotated[
        Path | None,
        Option(metavar="FILE", help="For dart, roms and errtable: the file to copy."),
    ] = None,
    select: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE,...", help="Only these groups. May be repeated."),
    ] = None,
    scale: Annotated[
        bool | None,
        Option(
            "--scale/--replace",
            help="Multiply the assigned errors, or replace them. By default, they are "
            "multiplied where they vary.",
            show_default=False,
        ),
    ] = None,
    force: Annotated[
        bool, Option("--force", help="Write flagged estimates too.")
    ] = False,
    skip_flagged: Annotated[
        bool, Option("--skip-flagged", help="Leave flagged estimates out.")
    ] = False,
    diagonal: Annotated[
        bool, _matrix("Leave out correlations between channels.", "--diagonal")
    ] = False,
    condition_number: Annotated[
        float, _matrix("The most it may be; inf for no reconditioning.", metavar="K")
    ] = 100.0,
    method: Annotated[
        Literal["ridge", "eigenvalue"], _matrix("How to recondition.")
    ] = "ridge",
    on: Annotated[
        Literal["correlation", "covariance"], _matrix("Which matrix to recondition.")
    ] = "correlation",
    total_channels: Annotated[
        int | None, _matrix("The instrument's rows in GSI's satinfo.", metavar="N")
    ] = None,
) -> None:
    """Write a diagnosed R for an assimilation system, and print its configuration."""
    with running():
        from jaxobs.xr import export

        lines = export(
            result,
            out,
            to=to,
            estimator=estimator,
            template=template,
            select=assignments("--select", select),
            scale=scale,
            force=force,
            skip_flagged=skip_flagged,
            diagonal=diagonal,
            condition_number=condition_number,
            method=method,
            on=on,
            total_channels=total_channels,
        )
    typer.echo("\n".join(map(printable, lines.split("\n"))), nl=False)
    typer.echo(f"Wrote {out}.", err=True)
