"""What makes a map's file fit to publish: its time axis, names and attributes."""

import dataclasses
import datetime
import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs import __version__
from jaxobs.geometry import Status
from jaxobs.io._datasets import result_attributes
from jaxobs.xr._common import Observations, times_of
from jaxobs.xr._mapping._problem import Problem


class _UsualVariable(NamedTuple):
    """A variable that is known by its name, if its median is in the sea's range."""

    pattern: str
    standard_name: str
    units: str
    low: float
    high: float


_USUAL_VARIABLES = (
    _UsualVariable(
        r"(water_?)?temp(erature)?|ctdtmp", "sea_water_temperature", "degC", -2.5, 40
    ),
    _UsualVariable(r"sst", "sea_surface_temperature", "degC", -2.5, 40),
    _UsualVariable(
        r"sal(inity)?|psal|salnty|ctdsal", "sea_water_practical_salinity", "1", 2, 42
    ),
)
_PRACTICAL_SALINITY_UNITS = ("", "1", "psu", "pss-78")
_RESERVED_ATTRIBUTES = (
    "Conventions",
    "jaxobs_version",
    "jaxobs_format",
    "warnings",
    "variable",
)
_TIME_ENCODING = {
    "units": "days since 1950-01-01",
    "calendar": "standard",
    "dtype": "float64",
}


class _Periods(NamedTuple):
    """The months that each map covers, as datetime64 months.

    Attributes:
        starts: The first month of the map's first period.
        ends: The month after that period.
        last_ends: The month after its last period. A climatology has one each year.
    """

    starts: NDArray
    ends: NDArray
    last_ends: NDArray


def add_standard_name(data: Observations) -> Observations:
    """Give a temperature or a salinity of the sea's range its standard name."""
    values = data.values[np.isfinite(data.values)]
    if "lon" not in data.positions or not values.size:
        return data
    name = re.sub(r"\s*[\[(].*", "", data.name).lower()  # Less any units in brackets.
    stated_units = str(data.attributes.get("units", "")).lower()
    for usual in _USUAL_VARIABLES:
        if not re.fullmatch(usual.pattern, name):
            continue
        if usual.units == "1" and stated_units not in _PRACTICAL_SALINITY_UNITS:
            continue
        if usual.low < np.median(values) < usual.high:
            defaults = {"standard_name": usual.standard_name, "units": usual.units}
            return dataclasses.replace(data, attributes=defaults | data.attributes)
    return data


def check_attributes(attributes: Mapping[str, Any]) -> None:
    """Raise an error if one of the user's attributes has a name that is not allowed."""
    for name in attributes:
        is_well_formed = re.fullmatch(r"([A-Za-z]\w*:)?[A-Za-z]\w*", name, re.ASCII)
        if name in _RESERVED_ATTRIBUTES or not is_well_formed:
            raise ValueError(
                f"{name!r} cannot be one of your `attributes`. A name is a word such "
                "as title or analysis:long_name, and not one of "
                f"{', '.join(_RESERVED_ATTRIBUTES)}."
            )


def add_attributes(
    root: xarray.Dataset, data: Observations, user_attributes: Mapping[str, Any]
) -> xarray.Dataset:
    """Return the root with its attributes. The user's come last, and prevail."""
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    root = root.copy()
    root.attrs = result_attributes(f"Diva analysis of {data.name}") | {
        "history": f"{now} Made by jaxobs {__version__}",
        "date_created": now,
        "observations": PurePath(data.source).name,
        "variable": data.name,
    }
    if standard_name := data.attributes.get("standard_name"):
        for name in {"analysis", "analysis_masked", "analysis_mean"} & set(root):
            root[name].attrs["standard_name"] = standard_name
        if "error_std" in root:
            root["error_std"].attrs["standard_name"] = f"{standard_name} standard_error"
    if "error_std" in root:
        root["analysis"].attrs["ancillary_variables"] = (
            "error_std relative_error_variance"
        )
    for key, value in user_attributes.items():
        variable, _, name = key.rpartition(":")
        if not variable:
            root.attrs[name] = value
        elif variable in root.variables:
            root[variable].attrs[name] = value
        else:
            raise ValueError(
                f"`attributes` names {key!r}, and the map has no {variable!r}."
            )
    return root


def add_time_axis(
    root: xarray.Dataset, problem: Problem, status: NDArray
) -> xarray.Dataset:
    """Date maps by time, season, month or year, as the CF conventions do."""
    if problem.options.times is not None:
        attributes = {"standard_name": "time", "long_name": "time", "axis": "T"}
        root = root.assign_coords(time=("time", problem.options.times, attributes))
        root["time"].encoding = dict(_TIME_ENCODING)
        root.encoding["unlimited_dims"] = {"time"}
        return root
    axes = problem.keys.axes
    if list(axes) == ["year"]:
        periods = _yearly_periods(axes["year"])
        return root if periods is None else _add_periods(root, "year", periods)
    all_months = problem.keys.months()
    times = times_of(problem.data.metadata)
    if all_months is None or times is None:
        return root
    used_times = times[(status == Status.USED) & ~np.isnat(times)]
    (dim,) = axes
    return _add_periods(root, dim, _seasonal_periods(all_months, used_times))


def _yearly_periods(years: list) -> _Periods | None:
    """Return the periods of maps by year, or None if they cannot be dates."""
    if not all(isinstance(year, int | float) and 1582 < year < 2262 for year in years):
        return None
    starts = (12 * (np.array(years, int) - 1970)).astype("M8[M]")
    return _Periods(starts, starts + 12, starts + 12)


def _seasonal_periods(all_months: list[Sequence[int]], times: NDArray) -> _Periods:
    """Return the periods of seasons, which run on from the data's first year."""
    years = times.astype("M8[Y]")
    first_months = np.array([months[0] for months in all_months]) - 1
    # A first season that spans the new year begins in the year before.
    if all_months[0][-1] < all_months[0][0]:
        first_months[0] -= 12
    offsets = first_months[0] + np.r_[0, np.cumsum(np.diff(first_months) % 12)]
    starts = years.min().astype("M8[M]") + offsets
    lengths = np.array([(months[-1] - months[0]) % 12 + 1 for months in all_months])
    ends = starts + lengths
    return _Periods(starts, ends, ends + 12 * (years.max() - years.min()).astype(int))


def _add_periods(root: xarray.Dataset, dim: str, periods: _Periods) -> xarray.Dataset:
    """Add a time with bounds along the dimension of years, months or seasons."""
    attributes = {"standard_name": "time", "long_name": "time"}
    if dim == "year":
        bounds = "time_bounds"
        attributes["bounds"] = bounds
        cell_methods = "time: mean"
    else:
        bounds = "climatology_bounds"
        attributes["climatology"] = bounds
        cell_methods = "time: mean within years time: mean over years"
    starts, ends, last_ends = (months.astype("M8[D]") for months in periods)
    middles = (starts + (ends - starts) // 2).astype("M8[ns]")
    root = root.assign_coords(time=(dim, middles, attributes))
    root[bounds] = (dim, "bounds"), np.c_[starts, last_ends].astype("M8[ns]")
    for name in ("time", bounds):
        root[name].encoding = dict(_TIME_ENCODING)
    for name in ("analysis", "analysis_masked", "analysis_mean", "background"):
        if name in root:
            root[name].attrs["cell_methods"] = cell_methods
    # CDO takes the unlimited dimension for time. It reads the dates from the
    # dimension's own variable, by its units, unless that is an array of characters.
    root.encoding["unlimited_dims"] = {dim}
    if dim == "season":
        root[dim].encoding["dtype"] = "S1"
    else:
        root[dim].attrs["units"] = dim
    return root
