"""From scattered observations to a map with its error field."""

import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import jax
import numpy as np
import xarray

from jaxobs._checks import check_choice
from jaxobs.io._standard._dates import DateOrder
from jaxobs.io._tables._cells import on_near_twins
from jaxobs.xr._common._fields import Field
from jaxobs.xr._common._sources import Reading, Source
from jaxobs.xr._mapping._climatology._map import Climatology
from jaxobs.xr._mapping._climatology._model import Request
from jaxobs.xr._mapping._climatology._samples import checked_levels
from jaxobs.xr._mapping._data import mark_rejected, read_map_data
from jaxobs.xr._mapping._diva_case import is_case, notes_on_relative_errors, read_case
from jaxobs.xr._mapping._errors import ErrorMethod
from jaxobs.xr._mapping._notes import notes_on_residuals
from jaxobs.xr._mapping._result import root_attributes
from jaxobs.xr._mapping._single import single_map
from jaxobs.xr._mapping._values import (
    background_in_logarithms,
    from_logarithms,
    in_logarithms,
    without_outliers,
)

Parameter = float | xarray.DataArray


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
    missing: Sequence[float] = (),
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    date_order: DateOrder | None = None,
    flag: str | None = None,
    accept: Collection[int] | None = None,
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
        missing: Values that mean missing.
        columns: The observations' names for `lon`, `lat`, `x`, `y`, `depth`,
            `pressure`, `time` or `date`, where they are not the usual ones.
        sheet, date_order: See `io.read_observations`.
        flag, accept: A column of quality flags, and its good values: by default 1 and
            2. Argo's and ODV's flags need no naming.
        progress: Called with a few words on each stage, as it begins.

    Returns:
        The fields at the root, the departures dataset in `obs`, and the values used,
        with their intervals, in `parameters`. Doubts are raised as warnings, and kept
        in the attribute `warnings`, one a line.
    """
    check_choice("fit", fit, ("likelihood", "cross-validation"))
    check_choice("error_method", error_method, get_args(ErrorMethod))
    check_choice("solver", solver, ("auto", "direct", "multigrid"))
    sizes = {"alpha": alpha, "max_gap": max_gap, "drop_outliers": drop_outliers}
    for name, size in sizes.items():
        if size is not None:
            _positive(name, size)
    if three_d and (levels is None or norm == "hessian" or edge == "open" or uniform):
        raise ValueError(
            "`three_d` needs `levels`. It has the Laplacian norm, closed edges, and no "
            "`uniform`."
        )
    if not three_d and (vertical_length is not None or solver == "multigrid"):
        raise ValueError("`vertical_length` and the multigrid `solver` need `three_d`.")
    depths = None if levels is None else checked_levels(levels)
    grouped = by or cross_validate or offset_by not in (None, "none") or offset_variance
    report = progress or (lambda _: None)
    report("Reading")
    case = None
    if is_case(observations):
        case = read_case(
            Path(str(observations)),
            grid=grid,
            resolution=resolution,
            length=length,
            variance=variance,
            noise=noise,
            background=background,
            error_method=error_method,
        )
        if case.is_relative and drop_outliers:
            raise ValueError(
                f"{observations}: `drop_outliers` needs the data's variance, which "
                "`varbak` is not. Give `variance`."
            )
        observations = case.data
        grid, length, variance, noise, background, error_method = case.settings
    background = "mean" if background is None else background
    column = noise if isinstance(noise, str) else None
    timed = bool(re.search("season|month|year|time|hour", str(by)))
    reading = Reading(missing, columns, sheet, date_order, flag, accept)
    given, flagged = read_map_data(
        observations, var, column, reading, timed=timed, deep=depths is not None
    )
    notes = [*(case.notes if case else ()), *given.notes]
    keys = {*re.findall(r"\w+", str(by)), offset_by, cross_validate}
    for name in sorted(keys & set(given.metadata), key=str):
        notes += on_near_twins(given.metadata[name].values, str(name))
    data = in_logarithms(given) if log else given
    if log:
        background = background_in_logarithms(background, data.name)
    options = {"norm": norm, "edge": edge or "open", "uniform": uniform}

    with jax.enable_x64(True):
        if depths is None and not grouped:
            make = partial(
                single_map,
                data,
                grid=grid,
                resolution=resolution,
                length=length,
                variance=variance,
                noise=noise,
                background=background,
                velocity=velocity,
                fit=fit,
                anisotropic=anisotropic,
                error_method=error_method,
                alpha=alpha,
                options=options,
                report=report,
            )
        else:
            if velocity is not None or anisotropic or fit != "likelihood":
                raise ValueError(
                    "`velocity`, `anisotropic` and `fit` are for a single map, with no "
                    "`levels`, `by` or groups."
                )
            held = {
                "length": length,
                "vertical_length": vertical_length,
                "variance": variance,
                "noise": None if column else noise,
                "offset_variance": offset_variance,
            }
            request = Request(
                grid=grid,
                resolution=resolution,
                background=background,
                levels=depths,
                max_gap=max_gap,
                by=by or None,
                offset_by=offset_by,
                cross_validate=cross_validate,
                three_d=three_d,
                solver=solver,
                given={k: _positive(k, x) for k, x in held.items() if x is not None},
                options=options,
                error_method=error_method,
                alpha=alpha,
            )
            make = Climatology(data, request, report)
            data = make.data
            if drop_outliers and make.model.description()["solver"] != "direct":
                raise ValueError(
                    "`drop_outliers` needs scores, which only the direct `solver` has."
                )
        if drop_outliers is None:
            datasets, doubts = make(data.values)
        else:
            datasets, doubts = without_outliers(make, data.values, drop_outliers)

    if log:
        datasets["/"] = from_logarithms(datasets["/"], given)
    datasets["parameters"].attrs["transform"] = "log" if log else "none"
    if drop_outliers is not None:
        datasets["parameters"].attrs["drop_outliers"] = drop_outliers
    if log:  # A bad value need not have a logarithm.
        flagged = np.log(np.maximum(flagged, np.finfo(float).tiny))
    notes += mark_rejected(datasets["obs"], flagged, depths is None or three_d) + doubts
    if case and case.is_relative:
        notes += notes_on_relative_errors(datasets["obs"], datasets["/"])
    else:
        notes += notes_on_residuals(datasets["obs"])
    datasets["/"].attrs = root_attributes(data, notes)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return xarray.DataTree.from_dict(datasets)


def _positive(name: str, value: Any) -> float:
    if np.ndim(value):
        raise ValueError(f"With `levels`, `by` or groups, `{name}` must be one number.")
    if not 0 < value < np.inf:
        raise ValueError(f"`{name}` must be positive and finite, got {value}.")
    return float(value)
