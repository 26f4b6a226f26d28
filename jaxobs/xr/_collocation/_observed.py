"""Observations as rows with a place, a depth and a time, whatever they came as."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io._datasets._departures import POSITION_NAMES
from jaxobs.io._standard._axes import (
    AXIS_ATTRIBUTES,
    DEPTH_NAMES,
    PRESSURE_NAMES,
    SWAPPED,
    find_positions,
    is_vertical,
    says_vertical,
)
from jaxobs.io._standard._calendars import find_time, read_times
from jaxobs.io._standard._dates import with_clock
from jaxobs.io._standard._names import plain
from jaxobs.io._tables._cells import (
    Lines,
    is_declared,
    is_usual_fill,
    place,
    to_numbers,
)
from jaxobs.xr._collocation._seawater import decibars, depth_of, find_quantity, metres
from jaxobs.xr._common._observations import load_observations
from jaxobs.xr._common._sources import (
    Reading,
    Source,
    expanded,
    joined,
    opened_source,
    source_of,
)

_DATE_PARTS = {part: part for part in ("year", "month", "day", "hour", "minute")}
_DATE_PARTS |= {"mon": "month", "mm": "month", "dd": "day"}
_DATE_PARTS |= dict.fromkeys(("doy", "day_of_year", "yearday", "yday"), "yearday")
_DEEPEST = 11_500


def read_rows(sources: Any, var: str, reading: Reading) -> xarray.Dataset:
    """`observed`, `longitude`, `latitude`, any `depth` and `time`, and the rest."""
    datasets = (opened_source(each, reading, var) for each in expanded(sources))
    return joined([_rows(each, var, reading.missing) for each in datasets])


def read_places(source: Source) -> xarray.Dataset:
    """The same for rows that need have no value, such as planned observations."""
    dataset = opened_source(source)
    label = source_of(dataset)
    sizes: dict = {}
    axes = [
        x
        for x in map(str, dataset.indexes)
        if x == "time" or is_vertical(x, dataset[x].attrs)
    ]
    for name in ("observed", *axes, *find_positions(dataset, label).values()):
        sizes |= dataset[name].sizes if name in dataset else {}
    blank = xarray.Variable(tuple(sizes), np.zeros(tuple(sizes.values())))
    rows = _rows(dataset.assign(observed=blank), "observed", (np.nan,))
    return rows.assign_attrs(variable=dataset.attrs.get("variable"))


def _rows(
    dataset: xarray.Dataset, var: str, missing: Sequence[float]
) -> xarray.Dataset:
    encoding = dataset.encoding
    source = source_of(dataset)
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
            f"pole. {SWAPPED}"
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
    rows.attrs = {"source": source, "variable": name, "notes": "\n".join(found.notes)}
    return with_depths(rows, missing, lines)


def with_times(dataset: xarray.Dataset, dims: tuple, source: str) -> xarray.Dataset:
    """With real dates as `time`, from one column or from several."""
    if (name := find_time(dataset, dims)) is None:
        return dataset
    named = {plain(str(each)): str(each) for each in dataset.variables}
    variable = dataset.variables[name]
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
        if "date" in named and variable.dtype.kind in "OSU" and variable.ndim == 1:
            both = with_clock(dataset[named["date"]].values, variable.values)
            if both is not None:
                dataset = dataset.assign({name: variable.copy(data=both)})
        times = read_times(dataset, name, source)[0]
    dataset = dataset.drop_vars({name, "time"} & set(dataset.variables))
    return dataset.assign(time=xarray.Variable(variable.dims, times))


def with_depths(
    rows: xarray.Dataset, missing: Sequence[float], lines: Lines
) -> xarray.Dataset:
    """With `depth` in metres. A pressure stays as `sea_pressure`, in decibars."""

    def called(words: str) -> list[str]:
        return [str(k) for k in rows.variables if re.fullmatch(words, plain(str(k)))]

    def take(names: list[str]) -> tuple[NDArray, dict] | None:
        nonlocal rows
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

    depth = take(called("depth") or called(DEPTH_NAMES))
    pressure = take(called("pressure") or called(PRESSURE_NAMES))
    if not (depth or pressure):
        others = rows.drop_vars("observed", errors="ignore").variables
        depth = take([str(k) for k, x in others.items() if says_vertical(x.attrs)])
    if depth and decibars(depth[1]):
        depth, pressure = None, depth
    found = np.full(rows.sizes["obs"], np.nan)
    if depth:
        found = depth[0] * (metres(depth[1]) or 1)
        real = found[~is_usual_fill(found)]
        if (real < 0).sum() > (real > 0).sum():
            found, note = (
                np.abs(found),
                "The depths are negative, and are taken as heights.",
            )
            rows.attrs["notes"] = f"{rows.attrs.get('notes', '')}\n{note}".strip()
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
