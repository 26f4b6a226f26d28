"""The sheets of an .xlsx workbook, as rows of cells."""

import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from jaxobs.io._tables._cells import normalise_text
from jaxobs.io._tables._text import COMMENT, SNIFFED_ROWS, Block, Page, Row

MOST_UNPACKED_BYTES = 5 * 10**8

_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"
# The parsers of XML raise SyntaxError.
_ERRORS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    SyntaxError,
    LookupError,
    TypeError,
)


def is_workbook(head: bytes) -> bool:
    """Say whether a file is a zip archive or an office file, and so may be a workbook.

    Those that are not .xlsx are left for `opened_sheets` to refuse clearly.
    """
    return head.startswith((_ZIP_SIGNATURE, _OLD_OFFICE_SIGNATURE))


@contextmanager
def opened_sheets(path: Path, wanted: str | None) -> Iterator[list[Page]]:
    """Open the sheet called `wanted`, or else all the visible ones.

    Its errors do not name the file.
    """
    import openpyxl

    _check_archive(path)
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles.

        @cache
        def open_book(results: bool) -> Any:
            """Open the workbook with its formulas, or with their saved `results`."""
            file = stack.enter_context(path.open("rb"))  # A name would need its suffix.
            return openpyxl.load_workbook(file, read_only=True, data_only=results)

        with _damage_refused():
            worksheets = open_book(False).worksheets
        titles = [sheet.title for sheet in worksheets if sheet.sheet_state == "visible"]
        if wanted is not None:
            titles = [x.title for x in worksheets if x.title.lower() == wanted.lower()]
            if not titles:
                names = ", ".join(repr(sheet.title) for sheet in worksheets)
                raise ValueError(f"no sheet {wanted!r}. It has {names}.")
        pages = []
        for title in titles:
            comments: list[Row] = []
            pages.append(
                Page(
                    _in_blocks(_sheet_rows(open_book, title, comments)), comments, title
                )
            )
        yield pages


@contextmanager
def _damage_refused() -> Iterator[None]:
    """Turn the errors that a damaged workbook causes into a `ValueError`."""
    try:
        yield
    except _ERRORS_OF_DAMAGE as error:
        raise ValueError(f"damaged or cut short ({error}).") from None


def _check_archive(path: Path) -> None:
    """Refuse a file that is not an .xlsx workbook, or that unpacks to too much."""
    parts = []
    if zipfile.is_zipfile(path):
        with _damage_refused(), zipfile.ZipFile(path) as archive:
            parts = archive.infolist()
    if not any(part.filename == "xl/workbook.xml" for part in parts):
        raise ValueError(
            "an archive, or a workbook that is cut short, locked or not .xlsx. Save it "
            "as CSV or .xlsx, or extract it."
        )
    if (size := sum(part.file_size for part in parts)) > MOST_UNPACKED_BYTES:
        raise ValueError(
            f"unpacks to {size / 1e6:,.0f} MB, and a workbook may have "
            f"{MOST_UNPACKED_BYTES / 1e6:,.0f}. Save the sheet as CSV."
        )


def _in_blocks(rows: Iterator[Row]) -> Iterator[Block]:
    while batch := list(islice(rows, SNIFFED_ROWS)):
        yield Block.of(batch)


def _sheet_rows(
    open_book: Callable[[bool], Any], title: str, comments: list[Row]
) -> Iterator[Row]:
    """Yield a sheet's rows as text, and add those that are comments to `comments`."""

    def numbered_rows(results: bool) -> Iterator[tuple[int, Any]]:
        sheet = open_book(results)[title]
        sheet.reset_dimensions()  # Some programs state them wrongly.
        yield from enumerate(sheet.iter_rows(), 1)

    rows_of_results = numbered_rows(True)  # Opened only if there is a formula.
    with _damage_refused():
        for number, row in numbered_rows(False):
            values = [cell.value for cell in row]
            if any(cell.data_type == "f" for cell in row):
                result_cells = next(
                    cells for k, cells in rows_of_results if k == number
                )
                # A formula never computed stays as it is, and does not pass for a gap.
                values = [
                    formula
                    if cell.value is None and cell.data_type == "n"
                    else cell.value
                    for formula, cell in zip(values, result_cells, strict=True)
                ]
            cells = [
                "" if x is None else normalise_text(str(x)).strip() for x in values
            ]
            while cells and not cells[-1]:
                cells.pop()
            if cells and (marker := COMMENT.match(cells[0])):
                cells[0] = cells[0][marker.end() :].strip()
                comments.append(Row(number, cells))
            elif cells:
                yield Row(number, cells)
