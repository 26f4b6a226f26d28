"""The command `jaxobs export`."""

from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument

from jaxobs._cli._help import options_under
from jaxobs._cli._parsing import parse_assignments
from jaxobs._cli._printing import printable
from jaxobs._cli._running import running

EXAMPLE = "jaxobs export errors.nc --to dart --template obs_seq.out --out obs_seq.new"

_output = options_under("Output")
_estimates = options_under("Which estimates to write")
_matrix = options_under("Matrices for JEDI and GSI")


def command(
    result: Annotated[
        Path,
        Argument(
            metavar="RESULT.nc", help="The file that jaxobs diagnose --out wrote."
        ),
    ],
    to: Annotated[
        Literal["jedi", "gsi", "errtable", "dart", "roms", "table"],
        _output(
            "SYSTEM",
            "The system to write for: dart, jedi, roms, gsi (its Rcov), errtable "
            "(GSI's table of conventional errors) or table (CSV).",
        ),
    ],
    out: Annotated[Path, _output("FILE", "The file to write.")],
    template: Annotated[
        Path | None,
        _output(
            "FILE",
            "For dart, roms and errtable, the system's file to copy with the new "
            "errors.",
        ),
    ] = None,
    scale: Annotated[
        bool | None,
        _output(
            "--scale/--replace",
            "Multiply the assigned errors by a factor, or replace them. By default "
            "they are multiplied in the groups where they vary, so that they keep "
            "their pattern.",
        ),
    ] = None,
    estimator: Annotated[
        str | None,
        _estimates(
            "NAME",
            "The estimate to write: recommended, the default, or desroziers, "
            "desroziers_ivanov, karspeck, hollingsworth_lonnberg or fu.",
        ),
    ] = None,
    select: Annotated[
        list[str] | None,
        _estimates(
            "KEY=VALUE,...",
            "Write only these groups, named as in the table of jaxobs diagnose. It "
            "may be repeated.",
        ),
    ] = None,
    force: Annotated[
        bool,
        _estimates(
            "--force",
            "Write estimates that are flagged too. A variance that is not positive "
            "is never written.",
        ),
    ] = False,
    skip_flagged: Annotated[
        bool,
        _estimates(
            "--skip-flagged",
            "Leave out estimates that are flagged, so that their groups keep their "
            "assigned errors.",
        ),
    ] = False,
    diagonal: Annotated[
        bool, _matrix("--diagonal", "Leave out the correlations between channels.")
    ] = False,
    condition_number: Annotated[
        float,
        _matrix(
            "NUMBER",
            "The greatest condition number that the matrix may have. The default is "
            "100, and inf leaves the matrix as it is.",
        ),
    ] = 100.0,
    method: Annotated[
        Literal["ridge", "eigenvalue"],
        _matrix(
            "NAME",
            "How to lower the condition number: ridge, the default, adds to every "
            "eigenvalue, and eigenvalue raises only the small ones.",
        ),
    ] = "ridge",
    on: Annotated[
        Literal["correlation", "covariance"],
        _matrix(
            "MATRIX",
            "Which matrix to change: correlation, the default, which keeps the "
            "variances, or covariance.",
        ),
    ] = "correlation",
    total_channels: Annotated[
        int | None,
        _matrix(
            "COUNT",
            "The number of the instrument's rows in GSI's satinfo. It is needed "
            "unless the diagnosed files were GSI's.",
        ),
    ] = None,
) -> None:
    """Write diagnosed errors for an assimilation system.

    It also prints any lines that the system's configuration needs.
    """
    with running():
        from jaxobs.xr import export

        configuration = export(
            result,
            out,
            to=to,
            template=template,
            scale=scale,
            estimator=estimator,
            select=parse_assignments("--select", select),
            force=force,
            skip_flagged=skip_flagged,
            diagonal=diagonal,
            condition_number=condition_number,
            method=method,
            on=on,
            total_channels=total_channels,
        )
    typer.echo("\n".join(map(printable, configuration.split("\n"))), nl=False)
    # This goes to standard error, so that the lines above can be saved to a file.
    typer.echo(f"Wrote {out}.", err=True)
