"""Positions in degrees east and north, or on a plane, checked against their ranges."""

import re
from collections.abc import Mapping

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._standard._angles import read_degrees, without_remote_fills
from jaxobs.io._standard._axes import (
    AXIS_ATTRIBUTES,
    FULL_NAMES,
    SWAPPED,
    describe_no_positions,
    positions_if_any,
)
from jaxobs.io._standard._fills import is_usual_fill
from jaxobs.io._standard._hemispheres import LIMITS
from jaxobs.io._standard._roles import POSITIONS
from jaxobs.io._standard._table import Part, Table
from jaxobs.io._tables import describe_row

_ENOUGH_TENTHS = 15  # 0.6 to this power is the chance of taking degrees for minutes.


def read_positions(table: Table, of: str | None) -> Part:
    """Read `lon` and `lat`, or else `x` and perhaps `y`, of the variable `of`."""
    user_axes = {
        axis: table.user_columns[axis]
        for axis in POSITIONS
        if axis in table.user_columns
    }
    names = positions_if_any(
        table.raw, table.source, of, among=table.free, user_axes=user_axes
    )
    if not names:
        _note_a_lone_axis(table, user_axes)
    positions, origins = {}, {}
    for axis, name in names.items():
        if axis in LIMITS:
            positions[axis], origins[axis] = read_degrees(table, axis, name)
        else:
            values = table.numbers(name, with_missing=True)
            positions[axis] = without_remote_fills(table, name, values)
            origins[axis] = [name]
    if "lon" in names:
        _refuse_swapped(table, positions["lon"], positions["lat"])
        positions = {
            axis: _checked_degrees(table, axis, names[axis], x)
            for axis, x in positions.items()
        }
        _refuse_hidden_minutes(table, positions, origins)
    columns = {
        axis: xarray.Variable("obs", values, AXIS_ATTRIBUTES[axis])
        for axis, values in positions.items()
    }
    replaced = [name for axis_origins in origins.values() for name in axis_origins]
    return Part(columns, origins, replaced)


def _note_a_lone_axis(table: Table, user_axes: Mapping[str, str]) -> None:
    """Note an axis that lacks its partner, or refuse the file if the user named one."""
    if user_axes:
        raise ValueError(describe_no_positions(table.source, table.names))
    for axis, other in (("lon", "lat"), ("lat", "lon"), ("y", "x")):
        if names := table.columns_named(axis):
            table.notes.append(
                f"{names[0]!r} is not read as `{axis}`, for lack of `{other}`."
            )


def _checked_degrees(table: Table, axis: str, name: str, degrees: NDArray) -> NDArray:
    """Return longitudes or latitudes, and refuse those that are not on the globe."""
    remedy = (
        f"{SWAPPED} If it is degrees and minutes in one number, give `units` "
        f"(--units {name + '=ddmm.mm'!r})."
    )
    possible = np.abs(degrees) <= LIMITS[axis]
    degrees = table.without_impossible(
        name, degrees, possible, f"a {FULL_NAMES[axis]}", remedy
    )
    return degrees.clip(-90, 90) if axis == "lat" else degrees


def _refuse_swapped(table: Table, lon: NDArray, lat: NDArray) -> None:
    """Refuse a latitude that can only be a longitude, if the longitudes allow that."""
    beyond = (np.abs(lat) > LIMITS["lat"]) & (np.abs(lat) <= 360) & table.counted
    if not beyond.any():
        return
    beyond &= ~is_usual_fill(lat)
    is_common = beyond.any() and (table.is_hand_typed or beyond.mean() > 0.1)
    if is_common and not ((np.abs(lon) > 90) & ~is_usual_fill(lon)).any():
        index = int(beyond.argmax())
        raise ValueError(
            f"{describe_row(table.source, index, table.lines)}: the latitude is "
            f"{lat[index]:g}. {SWAPPED}"
        )


def _refuse_hidden_minutes(
    table: Table, positions: dict[str, NDArray], origins: dict[str, list[str]]
) -> None:
    """Refuse degrees whose decimals never reach .6, as when 40.59 stands for 40°59'.

    The data of a small bay may lie like that by chance. So only the tenths of a degree
    count that the data pass through on their way to a higher whole degree.
    """
    passed_tenths = []
    for axis, values in positions.items():
        name = origins[axis][0]
        is_one_number = len(origins[axis]) == 1 and table.holds_numbers(name)
        is_stated = re.search(r"dec|mm|rad|degrees_", table.heading(name).lower())
        is_in_doubt = table.is_hand_typed and is_one_number and not is_stated
        if not is_in_doubt or table.has_given_units(name):
            return
        sample = np.abs(values[:: 1 + values.size // 10_000])
        tenths = np.unique((10 * sample[np.isfinite(sample)] + 1e-9).astype(int))
        if (tenths % 10 >= 6).any():
            return
        is_below_last_degree = tenths // 10 < tenths.max(initial=0) // 10
        passed_tenths += list(tenths[is_below_last_degree] % 10)
    if len(passed_tenths) >= _ENOUGH_TENTHS and len(set(passed_tenths)) >= 5:
        lon, lat = origins["lon"][0], origins["lat"][0]
        raise ValueError(
            f"{table.source}: the decimals of {lon!r} and {lat!r} never reach .6, so "
            "they look like minutes. Say what they are with `units` (--units "
            f"{lon + '=dd.mm'!r} --units {lat + '=dd.mm'!r}, or degrees)."
        )
