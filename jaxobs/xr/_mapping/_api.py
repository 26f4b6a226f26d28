"""From scattered observations to a map with its error field."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import xarray

from jaxobs.io._datasets import GroupKeys
from jaxobs.io._standard import ColumnMap, DateOrder, ReadingOptions
from jaxobs.mapping._model import Quantity
from jaxobs.xr._common import Field, Report, Source
from jaxobs.xr._mapping._assembly import Datasets, make_map
from jaxobs.xr._mapping._components import read_components
from jaxobs.xr._mapping._description import check_attributes
from jaxobs.xr._mapping._diva_case import is_case, notes_on_relative_errors, read_case
from jaxobs.xr._mapping._keys import Seasons, parse_seasons
from jaxobs.xr._mapping._notes import notes_on_residuals
from jaxobs.xr._mapping._options import ErrorMethod, MapOptions, Parameter
from jaxobs.xr._mapping._samples import parse_levels
from jaxobs.xr._mapping._times import parse_times
from jaxobs.xr._mapping._user_parameters import load_parameter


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

    The map is a background plus a smooth field, which does not cross land. With
    `length`, `variance` and `noise` all given, it is the plain linear Diva analysis.
    Otherwise the missing ones are fitted, in a model that also allows for outliers,
    for errors that a cruise shares, and for parameters that vary in space.

    Each of those three, `offset_variance` and `vertical_length` may be a number, a
    field given as `grid` is, or a dictionary of its values at some depths.

    Args:
        observations: A file, dataset or data frame with `lon` and `lat`, or `x` and
            `y`. It may be several of them, or a pattern of paths. It may also be the
            folder of a DIVA case, which gives the grid, the background and the
            parameters unless you do.
        var: The variable to map. It is needed only if there is more than one. Two
            variables are mapped together, and each informs the other.
        vector: The columns of the eastward and the northward velocity, to map as one
            current.
        bearing: The column of directions along which `var` is a current's speed, in
            degrees clockwise from north.
        grid: A sea mask or a bathymetry, as an array, a dataset, or "FILE[:VARIABLE]".
            It may be a model's curvilinear grid. By default, one is built round the
            data from ETOPO5.
        resolution: The spacing of that default grid, in degrees of latitude or in the
            units of x and y.
        box: The west, east, south and north within which to map.
        years: The first and the last year whose observations are used.
        at: A table of places at which to give the analysis, its error, and quantiles of
            a new observation.
        length: The correlation length, in km or in the units of x and y. It may be a
            pair, with one for each axis.
        variance: The field's variance about the background, in open water.
        noise: The observation error variance, or the name of the column that holds it.
        background: "zero", "mean", "plane", or a field given as `grid` is. By default
            it is the mean, with a broad trend where the data show one.
        covariate: One or several columns, or fields given as `grid` is, in which the
            background is linear.
        levels: The depths to map, in metres. Each has its own sea, and profiles are
            interpolated to them.
        max_gap: The most metres between two samples that a level may lie between. By
            default it is 50 m plus 0.4 of the level's depth.
        pool_depths: Whether to make one map of data from many depths, which is
            otherwise refused.
        by: Keys whose values each get a map, such as "season", "month" or a column. The
            maps have means of their own, and share a lasting field.
        seasons: Seasons of your own, such as "JFM,AMJ,JAS,OND" or "wet=11-4,dry=5-10".
        times: Dates that each get a map, which the data before and after inform. Text
            such as "2016-01-15/2016-12-15/1M" gives a first date, a last and a step.
        time_length: The days over which the correlation of the field's changing part
            falls by a factor of e. It applies to `times`, and to maps by month or year.
        offset_by: The column, such as a cruise's name, whose values each share an
            error. By default a column with a usual name is taken, unless this is "none"
            or the analysis is linear.
        offset_variance: The variance of that shared error.
        cross_validate: A column whose groups are withheld in turn, to test the errors.
        three_d: Whether to analyse the `levels` together, as one volume.
        vertical_length: The vertical correlation length of that volume, in metres. By
            default it is fitted, and varies with depth.
        solver: The linear solver for a 3-D analysis. "direct" gives exact errors.
            "multigrid" needs less memory, but is slower, and estimates its errors by
            sampling. "auto" is "direct" wherever the memory allows it.
        log: Whether to analyse the logarithm. The parameters and the group `obs` are
            then those of the logarithm.
        minimum: A lower bound, which the variable may be at but cannot pass.
        maximum: An upper bound of the same kind.
        drop_outliers: A number of standard deviations, such as 5. The map is made again
            without the observations that are further than this from what the others
            predict.
        norm: The measure of roughness, as in `covariance.Diva`. By default it is
            "hessian", or in 3-D "laplacian".
        edge: The condition at the grid's edges, as in `covariance.Diva`. By default it
            is "open", or in 3-D "closed".
        velocity: The eastward and the northward flow, along which correlations reach
            further. Each is a length, as in `covariance.Diva`, or with `advection_time`
            a speed.
        advection_time: The days that turn a `velocity` in m/s into that length.
        uniform: Whether to hold a given variance up to the coast, as a fitted one is.
        stationary: Whether to fit just one length, one variance and one noise, and no
            trend.
        without: Parts of the model to switch off: "variation", "tails", "sites",
            "offsets", "trend", "basins", "uniform", "mean-error" or "doubt". "all"
            leaves a plain fit of the linear analysis's parameters.
        fit: What the fit optimises, as the `method` of `mapping.fit`.
        anisotropic: Whether to fit a length for each axis, as in `mapping.fit`.
        error_method: How the error field is computed. "auto" is "exact", or with
            multigrid an unbiased estimate. "none" leaves the error fields out. The
            others are the approximations of `analysis.error_field`.
        alpha: For the "almost-exact" method, the number of pseudo-points in one length.
        average: Regions whose means are wanted, with their errors. Each is "all", a box
            as (west, east, south, north), or a mask given as `grid` is.
        section: The longitude and latitude of two points or more, in turn, along which
            to cut the `levels`.
        sea_floor: Whether to give the map at the deepest level of each node too.
        draws: How many random draws from the posterior to give.
        attributes: Attributes of your own, such as a title or a license. A name such as
            "analysis:long_name" sets a variable's.
        missing: The numbers and words that mean missing in the observations, such as
            -999. NaN among them says that the values that look like fills are real.
        columns: The observations' column for each role whose name is not a customary
            one, as in `{"depth": "Tiefe"}`.
        units: A column's units, where the observations give none or the wrong ones, as
            in `{"depth": "ft"}`.
        ignore: Columns to keep as they are, though they look like part of a position, a
            time, a depth or a quality flag.
        sheet: The sheet to read from a workbook. It is needed only if several sheets
            hold a table.
        date_order: How to read dates such as 01/02/2024: "day-first", "month-first" or
            "year-first". By default, dates that can be read in two ways are refused.
        flag: The column of the variable's quality flags, or "none" to use no flags. By
            default the flags are found by their names and attributes.
        accept: The flags that count as good. By default they are those of the file's
            own scheme.
        progress: A function that is called with a few words on each stage, as it
            begins.

    Returns:
        A tree of datasets. Its root has the fields, such as `analysis` and `error_std`.
        The group `obs` is the departures dataset, and `parameters` has the values used,
        with their intervals. The groups `at`, `average`, `section`, `sea_floor` and
        `draws` answer the arguments of those names, and a second variable is in
        `second`. Doubts are raised as warnings, and kept in the attribute `warnings`,
        one a line.

    Raises:
        ValueError: A file is unclear, the options contradict each other, or no
            observation is at sea.
        MemoryError: The grid or the result would not fit in memory.

    Examples:
        Map three stations on a line. The map follows them, and its error is smaller at
        a station than between two.

        >>> import pandas
        >>> from jaxobs import xr
        >>> stations = pandas.DataFrame({"x": [2, 5, 8], "t": [11.0, 13.0, 12.0]})
        >>> grid = {"box": (0, 10), "resolution": 0.5}
        >>> parameters = {"length": 2, "variance": 1, "noise": 0.1}
        >>> result = xr.map_observations(stations, "t", **grid, **parameters)
        >>> result["analysis"].sel(x=[2, 5, 8]).values.round().tolist()
        [11.0, 13.0, 12.0]
        >>> error = result["error_std"]
        >>> bool(error.sel(x=5) < error.sel(x=3.5))
        True
    """
    names = _value_columns(var, vector, bearing)
    quantity: Quantity = "scalar"
    if vector is not None or bearing is not None:
        quantity = "vector"
    elif len(names) == 2:
        quantity = "pair"
    options = MapOptions(
        quantity=quantity,
        bearing=bearing,
        times=None if times is None else parse_times(times),
        time_length=time_length,
        minimum=minimum,
        maximum=maximum,
        averages=_list_regions(average),
        section=section,
        sea_floor=sea_floor,
        draws=draws,
        advection_time=advection_time,
        levels=None if levels is None else parse_levels(levels),
        by=_parse_keys(by, seasons),
        seasons=None if seasons is None else parse_seasons(seasons),
        covariates=_as_list(covariate),
        without=_parts_switched_off(without, stationary),
        box=box,
        years=years,
        at=at,
        pool_depths=pool_depths,
        grid=grid,
        resolution=resolution,
        length=load_parameter("length", length),
        variance=load_parameter("variance", variance),
        noise=load_parameter("noise", noise),
        background=background,
        max_gap=max_gap,
        offset_by=offset_by,
        offset_variance=load_parameter("offset_variance", offset_variance),
        cross_validate=cross_validate,
        three_d=three_d,
        vertical_length=vertical_length,
        solver=solver,
        log=log,
        drop_outliers=drop_outliers,
        norm=norm,
        edge=edge,
        velocity=load_parameter("velocity", velocity),
        uniform=uniform,
        fit=fit,
        anisotropic=anisotropic,
        error_method=error_method,
        alpha=alpha,
    )
    reading = ReadingOptions(
        missing, columns, units, ignore, sheet, date_order, flag, accept
    )
    report = Report(progress)
    datasets = _read_and_map(
        observations, names, options, reading, attributes or {}, report
    )
    # This raises the warnings, which point at the caller of this function.
    datasets["/"].attrs["warnings"] = report.finish()
    return xarray.DataTree.from_dict(datasets)


def _read_and_map(
    sources: Any,
    names: list[str | None],
    options: MapOptions,
    reading: ReadingOptions,
    attributes: Mapping[str, Any],
    report: Report,
) -> Datasets:
    """Read the observations or the DIVA case, map them, and check the residuals."""
    check_attributes(attributes)
    report.stage("Reading")
    has_relative_errors = False
    if is_case(sources):
        sources, options, has_relative_errors, notes = read_case(Path(sources), options)
        report.note("reading", *notes)
    tables = read_components(sources, names, options, reading)
    with jax.enable_x64(True):
        datasets = make_map(tables, options, reading, attributes, report)
    root = datasets["/"]
    if has_relative_errors:
        report.note("errors", *notes_on_relative_errors(datasets["obs"], root))
    else:
        report.note("errors", *notes_on_residuals(datasets["obs"], options))
    root.encoding["reading"] = tables[0].reading
    return datasets


def _value_columns(
    var: str | Sequence[str] | None,
    vector: str | Sequence[str] | None,
    bearing: str | None,
) -> list[str | None]:
    """Return the names of the one or two columns of values. None means the only one."""
    names: list[str | None] = [None]
    if isinstance(var, str):
        names = [var]
    elif var is not None:
        names = [*var] or [None]
    if vector is not None:
        if names != [None] or bearing is not None:
            raise ValueError(
                "`vector` names the values, so give it, or `var` and `bearing`."
            )
        names = [name.strip() for name in _split_at_commas(vector)]
        if len(names) != 2:
            raise ValueError(f"`vector` takes two columns, as U,V; got {vector!r}.")
    most_names = 2 if bearing is None else 1
    if len(names) > most_names:
        raise ValueError("`var` takes one variable, or with no `bearing`, two.")
    return names


def _parse_keys(by: str | Sequence[str] | None, seasons: Any) -> GroupKeys | None:
    """Return the keys to map by. Giving `seasons` implies the key `season`."""
    keys = [] if by is None else _split_at_commas(by)
    if seasons is not None and "season" not in keys:
        keys.insert(0, "season")
    return GroupKeys.parse(keys) if keys else None


def _parts_switched_off(without: str | Collection[str], stationary: bool) -> list[str]:
    parts = [name.strip() for name in _split_at_commas(without)]
    if stationary:
        parts.append("variation")
    return parts


def _list_regions(average: Any) -> list:
    """Return the regions to average. A sequence of numbers is one box."""
    entries = _as_list(average)
    is_one_box = entries and all(isinstance(entry, int | float) for entry in entries)
    return [entries] if is_one_box else entries


def _as_list(value: Any) -> list:
    return list(value) if isinstance(value, list | tuple) else [value]


def _split_at_commas(names: str | Collection[str]) -> list[str]:
    return names.split(",") if isinstance(names, str) else list(names)
