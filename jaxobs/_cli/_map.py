"""`jaxobs map`."""

from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from jaxobs._cli._panels import panel
from jaxobs._cli._reading import (
    Accept,
    Column,
    DateOrder,
    Flag,
    Ignore,
    Missing,
    Sheet,
    Units,
    print_reading,
    reading_options,
)
from jaxobs._cli._running import mention_missing_kernel, running, staging

_model, _output = panel("Error model"), panel("Output")
_levels, _data = panel("Levels and seasons"), panel("Data")


def map_command(
    observations: Annotated[
        list[Path],
        Argument(
            metavar="OBS...",
            help="Tables, netCDF, ODV or Argo files with lon and lat, or x and y; or "
            "the folder of a DIVA case.",
        ),
    ],
    var: Annotated[
        str | None, Option(metavar="NAME", help="The variable to map.")
    ] = None,
    grid: Annotated[
        str | None,
        Option(
            metavar="FILE[:VARIABLE]",
            help="A netCDF sea mask or bathymetry, or a DIVA folder. By default, "
            "ETOPO5 round the data.",
        ),
    ] = None,
    resolution: Annotated[
        float | None,
        Option(
            metavar="STEP", help="That default grid's spacing, in degrees of latitude."
        ),
    ] = None,
    missing: Missing = None,
    column: Column = None,
    units: Units = None,
    ignore: Ignore = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    flag: Flag = None,
    accept: Accept = None,
    log: Annotated[bool, _data("Analyse the logarithm.", "--log")] = False,
    drop_outliers: Annotated[
        float | None,
        _data("Map again without scores beyond this, such as 5.", metavar="SCORE"),
    ] = None,
    offset_by: Annotated[
        str | None,
        _data(
            "Whose values each share an error, as cruise; or none.", metavar="COLUMN"
        ),
    ] = None,
    cross_validate: Annotated[
        str | None,
        _data("Withhold its groups in turn, to test the errors.", metavar="COLUMN"),
    ] = None,
    levels: Annotated[
        str | None, _levels("Depths in metres to map.", metavar="D,...")
    ] = None,
    max_gap: Annotated[
        float | None,
        _levels("The longest gap in a profile to interpolate across.", metavar="M"),
    ] = None,
    by: Annotated[
        str | None, _levels("season, month or columns to map apart.", metavar="KEY,...")
    ] = None,
    three_d: Annotated[
        bool, _levels("Analyse the levels together.", "--three-d")
    ] = False,
    vertical_length: Annotated[
        float | None, _levels("For --three-d. Else fitted.", metavar="M")
    ] = None,
    solver: Annotated[
        Literal["auto", "direct", "multigrid"], _levels("For --three-d.")
    ] = "auto",
    length: Annotated[
        str | None,
        _model(
            "Correlation length in km, or one for each axis. Else fitted.",
            metavar="L|X,Y",
        ),
    ] = None,
    variance: Annotated[
        float | None,
        _model("Background variance in open water. Else fitted.", metavar="V"),
    ] = None,
    noise: Annotated[
        str | None,
        _model("Observation error variance. Else fitted.", metavar="V|COLUMN"),
    ] = None,
    offset_variance: Annotated[
        float | None, _model("Of the shared errors. Else fitted.", metavar="V")
    ] = None,
    background: Annotated[
        str | None,
        _model(
            "zero, plane, a netCDF FILE[:VARIABLE], or by default mean.",
            metavar="WHICH",
        ),
    ] = None,
    norm: Annotated[
        Literal["hessian", "laplacian"] | None,
        _model("The paper's norm, the default, or DIVAnd's."),
    ] = None,
    edge: Annotated[
        Literal["open", "closed"] | None,
        _model("Whether the sea goes on past the box, as by default."),
    ] = None,
    uniform: Annotated[
        bool,
        _model("Keep the background variance uniform up to the coast.", "--uniform"),
    ] = False,
    anisotropic: Annotated[
        bool, _model("Fit one length for each axis.", "--anisotropic")
    ] = False,
    fit: Annotated[
        Literal["likelihood", "cross-validation"], _model("What the fit maximises.")
    ] = "likelihood",
    error_method: Annotated[
        Literal[
            "auto",
            "exact",
            "almost-exact",
            "hybrid",
            "clever",
            "poor",
            "lanczos",
            "randomised",
            "none",
        ],
        _output(
            "auto, which is exact; or the approximate almost-exact, hybrid, clever, "
            "poor, lanczos or randomised; or none.",
            metavar="METHOD",
        ),
    ] = "auto",
    alpha: Annotated[
        float,
        _output("For almost-exact: pseudo-points to a length.", "--alpha", metavar="A"),
    ] = 3.0,
    out: Annotated[
        Path | None, _output("Write the map here.", metavar="FILE.nc")
    ] = None,
    plot: Annotated[
        Path | None, _output("Draw the map here.", metavar="FILE.png")
    ] = None,
    as_json: Annotated[bool, _output("Print the summary as JSON.", "--json")] = False,
) -> None:
    """Map observations, with fitted error parameters and an exact error field."""
    with running() as report:
        from jaxobs._cli._map_output import print_summary
        from jaxobs._cli._saving import check_names, save
        from jaxobs.io._formats import case_files
        from jaxobs.xr import map_observations
        from jaxobs.xr._common import expanded, split_reference
        from jaxobs.xr._mapping import is_case

        sources = expanded(observations)
        fields = [split_reference(each)[0] for each in (grid, background) if each]
        folders = [x for x in (*sources, *fields[: bool(grid)]) if is_case(x)]
        cases = [path for each in folders for path in case_files(each).values()]
        check_names(out, plot, [*sources, *fields, *cases])
        lengths = _numbers("--length", length)
        result = map_observations(
            sources if sources[1:] else sources[0],
            var,
            grid=grid,
            resolution=resolution,
            levels=_numbers("--levels", levels),
            max_gap=max_gap,
            by=by,
            offset_by=offset_by,
            offset_variance=offset_variance,
            cross_validate=cross_validate,
            three_d=three_d,
            vertical_length=vertical_length,
            solver=solver,
            log=log,
            drop_outliers=drop_outliers,
            length=lengths[0] if lengths and len(lengths) == 1 else lengths,
            variance=variance,
            noise=_number_or_name(noise),
            background=background,
            norm=norm,
            edge=edge,
            uniform=uniform,
            fit=fit,
            anisotropic=anisotropic,
            error_method=error_method,
            alpha=alpha,
            progress=staging(report),
            **reading_options(
                missing, column, units, ignore, date_order, sheet, flag, accept
            ),
        )
        if out or plot:
            report("Writing")
            save(result, out, plot, "analysis_map")
    mention_missing_kernel()
    if not as_json:
        print_reading(result.encoding)
    print_summary(result, as_json=as_json)
    if not as_json:
        written = " and ".join(str(path) for path in (out, plot) if path)
        typer.echo(
            f"Wrote {written}." if written else "Give --out or --plot to keep the map."
        )


def _numbers(option: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(
            f"{option} takes numbers, with no unit; got {text!r}."
        ) from None


def _number_or_name(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
