"""Sorting observations into groups, by keys such as `type`, `layer` or `box:5`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io._datasets._departures import POSITION_NAMES
from jaxobs.io._datasets._diagnosis import as_key
from jaxobs.io._standard._dates import SEASONS

USUAL_KEYS = ("type", "platform", "channel")

_SEASONS = np.array(SEASONS, object)
_LAYERS = {
    "pressure": "0/25/75/125/175/225/275/350/450/600/800/900/1100",
    "depth": "0/10/30/50/100/200/300/500/1000/2000/4000/11000",
    "height": "-500/1000/3000/6000/10000/15000/20000/30000/60000",
}
_VERTICAL = (*_LAYERS, "level")
_CALENDAR = ("year", "month", "season", "hour")


def expand(by: str | Sequence[str]) -> dict[str, str]:
    """For each key's name, how its values are binned; empty if they are not."""
    keys: dict[str, str] = {}
    for word in by.split(",") if isinstance(by, str) else by:
        name, _, bins = word.strip().partition(":")
        if name == "layer":
            keys |= {kind: bins or usual for kind, usual in _LAYERS.items()} | {
                "level": ""
            }
        elif name == "box":
            keys |= dict.fromkeys(("lon", "lat"), bins or "5")
        elif name == "band":
            keys["lat"] = bins or "30"
        elif name:
            keys[name] = bins
    for name, bins in keys.items():
        if bins and name == "time":
            duration(bins)
        elif bins and name in _CALENDAR:
            raise ValueError(
                f"`{name}` takes no bins. For periods, use time:6h or the like."
            )
        elif bins:
            _numbers(name, bins)
    return keys


def in_layers(keys: Mapping[str, str]) -> dict[str, str]:
    """With the standard layers for a bare `depth`, whose values are too many."""
    return {k: x or _LAYERS["depth"] * (k == "depth") for k, x in keys.items()}


def spelled(keys: Mapping[str, str]) -> str:
    return ",".join(f"{name}:{bins}" if bins else name for name, bins in keys.items())


def edges_of(name: str, bins: str) -> NDArray | None:
    """A numeric key's one width, or all its edges."""
    return _numbers(name, bins) if bins and name != "time" else None


def sources_of(names: Iterable[str]) -> set[str]:
    """The columns that those keys may be read from."""
    return {"time", *names, *(POSITION_NAMES.get(name, name) for name in names)}


def describe_nothing(dropped: Mapping[str, int], source: str | None) -> str:
    reasons = ", ".join(f"{n:,} {why.replace('_', ' ')}" for why, n in dropped.items())
    where = f"{source}: " if source else ""
    return f"{where}No departures to use: {reasons or 'there are no observations'}."


def check_present(by: str | Sequence[str], dataset: xarray.Dataset) -> None:
    for word in by.split(",") if isinstance(by, str) else by:
        names = expand([word])
        known = [x for name in names if (x := source_of(dataset, name)) is not None]
        edged = any("/" in bins for bins in names.values())
        if edged and any(pandas.notna(x).any() for x in known):
            keys = keys_of(dataset, names)[1]
            if all(value is None for key in keys for value in key):
                raise ValueError(
                    f"{dataset.attrs.get('source', 'departures')}: no value lies "
                    f"within the edges of {word.strip()!r}. Pressure is in hPa."
                )
        if names and all(source_of(dataset, name) is None for name in names):
            columns = [
                str(k) for k, v in dataset.variables.items() if v.dims == ("obs",)
            ]
            raise ValueError(
                f"{dataset.attrs.get('source', 'departures')}: cannot group by "
                f"{word.strip()!r}. Its columns are {', '.join(columns)}."
            )


def duration(text: Any) -> np.timedelta64:
    try:
        bare = str(text).replace(".", "", 1).isdigit()
        length = pandas.Timedelta(
            str(text).replace("d", "D") if str(text)[-1:] == "d" else text
        )
        if not bare and length >= pandas.Timedelta("1s"):
            return np.timedelta64(round(length.total_seconds()), "s")
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a duration, such as 30min, 6h or 5D.")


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
        if name in _VERTICAL and column.dtype.kind == "f":  # A row needs only one.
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


def source_of(dataset: xarray.Dataset, name: str) -> NDArray | None:
    for each in (name, POSITION_NAMES.get(name)):
        if each in dataset.variables and dataset[each].dims == ("obs",):
            return dataset[each].values
    return times_of(dataset) if name in _CALENDAR else None


def _column(dataset: xarray.Dataset, name: str, bins: str) -> NDArray:
    values = source_of(dataset, name)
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
    edges, values = _numbers(name, bins), values.astype(np.float64, copy=False)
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
    if name not in _CALENDAR:
        step = duration(bins or "1D")
        return times - (times - np.datetime64("1970", "s")) % step
    months, absent = times.astype("M8[M]").astype(int), np.isnat(times)
    if name == "season":
        return np.where(absent, np.array(None), _SEASONS[(months + 1) % 12 // 3])
    hours = times.astype("M8[h]").astype(int) % 24
    values = {"year": 1970 + months // 12, "month": months % 12 + 1, "hour": hours}
    return np.where(absent, np.nan, values[name])


def _numbers(name: str, bins: str) -> NDArray:
    try:
        edges = np.array([float(part) for part in bins.split("/")])
    except ValueError:
        edges = np.array([np.nan])
    steps = np.diff(edges) if edges.size > 1 else edges
    if not (np.isfinite(edges).all() and (steps > 0).all()):
        raise ValueError(
            f"Bin `{name}` by a width, as {name}:10, or by edges that ascend, as "
            f"{name}:0/10/50; got {bins!r}."
        )
    return edges
