"""Which of a table's first rows names its columns, and which gives their units."""

import re
from collections import Counter

from jaxobs.io._tables._cells import BLANKS, count_numbers, is_number_or_blank
from jaxobs.io._tables._text import HeadingTest, Row

NAME_AND_UNITS = re.compile(r"(.+?)\s*[\[(]([^\[\]]*)[\])]")

# The names of columns that belong to the column before them.
_FOLLOWER = re.compile(
    r"(min|sec|hem)[a-z]*\.?|['\"]|n/?s|e/?w|qc|qf|flags?|qc.flag|quality",
    re.IGNORECASE,
)
_MOST_ROWS_UNDER = 3
_UNITS_LIKE_NUMBERS = ("1", "0.001", "1e-3", "1e-03", "1e-6", "1e-06")


def find_header(rows: list[Row], comments: list[Row], is_heading: HeadingTest) -> Row:
    """Return the header's line and its cells. The line is 0 if there is no header."""

    def count_headings(row: Row) -> int:
        return sum(bool(is_heading(cell)) for cell in row.cells)

    # A title may have numbers in it too, so the data are sought below the headings.
    word_rows = (row for row in rows if count_numbers(row.cells) < 2)
    headings_line = next((row.line for row in word_rows if count_headings(row) >= 2), 0)
    below = [row for row in rows if row.line > headings_line]
    first_data = next((row for row in below if count_numbers(row.cells) >= 2), None)
    if first_data is None:
        first_data = next((row for row in below if count_numbers(row.cells)), None)
    if first_data is None:
        if len(rows) == 1 and count_headings(rows[0]):
            return rows[0]
        raise ValueError("no row of data.")

    width = len(first_data.cells)
    candidates = [
        _with_units_rejoined(row, width) for row in rows if row.line < first_data.line
    ]
    # NumPy writes a header as a comment.
    commented = (
        _with_units_rejoined(x, width) for x in comments if x.line < first_data.line
    )
    candidates += [x for x in commented if len(x.cells) == width and count_headings(x)]
    if not candidates:
        return Row(0, [""] * width)

    def score(row: Row) -> tuple:
        """Return what makes a row a likely header, with the weightiest first."""
        heading_count = count_headings(row)
        filled_count = sum(map(bool, row.cells))
        return (
            min(heading_count, 2),
            len(row.cells) == width,
            heading_count,
            filled_count,
        )

    return max(candidates, key=score)


def _with_units_rejoined(row: Row, width: int) -> Row:
    """Rejoin names with their bracketed units, if that gives the row `width` cells.

    Where spaces part the columns, they also part a name from its units.
    """
    cells: list[str] = []
    for cell in row.cells:
        unclosed = cells and re.search(r"[\[(][^\])]*$", cells[-1])
        if cells and (unclosed or cell.startswith(("[", "("))):
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return Row(row.line, cells) if len(cells) == width else row


def rows_under_header(first_rows: list[Row]) -> list[Row]:
    """Return those of the rows just under the header that describe the columns."""
    count = 0
    while count < min(_MOST_ROWS_UNDER, len(first_rows)):
        cells = first_rows[count].cells
        if not _holds_units(cells, first_rows[count + 1 :], first=count == 0):
            break
        count += 1
    return first_rows[:count]


def described_columns(header: Row, under: list[list[str]]) -> dict[str, dict[str, str]]:
    """Return each column's name, with its `units` and `long_name` where they are given.

    Of several rows `under` the header, the tersest holds the units. A name keeps the
    units in its brackets only if they alone tell it from another.
    """
    width = len(header.cells)
    under = [(row + [""] * width)[:width] for row in under]
    under.sort(key=lambda row: max(map(len, row)))
    units_row, *other_rows = under or [[""] * width]
    units_row = [re.sub(r"^[\[(](.*)[\])]$", r"\1", cell) for cell in units_row]
    cells = _with_followers_named(header.cells, units_row)

    described = {}
    for k, name in enumerate(_distinct_names(cells, header.line)):
        _, bracketed = _split_off_units(cells[k])
        units = units_row[k] or bracketed
        descriptions = [bracketed, *(row[k] for row in other_rows)]
        long_name = " ".join(text for text in descriptions if text and text != units)
        attributes = {"units": units, "long_name": long_name}
        described[name] = {key: text for key, text in attributes.items() if text}
    return described


def _split_off_units(cell: str) -> tuple[str, str]:
    """Split a heading such as "depth [m]" into its name and its units, if any."""
    match = NAME_AND_UNITS.fullmatch(cell[:500])
    return (match[1], match[2].strip()) if match else (cell, "")


def _distinct_names(cells: list[str], line: int) -> list[str]:
    """Return a name for each cell of the header, and refuse two that are the same."""
    stems = [_split_off_units(cell)[0] for cell in cells]
    stem_counts = Counter(stems)
    names = []
    for number, (cell, stem) in enumerate(zip(cells, stems, strict=True), start=1):
        name = cell if stem_counts[stem] > 1 else stem
        names.append(name or f"column_{number}")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"line {line} names {count} columns {name!r}. Rename one.")
    return names


def _with_followers_named(cells: list[str], units: list[str]) -> list[str]:
    """Name the columns that only continue the one before, as "min" does after "Lat"."""
    uses = Counter(cells)
    completed = []
    leader = ""  # The latest column that has a name of its own.
    for cell, unit in zip(cells, units, strict=True):
        if leader and uses[cell] > 1 and _FOLLOWER.fullmatch(cell):
            cell = f"{leader} {cell}"
        elif not cell and unit:
            cell = f"{leader} {unit}" if leader and _FOLLOWER.fullmatch(unit) else ""
        elif cell:
            leader, _ = _split_off_units(cell)
        completed.append(cell)
    return completed


def _holds_units(cells: list[str], later_rows: list[Row], *, first: bool) -> bool:
    """Say whether a row under the header is words above numbers, as units are."""
    if set(cells) <= {"", "-"}:
        return first
    if count_numbers([x for x in cells if x.lower() not in _UNITS_LIKE_NUMBERS]):
        return False
    word_count = sum(
        not is_number_or_blank(cell)
        and not cell.startswith(("#", "="))
        and any(count_numbers(row[k : k + 1]) for _, row in later_rows)
        for k, cell in enumerate(cells)
    )
    # One word among missing values is likelier a slip in a row of data.
    has_missing_values = any(cell.lower() in BLANKS - {"", "-"} for cell in cells)
    return word_count >= (2 if has_missing_values else 1)
