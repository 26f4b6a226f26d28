"""The binary encoding of obs_seq, in either byte order and either precision."""

import mmap
import re
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from jaxobs.io._files import (
    RecordError,
    as_record,
    count_of,
    length_marker,
    read_record,
)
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

_BLOCK_BYTES = 2**20
_BYTE_ORDERS = {as_record(FIRST_WORD, order): order for order in "<>"}
_SIGNATURE_BYTES = len(FIRST_WORD) + 8


class BinarySequence:
    """An obs_seq file of Fortran records, whose header has been read.

    An observation starts with records of its values, links, location and type, and ends
    with those of its time and variance. Some types have extra records between.
    """

    def __init__(self, file: Path, name: Path) -> None:
        self.name = name
        with file.open("rb") as stream:
            self.data = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        self.order = _BYTE_ORDERS[self.data[:_SIGNATURE_BYTES]]
        try:
            self.header = self._read_header()
        except RecordError as error:
            raise header_error(name, str(error)) from None
        # Each real takes 12 bytes or more; links, type and time take 48.
        check_room(name, self.header, len(self.data), 12 * (self.header.width + 2) + 48)
        try:
            real_bytes, self.location_reals = self._layout()
        except RecordError as error:
            raise record_error(name, 0, str(error)) from None
        self.real = np.dtype(f"{self.order}f{real_bytes}")

    @staticmethod
    def recognises(head: bytes) -> bool:
        return head[:_SIGNATURE_BYTES] in _BYTE_ORDERS

    def blocks(self) -> Iterator[Block]:
        """Yield the observations in blocks of about a megabyte of the file."""
        integer = np.dtype(f"{self.order}i4")
        width = self.header.width
        location = [("reals", self.real, (self.location_reals,))]
        if self.location_reals == 3:
            location += [("code", integer)]
        start = np.dtype(
            [
                ("values", _framed(self.real), (width,)),
                ("links", _framed((integer, 3))),
                ("location", _framed(location)),
                ("type_code", _framed(integer)),
            ]
        )
        end = np.dtype(
            [("time", _framed((integer, 2))), ("variance", _framed(self.real))]
        )
        for bounds in self._bounds(start, end):
            starts = self._gather(bounds[:-1], start)
            ends = self._gather(bounds[1:] - end.itemsize, end)
            stored_location = starts["location"]["content"]
            yield Block(
                values=starts["values"]["content"],
                location=np.column_stack(
                    [stored_location[field[0]] for field in location]
                ),
                type_code=starts["type_code"]["content"],
                time=ends["time"]["content"],
                variance=ends["variance"]["content"],
                variance_span=bounds[1:, None] - 4 - np.array([self.real.itemsize, 0]),
            )

    def as_stored(self, variance: NDArray[np.float64]) -> NDArray[np.floating]:
        """Return variances rounded to the file's precision."""
        with np.errstate(over="ignore"):
            return variance.astype(self.real)

    def encode(self, variance: float) -> bytes:
        return np.array(variance, self.real).tobytes()

    def _read_header(self) -> Header:
        """Read the records from the table of types up to the first observation."""
        at = _SIGNATURE_BYTES

        def next_record() -> bytes:
            nonlocal at
            content, at = read_record(self.data, at, self.order)
            return content

        def integers(content: bytes, count: int, what: str) -> tuple[int, ...]:
            if len(content) != 4 * count:
                raise RecordError(
                    f"expected {what}, found {count_of(len(content), 'byte')}"
                )
            return struct.unpack(f"{self.order}{count}I", content)

        if (word := next_record()).strip() not in TYPE_TABLE_WORDS:
            raise RecordError(f"expected obs_type_definitions, found {quoted(word)}")
        (num_types,) = integers(next_record(), 1, "the number of types")
        entries = [next_record() for _ in range(num_types)]
        types = [(integers(entry[:4], 1, "a type")[0], entry[4:]) for entry in entries]
        num_copies, num_qc, declared, _ = integers(next_record(), 4, "four counts")
        copies = [as_text(next_record()) for _ in range(num_copies)]
        qc = [as_text(next_record()) for _ in range(num_qc)]
        integers(next_record(), 2, "first and last")
        return Header(type_table(self.name, types), copies, qc, declared, at)

    def _layout(self) -> tuple[int, int]:
        """Return the bytes in a real and the reals in a location, by the first row."""
        if self.header.end == len(self.data):
            return 8, 3
        at = self.header.end
        lengths = []
        for _ in range(self.header.width + 2):
            content, at = read_record(self.data, at, self.order)
            lengths.append(len(content))
        *values, links, location = lengths
        if links != 12 or set(values) not in ({4}, {8}, set()):
            raise RecordError(
                f"does not start with {count_of(self.header.width, 'real')} and links"
            )
        for real in set(values) or (8, 4):
            if location in (real, 3 * real + 4):
                return real, 1 if location == real else 3
        raise RecordError(
            f"has a location of {count_of(location, 'byte')}. Only loc3d and loc1d are "
            "read"
        )

    def _bounds(self, start: np.dtype, end: np.dtype) -> Iterator[NDArray[np.int64]]:
        """Yield the offsets between observations, a block at a time.

        `start` and `end` are the layouts of the records with which each starts and
        ends. Extra records do not describe themselves. An observation ends at the first
        time and variance that are followed by the start of another, or by nothing.
        Extra records that mimic all that make too many observations, which is refused.
        """
        opening = self._pattern(start)
        closing = re.compile(self._pattern(end) + rb"(?=%b|\Z)" % opening, re.DOTALL)
        at = self.header.end
        row = 0
        bounds = [at]
        starts_well = re.compile(opening, re.DOTALL).match(self.data, at)
        if at < len(self.data) and not starts_well:
            raise record_error(self.name, 0, "cut short, or has no type code")
        while at < len(self.data):
            at += start.itemsize
            try:
                while not closing.match(self.data, at):
                    _, at = read_record(self.data, at, self.order)
            except RecordError as error:
                cause = f"{error}, in this observation or the next"
                raise record_error(self.name, row, cause) from None
            at += end.itemsize
            row += 1
            bounds.append(at)
            if at - bounds[0] > _BLOCK_BYTES or at == len(self.data):
                yield np.array(bounds, np.int64)
                bounds = [at]

    def _pattern(self, records: np.dtype) -> bytes:
        """Return a regular expression for the length markers of these records."""
        pattern = b""
        for field in records.names or ():
            length = records[field].base["content"].itemsize
            marker = re.escape(length_marker(length, self.order))
            repeats = int(np.prod(records[field].shape))
            pattern += rb"(?:%b.{%d}%b){%d}" % (marker, length, marker, repeats)
        return pattern

    def _gather(self, offsets: NDArray[np.int64], dtype: np.dtype) -> NDArray[np.void]:
        """Return the structure of type `dtype` that lies at each of the `offsets`."""
        windows = sliding_window_view(
            np.frombuffer(self.data, np.uint8), dtype.itemsize
        )
        return windows[offsets].view(dtype)[:, 0]


def _framed(content: np.dtype | tuple | list) -> np.dtype:
    """Return the type of a Fortran record: its content between two length markers."""
    return np.dtype([("before", "V4"), ("content", content), ("after", "V4")])
