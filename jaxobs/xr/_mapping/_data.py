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
from jaxobs.io._files import by_count, count_of, labels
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
COMPONENT = "component"
BEARING = "bearing"
_CRUISE_NAMES = (
    r"(cruise|float|platform|expedition|mooring|buoy|drifter|glider)"
    r"(_?(id|name|no|number|code))?|expocode|wmo(_?(id|number))?"
)
# Depths are of one level if they span at most these metres plus this share of theirs.
_LEVEL_METRES = 15.0
_LEVEL_SHARE = 0.2


def read_map_data(
    sources: Any, var: str | None, options: MapOptions, reading: ReadingOptions
) -> Observations:
    """Read one variable's observations, and check that their depths suit the map."""
    data = load_observations(
        sources,
        var,
        reading,
        noise=options.noise_column,
        unneeded=unneeded_columns(options),
    )
    if options.levels is not None and "depth" not in data.metadata:
        raise ValueError(
            f"{data.source}: `levels` needs a `depth` or a `pressure`. If it has "
            "another name, give `columns` (--column depth=NAME)."
        )
    if options.years is not None:
        data = _set_aside_other_years(data, *options.years)
    depth_is_covariate = any(
        isinstance(covariate, str) and covariate in ("depth", "sea_pressure")
        for covariate in options.covariates
    )
    if options.levels is None and not (options.pool_depths or depth_is_covariate):
        _refuse_many_depths(data)
    return data


def unneeded_columns(options: MapOptions) -> list[Literal["time", "depth"]]:
    """Return which of the depth and the time the map ignores, so may be unclear."""
    names: list[Literal["time", "depth"]] = []
    if options.levels is None:
        names.append("depth")
    keys_need_time = options.by and options.by.needs_time
    if not (options.years or keys_need_time or options.times is not None):
        names.append("time")
    return names


def _set_aside_other_years(data: Observations, first: int, last: int) -> Observations:
    """Give the rows outside some years no value, and the status `outside`."""
    try:
        check_present(GroupKeys.parse("year"), data.metadata)
    except ValueError:
        raise ValueError(
            f"{data.source}: `years` needs a `time` or a `date`."
        ) from None
    year = columns_of(data.metadata, {"year": ""})[0].astype(float)
    is_known = np.isfinite(data.values)
    is_within = (year >= first) & (year <= last)
    if not (is_within & is_known).any():
        raise ValueError(
            f"{data.source}: no value is of the years {first} to {last}. Its times run "
            f"from {np.nanmin(year):g} to {np.nanmax(year):g}."
        )
    is_set_aside = is_known & ~is_within
    status = np.where(is_set_aside, Status.OUTSIDE, data.given_status)
    return dataclasses.replace(
        data,
        values=np.where(is_set_aside, np.nan, data.values),
        given_status=status.astype(np.int8),
    )


def _refuse_many_depths(data: Observations) -> None:
    """Raise an error if the rows' depths are too far apart to be one level."""
    column = data.metadata.get("depth")
    if column is None or column.dtype.kind not in "fiu":
        return
    depths = column.values[np.isfinite(column.values) & np.isfinite(data.values)]
    if not depths.size:
        return
    if np.ptp(depths) > _LEVEL_METRES + _LEVEL_SHARE * np.median(depths):
        raise ValueError(
            f"{data.source}: its depths run from {depths.min():.4g} to "
            f"{depths.max():.4g} m, which is not one level. Give the depths to map as "
            "`levels` (--levels 10,100). To make one map of them all, as for samples "
            "at the sea floor, give `pool_depths` (--pool-depths)."
        )


def find_copies(data: Observations, *kinds: NDArray) -> NDArray:
    """Mark the rows that repeat an earlier one's place, time, `kinds` and value."""
    metadata = data.metadata
    is_known = np.isfinite(data.values)
    depth_and_time = [
        metadata[name].values for name in ("depth", "time") if name in metadata
    ]
    place, _ = numbered(*data.positions.values(), *kinds, *depth_and_time)
    group, first_row = numbered(place, data.values)
    is_repeat = is_known & (first_row[group] != np.arange(group.size))
    # A series whose times are missing or rounded repeats its values by chance.
    distinct_values = np.bincount(place, is_known & ~is_repeat)
    return is_repeat & (distinct_values[place] == 1)


def number_by_column(data: Observations, column: str) -> NDArray:
    """Number the rows by their value of a column. All the blanks share a number."""
    name = find_variable(data.metadata, column, data.source)
    return pandas.factorize(labels(data.metadata[name].values), sort=True)[0]


def offset_column(data: Observations, options: MapOptions) -> str | None:
    """Return the column whose values each share an error, if there is one."""
    name = None
    if options.has("offsets"):
        if options.offset_by is not None:
            return find_variable(data.metadata, options.offset_by, data.source)
        name = _guess_cruise_column(data)
    if name is None and options.offset_variance is not None:
        raise ValueError("`offset_variance` needs `offset_by`.")
    return name


def _guess_cruise_column(data: Observations) -> str | None:
    """Return the first column with a usual name and two cruises of several rows."""
    is_argo = {"cycle_number", "data_mode"} <= set(data.metadata)
    for name in map(str, data.metadata.variables):
        plain_name = re.sub(r"\W+", "_", name.lower()).strip("_")
        if re.fullmatch(_CRUISE_NAMES, plain_name) or (is_argo and name == "station"):
            sizes = np.bincount(number_by_column(data, name), np.isfinite(data.values))
            if np.count_nonzero(sizes > 1) > 1:
                return name
    return None


def restore_rows_set_aside(
    obs: xarray.Dataset, data: Observations, *, in_logarithms: bool
) -> xarray.Dataset:
    """Give back their values and their status to the rows that were set aside.

    A value that was moved to a bound gets its own back too.
    """
    if in_logarithms:  # A bad value need not have a logarithm.
        values = np.log(np.maximum(data.given_values, np.finfo(float).tiny))
        is_restored = data.is_set_aside
    else:
        values = data.given_values
        is_restored = data.is_set_aside | np.isfinite(data.values)

    def restore(name: str, is_chosen: NDArray, originals: NDArray) -> xarray.DataArray:
        column = obs[name]
        return column.copy(
            data=np.where(is_chosen, originals, column).astype(column.dtype)
        )

    return obs.assign(
        observed=restore("observed", is_restored, values),
        status=restore("status", data.is_set_aside, data.given_status),
    )


def notes_on_rows_set_aside(data: Observations) -> list[str]:
    """Count the rows that were set aside, for a result that has no row for each."""
    reasons = {
        Status.REJECTED: "flagged as bad",
        Status.OUTSIDE: "not of the years asked for",
    }
    notes = []
    for status, reason in reasons.items():
        if count := np.count_nonzero(data.given_status == status):
            notes.append(
                f"{count_of(count, 'value')} {by_count(count, 'is', 'are')} {reason}, "
                f"and {by_count(count, 'was', 'were')} left out."
            )
    return notes
