"""Choosing what to draw: some of a result's maps, and the observations behind each.

A *key* is an axis along which a result holds several maps, such as `season` or `depth`.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.io._datasets import POSITION_NAMES


def select_keys(
    fields: xarray.Dataset, select: Mapping[str, Any] | None
) -> xarray.Dataset:
    """Apply a user's `select`, or raise an error that lists what could be chosen."""
    try:
        return fields.sel(select or {})
    except (KeyError, ValueError):
        choices = "; ".join(
            f"{key} {index.tolist()}"
            for key, index in fields.indexes.items()
            if key not in ("lon", "lat", "x", "y")
        )
        raise ValueError(
            f"Cannot select {select}. There is {choices or 'no key'}."
        ) from None


def spread_indices(count: int, most: int) -> list[int]:
    """Return at most `most` indices, spread evenly over an axis of length `count`."""
    if (count, most) == (12, 4):
        return [0, 3, 6, 9]  # One month of each season.
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def spread_over_keys(
    fields: xarray.Dataset, keys: Sequence[Hashable], most: int
) -> list[xarray.Dataset]:
    """Return the fields at up to `most` evenly spread combinations of the keys."""
    combinations = list(np.ndindex(*(fields.sizes[key] for key in keys)))
    return [
        fields.isel(dict(zip(keys, combinations[index], strict=True)))
        for index in spread_indices(len(combinations), most)
    ]


def levels_of(dataset: xarray.Dataset) -> NDArray:
    """Return the depths of a result's levels, or a single zero if it has none."""
    return np.ravel(dataset.get("depth", 0))


def with_map_numbers(result: xarray.DataTree) -> xarray.Dataset:
    """Return the result's root, in which the maps of a time series are numbered.

    The number survives a selection, so `observations_of` can still tell which
    observations are nearest in time to a map.
    """
    root = result.to_dataset()
    if "time" not in root.dims:
        return root
    return root.assign_coords(map_number=("time", np.arange(root.sizes["time"])))


def used_observations(result: xarray.DataTree) -> xarray.Dataset:
    """Return the observations that went into a result's maps."""
    obs = result.children["obs"].to_dataset(inherit=False)
    return obs.isel(obs=obs["status"].values == Status.USED)


def observations_of(
    obs: xarray.Dataset, one_map: xarray.Dataset, levels: NDArray
) -> xarray.Dataset:
    """Return the observations that have a map's keys, and are nearest to its level.

    `levels` are all the result's. A key of which `one_map` still has several values
    rules out no observation.
    """
    is_kept = np.ones(obs.sizes["obs"], bool)
    for name, value in one_map.coords.items():
        if value.ndim or name in ("time", "component"):
            continue
        if name == "map_number":
            is_kept &= obs["nearest_map"].values == value.values
        column = obs.get(f"observation_{name}")
        if column is None:
            continue
        if name == "depth":
            nearest = np.abs(column.values[:, None] - levels).argmin(axis=1)
            is_kept &= levels[nearest] == value.item()
        else:
            has_value = column.values == value.item()
            # A season or a month is mapped even if it has no data of its own.
            if has_value.any() or name in ("season", "month"):
                is_kept &= has_value
    return obs.isel(obs=is_kept)


def positions_on(
    fields: xarray.Dataset, obs: xarray.Dataset
) -> tuple[NDArray, NDArray]:
    """Return the observations' x and y, with longitudes in the map's own convention."""
    y_name, x_name = map(str, fields["mask"].dims[-2:])
    x = obs[POSITION_NAMES[x_name]].values
    y = obs[POSITION_NAMES[y_name]].values
    if x_name == "lon":
        centre = fields["lon"].values[[0, -1]].mean()
        x = (x - centre + 180) % 360 + centre - 180
    return x, y
