"""Depths in metres, from a depth, a pressure or a height in any units."""

from typing import NamedTuple

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io._standard._fills import far_from_the_rest, is_usual_fill
from jaxobs.io._standard._names import plain
from jaxobs.io._standard._pressure import (
    PlainPressure,
    depth_from_pressure,
    read_pressure,
)
from jaxobs.io._standard._table import Part, Table
from jaxobs.io._standard._units import size_in
from jaxobs.io._standard._vertical_columns import (
    ABOVE_THE_SURFACE,
    DEEPEST,
    Level,
    read_levels,
    refuse_loose_names,
    units_of,
    vertical_columns,
)

DEPTH_ATTRIBUTES = {"standard_name": "depth", "units": "m", "positive": "down"}

_MID_LATITUDE = 45.0  # For turning pressure into depth where there is no latitude.


def read_vertical(
    table: Table, of: str, lat: NDArray | None, plain_pressure: PlainPressure
) -> Part:
    """Read `depth` (m), `sea_pressure` (dbar), `pressure` (of air, hPa) and `height`.

    A sea pressure also gives a depth. `of` is the observed variable, and
    `plain_pressure` is the unit of a column that is only called pressure.
    """
    depth, height, sea_pressure, air_pressure = _read_verticals(
        table, of, plain_pressure
    )
    if not (depth or sea_pressure or air_pressure or height):
        refuse_loose_names(table)

    columns, origins = {}, {}
    if sea_pressure:
        latitude = np.full(table.count, np.nan) if lat is None else lat
        latitude = np.nan_to_num(latitude, nan=_MID_LATITUDE)
        from_pressure = Level(
            sea_pressure.name, depth_from_pressure(sea_pressure.values, latitude)
        )
        if depth and _is_bottom_depth(table, depth, from_pressure, latitude):
            depth = None
        metres, origins["depth"] = _filled_from_pressure(depth, from_pressure)
        columns["depth"] = xarray.Variable("obs", metres, DEPTH_ATTRIBUTES)
    elif depth:
        origins["depth"] = [depth.name]
        columns["depth"] = xarray.Variable("obs", depth.values, DEPTH_ATTRIBUTES)
    others = {
        "sea_pressure": (sea_pressure, "dbar"),
        "pressure": (air_pressure, "hPa"),
        "height": (height, "m"),
    }
    for key, (level, units) in others.items():
        if level:
            columns[key] = xarray.Variable("obs", level.values, {"units": units})
            origins[key] = [level.name]
    return Part(
        columns,
        origins,
        [x.name for x in (depth, sea_pressure, air_pressure, height) if x],
    )


class _Verticals(NamedTuple):
    """The one column, if any, that a file has of each vertical coordinate."""

    depth: Level | None
    height: Level | None
    sea_pressure: Level | None
    air_pressure: Level | None


def _read_verticals(table: Table, of: str, plain_pressure: PlainPressure) -> _Verticals:
    """Read each kind of vertical coordinate. Heights under water become depths."""
    names = vertical_columns(table, of)
    depths = [_read_depth(table, name) for name in names["depth"]]
    depth = _agreed_level(table, "depth", depths)
    heights = [_read_height(table, name) for name in names["height"]]
    height = _agreed_level(table, "height", heights)
    of_the_sea, of_the_air = [], []
    for name in names["pressure"]:
        pressure, is_sea = read_pressure(table, name, plain_pressure, depth)
        if is_sea:
            of_the_sea.append(pressure)
        else:
            of_the_air.append(pressure)
    sea_pressure = _agreed_level(table, "pressure", of_the_sea)
    air_pressure = _agreed_level(table, "pressure", of_the_air)

    # If the user named only one of these two, the other is set aside.
    user_chose = table.user_columns.keys() & {"depth", "pressure"}
    if user_chose == {"depth"}:
        sea_pressure = None
    elif user_chose == {"pressure"} and sea_pressure:
        depth = None
    if height and not (depth or sea_pressure):
        is_under_water = (height.values < 0).any() and not (height.values > 0).any()
        if is_under_water:
            depth = Level(height.name, np.abs(height.values))
            height = None
    return _Verticals(depth, height, sea_pressure, air_pressure)


def _filled_from_pressure(
    depth: Level | None, from_pressure: Level
) -> tuple[NDArray, list[str]]:
    """Return the depths, with gaps filled from the pressure, and their columns."""
    if depth is None:
        return from_pressure.values, [from_pressure.name]
    gaps = np.isnan(depth.values) & np.isfinite(from_pressure.values)
    names = [depth.name, from_pressure.name] if gaps.any() else [depth.name]
    return np.where(gaps, from_pressure.values, depth.values), names


def _read_depth(table: Table, name: str) -> Level:
    """Return a column as metres below the surface, whichever way it counts."""
    values, metres_per_unit = read_levels(table, name, "m", units_of(table, name, "m"))
    usable = values[table.counted]
    is_upwards = (usable < 0).sum() > (usable > 0).sum()
    if is_upwards and str(table.attributes(name).get("positive")).lower() != "up":
        table.notes.append("The depths are negative, and are taken as heights.")
    metres = values * (-metres_per_unit if is_upwards else metres_per_unit)
    possible = (metres > -ABOVE_THE_SURFACE) & (metres < DEEPEST)
    remedy = f"If it is not in metres, give its `units` (--units {name + '=cm'!r})."
    is_absent = np.isnan(
        table.without_impossible(name, values, possible, "a depth here", remedy)
    )
    return Level(name, np.where(is_absent, np.nan, np.abs(metres.clip(0))))


def _read_height(table: Table, name: str) -> Level:
    """Return a column as metres upwards, without its fills."""
    metres_per_unit = size_in("m", units_of(table, name, "m")) or 1
    values = table.numbers(name)
    suspect = is_usual_fill(values) & ((values <= -999) | (values >= 9999))
    fills = far_from_the_rest(values, suspect) | (np.abs(values) >= 1e30)
    return Level(
        name,
        table.without_impossible(name, values, ~fills, "a height") * metres_per_unit,
    )


def _are_close(first: NDArray, second: NDArray) -> bool:
    """Say whether two columns agree, as a nominal depth does with a measured one."""
    both = np.isfinite(first + second)
    close = np.abs(first - second)[both] <= 5 + 0.1 * np.abs(second[both])
    return not both.any() or bool(close.mean() > 0.8)


def _agreed_level(table: Table, role: str, levels: list[Level]) -> Level | None:
    """Return the first of several columns that say the same, and refuse any others."""
    if not all(_are_close(level.values, levels[0].values) for level in levels[1:]):
        table.refuse_rivals(role, [level.name for level in levels])
    return levels[0] if levels else None


def _is_bottom_depth(table: Table, depth: Level, measured: Level, lat: NDArray) -> bool:
    """Say whether a column of depths is the bottom's, and not the samples'.

    `measured` are the depths that the pressure gives. A column that neither agrees with
    those nor lies below them is refused.
    """
    rows = table.counted & np.isfinite(depth.values + measured.values)
    stated = depth.values[rows]
    sampled = measured.values[rows]
    is_declared = table.attributes(depth.name).get("standard_name") == "depth"
    if is_declared or _are_close(stated, sampled):
        return False
    # The rows at one latitude are taken for one cast, whose bottom has one depth.
    casts = pandas.DataFrame({"depth": stated, "pressure": sampled}).groupby(lat[rows])
    depth_counts, pressure_counts = np.asarray(casts.nunique()).T
    is_profile = pressure_counts > 1
    is_fixed = is_profile.any() and np.mean(depth_counts[is_profile] == 1) > 0.8
    is_below = np.mean(stated > 0.98 * sampled - 2) > 0.95
    is_surely_sea = (
        bool(table.units(measured.name)) or plain(measured.name) != "pressure"
    )
    if not (is_below and (is_fixed or is_surely_sea)):
        raise ValueError(
            f"{table.source}: {depth.name!r} and {measured.name!r} disagree on the "
            "depth of the samples. Choose with `columns` (--column "
            f"depth={depth.name!r}, or --column pressure={measured.name!r})."
        )
    if not table.raw.encoding.get("has_standard_names"):
        table.notes.append(
            f"{depth.name!r} lies below the samples, and is taken for the bottom's. "
            f"Their depths come from {measured.name!r}."
        )
    return True
