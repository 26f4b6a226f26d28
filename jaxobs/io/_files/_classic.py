"""The length that a classic netCDF file should have.

The library reads the part of such a file that is not there as zeros.
"""

import math
from pathlib import Path
from typing import BinaryIO

_ITEM_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def check_length(file: Path, name: Path) -> None:
    """Raise if `file` is classic netCDF, and shorter than its header says."""
    length = file.stat().st_size
    with file.open("rb") as stream:
        magic = stream.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return
        try:
            ends = _Header(stream, magic[3], length).variable_ends()
        except (EOFError, LookupError):
            raise ValueError(f"{name}: damaged or cut short in its header.") from None
    for label, end in ends.items():
        if end > length:
            raise ValueError(
                f"{name}: cut short: {label!r} should end at byte {end:,}, and the "
                f"file has {length:,}."
            )


class _Header:
    def __init__(self, stream: BinaryIO, version: int, length: int) -> None:
        self.stream, self.length = stream, length
        self.count_size = 8 if version == 5 else 4
        self.offset_size = 4 if version == 1 else 8

    def take(self, size: int) -> bytes:
        if self.stream.tell() + size > self.length:
            raise EOFError
        return self.stream.read(size + -size % 4)[:size]

    def integer(self, size: int | None = None) -> int:
        return int.from_bytes(self.take(size or self.count_size))

    def label(self) -> str:
        return self.take(self.integer()).decode(errors="replace")

    def entries(self) -> range:
        self.take(4)  # The kind of list.
        return range(self.integer())

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.label()
            self.take(_ITEM_SIZES[self.integer(4)] * self.integer())

    def variable_ends(self) -> dict[str, int]:
        records = self.integer()
        dimensions = [(self.label(), self.integer())[1] for _ in self.entries()]
        self.skip_attributes()
        ends, record_sizes = {}, {}
        for _ in self.entries():
            label = self.label()
            shape = [dimensions[self.integer()] for _ in range(self.integer())]
            self.skip_attributes()
            size = _ITEM_SIZES[self.integer(4)] * math.prod(filter(None, shape))
            self.integer()  # The padded size, which overflows for large variables.
            ends[label] = self.integer(self.offset_size) + size
            if 0 in shape:
                record_sizes[label] = size
        padded = len(record_sizes) > 1
        stride = sum(size + padded * (-size % 4) for size in record_sizes.values())
        for label in record_sizes:
            ends[label] = ends[label] + (records - 1) * stride if records else 0
        return ends
