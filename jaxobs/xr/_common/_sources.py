"""Whatever observations come as, opened as datasets and joined."""

import glob
import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas
import xarray

from jaxobs.io import read_observations
from jaxobs.io._formats._rows import stacked
from jaxobs.io._standard._axes import find_positions
from jaxobs.io._standard._dates import DateOrder, in_date_order
from jaxobs.io._standard._names import find_variable, listed
from jaxobs.io._tables._cells import labels

Source = str | os.PathLike[str] | xarray.Dataset | pandas.DataFrame

_ROLES = ("lon", "lat", "x", "y", "depth", "pressure", "time", "date")


@dataclass(frozen=True)
class Reading:
    """What the user says of the observations, by `map_observations`'s names."""

    missing: Sequence[float] = ()
    columns: Mapping[str, str] | None = None
    sheet: str | None = None
    date_order: DateOrder | None = None
    flag: str | None = None
    accept: Collection[int] | None = None


def expanded(given: Any) -> list[Any]:
    """One source or many, with the patterns among them replaced by their files."""
    data = xarray.Dataset | xarray.DataArray | pandas.DataFrame
    single = isinstance(given, str | os.PathLike | data)
    sources = []
    for each in [given] if single else given:
        if not isinstance(each, str | os.PathLike):
            sources.append(each)
            continue
        files = [] if os.path.exists(each) else sorted(glob.glob(os.fspath(each)))
        sources += map(Path, files or [each])
    paths = [each.resolve() for each in sources if isinstance(each, Path)]
    if (twice := pandas.Index(paths).duplicated()).any():
        raise ValueError(f"{paths[twice.argmax()]}: is given twice.")
    return sources


def source_of(dataset: xarray.Dataset) -> str:
    return str(dataset.encoding.get("source", "observations"))


def opened_source(
    source: Source | xarray.DataArray,
    reading: Reading | None = None,
    var: str = "observed",
) -> xarray.Dataset:
    """`var` names an array that comes alone."""
    reading = reading or Reading()
    if isinstance(source, xarray.DataArray):
        dataset = source.to_dataset(name=var)
    elif isinstance(source, pandas.DataFrame):
        frame = source.reset_index(drop=source.index.names == [None])
        dataset = xarray.Dataset({str(c): ("obs", frame[c].to_numpy()) for c in frame})
    elif isinstance(source, xarray.Dataset):
        dataset = source
    else:
        dataset = read_observations(source, sheet=reading.sheet)
    if reading.columns:
        dataset = _renamed(dataset, reading.columns)
    return in_date_order(dataset, reading.date_order)


def _renamed(dataset: xarray.Dataset, columns: Mapping[str, str]) -> xarray.Dataset:
    if unknown := [role for role in columns if role not in _ROLES]:
        raise ValueError(
            f"`columns` maps jaxobs' names to the file's, and {listed(unknown)} is not "
            f"among {listed(_ROLES)}."
        )
    source, positions = source_of(dataset), {}
    with suppress(ValueError):  # So lon=lat means the latitude, whatever it is called.
        positions = find_positions(dataset, source)
    names = {
        find_variable(dataset, positions.get(label, label), source): role
        for role, label in columns.items()
    }
    if len(names) < len(columns):
        raise ValueError(f"{source}: `columns` gives one column two meanings.")
    rivals = {*columns, *(("lon", "lat") if "x" in columns else ())}
    rivals |= {"depth"} if "pressure" in columns else set()
    for name in map(str, dataset.variables):
        is_rival = name.lower() in rivals or name in map(positions.get, rivals)
        if is_rival and name not in names:
            names[name] = f"input_{name}"
    renamed = dataset.rename(names)
    if "x" in columns:  # Or their attributes would still make positions of them.
        for name in set(positions.values()) & set(names):
            renamed[names[name]].attrs = {}
    renamed.encoding = dataset.encoding
    return renamed


def joined(tables: Sequence[xarray.Dataset]) -> xarray.Dataset:
    """Tables of `observed` one after another, with gaps where one lacks a column."""
    if not tables:
        raise ValueError("No observations were given.")
    first = tables[0]
    if len(tables) == 1:
        return first
    for table in tables:
        units = {str(x["observed"].attrs.get("units")) for x in (first, table)}
        if len(units) > 1:
            raise ValueError(
                f"{table.attrs['source']}: its units differ from those of "
                f"{first.attrs['source']}: {' and '.join(sorted(units))}."
            )
    kinds: dict[Any, set[bool]] = {}
    for table in tables:
        for name, column in table.variables.items():
            kinds.setdefault(name, set()).add(column.dtype.kind in "fiub")
    blocks = [
        {  # A station may be a number in one file, and a name in the next.
            str(name): labels(x.values) if len(kinds[name]) > 1 else x.values
            for name, x in table.variables.items()
        }
        for table in tables
    ]
    attributes = {
        name: x.attrs for each in tables for name, x in each.variables.items()
    }
    notes = (note for x in tables for note in x.attrs.get("notes", "").splitlines())
    own = {
        "source": f"{first.attrs['source']} and {len(tables) - 1:,} more",
        "notes": "\n".join(dict.fromkeys(notes)),
    }
    return xarray.Dataset(
        {name: ("obs", x, attributes[name]) for name, x in stacked(blocks).items()},
        attrs=first.attrs | own,
    )
