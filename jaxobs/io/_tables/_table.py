"""The one reader of tables: text, ODV spreadsheets and workbooks."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import pyarrow.compute
import xarray
from numpy.typing import NDArray

from jaxobs.io._files._gzip import head_of
from jaxobs.io._standard._axes import names_a_position
from jaxobs.io._tables._header import find_header, holds_units, names_and_units
from jaxobs.io._tables._odv import is_odv, odv_header, odv_table
from jaxobs.io._tables._text import (
    BLANKS,
    NUMBER,
    SNIFFED_ROWS,
    HeadingTest,
    Page,
    Row,
    count_numbers,
    text_page,
)
from jaxobs.io._tables._workbook import is_workbook, sheets

MOST_COLUMNS = 16_384
MOST_CELLS = 2 * 10**8

_CELLS_AT_ONCE = 20_000
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_compute: Any = pyarrow.compute  # Its functions are made as it is imported.


class _Start(NamedTuple):
    page: Page
    header: Row
    top: list[Row]  # The first rows under it, already taken from the page.


def read_table(
    path: Path,
    name: Path | None = None,
    is_heading: HeadingTest | None = None,
    *,
    sheet: str | None = None,
    names: Sequence[str] | None = None,
) -> xarray.Dataset:
    """Columns along `obs`. A column is numbers if all of it is.

    The encoding, delimiter and decimal mark are recognised, and so are comments,
    titles, and units in brackets or in a row of their own. The dataset's `encoding`
    has the `source`, each row's line in `lines`, and `notes` for the user.

    Args:
        path: The file.
        name: What messages call it, if not `path`.
        is_heading: Tells the header by its cells, in a table that needs no positions.
        sheet: Which of a workbook's, if several hold a table.
        names: Of the first columns, in a format with no header and rows of any length.
    """
    source, known = str(name or path), is_heading or names_a_position
    placed, head = is_heading is None, head_of(path)
    try:
        if is_workbook(head):
            with sheets(path, sheet) as pages:
                start = _only_table(pages, known, placed)
                source += f", sheet {start.page.title!r}" * (len(pages) > 1)
                table = _table(start, placed, names)
        else:
            with text_page(path, known) as page:
                table = _table(_start(page, known, placed), placed, names)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    table.encoding["source"] = source
    return table


def _start(page: Page, known: HeadingTest, placed: bool) -> _Start:
    top = list(islice(page.rows, SNIFFED_ROWS))
    header = find_header(top, page.comments, known, placed=placed)
    return _Start(page, header, [row for row in top if row[0] > header[0]])


def _only_table(pages: list[Page], known: HeadingTest, placed: bool) -> _Start:
    if len(pages) == 1:
        return _start(pages[0], known, placed)
    starts = []
    for page in pages:
        with suppress(ValueError):  # A sheet of notes.
            starts.append(_start(page, known, placed))
    starts = [each for each in starts if any(map(known, each.header[1]))] or starts
    if not starts:
        raise ValueError("no row of data on any sheet.")
    if len(starts) > 1:
        titles = ", ".join(repr(each.page.title) for each in starts)
        raise ValueError(
            f"the sheets {titles} each hold a table. Choose with `sheet` (--sheet)."
        )
    return starts[0]


def _table(start: _Start, placed: bool, given: Sequence[str] | None) -> xarray.Dataset:
    page, (line, cells), top = start
    odv = is_odv(cells)
    ragged = bool(odv or page.title or given)
    if not line:  # The layout of DIVA's data.dat.
        width = max(len(row) for _, row in top) if ragged else len(cells)
        usual = given or (["lon", "lat", "value"] if placed else [])
        cells = [*usual, *[""] * width][:width]
    if len(cells) > MOST_COLUMNS:
        raise ValueError(f"has {len(cells):,} columns, and may have {MOST_COLUMNS:,}.")
    names, units = names_and_units((line, odv_header(cells) if odv else cells))
    repeats = [cells]  # Files that were joined each bring their header.
    if line and top and holds_units(top[0][1], top[1:]):
        repeats.append(top.pop(0)[1])
        for k, cell in enumerate(repeats[-1][: len(units)]):
            units[k] = re.sub(r"^[\[(](.*)[\])]$", r"\1", cell) or units[k]

    rows = (row for row in chain(top, page.rows) if row[1] not in repeats)
    lines = array("i")
    columns = _columns(_even(rows, cells, lines, ragged, bool(given)), len(cells))
    if len(lines) > 1:
        _refuse_totals(columns[0], lines[-1])
    table = xarray.Dataset(
        {
            label: ("obs", values, {"units": unit} if unit else {})
            for label, cell, unit, values in zip(
                names, cells, units, _typed(columns), strict=True
            )
            if cell or values.dtype.kind != "f" or not np.isnan(values).all()
        }
    )
    if odv:
        table = odv_table(table, dict(zip(names, cells, strict=True)), page.comments)
    table.encoding = {"lines": lines, "notes": _on_comments(page, line, len(cells))}
    return table


def _even(
    rows: Iterable[Row], header: list[str], lines: array, short: bool, long: bool
) -> Iterator[list[str]]:
    """Rows of the header's width, noted in `lines`. Some formats allow others."""
    width = len(header)
    for number, cells in rows:
        if len(cells) != width:
            if long and len(cells) > width:
                cells = [*cells[: width - 1], " ".join(cells[width - 1 :])]
            elif any(cells[width:]) or (not short and any(header[len(cells) :])):
                raise ValueError(
                    f"line {number} has {len(cells)} fields, where the table has "
                    f"{width}."
                )
            cells = (cells + [""] * width)[:width]
        lines.append(number)
        yield cells


def _columns(rows: Iterator[list[str]], width: int) -> list[Any]:
    """As Arrow's text, which takes a tenth of the memory that Python's does."""
    pieces: list[list] = [[] for _ in range(width)]
    count = 0
    while batch := list(islice(rows, max(_CELLS_AT_ONCE // width, 100))):
        if (count := count + width * len(batch)) > MOST_CELLS:
            raise ValueError(f"has over {MOST_CELLS:,} cells, the limit. Split it.")
        for own, column in zip(pieces, zip(*batch, strict=True), strict=True):
            own.append(pyarrow.array(column, pyarrow.string()))
    return [pyarrow.chunked_array(own, pyarrow.string()) for own in pieces]


def _typed(columns: list[Any]) -> Iterator[NDArray]:
    def has(column: Any, mark: str) -> bool:
        return bool(_compute.any(_compute.match_substring(column, mark)).as_py())

    numeric = [_is_numeric(column[:100]) and _is_numeric(column) for column in columns]
    # With points as decimal marks elsewhere, "1,234" may be a thousand: leave it text.
    points = any(ok and has(x, ".") for x, ok in zip(columns, numeric, strict=True))
    for ok in numeric:
        column = columns.pop(0)
        if ok and not (points and has(column, ",")):
            text = _compute.if_else(_is_blank(column), "nan", column)
            for theirs, ours in (",.", "de", "De"):
                text = _compute.replace_substring(text, theirs, ours)
            yield np.array(_compute.utf8_ltrim(text, "+").cast(pyarrow.float64()))
        else:
            coded = column.combine_chunks().dictionary_encode()
            yield np.array(coded.dictionary.to_pylist(), object)[
                np.array(coded.indices)
            ]


def _is_blank(column: Any) -> Any:
    return _compute.is_in(_compute.ascii_lower(column), pyarrow.array(sorted(BLANKS)))


def _is_numeric(column: Any) -> bool:
    number = _compute.match_substring_regex(column, f"^({NUMBER.pattern})$")
    return _compute.all(_compute.or_(number, _is_blank(column)), min_count=0).as_py()


def _refuse_totals(column: Any, line: int) -> None:
    """A spreadsheet's last row would otherwise pass for an observation."""
    label = column[-1].as_py()
    if _TOTAL.fullmatch(label) and column.index(label).as_py() == len(column) - 1:
        raise ValueError(f"line {line} looks like a row of totals. Delete it.")


def _on_comments(page: Page, header: int, width: int) -> list[str]:
    """A first column such as "#12" makes a comment of its row."""
    skipped = [
        number
        for number, cells in page.comments
        if number > header and len(cells) == width and count_numbers(cells) >= 2
    ]
    if not skipped:
        return []
    return [
        f"Lines that look like data start with a comment's mark, and are skipped "
        f"({len(skipped):,} in all, the first being line {skipped[0]})."
    ]
