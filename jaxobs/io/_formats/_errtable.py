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
_LEVELS = 33
_FIELDS = 6
_WIDTH = 12
_UNUSED = 1e8  # The table has 1e9 where a type has no such error.


class Errtable(NamedTuple):
    """An error table, with a row for each level of each report type.

    Attributes:
        lines: The file's text.
        line_numbers: The index of each row among the lines.
        report_types: Each row's report type.
        pressures: Each row's level in hPa.
        errors: Standard deviations on (row, column), which are NaN where unused.
    """

    lines: list[str]
    line_numbers: NDArray
    report_types: NDArray
    pressures: NDArray
    errors: NDArray


def read_errtable(path: Path) -> Errtable:
    """Read an error table, and keep its text so that a copy can be written."""
    lines = path.read_bytes().decode("latin-1").split("\n")
    line_count = len(lines)
    while line_count and not lines[line_count - 1].strip():
        line_count -= 1
    rows = []
    report_type = 0
    for number, line in enumerate(lines[:line_count]):
        try:
            if number % (_LEVELS + 1) == 0:
                report_type = int(line[1:4])
            else:
                fields = (
                    line[_field_span(k)].upper().replace("D", "E")
                    for k in range(_FIELDS)
                )
                rows.append([number, report_type, *map(float, fields)])
        except ValueError:
            raise ValueError(
                f"{path}, line {number + 1}: not a GSI errtable, which has a line with "
                f"each report type, and then {_LEVELS} lines of {_FIELDS} numbers."
            ) from None
    if not line_count or line_count % (_LEVELS + 1):
        raise ValueError(f"{path}: ends before a report type has its {_LEVELS} levels.")
    table = np.array(rows)
    line_numbers, report_types, pressures = table[:, :3].T
    errors = table[:, 3:]
    return Errtable(
        lines,
        line_numbers.astype(int),
        report_types.astype(int),
        pressures,
        np.where(errors < _UNUSED, errors, np.nan),
    )


def write_errtable(path: Path, table: Errtable, errors: NDArray) -> None:
    """Write a copy of the table with new `errors`, and no change where they are NaN."""
    lines = list(table.lines)
    for row, column in np.argwhere(np.isfinite(errors)):
        line = lines[table.line_numbers[row]]
        field = _field_span(column + 1)  # The pressure comes before the errors.
        text = f"{errors[row, column]:{_WIDTH}.5E}"
        lines[table.line_numbers[row]] = line[: field.start] + text + line[field.stop :]
    with written_whole(path) as scratch:
        scratch.write_bytes("\n".join(lines).encode("latin-1"))


def _field_span(number: int) -> slice:
    """Return the characters of a level's line that hold one of its numbers."""
    return slice(1 + number * _WIDTH, 1 + (number + 1) * _WIDTH)
