"""Text files and workbooks, read as columns that are not yet interpreted."""

from jaxobs.io._tables._cells import (
    ANGLE,
    BLANKS,
    NUMBER,
    count_numbers,
    describe_row,
    is_number_or_blank,
    to_numbers,
)
from jaxobs.io._tables._header import NAME_AND_UNITS
from jaxobs.io._tables._table import read_table
from jaxobs.io._tables._text import (
    ALL_LINES,
    COMMENT,
    MOST_BYTES,
    compute,
    errors_naming,
    text_lines,
)
from jaxobs.io._tables._workbook import is_workbook

__all__ = [
    "ALL_LINES",
    "ANGLE",
    "BLANKS",
    "COMMENT",
    "MOST_BYTES",
    "NAME_AND_UNITS",
    "NUMBER",
    "compute",
    "count_numbers",
    "describe_row",
    "errors_naming",
    "is_number_or_blank",
    "is_workbook",
    "read_table",
    "text_lines",
    "to_numbers",
]
