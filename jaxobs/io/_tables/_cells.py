"""What a cell's text may be: a number, an angle or a blank."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas
from numpy.typing import NDArray

Lines = Sequence[int] | NDArray | None  # The line of each row, if it came from text.

BLANKS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"})
# The second kind of exponent is Fortran's.
NUMBER = re.compile(
    r"[+-]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+|[dD][+-][0-9]+)?"
    r"|[iI]nf(inity)?)"
)
_ANGLE_PART = r"\d+(?:[.,]\d+)?"
ANGLE = re.compile(
    rf"(?P<before>[NSEW])?\s*(?P<sign>[+-])?\s*(?P<degrees>{_ANGLE_PART})"
    rf"(?:[\s°º˚d:*-]+(?P<minutes>{_ANGLE_PART})"
    rf"(?:[\s'\u2032\u2019\u00b4m:-]+(?P<seconds>{_ANGLE_PART}))?)?"
    r"[\s°º˚'\"\u2032\u2033\u2019\u201d\u00b4]*(?P<after>north|south|east|west|[NSEW])?",
    re.IGNORECASE,
)
_MARK_OF_AN_ANGLE = re.compile(r"[NSEW°º˚']|^-?\d{1,3} \d\d?(\.\d+| \d\d?(\.\d+)?)$")


def is_number_or_blank(cell: str) -> bool:
    return cell.lower() in BLANKS or NUMBER.fullmatch(cell) is not None


def count_numbers(cells: list[str]) -> int:
    """Count the cells that are numbers, or angles such as 25°30'W."""
    return sum(
        NUMBER.fullmatch(cell) is not None
        or bool(ANGLE.fullmatch(cell) and _MARK_OF_AN_ANGLE.search(cell))
        for cell in cells
    )


def normalise_text(text: str) -> str:
    """Return the text with one spelling of each accent, and of the minus sign."""
    if text.isascii():
        return text
    text = text.replace("\N{MINUS SIGN}", "-").replace("\ufeff", "")
    return unicodedata.normalize("NFC", text)


def describe_row(where: str, index: int, lines: Lines) -> str:
    """Name a row in a message, by its line if it has one."""
    if lines is None:
        return f"{where}, index {index}"
    return f"{where}, line {lines[index]}"


def to_numbers(column: NDArray, where: str, lines: Lines) -> NDArray:
    """Return a column as float64, and refuse any cell that is not a number or blank.

    `where` names the column in a message, and `lines` gives each row's line.
    """
    if column.dtype.kind in "fiub":
        return column.astype(np.float64)
    text = pandas.Series(column).astype(str).fillna("").str.strip()
    is_blank = (text.str.lower().isin(BLANKS) | pandas.isna(column)).to_numpy()
    # With decimal points anywhere, "1,234" may be a thousand and is refused.
    has_points = text.str.contains(".", regex=False).any()
    with_points = text if has_points else text.str.replace(",", ".")
    values = np.array(pandas.to_numeric(with_points, errors="coerce"), np.float64)
    is_unreadable = np.isnan(values) & ~is_blank
    may_be_thousands = r"[+-]?(\d{1,3}(,\d{3})?)?"
    if not has_points and text.str.fullmatch(may_be_thousands).all():
        is_unreadable |= text.str.contains(",").to_numpy()
    if is_unreadable.any():
        index = int(is_unreadable.argmax())
        cell = text[index]
        hint = f"If it means a missing value, give `missing` (--missing {cell[:40]!r})."
        if cell.startswith("="):
            hint = "Open the file in a spreadsheet and save it, to compute that."
        elif "," in cell:
            hint = "Use one decimal mark, and no thousands separator."
        raise ValueError(
            f"{describe_row(where, index, lines)}: {cell[:40]!r} is not a number. "
            f"{hint}"
        )
    return values
