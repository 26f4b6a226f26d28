"""Depths in metres, from a depth, a pressure or a height in any units."""

import re
from typing import Literal, NamedTuple

import gsw
import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io._standard._fills import (
    far_from_the_rest,
    is_usual_fill,
    looks_like_a_fill,
)
from jaxobs.io._standard._names import plain, words_of
from jaxobs.io._standard._roles import (
    LOOSE,
    SURE,
    VERTICALS,
    is_about_another_column,
    named_role,
)
from jaxobs.io._standard._table import Part, Table
from jaxobs.io._standard._units import are_units, size_in

PlainPressure = Literal["dbar", "hPa"]

DEPTH_ATTRIBUTES = {"standard_name": "depth", "units": "m", "positive": "down"}

_DEEPEST = 11_500  # Metres or decibars.
_ABOVE_THE_SURFACE = 5  # A sensor at the surface may read as low as minus this.
_HIGHEST_AIR_PRESSURE = 1100  # hPa.
_SEA_LEVEL_PRESSURES, _USUAL_SEA_LEVEL_PRESSURES = (870, 1085), (1003, 1035)
_OF_THE_AIR = ("hPa", "mbar", "Pa", "kPa")
_OF_THE_SEA = r"pres|ctd\w*|prs|pr_?[ds]?_?[me]|sea_\w*|water_\w*"
_BOTTOM = r"bottom|sea.?floor|sea.?bed|sounding|bathymetr"


class _Column(NamedTuple):
    name: str
    values: NDArray


def depth_of(pressure: NDArray, lat: NDArray | float) -> NDArray:
    """Return the depth in metres of a sea pressure in decibars, by TEOS-10."""
    return np.abs(gsw.z_from_p(np.maximum(pressure, 0), lat))


def read_vertical(
    table: Table, lat: NDArray | None, plain_pressure: PlainPressure
) -> Part:
    """Read `depth` (m), `sea_pressure` (dbar), `pressure` (of air, hPa) and `height`.

    A sea pressure also gives a depth. `plain_pressure` is the unit of a column that is
    only called pressure.
    """
    latitude = np.nan_to_num(
        np.full(table.count, np.nan) if lat is None else lat, nan=45
    )
    candidates = _candidates(table)
    depth = _agreed(table, "depth", [_depth(table, x) for x in candidates["depth"]])
    height = _agreed(table, "height", [_height(table, x) for x in candidates["height"]])
    pressures = [
        _pressure(table, x, plain_pressure, depth) for x in candidates["pressure"]
    ]
    sea = _agreed(table, "pressure", [x for x, is_sea in pressures if is_sea])
    air = _agreed(table, "pressure", [x for x, is_sea in pressures if not is_sea])
    if sea and ("depth" in table.given) != ("pressure" in table.given):
        depth, sea = (depth, None) if "depth" in table.given else (None, sea)
    if height and not (depth or sea) and _is_under_water(height.values):
        depth, height = _Column(height.name, np.abs(height.values)), None
    if not (depth or sea or air or height):
        _refuse_loose_names(table)

    columns, origins = {}, {}
    if sea:
        from_pressure = depth_of(sea.values, latitude)
        if depth and not _is_the_same_depth(table, depth, sea, from_pressure, latitude):
            depth = None
        gaps = np.isnan(depth.values) if depth else np.ones(table.count, bool)
        metres = np.where(gaps, from_pressure, depth.values if depth else np.nan)
        columns["depth"] = xarray.Variable("obs", metres, DEPTH_ATTRIBUTES)
        origins["depth"] = [depth.name] if depth else []
        origins["depth"] += (
            [sea.name] if np.isfinite(metres[gaps]).any() or not depth else []
        )
    elif depth:
        columns["depth"] = xarray.Variable("obs", depth.values, DEPTH_ATTRIBUTES)
        origins["depth"] = [depth.name]
    others = {
        "sea_pressure": (sea, "dbar"),
        "pressure": (air, "hPa"),
        "height": (height, "m"),
    }
    for key, (column, units) in others.items():
        if column:
            columns[key] = xarray.Variable("obs", column.values, {"units": units})
            origins[key] = [column.name]
    return Part(columns, origins, [x.name for x in (depth, sea, air, height) if x])


def _candidates(table: Table) -> dict[str, list[str]]:
    """Return the likeliest columns of depth, of pressure and of height."""
    given = {name: role for role, name in table.given.items() if role in VERTICALS}
    scores: dict[str, dict[str, int]] = {role: {} for role in VERTICALS}
    for name in (*table.free, *given):
        role, score = (given[name], 5) if name in given else _likeness(table, name)
        if role == "depth" and size_in("dbar", table.units(name)):
            role = "pressure"
        if role and (name in given or table.first_cells(name)):
            scores[role][name] = score
    return {
        role: [name for name, score in named.items() if score == max(named.values())]
        for role, named in scores.items()
    }


def _likeness(table: Table, name: str) -> tuple[str | None, int]:
    """Return which vertical a column is, if any, and a score for how surely."""
    attributes, (role, sureness) = table.attributes(name), named_role(name)
    standard_name = str(attributes.get("standard_name", ""))
    said = f"{standard_name} {attributes.get('long_name', '')}".lower()
    if is_about_another_column(name) or re.search(_BOTTOM, said):
        return None, 0
    if role in VERTICALS and sureness == SURE:
        score = 4 if plain(name) == role else 3
    elif table.declared.get(name) == "vertical" or standard_name.startswith(
        "sea_water_pres"
    ):
        role, score = "depth", 2
    elif (role == "pressure" or plain(name) in ("p", "pr")) and are_units(
        table.units(name), "dbar"
    ):
        role, score = "pressure", 1
    else:
        return None, 0
    points_up = str(
        attributes.get("positive")
    ).lower() == "up" and "depth" not in said + plain(name)
    if role == "depth" and points_up and table.holds_numbers(name):
        role = "height" if _median(table.numbers(name)) > 0 else role
    return role, score


def _units_of(table: Table, name: str, target: str) -> str:
    """Return a column's units, which may end its name, as in depth_ft."""
    if (units := table.units(name)) not in ("", "1"):
        return units
    last = words_of(name)[-1:]
    is_unit = last and (len(words_of(name)) > 1 or last[0].startswith("db"))
    return last[0] if is_unit and size_in(target, last[0]) else ""


def _in_units(
    table: Table, name: str, target: str, units: str
) -> tuple[NDArray, float]:
    """Return a column without its fills, and the size of its unit in the `target`."""
    size = size_in(target, units) if units else 1
    if size is None or "_coordinate" in str(
        table.attributes(name).get("standard_name")
    ):
        table.refuse(
            name,
            f"{units or 'a level'!r} is not a known unit of depth or pressure. Give "
            f"its `units` (--units {name + '=' + target!r}).",
        )
    values = table.numbers(name)
    suspect = looks_like_a_fill(values)
    rest = values[~suspect & np.isfinite(values)]
    fills = far_from_the_rest(values, suspect & (np.abs(values) > 9000))
    if rest.size and rest.min() >= 0:
        fills |= suspect & (values < 0)
    fills |= suspect & (np.abs(values) > 1e9)
    if rest.size == 0:
        fills |= suspect & (values <= -999)
    return table.within(name, values, ~fills, "a level"), size


def _depth(table: Table, name: str) -> _Column:
    values, size = _in_units(table, name, "m", _units_of(table, name, "m"))
    real = values[table.counted]
    is_upwards = (real < 0).sum() > (real > 0).sum()
    if is_upwards and str(table.attributes(name).get("positive")).lower() != "up":
        table.notes.append("The depths are negative, and are taken as heights.")
    downwards = -size if is_upwards else size
    possible = (values * downwards > -_ABOVE_THE_SURFACE) & (
        values * downwards < _DEEPEST
    )
    remedy = f"If it is not in metres, give its `units` (--units {name + '=cm'!r})."
    values = table.within(name, values, possible, "a depth here", remedy)
    return _Column(name, np.abs((values * downwards).clip(0)))


def _height(table: Table, name: str) -> _Column:
    size = size_in("m", _units_of(table, name, "m")) or 1
    values = table.numbers(name)
    suspect = is_usual_fill(values) & ((values <= -999) | (values >= 9999))
    fills = far_from_the_rest(values, suspect) | (np.abs(values) >= 1e30)
    return _Column(name, table.within(name, values, ~fills, "a height") * size)


def _is_under_water(heights: NDArray) -> bool:
    return bool((heights < -_ABOVE_THE_SURFACE).any() and not (heights > 0).any())


def _pressure(
    table: Table, name: str, plain_pressure: PlainPressure, depth: _Column | None
) -> tuple[_Column, bool]:
    """Return a pressure, and whether it is the sea's in dbar or the air's in hPa."""
    units = _units_of(table, name, "dbar")
    values, size = _in_units(table, name, "dbar", units)
    real = values[table.counted & np.isfinite(values)]
    if not units:
        units = _units_of_a_plain_pressure(table, name, real, plain_pressure, depth)
        size = size_in("dbar", units) or 1
    standard_name = str(table.attributes(name).get("standard_name", ""))
    is_sea = (
        not are_units(units, *_OF_THE_AIR)
        or standard_name.startswith("sea_water")
        or re.fullmatch(r"ctd\w*|sea_\w*|water_\w*", plain(name))
        or (table.is_typed and 100 * size * _median(real) > _HIGHEST_AIR_PRESSURE)
    )
    if not is_sea:
        air = table.within(name, values, values >= 0, "an air pressure")
        return _Column(name, air * float(f"{100 * size:.12g}")), False
    if _median(real) * size < -_ABOVE_THE_SURFACE:
        raise ValueError(
            f"{table.source}: most pressures are negative, and must be positive "
            "downwards. If they are heights in metres, give `columns` "
            f"(--column depth={name!r})."
        )
    possible = (values * size > -_ABOVE_THE_SURFACE) & (values * size < _DEEPEST)
    remedy = f"If it is not in dbar, give its `units` (--units {name + '=Pa'!r})."
    values = table.within(name, values, possible, "a pressure in the sea", remedy)
    return _Column(name, values * size), True


def _median(values: NDArray) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else 0.0


def _units_of_a_plain_pressure(
    table: Table,
    name: str,
    values: NDArray,
    usual: PlainPressure,
    depth: _Column | None,
) -> str:
    if re.fullmatch(_OF_THE_SEA, "_".join(words_of(name))) or not values.size:
        return "dbar"
    if usual == "hPa":
        if values.max() <= _HIGHEST_AIR_PRESSURE * 1.1:
            return "hPa"
        units = "Pa" if values.max() > _DEEPEST else "dbar"
        table.notes.append(
            f"{name!r} is too large for hPa, and is taken to be in {units}."
        )
        return units
    low, high = _SEA_LEVEL_PRESSURES
    usual_low, usual_high = _USUAL_SEA_LEVEL_PRESSURES
    if (
        low < values.min() <= values.max() < high
        and usual_low < _median(values) < usual_high
    ):
        if depth is None:
            table.refuse(
                name,
                "it may be the air's pressure or the sea's. Give its `units` "
                f"(--units {name + '=dbar'!r}, or hPa).",
            )
        if not low < _median(depth.values) < high:
            return "hPa"
    return "dbar"


def _are_close(first: NDArray, second: NDArray) -> bool:
    """Say whether two columns agree, as a nominal depth does with a measured one."""
    both = np.isfinite(first + second)
    close = np.abs(first - second)[both] <= 5 + 0.1 * np.abs(second[both])
    return not both.any() or bool(close.mean() > 0.8)


def _agreed(table: Table, role: str, columns: list[_Column]) -> _Column | None:
    """Return the first of several columns that say the same, and refuse any others."""
    if not all(_are_close(column.values, columns[0].values) for column in columns[1:]):
        table.only(role, [column.name for column in columns])
    return columns[0] if columns else None


def _is_the_same_depth(
    table: Table, depth: _Column, sea: _Column, from_pressure: NDArray, lat: NDArray
) -> bool:
    """Tell the samples' depth from the bottom's, and refuse a depth that is neither."""
    rows = table.counted & np.isfinite(depth.values + from_pressure)
    stated, measured = depth.values[rows], from_pressure[rows]
    if _are_close(stated, measured):
        return True
    casts = pandas.DataFrame({"depth": stated, "pressure": measured}).groupby(lat[rows])
    depths, pressures = np.asarray(casts.nunique()).T
    is_fixed = (pressures > 1).any() and np.mean(depths[pressures > 1] == 1) > 0.8
    is_below = np.mean(stated > 0.97 * measured - 10) > 0.95
    is_surely_sea = bool(table.units(sea.name)) or plain(sea.name) != "pressure"
    if not (is_below and (is_fixed or is_surely_sea)):
        raise ValueError(
            f"{table.source}: {depth.name!r} and {sea.name!r} disagree on the depth of "
            f"the samples. Choose with `columns` (--column depth={depth.name!r}, or "
            f"--column pressure={sea.name!r})."
        )
    if not table.raw.encoding.get("has_standard_names"):
        table.notes.append(
            f"{depth.name!r} lies below the samples, and is taken for the bottom's. "
            f"Their depths come from {sea.name!r}."
        )
    return False


def _refuse_loose_names(table: Table) -> None:
    for role in ("depth", "pressure"):
        in_decibars = [
            x
            for x in table.free
            if are_units(table.units(x), "dbar") and plain(x).isalpha()
        ]
        for name in table.named(role, LOOSE) + (
            in_decibars if role == "pressure" else []
        ):
            is_described = "standard_name" in table.attributes(name)
            if not is_described and table.holds_numbers(name):
                table.refuse(
                    name,
                    f"it may be the {role} of the samples. If so, give `columns` "
                    f"(--column {role}={name!r}).",
                )
