"""The seasons, months or other sets of rows that each get a map."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io._datasets import GroupKeys
from jaxobs.io._standard import SEASONS
from jaxobs.xr._common import check_present, columns_of, keys_of, times_of

_MONTHS = list(range(1, 13))
_INITIALS = "JFMAMJJASOND"
_RESERVED = ("lon", "lat", "x", "y", "depth", "pressure", "level", "obs", "point")
_MOST_SETS = 500
_LEAST_SPREAD = 0.05  # Of a season's dates, as a share of its length.

Seasons = Mapping[str, Sequence[int]]  # The months of each.


class Keys(NamedTuple):
    """The keys that the maps are made by. The core calls each combination a season.

    Attributes:
        axes: Each key's values.
        seasons: The months of each season, if the key `season` comes from the times.
    """

    by: GroupKeys
    axes: dict[str, list]
    seasons: Seasons | None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def numbers(self, metadata: xarray.Dataset, size: int, source: str) -> NDArray:
        """Return the number of each row's map, or -1 if it belongs to none."""
        if not self.by:
            return np.zeros(size, int)
        rows, keys = _keys_in(metadata, self.by, self.seasons, source)
        numbers = {
            key: k for k, key in enumerate(itertools.product(*self.axes.values()))
        }
        return np.array([numbers.get(key, -1) for key in keys])[rows]

    def months(self) -> list[Sequence[int]] | None:
        """Return each map's months, if the maps are by season or by month alone."""
        if self.axes == {"month": _MONTHS}:
            return [[month] for month in _MONTHS]
        return (
            list(self.seasons.values())
            if self.seasons and len(self.axes) == 1
            else None
        )

    def durations(self, number: NDArray) -> NDArray:
        """Return the length of each row's season, in quarters of a year."""
        months = self.months() or [[]] * self.size
        return np.array([len(x) / 3 for x in months])[number]

    def phases(self, metadata: xarray.Dataset, number: NDArray) -> NDArray:
        """Return each row's time from the middle of its season, in quarters of a year.

        It is 0 in a season whose dates hardly differ, as they may be only nominal.
        """
        months, times = self.months(), times_of(metadata)
        if months is None or times is None:
            return np.zeros(number.size)
        start = times.astype("M8[M]")
        month = start.astype(int) % 12 + (times - start) / (
            (start + 1).astype("M8[s]") - start
        )
        middles = np.array(
            [
                np.angle(np.exp(2j * np.pi * (np.array(x) - 0.5) / 12).sum())
                for x in months
            ]
        )
        phase = np.nan_to_num((month - middles[number] * 6 / np.pi + 6) % 12 - 6) / 3
        spread = pandas.Series(phase).groupby(number).transform("std").to_numpy()
        return np.where(spread > _LEAST_SPREAD * self.durations(number), phase, 0)

    def labels(self) -> list[str]:
        return [
            " ".join(f"{name} {x}" for name, x in zip(self.axes, key, strict=True))
            for key in itertools.product(*self.axes.values())
        ]


def keys_for(
    metadata: xarray.Dataset,
    is_known: NDArray,
    by: GroupKeys | None,
    seasons: Seasons | None,
    source: str,
) -> Keys:
    """Find the values of the keys, among the rows whose values are known."""
    if not by:
        return Keys(GroupKeys(), {}, None)
    if spatial := [name for name in by if name in _RESERVED]:
        raise ValueError(f"Cannot map by `{spatial[0]}`. For depths, give `levels`.")
    if seasons is None and "season" in by and "season" not in metadata:
        seasons = parse_seasons(SEASONS)
    rows, keys = _keys_in(metadata, by, seasons, source)
    keys = [keys[k] for k in np.unique(rows[is_known])]
    axes = {
        name: sorted({key[k] for key in keys} - {None}) for k, name in enumerate(by)
    }
    if seasons:
        axes["season"] = list(seasons)
    if "month" in by and set(axes["month"]) <= set(_MONTHS):
        axes["month"] = _MONTHS
    result = Keys(by, axes, seasons)
    if not 0 < result.size <= _MOST_SETS:
        raise ValueError(
            f"{source}: `by` gives {result.size:,} maps, and must give 1 to "
            f"{_MOST_SETS}."
        )
    return result


def _keys_in(
    metadata: xarray.Dataset, by: GroupKeys, seasons: Seasons | None, source: str
) -> tuple[NDArray, list[tuple]]:
    metadata = metadata.assign_attrs(source=source)
    # A table of places may name the seasons, and have no times.
    is_named = "season" in metadata and not {"time", "month"} & set(metadata)
    if seasons and not is_named:
        check_present(
            GroupKeys.parse("month" if "month" in metadata else "season"), metadata
        )
        month = columns_of(metadata, {"month": ""})[0]
        names = {month: name for name, months in seasons.items() for month in months}
        named = pandas.Series(month).map(names).to_numpy(object)
        metadata = metadata.assign(season=("obs", named))
    check_present(by, metadata)
    return keys_of(metadata, by)


def parse_seasons(given: str | Sequence[str] | Seasons) -> dict[str, list[int]]:
    """Read seasons given by their months' initials or numbers.

    >>> parse_seasons("JFM,wet=11-12")
    {'JFM': [1, 2, 3], 'wet': [11, 12]}
    """
    if isinstance(given, Mapping):
        seasons = [(str(name), list(months)) for name, months in given.items()]
    else:
        words = given.split(",") if isinstance(given, str) else given
        parts = [word.strip().rpartition("=") for word in words]
        seasons = [
            (name.strip() or text, _months(text.strip())) for name, _, text in parts
        ]
    months = [month for _, months in seasons for month in months]
    if not months or not set(months) <= set(_MONTHS):
        raise ValueError(f"`seasons` needs months from 1 to 12, got {given!r}.")
    if len(set(months)) < len(months) or len(dict(seasons)) < len(seasons):
        raise ValueError(f"`seasons` has a month or a name twice, in {given!r}.")
    return dict(seasons)


def _months(text: str) -> list[int]:
    if ends := re.fullmatch(r"(1[0-2]|0?[1-9])(?:-(1[0-2]|0?[1-9]))?", text):
        first, count = int(ends[1]), (int(ends[2] or ends[1]) - int(ends[1])) % 12 + 1
    else:
        starts = [k for k in range(12) if (2 * _INITIALS).startswith(text.upper(), k)]
        if len(starts) != 1 or len(text) > 12:
            raise ValueError(
                f"`seasons` cannot tell which months {text!r} means. Give initials "
                "such as DJF, or numbers such as 12-2, with a name if you like: "
                "winter=12-2."
            )
        first, count = starts[0] + 1, len(text)
    return [(first - 1 + k) % 12 + 1 for k in range(count)]
