"""From scattered observations to a map with its error field."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import xarray

from jaxobs.io._datasets import GroupKeys
from jaxobs.io._standard import ColumnMap, DateOrder, ReadingOptions
from jaxobs.xr._common import Field, Report, Source
from jaxobs.xr._mapping import _notes
from jaxobs.xr._mapping._assembly import make_map
from jaxobs.xr._mapping._components import read_components
from jaxobs.xr._mapping._description import check_attributes
from jaxobs.xr._mapping._diva_case import is_case, notes_on_relative_errors, read_case
from jaxobs.xr._mapping._keys import Seasons, parse_seasons
from jaxobs.xr._mapping._options import ErrorMethod, MapOptions, Parameter
from jaxobs.xr._mapping._samples import checked_levels
from jaxobs.xr._mapping._times import parse_times
from jaxobs.xr._mapping._user_parameters import loaded


def map_observations(
    observations: Source | Sequence[Source],
    var: str | Sequence[str] | None = None,
    *,
    vector: str | Sequence[str] | None = None,
    bearing: str | None = None,
    grid: Field | None = None,
    resolution: float | None = None,
    box: Sequence[float] | None = None,
    years: Sequence[int] | None = None,
    at: Source | None = None,
    length: Parameter | Sequence[Parameter] | None = None,
    variance: Parameter | None = None,
    noise: Parameter | str | None = None,
    background: Field | None = None,
    covariate: Field | Sequence[Field] = (),
    levels: Sequence[float] | None = None,
    max_gap: float | None = None,
    pool_depths: bool = False,
    by: str | Sequence[str] | None = None,
    seasons: str | Sequence[str] | Seasons | None = None,
    times: str | Sequence[Any] | None = None,
    time_length: float | None = None,
    offset_by: str | None = None,
    offset_variance: Parameter | None = None,
    cross_validate: str | None = None,
    three_d: bool = False,
    vertical_length: Parameter | None = None,
    solver: Literal["auto", "direct", "multigrid"] = "auto",
    log: bool = False,
    minimum: float | None = None,
    maximum: float | None = None,
    drop_outliers: float | None = None,
    norm: Literal["hessian", "laplacian"] | None = None,
    edge: Literal["open", "closed"] | None = None,
    velocity: Sequence[float | Field] | None = None,
    advection_time: float | None = None,
    uniform: bool = False,
    stationary: bool = False,
    without: str | Collection[str] = (),
    fit: Literal["likelihood", "cross-validation"] = "likelihood",
    anisotropic: bool = False,
    error_method: ErrorMethod = "auto",
    alpha: float = 3.0,
    average: Field | Sequence[Field | Sequence[float]] = (),
    section: Sequence[float] | None = None,
    sea_floor: bool = False,
    draws: int = 0,
    attributes: Mapping[str, Any] | None = None,
    missing: Sequence[float | str] = (),
    columns: ColumnMap | None = None,
    units: Mapping[str, str] | None = None,
    ignore: Collection[str] = (),
    sheet: str | None = None,
    date_order: DateOrder | None = None,
    flag: str | None = None,
    accept: Collection[int | str] | None = None,
    progress: Callable[[str], None] | None = None,
) -> xarray.DataTree:
    """Map observations, with errors, and fit the parameters that are not given.

    With `length`, `variance` and `noise` all given, it is the paper's linear analysis.
    Each of those three, `offset_variance` and `vertical_length` may be a number, a
    field given as `grid` is, or a dictionary of its values at some depths.

    Args:
        observations: A file, dataset or data frame with `lon`, `lat` or `x`, `y`;
            several of them, or a pattern; or the folder of a DIVA case, which gives
            the grid, the background and the parameters unless you do.
        var: The variable to map, if there is more than one; or two, to map together.
        vector: The eastward and the northward velocity, to map as one current.
        bearing: The column of directions along which `var` is a current's speed, in
            degrees clockwise from north.
        grid: A sea mask or a bathymetry: an array, a dataset, or "FILE[:VARIABLE]".
            It may be a model's curvilinear one. By default, one is built round the
            data from ETOPO5.
        resolution: That grid's spacing, in degrees of latitude or the units of x and y.
        box: The west, east, south and north within which to map.
        years: The first and the last year whose observations are used.
        at: A table of places at which to give the analysis, its error, and quantiles of
            a new observation.
        length: The correlation length, in km or the units of x and y, or a pair of
            them for the two axes.
        variance: The field's variance about the background, in open water.
        noise: The observation error variance, or the variable that holds it.
        background: "zero", "mean", "plane", or a field given as `grid` is. By default
            it is the mean, with a broad trend where the data show one.
        covariate: One or several columns, or fields given as `grid` is, in which the
            background is linear.
        levels: Depths in metres, each with its own sea, to which profiles are brought.
        max_gap: The most metres between two samples that a level may lie between. By
            default, 50 and 0.4 of its depth.
        pool_depths: Make one map of data from many depths, which is otherwise refused.
        by: Keys that each get a map, such as "season", "month" or a column. The maps
            have means of their own, and share a lasting field.
        seasons: Seasons of your own, such as "JFM,AMJ,JAS,OND" or "wet=11-4,dry=5-10".
        times: Dates that each get a map, which the data before and after inform; or
            text such as "2016-01-15/2016-12-15/1M".
        time_length: The days over which the changing part of the field loses its
            correlation by e, for `times` and for maps by month or year.
        offset_by, offset_variance: The column, such as a cruise's name, whose values
            each share an error; and that error's variance. A usual name is found,
            unless this is "none".
        cross_validate: A column whose groups are withheld in turn, to test the errors.
        three_d, vertical_length: Analyse the levels together, with this length in
            metres, or a fitted one that varies with depth.
        solver: The linear solver for a 3-D analysis. "direct" gives exact errors.
            "multigrid" needs less memory, but is slower, and estimates its errors by
            sampling. "auto" is "direct" wherever the memory allows it.
        log: Analyse the logarithm. The parameters and `obs` are then of that.
        minimum, maximum: Bounds that the variable cannot pass, but may be at.
        drop_outliers: Map again without those whose score is beyond this, such as 5.
        norm, edge, velocity: See `covariance.Diva`. The `velocity` is eastward and
            northward, as a length.
        advection_time: The days that turn a `velocity` in m/s into that length.
        uniform: Hold a given variance up to the coast, as a fitted one is.
        stationary: Fit one length, one variance and one noise, and no trend.
        without: Components to switch off: "variation", "tails", "sites", "offsets",
            "trend", "basins", "uniform", "mean-error" or "doubt". "all" gives the
            paper's plain fit.
        fit, anisotropic: The `method` and `anisotropic` of `mapping.fit`.
        error_method: "auto" is "exact", or with multigrid an unbiased estimate.
            "none" leaves the error fields out. The others are the approximations of
            `analysis.error_field`.
        alpha: For "almost-exact", pseudo-points to a length.
        average: Regions whose means are wanted, with their errors: "all", a box as
            (west, east, south, north), or a mask given as `grid` is.
        section: The longitude and latitude of two points or more, in turn, along which
            to cut the `levels`.
        sea_floor: Also give the map at the deepest level of each node.
        draws: How many random draws from the posterior to give.
        attributes: Your own, such as a title or a license. A name such as
            "analysis:long_name" sets a variable's.
        missing, columns, units, ignore, sheet, date_order, flag, accept: These settle
            a doubt about a file, as for `io.read_departures`.
        progress: Called with a few words on each stage, as it begins.

    Returns:
        The fields at the root, the departures dataset in `obs`, the values used with
        their intervals in `parameters`, and any places in `at`. Products are in the
        groups of their names, and a second variable in `second`. Doubts are raised as
        warnings, and kept in the attribute `warnings`, one a line.
    """
    keys = by.split(",") if isinstance(by, str) else list(by or ())
    keys = ["season"] * (seasons is not None and "season" not in keys) + keys
    switched_off = without.split(",") if isinstance(without, str) else list(without)
    covariates: Any = covariate if isinstance(covariate, list | tuple) else [covariate]
    names = _names(var, vector, bearing)
    is_vector = vector is not None or bearing is not None
    regions: Any = average if isinstance(average, list | tuple) else [average]
    is_one_box = bool(regions) and all(isinstance(x, int | float) for x in regions)
    options = MapOptions(
        quantity="vector" if is_vector else "pair" if names[1:] else "scalar",
        bearing=bearing,
        times=None if times is None else parse_times(times),
        time_length=time_length,
        minimum=minimum,
        maximum=maximum,
        averages=[regions] if is_one_box else regions,
        section=section,
        sea_floor=sea_floor,
        draws=draws,
        advection_time=advection_time,
        levels=None if levels is None else checked_levels(levels),
        by=GroupKeys.parse(keys) if keys else None,
        seasons=None if seasons is None else parse_seasons(seasons),
        covariates=covariates,
        without=[name.strip() for name in switched_off] + ["variation"] * stationary,
        box=box,
        years=years,
        at=at,
        pool_depths=pool_depths,
        grid=grid,
        resolution=resolution,
        length=loaded("length", length),
        variance=loaded("variance", variance),
        noise=loaded("noise", noise),
        background=background,
        max_gap=max_gap,
        offset_by=offset_by,
        offset_variance=loaded("offset_variance", offset_variance),
        cross_validate=cross_validate,
        three_d=three_d,
        vertical_length=vertical_length,
        solver=solver,
        log=log,
        drop_outliers=drop_outliers,
        norm=norm,
        edge=edge,
        velocity=loaded("velocity", velocity),
        uniform=uniform,
        fit=fit,
        anisotropic=anisotropic,
        error_method=error_method,
        alpha=alpha,
    )
    reading = ReadingOptions(
        missing, columns, units, ignore, sheet, date_order, flag, accept
    )
    check_attributes(attributes or {})
    report = Report(progress)
    report.stage("Reading")
    case = read_case(Path(observations), options) if is_case(observations) else None  # pyright: ignore[reportArgumentType]
    if case:
        observations, options = case.data, case.options
        report.note("reading", *case.notes)
    parts = read_components(observations, names, options, reading)
    with jax.enable_x64(True):
        datasets = make_map(parts, options, reading, attributes or {}, report)
    if case and case.is_relative:
        report.note("errors", *notes_on_relative_errors(datasets["obs"], datasets["/"]))
    else:
        report.note("errors", *_notes.notes_on_residuals(datasets["obs"], options))
    root = datasets["/"]
    root.attrs["warnings"], root.encoding["reading"] = report.finish(), parts[0].reading
    return xarray.DataTree.from_dict(datasets)


def _names(
    var: str | Sequence[str] | None,
    vector: str | Sequence[str] | None,
    bearing: str | None,
) -> list[str | None]:
    """Return the names of the one or two columns that hold the values."""
    names: list[Any] = (
        [var] if var is None or isinstance(var, str) else list(var) or [None]
    )
    if vector is not None:
        if names != [None] or bearing is not None:
            raise ValueError(
                "`vector` names the values, so give it, or `var` and `bearing`."
            )
        names = [
            x.strip()
            for x in (vector.split(",") if isinstance(vector, str) else vector)
        ]
        if len(names) != 2:
            raise ValueError(f"`vector` takes two columns, as U,V; got {vector!r}.")
    if len(names) > 2 - (bearing is not None):
        raise ValueError("`var` takes one variable, or with no `bearing`, two.")
    return names
