"""A longitude or a latitude in signed degrees, from one column or from several."""

import re

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.io._standard._axes import (
    FULL_NAMES,
    MINUTES,
    SECONDS,
    SWAPPED,
    words_and_units,
)
from jaxobs.io._standard._fills import (
    far_from_the_rest,
    is_declared,
    is_usual_fill,
    refuse_fill,
)
from jaxobs.io._standard._hemispheres import LIMITS, sign_of, signed
from jaxobs.io._standard._names import plain, words_of
from jaxobs.io._standard._roles import is_about_another_column, named_role
from jaxobs.io._standard._table import Table
from jaxobs.io._tables import ANGLE, NUMBER

_FRACTIONS = {"minutes": (MINUTES, 60), "seconds": (f"{SECONDS}|s", 3600)}
# Ways to pack degrees and minutes into one number: what a degree is worth in it, and
# whether its next digits are seconds.
_PACKINGS = {
    r"d{2,3}\.mmss": (1, True),
    r"d{2,3}mmss": (10_000, True),
    r"d{2,3}mm": (100, False),
    r"d{2,3}\.mm": (1, False),
}


def read_degrees(table: Table, axis: str, name: str) -> tuple[NDArray, list[str]]:
    """Return `lon` or `lat` from the column `name`, and the columns that it took."""
    values, signs = _cells(table, axis, name)
    values, origins = without_remote_fills(table, name, values, LIMITS[axis]), [name]
    values = _unpacked(table, name, values)
    for fraction, (_, in_a_degree) in _FRACTIONS.items():
        if column := _fraction_column(table, origins, fraction):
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
    if len(origins) == 1:
        _refuse_unnamed_minutes(table, name, values)
    values, hemisphere = signed(table, axis, origins, values, signs)
    return values, origins + hemisphere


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
    if letter and not sign_of(axis, letter):
        raise ValueError(f"is not a {FULL_NAMES[axis]}. {SWAPPED}")
    size = sum(part / 60**k for k, part in enumerate(parts))
    return -size if match["sign"] == "-" else size, sign_of(axis, letter)


def _unpacked(table: Table, name: str, values: NDArray) -> NDArray:
    """Convert radians, and degrees and minutes in one number, if the header says so."""
    heading = table.heading(name).lower()
    if re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", heading):
        return np.where(is_usual_fill(values), values, np.degrees(values))
    packings = (x for pattern, x in _PACKINGS.items() if re.search(pattern, heading))
    worth, has_seconds = next(packings, (0, False))
    cells = table.first_cells(name) if worth and table.holds_text(name) else ()
    if not worth or any(re.search(r"\d[^\d.,]+\d", cell) for cell in cells):
        return values  # Cells whose minutes stand apart have been read already.
    minutes = np.round(100 * (np.abs(values) % worth) / worth, 9)
    if has_seconds:
        minutes = minutes // 1 + minutes % 1 * 100 / 60
    values = table.within(name, values, minutes < 60, "degrees and minutes")
    return np.copysign(np.abs(values) // worth + minutes / 60, values)


def _fraction_column(table: Table, origins: list[str], fraction: str) -> str | None:
    """Return the column of minutes or seconds that follows those in `origins`."""
    role = named_role(origins[0])[0]
    if fraction == "seconds" and len(origins) < 2:
        return None

    def says(column: str, pattern: str) -> bool:
        words = words_and_units(column, table.units(column))
        return any(re.fullmatch(pattern, word) for word in words)

    def belongs(column: str) -> bool:
        if role is not None and named_role(column)[0] == role:
            return True
        # A bare "min" or "sec" belongs to the column on its left.
        is_bare = named_role(column)[0] in ("minute", "second", None)
        return (
            is_bare
            and table.before(column) == origins[-1]
            and (len(words_of(column)) == 1 or table.has_given_units(column))
        )

    siblings = [x for x in table.free if x not in origins and belongs(x)]
    # Then "min" is a minimum, or the position is there twice and this one is whole.
    if any(says(x, "max|deg(ree)?s?") and not says(x, MINUTES) for x in siblings):
        return None
    names = [
        x
        for x in siblings
        if says(x, _FRACTIONS[fraction][0]) and table.holds_numbers(x)
    ]
    return table.only(f"{fraction} of {origins[0]}", names)


def _refuse_unnamed_minutes(table: Table, name: str, degrees: NDArray) -> None:
    """Refuse what may be minutes, in a column of no clear name beside whole degrees."""
    for column in table.free:
        is_unclear = re.fullmatch(r"column_\d+|unnamed_\d+", plain(column)) or plain(
            column
        ).startswith(plain(name))
        if table.before(column) != name or not (
            is_unclear and table.holds_numbers(column)
        ):
            continue
        counts = table.numbers(column)
        are_minutes = (counts > 0).any() and not ((counts < 0) | (counts >= 60)).any()
        is_apart = is_about_another_column(column) or {"end", "max"} & set(
            words_of(column)
        )
        if are_minutes and not is_apart and not (np.abs(degrees) % 1 > 0).any():
            table.refuse(
                column,
                f"it may be the minutes of {name!r}. If so, give its `units` "
                f"(--units {column + '=min'!r}).",
            )
