"""Positions and values to map, taken from a file, a dataset or a data frame."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io import read_observations
from jaxobs.io._cells import (
    far_from_the_rest,
    is_declared,
    is_usual_fill,
    iso_times,
    place,
    refuse_fill,
    to_numbers,
)
from jaxobs.io._table import is_number_or_blank
from jaxobs.xr._names import find_positions, find_variable, listed

Source = str | os.PathLike[str] | xarray.Dataset | pandas.DataFrame


@dataclass(frozen=True)
class Observations:
    source: str  # For messages.
    name: str
    attributes: dict[str, Any]
    positions: dict[str, NDArray]  # `lon` and `lat`, or `x` and perhaps `y`.
    values: NDArray
    noise: NDArray | None
    metadata: xarray.Dataset


def as_dataset(source: Source) -> xarray.Dataset:
    if isinstance(source, pandas.DataFrame):
        frame = source.reset_index(drop=source.index.names == [None])
        return xarray.Dataset({str(c): ("obs", frame[c].to_numpy()) for c in frame})
    return source if isinstance(source, xarray.Dataset) else read_observations(source)


def load_observations(
    source: Source, var: str | None, noise: str | None, missing: Sequence[float]
) -> Observations:
    """The variable `var`, flattened along `obs` with everything that goes with it."""
    dataset = as_dataset(source)
    label = str(dataset.encoding.get("source", "observations"))
    positions = find_positions(dataset, label)
    noise = noise and find_variable(dataset, noise, label)
    taken = [*positions.values(), *([noise] if noise else [])]
    name = (
        find_variable(dataset, var, label)
        if var
        else _only_value(dataset, taken, label)
    )

    sizes = dataset[name].sizes
    columns = {
        str(each): xarray.Variable(
            "obs", variable.set_dims(dict(sizes)).values.ravel(), variable.attrs
        )
        for each, variable in dataset.variables.items()
        if set(variable.dims) <= set(sizes)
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
        values[declared] = np.nan
        far = far_from_the_rest(values, is_usual_fill(values))
        if far.any() and not np.isnan(missing).any():
            index = int(far.argmax())
            refuse_fill(values[index], place(where, index, lines))
        return values

    rest = {k: v for k, v in columns.items() if k not in (name, *taken)}
    return Observations(
        source=label,
        name=name,
        attributes=dict(dataset[name].attrs),
        positions={axis: numbers(each) for axis, each in positions.items()},
        values=numbers(name),
        noise=_positive(numbers(noise), f"{label}, {noise!r}", lines)
        if noise
        else None,
        metadata=_metadata(rest),
    )


def _only_value(dataset: xarray.Dataset, taken: list[str], source: str) -> str:
    others = [str(name) for name in dataset.data_vars if name not in taken]
    numeric = [name for name in others if dataset[name].dtype.kind in "fiu"]
    if "value" in others:
        return "value"
    # A column of values with one slip in it is text, and must not be passed over.
    numeric += [
        name
        for name in others
        if dataset[name].dtype.kind in "OU"
        and np.mean([is_number_or_blank(str(c)) for c in dataset[name].values.flat])
        > 0.5
    ]
    if len(numeric) != 1:
        raise ValueError(
            f"{source}: say which variable to map with `var` (--var). It has "
            f"{listed(numeric or others)}."
        )
    return numeric[0]


def _positive(noise: NDArray, where: str, lines: list[int] | None) -> NDArray:
    if (bad := (noise <= 0) | np.isinf(noise)).any():
        index = int(bad.argmax())
        raise ValueError(
            f"{place(where, index, lines)}: a noise variance must be positive and "
            f"finite, got {noise[index]:g}."
        )
    return noise


def _metadata(columns: dict[str, xarray.Variable]) -> xarray.Dataset:
    """The other columns, in types that netCDF holds, with ISO dates as `time`."""
    metadata = {}
    for name, column in columns.items():
        if column.dtype.kind == "O":
            text = pandas.Series(column.values).map(str, na_action="ignore").fillna("")
            column = column.copy(data=text.to_numpy(object))
            if (
                name.lower() in ("time", "date")
                and (times := iso_times(text)) is not None
            ):
                name = name if "time" in {*columns, *metadata} - {name} else "time"
                column = xarray.Variable("obs", times, {"standard_name": "time"})
        metadata[name] = column
    return xarray.Dataset(metadata)
