"""The keys by which observations are grouped, such as `type`, `layer` or `box:5`."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

CALENDAR_KEYS = ("year", "month", "season", "hour")

# The edges of the standard layers, in hPa or metres.
_LAYERS = {
    "pressure": "0/25/75/125/175/225/275/350/450/600/800/900/1100",
    "depth": "0/10/30/50/100/200/300/500/1000/2000/4000/11000",
    "height": "-500/1000/3000/6000/10000/15000/20000/30000/60000",
}
VERTICAL_KEYS = (*_LAYERS, "level")


class GroupKeys(dict[str, str]):
    """The things that rows are grouped by, each with the text of its bins.

    The bins are one width such as "2", edges such as "0/10/50", or a duration such as
    "6h". They are empty if each value is a group of its own.

    >>> keys = GroupKeys.parse("type, box:2")
    >>> str(keys), keys.edges("lon").tolist()
    ('type,lon:2,lat:2', [2.0])

    Attributes:
        words: For each word that the user wrote, the keys that it stands for.
    """

    words: Mapping[str, Mapping[str, str]] = MappingProxyType({})

    @classmethod
    def parse(cls, by: str | Sequence[str]) -> "GroupKeys":
        """Read the option `by`, or the attribute that a diagnosis keeps of it."""
        written = by.split(",") if isinstance(by, str) else by
        words = {word: _keys_of_word(word) for word in map(str.strip, written) if word}
        keys = cls()
        for word_keys in words.values():
            keys.update(word_keys)
        keys.words = words
        for name, bins in keys.items():  # Bad bins are refused here, before any work.
            if bins and name == "time":
                duration(bins)
            elif bins and name in CALENDAR_KEYS:
                raise ValueError(
                    f"`{name}` takes no bins. For periods, use time:6h or the like."
                )
            keys.edges(name)
        return keys

    @classmethod
    def of(cls, diagnosis: xarray.Dataset) -> "GroupKeys":
        """Return the keys that a diagnosis was made by."""
        return cls.parse(diagnosis.attrs["by"])

    def __str__(self) -> str:
        return ",".join(
            f"{name}:{bins}" if bins else name for name, bins in self.items()
        )

    @property
    def needs_time(self) -> bool:
        return not self.keys().isdisjoint(("time", *CALENDAR_KEYS))

    @property
    def has_boxes(self) -> bool:
        return bool(self.get("lon") and self.get("lat"))

    def bounds(self, name: str, middle: float) -> tuple[float, float]:
        """Return the edges of the bin that is known by its `middle`."""
        edges = bin_edges(name, self[name])
        if edges.size == 1:
            return round(middle - edges[0] / 2, 10), round(middle + edges[0] / 2, 10)
        upper = np.searchsorted(edges, middle)
        return float(edges[upper - 1]), float(edges[upper])

    def holds(self, name: str, middle: float, values: NDArray) -> NDArray:
        """Say which values lie in that bin. The last of given edges is included."""
        low, high = self.bounds(name, middle)
        edges = bin_edges(name, self[name])
        is_last = edges.size > 1 and high == edges[-1]
        return (values >= low) & (values <= high if is_last else values < high)

    def edges(self, name: str) -> NDArray | None:
        """Return a numeric key's one width or all its edges, if it is binned."""
        return bin_edges(name, self[name]) if self[name] and name != "time" else None

    def in_layers(self) -> "GroupKeys":
        """Return the keys, with the standard layers for a `depth` that has no bins."""
        is_bare = self.get("depth") == ""
        return GroupKeys(self | ({"depth": _LAYERS["depth"]} if is_bare else {}))


def _keys_of_word(word: str) -> dict[str, str]:
    """Return the keys that one word stands for, as `box` does for `lon` and `lat`."""
    name, _, bins = word.partition(":")
    if name == "layer":
        return {kind: bins or usual for kind, usual in _LAYERS.items()} | {"level": ""}
    if name == "box":
        return dict.fromkeys(("lon", "lat"), bins or "5")
    return {"lat": bins or "30"} if name == "band" else {name: bins}


def duration(text: Any) -> np.timedelta64:
    """Return a duration such as "6h". It needs a unit, and a second or more."""
    try:
        is_bare_number = str(text).replace(".", "", 1).isdigit()
        # pandas wants a capital for days.
        spelled = str(text).replace("d", "D") if str(text).endswith("d") else text
        length = pandas.Timedelta(spelled)
        if not is_bare_number and length >= pandas.Timedelta("1s"):
            return np.timedelta64(round(length.total_seconds()), "s")
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a duration, such as 30min, 6h or 5D.")


def bin_edges(name: str, bins: str) -> NDArray:
    """Return the one width, or the ascending edges, in the `bins` of the key `name`."""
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
