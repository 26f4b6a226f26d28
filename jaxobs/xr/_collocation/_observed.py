"""Observations as rows with a place, a depth and a time, whatever they came as."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io import read_observations
from jaxobs.io._argo import is_argo, read_argo
from jaxobs.io._calendars import find_time, read_times
from jaxobs.io._cells import is_declared, place, to_numbers
from jaxobs.io._column_map import plain
from jaxobs.io._departures import POSITION_NAMES
from jaxobs.io._netcdf import is_netcdf, opened
from jaxobs.io._rows import labels, stacked
from jaxobs.xr._collocation._quantities import decibars, depth_of, find_quantity, metres
from jaxobs.xr._names import AXIS_ATTRIBUTES, find_positions
from jaxobs.xr._observations import Source, as_dataset, load_observations

_DEPTHS = r"depths?(_m)?|z|lev|z_t"
_PRESSURES = r"pres|press|(sea_(water_)?)?pressure(_dbar)?"
_DATE_PARTS = {part: part for part in ("year", "month", "day", "hour", "minute")}
_DATE_PARTS |= {"mon": "month", "mm": "month", "dd": "day"}
_DATE_PARTS |= dict.fromkeys(("doy", "day_of_year", "yearday", "yday"), "yearday")
_DEEPEST = 11_500


def expanded(given: Any) -> list[Any]:
    """One source or many, with the patterns among them replaced by their files."""
    data = xarray.Dataset | xarray.DataArray | pandas.DataFrame
    single = isinstance(given, str | os.PathLike | data)
    sources = []
    for each in [given] if single else given:
        if not isinstance(each, str | os.PathLike):
            sources.append(each)
            continue
        files = [] if os.path.exists(each) else sorted(glob.glob(os.fspath(each)))
        sources += map(Path, files or [each])
    paths = [each.resolve() for each in sources if isinstance(each, Path)]
    if (twice := pandas.Index(paths).duplicated()).any():
        raise ValueError(f"{paths[twice.argmax()]}: is given twice.")
    return sources


def read_rows(sources: Any, var: str, missing: Sequence[float]) -> xarray.Dataset:
    """`observed`, `longitude`, `latitude`, any `depth` and `time`, and the rest."""
    tables = [
        _rows(opened_source(each, var), var, missing) for each in expanded(sources)
    ]
    if not tables:
        raise ValueError("No observations were given.")
    first = tables[0]
    if len(tables) == 1:
        return first
    for table in tables:
        units = {str(x["observed"].attrs.get("units")) for x in (first, table)}
        if len(units) > 1:
            raise ValueError(
                f"{table.attrs['source']}: its units differ from those of "
                f"{first.attrs['source']}: {' and '.join(sorted(units))}."
            )
    blocks = [
        {str(name): x.values for name, x in table.variables.items()}
        | {"status": table["observed"].values}
        for table in tables
    ]
    columns = stacked(blocks)
    del columns["status"]
    attributes = {
        name: x.attrs for each in tables for name, x in each.variables.items()
    }
    source = f"{first.attrs['source']} and {len(tables) - 1:,} more"
    return xarray.Dataset(
        {name: ("obs", x, attributes[name]) for name, x in columns.items()},
        attrs=first.attrs | {"source": source},
    )


def read_places(source: Source) -> xarray.Dataset:
    """The same for rows that need have no value, such as planned observations."""
    dataset = opened_source(source)
    label = str(dataset.encoding.get("source", "observations"))
    sizes: dict = {}
    axes = [x for x in dataset.indexes if re.fullmatch(f"time|{_DEPTHS}", str(x))]
    for name in ("observed", *axes, *find_positions(dataset, label).values()):
        sizes |= dataset[name].sizes if name in dataset else {}
    blank = xarray.Variable(tuple(sizes), np.zeros(tuple(sizes.values())))
    rows = _rows(dataset.assign(observed=blank), "observed", (np.nan,))
    return rows.assign_attrs(variable=dataset.attrs.get("variable"))


def opened_source(source: Any, var: str = "observed") -> xarray.Dataset:
    if isinstance(source, xarray.DataArray):
        return source.to_dataset(name=var)
    if not isinstance(source, str | os.PathLike):
        return as_dataset(source)
    if is_netcdf(path := Path(source)):
        with opened(path, path) as root:
            argo = is_argo(root)
        if argo:
            return read_argo(path)
    return read_observations(path)


def _rows(
    dataset: xarray.Dataset, var: str, missing: Sequence[float]
) -> xarray.Dataset:
    encoding = dataset.encoding
    source = str(encoding.get("source", "observations"))
    name = find_quantity(dataset, var, source)
    dataset = with_times(dataset, dataset[name].dims, source)
    dataset.encoding = encoding
    found = load_observations(dataset, name, None, missing)
    if "lon" not in found.positions:
        raise ValueError(f"{source}: needs positions named `lon` and `lat`.")
    lines = encoding.get("lines")
    if (beyond := np.abs(found.positions["lat"]) > 90).any():
        raise ValueError(
            f"{place(source, int(beyond.argmax()), lines)}: the latitude is beyond a "
            "pole. Are longitude and latitude swapped?"
        )
    rows = found.metadata.assign(
        {
            POSITION_NAMES[axis]: ("obs", values, AXIS_ATTRIBUTES[axis])
            for axis, values in found.positions.items()
        }
    )
    if "observed" in rows:
        rows = rows.rename(observed="input_observed")
    rows["observed"] = "obs", found.values, found.attributes
    rows.attrs = {"source": source, "variable": name}
    rows.attrs["system"] = str(dataset.attrs.get("system", "table"))
    return with_depths(rows, missing, lines)


def with_times(dataset: xarray.Dataset, dims: tuple, source: str) -> xarray.Dataset:
    """With real dates as `time`, from one column or from several."""
    if (name := find_time(dataset, dims)) is None:
        return dataset
    named = {plain(str(each)): str(each) for each in dataset.variables}
    variable = dataset.variables[name]
    text = variable.values.flat[0] if variable.size else ""
    parts = {
        part: dataset[named[word]].broadcast_like(dataset[name]).values
        for word, part in _DATE_PARTS.items()
        if word in named and plain(name) == "year" and variable.ndim == 1
    }
    if "month" in parts or "yearday" in parts:
        days = pandas.to_timedelta(parts.pop("yearday", 1) - 1, "D")
        usual = {"day": 15} if "month" in parts else {"month": 1, "day": 1}
        dates = pandas.to_datetime(pandas.DataFrame(usual | parts), errors="coerce")
        times = (dates if "month" in parts else dates + days).to_numpy().astype("M8[s]")
    elif (
        "date" in named
        and variable.dtype.kind in "fiu"
        and plain(name) == "time"
        and "since" not in str(variable.attrs.get("units"))
    ):
        raise ValueError(f"{source}: beside a date, write {name!r} as 15:30.")
    else:
        if "date" in named and re.match(r"\d?\d:\d\d", str(text)):
            both = labels(dataset[named["date"]].values) + " " + labels(variable.values)
            dataset = dataset.assign({name: variable.copy(data=both)})
        times = read_times(dataset, name, source)[0]
    dataset = dataset.drop_vars({name, "time"} & set(dataset.variables))
    return dataset.assign(time=xarray.Variable(variable.dims, times))


def with_depths(
    rows: xarray.Dataset, missing: Sequence[float], lines: list[int] | None
) -> xarray.Dataset:
    """With `depth` in metres. A pressure stays as `sea_pressure`, in decibars."""

    def take(words: str) -> tuple[NDArray, dict] | None:
        nonlocal rows
        names = [str(k) for k in rows.variables if re.fullmatch(words, plain(str(k)))]
        if not names:
            return None
        column, rows = rows[names[0]], rows.drop_vars(names[0])
        where = f"{rows.attrs['source']}, {names[0]!r}"
        values = to_numbers(column.values, where, lines)
        values[is_declared(values, missing)] = np.nan
        if column.attrs.get("units", "") not in ("", "-") and not (
            metres(column.attrs) or decibars(column.attrs)
        ):
            raise ValueError(
                f"{where}: {column.attrs['units']!r} is not a known unit of depth or "
                "pressure. Use m or dbar."
            )
        return values, column.attrs

    depth, pressure = take(_DEPTHS), take(_PRESSURES)
    if depth and decibars(depth[1]):
        depth, pressure = None, depth
    found = np.full(rows.sizes["obs"], np.nan)
    if depth:
        found = depth[0] * (metres(depth[1]) or 1)
        if (found < 0).sum() > (found > 0).sum():
            found = np.abs(found)
            rows.attrs["notes"] = "The depths are negative, and are taken as heights."
    if pressure:
        dbar = pressure[0] * (decibars(pressure[1]) or 1)
        rows["sea_pressure"] = "obs", dbar, {"units": "dbar"}
        found = np.where(
            np.isnan(found), depth_of(dbar, rows["latitude"].values), found
        )
    if depth or pressure:
        sound = (found > -5) & (found < _DEEPEST)
        attributes = {"standard_name": "depth", "units": "m", "positive": "down"}
        rows["depth"] = "obs", np.where(sound, found.clip(0), np.nan), attributes
    return rows
