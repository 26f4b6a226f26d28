"""A map's observations: reading them, and setting aside the rows not to be used."""

import dataclasses
import re
from typing import Any, Literal

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs._status import Status
from jaxobs.io._datasets import GroupKeys
from jaxobs.io._files import labels
from jaxobs.io._standard import ReadingOptions, find_variable
from jaxobs.xr._common import (
    Observations,
    check_present,
    columns_of,
    load_observations,
    numbered,
)
from jaxobs.xr._mapping._options import MapOptions

# The columns that tell the rows of two variables, or of a current, apart.
COMPONENT, BEARING = "component", "bearing"
_CRUISES = (
    r"(cruise|float|platform|expedition|mooring|buoy|drifter|glider)"
    r"(_?(id|name|no|number|code))?|expocode|wmo(_?(id|number))?"
)
# Depths are of one level if they span at most so many metres, and this share of theirs.
_LEVEL_METRES, _LEVEL_SHARE = 15.0, 0.2


def read_map_data(
    sources: Any, var: str | None, options: MapOptions, reading: ReadingOptions
) -> Observations:
    """Read the observations. Their time and depth must be clear only if needed."""
    data = load_observations(
        sources, var, reading, noise=options.noise_column, unneeded=unneeded(options)
    )
    if options.levels is not None and "depth" not in data.metadata:
        raise ValueError(
            f"{data.source}: `levels` needs a `depth` or a `pressure`. If it has "
            "another name, give `columns` (--column depth=NAME)."
        )
    if options.years is not None:
        data = _within_years(data, *options.years)
    is_modelled = {"depth", "sea_pressure"} & {
        x for x in options.covariates if isinstance(x, str)
    }
    if options.levels is None and not (options.pool_depths or is_modelled):
        _refuse_many_depths(data, options)
    return data


def unneeded(options: MapOptions) -> list[Literal["time", "depth"]]:
    needs_time = options.years or (options.by and options.by.needs_time)
    needs_time = needs_time or options.times is not None
    return [*["depth"] * (options.levels is None), *["time"] * (not needs_time)]  # pyright: ignore[reportReturnType]


def _within_years(data: Observations, first: int, last: int) -> Observations:
    try:
        check_present(GroupKeys.parse("year"), data.metadata)
    except ValueError:
        raise ValueError(
            f"{data.source}: `years` needs a `time` or a `date`."
        ) from None
    year = columns_of(data.metadata, {"year": ""})[0].astype(float)
    is_kept = (year >= first) & (year <= last)
    if not (is_kept & np.isfinite(data.values)).any():
        raise ValueError(
            f"{data.source}: no value is of the years {first} to {last}. Its times run "
            f"from {np.nanmin(year):g} to {np.nanmax(year):g}."
        )
    return set_aside(data, ~is_kept, Status.OUTSIDE)


def _refuse_many_depths(data: Observations, options: MapOptions) -> None:
    depth = data.metadata.get("depth")
    if depth is None or depth.dtype.kind not in "fiu":
        return
    depths = depth.values[np.isfinite(depth.values + data.values)]
    if depths.size and np.ptp(depths) > _LEVEL_METRES + _LEVEL_SHARE * np.median(
        depths
    ):
        raise ValueError(
            f"{data.source}: its depths run from {depths.min():.4g} to "
            f"{depths.max():.4g} m, which is not one level. Give the depths to map as "
            "`levels` (--levels 10,100). To make one map of them all, as for samples "
            "at the sea floor, give `pool_depths` (--pool-depths)."
        )


def set_aside(data: Observations, chosen: NDArray, status: Status) -> Observations:
    chosen = chosen & np.isfinite(data.values)
    return dataclasses.replace(
        data,
        values=np.where(chosen, np.nan, data.values),
        given_status=np.where(chosen, status, data.given_status).astype(np.int8),
    )


def copies(data: Observations, *kinds: NDArray) -> NDArray:
    """Mark the rows that repeat an earlier one's place, time, kinds and value."""
    metadata, is_known = data.metadata, np.isfinite(data.values)
    when = [metadata[name].values for name in ("depth", "time") if name in metadata]
    place = numbered(*data.positions.values(), *kinds, *when)[0]
    row, first = numbered(place, data.values)
    is_copy = is_known & (first[row] != np.arange(row.size))
    # A series whose times are missing or rounded repeats its values by chance.
    distinct = np.bincount(place, is_known & ~is_copy)
    return is_copy & (distinct[place] == 1)


def labels_of(data: Observations, column: str) -> NDArray:
    """Number the rows by their value of a column. All the blanks share a number."""
    name = find_variable(data.metadata, column, data.source)
    return pandas.factorize(labels(data.metadata[name].values), sort=True)[0]


def offset_column(data: Observations, options: MapOptions) -> str | None:
    """Return the column whose values each share an error, if there is one."""
    if not options.has("offsets"):
        if options.offset_variance is not None:
            raise ValueError("`offset_variance` needs `offset_by`.")
        return None
    if options.offset_by is not None:
        return find_variable(data.metadata, options.offset_by, data.source)
    is_argo = {"cycle_number", "data_mode"} <= set(data.metadata)
    for name in map(str, data.metadata.variables):
        is_named = re.fullmatch(_CRUISES, re.sub(r"\W+", "_", name.lower()).strip("_"))
        if is_named or (is_argo and name == "station"):
            sizes = np.bincount(labels_of(data, name), np.isfinite(data.values))
            if np.count_nonzero(sizes > 1) > 1:
                return name
    if options.offset_variance is not None:
        raise ValueError("`offset_variance` needs `offset_by`.")
    return None


def with_rows_set_aside(
    obs: xarray.Dataset, data: Observations, *, in_logarithms: bool
) -> xarray.Dataset:
    """Give back their values and their status to the rows that were set aside.

    A value that was moved to a bound gets its own back too.
    """
    values = data.given_values
    if in_logarithms:  # A bad value need not have a logarithm.
        values = np.log(np.maximum(values, np.finfo(float).tiny))
    is_restored = data.is_set_aside | (np.isfinite(data.values) & (not in_logarithms))
    restored = {
        name: obs[name].copy(
            data=np.where(rows, given, obs[name]).astype(obs[name].dtype)
        )
        for name, rows, given in (
            ("observed", is_restored, values),
            ("status", data.is_set_aside, data.given_status),
        )
    }
    return obs.assign(restored)


def notes_on_rows_set_aside(data: Observations) -> list[str]:
    """Count those rows, for a result whose rows are levels and not samples."""
    reasons = {
        Status.REJECTED: "are flagged as bad",
        Status.OUTSIDE: "are not of the years asked for",
    }
    return [
        f"{count:,} values {reason}, and were left out."
        for status, reason in reasons.items()
        if (count := np.count_nonzero(data.given_status == status))
    ]
