"""What makes a map's file fit to publish: its time axis, names and attributes."""

import dataclasses
import datetime
import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray

from jaxobs import __version__
from jaxobs.geometry import Status
from jaxobs.io._datasets import result_attributes
from jaxobs.xr._common import Observations, times_of
from jaxobs.xr._mapping._problem import Problem

# For a usual name: its standard name, its units, and the range that those imply.
_USUAL = {
    r"(water_?)?temp(erature)?|ctdtmp": ("sea_water_temperature", "degC", (-2.5, 40)),
    r"sst": ("sea_surface_temperature", "degC", (-2.5, 40)),
    r"sal(inity)?|psal|salnty|ctdsal": ("sea_water_practical_salinity", "1", (2, 42)),
}
_OURS = ("Conventions", "jaxobs_version", "jaxobs_format", "warnings", "variable")
_CLIMATOLOGICAL = "time: mean within years time: mean over years"
_TIME_ENCODING = {
    "units": "days since 1950-01-01",
    "calendar": "standard",
    "dtype": "float64",
}


def with_usual_names(data: Observations) -> Observations:
    """Give a temperature or a salinity of the sea's range its standard name."""
    attributes, known = data.attributes, data.values[np.isfinite(data.values)]
    name = re.sub(r"\s*[\[(].*", "", data.name).lower()
    for pattern, (standard_name, units, (low, high)) in _USUAL.items():
        is_alike = (
            re.fullmatch(pattern, name) and known.size and low < np.median(known) < high
        )
        stated = str(attributes.get("units", "")).lower()
        if (
            is_alike
            and "lon" in data.positions
            and (units != "1" or stated in ("", "1", "psu", "pss-78"))
        ):
            usual = {"standard_name": standard_name, "units": units}
            return dataclasses.replace(data, attributes=usual | attributes)
    return data


def check_attributes(attributes: Mapping[str, Any]) -> None:
    for name in attributes:
        if name in _OURS or not re.fullmatch(
            r"([A-Za-z]\w*:)?[A-Za-z]\w*", name, re.ASCII
        ):
            raise ValueError(
                f"{name!r} cannot be one of your `attributes`. A name is a word such "
                f"as title or analysis:long_name, and not one of {', '.join(_OURS)}."
            )


def described(
    root: xarray.Dataset, data: Observations, attributes: Mapping[str, Any]
) -> xarray.Dataset:
    """Return the root with its attributes. The user's own come last, and prevail."""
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
    for key, value in attributes.items():
        variable, _, name = key.rpartition(":")
        if variable and variable not in root.variables:
            raise ValueError(
                f"`attributes` names {key!r}, and the map has no {variable!r}."
            )
        (root[variable] if variable else root).attrs[name] = value
    return root


def with_time_axis(
    root: xarray.Dataset, problem: Problem, status: np.ndarray
) -> xarray.Dataset:
    """Date maps by time, season, month or year, as the CF conventions do."""
    keys, times = problem.keys, times_of(problem.data.metadata)
    if problem.options.times is not None:
        about = {"standard_name": "time", "long_name": "time", "axis": "T"}
        root = root.assign_coords(time=("time", problem.options.times, about))
        root["time"].encoding = dict(_TIME_ENCODING)
        root.encoding["unlimited_dims"] = {"time"}
        return root
    name, values = next(iter(keys.axes.items()), ("", []))
    months, is_yearly = keys.months(), list(keys.axes) == ["year"]
    if not is_yearly and (months is None or times is None):
        return root
    if name == "year":
        if not all(isinstance(x, int | float) and 1582 < x < 2262 for x in values):
            return root
        starts = (12 * (np.array(values, int) - 1970)).astype("M8[M]")
        ends, last = starts + 12, starts + 12
    else:
        assert times is not None
        assert months is not None
        years = times[(status == Status.USED) & ~np.isnat(times)].astype("M8[Y]")
        first = np.array([x[0] for x in months]) - 1
        # A first season that spans the new year begins in the year before.
        first[0] -= 12 * (months[0][-1] < months[0][0])
        first = first[0] + np.r_[0, np.cumsum(np.diff(first) % 12)]
        starts = years.min().astype("M8[M]") + first
        ends = starts + np.array([(x[-1] - x[0]) % 12 + 1 for x in months])
        last = ends + 12 * (years.max() - years.min()).astype(int)
    starts, ends, last = (x.astype("M8[D]") for x in (starts, ends, last))
    link, bounds = (
        ("bounds", "time_bounds")
        if name == "year"
        else ("climatology", "climatology_bounds")
    )
    about = {"standard_name": "time", "long_name": "time", link: bounds}
    middles = (starts + (ends - starts) // 2).astype("M8[ns]")
    root = root.assign_coords(time=(name, middles, about))
    root[bounds] = (name, "bounds"), np.c_[starts, last].astype("M8[ns]")
    for variable in ("time", bounds):
        root[variable].encoding = dict(_TIME_ENCODING)
    for variable in ("analysis", "analysis_masked", "analysis_mean", "background"):
        if variable in root:
            root[variable].attrs["cell_methods"] = (
                "time: mean" if name == "year" else _CLIMATOLOGICAL
            )
    # CDO takes the unlimited dimension for time. It reads the dates from the
    # dimension's own variable, by its units, unless that is an array of characters.
    root.encoding["unlimited_dims"] = {name}
    if name == "season":
        root[name].encoding["dtype"] = "S1"
    else:
        root[name].attrs["units"] = name
    return root
