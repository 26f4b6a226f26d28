"""The sign of a longitude or a latitude, from its cell, its header or its neighbour."""

import re
from typing import Any, NoReturn

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.io._standard._fills import is_usual_fill
from jaxobs.io._standard._names import plain
from jaxobs.io._standard._roles import named_role
from jaxobs.io._standard._table import Table

LIMITS = {"lon": 720.001, "lat": 90.001}  # No position is larger, in degrees.

# The positive hemisphere comes first. O is east in German, and west in French.
_HEMISPHERES = {"lon": ("east", "west"), "lat": ("north", "south")}
_HEMISPHERE_WORDS = {
    "lon": (r"o?e|east(ern)?|este?|leste|ost", r"o?w|west(ern)?|ouest|oeste|ovest"),
    "lat": (r"o?n|north(ern)?|nord|norte", r"o?s|south(ern)?|s[uü]d|sur|sul"),
}
_HEMISPHERE_COLUMN_NAMES = (
    r"(\w+_)?(hem\w*|quadrant|e_?w|w_?e|n_?s|s_?n|east_west|north_south)"
)
_SIGN_WORDS = {r"neg\w*|minus|<|-": -1, r"pos\w*|plus|>|\+": 1}


def sign_of(axis: str, word: str) -> int:
    """Return 1 for a word such as E or east, -1 for W or west, and 0 for any other."""
    positive_words, negative_words = _HEMISPHERE_WORDS[axis]
    if re.fullmatch(positive_words, word.lower()):
        return 1
    return -1 if re.fullmatch(negative_words, word.lower()) else 0


def with_hemisphere_signs(
    table: Table, axis: str, origins: list[str], values: NDArray, signs: NDArray
) -> tuple[NDArray, list[str]]:
    """Return the values with their hemispheres' signs, and any column that gave those.

    `origins` are the columns of the values. `signs` is what their own cells say: 1 for
    east or north, -1 for west or south, and 0 for nothing.
    """
    column = _hemisphere_column(table, axis, origins)
    if column:
        signs = np.where(signs == 0, _signs_in_column(table, axis, column), signs)
    name = origins[0]
    direction, is_stated = _direction_in_header(table, axis, origins)
    if direction >= 0 and not signs.any():
        return values, []
    is_a_place = ~(is_usual_fill(values) & (np.abs(values) > LIMITS[axis]))
    matters = table.counted & is_a_place
    if (clash := matters & (signs > 0) & (values < 0)).any():
        where = table.locate(name, clash.argmax())
        raise ValueError(f"{where}: it is negative, and marked {_letters(axis)[0]}.")

    is_unmarked = matters & (signs == 0)
    positive = is_unmarked & (values > 0)
    negative = is_unmarked & (values < 0)
    if direction < 0:
        if positive.any() and negative.any() and not is_stated:
            _refuse_unclear_sign(
                table, axis, name, f"it is {_HEMISPHERES[axis][1]}, with signs."
            )
        if is_stated or not negative.any():  # Else it has its signs already.
            values = np.where((signs == 0) & is_a_place, -values, values)
    elif positive.any() and (signs < 0).any() and not direction:
        cause = "it has no hemisphere, and other rows do."
        _refuse_unclear_sign(table, axis, name, cause, positive.argmax())
    values = np.where((signs < 0) & is_a_place, -np.abs(values), values)
    return values, [column] if column else []


def _refuse_unclear_sign(
    table: Table, axis: str, name: str, cause: str, index: Any = None
) -> NoReturn:
    """Refuse a position whose sign is in doubt, and say how `units` settles it."""
    positive, negative = _HEMISPHERES[axis]
    raise ValueError(
        f"{table.locate(name, index)}: {cause} Say which way it counts with `units` "
        f"(--units {f'{name}=degrees_{positive}'!r}, or degrees_{negative})."
    )


def _letters(axis: str) -> list[str]:
    """Return E and W for a longitude, or N and S for a latitude."""
    return [word[0].upper() for word in _HEMISPHERES[axis]]


def _direction_in_header(
    table: Table, axis: str, origins: list[str]
) -> tuple[int, bool]:
    """Return the way that the header says a position counts, and whether that is firm.

    The way is 1 for east or north, -1 for west or south, and 0 if the header does not
    say. It is firm if the header states the meaning of the signs, as "west positive"
    does, and not only the region, as Lon_W does.
    """
    name = origins[0]
    heading = " ".join(map(table.heading, origins[:2])).replace("'s ", " ")
    # Words may be run together, as in degW and lonW. A hyphen between two is no sign.
    parted = re.sub(r"(?i)(?<=\w)-(?=[a-z]{2})|(?<=[a-z]{2})-(?=\w)", " ", heading)
    parted = re.sub(
        r"(?i)º|deg(rees?)?|lon(gitude?|g)?|lat(itude?)?|[-+]?\d+", " ", parted
    )
    words = re.findall(r"[^\W\d_]+|[-+<>]", parted.lower())
    hemispheres = [sign for word in words if (sign := sign_of(axis, word))]
    signs = []
    for word in words:
        signs += [
            x for pattern, x in _SIGN_WORDS.items() if re.fullmatch(pattern, word)
        ]
    if axis == "lon" and "o" in words and not hemispheres:
        _refuse_unclear_sign(table, axis, name, "O may be east or west.")
    if signs and len(signs) == len(hemispheres):
        directions = {a * b for a, b in zip(hemispheres, signs, strict=True)}
        if len(directions) > 1:
            _refuse_unclear_sign(
                table, axis, name, "its header is unclear about its signs."
            )
        return directions.pop(), True
    is_one_way = len(set(hemispheres)) == 1 and not signs
    direction = hemispheres[0] if is_one_way else 0
    return direction, table.has_given_units(name)


def _hemisphere_column(table: Table, axis: str, origins: list[str]) -> str | None:
    """Return the column of E and W, or of N and S, that goes with a position."""
    role = named_role(origins[0])[0]
    for name in table.free:
        is_named = re.fullmatch(_HEMISPHERE_COLUMN_NAMES, plain(name)) is not None
        is_sibling = role is not None and named_role(name)[0] == role
        is_beside = table.column_before(name) == origins[-1]
        if name in origins or not (is_named or is_sibling or is_beside):
            continue
        cells = table.first_cells(name)
        signs = [sign_of(axis, _axis_letter(axis, x) if is_named else x) for x in cells]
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
        has_hemispheres = any(sign_of(x, cell) for x in _HEMISPHERES for cell in cells)
        is_surely_one = is_named and (is_beside or "hem" in plain(name))
        if cells and is_surely_one and not has_hemispheres:
            table.refuse(
                name, "it looks like a hemisphere, and must hold N, S, E or W."
            )
    return None


def _axis_letter(axis: str, cell: str) -> str:
    """Return one axis's letter of a quadrant such as SW, or else the whole cell."""
    if not re.fullmatch("[ns][ew]", cell.lower()):
        return cell
    return cell[1] if axis == "lon" else cell[0]


def _signs_in_column(table: Table, axis: str, name: str) -> NDArray:
    """Return the sign of each cell in a column of hemispheres, or 0 if it is blank."""
    codes, cells = pandas.factorize(table.text(name))
    signs = np.array(
        [sign_of(axis, _axis_letter(axis, cell)) for cell in cells], np.int8
    )
    is_unreadable = (signs == 0) & (cells != "")
    if (unread := is_unreadable[codes] & table.counted).any():
        index = unread.argmax()
        cause = f"{cells[codes[index]][:40]!r} is not {' or '.join(_letters(axis))}."
        table.refuse(name, cause, index)
    return signs[codes]
