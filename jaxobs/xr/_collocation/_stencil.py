"""Each observation's nodes, levels and times in the model, with their weights."""

from typing import NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.geometry._locate import Bracket, Corners, bracket, corners, sea_twins
from jaxobs.io._standard import SWAPPED
from jaxobs.xr._collocation._archive import Archive
from jaxobs.xr._collocation._terrain import NEAR_A_LEVEL
from jaxobs.xr._common import in_seconds

_AT_THE_TOP = "The observations have no depth, and are taken at the top."
_GAP = 1.6  # Times a neighbouring step, beyond which a file is taken to be missing.


class Stencil(NamedTuple):
    across: Corners
    down: Bracket
    when: Bracket
    status: NDArray
    notes: list[str]
    depth: NDArray  # Of each observation, for levels that follow the sea floor.


def stencil(
    rows: xarray.Dataset, archive: Archive, sea: NDArray, nearest_time: bool
) -> Stencil:
    """Place the rows in the model, which has values at the nodes marked in `sea`."""
    lon, lat = rows["longitude"].values, rows["latitude"].values
    notes: list[str] = []
    across = corners(archive.grid.lon, archive.grid.lat, lon, lat)
    if archive.grid.lon.ndim == 2:
        twins = sea_twins(archive.grid.lon, archive.grid.lat, sea)
        across = across._replace(nodes=twins[across.nodes])
    depth = rows["depth"].values if "depth" in rows else np.zeros(lon.size)
    if archive.grid.terrain is None:
        down, no_depth = _levels(rows, archive.grid.depth, notes)
    else:
        is_cut_off = archive.grid.terrain.lacks(across.nodes[0], depth)
        down = _first(lon.size)._replace(share=np.where(is_cut_off, np.nan, 0))
        no_depth = np.isnan(depth)
        notes += [] if "depth" in rows else [_AT_THE_TOP]
    when, no_time = _steps(rows, archive, nearest_time, notes)
    absent = ~np.isfinite(rows["observed"].values + lon + lat) | no_depth | no_time
    outside = {
        "space": np.isnan(across.weights[0]),
        "depth": np.isnan(down.share),
        "time": np.isnan(when.share),
    }
    if absent.all():
        raise ValueError(
            f"{rows.attrs['source']}: no row has a value, and a place, depth and time."
        )
    lost, hint = outside["space"][~absent].mean(), ""
    if lost > 0.5 and not (np.abs(lon) > 90).any():
        swapped = corners(archive.grid.lon, archive.grid.lat, lat, lon).weights[0]
        if np.isfinite(swapped[~absent]).mean() > max(0.5, 2 * (1 - lost)):
            hint = f" {SWAPPED}"
            notes.append(f"Most observations lie outside the model.{hint}")
    for what, beyond in outside.items():
        if beyond[~absent].all():
            raise ValueError(_no_overlap(rows.isel(obs=~absent), archive, what) + hint)
    beyond = np.any(list(outside.values()), axis=0)
    status = np.select([absent, beyond], [Status.MISSING, Status.OUTSIDE], Status.USED)
    return Stencil(across, down, when, status.astype(np.int8), notes, depth)


def _first(size: int) -> Bracket:
    return Bracket(np.zeros(size, int), np.zeros(size, int), np.zeros(size))


def _levels(
    rows: xarray.Dataset, levels: NDArray | None, notes: list[str]
) -> tuple[Bracket, NDArray]:
    size = rows.sizes["obs"]
    levels = np.zeros(1) if levels is None else levels
    if "depth" not in rows:
        if levels.size > 1:
            notes.append(_AT_THE_TOP)
        return bracket(levels, np.full(size, levels.min())), np.zeros(size, bool)
    depth = rows["depth"].values
    if levels.size > 1:
        top, second = np.sort(levels)[:2]
        # The top level stands for the water above it, unless it is a cut from the deep.
        above = top < NEAR_A_LEVEL or top <= second - top
        return bracket(levels, np.maximum(depth, top * above)), np.isnan(depth)
    far = np.abs(depth - levels[0]) > NEAR_A_LEVEL
    if far.any():
        notes.append(
            f"The model has one level, so the {far.sum():,} observations over "
            f"{NEAR_A_LEVEL:g} m from it are outside."
        )
    return _first(size)._replace(share=np.where(far, np.nan, 0)), np.zeros(size, bool)


def _steps(
    rows: xarray.Dataset, archive: Archive, nearest: bool, notes: list[str]
) -> tuple[Bracket, NDArray]:
    size = rows.sizes["obs"]
    if archive.times is None or "time" not in rows:
        if archive.times is not None and archive.times.size > 1:
            raise ValueError(
                f"{rows.attrs['source']}: has no `time` or `date`, and the model has "
                f"{archive.times.size:,} times."
            )
        if "time" in rows:
            notes.append("The model has no time, and is taken as constant.")
        return _first(size), np.zeros(size, bool)

    at, steps = in_seconds(rows["time"].values), in_seconds(archive.times)
    lengths = np.diff(steps)
    before, after = np.r_[np.nan, lengths][:-1], np.r_[lengths, np.nan][1:]
    usual = np.median(lengths) if lengths.size else 0
    beside = np.fmin(np.fmax(before, after), np.fmax(np.fmin(before, after), usual))
    gap = lengths > _GAP * beside
    if archive.bounds is not None:
        start, end = np.sort(in_seconds(archive.bounds), axis=1).T[[0, -1]]
        if (end > start).all():
            gap = start[1:] - end[:-1] > 0.1 * (end - start)[1:]
    else:
        half = np.where(gap, beside, lengths) / 2 * nearest
        half = np.r_[half[:1], half, half[-1:]] if half.size else np.zeros(2)
        start, end = steps - half[:-1], steps + half[1:]
    if gap.any():
        notes.append(
            f"The model's times have a gap after {archive.times[gap.argmax()]}"
            f"{f', and {gap.sum() - 1:,} more' * bool(gap.sum() > 1)}. Observations in "
            "a gap are outside."
        )
    if rows["time"].attrs.get("resolution") == "year" and 0 < usual < 300 * 86400:
        notes.append(
            "The observations give only their year, and are taken at its middle. Name "
            "the other columns `month` and `day`, or average the model over years."
        )
    period = np.clip(np.searchsorted(start, at, "right") - 1, 0, None)
    is_held = (at >= start[period]) & (at <= end[period])
    in_period = Bracket(period, period, np.where(is_held, 0.0, np.nan))
    if nearest:
        return in_period, np.isnan(at)
    first, second, share = bracket(steps, at)
    between = np.isfinite(share) & ~(np.r_[gap, False][first] & (first != second))
    choices = zip((first, second, share), in_period, strict=True)
    return Bracket(*(np.where(between, *pair) for pair in choices)), np.isnan(at)


def _no_overlap(rows: xarray.Dataset, archive: Archive, what: str) -> str:
    def span(values: NDArray | None) -> str:
        if values is not None and values.dtype.kind == "M":
            return f"{values.min()} to {values.max()}"
        return (
            "0" if values is None else f"{np.nanmin(values):g} to {np.nanmax(values):g}"
        )

    if what == "depth" and archive.grid.terrain is not None:
        return (
            f"No overlap in depth: {archive.label} has only some of its levels, and no "
            f"observation of {rows.attrs['source']} is among them."
        )
    if what == "space":
        theirs, model = (
            f"longitudes {span(lon)} and latitudes {span(lat)}"
            for lon, lat in (
                (rows["longitude"].values, rows["latitude"].values),
                (archive.grid.lon, archive.grid.lat),
            )
        )
    else:
        axis = archive.times if what == "time" else archive.grid.depth
        theirs, model = span(rows[what].values), span(axis)
    return (
        f"No overlap in {what}: {rows.attrs['source']} spans {theirs}, and "
        f"{archive.label} {model}."
    )
