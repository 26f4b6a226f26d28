"""Fortran sequential files, where each record lies between two copies of its length."""

import mmap
import struct

from jaxobs.io._files._plurals import count_of


class RecordError(ValueError):
    """A damaged record. The message gives the cause, and the caller names the file."""


def read_record(data: bytes | mmap.mmap, at: int, order: str) -> tuple[bytes, int]:
    """Return the content of the record at the offset `at`, and the offset of the next.

    `order` is the byte order, "<" or ">".
    """
    marker = data[at : at + 4]
    if len(marker) < 4:
        raise RecordError("cut short")
    (length,) = struct.unpack(f"{order}I", marker)
    stop = at + 4 + length
    if stop + 4 > len(data):
        raise RecordError(
            f"cut short within the {count_of(length, 'byte')} declared at byte {at:,}"
        )
    if data[stop : stop + 4] != marker:
        raise RecordError(f"the two lengths of the record at byte {at:,} differ")
    return data[at + 4 : stop], stop + 4


def length_marker(length: int, order: str) -> bytes:
    """Return the four bytes that stand before and after a record of that length."""
    return struct.pack(f"{order}I", length)


def as_record(content: bytes, order: str) -> bytes:
    """Return `content` between its two length markers."""
    marker = length_marker(len(content), order)
    return marker + content + marker
