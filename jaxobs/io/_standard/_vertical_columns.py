"""Which columns may be a depth, a pressure or a height, and the units of each."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs.io._standard._fills import far_from_the_rest, looks_like_a_fill
from jaxobs.io._standard._names import plain, words_of
from jaxobs.io._standard._roles import (
    LOOSE,
    SURE,
    VERTICALS,
    is_about_another_column,
    named_role,
)
from jaxobs.io._standard._table import Table
from jaxobs.io._standard._units import are_units, size_in

DEEPEST = 11_500  # Metres or decibars.
ABOVE_THE_SURFACE = 5  # A sensor at the surface may read as low as minus this.

_GIVEN_SCORE = 9  # A column that the user names outranks any other.
_BOTTOM = r"bottom|sea.?floor|sea.?bed|sounding|bathymetr"
# Sea-Bird's names say their units, and keep them when a cast is saved as a table.
_UNITS_BY_NAME = {r"dep_?[sf]f": "ft", r"pr_?[ds]_?e": "psi"}


class Level(NamedTuple):
    """A column of depths, pressures or heights, in our units."""

    name: str
    values: NDArray


def vertical_columns(table: Table, of: str) -> dict[str, list[str]]:
    """Return the likeliest depths, pressures and heights of the variable `of`."""
    user_roles = {
        name: role for role, name in table.user_columns.items() if role in VERTICALS
    }
    scores: dict[str, dict[str, int]] = {role: {} for role in VERTICALS}
    for name in (*table.free, *user_roles):
        if name in user_roles:
            role, score = user_roles[name], _GIVEN_SCORE
        else:
            role, score = _vertical_score(table, name, of)
        if role == "depth" and size_in("dbar", table.units(name)):
            role = "pressure"
        if role and (name in user_roles or table.first_cells(name)):
            scores[role][name] = score
    likeliest = {}
    for role, role_scores in scores.items():
        best = max(role_scores.values(), default=0)
        likeliest[role] = [name for name, x in role_scores.items() if x == best]
    return likeliest


def refuse_loose_names(table: Table) -> None:
    """Refuse a column that may be the samples' level, if no other clearly is."""
    in_decibars = [x for x in table.free if are_units(table.units(x), "dbar")]
    for role in ("depth", "pressure"):
        names = table.columns_named(role, LOOSE)
        if role == "pressure":
            names += [name for name in in_decibars if plain(name).isalpha()]
        for name in names:
            is_described = "standard_name" in table.attributes(name)
            if table.holds_numbers(name) and not is_described:
                table.refuse(
                    name,
                    f"it may be the {role} of the samples. If so, give `columns` "
                    f"(--column {role}={name!r}).",
                )


def units_of(table: Table, name: str, target: str) -> str:
    """Return a column's units, from its header, its name or a column beside it.

    A word of its name counts only if it converts to the `target` units.
    """
    if (units := table.units(name)) not in ("", "1"):
        return units
    for pattern, units in _UNITS_BY_NAME.items():
        if re.fullmatch(pattern, plain(name)):
            return units
    for other in table.free:
        if re.fullmatch(f"{re.escape(plain(name))}_?units?", plain(other)):
            stated = set(table.text(other)[table.counted]) - {""}
            if len(stated) > 1:
                table.refuse(
                    other, f"it gives {name!r} several units. Convert them to one."
                )
            return next(iter(stated), "")
    words = re.sub("^(depth|pressure|pres)", " ", plain(name)).replace("_", " ").split()
    # A lone letter of a name, as in z_t, is seldom a unit.
    candidates = [
        word for word in words if len(word) > 1 and named_role(word)[0] != "depth"
    ]
    # The last, because "in" is not inches in "depth in feet".
    return next((word for word in candidates[::-1] if size_in(target, word)), "")


def read_levels(
    table: Table, name: str, target: str, units: str
) -> tuple[NDArray, float]:
    """Return a column without its fills, and the size of its unit in the `target`."""
    size = size_in(target, units) if units else 1
    counts_levels = "_coordinate" in str(table.attributes(name).get("standard_name"))
    if size is None or counts_levels:
        table.refuse(
            name,
            f"{units or 'a level'!r} is not a known unit of depth or pressure. Give "
            f"its `units` (--units {name + '=' + target!r}).",
        )
    values = table.numbers(name)
    suspect = looks_like_a_fill(values)
    rest = values[~suspect & np.isfinite(values)]
    fills = far_from_the_rest(values, suspect & (np.abs(values) > 9000))
    fills |= suspect & (np.abs(values) > 1e9)
    if rest.size == 0:
        fills |= suspect & (values <= -999)
    elif rest.min() >= 0:
        fills |= suspect & (values < 0)
    return table.without_impossible(name, values, ~fills, "a level"), size


def median_of(values: NDArray) -> float:
    """Return the median of the values that are known, or 0 if none is."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else 0.0


def _vertical_score(table: Table, name: str, of: str) -> tuple[str | None, int]:
    """Return which vertical a column is, if any, and a score for how surely."""
    attributes = table.attributes(name)
    role, sureness = named_role(name)
    standard_name = str(attributes.get("standard_name", ""))
    description = f"{standard_name} {attributes.get('long_name', '')}".lower()
    is_declared = (
        table.declared_axes.get(name) == "vertical" or "sea_water_pres" in description
    )
    is_called_p = role == "pressure" or plain(name) in ("p", "pr")
    if is_about_another_column(name) or re.search(_BOTTOM, description):
        return None, 0
    # IMOS's PRES includes the atmosphere. Adjusted values go with adjusted pressures.
    is_adjusted_too = all("adjusted" in words_of(x) for x in (name, of))
    is_adjusted_pressure = is_adjusted_too and role == "pressure"
    if standard_name.endswith("due_to_sea_water") or is_adjusted_pressure:
        role, score = "pressure", 5
    elif role in VERTICALS and sureness == SURE:
        score = 4 if plain(name) == role else 3
    elif is_declared:
        role, score = "depth", 2
    elif is_called_p and are_units(table.units(name), "dbar"):
        role, score = "pressure", 1
    else:
        return None, 0
    points_up = str(attributes.get("positive")).lower() == "up"
    if role == "depth" and points_up and "depth" not in description + plain(name):
        is_above = table.holds_numbers(name) and median_of(table.numbers(name)) > 0
        role = "height" if is_above else role
    return role, score
