"""Sorting observations into groups, by keys such as `type`, `layer` or `box:5`."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io._datasets import (
    CALENDAR_KEYS,
    POSITION_NAMES,
    VERTICAL_KEYS,
    GroupKeys,
    as_key,
    bin_edges,
    duration,
)
from jaxobs.io._standard import SEASONS

USUAL_KEYS = GroupKeys.parse("type,platform,channel")

_SEASONS = np.array(SEASONS, object)


def sources_of(names: Iterable[str]) -> set[str]:
    """Return the columns that the keys with these names may be read from."""
    return {"time", *names, *(POSITION_NAMES.get(name, name) for name in names)}


def describe_nothing(dropped: Mapping[str, int], source: str | None) -> str:
    """Return the message for departures of which all were `dropped`, by reason."""
    reasons = ", ".join(f"{n:,} {why.replace('_', ' ')}" for why, n in dropped.items())
    where = f"{source}: " if source else ""
    return f"{where}No departures to use: {reasons or 'there are no observations'}."


def check_present(by: GroupKeys, dataset: xarray.Dataset) -> None:
    """Refuse a key that the user gave, if the dataset has nothing to form it from."""
    for word, names in by.words.items():
        source = dataset.attrs.get("source", "departures")
        present = [x for name in names if (x := key_source(dataset, name)) is not None]
        has_edges = any("/" in bins for bins in names.values())
        if has_edges and any(pandas.notna(column).any() for column in present):
            _, keys = keys_of(dataset, names)
            if all(value is None for key in keys for value in key):
                raise ValueError(
                    f"{source}: no value lies within the edges of {word!r}. Pressure "
                    "is in hPa."
                )
        if names and not present:
            columns = [
                str(k) for k, x in dataset.variables.items() if x.dims == ("obs",)
            ]
            raise ValueError(
                f"{source}: cannot group by {word!r}. Its columns are "
                f"{', '.join(columns)}."
            )


def times_of(dataset: xarray.Dataset) -> NDArray[np.datetime64] | None:
    """Return the rows' times to the second, or None if they have no real times."""
    if "time" not in dataset.variables or dataset["time"].dtype.kind != "M":
        return None
    return dataset["time"].values.astype("M8[s]", copy=False)


def in_seconds(times: NDArray[np.datetime64]) -> NDArray[np.float64]:
    """Return times as seconds since 2000, with NaN for a missing one."""
    return (times - np.datetime64("2000", "s")) / np.timedelta64(1, "s")


def columns_of(dataset: xarray.Dataset, keys: Mapping[str, str]) -> list[NDArray]:
    """Return each key's value in each row. A bin is known by its middle.

    A row needs only one vertical key, so it keeps the first that it has.
    """
    columns = []
    has_vertical = np.zeros(dataset.sizes["obs"], bool)
    for name, bins in keys.items():
        column = _key_column(dataset, name, bins)
        if name in VERTICAL_KEYS and column.dtype.kind == "f":
            if name == "level":
                column = column.round()
            column = np.where(has_vertical, np.nan, column)
            has_vertical |= np.isfinite(column)
        columns.append(column)
    return columns


def keys_of(
    dataset: xarray.Dataset, keys: Mapping[str, str]
) -> tuple[NDArray, list[tuple]]:
    """Return each row's group number, and each group's key as a tuple of values."""
    if not keys:  # All the rows, if there are any, form one group.
        row_count = dataset.sizes["obs"]
        return np.zeros(row_count, int), [()] if row_count else []
    columns = columns_of(dataset, keys)
    group_numbers, first_rows = numbered(*columns)
    values = []
    for column in columns:
        codes, distinct = pandas.factorize(column[first_rows])
        key_values = [*map(as_key, distinct), None]
        values.append([key_values[code] for code in codes.tolist()])
    return group_numbers, list(zip(*values, strict=True))


def numbered(*columns: NDArray) -> tuple[NDArray, NDArray]:
    """Return each row's group number, and each group's first row.

    The rows of a group agree in all the columns. Groups count in order of appearance.
    """
    numbers, count = _codes(columns[0])
    for column in columns[1:]:
        codes, code_count = _codes(column)
        numbers, count = _codes(numbers * code_count + codes)
    first = np.full(count, numbers.size)
    np.minimum.at(first, numbers, np.arange(numbers.size))
    return numbers, first


def _codes(column: NDArray) -> tuple[NDArray, int]:
    """Return a code for each value, missing ones included, and the number of codes."""
    # A hash table sized for the rows, and not their few values, would miss the cache.
    codes, distinct = pandas.factorize(column, use_na_sentinel=False, size_hint=4096)
    return codes, len(distinct)


def in_order(keys: Iterable[tuple]) -> list[int]:
    """Return the indices that sort some keys: numbers, seasons, text, and last None."""

    def rank(key: tuple) -> list[tuple]:
        values = (seasons.get(v, v) for v in key)
        return [(v is None, isinstance(v, str), 0 if v is None else v) for v in values]

    # The zero byte keeps the seasons together, before any other text.
    seasons = {name: f"\0{number}" for number, name in enumerate(_SEASONS)}
    ranks = list(map(rank, keys))
    return sorted(range(len(ranks)), key=ranks.__getitem__)


def key_source(dataset: xarray.Dataset, name: str) -> NDArray | None:
    """Return the column from which a key is formed, or None if there is none."""
    for column_name in (name, POSITION_NAMES.get(name)):
        if column_name in dataset.variables and dataset[column_name].dims == ("obs",):
            return dataset[column_name].values
    if name not in CALENDAR_KEYS or (times := times_of(dataset)) is None:
        return None
    # The middle of a year says nothing of a month, nor that of a month of an hour.
    too_fine = {"year": ("month", "season", "hour"), "month": ("hour",)}
    resolution = dataset["time"].attrs.get("resolution", "")
    return None if name in too_fine.get(resolution, ()) else times


def _key_column(dataset: xarray.Dataset, name: str, bins: str) -> NDArray:
    """Return one key's value in each row, or NaN if the dataset lacks its source."""
    values = key_source(dataset, name)
    if values is None:
        return np.full(dataset.sizes["obs"], np.nan)
    if values.dtype.kind == "M":
        return _calendar_column(values.astype("M8[s]"), name, bins)
    if not bins:
        return values
    if values.dtype.kind not in "fiu" or name == "time":
        raise ValueError(
            f"`{name}` cannot be binned by {bins!r}: it holds another kind of value."
        )
    edges = bin_edges(name, bins)
    values = values.astype(np.float64, copy=False)
    if name in ("lon", "longitude"):
        west = edges[0] if edges.size > 1 else -180
        if values.size and not west <= values.min() <= values.max() < west + 360:
            values = (values - west) % 360 + west
    if edges.size == 1:
        return _middles_by_width(values, edges[0], name in ("lat", "latitude"))
    middles = np.r_[np.nan, np.round((edges[:-1] + edges[1:]) / 2, 10), np.nan]
    is_on_last_edge = values == edges[-1]  # That edge belongs to the last bin.
    return middles[np.searchsorted(edges, values, "right") - is_on_last_edge]


def _middles_by_width(values: NDArray, width: float, is_latitude: bool) -> NDArray:
    """Return the middles of bins of one width, which have an edge at 0."""
    middles = values / width  # The rest is done in place, since the rows may be many.
    if is_latitude:  # The north pole belongs to the bin below it.
        np.minimum(middles, (90 - 1e-9) / width, out=middles)
    np.floor(middles, out=middles)
    middles += 0.5
    middles *= width
    is_exact = width % 0.25 == 0
    return middles if is_exact else middles.round(10)


def _calendar_column(times: NDArray, name: str, bins: str) -> NDArray:
    """Return the times' year, month, season or hour, or else their periods' starts."""
    if name not in CALENDAR_KEYS:
        step = duration(bins or "1D")
        return times - (times - np.datetime64("1970", "s")) % step
    months = times.astype("M8[M]").astype(int)
    is_absent = np.isnat(times)
    if name == "season":
        return np.where(is_absent, np.array(None), _SEASONS[(months + 1) % 12 // 3])
    hours = times.astype("M8[h]").astype(int) % 24
    values = {"year": 1970 + months // 12, "month": months % 12 + 1, "hour": hours}
    return np.where(is_absent, np.nan, values[name])
