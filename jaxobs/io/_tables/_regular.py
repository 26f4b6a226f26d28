"""The quick way through a table whose every line is one whole row of plain cells.

Arrow's parser reads such a table on all cores. It cannot skip comments, pad short rows
or name a line at fault, so at the first irregularity the table is left to `_text`.
"""

from itertools import compress
from typing import Any

import numpy as np
import pyarrow.csv

from jaxobs.io._tables._cells import BLANKS, normalise_text
from jaxobs.io._tables._text import Row, TextFile, compute
from jaxobs.io._tables._types import Column, as_objects, is_numeric, padding_of

_BLANK_SPELLINGS = [
    spell(x) for x in BLANKS for spell in (str.lower, str.upper, str.title)
]


def regular_columns(
    file: TextFile, first_rows: list[Row], width: int
) -> list[Column] | None:
    """Return the columns of a regular table, or None if the table is not regular.

    `first_rows` are its first rows of data, which show the type of each column.
    """
    are_rows_whole = all(len(row.cells) == width for row in first_rows)
    if " " in file.delimiter or not first_rows or not are_rows_whole:
        return None
    first_line = first_rows[0].line
    first_columns = zip(*(row.cells for row in first_rows), strict=True)
    samples = [pyarrow.array(cells) for cells in first_columns]
    are_numbers = list(map(is_numeric, samples))
    number_text = "".join(
        "".join(x.to_pylist()) for x in compress(samples, are_numbers)
    )
    decimal_mark = "," if "," in number_text and "." not in number_text else "."
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.OSFile(str(file.path)),  # A name would be searched for a suffix.
            pyarrow.csv.ReadOptions(
                skip_rows=first_line - 1,
                column_names=names,
                encoding=file.encoding.replace("_", "-"),
            ),
            pyarrow.csv.ParseOptions(delimiter=file.delimiter, ignore_empty_lines=True),
            pyarrow.csv.ConvertOptions(
                column_types={
                    name: pyarrow.float64() if is_number else pyarrow.string()
                    for name, is_number in zip(names, are_numbers, strict=True)
                },
                null_values=_BLANK_SPELLINGS,
                decimal_point=decimal_mark,
            ),
        )
    except pyarrow.ArrowInvalid:
        return None
    if not any(are_numbers) or table.num_rows != file.line_count - first_line + 1:
        return None

    columns = []
    is_empty = np.ones(table.num_rows, bool)
    for k, (column, sample) in enumerate(zip(table.columns, samples, strict=True)):
        if are_numbers[k]:
            values = np.array(column)
            columns.append(Column(values, padding_of(sample)))
            is_empty &= np.isnan(values)
        elif (text := _plain_text(column, is_first=k == 0)) is not None:
            columns.append(Column(as_objects(text), {}))
        else:
            return None
    return None if is_empty.any() else columns


def _plain_text(column: Any, *, is_first: bool) -> Any:
    """Return a text column without its padding, or None if it needs more cleaning."""
    text = compute.utf8_trim_whitespace(column)
    # A quote needs the rules of CSV, and the first column may start a comment.
    marks = ('"', "#", "//", "%", "`") if is_first else ('"',)
    for mark in marks:
        if compute.any(compute.starts_with(text, mark)).as_py():
            return None
    is_ascii = compute.all(compute.string_is_ascii(text)).as_py()
    is_tidy = is_ascii or all(
        normalise_text(cell) == cell for cell in text.unique().to_pylist()
    )
    return text if is_tidy else None
