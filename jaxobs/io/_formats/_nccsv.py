"""ERDDAP's NCCSV: a table under lines that hold its netCDF attributes."""

import csv
import re
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import xarray

from jaxobs.io._formats._format import Format
from jaxobs.io._standard import ReadingOptions
from jaxobs.io._tables import ALL_LINES, NUMBER, errors_naming, read_table, text_lines

_TYPE_SUFFIX = r"(?<=[\d.N])(u?[bsiL]|[fd])$"  # As in -999f, NaNf and 12L.


def _read(file: Path, name: Path, _: ReadingOptions) -> xarray.Dataset:
    """Read the table, give it its attributes and scalars, and unpack its numbers."""
    described, body = _outline(file, name)
    table = read_table(file, name, lambda cell: cell in described, body=body)
    encoding = table.encoding
    for label, attributes in described.items():
        if "*SCALAR*" in attributes:
            table[label] = (), attributes.pop("*SCALAR*")
        if label not in table:
            continue
        values = table[label].values
        kind = attributes.pop("*DATA_TYPE*", "")
        if values.dtype.kind == "O" and kind in ("long", "ulong", "char"):
            cells = pandas.Series(values).str.replace(_TYPE_SUFFIX, "", regex=True)
            values = cells.str.strip("'").to_numpy(object)
        if values.dtype.kind == "f":
            fills = [
                attributes.pop(key, np.nan) for key in ("_FillValue", "missing_value")
            ]
            values = np.where(np.isin(values, np.hstack(fills)), np.nan, values)
            scale = attributes.pop("scale_factor", 1)
            values = values * scale + attributes.pop("add_offset", 0)
        attributes.pop("_FillValue", None)
        table[label] = table[label].dims, values, attributes
    table.encoding = encoding
    return table


def _outline(file: Path, name: Path) -> tuple[dict[str, dict[str, Any]], range]:
    """Return each variable's attributes, and the lines of the table."""
    described: dict[str, dict[str, Any]] = {}
    first_line = 0
    with errors_naming(name), closing(text_lines(file)) as lines:
        for number, line in lines:
            if line.startswith("*END_DATA*"):
                return described, range(first_line, number)
            if line.startswith("*END_METADATA*"):
                first_line = number + 1
            elif not first_line and len(cells := next(csv.reader([line]), [])) > 2:
                values = [_attribute_value(cell) for cell in cells[2:] if cell] or [""]
                value = values[0] if len(values) == 1 else np.array(values)
                described.setdefault(cells[0], {})[cells[1]] = value
    if not first_line:
        raise ValueError(f"{name}: cut short, for it has no line *END_METADATA*.")
    return described, range(first_line, ALL_LINES.stop)


def _attribute_value(cell: str) -> float | str:
    """Return an attribute as a number if it has a number's suffix, and else as text."""
    bare = re.sub(_TYPE_SUFFIX, "", cell)
    if bare != cell and (NUMBER.fullmatch(bare) or bare == "NaN"):
        return float(bare)
    return cell.strip("'") if re.fullmatch("'.'", cell) else cell


NCCSV = Format("NCCSV", _read, by_head=re.compile(rb"\W{0,3}\*GLOBAL\*,").match)
