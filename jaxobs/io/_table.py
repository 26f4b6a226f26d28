"""The one reader of text tables."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import xarray

Row = tuple[int, list[str]]  # A line's number, and its cells.

BLANKS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"})

_DELIMITERS = ("\t", ";", "|", ",", " ")
_SNIFFED_LINES = 200
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[iI]nf(inity)?)")
# A spreadsheet's #DIV/0! in the first column does not make its row a comment.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|//|%)+")
_NAME_AND_UNITS = re.compile(r"(.+?)\s*[\[(](.*)[\])]")
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_POSITION = re.compile(r"(lon|long|longitude|lat|latitude|x|y)\b", re.IGNORECASE)


def read_table(
    path: Path,
    name: Path | None = None,
    is_heading: Callable[[str], object] | None = None,
) -> xarray.Dataset:
    """Columns along `obs`, with each row's `line`. A column is numbers if all of it is.

    The encoding, delimiter and decimal mark are recognised, and so are comments,
    titles, and units in brackets or in a row of their own.

    Args:
        path: The file.
        name: What messages call it, if not `path`.
        is_heading: Tells the header by its cells, in a table that needs no positions.
    """
    source = name or path
    text = _decode(path, source).replace("\N{MINUS SIGN}", "-")
    try:
        header, units, body = _split(re.split(r"\r\n|\n|\r", text), is_heading)
    except (csv.Error, ValueError) as error:
        raise ValueError(f"{source}: {error}") from None
    columns = list(zip(*(cells for _, cells in body), strict=True))
    columns = columns or [()] * len(header)
    numeric = [all(map(is_number_or_blank, set(column))) for column in columns]
    # With points as decimal marks elsewhere, "1,234" may be a thousand: leave it text.
    has_points = any(
        "." in "".join(column)
        for column, ok in zip(columns, numeric, strict=True)
        if ok
    )
    variables = {}
    for label, unit, column, ok in zip(header, units, columns, numeric, strict=True):
        if ok and not (has_points and "," in "".join(column)):
            values = np.array([_to_float(cell) for cell in column])
        else:
            values = np.array(column, object)
        variables[label] = ("obs", values, {"units": unit} if unit else {})
    table = xarray.Dataset(variables)
    table.encoding = {"source": str(source), "lines": [number for number, _ in body]}
    return table


def is_number_or_blank(cell: str) -> bool:
    return cell.lower() in BLANKS or _NUMBER.fullmatch(cell) is not None


def _to_float(cell: str) -> float:
    return np.nan if cell.lower() in BLANKS else float(cell.replace(",", "."))


def _decode(path: Path, name: Path) -> str:
    data = path.read_bytes().removesuffix(b"\x1a")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise ValueError(
            f"{name}: neither netCDF nor a text table. Save it as CSV, uncompressed."
        )
    return text


def _split(
    lines: list[str], is_heading: Callable[[str], object] | None
) -> tuple[list[str], list[str], list[Row]]:
    """Column names, their units, and the rows of data."""
    top = lines[:_SNIFFED_LINES] + lines[_SNIFFED_LINES:][-_SNIFFED_LINES:]
    delimiter = max(_DELIMITERS, key=lambda each: _cells_found(top, each, is_heading))
    rows = list(_rows(lines, delimiter))
    start, names = _header(lines, rows, delimiter, is_heading)
    body = [row for row in rows if row[0] > start]
    for number, cells in body:
        if any(cells[len(names) :]) or any(names[len(cells) :]):
            raise ValueError(
                f"line {number} has {len(cells)} fields, where the table has "
                f"{len(names)}."
            )
        cells[:] = (cells + [""] * len(names))[: len(names)]

    labels = [_NAME_AND_UNITS.fullmatch(name) for name in names]
    units = [label[2].strip() if label else "" for label in labels]
    if is_heading:
        _refuse_totals(body)
    if body and _holds_units(body, needs_positions=is_heading is None):
        cells = body[0][1]
        units = [
            cell.strip("[]()") or unit for cell, unit in zip(cells, units, strict=True)
        ]
        body = body[1:]
    short = [label[1] if label else n for label, n in zip(labels, names, strict=True)]
    header = [
        (name if short.count(stem) > 1 else stem) or f"column_{k}"
        for k, (name, stem) in enumerate(zip(names, short, strict=True), 1)
    ]
    name, count = Counter(header).most_common(1)[0]
    if count > 1:
        raise ValueError(f"line {start} names {count} columns {name!r}. Rename one.")
    return header, units, body


def _holds_units(body: list[Row], *, needs_positions: bool) -> bool:
    """Whether the first row under the header is units."""
    cells = body[0][1]
    if _count_numbers(cells) >= 2 or any(
        is_number_or_blank(cell) and cell not in ("", "-", "1") for cell in cells
    ):
        return False
    if needs_positions or set(cells) <= {"", "-"}:
        return True
    # Units stand above numbers, which the words in a row of missing values do not.
    later = [row for _, row in body[1:_SNIFFED_LINES]]
    return any(
        not is_number_or_blank(cell) and any(_NUMBER.fullmatch(row[k]) for row in later)
        for k, cell in enumerate(cells)
    )


def _refuse_totals(body: list[Row]) -> None:
    """A spreadsheet's last row would otherwise pass for an observation."""
    if len(body) > 1:
        number, (label, *_) = body[-1]
        if _TOTAL.fullmatch(label) and all(row[0] != label for _, row in body[:-1]):
            raise ValueError(f"line {number} looks like a row of totals. Delete it.")


def _header(
    lines: list[str],
    rows: list[Row],
    delimiter: str,
    is_heading: Callable[[str], object] | None,
) -> Row:
    first = next((row for row in rows if _count_numbers(row[1]) >= 2), None)
    if first is None and is_heading:
        first = next((row for row in rows if _count_numbers(row[1])), None)
        if first is None and len(rows) == 1 and any(map(is_heading, rows[0][1])):
            return rows[0]
    if first is None:
        needs = "" if is_heading else ": each needs a position and a value"
        raise ValueError(f"no row of data{needs}.")

    known, width = is_heading or _POSITION.match, len(first[1])
    above = [row for row in rows if row[0] < first[0]]
    for number, line in enumerate(lines[: first[0] - 1], 1):
        if marker := _COMMENT.match(line):  # As NumPy writes a header.
            for _, cells in _rows([line[marker.end() :]], delimiter, strict=False):
                if len(cells) == width and any(map(known, cells)):
                    above.append((number, cells))
    if not above:  # The layout of DIVA's data.dat.
        names = [] if is_heading else ["lon", "lat", "value"]
        return 0, (names + [""] * width)[:width]

    def score(row: Row) -> tuple[int, bool, int]:
        headings = sum(bool(known(cell)) for cell in row[1])
        return min(headings, 2), len(row[1]) == width, sum(map(bool, row[1]))

    return max(above, key=score)


def _rows(lines: list[str], delimiter: str, *, strict: bool = True) -> Iterator[Row]:
    """The rows that are neither blank nor comments."""
    kept = ("" if _COMMENT.match(line) else line for line in lines)
    if delimiter == " ":
        kept = (line.replace("\t", " ").strip() for line in kept)
    reader = csv.reader(kept, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 0
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield number + 1, cells
            number = reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"line {number + 1} has a stray quotation mark ({error})."
        ) from None


def _cells_found(
    lines: list[str], delimiter: str, is_heading: Callable[[str], object] | None
) -> tuple[int, int]:
    """How many numbers, and how many headings, `delimiter` gives."""
    rows = [cells for _, cells in _rows(lines, delimiter, strict=False)]
    headings = 0
    if is_heading:
        headings = max(
            (sum(bool(is_heading(c)) for c in row) for row in rows), default=0
        )
    return sum(map(_count_numbers, rows)), headings


def _count_numbers(cells: list[str]) -> int:
    return sum(_NUMBER.fullmatch(cell) is not None for cell in cells)
