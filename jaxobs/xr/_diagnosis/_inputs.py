"""The datasets to diagnose, opened one at a time, and cut into chunks of rows."""

import dataclasses
import itertools
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._datasets import as_departures
from jaxobs.io._formats import as_raw, paired
from jaxobs.io._read import opened_departures
from jaxobs.io._standard import ReadingOptions, are_units
from jaxobs.xr._common import reduced
from jaxobs.xr._diagnosis._triple_columns import opened_triple, with_roles

Departures = str | os.PathLike[str] | xarray.Dataset
Columns = dict[str, NDArray]

# A chunk has at most so many values of the members, and so many rows.
_CHUNK_VALUES = 2**24
_CHUNK_ROWS = 2**19


def datasets_in(
    departures: Departures | Iterable[Departures],
    reading: ReadingOptions,
    triple: Sequence[str] | None,
    progress: Callable[[int, int | None], None],
) -> Iterator[xarray.Dataset]:
    """Yield each departures dataset, with the attribute `source` to name it by."""
    is_single = isinstance(departures, str | os.PathLike | xarray.Dataset)
    sources: Any = [departures] if is_single else departures
    total = None
    if isinstance(sources, Sequence):
        if not any(isinstance(source, xarray.Dataset) for source in sources):
            _refuse_repeats(sources)
            sources = paired(sources)  # GSI writes O-B and O-A in two files.
        total = len(sources)
    done = 0
    for source in sources:
        progress(done, total)
        if isinstance(source, xarray.Dataset):
            name = str(source.attrs.get("source", f"dataset {done + 1}"))
            yield _prepare_in_memory(source.assign_attrs(source=name), triple)
        else:
            path, partner = source if isinstance(source, tuple) else paired([source])[0]
            options = dataclasses.replace(reading, analysis=partner)
            if triple:
                opened = opened_triple(path, options, triple)
            else:
                opened = opened_departures(path, options)
            # The dataset gets no name here, so that it is freed once it has been used.
            with ExitStack() as stack:
                yield stack.enter_context(opened)
        done += 1
    progress(done, done)


def _prepare_in_memory(
    dataset: xarray.Dataset, triple: Sequence[str] | None
) -> xarray.Dataset:
    """Give a user's dataset the layout and the units that a file's would have."""
    name = dataset.attrs["source"]
    if triple:
        dataset = with_roles(dataset, triple)
    if "observed" in dataset and dataset["observed"].dims != ("obs",):
        raise ValueError(
            f"{name}: `observed` must lie along `obs`, and lies along "
            f"{dataset['observed'].dims}."
        )
    # A single value, such as one time or one assigned variance, holds for every row.
    rows = {"obs": dataset.sizes.get("obs", 0)}
    scalars = {key: x for key, x in dataset.variables.items() if not x.dims}
    dataset = dataset.drop_vars(scalars).assign(
        {key: scalar.set_dims(rows) for key, scalar in scalars.items()}
    )
    units = dataset["pressure"].attrs.get("units", "") if "pressure" in dataset else ""
    if not are_units(units, "dbar"):
        return dataset
    # A pressure in decibars is the sea's, as it would be in a file.
    standard = as_departures(as_raw(dataset, name), ReadingOptions())
    return standard.assign_attrs(dataset.attrs)


def _refuse_repeats(paths: Sequence[Any]) -> None:
    """Refuse a list in which a file is absent, or comes twice under any name."""
    seen = set()
    for path in paths:
        os.stat(path)  # An absent file should stop the run now, and not at its end.
        if (real := os.path.realpath(path)) in seen:
            raise ValueError(f"{path}: is given twice, and would be counted twice.")
        seen.add(real)


def reduce_chunks(
    dataset: xarray.Dataset,
    names: Collection[str],
    function: Callable[[Columns, int, Any], Any],
    merge: Callable[[Iterable], Any],
    setting: Any,
) -> Any:
    """Merge the results of `function(columns, first_row, setting)` for every chunk.

    The chunks hold the named columns, and all the members. They are reduced on threads,
    or on Dask's current scheduler if any of those columns is a Dask array.
    """
    columns = {
        name: dataset.variables[name].transpose(..., "obs")
        for name in names
        if name in dataset.variables and "obs" in dataset.variables[name].dims
    }
    is_lazy = any(column.chunks for column in columns.values())
    if is_lazy:
        from dask.delayed import delayed

        setting = delayed(setting, traverse=False)  # Sent once, and not searched.
        chunks = _dask_chunks(columns)
    else:
        chunks = _numpy_chunks(columns, dataset.sizes["obs"])
    calls = ((chunk, first_row, setting) for chunk, first_row in chunks)
    return reduced(function, merge, calls, lazy=is_lazy)


def _numpy_chunks(columns: dict[str, Any], size: int) -> Iterator[tuple[Columns, int]]:
    """Yield the columns of each chunk, with the number of its first row."""
    members = max((len(x) for x in columns.values() if x.ndim == 2), default=1)
    step = min(_CHUNK_VALUES // members, _CHUNK_ROWS)
    for start in range(0, size, step):
        rows = slice(start, start + step)
        yield {name: x[..., rows].values for name, x in columns.items()}, start


def _dask_chunks(columns: dict[str, Any]) -> Iterator[tuple[dict[str, Any], int]]:
    """Yield delayed chunks and their first rows, cut as the largest Dask array is."""
    lazy = [column for column in columns.values() if column.chunks]
    sizes = max(lazy, key=lambda column: column.size).chunksizes["obs"]
    edges = np.r_[0, np.cumsum(sizes)].tolist()

    def pieces_of(column: Any) -> Any:
        if column.chunks:
            return column.data.rechunk((*column.shape[:-1], sizes)).to_delayed().ravel()
        return [column[..., a:b].values for a, b in itertools.pairwise(edges)]

    pieces = {name: pieces_of(column) for name, column in columns.items()}
    for index in np.flatnonzero(sizes):
        yield {name: piece[index] for name, piece in pieces.items()}, edges[index]
