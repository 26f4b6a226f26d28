"""Columns of text, turned into numbers where every cell is one."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow
from numpy.typing import NDArray

from jaxobs.io._tables._cells import BLANKS, NUMBER
from jaxobs.io._tables._text import compute

_SAMPLE_CELLS = 100  # This many first cells show cheaply that a column is text.
_LONGEST_BLANK = max(map(len, BLANKS))


class Column(NamedTuple):
    """A column as float64 or as Python's text, with the `encoding` for its variable."""

    values: NDArray
    encoding: dict[str, int]  # The `digits` of whole numbers that zeros pad, as 0915.


def typed_columns(columns: list[Any]) -> Iterator[Column]:
    """Yield each column of Arrow's text as numbers or text, emptying the list."""
    numbers = list(map(_as_numbers, columns))
    numeric = [x for x, y in zip(columns, numbers, strict=True) if y is not None]
    has_points = any(_contains(column, ".") for column in numeric)
    while columns:  # Each column's text is freed as soon as it is converted.
        column = columns.pop(0)
        values = numbers.pop(0)
        if values is None and is_numeric(column):
            # With points as decimal marks elsewhere, "1,234" may be a thousand.
            is_mixed = _contains(column, ",") and (has_points or _contains(column, "."))
            values = None if is_mixed else _as_respelled_numbers(column)
        if values is not None:
            yield Column(values, padding_of(column))
        else:
            yield Column(as_objects(column), {})


def as_objects(column: Any) -> NDArray:
    """Return Arrow's text as Python's, with one copy of each word that is repeated."""
    sample = column[:10_000]
    if len(sample.unique()) > 0.9 * len(sample):
        return np.array(column, object)
    coded = column.dictionary_encode().combine_chunks()
    return np.array(coded.dictionary, object)[np.asarray(coded.indices)]


def _as_numbers(column: Any) -> NDArray | None:
    """Return a column of plainly written numbers and blanks, and None for any other."""
    if not is_numeric(column[:_SAMPLE_CELLS]):
        return None
    pieces = [np.zeros(0)]
    for piece in column.chunks:
        try:
            pieces.append(_cast_to_numbers(piece))
        except pyarrow.ArrowInvalid:
            return None
    return np.concatenate(pieces)


def _cast_to_numbers(text: Any) -> NDArray:
    """Convert one chunk of text, with NaN for blanks. Other words make it raise."""
    shortest = compute.min(compute.binary_length(text)).as_py() or 0
    if shortest <= _LONGEST_BLANK:
        text = compute.if_else(_is_blank(text), "nan", text)
    return np.array(text.cast(pyarrow.float64()))


def _as_respelled_numbers(column: Any) -> NDArray:
    """Read numbers that have decimal commas or Fortran's exponents."""
    text = compute.if_else(_is_blank(column), "nan", column)
    for written, standard in ((",", "."), ("d", "e"), ("D", "e")):
        text = compute.replace_substring(text, written, standard)
    return np.array(compute.utf8_ltrim(text, "+").cast(pyarrow.float64()))


def _contains(column: Any, mark: str) -> bool:
    return any(
        compute.any(compute.match_substring(piece, mark)).as_py()
        for piece in column.chunks
    )


def _is_blank(text: Any) -> Any:
    return compute.is_in(compute.ascii_lower(text), pyarrow.array(sorted(BLANKS)))


def is_numeric(column: Any) -> bool:
    """Say whether every cell is a number or a blank."""
    for part in (column[:_SAMPLE_CELLS], column[_SAMPLE_CELLS:]):
        is_number = compute.match_substring_regex(part, f"^({NUMBER.pattern})$")
        is_readable = compute.or_(is_number, _is_blank(part))
        if not compute.all(is_readable, min_count=0).as_py():
            return False
    return True


def padding_of(column: Any) -> dict[str, int]:
    """Return the `digits` of a column whose numbers are padded, as 0915 is."""
    cells = column[:_SAMPLE_CELLS].to_pylist()
    padded = [len(cell) for cell in cells if re.fullmatch(r"0\d+", cell)]
    return {"digits": max(padded)} if padded else {}
