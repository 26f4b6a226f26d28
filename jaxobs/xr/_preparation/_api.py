"""Choosing, merging and thinning observations, as Leeuwenburgh (2007) section 3."""

import json
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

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
# Copies of a report agree to within these.
_SAME_PLACE = 1.5  # km.
_SAME_TIME = 300  # Seconds.
_SAME_DEPTH = 0.5  # Metres.
_SAME_VALUE = 0.002  # Standard deviations of the values.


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
    """Limit, smooth, merge and thin departures before they are diagnosed or used.

    The steps follow section 3 of Leeuwenburgh (2007). Those that you ask for run in the
    order of the arguments, on the rows that are still used. Whatever is done to the
    observed values is done to the model's too. No row is lost: one that is left out
    gets a `status` that says why.

    The *keys* are those of `diagnose`'s `by`, and `profile`, which means the rows at
    one place and time. Types are always kept apart. A *track* is a run of rows at one
    depth, in order of time, with one `platform`, `station`, `track` or `pass`. The
    filter along it has the weights

        w(d) ∝ exp(-d² / (2 s²)),    s = λ √(ln 2 / 2) / π

    where d is the distance along the track, and λ is `smooth`.

    Args:
        departures: A dataset from `collocate` or `io.read_departures`, with longitudes
            and latitudes. It is not changed.
        max_depth: A depth in metres. Deeper observations get the status `outside`.
        min_bottom_depth: A depth in metres. Observations in shallower water get the
            status `outside`. The sea's depth is the column `bottom_depth`, or else
            ETOPO5's.
        drop_duplicates: Whether to keep only the first of the rows that agree to within
            1.5 km, 5 minutes, 0.5 m and 0.2% of the values' standard deviation.
        smooth: A wavelength in km. A Gaussian filter along each track halves the waves
            of this length.
        spacing: A distance in km. Only the first row in each such stretch of a track is
            kept.
        superobs: Keys. The rows that share them are marked as `merged`, and their mean
            is appended as a new row, a *superobservation*.
        thin_profiles: Keys. Of the profiles that share them, only the one with the most
            rows is kept.
        thin: Keys. Of the rows that share them, only `keep` are kept, evenly spread in
            order of time, place and depth.
        keep: How many rows `thin` keeps of each set.

    Returns:
        The departures with their new `status`, and then any superobservations. With
        `smooth`, `unsmoothed` has the earlier observed values. With `superobs`,
        `merged` says how many rows each row is the mean of. Both steps drop `spread`
        and `analysis_spread`. The attribute `preparation` lists the options as JSON.

    Raises:
        ValueError: A step lacks a column that it needs, the limits on depth leave no
            row, or `superobs` would mix depths.

    Examples:
        Two of these made-up observations share a box of one degree. They are marked as
        merged, which is 8, and their mean becomes a new row.

        >>> import xarray
        >>> from jaxobs import xr
        >>> departures = xarray.Dataset({
        ...     "longitude": ("obs", [4.2, 4.6, 7.5]),
        ...     "latitude": ("obs", [42.1, 42.3, 40.5]),
        ...     "observed": ("obs", [14.0, 15.0, 17.0]),
        ...     "background": ("obs", [14.5, 14.0, 16.0]),
        ...     "status": ("obs", [0, 0, 0]),
        ... })
        >>> prepared = xr.prepare(departures, superobs="box:1")
        >>> prepared.status.values.tolist()
        [8, 8, 0, 0]
        >>> prepared.observed.values.tolist()
        [14.0, 15.0, 17.0, 14.5]
    """
    sizes = {
        "max_depth": max_depth,
        "min_bottom_depth": min_bottom_depth,
        "smooth": smooth,
        "spacing": spacing,
        "keep": keep,
    }
    for name, size in sizes.items():
        if size is not None and not 0 < size < math.inf:
            raise ValueError(f"`{name}` must be positive, got {size}.")
    if keep != 1 and thin is None:
        raise ValueError(
            "`keep` needs `thin`, the keys within which to keep that many."
        )
    _require_columns(
        departures, "prepare", "observed", "status", "longitude", "latitude"
    )
    rows = departures.compute()
    rows["status"] = rows["status"].copy()

    def used() -> xarray.Dataset:
        """Return the rows that are still used, without their members."""
        return rows.drop_dims("member", errors="ignore").isel(obs=_used_indices(rows))

    def leave_out(is_chosen: NDArray, status: Status) -> None:
        """Give a status to some of the rows that are still used."""
        rows["status"].values[_used_indices(rows)[is_chosen]] = status

    if max_depth is not None:
        _require_columns(rows, "max_depth", "depth")
        leave_out(used()["depth"].values > max_depth, Status.OUTSIDE)
    if min_bottom_depth is not None:
        leave_out(_bottom_depths(used()) < min_bottom_depth, Status.OUTSIDE)
    if not _used_indices(rows).size:
        raise ValueError(
            "No observation is left to prepare. Check the limits on depth."
        )
    if drop_duplicates:
        leave_out(_is_duplicate(used()), Status.DUPLICATE)
    if smooth is not None:
        rows = _smoothed(rows, _tracks.low_pass(used(), smooth))
    if spacing is not None:
        leave_out(~_tracks.spaced(used(), spacing), Status.THINNED)
    if superobs is not None:
        keeps_depths_apart = re.search("depth|layer|level|pres", str(superobs))
        if _tracks.has_profiles(used()) and not keeps_depths_apart:
            raise ValueError(
                "`superobs` would mix depths. Add `level` or `depth` to it."
            )
        rows = _with_superobs(rows, _cell_numbers(used(), superobs))
    if thin_profiles is not None:
        leave_out(
            ~_is_in_fullest_profile(used(), _cell_numbers(used(), thin_profiles)),
            Status.THINNED,
        )
    if thin is not None:
        leave_out(
            ~_is_evenly_picked(used(), _cell_numbers(used(), thin), keep),
            Status.THINNED,
        )

    options = {
        "max_depth": max_depth,
        "min_bottom_depth": min_bottom_depth,
        "drop_duplicates": drop_duplicates,
        "smooth": smooth,
        "spacing": spacing,
        "superobs": superobs,
        "thin_profiles": thin_profiles,
        "thin": thin,
        "keep": None if thin is None else keep,
    }
    history = json.loads(rows.attrs.get("preparation", "[]"))
    if chosen := {name: value for name, value in options.items() if value}:
        history.append(chosen)
    return rows.assign_attrs(preparation=json.dumps(history))


def _require_columns(rows: xarray.Dataset, needed_by: str, *names: str) -> None:
    if lacking := [name for name in names if name not in rows.variables]:
        raise ValueError(f"`{needed_by}` needs the observations' `{lacking[0]}`.")


def _used_indices(rows: xarray.Dataset) -> NDArray:
    return np.flatnonzero(rows["status"].values == Status.USED)


def _bottom_depths(rows: xarray.Dataset) -> NDArray:
    """Return the sea's depth at each row: the model's, or else ETOPO5's."""
    if "bottom_depth" in rows:
        return rows["bottom_depth"].values
    return sea_depth_at(rows["longitude"].values, rows["latitude"].values)


class _Coordinates(NamedTuple):
    """Each row's time and place, with zero for whatever is unknown."""

    seconds: NDArray
    lon: NDArray
    lat: NDArray
    depth: NDArray


def _coordinates(rows: xarray.Dataset) -> _Coordinates:
    depth = rows.get("depth", np.zeros(rows.sizes["obs"]))
    columns = _tracks.seconds(rows), rows["longitude"], rows["latitude"], depth
    return _Coordinates(*(np.nan_to_num(np.asarray(x, np.float64)) for x in columns))


def _cell_numbers(rows: xarray.Dataset, keys: Keys) -> NDArray:
    """Return each row's *cell*: a number common to the rows that share the keys.

    The type is always a key. `profile` may be one too, for the rows at one place and
    time.
    """
    by = GroupKeys.parse(keys)
    usual_keys = GroupKeys.parse([word for word in by.words if word != "profile"])
    check_present(usual_keys, rows)
    columns = columns_of(rows, {"type": ""} | usual_keys.in_layers())
    if "profile" in by:
        seconds, lon, lat, _ = _coordinates(rows)
        columns += [seconds, lon, lat]
    cell, _ = numbered(*columns)
    return cell


def _is_duplicate(rows: xarray.Dataset) -> NDArray:
    """Mark the rows that repeat an earlier one's type, place, time, depth and value."""
    seconds, lon, lat, depth = _coordinates(rows)
    type_number = _cell_numbers(rows, ())
    values = pandas.Series(rows["observed"].values)
    scale = np.nan_to_num(values.groupby(type_number).transform("std").to_numpy())
    # In these units, copies lie within 1 of each other along every axis.
    points = np.c_[
        on_sphere(np.c_[lon, lat]) / _SAME_PLACE,
        seconds / _SAME_TIME,
        depth / _SAME_DEPTH,
        values / np.where(scale > 0, _SAME_VALUE * scale, 1),
        2 * type_number,
    ]
    pairs = KDTree(points).query_pairs(1, p=np.inf, output_type="ndarray")
    # A run of like values is no copy of its first, but pairs of copies are rare.
    is_copy = np.zeros(len(points), bool)
    for first, second in pairs[np.lexsort(pairs.T[::-1])].tolist():
        is_copy[second] |= not is_copy[first]
    return is_copy


def _weighted_sums(
    matrix: sparse.csr_array, column: xarray.DataArray, used: NDArray
) -> NDArray:
    """Return `matrix` times a column's used rows, with the rows last as they came."""
    return (matrix @ column.transpose("obs", ...).values[used]).T


def _smoothed(rows: xarray.Dataset, matrix: sparse.csr_array) -> xarray.Dataset:
    """Return the rows with the filter `matrix` applied to the used ones' values."""
    used = _used_indices(rows)
    rows = _ready_to_average(rows).assign(unsmoothed=rows["observed"])
    for name in set(_AVERAGED) & set(rows.variables):
        values = rows[name].values.astype(np.float64)
        values[..., used] = _weighted_sums(matrix, rows[name], used)
        rows[name] = rows[name].copy(data=values)
    return rows


def _ready_to_average(rows: xarray.Dataset) -> xarray.Dataset:
    """Return the rows without their spreads, and with `obs` as the last dimension.

    The spread of a mean is not the mean of the spreads, and only the members give it.
    """
    if "spread" in rows and "members" not in rows:
        raise ValueError("Averaging an ensemble needs its members, not only `spread`.")
    rows = rows.drop_vars(["spread", "analysis_spread"], errors="ignore")
    return rows.transpose(..., "obs")


def _with_superobs(rows: xarray.Dataset, cell: NDArray) -> xarray.Dataset:
    """Append the mean of each cell that has several used rows, and mark those merged.

    A row that is already a mean counts as all the rows that it stands for.
    """
    rows = _ready_to_average(rows)
    is_shared = np.bincount(cell)[cell] > 1
    used = _used_indices(rows)[is_shared]
    if "merged" not in rows:
        attributes = {"long_name": "observations that this row is the mean of"}
        rows["merged"] = "obs", np.ones(rows.sizes["obs"], int), attributes
    if not used.size:
        return rows
    cell, first_rows = numbered(cell[is_shared])
    row_weights = rows["merged"].values[used]
    counts = np.bincount(cell, row_weights)
    averaging = sparse.csr_array(
        (row_weights / counts[cell], (cell, np.arange(cell.size)))
    )
    means = rows.isel(obs=used[first_rows])  # Other columns are those of the first.
    values = {"merged": counts.astype(int)}
    for name in {*_AVERAGED, "latitude", "depth", "sea_pressure"} & set(rows.variables):
        values[name] = _weighted_sums(averaging, rows[name], used)
    # Longitudes and times are averaged as offsets from the cell's first row.
    lon = means["longitude"].values
    lon_offsets = (rows["longitude"].values[used] - lon[cell] + 180) % 360 - 180
    values["longitude"] = lon + averaging @ lon_offsets
    if "time" in rows and rows["time"].dtype.kind == "M":
        start = means["time"].values
        time_offsets = (rows["time"].values[used] - start[cell]) / np.timedelta64(
            1, "s"
        )
        values["time"] = start + np.round(averaging @ time_offsets).astype("m8[s]")
    for name, column in values.items():
        means[name] = means[name].variable.copy(data=column)
    rows["status"].values[used] = Status.MERGED
    return xarray.concat([rows, means], "obs", data_vars="minimal", coords="minimal")


def _is_in_fullest_profile(rows: xarray.Dataset, cell: NDArray) -> NDArray:
    """Mark the rows of the profile that has the most rows in each cell.

    Ties go by time and place, so that the order of the rows does not matter.
    """
    seconds, lon, lat, _ = _coordinates(rows)
    profile = numbered(cell, seconds, lon, lat)[0]
    order = np.lexsort((lat, lon, seconds, -np.bincount(profile)[profile], cell))
    best = order[np.unique(cell[order], return_index=True)[1]]
    return profile == profile[best][cell]


def _is_evenly_picked(rows: xarray.Dataset, cell: NDArray, keep: int) -> NDArray:
    """Mark `keep` rows in each cell, or all of them if it has fewer.

    They are the middles of equal runs, in order of time, place and depth.
    """
    seconds, lon, lat, depth = _coordinates(rows)
    order = np.lexsort((rows["observed"].values, depth, lat, lon, seconds, cell))
    sizes = np.bincount(cell)
    run_count = min(keep, sizes.max())
    middles = (np.arange(run_count) + 0.5) / run_count
    cell_starts = sizes.cumsum() - sizes
    picks = cell_starts[:, None] + (sizes[:, None] * middles).astype(int)
    kept = np.zeros(cell.size, bool)
    kept[order[picks]] = True
    return kept
