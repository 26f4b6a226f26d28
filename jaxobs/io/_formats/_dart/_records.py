"""What the two encodings of a DART obs_seq file have in common."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs.io._files import count_of

FIRST_WORD = b"obs_sequence"
TYPE_TABLE_WORDS = (b"obs_type_definitions", b"obs_kind_definitions")


class Header(NamedTuple):
    """The header of an obs_seq file.

    Attributes:
        types: The name of each type of observation, by its code.
        copies: The names of the *copies*, which are DART's word for the values that
            each observation has, such as the observed one and each member's.
        qc: The names of its quality-control values.
        declared: How many observations the header says follow it.
        end: The offset in the file of the first of them.
    """

    types: dict[int, str]
    copies: list[str]
    qc: list[str]
    declared: int
    end: int

    @property
    def width(self) -> int:
        """Return how many values each observation has: its copies and its QC values."""
        return len(self.copies) + len(self.qc)


class Block(NamedTuple):
    """Consecutive observations as they are stored, one a row."""

    values: NDArray[np.floating]  # The copies, then the QC values.
    location: NDArray[np.floating]  # x, or lon, lat, vertical and its code.
    type_code: NDArray[np.integer]
    time: NDArray[np.integer]  # Seconds, days.
    variance: NDArray[np.floating]
    variance_span: NDArray[np.integer]  # Where its bytes start and stop in the file.


def header_error(name: Path, cause: str) -> ValueError:
    return ValueError(f"{name}: header: {cause}.")


def record_error(name: Path, row: int | np.integer, cause: str) -> ValueError:
    return ValueError(f"{name}: observation {row + 1}: {cause}.")


def check_room(name: Path, header: Header, size: int, least_record: int) -> None:
    """Refuse a count that the file is too small for, before it sizes any array."""
    room = (size - header.end) // least_record
    if header.declared > room:
        raise header_error(
            name,
            f"declares {count_of(header.declared, 'observation')}, and the file has "
            f"room for {room:,} at most. It is cut short, or the count is wrong",
        )


def as_text(raw: bytes) -> str:
    return " ".join(raw.decode(errors="replace").replace("\0", " ").split())


def quoted(raw: bytes) -> str:
    """Return some bytes of the file, made fit for a message."""
    return repr(as_text(raw)[:40])


def type_table(name: Path, entries: list[tuple[int, bytes]]) -> dict[int, str]:
    """Return each type's name by its code, and refuse a code with two names."""
    types: dict[int, str] = {}
    for code, raw in entries:
        if types.setdefault(code, as_text(raw)) != as_text(raw):
            raise header_error(name, f"type code {code} has two names")
    return types
