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

from jaxobs.io._tables._cells import tidy
from jaxobs.io._tables._text import COMMENT, SNIFFED_ROWS, Block, Page, Row

MOST_UNPACKED_BYTES = 5 * 10**8

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# The parsers of XML raise SyntaxError.
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, SyntaxError, LookupError, TypeError


def is_workbook(head: bytes) -> bool:
    """Or another archive or office file, for `sheets` to refuse by name."""
    return head.startswith((_ZIP, _OLD_OFFICE))


@contextmanager
def sheets(path: Path, wanted: str | None) -> Iterator[list[Page]]:
    """The sheet of that name, or all that are shown. Errors do not name the file."""
    import openpyxl

    _check(path)
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles.

        @cache
        def book(results: bool) -> Any:
            file = stack.enter_context(path.open("rb"))  # A name would need its suffix.
            return openpyxl.load_workbook(file, read_only=True, data_only=results)

        with _undamaged():
            found = book(False).worksheets
        titles = [each.title for each in found if each.sheet_state == "visible"]
        if wanted is not None:
            titles = [x.title for x in found if x.title.lower() == wanted.lower()]
            if not titles:
                names = ", ".join(repr(each.title) for each in found)
                raise ValueError(f"no sheet {wanted!r}. It has {names}.")
        pages = []
        for title in titles:
            comments: list[Row] = []
            pages.append(Page(_blocks(_rows(book, title, comments)), comments, title))
        yield pages


@contextmanager
def _undamaged() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"damaged or cut short ({error}).") from None


def _check(path: Path) -> None:
    parts = []
    if zipfile.is_zipfile(path):
        with _undamaged(), zipfile.ZipFile(path) as archive:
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


def _blocks(rows: Iterator[Row]) -> Iterator[Block]:
    while some := list(islice(rows, SNIFFED_ROWS)):
        yield Block.of(some)


def _rows(
    book: Callable[[bool], Any], title: str, comments: list[Row]
) -> Iterator[Row]:
    def numbered(results: bool) -> Iterator[tuple[int, Any]]:
        sheet = book(results)[title]
        sheet.reset_dimensions()  # Some programs state them wrongly.
        yield from enumerate(sheet.iter_rows(), 1)

    saved = numbered(True)  # Opened only if there is a formula.
    with _undamaged():
        for number, row in numbered(False):
            values = [cell.value for cell in row]
            if any(cell.data_type == "f" for cell in row):
                results = next(cells for k, cells in saved if k == number)
                # A formula never computed stays as it is, and does not pass for a gap.
                values = [
                    own if cell.value is None and cell.data_type == "n" else cell.value
                    for own, cell in zip(values, results, strict=True)
                ]
            cells = ["" if x is None else tidy(str(x)).strip() for x in values]
            while cells and not cells[-1]:
                cells.pop()
            if cells and (marker := COMMENT.match(cells[0])):
                comments.append(
                    (number, [cells[0][marker.end() :].strip(), *cells[1:]])
                )
            elif cells:
                yield number, cells
