"""Positions and values to map, taken from a file, a dataset or a data frame."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs._linalg import require_bytes
from jaxobs.io._standard._axes import (
    SWAPPED,
    east_and_north,
    find_positions,
    first_swapped,
    is_vertical,
)
from jaxobs.io._standard._dates import AmbiguousDatesError, with_clock, written_times
from jaxobs.io._standard._names import find_variable, listed, plain
from jaxobs.io._standard._quality import is_flag
from jaxobs.io._tables._cells import (
    Lines,
    far_from_the_rest,
    is_declared,
    is_usual_fill,
    labels,
    likely_fills,
    place,
    refuse_fill,
    to_numbers,
)
from jaxobs.io._tables._text import is_number_or_blank
from jaxobs.xr._common._sources import Source, opened_source, source_of

_TIMES = ("time", "datetime", "date_time", "date")
# Columns that later steps look for in lower case.
_KEYS = r"type|platform|station|cruise|track|pass|channel|year|month|season"


@dataclass(frozen=True)
class Observations:
    source: str  # For messages.
    name: str
    attributes: dict[str, Any]
    positions: dict[str, NDArray]  # `lon` and `lat`, or `x` and perhaps `y`.
    values: NDArray
    noise: NDArray | None
    metadata: xarray.Dataset
    notes: tuple[str, ...] = ()


def load_observations(
    source: Source, var: str | None, noise: str | None, missing: Sequence[float]
) -> Observations:
    """The variable `var`, flattened along `obs` with everything that goes with it."""
    dataset = opened_source(source)
    label = source_of(dataset)
    name = var and find_variable(dataset, var, label)
    positions = find_positions(dataset, label, name or None)
    noise = noise and find_variable(dataset, noise, label)
    taken = [*positions.values(), *([noise] if noise else [])]
    name = name or _only_value(dataset, taken, label)

    sizes = dataset[name].sizes
    along = {k: x for k, x in dataset.variables.items() if set(x.dims) <= set(sizes)}
    require_bytes(
        16 * dataset[name].size * len(along),
        f"{label}: a table of {dataset[name].size:,} rows",
        "Take a part of it.",
        in_host_memory=True,
    )
    columns = {
        str(each): xarray.Variable(
            "obs", variable.set_dims(dict(sizes)).values.ravel(), variable.attrs
        )
        for each, variable in along.items()
    }
    if stray := [each for each in taken if each not in columns]:
        raise ValueError(
            f"{label}: {listed(stray)} must share the dimensions of {name!r}."
        )
    lines = dataset.encoding.get("lines")
    lines = lines if lines and len(lines) == dataset[name].size else None

    def numbers(each: str) -> NDArray:
        where = f"{label}, {each!r}"
        values = to_numbers(columns[each].values, where, lines)
        declared = is_declared(values, missing)
        if each in positions.values():  # There, -99 or 0 may well be a real place.
            declared = far_from_the_rest(values, declared)
        values[declared | (np.isinf(values) & (each != noise))] = np.nan
        judge = far_from_the_rest if each in positions.values() else likely_fills
        far = judge(values, is_usual_fill(values))
        if far.any() and not np.isnan(missing).any():
            index = int(far.argmax())
            refuse_fill(values[index], place(where, index, lines))
        return values

    places = {axis: numbers(each) for axis, each in positions.items()}
    if "lon" in places:
        for axis, each in positions.items():
            places[axis] = east_and_north(places[axis], columns[each].attrs)
        if (index := first_swapped(places["lon"], places["lat"])) is not None:
            raise ValueError(
                f"{place(label, index, lines)}: the latitude is "
                f"{places['lat'][index]:g}. {SWAPPED}"
            )
    rest = {k: v for k, v in columns.items() if k not in (name, *taken)}
    metadata, notes = _metadata(rest, label)
    return Observations(
        source=label,
        name=name,
        attributes=dict(dataset[name].attrs),
        positions=places,
        values=numbers(name),
        noise=_positive(numbers(noise), f"{label}, {noise!r}", lines)
        if noise
        else None,
        metadata=metadata,
        notes=(*dataset.encoding.get("notes", ()), *notes),
    )


def _only_value(dataset: xarray.Dataset, taken: list[str], source: str) -> str:
    dims = {dim for name in taken for dim in dataset[name].dims}
    others = [
        str(name)
        for name, variable in dataset.data_vars.items()
        if name not in taken and dims <= set(variable.dims)
    ]
    numeric = [name for name in others if dataset[name].dtype.kind in "fiu"]
    if "value" in others:
        return "value"
    # A column of values with one slip in it is text, and must not be passed over.
    numeric += [
        name
        for name in others
        if dataset[name].dtype.kind in "OU"
        and _mostly_numbers(dataset[name].values.flat[:1000])
    ]
    numeric = [
        name
        for name in numeric
        if dataset[name].notnull().any()
        and not (is_flag(name) or is_vertical(name, {}) or plain(name) in _TIMES)
    ] or numeric
    if len(numeric) != 1:
        raise ValueError(
            f"{source}: say which variable to map with `var` (--var). It has "
            f"{listed(numeric or others, 100)}."
        )
    return numeric[0]


def _mostly_numbers(cells: Any) -> bool:
    given = [cell for cell in labels(cells) if cell]
    return 2 * sum(map(is_number_or_blank, given)) > len(given)


def _positive(noise: NDArray, where: str, lines: Lines) -> NDArray:
    if (bad := (noise <= 0) | np.isinf(noise)).any():
        index = int(bad.argmax())
        raise ValueError(
            f"{place(where, index, lines)}: a noise variance must be positive and "
            f"finite, got {noise[index]:g}."
        )
    return noise


def _metadata(
    columns: dict[str, xarray.Variable], source: str
) -> tuple[xarray.Dataset, list[str]]:
    """The other columns, in types that netCDF holds, dates as `time`; and notes."""
    metadata, notes = {}, []
    for name, column in columns.items():
        if column.dtype.kind == "O":
            text = pandas.Series(column.values).map(str, na_action="ignore").fillna("")
            column = column.copy(data=text.to_numpy(object))
        lower = name.lower()
        is_key = re.fullmatch(_KEYS, lower) and lower not in {*columns, *metadata}
        metadata[lower if is_key else name] = column
    named = {plain(name): name for name in metadata}
    for name in (named[each] for each in _TIMES if each in named):
        cells = metadata[name].values
        if cells.dtype.kind == "M":
            break
        if cells.dtype.kind in "fiu" and not (cells > 1e7).any():  # Not as 20240131.
            continue
        both = None
        if "date" in named and name != named["date"]:
            both = with_clock(metadata[named["date"]].values, cells)
        try:
            times = written_times(labels(cells) if both is None else both)
        except AmbiguousDatesError as error:
            notes.append(f"{source}, {name!r} is kept as text: {error}")
            break
        if times is not None and not np.isnat(times).all():
            del metadata[name]
            dates = xarray.Variable("obs", times, {"standard_name": "time"})
            metadata[name if "time" in metadata else "time"] = dates
            break
    return xarray.Dataset(metadata), notes
