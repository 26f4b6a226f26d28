"""The check that a classic netCDF file is as long as its header says.

The netCDF library would silently read the missing part of a shorter file as zeros.
"""

import math
from pathlib import Path
from typing import BinaryIO

# The bytes in one value of each of netCDF's types, whose codes count from 1.
_ITEM_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def check_length(file: Path, name: Path) -> None:
    """Raise if `file` is classic netCDF, and shorter than its header says."""
    length = file.stat().st_size
    with file.open("rb") as stream:
        magic = stream.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return
        try:
            ends = _HeaderReader(stream, magic[3], length).variable_ends()
        except (EOFError, LookupError):
            raise ValueError(f"{name}: damaged or cut short in its header.") from None
    for label, end in ends.items():
        if end > length:
            raise ValueError(
                f"{name}: cut short: {label!r} should end at byte {end:,}, and the "
                f"file has {length:,}."
            )


class _HeaderReader:
    """A reader that steps through the header of a classic netCDF file.

    The header lists the dimensions, the attributes and then the variables. Its numbers
    are big-endian, and every item is padded to a multiple of four bytes.
    """

    def __init__(self, stream: BinaryIO, version: int, file_length: int) -> None:
        self.stream = stream
        self.file_length = file_length
        self.count_size = 8 if version == 5 else 4
        self.offset_size = 4 if version == 1 else 8

    def read_bytes(self, size: int) -> bytes:
        if self.stream.tell() + size > self.file_length:
            raise EOFError
        return self.stream.read(_padded_size(size))[:size]

    def read_integer(self, size: int | None = None) -> int:
        return int.from_bytes(self.read_bytes(size or self.count_size))

    def read_name(self) -> str:
        return self.read_bytes(self.read_integer()).decode(errors="replace")

    def read_list_length(self) -> int:
        self.read_bytes(4)  # This says which kind of list it is.
        return self.read_integer()

    def read_dimension_sizes(self) -> list[int]:
        sizes = []
        for _ in range(self.read_list_length()):
            self.read_name()
            sizes.append(self.read_integer())
        return sizes

    def skip_attributes(self) -> None:
        for _ in range(self.read_list_length()):
            self.read_name()
            item_size = _ITEM_SIZES[self.read_integer(4)]
            self.read_bytes(item_size * self.read_integer())

    def variable_ends(self) -> dict[str, int]:
        """Return the offset in the file at which each variable's data end.

        The unlimited dimension has the size 0 in the header. The variables along it are
        interleaved, with one *record* of them all for each step.
        """
        record_count = self.read_integer()
        dimension_sizes = self.read_dimension_sizes()
        self.skip_attributes()
        ends, bytes_in_a_record = {}, {}
        for _ in range(self.read_list_length()):
            name = self.read_name()
            rank = self.read_integer()
            shape = [dimension_sizes[self.read_integer()] for _ in range(rank)]
            self.skip_attributes()
            size = _ITEM_SIZES[self.read_integer(4)] * math.prod(filter(None, shape))
            self.read_integer()  # The padded size, which overflows for large variables.
            ends[name] = self.read_integer(self.offset_size) + size
            if 0 in shape:
                bytes_in_a_record[name] = size

        sizes = bytes_in_a_record.values()
        # A variable that is alone in the records is not padded.
        stride = sum(map(_padded_size, sizes)) if len(sizes) > 1 else sum(sizes)
        for name in bytes_in_a_record:
            ends[name] = ends[name] + (record_count - 1) * stride if record_count else 0
        return ends


def _padded_size(size: int) -> int:
    return 4 * ((size + 3) // 4)
