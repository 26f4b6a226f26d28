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
from jaxobs.io._tables._cells import count_numbers, normalise_text

HeadingTest = Callable[[str], object]  # It says whether a cell may name a column.

# A spreadsheet's #DIV/0! in the first column does not make its row a comment.
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|//|%|```)+")
ALL_LINES = range(1, 2**31)
MOST_BYTES = 10**9
LONGEST_LINE = 10**6
SNIFFED_ROWS = 1000  # This many rows show a table's delimiter, header and types.

compute: Any = pyarrow.compute  # Its functions are made as it is imported.

_BLOCK_CHARACTERS = 2**19
_MEMORY_PER_BYTE = 7  # Reading a table takes this many times its size in memory.
_ENCODINGS = ["utf_8", "utf_16", "cp1252"]
_ALIGNED = "  "  # Columns that two or more spaces part, whose cells may hold one.
_DELIMITERS = ("\t", ";", "|", ",", " ", _ALIGNED)


class Row(NamedTuple):
    """One row of a table: the number of its line, from 1, and its cells."""

    line: int
    cells: list[str]


class Block(NamedTuple):
    """Some rows of a table. Row k has the cells from `starts[k]` to `starts[k + 1]`."""

    lines: NDArray  # The number of each row's line.
    starts: NDArray
    cells: Any  # An Arrow array of text.

    @classmethod
    def of(cls, rows: Iterable[tuple[int, list[str]]]) -> "Block":
        """Return the block of some rows, each given as its line and its cells."""
        rows = list(rows)
        return cls(
            np.array([number for number, _ in rows], np.int32),
            np.cumsum([0, *(len(cells) for _, cells in rows)]),
            pyarrow.array([x for _, cells in rows for x in cells], pyarrow.string()),
        )

    def row(self, index: int) -> Row:
        cells = self.cells[self.starts[index] : self.starts[index + 1]]
        return Row(int(self.lines[index]), cells.to_pylist())

    def first_rows(self, count: int) -> list[Row]:
        starts = self.starts[: count + 1].tolist()
        cells = self.cells[: starts[-1]].to_pylist()
        spans = zip(self.lines[:count].tolist(), pairwise(starts), strict=True)
        return [Row(number, cells[start:stop]) for number, (start, stop) in spans]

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
    line_count: int  # It counts up to the last line that has anything on it.


class Page(NamedTuple):
    """A text file, or one sheet of a workbook."""

    blocks: Iterator[Block]  # The rows that are not comments.
    comments: list[Row]  # It grows as the blocks are read.
    title: str = ""  # Only a sheet has one. A sheet's rows end at their last value.
    file: TextFile | None = None


@contextmanager
def text_page(path: Path, is_heading: HeadingTest, body: range) -> Iterator[Page]:
    """Open the lines in `body`, with the delimiter that gives the most numbers.

    Its errors do not name the file.
    """
    encoding, line_count = _encoding_and_line_count(path)
    with closing(_numbered_lines(path, encoding)) as lines:
        in_body = (line for number, line in lines if number in body)
        data_lines = (
            line for line in in_body if line.strip() and not COMMENT.match(line)
        )
        first_lines = list(islice(data_lines, SNIFFED_ROWS))
    delimiter = max(
        _DELIMITERS, key=lambda mark: _delimiter_score(first_lines, mark, is_heading)
    )
    comments: list[Row] = []
    with closing(_read_pieces(path, encoding)) as pieces:
        blocks = (
            _split_into_cells(piece, delimiter, body, comments) for piece in pieces
        )
        file = TextFile(path, encoding, delimiter, line_count)
        yield Page(blocks, comments, file=file)


def text_lines(path: Path) -> Generator[tuple[int, str], None, None]:
    """Yield a file's lines with their numbers. Its errors do not name the file."""
    encoding, _ = _encoding_and_line_count(path)
    return _numbered_lines(path, encoding)


def _encoding_and_line_count(path: Path) -> tuple[str, int]:
    """Return a file's encoding and its number of lines, and refuse one too large."""
    from charset_normalizer import from_bytes

    if (size := path.stat().st_size) > MOST_BYTES:
        raise ValueError(
            f"has {size / 1e9:.3g} GB, and a text file may have {MOST_BYTES / 1e9:g}. "
            "Split it, or save it as netCDF."
        )
    require_bytes(
        _MEMORY_PER_BYTE * size, f"{path}: reading it", "Split it.", in_host_memory=True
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


class _Piece(NamedTuple):
    """A run of whole lines of a file."""

    first_line: int
    text: str
    lines: Any  # An Arrow array of the same text, split into its lines.


def _read_pieces(path: Path, encoding: str) -> Generator[_Piece, None, None]:
    """Yield a file in runs of whole lines, and refuse what is not text."""
    first_line_number = 1
    with path.open(encoding=encoding) as file:
        while text := file.read(_BLOCK_CHARACTERS):
            text += file.readline(LONGEST_LINE)
            if '"' in text and text.count('"') % 2:  # A quoted cell may span lines.
                text += _read_to_closing_quote(file)
            # DOS ends a file with Ctrl-Z.
            text = normalise_text(text).removesuffix("\n").removesuffix("\x1a")
            if "\0" in text:
                number = first_line_number + text.count("\n", 0, text.index("\0"))
                raise ValueError(
                    f"line {number} has a zero byte, so this is neither netCDF, .xlsx "
                    "nor a text table. Save it as CSV."
                )
            lines = compute.split_pattern(pyarrow.array([text]), "\n").values
            is_too_long = np.asarray(compute.binary_length(lines)) >= LONGEST_LINE
            if is_too_long.any():
                raise ValueError(
                    f"line {first_line_number + is_too_long.argmax()} has "
                    f"{LONGEST_LINE:,} characters or more, which is past the limit."
                )
            yield _Piece(first_line_number, text, lines)
            first_line_number += len(lines)


def _read_to_closing_quote(file: Any) -> str:
    """Read whole lines up to the one that closes a quoted cell."""
    text = ""
    while len(text) < LONGEST_LINE and (line := file.readline(LONGEST_LINE)):
        text += line
        if line.count('"') % 2:
            break
    return text


def _numbered_lines(
    path: Path, encoding: str
) -> Generator[tuple[int, str], None, None]:
    for first, _, lines in _read_pieces(path, encoding):
        for start in range(0, len(lines), SNIFFED_ROWS):
            batch = lines[start : start + SNIFFED_ROWS].to_pylist()
            yield from enumerate(batch, first + start)


def _split_into_cells(
    piece: _Piece, delimiter: str, body: range, comments: list[Row]
) -> Block:
    """Split the lines in `body` into cells, and add any comments to `comments`."""
    first_line, text, lines = piece
    line_numbers = np.arange(first_line, first_line + len(lines), dtype=np.int32)
    kept = (line_numbers >= body.start) & (line_numbers < body.stop)
    if any(mark in text for mark in "#/%`"):
        may_be_comment = np.asarray(
            compute.match_substring_regex(lines, r"^\s*(#|//|%|`)")
        )
        for index in np.flatnonzero(may_be_comment & kept):
            if marker := COMMENT.match(line := lines[index].as_py()):
                comment_rows = _csv_rows(
                    [line[marker.end() :]], delimiter, strict=False
                )
                comments += [
                    Row(int(line_numbers[index]), cells) for _, cells in comment_rows
                ]
                kept[index] = False
    if not kept.all():
        lines = lines.filter(kept)
        line_numbers = line_numbers[kept]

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
        return Block.of(_csv_rows(lines.to_pylist(), delimiter, line_numbers))
    block = Block(line_numbers, np.asarray(rows.offsets), cells)
    shortest_cell = compute.min(compute.binary_length(cells)).as_py()
    if shortest_cell:
        return block
    has_any_text = np.diff(block.filled_before()[block.starts]) > 0
    return block.only(has_any_text)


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
    line_numbers: NDArray | None = None,
    strict: bool = True,
) -> Iterator[tuple[int, list[str]]]:
    """Split lines by the rules of CSV, under which quotes protect a delimiter.

    Each row that is not empty is yielded as its line's number and its cells. Unless it
    is `strict`, bad quoting ends the rows and raises nothing.
    """
    line_numbers = np.arange(len(lines)) if line_numbers is None else line_numbers
    if delimiter == _ALIGNED:
        lines = [re.sub(r"\s\s+", "\t", line.strip()) for line in lines]
        delimiter = "\t"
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
                yield int(line_numbers[index]), cells
            index = reader.line_num
    except csv.Error as error:
        if strict:
            raise ValueError(
                f"line {line_numbers[index]} has a stray quotation mark, or a cell too "
                f"long ({error})."
            ) from None


def _delimiter_score(
    lines: list[str], delimiter: str, is_heading: HeadingTest
) -> tuple:
    """Return a score by which the best delimiter for some lines is the greatest.

    In order of weight, it has whether the delimiter plainly fits, how many numbers and
    how many headings it gives, and how many rows then have the commonest width.
    """
    marks = (" ", "\t") if " " in delimiter else (delimiter,)
    if not any(mark in line for line in lines for mark in marks):
        return False, 0, 0, int(delimiter == " ")  # One column alone may be the table.
    rows = [cells for _, cells in _csv_rows(lines, delimiter, strict=False)]
    number_counts = list(map(count_numbers, rows))
    word_rows = [row for row, n in zip(rows, number_counts, strict=True) if n < 2][:50]
    headings = max(
        (sum(bool(is_heading(c)) for c in row) for row in word_rows), default=0
    )
    # Spaces would find more numbers, in cells such as "31 Jan 2024" or "leg 2".
    fits = " " not in delimiter and headings >= 2 and max(number_counts, default=0) >= 2
    evenness = max(Counter(map(len, rows)).values(), default=0)
    return fits, sum(number_counts), headings, evenness


@contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    """Put a file's name before the errors of its reading."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
