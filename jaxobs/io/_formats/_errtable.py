"""GSI's table of conventional observation errors, by report type and pressure."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs.io._files import written_whole

# The column of errors that each type of observation takes its own from.
ERRTABLE_COLUMNS = {
    "temperature": 0,
    "virtual_temperature": 0,
    "specific_humidity": 1,
    "eastward_wind": 2,
    "northward_wind": 2,
    "wind_speed": 2,
    "surface_pressure": 3,
    "precipitable_water": 4,
    # IODA's names, as in GSI's output that was converted.
    "airTemperature": 0,
    "virtualTemperature": 0,
    "specificHumidity": 1,
    "windEastward": 2,
    "windNorthward": 2,
    "windSpeed": 2,
    "stationPressure": 3,
}

# GSI reads a report type as (1x,i3), and then each of its levels as (1x,6e12.5).
_LEVELS, _FIELDS, _WIDTH = 33, 6, 12
_UNUSED = 1e8  # The table has 1e9 where a type has no such error.


class Errtable(NamedTuple):
    """An error table, with a row for each level of each report type.

    Attributes:
        lines: The file's text.
        line_numbers, report_types, pressures: Each row's line, type, and level in hPa.
        errors: Standard deviations on (row, column), which are NaN where unused.
    """

    lines: list[str]
    line_numbers: NDArray
    report_types: NDArray
    pressures: NDArray
    errors: NDArray


def read_errtable(path: Path) -> Errtable:
    lines = path.read_bytes().decode("latin-1").split("\n")
    size = len(lines)
    while size and not lines[size - 1].strip():
        size -= 1
    rows, report_type = [], 0
    for number, line in enumerate(lines[:size]):
        try:
            if number % (_LEVELS + 1) == 0:
                report_type = int(line[1:4])
            else:
                fields = (
                    line[_field(k)].upper().replace("D", "E") for k in range(_FIELDS)
                )
                rows.append([number, report_type, *map(float, fields)])
        except ValueError:
            raise ValueError(
                f"{path}, line {number + 1}: not a GSI errtable, which has a line with "
                f"each report type, and then {_LEVELS} lines of {_FIELDS} numbers."
            ) from None
    if not size or size % (_LEVELS + 1):
        raise ValueError(f"{path}: ends before a report type has its {_LEVELS} levels.")
    table = np.array(rows)
    errors = np.where(table[:, 3:] < _UNUSED, table[:, 3:], np.nan)
    numbers, types = table[:, :2].astype(int).T
    return Errtable(lines, numbers, types, table[:, 2], errors)


def write_errtable(path: Path, table: Errtable, errors: NDArray) -> None:
    """Write a copy of the table with new `errors`, and no change where they are NaN."""
    lines = list(table.lines)
    for row, column in np.argwhere(np.isfinite(errors)):
        line, field = lines[table.line_numbers[row]], _field(column + 1)
        text = f"{errors[row, column]:{_WIDTH}.5E}"
        lines[table.line_numbers[row]] = line[: field.start] + text + line[field.stop :]
    with written_whole(path) as scratch:
        scratch.write_bytes("\n".join(lines).encode("latin-1"))


def _field(number: int) -> slice:
    return slice(1 + number * _WIDTH, 1 + (number + 1) * _WIDTH)
