"""The seasons, months or other sets that are mapped apart."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._datasets import GroupKeys
from jaxobs.io._standard import SEASONS
from jaxobs.xr._common import check_present, keys_of

_CALENDAR = {"season": list(SEASONS), "month": list(range(1, 13))}
_RESERVED = ("lon", "lat", "x", "y", "depth", "pressure", "level", "obs")
_MOST_SETS = 500


class Keys(NamedTuple):
    axes: dict[str, list]  # Each key's values. The sets are all their combinations.
    member: NDArray  # On (set, row).

    def labels(self) -> list[str]:
        return [
            " ".join(f"{name} {x}" for name, x in zip(self.axes, key, strict=True))
            for key in itertools.product(*self.axes.values())
        ]


def keys_for(metadata: xarray.Dataset, bins: GroupKeys, source: str) -> Keys:
    if spatial := [name for name in bins if name in _RESERVED]:
        raise ValueError(f"Cannot map by `{spatial[0]}`. For depths, give `levels`.")
    check_present(bins, metadata.assign_attrs(source=source))
    numbers, keys = keys_of(metadata, bins)
    axes = {
        name: _CALENDAR[name]
        if name in _CALENDAR and name not in metadata
        else sorted({key[k] for key in keys} - {None})
        for k, name in enumerate(bins)
    }
    if not 0 < (count := math.prod(map(len, axes.values()))) <= _MOST_SETS:
        raise ValueError(
            f"{source}: `by` gives {count:,} maps, and must give 1 to {_MOST_SETS}."
        )
    places = {key: k for k, key in enumerate(itertools.product(*axes.values()))}
    own = np.array([places.get(key, -1) for key in keys])[numbers]
    return Keys(axes, own == np.arange(count)[:, None])
