"""CCHDO's exchange files of bottles and CTD casts, the format of WOCE and GO-SHIP."""

import re
from contextlib import closing
from pathlib import Path

import numpy as np
import xarray

from jaxobs.io._formats._format import Format
from jaxobs.io._standard import ReadingOptions, is_heading
from jaxobs.io._tables import ALL_LINES, NUMBER, errors_naming, read_table, text_lines

_FILL = -999
_STAMP = re.compile(rb"\W{0,3}(BOTTLE|CTD),\d{8}|^\W{0,3}EXPOCODE *[,=]", re.MULTILINE)
# In this format DEPTH is the bottom's, and the sample's own is CTDPRS.
_OUR_NAMES = {"DEPTH": "bottom_depth"}


def _read(file: Path, name: Path, _: ReadingOptions) -> xarray.Dataset:
    """Read the table, and repeat the fields of a cast's header down its rows."""
    fields, body = _outline(file, name)
    table = read_table(file, name, is_heading, body=body)
    encoding = table.encoding
    for label, value in fields.items():
        is_number = NUMBER.fullmatch(value) and "," not in value
        if is_number and label not in ("TIME", "EXPOCODE", "STNNBR"):
            column = np.array([float(value)])
        else:
            column = np.array([value], object)
        table[label] = "obs", column.repeat(table.sizes.get("obs", 0))
    for label, column in list(table.variables.items()):
        if column.dtype.kind == "f":
            table[label] = column.copy(data=np.where(column == _FILL, np.nan, column))
    if "TIME" in table:
        table["TIME"].attrs["units"] = "hhmm UTC"
    if "CTDPRS" in table:
        table = table.rename({k: x for k, x in _OUR_NAMES.items() if k in table})
    table.encoding = encoding
    return table


def _outline(file: Path, name: Path) -> tuple[dict[str, str], range]:
    """Return a cast's fields, which stand above its table, and the table's lines."""
    fields = {}
    first_line = 0
    with errors_naming(name), closing(text_lines(file)) as lines:
        for number, line in lines:
            if line.lstrip().startswith("END_DATA"):
                return fields, range(first_line, number)
            is_stamp_or_comment = line.startswith(("#", "BOTTLE,", "CTD,"))
            if first_line or not line.strip() or is_stamp_or_comment:
                continue
            if field := re.match(r"\s*(\w+)\s*=([^,]*)", line):
                fields[field[1]] = field[2].strip()
                fields.pop("NUMBER_HEADERS", None)
            else:
                first_line = number
    return fields, range(first_line, ALL_LINES.stop)


CCHDO = Format("CCHDO exchange", _read, by_head=_STAMP.search)
