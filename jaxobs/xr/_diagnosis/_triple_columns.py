"""The three columns of a triple collocation, and the names that the user knows them by.

The readers and the pass over the rows know only departures. So the three series travel
in the *roles* of three columns of a departures dataset, which no message should name.
"""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas
import xarray

from jaxobs.geometry import Status
from jaxobs.io._read import opened_departures, read_raw
from jaxobs.io._standard import ReadingOptions, describe_range, listed, plain

TRIPLE_ROLES: tuple[str, ...] = ("observed", "background", "truth")


def with_roles(dataset: xarray.Dataset, triple: Sequence[str]) -> xarray.Dataset:
    """Return a user's dataset, with its three series in their roles as well."""
    if not all(x in dataset and dataset[x].dims == ("obs",) for x in triple):
        raise ValueError(
            f"{dataset.attrs['source']}: needs {listed(triple)} along `obs`. It has "
            f"{listed(map(str, dataset.variables))}."
        )
    series = [dataset[column].variable for column in triple]
    return dataset.assign(dict(zip(TRIPLE_ROLES, series, strict=True)))


def without_roles(dataset: xarray.Dataset, triple: Sequence[str]) -> xarray.Dataset:
    """Return the dataset with only the user's names for the three series."""
    return dataset.drop_vars([role for role in TRIPLE_ROLES if role not in triple])


@contextmanager
def opened_triple(
    path: Path, options: ReadingOptions, triple: Sequence[str]
) -> Iterator[xarray.Dataset]:
    """Open a file, with its three series both in their roles and under their names."""
    roles = dict(zip(TRIPLE_ROLES, triple, strict=True))
    options = dataclasses.replace(options, columns={**(options.columns or {}), **roles})
    with ExitStack() as stack:
        try:
            dataset = stack.enter_context(opened_departures(path, options))
        except ValueError:
            _refuse_absent_columns(path, options, triple)
            raise
        for role, name in roles.items():
            if name not in dataset.variables:
                dataset[name] = dataset[role].variable
        dataset.encoding["reading"] = _describe_reading(dataset, roles)
        yield _without_invented_type(dataset, triple[0])


def _refuse_absent_columns(
    path: Path, options: ReadingOptions, triple: Sequence[str]
) -> None:
    """Say which of the three names a file lacks, if that is why it was refused."""
    try:
        columns = list(map(str, read_raw(path, options, departures=True).variables))
    except ValueError:
        return
    present = set(map(plain, columns))
    if absent := [name for name in triple if plain(name) not in present]:
        raise ValueError(
            f"{path}: no column {listed(absent)} for `triple`. It has "
            f"{listed(columns)}."
        ) from None


def _without_invented_type(dataset: xarray.Dataset, first: str) -> xarray.Dataset:
    """Drop the `type` that a reader names after the first series, for lack of any."""
    types = pandas.unique(dataset["type"].values)
    if [plain(str(name)) for name in types] == [plain(first)]:
        return dataset.drop_vars("type")
    return dataset


def _describe_reading(dataset: xarray.Dataset, roles: dict[str, str]) -> str:
    """Return the reader's two lines on a file, as they apply to three series.

    The reader looked at only two of them, by their roles. So its counts of usable and
    missing rows are left out, and its ranges of those two are replaced.
    """
    on_rows, on_columns = dataset.encoding["reading"].splitlines()
    on_rows = re.sub(r"(\): [\d,]+ rows?), [^.]*", r"\1", on_rows)
    parts = on_columns.removeprefix("It has ").removesuffix(".").split("; ")
    parts = [part for part in parts if not part.startswith(TRIPLE_ROLES)]

    series = np.array([dataset[role].values for role in roles])
    is_usable = (dataset["status"].values == Status.USED) & np.isfinite(series).all(0)
    for name, values in zip(roles.values(), series[:, is_usable], strict=True):
        low = float(values.min()) if values.size else None
        high = float(values.max()) if values.size else None
        parts.append(f"{name} {describe_range({'min': low, 'max': high})}")
    return f"{on_rows}\nIt has {'; '.join(parts)}."
