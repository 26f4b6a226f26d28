"""`jaxobs map`."""

from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from jaxobs._cli._map_parsing import (
    parse_attributes,
    parse_number_or_name,
    parse_numbers,
    parse_parameter,
    parse_velocity,
    parse_years,
)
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
_levels, _data = panel("Levels, seasons and times"), panel("Data")
_products = panel("Products")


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
        list[str] | None,
        Option(
            metavar="NAME", help="The variable to map. Give two to map them together."
        ),
    ] = None,
    vector: Annotated[
        str | None,
        Option(
            metavar="U,V",
            help="Map these eastward and northward velocities as a current.",
        ),
    ] = None,
    bearing: Annotated[
        str | None,
        Option(
            metavar="COLUMN", help="Map a current from speeds along these directions."
        ),
    ] = None,
    grid: Annotated[
        str | None,
        Option(
            metavar="FILE[:VARIABLE]",
            help="A netCDF sea mask or bathymetry, a model's grid file, or a DIVA "
            "folder. By default, ETOPO5 round the data.",
        ),
    ] = None,
    resolution: Annotated[
        float | None,
        Option(
            metavar="STEP", help="That default grid's spacing, in degrees of latitude."
        ),
    ] = None,
    box: Annotated[
        str | None, Option(metavar="W,E,S,N", help="Map only within these edges.")
    ] = None,
    missing: Missing = None,
    column: Column = None,
    units: Units = None,
    ignore: Ignore = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    flag: Flag = None,
    accept: Accept = None,
    years: Annotated[
        str | None, _data("Use only these years.", metavar="FIRST-LAST")
    ] = None,
    covariate: Annotated[
        list[str] | None,
        _data(
            "A column or a field that the map is linear in.", metavar="NAME|FILE:VAR"
        ),
    ] = None,
    log: Annotated[bool, _data("Analyse the logarithm.", "--log")] = False,
    minimum: Annotated[
        float | None, _data("The least that the variable can be.", "--min", metavar="V")
    ] = None,
    maximum: Annotated[
        float | None, _data("The most that it can be.", "--max", metavar="V")
    ] = None,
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
    pool_depths: Annotated[
        bool, _levels("Make one map of all depths.", "--pool-depths")
    ] = False,
    by: Annotated[
        str | None,
        _levels("season, month or columns that each get a map.", metavar="KEY,..."),
    ] = None,
    seasons: Annotated[
        str | None,
        _levels("Your own, as JFM,JAS or wet=11-4,dry=5-10.", metavar="MONTHS,..."),
    ] = None,
    times: Annotated[
        str | None,
        _levels(
            "Dates that each get a map, or 2016-01-15/2016-12-15/1M.",
            metavar="T,...|A/B/STEP",
        ),
    ] = None,
    time_length: Annotated[
        float | None,
        _levels("How long the field remembers. Else fitted.", metavar="DAYS"),
    ] = None,
    three_d: Annotated[
        bool, _levels("Analyse the levels together.", "--three-d")
    ] = False,
    vertical_length: Annotated[
        str | None, _levels("For --three-d. Else fitted.", metavar="M")
    ] = None,
    solver: Annotated[
        Literal["auto", "direct", "multigrid"], _levels("For --three-d.")
    ] = "auto",
    length: Annotated[
        str | None,
        _model(
            "Correlation length in km, or one for each axis. Else fitted. Any "
            "parameter may be given by level, as DEPTH:VALUE,..., or as a field, "
            "FILE:VARIABLE.",
            metavar="L|X,Y",
        ),
    ] = None,
    variance: Annotated[
        str | None,
        _model("Background variance in open water. Else fitted.", metavar="V"),
    ] = None,
    noise: Annotated[
        str | None,
        _model("Observation error variance. Else fitted.", metavar="V|COLUMN"),
    ] = None,
    offset_variance: Annotated[
        str | None, _model("Of the shared errors. Else fitted.", metavar="V")
    ] = None,
    background: Annotated[
        str | None,
        _model(
            "zero, mean, plane or a netCDF FILE[:VARIABLE]. Else a broad trend.",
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
    velocity: Annotated[
        str | None,
        _model(
            "Stretch correlations along this flow: two numbers or fields.",
            metavar="U,V",
        ),
    ] = None,
    advection_time: Annotated[
        float | None,
        _model(
            "How long a flow in m/s carries the field. Else it is in km.",
            metavar="DAYS",
        ),
    ] = None,
    uniform: Annotated[
        bool,
        _model("Keep a given variance uniform up to the coast.", "--uniform"),
    ] = False,
    stationary: Annotated[
        bool, _model("Fit one length, one variance and one noise.", "--stationary")
    ] = False,
    without: Annotated[
        str | None,
        _model(
            "Switch off any of variation, tails, sites, offsets, trend, basins, "
            "uniform, mean-error and doubt; or all.",
            metavar="PART,...",
        ),
    ] = None,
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
    at: Annotated[
        Path | None,
        _output("A table of places at which to give the map.", metavar="FILE"),
    ] = None,
    average: Annotated[
        list[str] | None,
        _products("A region's mean, with its error.", metavar="all|W,E,S,N|FILE:VAR"),
    ] = None,
    section: Annotated[
        str | None, _products("Cut the levels along this line.", metavar="LON,LAT,...")
    ] = None,
    sea_floor: Annotated[
        bool, _products("The map at each node's deepest level.", "--sea-floor")
    ] = False,
    draws: Annotated[
        int, _products("Random draws from the posterior.", metavar="COUNT")
    ] = 0,
    plot_products: Annotated[
        Path | None, _products("Draw them, and any trend, here.", metavar="FILE.png")
    ] = None,
    attribute: Annotated[
        list[str] | None,
        _output("One of your own for the file, as title=Med.", metavar="NAME=TEXT"),
    ] = None,
    out: Annotated[
        Path | None, _output("Write the map here.", metavar="FILE.nc")
    ] = None,
    plot: Annotated[
        Path | None, _output("Draw the map here.", metavar="FILE.png")
    ] = None,
    colours: Annotated[
        str | None, _output("Its colour map, such as RdBu_r.", metavar="NAME")
    ] = None,
    limits: Annotated[
        str | None, _output("The ends of its colour scale.", metavar="LOW,HIGH")
    ] = None,
    plot_parameters: Annotated[
        Path | None, _output("Draw the fitted fields here.", metavar="FILE.png")
    ] = None,
    plot_check: Annotated[
        Path | None, _output("Draw residuals against their errors.", metavar="FILE.png")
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
        named = [grid, background, *(covariate or ()), *(average or ())]
        for text in filter(None, (length, variance, noise, offset_variance, velocity)):
            named += text.split(",")
        fields = [split_reference(x)[0] for x in named if x]
        folders = [x for x in (*sources, *fields[: bool(grid)]) if is_case(x)]
        cases = [path for x in folders for path in case_files(x).values()]
        figures = {
            "analysis_map": plot,
            "map_parameters": plot_parameters,
            "map_check": plot_check,
            "map_products": plot_products,
        }
        check_names(
            out, figures.values(), [*sources, *fields, *cases, *filter(None, [at])]
        )
        style = {"colours": colours, "limits": parse_numbers("--limits", limits)}
        if colours or limits:
            from jaxobs.plot._sea import check_colours

            check_colours(**style)
        if plot_parameters and (
            stationary or three_d or (length and variance and noise)
        ):
            from jaxobs.plot._map_parameters import NO_FIELDS

            raise ValueError(NO_FIELDS)
        if plot_products and not (
            times or average or section or sea_floor or by == "year"
        ):
            from jaxobs.plot._map_products import NO_PRODUCTS

            raise ValueError(NO_PRODUCTS)
        result = map_observations(
            sources if sources[1:] else sources[0],
            var,
            vector=vector,
            bearing=bearing,
            times=times,
            time_length=time_length,
            minimum=minimum,
            maximum=maximum,
            velocity=parse_velocity(velocity),
            advection_time=advection_time,
            average=average or (),
            section=parse_numbers("--section", section),
            sea_floor=sea_floor,
            draws=draws,
            grid=grid,
            resolution=resolution,
            levels=parse_numbers("--levels", levels),
            box=parse_numbers("--box", box),
            years=parse_years(years),
            at=at,
            covariate=covariate or (),
            pool_depths=pool_depths,
            seasons=seasons,
            stationary=stationary,
            without=without or (),
            attributes=parse_attributes(attribute or ()),
            max_gap=max_gap,
            by=by,
            offset_by=offset_by,
            offset_variance=parse_parameter("--offset-variance", offset_variance),
            cross_validate=cross_validate,
            three_d=three_d,
            vertical_length=parse_parameter("--vertical-length", vertical_length),
            solver=solver,
            log=log,
            drop_outliers=drop_outliers,
            length=parse_parameter("--length", length),
            variance=parse_parameter("--variance", variance),
            noise=parse_number_or_name(noise),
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
        if written := [str(path) for path in (out, *figures.values()) if path]:
            report("Writing")
            save(result, out, figures, **style)
    mention_missing_kernel()
    if not as_json:
        print_reading(result.encoding)
    print_summary(result, as_json=as_json)
    if not as_json:
        kept = f"Wrote {' and '.join(written)}."
        typer.echo(kept if written else "Give --out or --plot to keep the map.")
