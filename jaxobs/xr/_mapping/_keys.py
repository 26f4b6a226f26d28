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
_MOST_MAPS = 500
_LEAST_SPREAD = 0.05  # Of a season's dates, as a share of its length.

Seasons = Mapping[str, Sequence[int]]  # The months of each season, by its name.


class Keys(NamedTuple):
    """The keys that the maps are made by. The core calls each combination a season.

    Attributes:
        by: The keys, as the user gave them.
        axes: Each key's values.
        seasons: The months of each season, if the key `season` comes from the times.
    """

    by: GroupKeys
    axes: dict[str, list]
    seasons: Seasons | None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values of each key."""
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        """The number of combinations, which is 1 if there are no keys."""
        return math.prod(self.shape)

    def season_numbers(
        self, metadata: xarray.Dataset, row_count: int, source: str
    ) -> NDArray:
        """Return the number of each row's season, or -1 if it belongs to none."""
        if not self.by:
            return np.zeros(row_count, int)
        group_of_row, group_keys = _group_rows(metadata, self.by, self.seasons, source)
        combinations = itertools.product(*self.axes.values())
        numbers = {key: number for number, key in enumerate(combinations)}
        return np.array([numbers.get(key, -1) for key in group_keys])[group_of_row]

    def months(self) -> list[Sequence[int]] | None:
        """Return each map's months, if the maps are by season or by month alone."""
        if self.axes == {"month": _MONTHS}:
            return [[month] for month in _MONTHS]
        if self.seasons and len(self.axes) == 1:
            return list(self.seasons.values())
        return None

    def durations(self, season: NDArray) -> NDArray:
        """Return the length of each row's season in quarters of a year, or else 0."""
        all_months = self.months()
        if all_months is None:
            return np.zeros(season.size)
        return np.array([len(months) / 3 for months in all_months])[season]

    def phases(self, metadata: xarray.Dataset, season: NDArray) -> NDArray:
        """Return each row's time from the middle of its season, in quarters of a year.

        It is 0 in a season whose dates hardly differ, as they may be only nominal.
        """
        all_months = self.months()
        times = times_of(metadata)
        if all_months is None or times is None:
            return np.zeros(season.size)
        middles = np.array([_middle_of(months) for months in all_months])
        months_from_middle = (_months_into_year(times) - middles[season] + 6) % 12 - 6
        phase = np.nan_to_num(months_from_middle) / 3
        spread = pandas.Series(phase).groupby(season).transform("std").to_numpy()
        return np.where(spread > _LEAST_SPREAD * self.durations(season), phase, 0)

    def labels(self) -> list[str]:
        """Return what messages call each season, such as "year 2016 month 3"."""
        return [
            " ".join(
                f"{name} {value}" for name, value in zip(self.axes, key, strict=True)
            )
            for key in itertools.product(*self.axes.values())
        ]


def _months_into_year(times: NDArray) -> NDArray:
    """Return how many months of its year have passed at each time, from 0 to 12."""
    month = times.astype("M8[M]")
    month_length = (month + 1).astype("M8[s]") - month
    return month.astype(int) % 12 + (times - month) / month_length


def _middle_of(months: Sequence[int]) -> float:
    """Return the circular mean of some months, in months from the new year."""
    directions = np.exp(2j * np.pi * (np.array(months) - 0.5) / 12)
    return float(np.angle(directions.sum()) * 6 / np.pi)


def find_keys(
    metadata: xarray.Dataset,
    is_known: NDArray,
    by: GroupKeys | None,
    seasons: Seasons | None,
    source: str,
) -> Keys:
    """Find the values of the keys, among the rows whose values are known."""
    if not by:
        return Keys(GroupKeys(), {}, None)
    if reserved := [name for name in by if name in _RESERVED]:
        raise ValueError(f"Cannot map by `{reserved[0]}`. For depths, give `levels`.")
    if seasons is None and "season" in by and "season" not in metadata:
        seasons = parse_seasons(SEASONS)
    group_of_row, group_keys = _group_rows(metadata, by, seasons, source)
    known_keys = [group_keys[group] for group in np.unique(group_of_row[is_known])]
    axes = {
        name: sorted({key[index] for key in known_keys} - {None})
        for index, name in enumerate(by)
    }
    if seasons:
        axes["season"] = list(seasons)
    if "month" in by and set(axes["month"]) <= set(_MONTHS):
        axes["month"] = _MONTHS
    keys = Keys(by, axes, seasons)
    if not 0 < keys.size <= _MOST_MAPS:
        raise ValueError(
            f"{source}: `by` gives {keys.size:,} maps, and must give 1 to {_MOST_MAPS}."
        )
    return keys


def _group_rows(
    metadata: xarray.Dataset, by: GroupKeys, seasons: Seasons | None, source: str
) -> tuple[NDArray, list[tuple]]:
    """Return the number of each row's group, and each group's values of the keys."""
    metadata = metadata.assign_attrs(source=source)
    # A table of targets may name the seasons, and have no times.
    has_only_names = "season" in metadata and not {"time", "month"} & set(metadata)
    if seasons and not has_only_names:
        needed_key = "month" if "month" in metadata else "season"
        check_present(GroupKeys.parse(needed_key), metadata)
        month_of_row = columns_of(metadata, {"month": ""})[0]
        names = {month: name for name, months in seasons.items() for month in months}
        season_of_row = pandas.Series(month_of_row).map(names).to_numpy(object)
        metadata = metadata.assign(season=("obs", season_of_row))
    check_present(by, metadata)
    return keys_of(metadata, by)


def parse_seasons(seasons: str | Sequence[str] | Seasons) -> dict[str, list[int]]:
    """Read seasons that are given by their months' initials or numbers.

    >>> parse_seasons("JFM,wet=11-12")
    {'JFM': [1, 2, 3], 'wet': [11, 12]}
    """
    if isinstance(seasons, Mapping):
        pairs = [(str(name), list(months)) for name, months in seasons.items()]
    else:
        pairs = []
        for word in seasons.split(",") if isinstance(seasons, str) else seasons:
            name, _, text = word.strip().rpartition("=")
            pairs.append((name.strip() or text, _parse_months(text.strip())))
    all_months = [month for _, months in pairs for month in months]
    if not all_months or not set(all_months) <= set(_MONTHS):
        raise ValueError(f"`seasons` needs months from 1 to 12, got {seasons!r}.")
    if len(set(all_months)) < len(all_months) or len(dict(pairs)) < len(pairs):
        raise ValueError(f"`seasons` has a month or a name twice, in {seasons!r}.")
    return dict(pairs)


def _parse_months(text: str) -> list[int]:
    """Return the months that text such as "DJF", "12-2" or "7" stands for."""
    if match := re.fullmatch(r"(1[0-2]|0?[1-9])(?:-(1[0-2]|0?[1-9]))?", text):
        first = int(match[1])
        last = int(match[2] or first)
        count = (last - first) % 12 + 1
    else:
        two_years = 2 * _INITIALS
        starts = [
            month for month in _MONTHS if two_years.startswith(text.upper(), month - 1)
        ]
        if len(starts) != 1 or len(text) > 12:
            raise ValueError(
                f"`seasons` cannot tell which months {text!r} means. Give initials "
                "such as DJF, or numbers such as 12-2, with a name if you like: "
                "winter=12-2."
            )
        first = starts[0]
        count = len(text)
    return [(first - 1 + step) % 12 + 1 for step in range(count)]
