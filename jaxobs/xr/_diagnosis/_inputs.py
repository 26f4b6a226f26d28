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
from jaxobs.io._standard import ReadingOptions, are_units, listed
from jaxobs.xr._common import reduced

Departures = str | os.PathLike[str] | xarray.Dataset
Columns = dict[str, NDArray]
# The three series of a triple collocation are read and checked in these roles.
TRIPLE_ROLES = ("observed", "background", "truth")

_CHUNK_VALUES, _CHUNK_ROWS = 2**24, 2**19


def datasets_in(
    given: Departures | Iterable[Departures],
    reading: ReadingOptions,
    triple: Sequence[str] | None,
    progress: Callable[[int, int | None], None],
) -> Iterator[xarray.Dataset]:
    """Yield each departures dataset, with the attribute `source` to name it by."""
    is_single = isinstance(given, str | os.PathLike | xarray.Dataset)
    sources: Any = [given] if is_single else given
    if triple:
        roles = dict(zip(TRIPLE_ROLES, triple, strict=True))
        reading = dataclasses.replace(
            reading, columns={**(reading.columns or {}), **roles}
        )
    total = None
    if isinstance(sources, Sequence):
        if not any(isinstance(source, xarray.Dataset) for source in sources):
            _refuse_repeats(sources)
            sources = paired(sources)
        total = len(sources)
    done = 0
    for source in sources:
        progress(done, total)
        if isinstance(source, xarray.Dataset):
            name = str(source.attrs.get("source", f"dataset {done + 1}"))
            yield _in_memory(source.assign_attrs(source=name), triple)
        else:
            path, partner = source if isinstance(source, tuple) else paired([source])[0]
            with ExitStack() as stack:  # Unnamed, so that it is freed once it is used.
                options = dataclasses.replace(reading, analysis=partner)
                yield stack.enter_context(opened_departures(path, options))
        done += 1
    progress(done, done)


def _in_memory(dataset: xarray.Dataset, triple: Sequence[str] | None) -> xarray.Dataset:
    name = dataset.attrs["source"]
    if triple:
        if not all(x in dataset and dataset[x].dims == ("obs",) for x in triple):
            raise ValueError(
                f"{name}: needs {listed(triple)} along `obs`. It has "
                f"{listed(map(str, dataset.variables))}."
            )
        series = {
            x: dataset[y].variable for x, y in zip(TRIPLE_ROLES, triple, strict=True)
        }
        dataset = dataset.assign(series)
    units = dataset["pressure"].attrs.get("units", "") if "pressure" in dataset else ""
    if not are_units(units, "dbar"):
        return dataset
    # A pressure in decibars is the sea's, as it would be in a file.
    standard = as_departures(as_raw(dataset, name), ReadingOptions())
    return standard.assign_attrs(dataset.attrs)


def _refuse_repeats(paths: Sequence[Any]) -> None:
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
    if is_lazy := any(column.chunks for column in columns.values()):
        from dask.delayed import delayed

        setting = delayed(setting, traverse=False)  # Sent once, and not searched.
    chunks = (
        _dask_chunks(columns) if is_lazy else _chunks(columns, dataset.sizes["obs"])
    )
    calls = ((chunk, first_row, setting) for chunk, first_row in chunks)
    return reduced(function, merge, calls, lazy=is_lazy)


def _chunks(columns: dict[str, Any], size: int) -> Iterator[tuple[Columns, int]]:
    members = max((len(x) for x in columns.values() if x.ndim == 2), default=1)
    step = min(_CHUNK_VALUES // members, _CHUNK_ROWS)
    for start in range(0, size, step):
        rows = slice(start, start + step)
        yield {name: x[..., rows].values for name, x in columns.items()}, start


def _dask_chunks(columns: dict[str, Any]) -> Iterator[tuple[dict[str, Any], int]]:
    """Cut the columns as the largest of the Dask arrays is cut."""
    lazy = [column for column in columns.values() if column.chunks]
    sizes = max(lazy, key=lambda column: column.size).chunksizes["obs"]
    ends = list(itertools.pairwise(np.r_[0, np.cumsum(sizes)].tolist()))
    pieces = {
        name: x.data.rechunk((*x.shape[:-1], sizes)).to_delayed().ravel()
        if x.chunks
        else [x[..., start:stop].values for start, stop in ends]
        for name, x in columns.items()
    }
    for index in np.flatnonzero(sizes):
        yield {name: piece[index] for name, piece in pieces.items()}, ends[index][0]
