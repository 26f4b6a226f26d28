"""Choosing, merging and thinning observations, as Leeuwenburgh (2007) section 3."""

import json
import math
import re
from collections.abc import Sequence

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from jaxobs._data import sea_depth_at
from jaxobs.geometry import Status
from jaxobs.geometry._distance import on_sphere
from jaxobs.io._datasets import GroupKeys
from jaxobs.xr._common import check_present, columns_of, numbered
from jaxobs.xr._preparation import _tracks

Keys = str | Sequence[str]

_AVERAGED = (
    "observed",
    "background",
    "members",
    "analysis",
    "analysis_members",
    "truth",
)
# Copies of a report agree to within these: km, seconds, metres, and the values' std.
_SAME_PLACE, _SAME_TIME, _SAME_DEPTH, _SAME_VALUE = 1.5, 300, 0.5, 0.002


def prepare(
    departures: xarray.Dataset,
    *,
    max_depth: float | None = None,
    min_bottom_depth: float | None = None,
    drop_duplicates: bool = False,
    smooth: float | None = None,
    spacing: float | None = None,
    superobs: Keys | None = None,
    thin_profiles: Keys | None = None,
    thin: Keys | None = None,
    keep: int = 1,
) -> xarray.Dataset:
    """Apply the steps that are asked for, in the order of these arguments.

    Whatever is done to the observed values is done to the model's too. No row is lost:
    one that is left out gets a `status`. Keys are those of `diagnose`'s `by`, and
    types are always kept apart.

    Args:
        departures: From `collocate`, or `io.read_departures`.
        max_depth: In metres. Deeper observations are outside.
        min_bottom_depth: So are those in shallower water, by `bottom_depth` or ETOPO5.
        drop_duplicates: Keep one of those that agree in place, depth, time and value.
        smooth: Low-pass along tracks, halving waves of this length in km.
        spacing: Keep one observation for each stretch of track this long, in km.
        superobs: Append the mean of those that share these keys, in their stead.
        thin_profiles: Keep the fullest profile of those that share these keys.
        thin, keep: Keep that many, evenly spread, of those that share these keys.
    """
    given = {name: x for name, x in locals().items() if name != "departures" and x}
    sizes = {"max_depth": max_depth, "min_bottom_depth": min_bottom_depth}
    for name, size in (
        sizes | {"smooth": smooth, "spacing": spacing, "keep": keep}
    ).items():
        if size is not None and not 0 < size < math.inf:
            raise ValueError(f"`{name}` must be positive, got {size}.")
    if keep != 1 and thin is None:
        raise ValueError(
            "`keep` needs `thin`, the keys within which to keep that many."
        )
    _need(departures, "prepare", "observed", "status", "longitude", "latitude")
    rows = departures.compute()
    rows["status"] = rows["status"].copy()

    def leave_out(choose: NDArray, status: Status) -> None:
        rows["status"].values[_used(rows)[choose]] = status

    def used() -> xarray.Dataset:
        return rows.drop_dims("member", errors="ignore").isel(obs=_used(rows))

    if max_depth is not None:
        _need(rows, "max_depth", "depth")
        leave_out(used()["depth"].values > max_depth, Status.OUTSIDE)
    if min_bottom_depth is not None:
        leave_out(_bottom(used()) < min_bottom_depth, Status.OUTSIDE)
    if not _used(rows).size:
        raise ValueError(
            "No observation is left to prepare. Check the limits on depth."
        )
    if drop_duplicates:
        leave_out(_duplicates(used()), Status.DUPLICATE)
    if smooth is not None:
        rows = _blended(rows, _tracks.low_pass(used(), smooth))
    if spacing is not None:
        leave_out(~_tracks.spaced(used(), spacing), Status.THINNED)
    if superobs is not None:
        if _tracks.has_profiles(used()) and not re.search(
            "depth|layer|level|pres", str(superobs)
        ):
            raise ValueError(
                "`superobs` would mix depths. Add `level` or `depth` to it."
            )
        rows = _with_superobs(rows, _cells(used(), superobs))
    if thin_profiles is not None:
        leave_out(~_fullest(used(), _cells(used(), thin_profiles)), Status.THINNED)
    if thin is not None:
        leave_out(~_spread_out(used(), _cells(used(), thin), keep), Status.THINNED)
    steps = json.loads(rows.attrs.get("preparation", "[]"))
    if thin is None:
        del given["keep"]
    return rows.assign_attrs(preparation=json.dumps(steps + [given] * bool(given)))


def _need(rows: xarray.Dataset, user: str, *names: str) -> None:
    if lacking := [name for name in names if name not in rows.variables]:
        raise ValueError(f"`{user}` needs the observations' `{lacking[0]}`.")


def _used(rows: xarray.Dataset) -> NDArray:
    return np.flatnonzero(rows["status"].values == Status.USED)


def _bottom(rows: xarray.Dataset) -> NDArray:
    if "bottom_depth" in rows:
        return rows["bottom_depth"].values
    return sea_depth_at(rows["longitude"].values, rows["latitude"].values)


def _coordinates(rows: xarray.Dataset) -> tuple[NDArray, ...]:
    """Seconds, longitude, latitude and depth: zero where unknown."""
    names, none = ("longitude", "latitude", "depth"), np.zeros(rows.sizes["obs"])
    columns = _tracks.seconds(rows), *(rows.get(name, none) for name in names)
    return tuple(np.nan_to_num(np.asarray(each, np.float64)) for each in columns)


def _cells(rows: xarray.Dataset, keys: Keys) -> NDArray:
    """Here `profile` is a key too: the rows at one place and time."""
    by = GroupKeys.parse(keys)
    plain = GroupKeys.parse([word for word in by.words if word != "profile"])
    check_present(plain, rows)
    columns = columns_of(rows, {"type": ""} | plain.in_layers())
    return numbered(*columns, *(_coordinates(rows)[:3] if "profile" in by else ()))[0]


def _duplicates(rows: xarray.Dataset) -> NDArray:
    seconds, lon, lat, depth = _coordinates(rows)
    kind = _cells(rows, ())
    values = pandas.Series(rows["observed"].values)
    scale = np.nan_to_num(values.groupby(kind).transform("std").to_numpy())
    points = np.c_[
        on_sphere(np.c_[lon, lat]) / _SAME_PLACE,
        seconds / _SAME_TIME,
        depth / _SAME_DEPTH,
        values / np.where(scale > 0, _SAME_VALUE * scale, 1),
        2 * kind,
    ]
    pairs = KDTree(points).query_pairs(1, p=np.inf, output_type="ndarray")
    # A run of like values is no copy of its first, but pairs of copies are rare.
    later = np.zeros(len(points), bool)
    for first, second in pairs[np.lexsort(pairs.T[::-1])].tolist():
        later[second] |= not later[first]
    return later


def _apply(
    matrix: sparse.csr_array, column: xarray.DataArray, used: NDArray
) -> NDArray:
    return (matrix @ column.transpose("obs", ...).values[used]).T


def _blended(rows: xarray.Dataset, matrix: sparse.csr_array) -> xarray.Dataset:
    used, rows = _used(rows), _averageable(rows).assign(unsmoothed=rows["observed"])
    for name in set(_AVERAGED) & set(rows.variables):
        values = rows[name].values.astype(np.float64)
        values[..., used] = _apply(matrix, rows[name], used)
        rows[name] = rows[name].copy(data=values)
    return rows


def _averageable(rows: xarray.Dataset) -> xarray.Dataset:
    """The spread of a mean is not the mean of the spreads, and only members give it."""
    if "spread" in rows and "members" not in rows:
        raise ValueError("Averaging an ensemble needs its members, not only `spread`.")
    rows = rows.drop_vars(["spread", "analysis_spread"], errors="ignore")
    return rows.transpose(..., "obs")


def _with_superobs(rows: xarray.Dataset, cell: NDArray) -> xarray.Dataset:
    rows, several = _averageable(rows), np.bincount(cell)[cell] > 1
    used = _used(rows)[several]
    if "merged" not in rows:
        about = {"long_name": "observations that this row is the mean of"}
        rows["merged"] = "obs", np.ones(rows.sizes["obs"], int), about
    if not used.size:
        return rows
    cell, first = numbered(cell[several])
    parts = rows["merged"].values[used]
    counts = np.bincount(cell, parts)
    mean = sparse.csr_array((parts / counts[cell], (cell, np.arange(cell.size))))
    means = rows.isel(obs=used[first])  # Other columns are those of the first.
    values = {"merged": counts.astype(int)}
    for name in {*_AVERAGED, "latitude", "depth", "sea_pressure"} & set(rows.variables):
        values[name] = _apply(mean, rows[name], used)
    lon = means["longitude"].values
    turn = (rows["longitude"].values[used] - lon[cell] + 180) % 360 - 180
    values["longitude"] = lon + mean @ turn
    if "time" in rows and rows["time"].dtype.kind == "M":
        start = means["time"].values
        later = (rows["time"].values[used] - start[cell]) / np.timedelta64(1, "s")
        values["time"] = start + np.round(mean @ later).astype("m8[s]")
    for name, column in values.items():
        means[name] = means[name].variable.copy(data=column)
    rows["status"].values[used] = Status.MERGED
    return xarray.concat([rows, means], "obs", data_vars="minimal", coords="minimal")


def _fullest(rows: xarray.Dataset, cell: NDArray) -> NDArray:
    """Ties go by time and place, so that the order of the rows does not matter."""
    seconds, lon, lat, _ = _coordinates(rows)
    profile = numbered(cell, seconds, lon, lat)[0]
    order = np.lexsort((lat, lon, seconds, -np.bincount(profile)[profile], cell))
    best = order[np.unique(cell[order], return_index=True)[1]]
    return profile == profile[best][cell]


def _spread_out(rows: xarray.Dataset, cell: NDArray, keep: int) -> NDArray:
    """Those in the middle of `keep` equal runs, in order of time, place and depth."""
    order = np.lexsort((rows["observed"].values, *_coordinates(rows)[::-1], cell))
    sizes = np.bincount(cell)
    steps = (np.arange(min(keep, sizes.max())) + 0.5) / min(keep, sizes.max())
    picks = (sizes.cumsum() - sizes)[:, None] + (sizes[:, None] * steps).astype(int)
    kept = np.zeros(cell.size, bool)
    kept[order[picks]] = True
    return kept
