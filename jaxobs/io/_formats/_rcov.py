"""GSI's file of error covariances between channels, and the table that points to it."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs.io._files import (
    RecordError,
    as_record,
    count_of,
    length_marker,
    read_record,
    written_whole,
)
from jaxobs.io._formats._matrix import (
    channel_numbers,
    definite_as,
    symmetric_covariance,
)

_SURFACES = ("sea", "land", "ice", "snow", "mixed")
_LONGEST_FILE_NAME = 30
# GSI reads the table as Fortran lists, where a blank, comma, slash or star is syntax.
_PLAIN_WORD = re.compile(r"\w[\w.+-]*", re.ASCII)


class Rcov(NamedTuple):
    """The contents of an Rcov file.

    Attributes:
        channels: Sensor channel numbers for GSI since late 2021; before that, positions
            from 1 among the instrument's rows of `satinfo`. Nothing says which.
        covariance: (channel, channel), in K².
        total_channels: The instrument's rows in `satinfo`, or None for NASA's variant.
        precision: The bytes in a real, 4 or 8.
    """

    channels: NDArray[np.integer]
    covariance: NDArray[np.floating]
    total_channels: int | None
    precision: int = 4


def read_rcov(path: str | os.PathLike[str]) -> Rcov:
    """Read GSI's Rcov file or NASA's variant. The covariance comes as float64."""
    path = Path(path)
    with path.open("rb") as stream:
        data = stream.read(4)
        if data in (length_marker(8, ">"), length_marker(12, ">")):
            raise ValueError(f"{path}: record 1: big-endian. An Rcov is little-endian.")
        if data not in (length_marker(8, "<"), length_marker(12, "<")):
            raise ValueError(
                f"{path}: record 1: not the counts that start an Rcov file."
            )
        data += stream.read()
    at = number = 0

    def record_error(cause: object) -> ValueError:
        return ValueError(f"{path}: record {number}: {cause}.")

    def next_record(dtype: str, count: int) -> NDArray:
        """Read the next record, which must hold `count` numbers of that type."""
        nonlocal at, number
        number += 1
        try:
            content, at = read_record(data, at, "<")
        except RecordError as cause:
            raise record_error(cause) from None
        if len(content) != (expected := count * np.dtype(dtype).itemsize):
            raise record_error(
                f"has {count_of(len(content), 'byte')}, where record 1 implies "
                f"{expected:,}"
            )
        return np.frombuffer(content, dtype)

    count, *total, precision = next_record("<i4", data[0] // 4).tolist()
    if precision not in (4, 8):
        raise record_error(f"a real must have 4 or 8 bytes, not {precision}")
    if count < 1 or (total and total[0] < count):
        share = f"{count:,} of " if total else ""
        raise record_error(
            f"declares {share}{count_of(total[0] if total else count, 'channel')}"
        )
    channels = next_record("<i4", count).astype(np.int64)
    if (np.diff(channels, prepend=0) <= 0).any():
        raise record_error("the channels are not positive and ascending")
    matrix = next_record(f"<f{precision}", count**2).reshape(count, count, order="F")
    if not np.isfinite(matrix).all():
        raise record_error("the covariance has missing or infinite entries")
    if at != len(data):
        raise record_error(f"is followed by {count_of(len(data) - at, 'more byte')}")
    return Rcov(
        channels, matrix.astype(np.float64), total[0] if total else None, precision
    )


def write_rcov(path: str | os.PathLike[str], rcov: Rcov) -> None:
    """Write an Rcov file, with the channels put in the ascending order GSI needs.

    The covariance must be symmetric, and positive definite in the precision written.
    """
    path = Path(path)
    if rcov.precision not in (4, 8):
        raise ValueError(f"`precision` must be 4 or 8 bytes, got {rcov.precision}.")
    covariance = symmetric_covariance(path, rcov.covariance)
    channels = channel_numbers(rcov.channels, len(covariance))
    # NASA's variant has no total.
    total = [] if rcov.total_channels is None else [rcov.total_channels]
    if total and not len(channels) <= total[0] < 2**31:
        raise ValueError(
            f"`total_channels` must count all the instrument's channels, at least "
            f"the {len(channels)} given, got {total[0]}."
        )
    order = np.argsort(channels)
    records = (
        np.array([len(channels), *total, rcov.precision], "<i4"),
        channels[order].astype("<i4"),
        definite_as(path, covariance[np.ix_(order, order)], f"<f{rcov.precision}"),
    )
    with written_whole(path) as scratch:
        scratch.write_bytes(b"".join(as_record(x.tobytes(), "<") for x in records))


def anavinfo_lines(instrument: str, file_name: str, surface: str = "sea") -> str:
    """Return the table of `anavinfo` that makes GSI use an Rcov file as it is written.

    >>> print(anavinfo_lines("iasi_metop-b", "Rcov_iasibsea"), end="")
    correlated_observations::
    ! instrument  method  kreq  kmult  surface  file
    iasi_metop-b  2  0.0  1.0  sea  Rcov_iasibsea
    ::
    """
    for what, word in (("instrument", instrument), ("file name", file_name)):
        if not _PLAIN_WORD.fullmatch(word):
            raise ValueError(
                f"The {what} {word!r} cannot stand in anavinfo. Use letters, digits "
                "and underscores, with dots, plus signs or hyphens only after one."
            )
    if len(file_name) > _LONGEST_FILE_NAME:
        raise ValueError(
            f"GSI takes a file name of {_LONGEST_FILE_NAME} characters at most, and "
            f"{file_name!r} has {len(file_name)}."
        )
    if surface not in _SURFACES:
        raise ValueError(f"`surface` must be one of {_SURFACES}, got {surface!r}.")
    return (
        "correlated_observations::\n"
        "! instrument  method  kreq  kmult  surface  file\n"
        f"{instrument}  2  0.0  1.0  {surface}  {file_name}\n"
        "::\n"
    )
