"""A column of pressures: whether it is the sea's or the air's, and in what units."""

import re
from typing import Literal

import gsw
import numpy as np
from numpy.typing import NDArray

from jaxobs.io._standard._names import plain, words_of
from jaxobs.io._standard._table import Table
from jaxobs.io._standard._units import are_units, size_in
from jaxobs.io._standard._vertical_columns import (
    ABOVE_THE_SURFACE,
    DEEPEST,
    Level,
    median_of,
    read_levels,
    units_of,
)

PlainPressure = Literal["dbar", "hPa"]  # The unit of a column only called pressure.

_ATMOSPHERE = 10.1325  # dbar.
_HIGHEST_OF_THE_AIR = 1200  # hPa.
# The range of the air's pressure at sea level, and that of a series' median, in hPa.
_AT_SEA_LEVEL = (870, 1085)
_USUAL_AT_SEA_LEVEL = (1003, 1035)
_UNITS_OF_THE_AIR = ("hPa", "Pa", "kPa", "inHg", "mmHg", "torr", "atm")
_NAMES_OF_THE_SEA = r"ctd\w*|sea_\w*|water_\w*"
_SHORT_NAMES_OF_THE_SEA = r"pres|prs|pr_?[ds]?_?[me]"


def depth_from_pressure(pressure: NDArray, lat: NDArray | float) -> NDArray:
    """Return the depth in metres of a sea pressure in decibars, by TEOS-10."""
    return np.abs(gsw.z_from_p(np.maximum(pressure, 0), lat))


def read_pressure(
    table: Table, name: str, plain_pressure: PlainPressure, depth: Level | None
) -> tuple[Level, bool]:
    """Return a column of pressures, and whether it is the sea's.

    The sea's pressure is in dbar above that of the atmosphere, and the air's is in hPa.
    `depth` is the file's column of depths, if it has one, which can settle a doubt.
    """
    units = units_of(table, name, "dbar")
    values, dbar_per_unit = read_levels(table, name, "dbar", units)
    usable = values[table.counted & np.isfinite(values)]
    if not units:
        units = _guessed_units(table, name, usable, plain_pressure, depth)
        dbar_per_unit = size_in("dbar", units) or 1
    highest_in_hpa = 100 * dbar_per_unit * usable.max(initial=0)
    is_too_high = table.is_hand_typed and highest_in_hpa > _HIGHEST_OF_THE_AIR
    is_sea = (
        is_too_high
        or not are_units(units, *_UNITS_OF_THE_AIR)
        or str(table.attributes(name).get("standard_name")).startswith("sea_water")
        or re.fullmatch(_NAMES_OF_THE_SEA, plain(name))
    )
    if not is_sea:
        air = table.without_impossible(name, values, values >= 0, "an air pressure")
        # It is rounded, so that hPa gives exactly 1.
        hpa_per_unit = float(f"{100 * dbar_per_unit:.12g}")
        return Level(name, air * hpa_per_unit), False

    if median_of(usable) * dbar_per_unit < -ABOVE_THE_SURFACE:
        raise ValueError(
            f"{table.source}: most pressures are negative, and must be positive "
            "downwards. If they are heights in metres, give `columns` "
            f"(--column depth={name!r})."
        )
    is_absolute = re.search(r"(?i)(?<![a-z])abs(olute)?(?![a-z])", table.heading(name))
    zero = _ATMOSPHERE if is_absolute else 0
    decibars = values * dbar_per_unit - zero
    possible = (decibars > -ABOVE_THE_SURFACE) & (decibars < DEEPEST)
    remedy = f"If it is not in dbar, give its `units` (--units {name + '=Pa'!r})."
    values = table.without_impossible(
        name, values, possible, "a pressure in the sea", remedy
    )
    return Level(name, values * dbar_per_unit - zero), True


def _guessed_units(
    table: Table,
    name: str,
    values: NDArray,
    plain_pressure: PlainPressure,
    depth: Level | None,
) -> str:
    """Return the units of a pressure that states none, from its name and its values."""
    spelled = "_".join(words_of(name))
    if re.fullmatch(_NAMES_OF_THE_SEA, spelled) or not values.size:
        return "dbar"
    if plain_pressure == "hPa" and not re.fullmatch(_SHORT_NAMES_OF_THE_SEA, spelled):
        if values.max() <= _HIGHEST_OF_THE_AIR:
            return "hPa"
        units = "Pa" if values.max() > DEEPEST else "dbar"
        table.notes.append(
            f"{name!r} is too large for hPa, and is taken to be in {units}."
        )
        return units
    low, high = _AT_SEA_LEVEL
    is_usual = _USUAL_AT_SEA_LEVEL[0] < median_of(values) < _USUAL_AT_SEA_LEVEL[1]
    if not (is_usual and low < values.min() <= values.max() < high):
        return "dbar"
    if depth is None:
        table.refuse(
            name,
            "it may be the air's pressure or the sea's. Give its `units` "
            f"(--units {name + '=dbar'!r}, or hPa).",
        )
    return "dbar" if low < median_of(depth.values) < high else "hPa"
