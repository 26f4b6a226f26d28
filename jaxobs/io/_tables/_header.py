"""Which of a table's first rows names its columns, and which gives their units."""

import re
from collections import Counter

from jaxobs.io._tables._cells import BLANKS, count_numbers, is_number_or_blank
from jaxobs.io._tables._text import HeadingTest, Row

NAME_AND_UNITS = re.compile(r"(.+?)\s*[\[(]([^\[\]]*)[\])]")

_FOLLOWER = re.compile(
    r"(min|sec|hem)[a-z]*\.?|['\"]|n/?s|e/?w|qc|qf|flags?|qc.flag|quality",
    re.IGNORECASE,
)
_MOST_ROWS_UNDER = 3
_UNITS_LIKE_NUMBERS = ("1", "0.001", "1e-3", "1e-03", "1e-6", "1e-06")


def find_header(rows: list[Row], comments: list[Row], is_heading: HeadingTest) -> Row:
    """Return the header's line and its cells. The line is 0 if there is no header."""

    def headings(row: Row) -> int:
        return sum(bool(is_heading(cell)) for cell in row[1])

    # A title may have numbers in it too, so the data are sought below the headings.
    words = (row for row in rows if count_numbers(row[1]) < 2)
    top = next((row[0] for row in words if headings(row) >= 2), 0)
    below = [row for row in rows if row[0] > top]
    first = next((row for row in below if count_numbers(row[1]) >= 2), None)
    first = first or next((row for row in below if count_numbers(row[1])), None)
    if first is None:
        if len(rows) == 1 and headings(rows[0]):
            return rows[0]
        raise ValueError("no row of data.")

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


def rows_under_header(top: list[Row]) -> list[Row]:
    """Return the first rows under the header, as long as they describe the columns."""
    count = 0
    while count < min(_MOST_ROWS_UNDER, len(top)):
        if not _holds_units(top[count][1], top[count + 1 :], first=count == 0):
            break
        count += 1
    return top[:count]


def described_columns(header: Row, under: list[list[str]]) -> dict[str, dict[str, str]]:
    """Return each column's name, with its `units` and `long_name` where they are given.

    Of several rows `under` the header, the tersest holds the units. A name keeps the
    units in its brackets only if they alone tell it from another.
    """
    number, cells = header
    under = [(row + [""] * len(cells))[: len(cells)] for row in under]
    under.sort(key=lambda row: max(map(len, row)))
    units = [re.sub(r"^[\[(](.*)[\])]$", r"\1", x) for row in under[:1] for x in row]
    cells = _completed(cells, units or [""] * len(cells))
    parts = [NAME_AND_UNITS.fullmatch(cell[:500]) for cell in cells]
    stems = [part[1] if part else cell for part, cell in zip(parts, cells, strict=True)]
    uses = Counter(stems)
    names = [
        (cell if uses[stem] > 1 else stem) or f"column_{k}"
        for k, (cell, stem) in enumerate(zip(cells, stems, strict=True), 1)
    ]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"line {number} names {count} columns {name!r}. Rename one.")

    described = {}
    for k, (name, part) in enumerate(zip(names, parts, strict=True)):
        bracketed = part[2].strip() if part else ""
        said = [units[k] if units else "", bracketed, *(row[k] for row in under[1:])]
        unit = said[0] or said[1]
        long_name = " ".join(words for words in said if words and words != unit)
        attributes = {"units": unit, "long_name": long_name}
        described[name] = {key: words for key, words in attributes.items() if words}
    return described


def _completed(cells: list[str], units: list[str]) -> list[str]:
    """Name the columns that only continue the one before, as "min" does after "Lat"."""
    uses, completed, leader = Counter(cells), [], ""
    for cell, unit in zip(cells, units, strict=True):
        if leader and uses[cell] > 1 and _FOLLOWER.fullmatch(cell):
            cell = f"{leader} {cell}"
        elif not cell and unit:
            cell = f"{leader} {unit}" if leader and _FOLLOWER.fullmatch(unit) else ""
        elif cell:
            leader = part[1] if (part := NAME_AND_UNITS.fullmatch(cell[:500])) else cell
        completed.append(cell)
    return completed


def _holds_units(cells: list[str], later: list[Row], *, first: bool) -> bool:
    """Say whether a row under the header is words above numbers, as units are."""
    if set(cells) <= {"", "-"}:
        return first
    if count_numbers([x for x in cells if x.lower() not in _UNITS_LIKE_NUMBERS]):
        return False
    words = sum(
        not is_number_or_blank(cell)
        and not cell.startswith(("#", "="))
        and any(count_numbers(row[k : k + 1]) for _, row in later)
        for k, cell in enumerate(cells)
    )
    # One word among missing values is likelier a slip in a row of data.
    return words > any(cell.lower() in BLANKS - {"", "-"} for cell in cells)
