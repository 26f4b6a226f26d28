"""The command `jaxobs map`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument

from jaxobs._cli._help import options_under
from jaxobs._cli._parsing import (
    parse_attributes,
    parse_noise,
    parse_numbers,
    parse_parameter,
    parse_velocity,
    parse_years,
)
from jaxobs._cli._printing import print_warnings, print_written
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
from jaxobs._cli._running import mention_missing_kernel, running, show_stages

EXAMPLE = "jaxobs map stations.csv --var salinity --out map.nc --plot map.png"

_input = options_under("Input")
_grid = options_under("Grid")
_levels = options_under("Levels, seasons and times")
_model = options_under("Model")
_output = options_under("Output")
_products = options_under("Products")


def command(
    observations: Annotated[
        list[Path],
        Argument(
            metavar="OBS...",
            help="The observations: tables, netCDF files or an archive's files, with "
            "lon and lat or x and y. The folder of a DIVA case will do too.",
        ),
    ],
    var: Annotated[
        list[str] | None,
        _input(
            "NAME",
            "The variable to map, if the file has several. Give it twice to map two "
            "variables together.",
        ),
    ] = None,
    vector: Annotated[
        str | None,
        _input(
            "U,V",
            "The columns of eastward and northward velocity, to map as one current.",
        ),
    ] = None,
    bearing: Annotated[
        str | None,
        _input(
            "COLUMN",
            "The column of directions along which --var is the speed of a current, in "
            "degrees clockwise from north.",
        ),
    ] = None,
    years: Annotated[
        str | None, _input("FIRST-LAST", "Use only the observations of these years.")
    ] = None,
    drop_outliers: Annotated[
        float | None,
        _input(
            "SCORE",
            "Leave out observations that lie this many standard deviations from the "
            "others, such as 5. By default they only lose weight.",
        ),
    ] = None,
    grid: Annotated[
        str | None,
        _grid(
            "FILE[:VARIABLE]",
            "A netCDF sea mask or bathymetry, a model's grid file, or a DIVA folder. "
            "By default a grid is built round the data, with ETOPO5's coast.",
        ),
    ] = None,
    resolution: Annotated[
        float | None,
        _grid(
            "STEP",
            "The spacing of the default grid, in degrees of latitude or the units of "
            "x and y. By default the box has about 40,000 nodes.",
        ),
    ] = None,
    box: Annotated[
        str | None,
        _grid(
            "W,E,S,N",
            "The west, east, south and north edges of the map, which may cross the "
            "date line. By default they hold the data, with a margin.",
        ),
    ] = None,
    levels: Annotated[
        str | None,
        _levels("DEPTH,...", "The depths to map, in metres below the surface."),
    ] = None,
    max_gap: Annotated[
        float | None,
        _levels(
            "METRES",
            "The longest gap in a profile to interpolate across. By default it is 50 "
            "m plus 0.4 of the level's depth.",
        ),
    ] = None,
    pool_depths: Annotated[
        bool,
        _levels(
            "--pool-depths",
            "Make one map of data from many depths, which is otherwise refused.",
        ),
    ] = False,
    by: Annotated[
        str | None,
        _levels(
            "KEY,...",
            "Make a map for each season, month or year, or for each value of a column.",
        ),
    ] = None,
    seasons: Annotated[
        str | None,
        _levels(
            "MONTHS,...",
            "Seasons of your own, as JFM,AMJ,JAS,OND or wet=11-4,dry=5-10. This "
            "implies --by season. The default is DJF,MAM,JJA,SON.",
        ),
    ] = None,
    times: Annotated[
        str | None,
        _levels(
            "DATES",
            "Make a map for each of these dates. List them with commas, or give "
            "FIRST/LAST/STEP, as in 2016-01-15/2016-12-15/1M.",
        ),
    ] = None,
    time_length: Annotated[
        float | None,
        _levels(
            "DAYS",
            "The time over which the field's correlation falls to 1/e. By default it "
            "is fitted.",
        ),
    ] = None,
    three_d: Annotated[
        bool,
        _levels(
            "--three-d",
            "Analyse the levels together, so that each informs those beside it.",
        ),
    ] = False,
    vertical_length: Annotated[
        str | None,
        _levels(
            "METRES",
            "The vertical correlation length for --three-d. By default it is fitted.",
        ),
    ] = None,
    solver: Annotated[
        Literal["auto", "direct", "multigrid"],
        _levels(
            "NAME",
            "The solver for --three-d. direct gives exact errors. multigrid needs "
            "less memory, but is slower and estimates its errors. The default, auto, "
            "is direct wherever the memory allows.",
        ),
    ] = "auto",
    length: Annotated[
        str | None,
        _model(
            "KM",
            "The distance at which the field's correlation falls to 0.6, or X,Y for "
            "one along each axis. By default it is fitted. This and the next three "
            "may also be given by level, as DEPTH:VALUE,..., or as a field, "
            "FILE:VARIABLE.",
        ),
    ] = None,
    variance: Annotated[
        str | None,
        _model(
            "VARIANCE",
            "The variance of the field about its background in open water, in the "
            "data's units squared. By default it is fitted.",
        ),
    ] = None,
    noise: Annotated[
        str | None,
        _model(
            "VARIANCE",
            "The variance of an observation's error, or the column that holds it. By "
            "default it is fitted.",
        ),
    ] = None,
    offset_variance: Annotated[
        str | None,
        _model(
            "VARIANCE",
            "The variance of the error that a cruise or float shares. By default it "
            "is fitted.",
        ),
    ] = None,
    offset_by: Annotated[
        str | None,
        _model(
            "COLUMN",
            "The column whose values each share an error, or the word none. By "
            "default it is one with a name such as cruise, float or platform.",
        ),
    ] = None,
    background: Annotated[
        str | None,
        _model(
            "KIND",
            "What the map tends to far from the data: zero, mean, plane, or a netCDF "
            "FILE[:VARIABLE]. By default it is the mean with a broad trend.",
        ),
    ] = None,
    covariate: Annotated[
        list[str] | None,
        _model(
            "SOURCE",
            "A column, or a field as FILE:VARIABLE, that the variable follows. Its "
            "slope is fitted. It may be repeated.",
        ),
    ] = None,
    log: Annotated[
        bool,
        _model(
            "--log",
            "Analyse the logarithm, for a positive variable that spans orders of "
            "magnitude.",
        ),
    ] = False,
    minimum: Annotated[
        float | None,
        _model("VALUE", "The least value that the variable can have.", name="--min"),
    ] = None,
    maximum: Annotated[
        float | None,
        _model("VALUE", "The greatest value that the variable can have.", name="--max"),
    ] = None,
    stationary: Annotated[
        bool,
        _model(
            "--stationary",
            "Fit one length, one variance and one noise. By default they vary in "
            "space where the data show it.",
        ),
    ] = False,
    anisotropic: Annotated[
        bool, _model("--anisotropic", "Fit and report one length for each axis.")
    ] = False,
    without: Annotated[
        str | None,
        _model(
            "PART,...",
            "Switch off parts of the model: variation, tails, sites, offsets, trend, "
            "basins, uniform, mean-error or doubt. The word all leaves the plain fit "
            "of three constants.",
        ),
    ] = None,
    fit: Annotated[
        Literal["likelihood", "cross-validation"],
        _model(
            "SCORE",
            "What the fit maximises: likelihood, the default, or cross-validation, "
            "which fits constants and gives no intervals.",
        ),
    ] = "likelihood",
    norm: Annotated[
        Literal["hessian", "laplacian"] | None,
        _model(
            "NAME",
            "The measure of roughness: hessian, the default, as in Beckers et al. "
            "(2014), or laplacian, as in DIVAnd.",
        ),
    ] = None,
    edge: Annotated[
        Literal["open", "closed"] | None,
        _model(
            "KIND",
            "With open, the default, the sea goes on past the edge of the map. With "
            "closed, the edge is a coast.",
        ),
    ] = None,
    uniform: Annotated[
        bool,
        _model(
            "--uniform",
            "Keep a given variance uniform up to the coast, as a fitted one is.",
        ),
    ] = False,
    velocity: Annotated[
        str | None,
        _model(
            "U,V",
            "Stretch the correlations along this flow. U is eastward and V northward, "
            "and each is a number or a field, in km unless you give --advection-time.",
        ),
    ] = None,
    advection_time: Annotated[
        float | None,
        _model(
            "DAYS",
            "The time over which the flow carries the field. With it, --velocity is "
            "in m/s.",
        ),
    ] = None,
    out: Annotated[
        Path | None, _output("FILE.nc", "Write the map here, as CF netCDF.")
    ] = None,
    attribute: Annotated[
        list[str] | None,
        _output(
            "NAME=TEXT",
            "An attribute of your own for that file, such as title, license or "
            "analysis:long_name. It may be repeated.",
        ),
    ] = None,
    at: Annotated[
        Path | None,
        _output(
            "FILE",
            "A table of places at which to give the map, its error and the quantiles "
            "of a new observation.",
        ),
    ] = None,
    cross_validate: Annotated[
        str | None,
        _output(
            "COLUMN",
            "Test the errors by withholding this column's groups, such as cruises, in "
            "turn. The map does not change.",
        ),
    ] = None,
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
            "METHOD",
            "How to find the error field. The default, auto, is exact. The "
            "approximations are almost-exact, hybrid, clever, poor, lanczos and "
            "randomised, and none leaves the field out.",
        ),
    ] = "auto",
    alpha: Annotated[
        float,
        _output(
            "NUMBER",
            "The pseudo-points to a correlation length, for almost-exact. The default "
            "is 3.",
            name="--alpha",
        ),
    ] = 3.0,
    plot: Annotated[
        Path | None,
        _output(
            "FILE.png",
            "Draw the map and its error here. A figure may also be .pdf, .svg or .jpg.",
        ),
    ] = None,
    colours: Annotated[
        str | None,
        _output("NAME", "The Matplotlib colour map of that figure, such as RdBu_r."),
    ] = None,
    limits: Annotated[
        str | None, _output("LOW,HIGH", "The ends of that figure's colour scale.")
    ] = None,
    plot_parameters: Annotated[
        Path | None,
        _output("FILE.png", "Draw the fitted length, variance and noise here."),
    ] = None,
    plot_check: Annotated[
        Path | None,
        _output("FILE.png", "Draw the residuals against their stated errors here."),
    ] = None,
    as_json: Annotated[bool, _output("--json", "Print the summary as JSON.")] = False,
    average: Annotated[
        list[str] | None,
        _products(
            "REGION",
            "Give the mean over a region, with its error. The region is all, a box as "
            "W,E,S,N, or a mask as FILE:VARIABLE. It may be repeated.",
        ),
    ] = None,
    section: Annotated[
        str | None,
        _products(
            "LON,LAT,...", "Cut the levels along a line through two points or more."
        ),
    ] = None,
    sea_floor: Annotated[
        bool,
        _products("--sea-floor", "Give the map at the deepest level of each node."),
    ] = False,
    draws: Annotated[
        int, _products("COUNT", "Give this many random maps that agree with the data.")
    ] = 0,
    plot_products: Annotated[
        Path | None,
        _products(
            "FILE.png", "Draw the means, the section, the sea floor and any trend here."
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
) -> None:
    """Map scattered observations, with the error of the map.

    The correlation length, the variance and the noise are learnt from the data, unless
    you give them. With all three given, the map is Diva's linear analysis.
    """
    with running() as show:
        from jaxobs._cli._map_json import print_json
        from jaxobs._cli._map_summary import print_summary
        from jaxobs._cli._saving import check_output_names, save
        from jaxobs.xr import map_observations
        from jaxobs.xr._common import expanded

        sources = expanded(observations)
        references = [background, *(covariate or ()), *(average or ())]
        for text in filter(None, (length, variance, noise, offset_variance, velocity)):
            references += text.split(",")
        figures = {
            "analysis_map": plot,
            "map_parameters": plot_parameters,
            "map_check": plot_check,
            "map_products": plot_products,
        }
        inputs = _files_read(sources, grid, references, at)
        check_output_names(out, figures.values(), inputs)

        style = {"colours": colours, "limits": parse_numbers("--limits", limits)}
        is_constant = stationary or three_d or (length and variance and noise)
        has_products = times or average or section or sea_floor or by == "year"
        _check_figures(
            style,
            lacks_fields=bool(plot_parameters and is_constant),
            lacks_products=bool(plot_products and not has_products),
        )
        result = map_observations(
            sources[0] if len(sources) == 1 else sources,
            var,
            vector=vector,
            bearing=bearing,
            years=parse_years(years),
            drop_outliers=drop_outliers,
            grid=grid,
            resolution=resolution,
            box=parse_numbers("--box", box),
            levels=parse_numbers("--levels", levels),
            max_gap=max_gap,
            pool_depths=pool_depths,
            by=by,
            seasons=seasons,
            times=times,
            time_length=time_length,
            three_d=three_d,
            vertical_length=parse_parameter("--vertical-length", vertical_length),
            solver=solver,
            length=parse_parameter("--length", length),
            variance=parse_parameter("--variance", variance),
            noise=parse_noise(noise),
            offset_variance=parse_parameter("--offset-variance", offset_variance),
            offset_by=offset_by,
            background=background,
            covariate=covariate or (),
            log=log,
            minimum=minimum,
            maximum=maximum,
            stationary=stationary,
            anisotropic=anisotropic,
            without=without or (),
            fit=fit,
            norm=norm,
            edge=edge,
            uniform=uniform,
            velocity=parse_velocity(velocity),
            advection_time=advection_time,
            attributes=parse_attributes(attribute or ()),
            at=at,
            cross_validate=cross_validate,
            error_method=error_method,
            alpha=alpha,
            average=average or (),
            section=parse_numbers("--section", section),
            sea_floor=sea_floor,
            draws=draws,
            progress=show_stages(show),
            **reading_options(
                missing, column, units, ignore, date_order, sheet, flag, accept
            ),
        )
        outputs = [out, *figures.values()]
        if any(outputs):
            show("Writing")
            save(result, out, figures, **style)
    mention_missing_kernel()
    print_warnings(result.attrs["warnings"].splitlines())
    if as_json:
        print_json(result)
    else:
        print_reading(result.encoding)
        print_summary(result)
        print_written(outputs, "map")


def _files_read(
    sources: list[Path], grid: str | None, references: list[str | None], at: Path | None
) -> list[Path]:
    """Return every file that the command may read, so that none is overwritten.

    `references` are the texts of the options that may be a FILE:VARIABLE.
    """
    from jaxobs.io._formats import case_files
    from jaxobs.xr._common import split_reference
    from jaxobs.xr._mapping import is_case

    paths = list(sources)
    if grid:
        paths.append(split_reference(grid)[0])
    for folder in list(filter(is_case, paths)):
        paths += case_files(folder).values()
    paths += [split_reference(text)[0] for text in references if text]
    return [*paths, at] if at else paths


def _check_figures(
    style: dict[str, Any], *, lacks_fields: bool, lacks_products: bool
) -> None:
    """Raise, before the fit, if a figure that was asked for could not be drawn."""
    # Each import waits until it is needed, because Matplotlib is slow to load.
    if any(style.values()):
        from jaxobs.plot._sea import check_colours

        check_colours(**style)
    if lacks_fields:
        from jaxobs.plot._map_parameters import NO_FIELDS

        raise ValueError(NO_FIELDS)
    if lacks_products:
        from jaxobs.plot._map_products import NO_PRODUCTS

        raise ValueError(NO_PRODUCTS)
