"""Each observation's nodes, levels and times in the model, with their weights."""

from typing import NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.geometry._locate import Bracket, Corners, bracket, corners, sea_twins
from jaxobs.io._files import by_count, count_of
from jaxobs.io._standard import SWAPPED
from jaxobs.xr._collocation._archive import Archive
from jaxobs.xr._collocation._terrain import NEAR_A_LEVEL
from jaxobs.xr._common import in_seconds

_AT_THE_TOP = "The observations have no depth, and are taken at the top."
# A step that is over this many times its neighbours is taken for a missing file.
_GAP = 1.6


class Stencil(NamedTuple):
    """Where each observation lies in the model.

    A *bracket* has the two indices on either side of a value, and the share of the way
    from the first to the second. That share is NaN for a value that is outside.

    Attributes:
        across: The four nodes around each observation, the nearest first, and their
            weights.
        down: The bracket of its depth among the levels, if those are fixed.
        when: The bracket of its time among the model's.
        status: Whether it is used, missing or outside. Land is not yet known.
        notes: What the user should be told.
        depth: Its depth, for levels that follow the sea floor.
    """

    across: Corners
    down: Bracket
    when: Bracket
    status: NDArray
    notes: list[str]
    depth: NDArray


def build_stencil(
    rows: xarray.Dataset, archive: Archive, sea: NDArray, nearest_time: bool
) -> Stencil:
    """Place the rows in the model, which has values at the nodes marked in `sea`."""
    lon = rows["longitude"].values
    lat = rows["latitude"].values
    notes: list[str] = []
    across = corners(archive.grid.lon, archive.grid.lat, lon, lat)
    if archive.grid.lon.ndim == 2:
        twins = sea_twins(archive.grid.lon, archive.grid.lat, sea)
        across = across._replace(nodes=twins[across.nodes])
    depth = rows["depth"].values if "depth" in rows else np.zeros(lon.size)
    if archive.grid.terrain is None:
        down, lacks_depth = _bracket_depths(rows, archive.grid.depth, notes)
    else:
        is_cut_off = archive.grid.terrain.lacks(across.nodes[0], depth)
        down = _at_first_index(lon.size)._replace(share=np.where(is_cut_off, np.nan, 0))
        lacks_depth = np.isnan(depth)
        if "depth" not in rows:
            notes.append(_AT_THE_TOP)
    when, lacks_time = _bracket_times(rows, archive, nearest_time, notes)
    is_missing = (
        ~np.isfinite(rows["observed"].values + lon + lat) | lacks_depth | lacks_time
    )
    outside = {
        "space": np.isnan(across.weights[0]),
        "depth": np.isnan(down.share),
        "time": np.isnan(when.share),
    }
    if is_missing.all():
        raise ValueError(
            f"{rows.attrs['source']}: no row has a value, and a place, depth and time."
        )
    outside_share = outside["space"][~is_missing].mean()
    hint = ""
    if outside_share > 0.5 and not (np.abs(lon) > 90).any():
        swapped = corners(archive.grid.lon, archive.grid.lat, lat, lon).weights[0]
        if np.isfinite(swapped[~is_missing]).mean() > max(0.5, 2 * (1 - outside_share)):
            hint = f" {SWAPPED}"
            notes.append(f"Most observations lie outside the model.{hint}")
    for what, is_outside in outside.items():
        if is_outside[~is_missing].all():
            raise ValueError(
                _describe_no_overlap(rows.isel(obs=~is_missing), archive, what) + hint
            )
    is_outside = np.any(list(outside.values()), axis=0)
    status = np.select(
        [is_missing, is_outside], [Status.MISSING, Status.OUTSIDE], Status.USED
    )
    return Stencil(across, down, when, status.astype(np.int8), notes, depth)


def _at_first_index(size: int) -> Bracket:
    """Return a bracket that puts every row on the first level, or the first time."""
    return Bracket(np.zeros(size, int), np.zeros(size, int), np.zeros(size))


def _bracket_depths(
    rows: xarray.Dataset, levels: NDArray | None, notes: list[str]
) -> tuple[Bracket, NDArray]:
    """Return the rows' bracket among fixed `levels`, and which rows lack a depth."""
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
        reaches_surface = top < NEAR_A_LEVEL or top <= second - top
        shallowest = top if reaches_surface else 0.0
        return bracket(levels, np.maximum(depth, shallowest)), np.isnan(depth)
    is_far = np.abs(depth - levels[0]) > NEAR_A_LEVEL
    if is_far.any():
        far_count = is_far.sum()
        notes.append(
            f"The model has one level, so the {count_of(far_count, 'observation')} "
            f"over {NEAR_A_LEVEL:g} m from it {by_count(far_count, 'is', 'are')} "
            "outside."
        )
    down = _at_first_index(size)._replace(share=np.where(is_far, np.nan, 0))
    return down, np.zeros(size, bool)


def _bracket_times(
    rows: xarray.Dataset, archive: Archive, nearest: bool, notes: list[str]
) -> tuple[Bracket, NDArray]:
    """Return the rows' bracket among the model's times, and which rows lack a time."""
    size = rows.sizes["obs"]
    if archive.times is None or "time" not in rows:
        if archive.times is not None and archive.times.size > 1:
            raise ValueError(
                f"{rows.attrs['source']}: has no `time` or `date`, and the model has "
                f"{archive.times.size:,} times."
            )
        if "time" in rows:
            notes.append("The model has no time, and is taken as constant.")
        return _at_first_index(size), np.zeros(size, bool)

    at = in_seconds(rows["time"].values)
    steps = in_seconds(archive.times)
    periods = _periods(steps, archive.bounds, nearest)
    if periods.is_gap.any():
        other_gaps = periods.is_gap.sum() - 1
        more = f", and {other_gaps:,} more" if other_gaps else ""
        before_gap = archive.times[periods.is_gap.argmax()]
        notes.append(
            f"The model's times have a gap after {before_gap}{more}. Observations in a "
            "gap are outside."
        )
    has_only_years = rows["time"].attrs.get("resolution") == "year"
    if has_only_years and 0 < periods.usual_step < 300 * 86400:
        notes.append(
            "The observations give only their year, and are taken at its middle. Name "
            "the other columns `month` and `day`, or average the model over years."
        )
    period = np.clip(np.searchsorted(periods.start, at, "right") - 1, 0, None)
    is_held = (at >= periods.start[period]) & (at <= periods.end[period])
    in_period = Bracket(period, period, np.where(is_held, 0.0, np.nan))
    if nearest:
        return in_period, np.isnan(at)

    # A row that is not between two neighbouring times may still lie in a period.
    first, second, share = bracket(steps, at)
    spans_a_gap = np.r_[periods.is_gap, False][first] & (first != second)
    is_between = np.isfinite(share) & ~spans_a_gap
    when = Bracket(
        np.where(is_between, first, in_period.first),
        np.where(is_between, second, in_period.second),
        np.where(is_between, share, in_period.share),
    )
    return when, np.isnan(at)


class _Periods(NamedTuple):
    """The stretch of time that each of a model's steps stands for, in seconds."""

    start: NDArray
    end: NDArray
    is_gap: NDArray  # Whether something is missing after each step but the last.
    usual_step: float


def _periods(steps: NDArray, bounds: NDArray | None, nearest: bool) -> _Periods:
    """Return the periods of the model's times, `steps`, and the gaps between them.

    With no `bounds`, a time stands for an instant. With `nearest`, it then reaches half
    way to its neighbours, and only half a usual step into a gap.
    """
    lengths = np.diff(steps)
    usual_step = float(np.median(lengths)) if lengths.size else 0.0
    before = np.r_[np.nan, lengths][:-1]
    after = np.r_[lengths, np.nan][1:]
    # This is the usual step, held between the lengths of the two neighbouring ones.
    expected = np.fmin(
        np.fmax(before, after), np.fmax(np.fmin(before, after), usual_step)
    )
    is_gap = lengths > _GAP * expected
    if bounds is not None:
        ends = np.sort(in_seconds(bounds), axis=1)
        start, end = ends[:, 0], ends[:, -1]
        if (end > start).all():
            is_gap = start[1:] - end[:-1] > 0.1 * (end - start)[1:]
    elif nearest and lengths.size:
        half = np.where(is_gap, expected, lengths) / 2
        start = steps - np.r_[half[0], half]
        end = steps + np.r_[half, half[-1]]
    else:
        start = end = steps
    return _Periods(start, end, is_gap, usual_step)


def _describe_no_overlap(rows: xarray.Dataset, archive: Archive, what: str) -> str:
    """Return the message for rows that all miss the model in space, depth or time."""

    def span(values: NDArray | None) -> str:
        if values is None:
            return "0"
        if values.dtype.kind == "M":
            return f"{values.min()} to {values.max()}"
        return f"{np.nanmin(values):g} to {np.nanmax(values):g}"

    def region(lon: NDArray, lat: NDArray) -> str:
        return f"longitudes {span(lon)} and latitudes {span(lat)}"

    if what == "depth" and archive.grid.terrain is not None:
        return (
            f"No overlap in depth: {archive.label} has only some of its levels, and no "
            f"observation of {rows.attrs['source']} is among them."
        )
    if what == "space":
        observed = region(rows["longitude"].values, rows["latitude"].values)
        model = region(archive.grid.lon, archive.grid.lat)
    else:
        observed = span(rows[what].values)
        model = span(archive.times if what == "time" else archive.grid.depth)
    return (
        f"No overlap in {what}: {rows.attrs['source']} spans {observed}, and "
        f"{archive.label} {model}."
    )
