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

# A result of `diagnose`, its root, or the file that holds it.
Diagnosis = xarray.DataTree | xarray.Dataset | str | os.PathLike[str]

# The keys that are a map's last axes, in their order, with their CF attributes.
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
    """Return the groups that have a value of every key, and those groups as maps.

    `table` is a diagnosis along `group`. `edges` has each key's bins: their one width,
    all their edges, or None. The rows of the other groups are counted as dropped.
    """
    is_placed = np.all([pandas.notna(table[name].values) for name in edges], axis=0)
    lost = Counter(outside_bins=int(table["count"][~is_placed].sum()))
    dropped = Counter(json.loads(table.attrs["dropped"])) + lost
    table = table.isel(group=is_placed).assign_attrs(dropped=json.dumps(dict(dropped)))
    if not is_placed.any():
        raise ValueError(
            f"No observation lies in a bin of each of {table.attrs['by']}."
        )

    names = [name for name in edges if name not in AXES]
    names += [name for name in AXES if name in edges]
    maps = xarray.Dataset(attrs=table.attrs)
    group_indices = []
    for name in names:
        axis, bounds, indices = _map_axis(name, table[name].values, edges[name])
        attributes = AXES.get(name, {"long_name": name})
        if bounds is not None:
            attributes = attributes | {"bounds": f"{name}_bounds"}
            maps[f"{name}_bounds"] = (name, "bounds"), bounds
        maps.coords[name] = name, axis, attributes
        group_indices.append(indices)
    shape = [maps.sizes[name] for name in names]
    require_bytes(
        8 * math.prod(shape) * len(table),
        f"Maps of shape {tuple(shape)}",
        "Use larger boxes, or fewer keys.",
        in_host_memory=True,
    )
    for name, column in table.data_vars.items():
        gap = {"f": np.nan, "O": ""}.get(column.dtype.kind, 0)
        values = np.full(shape, gap, column.dtype)
        values[*group_indices] = column.values
        maps[name] = names, values, column.attrs
    return table, maps


def diagnosis_in(result: Diagnosis) -> xarray.DataTree:
    """Return a result of `diagnose` as a tree, given itself, its root or its file."""
    if isinstance(result, str | os.PathLike):
        tree = read_result(Path(result))
        where = f"{result}: "
    else:
        tree = (
            result if isinstance(result, xarray.DataTree) else xarray.DataTree(result)
        )
        where = ""
    if "by" not in tree.attrs or "count" not in tree:
        raise ValueError(f"{where}not a result of `diagnose`.")
    return tree


def groups_of(root: xarray.Dataset) -> xarray.Dataset:
    """Return a diagnosis along `group`, whether it is laid out so or as maps."""
    if "group" in root.dims:
        return root
    names = key_names(root)
    filled_cells = np.nonzero(root["count"].transpose(*names).values)
    indexers = {
        k: xarray.Variable("group", x) for k, x in zip(names, filled_cells, strict=True)
    }
    table = root.drop_dims("bounds").isel(indexers)
    if bin_edges("lon", GroupKeys.of(root)["lon"]).size == 1:
        # Keys have longitudes up to 180, though a map may run past that.
        lon = table["lon"].values
        if _fits_either_convention(np.diff(root["lon_bounds"][0]).item()):
            lon = np.where(lon > 180, lon - 360, lon)
        table = table.assign_coords(lon=("group", np.round(lon, 10)))
    return table


def _fits_either_convention(width: float) -> bool:
    """Say whether boxes of this width are the same from -180 as they are from 0."""
    return abs(180 / width - round(180 / width)) < 1e-6


def _map_axis(
    name: str, values: NDArray, edges: NDArray | None
) -> tuple[NDArray, NDArray | None, NDArray]:
    """Return a key's axis, its bounds if it has bins, and each group's index on it.

    Empty bins between those that have groups are kept.
    """
    if edges is None:
        axis = np.unique(values)
        if name == "season":
            axis = np.array([season for season in SEASONS if season in axis], object)
        return axis, None, pandas.Index(axis).get_indexer(pandas.Index(values))
    if edges.size == 1:
        width = edges[0]
        if name == "lon" and _fits_either_convention(width):
            crosses_date_line = np.ptp(values % 360) < np.ptp(values) - 20
            if crosses_date_line:  # The region then stays in one piece.
                values = values % 360
        first, last = np.floor(np.array([values.min(), values.max()]) / width)
        edges = np.asarray(np.round(np.arange(first, last + 2) * width, 10))
    bin_index = np.searchsorted(edges, values) - 1
    edges = edges[bin_index.min() : bin_index.max() + 2]
    bounds = np.c_[edges[:-1], edges[1:]]
    return np.round(bounds.mean(axis=1), 10), bounds, bin_index - bin_index.min()
