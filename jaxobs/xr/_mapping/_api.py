"""From scattered observations to a map with its error field."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
import xarray

from jaxobs.geometry import Status
from jaxobs.io._datasets import GroupKeys
from jaxobs.io._standard import ColumnMap, DateOrder, ReadingOptions, on_near_twins
from jaxobs.xr._common import Field, Observations, Report, Source
from jaxobs.xr._mapping import _notes, _pipeline
from jaxobs.xr._mapping._data import (
    notes_on_rows_set_aside,
    read_map_data,
    with_rows_set_aside,
)
from jaxobs.xr._mapping._description import (
    check_attributes,
    described,
    with_time_axis,
    with_usual_names,
)
from jaxobs.xr._mapping._diva_case import is_case, notes_on_relative_errors, read_case
from jaxobs.xr._mapping._keys import Seasons, parse_seasons
from jaxobs.xr._mapping._options import ErrorMethod, MapOptions, Parameter
from jaxobs.xr._mapping._parameters import parameters_dataset
from jaxobs.xr._mapping._problem import pose
from jaxobs.xr._mapping._result import obs_dataset, root_dataset, units_of
from jaxobs.xr._mapping._samples import checked_levels
from jaxobs.xr._mapping._strategy import choose_strategy
from jaxobs.xr._mapping._targets import at_dataset, read_targets
from jaxobs.xr._mapping._values import (
    from_logarithms,
    in_logarithms,
    named_as_logarithms,
    without_outliers,
)


def map_observations(
    observations: Source | Sequence[Source],
    var: str | None = None,
    *,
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
    offset_by: str | None = None,
    offset_variance: Parameter | None = None,
    cross_validate: str | None = None,
    three_d: bool = False,
    vertical_length: Parameter | None = None,
    solver: Literal["auto", "direct", "multigrid"] = "auto",
    log: bool = False,
    drop_outliers: float | None = None,
    norm: Literal["hessian", "laplacian"] | None = None,
    edge: Literal["open", "closed"] | None = None,
    velocity: Sequence[float | xarray.DataArray] | None = None,
    uniform: bool = False,
    stationary: bool = False,
    without: str | Collection[str] = (),
    fit: Literal["likelihood", "cross-validation"] = "likelihood",
    anisotropic: bool = False,
    error_method: ErrorMethod = "auto",
    alpha: float = 3.0,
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
    field, or a dictionary of its values at some depths.

    Args:
        observations: A file, dataset or data frame with `lon`, `lat` or `x`, `y`;
            several of them, or a pattern; or the folder of a DIVA case, which gives
            the grid, the background and the parameters unless you do.
        var: The variable to map, if there is more than one.
        grid: A sea mask or a bathymetry: an array, a dataset, or "FILE[:VARIABLE]".
            By default, one is built round the data from ETOPO5.
        resolution: That grid's spacing, in degrees of latitude or the units of x and y.
        box: That grid's west, east, south and north.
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
        drop_outliers: Map again without those whose score is beyond this, such as 5.
        norm, edge, velocity: See `covariance.Diva`.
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
        attributes: Your own, such as a title or a license. A name such as
            "analysis:long_name" sets a variable's.
        missing, columns, units, ignore, sheet, date_order, flag, accept: These settle
            a doubt about a file, as for `io.read_departures`.
        progress: Called with a few words on each stage, as it begins.

    Returns:
        The fields at the root, the departures dataset in `obs`, the values used with
        their intervals in `parameters`, and any places in `at`. Doubts are raised as
        warnings, and kept in the attribute `warnings`, one a line.
    """
    keys = by.split(",") if isinstance(by, str) else list(by or ())
    keys = ["season"] * (seasons is not None and "season" not in keys) + keys
    switched_off = without.split(",") if isinstance(without, str) else list(without)
    covariates: Any = covariate if isinstance(covariate, list | tuple) else [covariate]
    options = MapOptions(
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
        length=length,
        variance=variance,
        noise=noise,
        background=background,
        max_gap=max_gap,
        offset_by=offset_by,
        offset_variance=offset_variance,
        cross_validate=cross_validate,
        three_d=three_d,
        vertical_length=vertical_length,
        solver=solver,
        log=log,
        drop_outliers=drop_outliers,
        norm=norm,
        edge=edge,
        velocity=velocity,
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
    data = with_usual_names(read_map_data(observations, var, options, reading))
    report.note("reading", *data.notes)
    with jax.enable_x64(True):
        datasets = _map(data, options, reading, report)
    if case and case.is_relative:
        report.note("errors", *notes_on_relative_errors(datasets["obs"], datasets["/"]))
    else:
        report.note("errors", *_notes.notes_on_residuals(datasets["obs"], options))
    root = datasets["/"] = described(datasets["/"], data, attributes or {})
    root.attrs["warnings"], root.encoding["reading"] = report.finish(), data.reading
    return xarray.DataTree.from_dict(datasets)


def _map(
    given: Observations, options: MapOptions, reading: ReadingOptions, report: Report
) -> dict[str, xarray.Dataset]:
    """Return the result's datasets, by their paths."""
    problem = pose(
        in_logarithms(given, report) if options.log else given, options, report
    )
    labels = {*(options.by or ()), problem.offset_by, options.cross_validate}
    for name in sorted(labels & set(given.metadata), key=str):
        report.note("reading", *on_near_twins(given.metadata[name].values, str(name)))
    table, targets = read_targets(problem, reading, report)
    strategy = choose_strategy(problem)
    run, values = (
        partial(_pipeline.run, problem, strategy, targets, report),
        problem.data.values,
    )
    if options.drop_outliers is None:
        result = run(values)
    else:
        result, is_dropped = without_outliers(
            run, values, options.drop_outliers, report
        )
        status = np.where(is_dropped, Status.OUTLIER, result.status)
        result = result._replace(values=values, status=status)

    datasets = {
        "/": root_dataset(problem, result),
        "obs": obs_dataset(problem, result),
        "parameters": parameters_dataset(problem, strategy, result),
    }
    if table is not None:
        datasets["at"] = at_dataset(problem, result, table, targets)
    report.note("data", *_notes.notes_on_data(problem, result))
    if options.has("tails"):
        report.note(
            "outliers",
            *_notes.notes_on_outliers(datasets["obs"], in_logarithms=options.log),
        )
    report.note("offsets", *_notes.notes_on_cruises(problem, result))
    report.note("gaps", *_notes.notes_on_gaps(problem, datasets["/"]["count"]))
    report.note("fit", *_notes.notes_on_fit(problem, result))
    if options.levels is None or options.three_d:
        datasets["obs"] = with_rows_set_aside(
            datasets["obs"], given, in_logarithms=options.log
        )
    else:
        report.note("reading", *notes_on_rows_set_aside(given))
    if options.log:
        for path in {"/", "at"} & set(datasets):
            datasets[path] = from_logarithms(datasets[path], units_of(given))
        datasets["obs"] = named_as_logarithms(datasets["obs"])
        report.note("overshoot", *_notes.notes_on_overshoot(datasets["/"], given))
    datasets["/"] = with_time_axis(datasets["/"], problem, result.status)
    return datasets
