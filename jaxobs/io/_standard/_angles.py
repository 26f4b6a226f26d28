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
    is_declared_missing,
    is_usual_fill,
    refuse_fill,
)
from jaxobs.io._standard._hemispheres import LIMITS, sign_of, with_hemisphere_signs
from jaxobs.io._standard._names import plain, words_of
from jaxobs.io._standard._roles import is_about_another_column, named_role
from jaxobs.io._standard._table import Table
from jaxobs.io._tables import ANGLE, NUMBER

# For minutes and seconds: the words that name them, and how many make a degree.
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
    """Return `lon` or `lat` in signed degrees, and the columns that they come from.

    The column `name` holds the degrees. Minutes, seconds and a hemisphere may be in its
    cells, or in columns beside it.
    """
    values, signs = _read_angles(table, axis, name)
    values = without_remote_fills(table, name, values, LIMITS[axis])
    values = _in_decimal_degrees(table, name, values)
    origins = [name]
    for fraction, (_, in_a_degree) in _FRACTIONS.items():
        if column := _fraction_column(table, origins, fraction):
            if fraction == "minutes" and (np.abs(values) % 1 > 0).any():
                table.refuse(
                    column,
                    f"it looks like minutes of {name!r}, which is not whole degrees.",
                )
            amounts = table.numbers(column)
            possible = (amounts >= 0) & (amounts <= 60)
            amounts = table.without_impossible(
                column, amounts, possible, f"{fraction} of arc"
            )
            values = values + np.copysign(amounts / in_a_degree, values)
            origins.append(column)
    if len(origins) == 1:
        _refuse_unnamed_minutes(table, name, values)
    values, hemisphere_columns = with_hemisphere_signs(
        table, axis, origins, values, signs
    )
    return values, origins + hemisphere_columns


def without_remote_fills(
    table: Table, name: str, values: NDArray, limit: float = np.inf
) -> NDArray:
    """Put NaN for the declared fills among some positions, and refuse undeclared ones.

    A fill such as -99 or 0 may be a real place, so it counts only if it is far from the
    other values. Beyond the `limit`, a value is no place at all, and a declared fill
    always counts. The `values` are changed in place, and returned.
    """
    is_missing_number = is_declared_missing(values, table.options.missing_numbers)
    is_beyond = (values >= limit) | (values <= -limit)
    is_absent = far_from_the_rest(values, is_missing_number) | (
        is_missing_number & is_beyond
    )
    values[is_absent | np.isinf(values)] = np.nan
    is_remote = far_from_the_rest(values, is_usual_fill(values))
    is_undeclared_fill = is_remote & table.counted & ~is_beyond
    refuses_fills = table.options.suspects_fills and table.is_hand_typed
    if refuses_fills and is_undeclared_fill.any():
        refuse_fill(
            values[is_undeclared_fill][0],
            table.locate(name, is_undeclared_fill.argmax()),
        )
    return values


def _read_angles(table: Table, axis: str, name: str) -> tuple[NDArray, NDArray]:
    """Read a column of cells such as 25°30'W, as degrees and their hemispheres' signs.

    The sign is 0 where a cell names no hemisphere.
    """
    if not table.holds_text(name):
        return table.numbers(name, with_missing=True), np.zeros(table.count, np.int8)
    codes, cells = pandas.factorize(table.text(name))
    values = np.full(cells.size, np.nan)
    signs = np.zeros(cells.size, np.int8)
    for k, cell in enumerate(cells):
        try:
            values[k], signs[k] = _parse_angle(cell, axis) if cell else (np.nan, 0)
        except ValueError as error:
            where = table.locate(name, np.argmax(codes == k))
            raise ValueError(f"{where}: {cell[:40]!r} {error}") from None
    return values[codes], signs[codes]


def _parse_angle(cell: str, axis: str) -> tuple[float, int]:
    """Return one cell's degrees, and the sign of its hemisphere or else 0.

    An error's message is the end of a sentence, of which the cell is the subject.
    """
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
    degrees = -size if match["sign"] == "-" else size
    return degrees, sign_of(axis, letter)


def _in_decimal_degrees(table: Table, name: str, values: NDArray) -> NDArray:
    """Convert radians, and degrees and minutes in one number, if the header says so."""
    heading = table.heading(name).lower()
    if re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", heading):
        return np.where(is_usual_fill(values), values, np.degrees(values))
    packings = (x for pattern, x in _PACKINGS.items() if re.search(pattern, heading))
    degree_worth, has_seconds = next(packings, (0, False))
    if not degree_worth:
        return values
    cells = table.first_cells(name) if table.holds_text(name) else ()
    if any(re.search(r"\d[^\d.,]+\d", cell) for cell in cells):
        return values  # Cells whose minutes stand apart have been read already.
    minutes = np.round(100 * (np.abs(values) % degree_worth) / degree_worth, 9)
    if has_seconds:
        minutes = minutes // 1 + minutes % 1 * 100 / 60
    values = table.without_impossible(name, values, minutes < 60, "degrees and minutes")
    return np.copysign(np.abs(values) // degree_worth + minutes / 60, values)


def _fraction_column(table: Table, origins: list[str], fraction: str) -> str | None:
    """Return the column of minutes or seconds that follows those in `origins`."""
    role = named_role(origins[0])[0]
    if fraction == "seconds" and len(origins) < 2:
        return None

    def has_word(column: str, pattern: str) -> bool:
        words = words_and_units(column, table.units(column))
        return any(re.fullmatch(pattern, word) for word in words)

    def belongs_to_position(column: str) -> bool:
        """Say whether a column's name or its place ties it to this position."""
        if role is not None and named_role(column)[0] == role:
            return True
        # A bare "min" or "sec" belongs to the column on its left.
        is_bare = named_role(column)[0] in ("minute", "second", None)
        return (
            is_bare
            and table.column_before(column) == origins[-1]
            and (len(words_of(column)) == 1 or table.has_given_units(column))
        )

    siblings = [x for x in table.free if x not in origins and belongs_to_position(x)]
    # Then "min" is a minimum, or the position is there twice and this one is whole.
    for sibling in siblings:
        if has_word(sibling, "max|deg(ree)?s?") and not has_word(sibling, MINUTES):
            return None
    pattern, _ = _FRACTIONS[fraction]
    names = [x for x in siblings if has_word(x, pattern) and table.holds_numbers(x)]
    return table.only_column(f"{fraction} of {origins[0]}", names)


def _refuse_unnamed_minutes(table: Table, name: str, degrees: NDArray) -> None:
    """Refuse what may be minutes, in a column of no clear name beside whole degrees."""
    for column in table.free:
        if table.column_before(column) != name or not table.holds_numbers(column):
            continue
        is_unnamed = re.fullmatch(r"column_\d+|unnamed_\d+", plain(column))
        if not (is_unnamed or plain(column).startswith(plain(name))):
            continue
        numbers = table.numbers(column)
        is_out_of_range = (numbers < 0) | (numbers >= 60)
        are_minutes = (numbers > 0).any() and not is_out_of_range.any()
        is_an_end = not {"end", "max"}.isdisjoint(words_of(column))
        is_something_else = is_about_another_column(column) or is_an_end
        are_whole_degrees = not (np.abs(degrees) % 1 > 0).any()
        if are_minutes and are_whole_degrees and not is_something_else:
            table.refuse(
                column,
                f"it may be the minutes of {name!r}. If so, give its `units` "
                f"(--units {column + '=min'!r}).",
            )
