"""The ASCII encoding of obs_seq: blocks of words, converted by Arrow."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow
from numpy.typing import NDArray

from jaxobs.io._formats._dart._records import (
    FIRST_WORD,
    TYPE_TABLE_WORDS,
    Block,
    Header,
    as_text,
    check_room,
    header_error,
    quoted,
    record_error,
    type_table,
)

_BLOCK_BYTES = 2**20  # Small enough to stay in the cache between passes.
_LONGEST_RECORD = 2**25
_LONGEST_HEADER_LINE = 4096
_LOCATION_WIDTHS = {b"loc3d": 4, b"loc1d": 1}  # The numbers in each kind of location.

# Fortran may write the exponent after a D, or with no letter if it has three digits.
_FORTRAN_EXPONENT = re.compile(rb"(?<=[\d.])(?:[dD]|(?=[+-]))")


class AsciiSequence:
    """An obs_seq file in ASCII, whose header has been read."""

    def __init__(self, file: Path, name: Path) -> None:
        self.file = file
        self.name = name
        with file.open("rb") as stream:
            self.header = _read_header(stream, name)
        # The shortest record has 13 more words, each of a letter and a blank at least.
        check_room(name, self.header, file.stat().st_size, 2 * (self.header.width + 13))

    @staticmethod
    def recognises(head: bytes) -> bool:
        return head.split(b"\n", 1)[0].strip() == FIRST_WORD

    def blocks(self) -> Iterator[Block]:
        """Yield the observations in blocks of about a megabyte of the file."""
        row = 0
        offset = self.header.end  # It is where `text` starts in the file.
        text = b""
        location = None
        with self.file.open("rb") as stream:
            stream.seek(offset)
            while True:
                new_text = stream.read(max(_BLOCK_BYTES, len(text)))
                text += new_text
                words = _Words(text)
                bounds = words.find(b"OBS")
                if not new_text:
                    bounds = np.append(bounds, len(words))
                if len(bounds) > 1:
                    records = _Records(self.name, words, bounds, row)
                    location = location or records.location_word(self.header.width)
                    yield records.parse(self.header.width, location, offset)
                    row += len(bounds) - 1
                if not new_text:
                    break
                # The last record may go on in the next block.
                parsed_length = int(words.starts[bounds[-1]]) if len(bounds) > 1 else 0
                offset += parsed_length
                text = text[parsed_length:]
                if len(text) > _LONGEST_RECORD:
                    raise record_error(self.name, row, "no end to it was found")
        if row == 0 and text.strip():
            raise record_error(self.name, 0, f"expected OBS, found {quoted(text[:80])}")

    @staticmethod
    def as_stored(variance: NDArray[np.float64]) -> NDArray[np.floating]:
        """Return variances as the file would hold them, which is with no rounding."""
        return variance

    @staticmethod
    def encode(variance: float) -> bytes:
        return repr(variance).encode()


def _read_header(stream: BinaryIO, name: Path) -> Header:
    """Read the lines from the file's first word up to its first observation."""

    def read_line(pattern: bytes, what: str) -> tuple[bytes, ...]:
        raw = stream.readline(_LONGEST_HEADER_LINE)
        if not raw.endswith(b"\n") and len(raw) < _LONGEST_HEADER_LINE:
            raise header_error(name, f"cut short at {what}")
        if not (match := re.fullmatch(pattern, raw.strip())):
            raise header_error(name, f"expected {what}, found {quoted(raw)}")
        return match.groups()

    def read_counts(first: str, second: str) -> tuple[int, ...]:
        pattern = rf"{first}:\s*(\d+)\s*{second}:\s*(\d+)".encode()
        return tuple(map(int, read_line(pattern, f"{first} and {second}")))

    def read_names(count: int, what: str) -> list[str]:
        return [as_text(read_line(rb"(?!first:)(.*)", what)[0]) for _ in range(count)]

    read_line(FIRST_WORD, "obs_sequence")
    read_line(b"|".join(TYPE_TABLE_WORDS), "obs_type_definitions")
    (num_types,) = read_line(rb"(\d+)", "the number of types")
    entries = [read_line(rb"(\d+)\s+(.+)", "a type") for _ in range(int(num_types))]
    types = type_table(name, [(int(code), raw) for code, raw in entries])
    num_copies, num_qc = read_counts("num_copies", "num_qc")
    declared, _ = read_counts("num_obs", "max_num_obs")
    copies = read_names(num_copies, "a copy's name")
    qc = read_names(num_qc, "a QC name")
    read_line(rb"first:\s*-?\d+\s*last:\s*-?\d+", "first and last")
    return Header(types, copies, qc, declared, stream.tell())


class _Words:
    """Text split on blanks, with no copy and no Python object for each word.

    Its methods take the words' indices, `at`.
    """

    def __init__(self, text: bytes) -> None:
        self.text = text
        self.letters = np.frombuffer(text, np.uint8)
        is_in_a_word = np.zeros(len(text) + 2, bool)
        np.greater(self.letters, ord(" "), out=is_in_a_word[1:-1])
        edges = np.flatnonzero(is_in_a_word[1:] != is_in_a_word[:-1]).astype(
            np.int64, copy=False
        )
        self.starts, self.stops = edges[::2], edges[1::2]
        edges = np.append(edges, len(text))
        # Words alternate with the blanks after them.
        self._pieces = pyarrow.Array.from_buffers(
            pyarrow.large_binary(),
            len(edges) - 1,
            [None, pyarrow.py_buffer(edges), pyarrow.py_buffer(text)],
        )

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, at: int | np.integer) -> bytes:
        return self.text[self.starts[at] : self.stops[at]]

    def equal(self, at: NDArray[np.intp], word: bytes) -> NDArray[np.bool_]:
        """Say which of some words are `word`."""
        starts = self.starts[at]
        letters = self.letters.take(starts[:, None] + np.arange(len(word)), mode="clip")
        same = (letters == np.frombuffer(word, np.uint8)).all(axis=1)
        return same & (self.stops[at] - starts == len(word))

    def find(self, word: bytes) -> NDArray[np.intp]:
        """Return the indices at which `word` occurs."""
        candidates = np.flatnonzero(self.letters[self.starts] == word[0])
        return candidates[self.equal(candidates, word)]

    def end_line(self, at: NDArray[np.intp]) -> NDArray[np.bool_]:
        """Say which of some words are the last on their lines."""
        blanks = self._pieces.take(2 * at.ravel() + 1).dictionary_encode()
        breaks = np.array([b"\n" in kind for kind in blanks.dictionary.to_pylist()])
        return breaks[blanks.indices.to_numpy()].reshape(at.shape)

    def convert(self, at: NDArray[np.intp], dtype: str) -> NDArray:
        """Return some words as numbers. Arrow raises if any is not one."""
        return (
            self._pieces.take(2 * at.ravel()).cast(dtype).to_numpy().reshape(at.shape)
        )


class _Records:
    """Some whole records, each of which is one observation.

    A record's words run from one of `bounds` to the next. The first record is the
    file's observation number `row`, counting from 0.
    """

    def __init__(
        self, name: Path, words: _Words, bounds: NDArray[np.intp], row: int
    ) -> None:
        self.name = name
        self.words = words
        self.row = row
        self.first = bounds[:-1]
        self.stop = bounds[1:]
        if bounds[0] != 0:
            raise record_error(name, row, f"expected OBS, found {quoted(words[0])}")

    def location_word(self, width: int) -> bytes:
        """Return the first record's kind of location, given its `width` in values."""
        self.expect(width + 5, b"obdef")
        word = self.words[self.first[0] + width + 6]
        if word not in _LOCATION_WIDTHS:
            cause = (
                f"has a location of kind {quoted(word)}. Only loc3d and loc1d are read"
            )
            raise record_error(self.name, self.row, cause)
        return word

    def parse(self, width: int, location: bytes, offset: int) -> Block:
        """Return the records as numbers. The text starts at `offset` in the file."""
        # The words: OBS, key, values, three links, obdef, loc, location, kind, code.
        kind_place = width + 7 + _LOCATION_WIDTHS[location]
        self.expect(width + 5, b"obdef")
        self.expect(width + 6, location)
        self.expect(kind_place, b"kind")
        first = self.first[:, None]
        last = self.stop[:, None] - 1
        # Extra lines have no declared length, so the end is known by its layout alone.
        ends = self.words.end_line(last + np.arange(-3, 1))
        self.require(
            (self.stop - self.first >= kind_place + 5)
            & (ends == [[True, False, True, True]]).all(axis=1),
            "cut short: it must end with a whole line of time and one of variance",
        )
        span = np.hstack([self.words.starts[last], self.words.stops[last]])
        return Block(
            values=self.numbers(first + np.arange(2, width + 2), "float64"),
            location=self.numbers(first + np.arange(width + 7, kind_place), "float64"),
            type_code=self.numbers(first + kind_place + 1, "int32")[:, 0],
            time=self.numbers(last + np.arange(-2, 0), "int32"),
            variance=self.numbers(last, "float64")[:, 0],
            variance_span=offset + span,
        )

    def require(self, holds: NDArray[np.bool_], cause: str) -> None:
        """Refuse the first record for which a condition does not hold."""
        if not holds.all():
            raise record_error(self.name, self.row + np.argmin(holds), cause)

    def expect(self, place: int, word: bytes) -> None:
        """Refuse the first record that does not have `word` at that `place`."""
        at = self.first + place
        self.require(at + 1 < self.stop, "cut short")
        if not (same := self.words.equal(at, word)).all():
            row = np.argmin(same)
            cause = f"expected {word.decode()}, found {quoted(self.words[at[row]])}"
            raise record_error(self.name, self.row + row, cause)

    def numbers(self, at: NDArray[np.intp], dtype: str) -> NDArray:
        """Return some words as numbers, and refuse the record of any that is not."""
        try:
            return self.words.convert(at, dtype)
        except pyarrow.ArrowInvalid:
            pass  # Word by word, to take Fortran's spellings or name the bad one.
        numbers = np.empty(at.shape, dtype)
        are_integers = dtype == "int32"
        for place, index in np.ndenumerate(at):
            word = self.words[index]
            try:
                spelled = _FORTRAN_EXPONENT.sub(b"e", word).replace(b"_", b"?")
                numbers[place] = int(spelled) if are_integers else float(spelled)
            except (ValueError, OverflowError):
                expected = "an integer" if are_integers else "a number"
                cause = f"{quoted(word)} is not {expected}"
                raise record_error(self.name, self.row + place[0], cause) from None
        return numbers
