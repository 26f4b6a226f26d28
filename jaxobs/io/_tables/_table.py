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

from jaxobs.io._files import head_of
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
from jaxobs.io._tables._workbook import is_workbook, sheets

MOST_COLUMNS = 16_384
MOST_CELLS = 2 * 10**8

_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


class _Start(NamedTuple):
    page: Page
    header: Row
    top: list[Row]  # The first rows under the header.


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
            with sheets(path, sheet) as pages:
                start = _only_table(pages, is_heading)
                source += f", sheet {start.page.title!r}" * (len(pages) > 1)
                table = _as_dataset(start, names)
        else:
            with text_page(path, is_heading, body) as page:
                table = _as_dataset(_start(page, is_heading), names)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    table.encoding["source"] = source
    return table


def _start(page: Page, is_heading: HeadingTest) -> _Start:
    seen: list[Block] = []
    top: list[Row] = []
    for block in page.blocks:
        seen.append(block)
        top += block.first_rows(SNIFFED_ROWS - len(top))
        if len(top) == SNIFFED_ROWS:
            break
    header = find_header(top, page.comments, is_heading)
    page = page._replace(blocks=chain(seen, page.blocks))
    return _Start(page, header, [row for row in top if row[0] > header[0]])


def _only_table(pages: list[Page], is_heading: HeadingTest) -> _Start:
    if len(pages) == 1:
        return _start(pages[0], is_heading)
    starts = []
    for page in pages:
        with suppress(ValueError):  # It is a sheet of notes.
            starts.append(_start(page, is_heading))
    starts = [
        x for x in starts if x.top and any(map(is_heading, x.header[1]))
    ] or starts
    if not starts:
        raise ValueError("no row of data on any sheet.")
    if len(starts) > 1:
        titles = ", ".join(repr(start.page.title) for start in starts)
        raise ValueError(
            f"the sheets {titles} each hold a table. Choose with `sheet` (--sheet)."
        )
    return starts[0]


def _as_dataset(start: _Start, given: Sequence[str] | None) -> xarray.Dataset:
    page, (header_line, cells), top = start
    odv = is_odv(cells)
    ragged = bool(odv or page.title or given)
    if not header_line:  # This is the layout of DIVA's data.dat.
        width = max(len(row) for _, row in top) if ragged else len(cells)
        cells = [*(given or ["lon", "lat", "value"]), *[""] * width][:width]
    if len(cells) > MOST_COLUMNS:
        raise ValueError(f"has {len(cells):,} columns, and may have {MOST_COLUMNS:,}.")
    if page.file:
        _check_cells(
            page.file.line_count - header_line - len(page.comments), len(cells)
        )
    below = rows_under_header(top) if header_line else []
    rows = top[len(below) :]
    if header_line and rows and not below:  # Units may be in a comment, as NDBC's are.
        said = [
            x
            for x in page.comments
            if x[0] == header_line + 1 and len(x[1]) == len(cells)
        ]
        below = rows_under_header(said + rows)[: len(said)]
    headings = odv_header(cells) if odv else cells
    described = described_columns((header_line, headings), [row for _, row in below])

    if (
        page.file
        and not ragged
        and (columns := regular_columns(page.file, rows, len(cells)))
    ):
        lines = np.arange(rows[0][0], page.file.line_count + 1, dtype=np.int32)
    else:
        # Files that were joined each bring their header.
        repeats = [cells, *(row for _, row in below)]
        blocks = (_without(x.only(x.lines > header_line), repeats) for x in page.blocks)
        lines, texts = _columns(blocks, cells, ragged, bool(given))
        columns = list(typed_columns(texts))
    if len(lines) > 1:
        _refuse_totals(columns[0].values, lines[-1])
    # Without `fastpath`, xarray would turn text into pandas' type and back.
    table = xarray.Dataset(
        {
            label: xarray.Variable("obs", values, attributes, encoding, fastpath=True)
            for (label, attributes), cell, (values, encoding) in zip(
                described.items(), cells, columns, strict=True
            )
            if cell or values.dtype.kind != "f" or not np.isnan(values).all()
        }
    )
    if odv:
        table = odv_table(
            table, dict(zip(described, cells, strict=True)), page.comments
        )
    notes = _on_comments(page, header_line, len(cells))
    table.encoding = {"lines": lines, "notes": notes}
    return table


def _check_cells(rows: int, width: int) -> None:
    if rows * width > MOST_CELLS:
        raise ValueError(f"has over {MOST_CELLS:,} cells, the limit. Split it.")


def _without(block: Block, repeats: list[list[str]]) -> Block:
    """Return the block without the rows that equal one of `repeats`."""
    for cells in repeats:
        alike = np.flatnonzero(
            np.asarray(compute.equal(block.cells, max(cells, key=len)))
        )
        kept = np.ones(len(block.lines), bool)
        for index in np.unique(np.searchsorted(block.starts, alike, "right") - 1):
            kept[index] = block.row(index)[1] != cells
        block = block.only(kept)
    return block


def _columns(
    blocks: Iterable[Block], header: list[str], short: bool, long: bool
) -> tuple[NDArray, list[Any]]:
    """Return the rows' lines, and the columns as Arrow's text.

    Arrow takes a tenth of the memory that Python's text does. With `short`, rows may
    end early. With `long`, the last column takes all that is left of a row.
    """
    width = len(header)
    pieces: list[list] = [[] for _ in range(width)]
    lines, count = [np.zeros(0, np.int32)], 0
    for block in blocks:
        size = len(block.lines)
        _check_cells(count := count + size, width)
        lines.append(block.lines)
        places = block.starts[:-1] + np.arange(width)[:, None]
        if (np.diff(block.starts) == width).all():
            cells = block.cells.take(places.ravel())
        else:
            _check_widths(block, header, short, long)
            is_absent = (places >= block.starts[1:]).ravel()
            cells = block.cells.take(pyarrow.array(places.ravel(), mask=is_absent))
            cells = cells.fill_null("")
        for k, column in enumerate(pieces):
            column.append(cells.slice(k * size, size))
        if long:
            rows = pyarrow.ListArray.from_arrays(block.starts.astype("i4"), block.cells)
            pieces[-1][-1] = compute.binary_join(
                compute.list_slice(rows, width - 1), " "
            )
    columns = [pyarrow.chunked_array(column, pyarrow.string()) for column in pieces]
    return np.concatenate(lines), columns


def _check_widths(block: Block, header: list[str], short: bool, long: bool) -> None:
    widths, ends, filled = (
        np.diff(block.starts),
        block.starts[1:],
        block.filled_before(),
    )
    last = np.minimum(block.starts[:-1] + len(header), ends)
    named = max((k for k, cell in enumerate(header, 1) if cell), default=0)
    bad = np.zeros(widths.size, bool)
    if not long:
        bad |= filled[ends] > filled[last]
    if not short:
        bad |= widths < named
    if bad.any():
        index = bad.argmax()
        raise ValueError(
            f"line {block.lines[index]} has {widths[index]} fields, where the table "
            f"has {len(header)}."
        )


def _refuse_totals(column: NDArray, line: int) -> None:
    """Refuse a spreadsheet's row of totals, which would pass for an observation."""
    if _TOTAL.fullmatch(str(column[-1])) and column[-1] not in column[:-1]:
        raise ValueError(f"line {line} looks like a row of totals. Delete it.")


def _on_comments(page: Page, header: int, width: int) -> list[str]:
    """Warn where a first column such as "#12" has made a comment of its row."""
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
