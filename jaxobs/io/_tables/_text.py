"""A text file as rows of cells, read as they are asked for."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from jaxobs._linalg import require_bytes

Row = tuple[int, list[str]]  # A line's number, and its cells.
HeadingTest = Callable[[str], object]

BLANKS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"})
# The second kind of exponent is Fortran's.
NUMBER = re.compile(
    r"[+-]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+|[dD][+-][0-9]+)?"
    r"|[iI]nf(inity)?)"
)
# A spreadsheet's #DIV/0! in the first column does not make its row a comment.
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|//|%|```)+")

MOST_BYTES = 10**9
LONGEST_LINE = 10**6
SNIFFED_ROWS = 1000

_BYTES_A_BYTE = 7  # Of memory, at the peak of reading a table.
_ENCODINGS = ["utf_8", "utf_16", "cp1252"]
_ALIGNED = "  "  # Columns that two or more spaces part, whose cells may hold one.
_DELIMITERS = ("\t", ";", "|", ",", " ", _ALIGNED)


class Page(NamedTuple):
    """A text file, or one sheet of a workbook."""

    rows: Iterator[Row]  # Those that are neither blank nor comments.
    comments: list[Row]  # It grows as the rows are read.
    title: str = ""  # A sheet's. Its rows end at their last value.


def is_number_or_blank(cell: str) -> bool:
    return cell.lower() in BLANKS or NUMBER.fullmatch(cell) is not None


def count_numbers(cells: list[str]) -> int:
    return sum(NUMBER.fullmatch(cell) is not None for cell in cells)


def tidy(text: str) -> str:
    """With one spelling of each accent, and of minus."""
    if text.isascii():
        return text
    text = text.replace("\N{MINUS SIGN}", "-").replace("\ufeff", "")
    return unicodedata.normalize("NFC", text)


@contextmanager
def text_page(path: Path, is_heading: HeadingTest) -> Iterator[Page]:
    """With the delimiter that gives the most numbers. Errors do not name the file."""
    encoding = _encoding(path)
    lines = (x for x in _lines(path, encoding) if x.strip() and not COMMENT.match(x))
    top = list(islice(lines, SNIFFED_ROWS))
    lines.close()
    delimiter = max(_DELIMITERS, key=lambda each: _found(top, each, is_heading))
    comments: list[Row] = []
    with closing(_lines(path, encoding)) as lines:
        yield Page(_rows(_uncommented(lines, delimiter, comments), delimiter), comments)


def text_lines(path: Path) -> Generator[str, None, None]:
    """A file's lines, whatever its encoding. Errors do not name the file."""
    return _lines(path, _encoding(path))


def _encoding(path: Path) -> str:
    from charset_normalizer import from_bytes

    if (size := path.stat().st_size) > MOST_BYTES:
        raise ValueError(
            f"has {size / 1e9:.3g} GB, and a text file may have {MOST_BYTES / 1e9:g}. "
            "Split it, or save it as netCDF."
        )
    require_bytes(
        _BYTES_A_BYTE * size, f"{path}: reading it", "Split it.", in_host_memory=True
    )
    # Left to choose among all code pages, it misreads a table with few accents.
    fits = from_bytes(path.read_bytes(), cp_isolation=_ENCODINGS, threshold=99)
    if not fits:
        raise ValueError(
            "neither netCDF, .xlsx, nor text in UTF-8, UTF-16 or Windows-1252. Save "
            "it as CSV in UTF-8."
        )
    return min((each.encoding for each in fits), key=_ENCODINGS.index)


def _lines(path: Path, encoding: str) -> Generator[str, None, None]:
    with path.open(encoding=encoding) as file:
        for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE), ""), 1):
            if "\0" in line:
                raise ValueError(
                    f"line {number} has a zero byte, so this is neither netCDF, .xlsx "
                    "nor a text table. Save it as CSV."
                )
            if len(line) == LONGEST_LINE:
                raise ValueError(
                    f"line {number} has {LONGEST_LINE:,} characters or more, which is "
                    "past the limit."
                )
            yield tidy(line.removesuffix("\x1a"))


def _uncommented(
    lines: Iterable[str], delimiter: str, comments: list[Row]
) -> Iterator[str]:
    for number, line in enumerate(lines, 1):
        if marker := COMMENT.match(line):
            said = _rows([line[marker.end() :]], delimiter, strict=False)
            comments += [(number, cells) for _, cells in said]
        yield "" if marker else line


def _rows(
    lines: Iterable[str], delimiter: str, *, strict: bool = True
) -> Iterator[Row]:
    if delimiter == _ALIGNED:
        lines, delimiter = (re.sub(r"\s\s+", "\t", x.strip()) for x in lines), "\t"
    elif delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(
        lines, delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    number = 0
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield number + 1, cells
            number = reader.line_num
    except csv.Error as error:
        if strict:
            raise ValueError(
                f"line {number + 1} has a stray quotation mark, or a cell too long "
                f"({error})."
            ) from None


def _found(lines: list[str], delimiter: str, is_heading: HeadingTest) -> tuple:
    """Whether `delimiter` plainly fits, its numbers, its headings, and evenness."""
    rows = [cells for _, cells in _rows(lines, delimiter, strict=False)]
    numbers = list(map(count_numbers, rows))
    words = [row for row, count in zip(rows, numbers, strict=True) if count < 2][:50]
    headings = max((sum(bool(is_heading(c)) for c in row) for row in words), default=0)
    # Spaces would find more numbers, in cells such as "31 Jan 2024" or "leg 2".
    fits = " " not in delimiter and headings >= 2 and max(numbers, default=0) >= 2
    return (
        fits,
        sum(numbers),
        headings,
        max(Counter(map(len, rows)).values(), default=0),
    )
