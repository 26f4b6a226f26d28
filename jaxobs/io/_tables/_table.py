"""The one reader of tables: text, ODV spreadsheets and workbooks."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import xarray
from numpy.typing import NDArray

from jaxobs.io._files import count_of, head_of
from jaxobs.io._tables._cells import count_numbers
from jaxobs.io._tables._header import described_columns, find_header, rows_under_header
from jaxobs.io._tables._odv import is_odv, odv_header, odv_table
from jaxobs.io._tables._regular import regular_columns
from jaxobs.io._tables._text import (
    ALL_LINES,
    SNIFFED_ROWS,
    Block,
    HeadingTest,
    Page,
    Row,
    compute,
    text_page,
)
from jaxobs.io._tables._types import typed_columns
from jaxobs.io._tables._workbook import is_workbook, opened_sheets

MOST_COLUMNS = 16_384
MOST_CELLS = 2 * 10**8

_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


class _Start(NamedTuple):
    """A page whose header has been found, and whose rows can all still be read."""

    page: Page
    header: Row
    first_rows: list[Row]  # These lie under the header.


def read_table(
    path: Path,
    name: Path,
    is_heading: HeadingTest,
    *,
    sheet: str | None = None,
    names: Sequence[str] | None = None,
    body: range = ALL_LINES,
) -> xarray.Dataset:
    """Read a table as columns along `obs`. A column is numbers if all of it is.

    The encoding, delimiter and decimal mark are recognised, and so are comments,
    titles, and units in brackets or in a row of their own. The dataset's `encoding`
    has the `source`, each row's line in `lines`, and `notes` for the user. Whole
    numbers that are padded with zeros, such as 0915, have their `digits` in theirs.

    Args:
        path: The file.
        name: What messages call the file.
        is_heading: Says whether a cell is a likely name of a column.
        sheet: The sheet to read, if several of a workbook's hold a table.
        names: The first columns, in a format with no header and rows of any length.
        body: The lines that hold the table, in a format that has more than that.
    """
    source = str(name)
    try:
        if is_workbook(head_of(path)):
            with opened_sheets(path, sheet) as pages:
                start = _start_of_only_table(pages, is_heading)
                if len(pages) > 1:
                    source += f", sheet {start.page.title!r}"
                table = _as_dataset(start, names)
        else:
            with text_page(path, is_heading, body) as page:
                table = _as_dataset(_find_start(page, is_heading), names)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    table.encoding["source"] = source
    return table


def _find_start(page: Page, is_heading: HeadingTest) -> _Start:
    """Read enough of a page to find its header, and put those rows back."""
    blocks_read: list[Block] = []
    first_rows: list[Row] = []
    for block in page.blocks:
        blocks_read.append(block)
        first_rows += block.first_rows(SNIFFED_ROWS - len(first_rows))
        if len(first_rows) == SNIFFED_ROWS:
            break
    header = find_header(first_rows, page.comments, is_heading)
    page = page._replace(blocks=chain(blocks_read, page.blocks))
    return _Start(page, header, [row for row in first_rows if row.line > header.line])


def _start_of_only_table(pages: list[Page], is_heading: HeadingTest) -> _Start:
    """Return the start of the one sheet that holds a table, and refuse several."""
    if len(pages) == 1:
        return _find_start(pages[0], is_heading)
    starts = []
    for page in pages:
        with suppress(ValueError):  # It is a sheet of notes.
            starts.append(_find_start(page, is_heading))
    with_headings = [
        x for x in starts if x.first_rows and any(map(is_heading, x.header.cells))
    ]
    starts = with_headings or starts
    if not starts:
        raise ValueError("no row of data on any sheet.")
    if len(starts) > 1:
        titles = ", ".join(repr(start.page.title) for start in starts)
        raise ValueError(
            f"the sheets {titles} each hold a table. Choose with `sheet` (--sheet)."
        )
    return starts[0]


def _as_dataset(start: _Start, names: Sequence[str] | None) -> xarray.Dataset:
    """Read the table on a page. `read_table` explains `names`."""
    page = start.page
    header_line, cells = start.header
    is_from_odv = is_odv(cells)
    may_end_early = bool(is_from_odv or page.title or names)
    if not header_line:  # This is the layout of DIVA's data.dat.
        width = len(cells)
        if may_end_early:
            width = max(len(row.cells) for row in start.first_rows)
        cells = [*(names or ["lon", "lat", "value"]), *[""] * width][:width]
    if len(cells) > MOST_COLUMNS:
        raise ValueError(f"has {len(cells):,} columns, and may have {MOST_COLUMNS:,}.")
    if page.file:
        row_count = page.file.line_count - header_line - len(page.comments)
        _check_cell_count(row_count, len(cells))
    unit_rows, data_rows = _split_off_unit_rows(start)
    headings = odv_header(cells) if is_from_odv else cells
    described = described_columns(Row(header_line, headings), unit_rows)

    if (
        page.file
        and not may_end_early
        and (columns := regular_columns(page.file, data_rows, len(cells)))
    ):
        lines = np.arange(data_rows[0].line, page.file.line_count + 1, dtype=np.int32)
    else:
        # Files that were joined each bring their header.
        repeats = [cells, *unit_rows]
        blocks = (
            _without_repeats(x.only(x.lines > header_line), repeats)
            for x in page.blocks
        )
        lines, texts = _text_columns(blocks, cells, may_end_early, bool(names))
        columns = list(typed_columns(texts))
    if len(lines) > 1:
        _refuse_totals(columns[0].values, lines[-1])

    variables = {}
    for name, cell, (values, encoding) in zip(described, cells, columns, strict=True):
        # A column with no heading and no values comes from a trailing delimiter.
        if cell or values.dtype.kind != "f" or not np.isnan(values).all():
            # Without `fastpath`, xarray would turn text into pandas' type and back.
            variables[name] = xarray.Variable(
                "obs", values, described[name], encoding, fastpath=True
            )
    table = xarray.Dataset(variables)
    if is_from_odv:
        original_headings = dict(zip(described, cells, strict=True))
        table = odv_table(table, original_headings, page.comments)
    notes = _notes_on_skipped_rows(page, header_line, len(cells))
    table.encoding = {"lines": lines, "notes": notes}
    return table


def _split_off_unit_rows(start: _Start) -> tuple[list[list[str]], list[Row]]:
    """Return the cells of the rows that describe the columns, and the rows of data."""
    page, header, first_rows = start
    if not header.line:
        return [], first_rows
    unit_rows = rows_under_header(first_rows)
    data_rows = first_rows[len(unit_rows) :]
    if data_rows and not unit_rows:  # Units may be in a comment, as NDBC's are.
        comments = [
            row
            for row in page.comments
            if row.line == header.line + 1 and len(row.cells) == len(header.cells)
        ]
        unit_rows = rows_under_header(comments + data_rows)[: len(comments)]
    return [row.cells for row in unit_rows], data_rows


def _check_cell_count(row_count: int, width: int) -> None:
    if row_count * width > MOST_CELLS:
        raise ValueError(f"has over {MOST_CELLS:,} cells, the limit. Split it.")


def _without_repeats(block: Block, repeats: list[list[str]]) -> Block:
    """Return the block without the rows that equal one of `repeats`."""
    for cells in repeats:
        # Only a row that has the longest of the cells need be compared in full.
        is_alike = np.asarray(compute.equal(block.cells, max(cells, key=len)))
        suspects = np.searchsorted(block.starts, np.flatnonzero(is_alike), "right") - 1
        kept = np.ones(len(block.lines), bool)
        for index in np.unique(suspects):
            kept[index] = block.row(index).cells != cells
        block = block.only(kept)
    return block


def _text_columns(
    blocks: Iterable[Block], header: list[str], may_end_early: bool, may_run_on: bool
) -> tuple[NDArray, list[Any]]:
    """Return the rows' lines, and the columns as Arrow's text.

    Arrow takes a tenth of the memory that Python's text does. With `may_end_early`, a
    short row is padded with empty cells. With `may_run_on`, the last column takes all
    that is left of a row.
    """
    width = len(header)
    pieces: list[list] = [[] for _ in range(width)]
    lines = [np.zeros(0, np.int32)]
    row_count = 0
    for block in blocks:
        size = len(block.lines)
        row_count += size
        _check_cell_count(row_count, width)
        lines.append(block.lines)
        cell_indices = block.starts[:-1] + np.arange(width)[:, None]
        if (np.diff(block.starts) == width).all():
            cells = block.cells.take(cell_indices.ravel())
        else:
            _check_widths(block, header, may_end_early, may_run_on)
            is_absent = (cell_indices >= block.starts[1:]).ravel()
            cells = block.cells.take(
                pyarrow.array(cell_indices.ravel(), mask=is_absent)
            )
            cells = cells.fill_null("")
        for k, column in enumerate(pieces):
            column.append(cells.slice(k * size, size))
        if may_run_on:
            rows = pyarrow.ListArray.from_arrays(block.starts.astype("i4"), block.cells)
            pieces[-1][-1] = compute.binary_join(
                compute.list_slice(rows, width - 1), " "
            )
    columns = [pyarrow.chunked_array(column, pyarrow.string()) for column in pieces]
    return np.concatenate(lines), columns


def _check_widths(
    block: Block, header: list[str], may_end_early: bool, may_run_on: bool
) -> None:
    """Refuse the first row of a block that has too many cells or too few."""
    widths = np.diff(block.starts)
    ends = block.starts[1:]
    is_misfit = np.zeros(widths.size, bool)
    if not may_run_on:  # Extra cells do no harm if they are empty.
        filled_before = block.filled_before()
        header_ends = np.minimum(block.starts[:-1] + len(header), ends)
        is_misfit |= filled_before[ends] > filled_before[header_ends]
    if not may_end_early:
        last_named = max((k for k, cell in enumerate(header, 1) if cell), default=0)
        is_misfit |= widths < last_named
    if is_misfit.any():
        index = is_misfit.argmax()
        raise ValueError(
            f"line {block.lines[index]} has {count_of(widths[index], 'field')}, where "
            f"the table has {len(header)}."
        )


def _refuse_totals(column: NDArray, line: int) -> None:
    """Refuse a spreadsheet's row of totals, which would pass for an observation."""
    if _TOTAL.fullmatch(str(column[-1])) and column[-1] not in column[:-1]:
        raise ValueError(f"line {line} looks like a row of totals. Delete it.")


def _notes_on_skipped_rows(page: Page, header_line: int, width: int) -> list[str]:
    """Return a note if a first cell such as "#12" has made a comment of its row."""
    skipped = [
        number
        for number, cells in page.comments
        if number > header_line and len(cells) == width and count_numbers(cells) >= 2
    ]
    if not skipped:
        return []
    return [
        f"Lines that look like data start with a comment's mark, and are skipped "
        f"({len(skipped):,} in all, the first being line {skipped[0]})."
    ]
