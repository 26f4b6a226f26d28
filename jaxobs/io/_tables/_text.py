"""A text file as rows of cells, in blocks that Arrow holds and splits."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import pyarrow.compute
from numpy.typing import NDArray

from jaxobs._memory import require_bytes
from jaxobs.io._tables._cells import count_numbers, tidy

Row = tuple[int, list[str]]  # A line's number, and its cells.
HeadingTest = Callable[[str], object]

# A spreadsheet's #DIV/0! in the first column does not make its row a comment.
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|//|%|```)+")
ALL_LINES = range(1, 2**31)
MOST_BYTES = 10**9
LONGEST_LINE = 10**6
SNIFFED_ROWS = 1000

compute: Any = pyarrow.compute  # Its functions are made as it is imported.

_BLOCK_CHARACTERS = 2**19
_BYTES_A_BYTE = 7  # Of memory, at the peak of reading a table.
_ENCODINGS = ["utf_8", "utf_16", "cp1252"]
_ALIGNED = "  "  # Columns that two or more spaces part, whose cells may hold one.
_DELIMITERS = ("\t", ";", "|", ",", " ", _ALIGNED)


class Block(NamedTuple):
    """Some rows of a table. Row k has the cells from `starts[k]` to `starts[k + 1]`."""

    lines: NDArray  # The number of each row's line.
    starts: NDArray
    cells: Any  # An Arrow array of text.

    @classmethod
    def of(cls, rows: Iterable[Row]) -> "Block":
        rows = list(rows)
        return cls(
            np.array([number for number, _ in rows], np.int32),
            np.cumsum([0, *(len(cells) for _, cells in rows)]),
            pyarrow.array([x for _, cells in rows for x in cells], pyarrow.string()),
        )

    def row(self, index: int) -> Row:
        cells = self.cells[self.starts[index] : self.starts[index + 1]]
        return int(self.lines[index]), cells.to_pylist()

    def first_rows(self, count: int) -> list[Row]:
        starts = self.starts[: count + 1].tolist()
        cells = self.cells[: starts[-1]].to_pylist()
        spans = zip(self.lines[:count].tolist(), pairwise(starts), strict=True)
        return [(number, cells[start:stop]) for number, (start, stop) in spans]

    def only(self, kept: NDArray) -> "Block":
        """Return the rows at which `kept` is true."""
        if kept.all():
            return self
        widths = np.diff(self.starts)
        cells = self.cells.filter(kept.repeat(widths))
        return Block(self.lines[kept], np.r_[0, widths[kept].cumsum()], cells)

    def filled_before(self) -> NDArray:
        """Return, for each cell, how many of the earlier ones are not empty."""
        return np.r_[0, (np.asarray(compute.binary_length(self.cells)) > 0).cumsum()]


class TextFile(NamedTuple):
    """How a table in a text file is written."""

    path: Path
    encoding: str
    delimiter: str
    line_count: int  # Up to the last line that has anything on it.


class Page(NamedTuple):
    """A text file, or one sheet of a workbook."""

    blocks: Iterator[Block]  # The rows that are not comments.
    comments: list[Row]  # It grows as the blocks are read.
    title: str = ""  # A sheet's. Its rows end at their last value.
    file: TextFile | None = None


@contextmanager
def text_page(path: Path, is_heading: HeadingTest, body: range) -> Iterator[Page]:
    """Open the lines in `body`, with the delimiter that gives the most numbers.

    Its errors do not name the file.
    """
    encoding, line_count = _survey(path)
    with closing(_numbered_lines(path, encoding)) as lines:
        in_body = (line for number, line in lines if number in body)
        data = (line for line in in_body if line.strip() and not COMMENT.match(line))
        top = list(islice(data, SNIFFED_ROWS))
    delimiter = max(_DELIMITERS, key=lambda mark: _fit(top, mark, is_heading))
    comments: list[Row] = []
    with closing(_pieces(path, encoding)) as pieces:
        blocks = (_block(*piece, delimiter, body, comments) for piece in pieces)
        yield Page(
            blocks, comments, file=TextFile(path, encoding, delimiter, line_count)
        )


def text_lines(path: Path) -> Generator[tuple[int, str], None, None]:
    """Yield a file's lines with their numbers. Its errors do not name the file."""
    return _numbered_lines(path, _survey(path)[0])


def _survey(path: Path) -> tuple[str, int]:
    """Return a file's encoding, and its number of lines."""
    from charset_normalizer import from_bytes

    if (size := path.stat().st_size) > MOST_BYTES:
        raise ValueError(
            f"has {size / 1e9:.3g} GB, and a text file may have {MOST_BYTES / 1e9:g}. "
            "Split it, or save it as netCDF."
        )
    require_bytes(
        _BYTES_A_BYTE * size, f"{path}: reading it", "Split it.", in_host_memory=True
    )
    content = path.read_bytes()
    # Left to choose among all code pages, it misreads a table with few accents.
    fits = from_bytes(content, cp_isolation=_ENCODINGS, threshold=99)
    if not fits:
        raise ValueError(
            "neither netCDF, .xlsx, nor text in UTF-8, UTF-16 or Windows-1252. Save "
            "it as CSV in UTF-8."
        )
    encoding = min((fit.encoding for fit in fits), key=_ENCODINGS.index)
    ending = content[-4096:]
    blank_lines = ending.count(b"\n", len(ending.rstrip(b"\r\n\0")))
    breaks = int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))
    return encoding, breaks - blank_lines + 1


def _pieces(path: Path, encoding: str) -> Generator[tuple[int, str, Any], None, None]:
    """Yield runs of whole lines: the first one's number, their text, and the lines."""
    first = 1
    with path.open(encoding=encoding) as file:
        while text := file.read(_BLOCK_CHARACTERS):
            text += file.readline(LONGEST_LINE)
            if '"' in text and text.count('"') % 2:  # A quoted cell may span lines.
                text += _up_to_a_quote(file)
            text = tidy(text).removesuffix("\n").removesuffix("\x1a")
            if "\0" in text:
                number = first + text.count("\n", 0, text.index("\0"))
                raise ValueError(
                    f"line {number} has a zero byte, so this is neither netCDF, .xlsx "
                    "nor a text table. Save it as CSV."
                )
            lines = compute.split_pattern(pyarrow.array([text]), "\n").values
            if (long := np.asarray(compute.binary_length(lines)) >= LONGEST_LINE).any():
                raise ValueError(
                    f"line {first + long.argmax()} has {LONGEST_LINE:,} characters or "
                    "more, which is past the limit."
                )
            yield first, text, lines
            first += len(lines)


def _up_to_a_quote(file: Any) -> str:
    text = ""
    while len(text) < LONGEST_LINE and (line := file.readline(LONGEST_LINE)):
        text += line
        if line.count('"') % 2:
            break
    return text


def _numbered_lines(
    path: Path, encoding: str
) -> Generator[tuple[int, str], None, None]:
    for first, _, lines in _pieces(path, encoding):
        for start in range(0, len(lines), SNIFFED_ROWS):
            some = lines[start : start + SNIFFED_ROWS].to_pylist()
            yield from enumerate(some, first + start)


def _block(
    first: int, text: str, lines: Any, delimiter: str, body: range, comments: list[Row]
) -> Block:
    """Split lines into cells, and add those that are comments to `comments`."""
    numbers = np.arange(first, first + len(lines), dtype=np.int32)
    kept = (numbers >= body.start) & (numbers < body.stop)
    if any(mark in text for mark in "#/%`"):
        marked = np.asarray(compute.match_substring_regex(lines, r"^\s*(#|//|%|`)"))
        for index in np.flatnonzero(marked & kept):
            if marker := COMMENT.match(line := lines[index].as_py()):
                said = _csv_rows([line[marker.end() :]], delimiter, strict=False)
                comments += [(int(numbers[index]), cells) for _, cells in said]
                kept[index] = False
    if not kept.all():
        lines, numbers = lines.filter(kept), numbers[kept]

    if delimiter == " ":
        rows = compute.ascii_split_whitespace(compute.utf8_trim_whitespace(lines))
    elif delimiter == _ALIGNED:
        trimmed = compute.utf8_trim_whitespace(lines)
        rows = compute.split_pattern_regex(trimmed, r"\s\s+|\t")
    else:
        rows = compute.split_pattern(lines, delimiter)
    cells = rows.values
    if " " in text or "\t" in text or not text.isascii():
        cells = compute.utf8_trim_whitespace(cells)
    if '"' in text and (cells := _unquoted(cells)) is None:
        return Block.of(_csv_rows(lines.to_pylist(), delimiter, numbers))
    block = Block(numbers, np.asarray(rows.offsets), cells)
    if compute.min(compute.binary_length(cells)).as_py():
        return block
    return block.only(np.diff(block.filled_before()[block.starts]) > 0)


def _unquoted(cells: Any) -> Any:
    """Strip the cells' quotes, or return None if any quotes hold a cell together."""
    is_quoted = compute.starts_with(cells, '"')
    inside = compute.utf8_slice_codeunits(cells, 1, -1)
    is_plain = compute.and_(
        compute.and_not(compute.ends_with(cells, '"'), compute.equal(cells, '"')),
        compute.invert(compute.match_substring(inside, '"')),
    )
    if compute.any(compute.and_not(is_quoted, is_plain)).as_py():
        return None
    return compute.if_else(is_quoted, compute.utf8_trim_whitespace(inside), cells)


def _csv_rows(
    lines: list[str],
    delimiter: str,
    numbers: NDArray | None = None,
    strict: bool = True,
) -> Iterator[Row]:
    """Split lines by the rules of CSV, under which quotes protect a delimiter."""
    numbers = np.arange(len(lines)) if numbers is None else numbers
    if delimiter == _ALIGNED:
        lines, delimiter = [re.sub(r"\s\s+", "\t", x.strip()) for x in lines], "\t"
    elif delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(
        (f"{line}\n" for line in lines),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=strict,
    )
    index = 0
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield int(numbers[index]), cells
            index = reader.line_num
    except csv.Error as error:
        if strict:
            raise ValueError(
                f"line {numbers[index]} has a stray quotation mark, or a cell too long "
                f"({error})."
            ) from None


def _fit(lines: list[str], delimiter: str, is_heading: HeadingTest) -> tuple:
    """Score a delimiter: whether it plainly fits, then numbers, headings, evenness."""
    marks = (" ", "\t") if " " in delimiter else (delimiter,)
    if not any(mark in line for line in lines for mark in marks):
        return False, 0, 0, int(delimiter == " ")  # One column alone may be the table.
    rows = [cells for _, cells in _csv_rows(lines, delimiter, strict=False)]
    numbers = list(map(count_numbers, rows))
    words = [row for row, count in zip(rows, numbers, strict=True) if count < 2][:50]
    headings = max((sum(bool(is_heading(c)) for c in row) for row in words), default=0)
    # Spaces would find more numbers, in cells such as "31 Jan 2024" or "leg 2".
    fits = " " not in delimiter and headings >= 2 and max(numbers, default=0) >= 2
    evenness = max(Counter(map(len, rows)).values(), default=0)
    return fits, sum(numbers), headings, evenness


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put a file's name before the errors of its reading."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
