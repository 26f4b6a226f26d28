"""A longitude or a latitude in signed degrees, from one column or from several."""

import re

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.io._standard._axes import FULL_NAMES, SWAPPED
from jaxobs.io._standard._fills import (
    far_from_the_rest,
    is_declared,
    is_usual_fill,
    refuse_fill,
)
from jaxobs.io._standard._names import plain, words_of
from jaxobs.io._standard._roles import SURE, named_role
from jaxobs.io._standard._table import Table
from jaxobs.io._tables import ANGLE, NUMBER

LIMITS = {"lon": 720.001, "lat": 90.001}

# The positive hemisphere comes first.
_HEMISPHERES = {"lon": ("east", "west"), "lat": ("north", "south")}
_HEMISPHERE_COLUMN = (
    r"(\w+_)?(hem\w*|quadrant|e_?w|w_?e|n_?s|s_?n|east_west|north_south)"
)
_FRACTIONS = {"minutes": (r"min(ute)?s?|'", 60), "seconds": (r'sec(ond)?s?|"', 3600)}
# Ways to pack degrees and minutes into one number, and what a degree is worth in it.
_PACKINGS = {r"d{2,3}mmss": 10_000, r"d{2,3}mm": 100, r"d{2,3}\.mm": 1}


def read_degrees(table: Table, axis: str, name: str) -> tuple[NDArray, list[str]]:
    """Return `lon` or `lat` from the column `name`, and the columns that it took."""
    values, signs = _cells(table, axis, name)
    values, origins = without_remote_fills(table, name, values, LIMITS[axis]), [name]
    values = _unpacked(table, name, values)
    for fraction, (_, in_a_degree) in _FRACTIONS.items():
        if column := _fraction_column(table, name, fraction):
            if fraction == "minutes" and (np.abs(values) % 1 > 0).any():
                cause = (
                    f"it looks like minutes of {name!r}, which is not whole degrees."
                )
                table.refuse(column, cause)
            counts = table.numbers(column)
            possible = (counts >= 0) & (counts <= 60)
            counts = table.within(column, counts, possible, f"{fraction} of arc")
            values = values + np.copysign(counts / in_a_degree, values)
            origins.append(column)
    if column := _hemisphere_column(table, axis, origins):
        signs = np.where(signs == 0, _signs_in(table, axis, column), signs)
        origins.append(column)
    return _signed(table, axis, origins, values, signs), origins


def without_remote_fills(
    table: Table, name: str, values: NDArray, limit: float = np.inf
) -> NDArray:
    """A fill such as -99 or 0 may be a real place, so it counts only if it is remote.

    Beyond the `limit`, a value is no place at all.
    """
    declared = is_declared(values, table.options.missing_numbers)
    is_beyond = (values >= limit) | (values <= -limit)
    absent = far_from_the_rest(values, declared) | (declared & is_beyond)
    values[absent | np.isinf(values)] = np.nan
    remote = (
        far_from_the_rest(values, is_usual_fill(values)) & table.counted & ~is_beyond
    )
    if remote.any() and table.options.suspects_fills and table.is_typed:
        refuse_fill(values[remote][0], table.where(name, remote.argmax()))
    return values


def _sign_of(axis: str, word: str) -> int:
    """Return 1 for a word such as E or east, -1 for W or west, and 0 for any other."""
    word = word.lower()
    if re.fullmatch("[ns][ew]", word):  # A quadrant.
        word = word[1] if axis == "lon" else word[0]
    forwards, backwards = (word in (x, x[0]) for x in _HEMISPHERES[axis])
    return forwards - backwards


def _letters(axis: str) -> list[str]:
    return [word[0].upper() for word in _HEMISPHERES[axis]]


def _cells(table: Table, axis: str, name: str) -> tuple[NDArray, NDArray]:
    """Read cells such as 25°30'W. Their signs are 0 where they name no hemisphere."""
    if not table.holds_text(name):
        return table.numbers(name, with_missing=True), np.zeros(table.count, np.int8)
    codes, cells = pandas.factorize(table.text(name))
    values, signs = np.full(cells.size, np.nan), np.zeros(cells.size, np.int8)
    for k, cell in enumerate(cells):
        try:
            values[k], signs[k] = _angle(cell, axis) if cell else (np.nan, 0)
        except ValueError as error:
            where = table.where(name, np.argmax(codes == k))
            raise ValueError(f"{where}: {cell[:40]!r} {error}") from None
    return values[codes], signs[codes]


def _angle(cell: str, axis: str) -> tuple[float, int]:
    if NUMBER.fullmatch(cell):
        return float(cell.replace(",", ".").lower().replace("d", "e")), 0
    if not (match := ANGLE.fullmatch(cell)) or (match["before"] and match["after"]):
        raise ValueError(
            "is not a number, nor an angle such as 25°30.0'W. If it means a missing "
            f"value, give `missing` (--missing {cell[:40]!r})."
        )
    written = filter(None, match.group("degrees", "minutes", "seconds"))
    parts = [float(part.replace(",", ".")) for part in written]
    if any(part % 1 for part in parts[:-1]) or any(part > 60 for part in parts[1:]):
        raise ValueError("is not whole degrees with minutes and seconds up to 60.")
    letter = match["before"] or match["after"] or ""
    if letter and not _sign_of(axis, letter):
        raise ValueError(f"is not a {FULL_NAMES[axis]}. {SWAPPED}")
    size = sum(part / 60**k for k, part in enumerate(parts))
    return -size if match["sign"] == "-" else size, _sign_of(axis, letter)


def _unpacked(table: Table, name: str, values: NDArray) -> NDArray:
    """Convert radians, and degrees and minutes in one number, if the header says so."""
    heading = table.heading(name).lower()
    if re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", heading):
        return np.where(is_usual_fill(values), values, np.degrees(values))
    worth = next(
        (x for pattern, x in _PACKINGS.items() if re.search(pattern, heading)), 0
    )
    cells = table.text(name)[:100] if worth and table.holds_text(name) else ()
    if not worth or any(re.search(r"\d[^\d.,]+\d", cell) for cell in cells):
        return values  # Cells whose minutes stand apart have been read already.
    minutes = np.round(100 * (np.abs(values) % worth) / worth, 9)
    if worth == 10_000:
        minutes = minutes // 1 + minutes % 1 * 100 / 60
    values = table.within(name, values, minutes < 60, "degrees and minutes")
    return np.copysign(np.abs(values) // worth + minutes / 60, values)


def _fraction_column(table: Table, name: str, fraction: str) -> str | None:
    """Return the column of a position's minutes or seconds, if it has one."""
    role = named_role(name)[0]

    def says(column: str, pattern: str) -> bool:
        words = *words_of(column), table.units(column).lower().strip(".")
        return any(re.fullmatch(pattern, word) for word in words)

    def belongs(column: str | None) -> bool:
        if column is None or column == name:
            return column == name
        # A bare "min" or "sec" belongs to the columns on its left.
        if named_role(column) in (("minute", SURE), ("second", SURE)):
            return belongs(table.before(column))
        return role is not None and named_role(column)[0] == role

    siblings = [column for column in table.free if column != name and belongs(column)]
    # Then "min" is a minimum, or the same position is there twice and `name` is whole.
    if any(
        says(column, "max|deg(ree)?s?") and not says(column, "min")
        for column in siblings
    ):
        return None
    pattern = _FRACTIONS[fraction][0]
    return table.only(
        f"{fraction} of {name}", [x for x in siblings if says(x, pattern)]
    )


def _hemisphere_column(table: Table, axis: str, origins: list[str]) -> str | None:
    """Return the column of E and W, or of N and S, that goes with a position."""
    role = named_role(origins[0])[0]
    for name in table.free:
        is_named = re.fullmatch(_HEMISPHERE_COLUMN, plain(name)) is not None
        is_sibling = role is not None and named_role(name)[0] == role
        is_beside = table.before(name) == origins[-1]
        if name in origins or not (is_named or is_sibling or is_beside):
            continue
        if not table.holds_text(name):
            if (
                is_named
                and (is_beside or "hem" in plain(name))
                and np.isfinite(table.numbers(name)).any()
            ):
                table.refuse(
                    name, "it looks like a hemisphere, and must hold N, S, E or W."
                )
            continue
        signs = [
            _sign_of(axis, cell) for cell in pandas.unique(table.text(name)) if cell
        ]
        if any(signs) and (is_named or is_sibling):
            return name
        if signs and all(signs):
            if re.fullmatch(r"column_\d+|dir|direction|[nsewh]", plain(name)):
                return name
            if -1 in signs:
                remedy = f"If so, name it {''.join(_letters(axis))}."
                table.refuse(
                    name, f"it may be the hemisphere of {origins[0]!r}. {remedy}"
                )
    return None


def _signs_in(table: Table, axis: str, name: str) -> NDArray:
    codes, cells = pandas.factorize(table.text(name))
    signs = np.array([_sign_of(axis, cell) for cell in cells], np.int8)
    if (unread := ((signs == 0) & (cells != ""))[codes] & table.counted).any():
        index = unread.argmax()
        cause = f"{cells[codes[index]][:40]!r} is not {' or '.join(_letters(axis))}."
        table.refuse(name, cause, index)
    return signs[codes]


def _signs_in_header(table: Table, axis: str, origins: list[str]) -> set[int]:
    """Return the signs of the hemispheres that the header names, as Lon_W names one."""
    name = origins[0]
    if re.search(r"neg|\+|[ewns] ?= ?-", table.units(name).lower()):
        return {1, -1}  # As in "degrees (W negative)".
    headings = " ".join(map(table.heading, origins[:2]))
    # The words may be run together, as in degW, LongitudeWest and lonW.
    parted = re.sub(r"(?i)deg(rees?)?|lon(gitude|g)?|lat(itude)?", " ", headings)
    words = re.findall(r"[a-z]+", parted.lower())
    return {_sign_of(axis, word) for word in words if len(word) != 2} - {0}


def _signed(
    table: Table, axis: str, origins: list[str], values: NDArray, signs: NDArray
) -> NDArray:
    """Give the values the sign of their hemisphere, from their row or their header."""
    name, in_header = origins[0], _signs_in_header(table, axis, origins)
    if in_header != {-1} and not signs.any():
        return values
    is_a_place = ~(is_usual_fill(values) & (np.abs(values) > LIMITS[axis]))
    matters = table.counted & is_a_place
    if (clash := matters & (signs > 0) & (values < 0)).any():
        where = table.where(name, clash.argmax())
        raise ValueError(f"{where}: it is negative, and marked {_letters(axis)[0]}.")

    forwards, backwards = _HEMISPHERES[axis]
    remedy = (
        "Say which way it counts with `units` "
        f"(--units {f'{name}=degrees_{forwards}'!r}, or degrees_{backwards})."
    )
    positive, negative = (matters & (signs == 0) & x for x in (values > 0, values < 0))
    if in_header == {-1}:
        is_literal = table.has_given_units(name)
        if positive.any() and negative.any() and not is_literal:
            raise ValueError(
                f"{table.where(name)}: it is {backwards}, with signs. {remedy}"
            )
        if is_literal or not negative.any():  # Else it has its signs already.
            values = np.where((signs == 0) & is_a_place, -values, values)
    elif positive.any() and (signs < 0).any() and not in_header:
        where = table.where(name, positive.argmax())
        raise ValueError(f"{where}: it has no hemisphere, and other rows do. {remedy}")
    return np.where((signs < 0) & is_a_place, -np.abs(values), values)
