"""A diagnosis by box, as CF maps and as the table of groups that they hold."""

import json
import math
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs._memory import require_bytes
from jaxobs.io._datasets._diagnosis import key_names
from jaxobs.io._datasets._group_keys import GroupKeys, bin_edges
from jaxobs.io._datasets._results import read_result
from jaxobs.io._standard import AXIS_ATTRIBUTES, SEASONS

Diagnosis = xarray.DataTree | xarray.Dataset | str | os.PathLike[str]

AXES = {
    "pressure": {"standard_name": "air_pressure", "units": "hPa", "axis": "Z"},
    "height": {"standard_name": "height", "units": "m", "positive": "up", "axis": "Z"},
    "level": {
        "long_name": "model level",
        "units": "1",
        "positive": "down",
        "axis": "Z",
    },
    "depth": {"standard_name": "depth", "units": "m", "positive": "down", "axis": "Z"},
    "lat": AXIS_ATTRIBUTES["lat"] | {"axis": "Y"},
    "lon": AXIS_ATTRIBUTES["lon"] | {"axis": "X"},
}


def as_maps(
    table: xarray.Dataset, edges: Mapping[str, NDArray | None]
) -> tuple[xarray.Dataset, xarray.Dataset]:
    """The groups that have a value of every key, and their maps.

    `edges` has each key's bins: their one width, all their edges, or None.
    """
    placed = np.all([pandas.notna(table[name].values) for name in edges], axis=0)
    lost = Counter(outside_bins=int(table["count"][~placed].sum()))
    dropped = Counter(json.loads(table.attrs["dropped"])) + lost
    table = table.isel(group=placed).assign_attrs(dropped=json.dumps(dict(dropped)))
    if not placed.any():
        raise ValueError(
            f"No observation lies in a bin of each of {table.attrs['by']}."
        )

    names = [name for name in edges if name not in AXES]
    names += [name for name in AXES if name in edges]
    maps, places = xarray.Dataset(attrs=table.attrs), []
    for name in names:
        axis, bounds, place = _axis(name, table[name].values, edges[name])
        attributes = AXES.get(name, {"long_name": name})
        if bounds is not None:
            attributes = attributes | {"bounds": f"{name}_bounds"}
            maps[f"{name}_bounds"] = (name, "bounds"), bounds
        maps.coords[name] = name, axis, attributes
        places.append(place)
    shape = [maps.sizes[name] for name in names]
    what, remedy = f"Maps of shape {tuple(shape)}", "Use larger boxes, or fewer keys."
    require_bytes(8 * math.prod(shape) * len(table), what, remedy, in_host_memory=True)
    for name, column in table.data_vars.items():
        gap = {"f": np.nan, "O": ""}.get(column.dtype.kind, 0)
        values = np.full(shape, gap, column.dtype)
        values[*places] = column.values
        maps[name] = names, values, column.attrs
    return table, maps


def diagnosis_in(result: Diagnosis) -> xarray.DataTree:
    """A result of `diagnose`, from itself, its root or its file."""
    if isinstance(result, str | os.PathLike):
        tree, where = read_result(Path(result)), f"{result}: "
    else:
        is_tree = isinstance(result, xarray.DataTree)
        tree, where = result if is_tree else xarray.DataTree(result), ""
    if "by" not in tree.attrs or "count" not in tree:
        raise ValueError(f"{where}not a result of `diagnose`.")
    return tree


def groups_of(root: xarray.Dataset) -> xarray.Dataset:
    """A diagnosis along `group`, whichever way it is laid out."""
    if "group" in root.dims:
        return root
    names = key_names(root)
    places = np.nonzero(root["count"].transpose(*names).values)
    indexers = {
        k: xarray.Variable("group", x) for k, x in zip(names, places, strict=True)
    }
    table = root.drop_dims("bounds").isel(indexers)
    if bin_edges("lon", GroupKeys.of(root)["lon"]).size == 1:
        lon = table["lon"].values  # As keys have them, though the map runs past 180.
        shifted = (lon > 180) & _may_turn(np.diff(root["lon_bounds"][0]).item())
        table = table.assign_coords(lon=("group", np.round(lon - 360 * shifted, 10)))
    return table


def _may_turn(width: float) -> bool:
    return abs(180 / width - round(180 / width)) < 1e-6


def _axis(
    name: str, values: NDArray, edges: NDArray | None
) -> tuple[NDArray, NDArray | None, NDArray]:
    """Its values and bounds, and each group's place. Empty bins are kept."""
    if edges is None:
        axis = np.unique(values)
        if name == "season":
            axis = np.array([each for each in SEASONS if each in axis], object)
        return axis, None, pandas.Index(axis).get_indexer(pandas.Index(values))
    if edges.size == 1:
        width = edges[0]
        if (
            name == "lon"
            and _may_turn(width)
            and np.ptp(values % 360) < np.ptp(values) - 20
        ):
            values = values % 360  # A region across the date line stays in one piece.
        first, last = np.floor(np.array([values.min(), values.max()]) / width)
        edges = np.asarray(np.round(np.arange(first, last + 2) * width, 10))
    place = np.searchsorted(edges, values) - 1
    edges = edges[place.min() : place.max() + 2]
    bounds = np.c_[edges[:-1], edges[1:]]
    return np.round(bounds.mean(axis=1), 10), bounds, place - place.min()
