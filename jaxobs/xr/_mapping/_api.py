"""From scattered observations to a map with its error field."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import jax
import xarray

from jaxobs.io._datasets import GroupKeys
from jaxobs.io._standard import ColumnMap, DateOrder, ReadingOptions, on_near_twins
from jaxobs.xr._common import Field, Report, Source
from jaxobs.xr._mapping._climatology._map import Climatology
from jaxobs.xr._mapping._climatology._samples import checked_levels
from jaxobs.xr._mapping._data import (
    notes_on_rows_set_aside,
    read_map_data,
    with_rows_set_aside,
)
from jaxobs.xr._mapping._diva_case import is_case, notes_on_relative_errors, read_case
from jaxobs.xr._mapping._errors import ErrorMethod
from jaxobs.xr._mapping._notes import notes_on_overshoot, notes_on_residuals
from jaxobs.xr._mapping._options import MapOptions, Parameter
from jaxobs.xr._mapping._result import root_attributes
from jaxobs.xr._mapping._single import single_map
from jaxobs.xr._mapping._values import (
    background_in_logarithms,
    from_logarithms,
    in_logarithms,
    without_outliers,
)


def map_observations(
    observations: Source | Sequence[Source],
    var: str | None = None,
    *,
    grid: Field | None = None,
    resolution: float | None = None,
    length: Parameter | Sequence[Parameter] | None = None,
    variance: Parameter | None = None,
    noise: float | str | None = None,
    background: Field | None = None,
    levels: Sequence[float] | None = None,
    max_gap: float | None = None,
    by: str | Sequence[str] | None = None,
    offset_by: str | None = None,
    offset_variance: float | None = None,
    cross_validate: str | None = None,
    three_d: bool = False,
    vertical_length: float | None = None,
    solver: Literal["auto", "direct", "multigrid"] = "auto",
    log: bool = False,
    drop_outliers: float | None = None,
    norm: Literal["hessian", "laplacian"] | None = None,
    edge: Literal["open", "closed"] | None = None,
    velocity: Sequence[Parameter] | None = None,
    uniform: bool = False,
    fit: Literal["likelihood", "cross-validation"] = "likelihood",
    anisotropic: bool = False,
    error_method: ErrorMethod = "auto",
    alpha: float = 3.0,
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
    """Map observations by the Diva analysis, fitting the parameters that are not given.

    Args:
        observations: A file, dataset or data frame with `lon`, `lat` or `x`, `y`;
            several of them, or a pattern; or the folder of a DIVA case, which gives
            the grid, the background and the parameters unless you do.
        var: The variable to map, if there is more than one.
        grid: A sea mask or a bathymetry: an array, a dataset, or "FILE[:VARIABLE]".
            By default, one is built round the data from ETOPO5.
        resolution: That grid's spacing, in degrees of latitude or the units of x and y.
        length: The correlation length, in km or the units of x and y. A number or a
            field, or one for each axis.
        variance: The background error variance in open water.
        noise: The observation error variance, or the variable that holds it.
        background: "zero", "plane", a field given as `grid` is, or by default "mean".
        levels: Depths in metres, each with its own sea, to which profiles are brought.
        max_gap: The most metres between two samples that a level may lie between. By
            default, 50 and 0.4 of its depth.
        by: Keys to map apart, such as "season", "month" or a column. The analysis of
            all the data is then each one's background.
        offset_by, offset_variance: The column, such as a cruise's name, whose values
            each share an error; and that error's variance, which is otherwise fitted.
            With `levels` or `by` a usual name is found, unless this is "none".
        cross_validate: A column whose groups are withheld in turn, to test the errors.
        three_d, vertical_length: Analyse the levels together, with this length in
            metres, or a fitted one that varies with depth.
        solver: The linear solver for a 3-D analysis. "direct" gives exact errors.
            "multigrid" needs less memory, but is slower, and estimates its errors by
            sampling. "auto" is "direct" wherever the memory allows it.
        log: Analyse the logarithm. The parameters and `obs` are then of that.
        drop_outliers: Map again without those whose score is beyond this, such as 5.
        norm, edge, velocity, uniform: See `covariance.Diva`.
        fit, anisotropic: The `method` and `anisotropic` of `estimate.diva`.
        error_method: "auto" is "exact", or with multigrid an unbiased estimate.
            "none" leaves the error fields out. The others are the approximations of
            `analysis.error_field`.
        alpha: For "almost-exact", pseudo-points to a length.
        missing, columns, units, ignore, sheet, date_order, flag, accept: These settle
            a doubt about a file, as for `io.read_departures`.
        progress: Called with a few words on each stage, as it begins.

    Returns:
        The fields at the root, the departures dataset in `obs`, and the values used,
        with their intervals, in `parameters`. Doubts are raised as warnings, and kept
        in the attribute `warnings`, one a line.
    """
    options = MapOptions(
        levels=None if levels is None else checked_levels(levels),
        by=GroupKeys.parse(by) if by else None,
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
    report = Report(progress)
    datasets = _map(observations, var, options, reading, report)
    datasets["/"].attrs["warnings"] = report.finish()
    return xarray.DataTree.from_dict(datasets)


def _map(
    observations: Any,
    var: str | None,
    options: MapOptions,
    reading: ReadingOptions,
    report: Report,
) -> dict[str, xarray.Dataset]:
    """Return the result's datasets, by their paths."""
    report.stage("Reading")
    case = read_case(Path(observations), options) if is_case(observations) else None
    if case:
        observations, options = case.data, case.options
        report.note("reading", *case.notes)
    given = data = read_map_data(observations, var, options, reading)
    report.note("reading", *given.notes)
    keys = {*(options.by or ()), options.offset_by, options.cross_validate}
    for name in sorted(keys & set(given.metadata), key=str):
        report.note("reading", *on_near_twins(given.metadata[name].values, str(name)))
    if options.log:
        data = in_logarithms(given)
        background = background_in_logarithms(options.first_guess, data.name)
        options = dataclasses.replace(options, background=background)

    with jax.enable_x64(True):
        if options.is_single:
            make = partial(single_map, data, options, report)
        else:
            make = Climatology(data, options, report)
            data = make.data
            if options.drop_outliers and make.model.description()["solver"] != "direct":
                raise ValueError(
                    "`drop_outliers` needs scores, which only the direct `solver` has."
                )
        if options.drop_outliers is None:
            datasets, doubts = make(data.values)
        else:
            datasets, doubts = without_outliers(
                make, data.values, options.drop_outliers
            )
            datasets["parameters"].attrs["drop_outliers"] = options.drop_outliers

    if options.log:
        datasets["/"] = from_logarithms(datasets["/"], given)
        report.note("overshoot", *notes_on_overshoot(datasets["/"], given))
    datasets["parameters"].attrs["transform"] = "log" if options.log else "none"
    if options.levels is None or options.three_d:
        datasets["obs"] = with_rows_set_aside(
            datasets["obs"], given, in_logarithms=options.log
        )
    else:
        report.note("reading", *notes_on_rows_set_aside(given))
    report.note("map", *doubts)
    if case and case.is_relative:
        report.note("errors", *notes_on_relative_errors(datasets["obs"], datasets["/"]))
    else:
        report.note("errors", *notes_on_residuals(datasets["obs"]))
    datasets["/"].attrs = root_attributes(data)
    datasets["/"].encoding["reading"] = given.reading
    return datasets
