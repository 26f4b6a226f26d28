"""Which of a table's first rows names its columns, and which gives their units."""

import re
from collections import Counter

from jaxobs.io._tables._text import (
    BLANKS,
    NUMBER,
    HeadingTest,
    Row,
    count_numbers,
    is_number_or_blank,
)

_NAME_AND_UNITS = re.compile(r"(.+?)\s*[\[(]([^\[\]]*)[\])]")
_UNITS_LIKE_NUMBERS = ("1", "0.001", "1e-3", "1e-03", "1e-6", "1e-06")


def find_header(
    rows: list[Row], comments: list[Row], is_heading: HeadingTest, *, placed: bool
) -> Row:
    """Its line and cells; line 0 if there is none. Rows that are `placed` have a
    position beside their value."""

    def headings(row: Row) -> int:
        return sum(bool(is_heading(cell)) for cell in row[1])

    # A title may have numbers in it too, so the data are sought below the headings.
    words = (row for row in rows if count_numbers(row[1]) < 2)
    top = next((row[0] for row in words if headings(row) >= 2), 0)
    below = [row for row in rows if row[0] > top]
    first = next((row for row in below if count_numbers(row[1]) >= 2), None)
    if first is None and not placed:
        first = next((row for row in below if count_numbers(row[1])), None)
        if first is None and len(rows) == 1 and headings(rows[0]):
            return rows[0]
    if first is None:
        raise ValueError(
            f"no row of data{': each needs a position and a value' * placed}."
        )

    width = len(first[1])
    above = [_rejoined(row, width) for row in rows if row[0] < first[0]]
    said = (_rejoined(row, width) for row in comments if row[0] < first[0])
    # NumPy writes a header as a comment.
    above += [row for row in said if len(row[1]) == width and headings(row)]
    if not above:
        return 0, [""] * width

    def score(row: Row) -> tuple:
        count = headings(row)
        return min(count, 2), len(row[1]) == width, count, sum(map(bool, row[1]))

    return max(above, key=score)


def _rejoined(row: Row, width: int) -> Row:
    """Where spaces part the columns, they also part a name from its units."""
    cells: list[str] = []
    for cell in row[1]:
        unclosed = cells and re.search(r"[\[(][^\])]*$", cells[-1])
        if cells and (unclosed or cell.startswith(("[", "("))):
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return (row[0], cells) if len(cells) == width else row


def names_and_units(header: Row) -> tuple[list[str], list[str]]:
    """A name keeps its units only if they alone tell it from another."""
    number, cells = header
    parts = [_NAME_AND_UNITS.fullmatch(cell[:500]) for cell in cells]
    stems = [part[1] if part else cell for part, cell in zip(parts, cells, strict=True)]
    uses = Counter(stems)
    names = [
        (cell if uses[stem] > 1 else stem) or f"column_{k}"
        for k, (cell, stem) in enumerate(zip(cells, stems, strict=True), 1)
    ]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"line {number} names {count} columns {name!r}. Rename one.")
    return names, [part[2].strip() if part else "" for part in parts]


def holds_units(cells: list[str], later: list[Row]) -> bool:
    """Whether the first row under the header is units: words above numbers."""
    if set(cells) <= {"", "-"}:
        return True
    if any(NUMBER.fullmatch(x) and x.lower() not in _UNITS_LIKE_NUMBERS for x in cells):
        return False
    words = sum(
        not is_number_or_blank(cell)
        and not cell.startswith(("#", "="))
        and any(NUMBER.fullmatch(x) for _, row in later for x in row[k : k + 1])
        for k, cell in enumerate(cells)
    )
    # One word among missing values is likelier a slip in a row of data.
    return words > any(cell.lower() in BLANKS - {"", "-"} for cell in cells)
