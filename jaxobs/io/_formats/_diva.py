"""The input files of the Fortran DIVA."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._memory import require_bytes
from jaxobs.io._files import RecordError, count_of, read_record
from jaxobs.io._standard import far_from_the_rest, is_heading, parse_times
from jaxobs.io._tables import (
    COMMENT,
    NUMBER,
    describe_row,
    errors_naming,
    read_table,
    text_lines,
    to_numbers,
)

_EMPTY_RECORDS = 10  # A file in GHER's binary format starts with this many.

# What some of the parameters must be, in words and as a test.
_POSITIVE = "positive", lambda value: value > 0
_NODE_COUNT = "a whole number, 2 or more", lambda value: value >= 2 and value % 1 == 0
_PARAMETER_RULES = {
    "lc": _POSITIVE,
    "dx": _POSITIVE,
    "dy": _POSITIVE,
    "snr": _POSITIVE,
    "nx": _NODE_COUNT,
    "ny": _NODE_COUNT,
    "icoordchange": (
        "0, 1, 2 or negative",
        lambda value: value <= 0 or value in (1, 2),
    ),
    "ireg": ("0, 1 or 2", lambda value: value in (0, 1, 2)),
    "varbak": ("0 or more", lambda value: value >= 0),
}


class Parameters(NamedTuple):
    """The values in param.par, in its order and by its names.

    Attributes:
        lc: The correlation length.
        icoordchange: It is 1 or 2 for longitude and latitude, and else for a plane.
        ispec: Which error fields DIVA computes. jaxobs does not use it.
        ireg: The background: 0 for zero, 1 for the mean, and 2 for a plane.
        xori: The grid's first x.
        yori: Its first y.
        dx: Its step along x.
        dy: Its step along y.
        nx: Its number of nodes along x.
        ny: Its number of nodes along y.
        valex: The value that marks a missing datum.
        snr: The signal-to-noise ratio.
        varbak: The variance of the background.
    """

    lc: float
    icoordchange: float
    ispec: float
    ireg: float
    xori: float
    yori: float
    dx: float
    dy: float
    nx: float
    ny: float
    valex: float
    snr: float
    varbak: float

    @property
    def axis_names(self) -> tuple[str, str]:
        return ("lon", "lat") if self.icoordchange > 0 else ("x", "y")


def _leading_numbers(path: Path) -> Iterator[tuple[int, list[float]]]:
    """Yield each line's number and the values it starts with, skipping comments."""
    for number, line in text_lines(path):
        if not line.strip() or COMMENT.match(line):
            continue
        values = []
        for word in re.split(r"[\s#!]+", line.strip()):
            if not NUMBER.fullmatch(word := word.rstrip(",")) or "n" in word:
                break
            values.append(float(word.lower().replace("d", "e").replace(",", ".")))
        if not values:
            raise ValueError(f"line {number}: {line.strip()[:40]!r} is not a number.")
        yield number, values


def read_parameters(path: Path) -> Parameters:
    """Read param.par by position, since its comments vary and can be wrong."""
    with errors_naming(path):
        rows = list(_leading_numbers(path))
        names = Parameters._fields
        if len(rows) != len(names):
            raise ValueError(
                f"has {count_of(len(rows), 'value')}, and needs {len(names)}, one a "
                f"line: {', '.join(names)}."
            )
        parameters = Parameters(*(values[0] for _, values in rows))
        for name, (expected, holds) in _PARAMETER_RULES.items():
            line, (value, *_) = rows[names.index(name)]
            if not holds(value):
                raise ValueError(
                    f"line {line}: `{name}` must be {expected}, got {value:g}."
                )
    return parameters


def read_data(path: Path, parameters: Parameters) -> xarray.Dataset:
    """Read data.dat as positions, `value`, `weight`, and any further columns.

    The first column that holds ISO dates is called `time`.
    """
    table = read_table(
        path, path, is_heading, names=(*parameters.axis_names, "value", "weight")
    )
    encoding = table.encoding
    lines = encoding["lines"]
    if "value" not in table:
        raise ValueError(f"{path}: needs x, y and a value on each line, and no header.")
    values = to_numbers(table["value"].values, f"{path}, 'value'", lines)
    weights = np.ones(values.size)
    if "weight" in table:
        weights = to_numbers(table["weight"].values, f"{path}, 'weight'", lines)
        weights[np.isnan(weights)] = 1
    if (bad := (weights < 0) | np.isinf(weights)).any():
        raise ValueError(
            f"{describe_row(str(path), int(bad.argmax()), lines)}: a weight must be 0 "
            f"or more, and finite; got {weights[bad][0]:g}."
        )
    values[far_from_the_rest(values, values == parameters.valex)] = np.nan
    table = table.assign(value=("obs", values), weight=("obs", weights))
    for name, column in table.data_vars.items():
        is_date = re.match(r"\d{4}-\d\d-\d\d", str(column.values[0]))
        if is_date and parse_times(column.values) is not None:
            table = table.rename({name: "time"})
            break
    table.encoding = encoding
    return table


def read_contours(path: Path) -> list[NDArray]:
    """Return the polygons of coast.cont, each on (point, 2)."""
    rows = _leading_numbers(path)

    def next_row(what: str) -> tuple[int, list[float]]:
        if (row := next(rows, None)) is None:
            raise ValueError(f"cut short, before {what}.")
        return row

    def read_count(what: str) -> int:
        line, values = next_row(what)
        if len(values) > 1 or values[0] < 1 or values[0] % 1:
            raise ValueError(f"line {line} should hold {what}, and nothing else.")
        return int(values[0])

    def read_point(contour: int) -> list[float]:
        line, values = next_row(f"the end of contour {contour}")
        if len(values) < 2:
            raise ValueError(f"line {line} should be a point of contour {contour}.")
        return values[:2]

    with errors_naming(path):
        contours = [
            np.array(
                [read_point(k) for _ in range(read_count(f"contour {k}'s length"))]
            )
            for k in range(1, read_count("the number of contours") + 1)
        ]
        if extra := next(rows, None):
            raise ValueError(
                f"line {extra[0]} lies past the {count_of(len(contours), 'contour')} "
                "declared."
            )
    return contours


def read_constraint(path: Path) -> float:
    """Return the advection's weight in constraint.dat, and refuse its other terms."""
    with errors_naming(path):
        terms = [value for _, values in _leading_numbers(path) for value in values]
        if not 1 <= len(terms) <= 3 or terms[0] < 0:
            raise ValueError("needs a weight of 0 or more, a diffusion, and any decay.")
        if terms[0] and any(terms[1:]):
            raise ValueError(
                "has a diffusion or a decay, and jaxobs has only advection. Set them "
                "to 0 to map without them."
            )
    return terms[0]


def read_points(path: Path, parameters: Parameters) -> xarray.Dataset:
    """Return the positions in valatxy.coord. Its other columns mean nothing."""
    with errors_naming(path):
        rows = list(_leading_numbers(path))
        for line, values in rows:
            if len(values) < 2:
                raise ValueError(f"line {line} should be a point's x and y.")
    columns = np.reshape([values[:2] for _, values in rows], (-1, 2)).T
    pairs = zip(parameters.axis_names, columns, strict=True)
    points = xarray.Dataset({name: ("obs", column) for name, column in pairs})
    points.encoding["source"] = str(path)
    return points


def read_gridded(path: Path, info: Path) -> xarray.DataArray:
    """Return a binary field on the axes (y, x) of its info file, and NaN if unknown."""
    with errors_naming(info):
        grid = [value for _, values in _leading_numbers(info) for value in values]
        if len(grid) != 6 or not (grid[2] > 0 and grid[3] > 0):
            raise ValueError("needs x1, y1, dx, dy, nx and ny, with positive steps.")
    x, y, dx, dy, nx, ny = grid
    remedy = "Cut it down to the region."
    require_bytes(
        4 * path.stat().st_size, f"{path}: reading it", remedy, in_host_memory=True
    )
    with errors_naming(path):
        values = _decode_gher(path.read_bytes())
        if values.shape != (1, ny, nx):
            raise ValueError(
                f"holds {' by '.join(map(str, values.shape[::-1]))} values, and "
                f"{info.name} says {nx:g} by {ny:g}."
            )
    axes = {"y": y + dy * np.arange(ny), "x": x + dx * np.arange(nx)}
    return xarray.DataArray(values[0], axes, dims=("y", "x"))


def _decode_gher(data: bytes) -> NDArray:
    """Return the values on (z, y, x) of GHER's binary format, in either byte order."""
    at = 8 * _EMPTY_RECORDS
    order = {b"\x18\0\0\0": "<", b"\0\0\0\x18": ">"}.get(data[at : at + 4])
    if order is None or any(data[:at]):
        raise ValueError("not in GHER's binary format, or cut short in its header.")
    try:
        header, at = read_record(data, at, order)
        nx, ny, nz, width, _ = np.frombuffer(header[:20], f"{order}i4").tolist()
        if width not in (4, 8) or min(nx, ny, nz) < 1:
            raise RecordError(f"its header gives {nx} by {ny} by {nz} of {width} bytes")
        body = bytearray()
        size = nx * ny * nz
        while len(body) < size * width:
            record, at = read_record(data, at, order)
            body += record
    except RecordError as error:
        raise ValueError(f"damaged: {error}.") from None
    values = np.frombuffer(body, f"{order}f{width}", size).reshape(nz, ny, nx)
    fill = np.frombuffer(header[20:], f"{order}f4")[0]
    return np.where(values == fill, np.nan, values)
