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
    """The columns that those keys may be read from."""
    return {"time", *names, *(POSITION_NAMES.get(name, name) for name in names)}


def describe_nothing(dropped: Mapping[str, int], source: str | None) -> str:
    reasons = ", ".join(f"{n:,} {why.replace('_', ' ')}" for why, n in dropped.items())
    where = f"{source}: " if source else ""
    return f"{where}No departures to use: {reasons or 'there are no observations'}."


def check_present(by: GroupKeys, dataset: xarray.Dataset) -> None:
    """Refuse a key that the user gave, if the dataset has nothing to form it from."""
    for word, names in by.words.items():
        known = [x for name in names if (x := key_source(dataset, name)) is not None]
        edged = any("/" in bins for bins in names.values())
        if edged and any(pandas.notna(x).any() for x in known):
            keys = keys_of(dataset, names)[1]
            if all(value is None for key in keys for value in key):
                raise ValueError(
                    f"{dataset.attrs.get('source', 'departures')}: no value lies "
                    f"within the edges of {word!r}. Pressure is in hPa."
                )
        if names and all(key_source(dataset, name) is None for name in names):
            columns = [
                str(k) for k, v in dataset.variables.items() if v.dims == ("obs",)
            ]
            raise ValueError(
                f"{dataset.attrs.get('source', 'departures')}: cannot group by "
                f"{word!r}. Its columns are {', '.join(columns)}."
            )


def times_of(dataset: xarray.Dataset) -> NDArray[np.datetime64] | None:
    if "time" not in dataset.variables or dataset["time"].dtype.kind != "M":
        return None
    return dataset["time"].values.astype("M8[s]", copy=False)


def in_seconds(times: NDArray[np.datetime64]) -> NDArray[np.float64]:
    """Since 2000, and NaN for a missing time."""
    return (times - np.datetime64("2000", "s")) / np.timedelta64(1, "s")


def columns_of(dataset: xarray.Dataset, keys: Mapping[str, str]) -> list[NDArray]:
    """Each key's value in each row. A bin is known by its middle."""
    columns, placed = [], np.zeros(dataset.sizes["obs"], bool)
    for name, bins in keys.items():
        column = _column(dataset, name, bins)
        if name in VERTICAL_KEYS and column.dtype.kind == "f":  # A row needs only one.
            column = np.where(
                placed, np.nan, column.round() if name == "level" else column
            )
            placed |= np.isfinite(column)
        columns.append(column)
    return columns


def keys_of(
    dataset: xarray.Dataset, keys: Mapping[str, str]
) -> tuple[NDArray, list[tuple]]:
    """Each row's place in a list of the distinct keys."""
    if not keys:
        return np.zeros(dataset.sizes["obs"], int), [()][: dataset.sizes["obs"]]
    columns = columns_of(dataset, keys)
    numbers, first = numbered(*columns)
    values = []
    for column in columns:
        codes, distinct = pandas.factorize(column[first])
        known = [*map(as_key, distinct), None]
        values.append([known[code] for code in codes.tolist()])
    return numbers, list(zip(*values, strict=True))


def numbered(*columns: NDArray) -> tuple[NDArray, NDArray]:
    """A number for each distinct row of the columns, and the first row that has it."""
    numbers, count = _codes(columns[0])
    for column in columns[1:]:
        own, distinct = _codes(column)
        numbers, count = _codes(numbers * distinct + own)
    first = np.full(count, numbers.size)
    np.minimum.at(first, numbers, np.arange(numbers.size))
    return numbers, first


def _codes(column: NDArray) -> tuple[NDArray, int]:
    # A hash table sized for the rows, and not their few values, would miss the cache.
    codes, distinct = pandas.factorize(column, use_na_sentinel=False, size_hint=4096)
    return codes, len(distinct)


def in_order(keys: Iterable[tuple]) -> list[int]:
    def rank(key: tuple) -> list[tuple]:
        values = (seasons.get(v, v) for v in key)
        return [(v is None, isinstance(v, str), 0 if v is None else v) for v in values]

    seasons = {name: f"\0{number}" for number, name in enumerate(_SEASONS)}
    ranks = list(map(rank, keys))
    return sorted(range(len(ranks)), key=ranks.__getitem__)


def key_source(dataset: xarray.Dataset, name: str) -> NDArray | None:
    for each in (name, POSITION_NAMES.get(name)):
        if each in dataset.variables and dataset[each].dims == ("obs",):
            return dataset[each].values
    if name not in CALENDAR_KEYS or (times := times_of(dataset)) is None:
        return None
    # The middle of a year says nothing of a month, nor that of a month of an hour.
    unknown = {"year": ("month", "season", "hour"), "month": ("hour",)}
    return (
        None
        if name in unknown.get(dataset["time"].attrs.get("resolution", ""), ())
        else times
    )


def _column(dataset: xarray.Dataset, name: str, bins: str) -> NDArray:
    values = key_source(dataset, name)
    if values is None:
        return np.full(dataset.sizes["obs"], np.nan)
    if values.dtype.kind == "M":
        return _by_calendar(values.astype("M8[s]"), name, bins)
    if not bins:
        return values
    if values.dtype.kind not in "fiu" or name == "time":
        raise ValueError(
            f"`{name}` cannot be binned by {bins!r}: it holds another kind of value."
        )
    edges, values = bin_edges(name, bins), values.astype(np.float64, copy=False)
    if name in ("lon", "longitude"):
        west = edges[0] if edges.size > 1 else -180
        if values.size and not west <= values.min() <= values.max() < west + 360:
            values = (values - west) % 360 + west
    if edges.size == 1:
        steps = values / edges[0]
        if name in ("lat", "latitude"):
            np.minimum(steps, (90 - 1e-9) / edges[0], out=steps)
        np.floor(steps, out=steps)
        steps += 0.5
        steps *= edges[0]
        return steps if edges[0] % 0.25 == 0 else steps.round(10)
    middles = np.r_[np.nan, np.round((edges[:-1] + edges[1:]) / 2, 10), np.nan]
    return middles[np.searchsorted(edges, values, "right") - (values == edges[-1])]


def _by_calendar(times: NDArray, name: str, bins: str) -> NDArray:
    if name not in CALENDAR_KEYS:
        step = duration(bins or "1D")
        return times - (times - np.datetime64("1970", "s")) % step
    months, absent = times.astype("M8[M]").astype(int), np.isnat(times)
    if name == "season":
        return np.where(absent, np.array(None), _SEASONS[(months + 1) % 12 // 3])
    hours = times.astype("M8[h]").astype(int) % 24
    values = {"year": 1970 + months // 12, "month": months % 12 + 1, "hour": hours}
    return np.where(absent, np.nan, values[name])
