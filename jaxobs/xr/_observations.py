"""Positions and values to map, taken from a file, a dataset or a data frame."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io import read_observations
from jaxobs.io._table import BLANKS, is_number_or_blank
from jaxobs.xr._names import find_positions, find_variable, listed

Source = str | os.PathLike[str] | xarray.Dataset | pandas.DataFrame

_USUAL_FILLS = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767)
_HUGE_FILL = 1e10  # And anything larger.


@dataclass(frozen=True)
class Observations:
    source: str  # For messages.
    name: str
    attributes: dict[str, Any]
    positions: dict[str, NDArray]  # `lon` and `lat`, or `x` and perhaps `y`.
    values: NDArray
    noise: NDArray | None
    metadata: xarray.Dataset


def load_observations(
    source: Source, var: str | None, noise: str | None, missing: Sequence[float]
) -> Observations:
    """The variable `var`, flattened along `obs` with everything that goes with it."""
    if isinstance(source, pandas.DataFrame):
        frame = source.reset_index(drop=source.index.names == [None])
        source = xarray.Dataset({str(c): ("obs", frame[c].to_numpy()) for c in frame})
    dataset = (
        source if isinstance(source, xarray.Dataset) else read_observations(source)
    )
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
        values = _numbers(columns[each].values, where, lines)
        declared = np.zeros(values.shape, bool)
        for fill in missing:
            declared |= np.isclose(values, fill, rtol=1e-6, atol=0)
        if each in positions.values():  # There, -99 or 0 may well be a real place.
            declared = _far_from_the_rest(values, declared)
        values[declared] = np.nan
        if not np.isnan(missing).any():
            _refuse_fill_values(values, where, lines)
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


def _place(where: str, index: int, lines: list[int] | None) -> str:
    return f"{where}, line {lines[index]}" if lines else f"{where}, index {index}"


def _numbers(column: NDArray, where: str, lines: list[int] | None) -> NDArray:
    if column.dtype.kind in "fiub":
        values = column.astype(np.float64)
    else:
        text = pandas.Series(column).astype(str).fillna("").str.strip()
        blank = (text.str.lower().isin(BLANKS) | pandas.isna(column)).to_numpy()
        values = np.array(pandas.to_numeric(text, errors="coerce"), np.float64)
        if (bad := np.flatnonzero(np.isnan(values) & ~blank)).size:
            # With decimal commas, every cell is "bad" and only one is the slip.
            slips = [i for i in bad if not is_number_or_blank(text[i])]
            index = int((slips or bad)[0])
            raise ValueError(
                f"{_place(where, index, lines)}: {text[index][:40]!r} is not a number."
                + (
                    " Use one decimal mark, and no thousands separator."
                    * ("," in text[index])
                )
            )
    return values


def _far_from_the_rest(values: NDArray, suspect: NDArray) -> NDArray:
    rest = values[~suspect & np.isfinite(values)]
    if rest.size < 2:
        return np.zeros_like(suspect)
    span = np.ptp(rest)
    return suspect & ((values < rest.min() - span) | (values > rest.max() + span))


def _refuse_fill_values(values: NDArray, where: str, lines: list[int] | None) -> None:
    size = np.minimum(np.where(np.isfinite(values), np.abs(values), 0), _HUGE_FILL)
    far = _far_from_the_rest(
        values, np.isin(size.round(2), (*_USUAL_FILLS, _HUGE_FILL))
    )
    if far.any():
        index = int(far.argmax())
        raise ValueError(
            f"{_place(where, index, lines)}: {values[index]:.8g} looks like a fill "
            f"value. Declare it with `missing` (--missing={values[index]:.8g}), or "
            "give --missing=nan if it is real."
        )


def _positive(noise: NDArray, where: str, lines: list[int] | None) -> NDArray:
    if (bad := (noise <= 0) | np.isinf(noise)).any():
        index = int(bad.argmax())
        raise ValueError(
            f"{_place(where, index, lines)}: a noise variance must be positive and "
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
                and (times := _iso_times(text)) is not None
            ):
                name = name if "time" in {*columns, *metadata} - {name} else "time"
                column = xarray.Variable("obs", times, {"standard_name": "time"})
        metadata[name] = column
    return xarray.Dataset(metadata)


def _iso_times(text: pandas.Series) -> NDArray | None:
    given = ~text.str.lower().isin(BLANKS)
    if not given.any() or not all(re.match(r"\d{4}-\d\d-\d\d", t) for t in text[given]):
        return None
    times = pandas.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    return (
        None if (times.isna() & given).any() else times.dt.tz_localize(None).to_numpy()
    )
