"""Bringing the samples of profiles to a map's levels."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._files import by_count, count_of
from jaxobs.io._standard import find_time, plain
from jaxobs.xr._common import Observations, numbered

_TIME_NAMES = (
    r"(date|time|date_?time|timestamp)(_?(utc|gmt))?|year|month|mon|day|doy|hour"
)
_CAST_NAMES = r"(station|cast|profile|cycle)(_?(id|no|number))?"


class Samples(NamedTuple):
    """Rows that each belong to a level."""

    data: Observations
    level: NDArray  # The number of the level that is nearest to each row.
    notes: tuple[str, ...] = ()


def parse_levels(levels: Any) -> NDArray:
    """Check the user's levels, and return them in order and without repeats."""
    depths = np.ravel(np.asarray(levels, np.float64))
    if not depths.size or not np.isfinite(depths).all():
        raise ValueError(f"`levels` must be depths in metres, got {levels}.")
    if (depths < 0).any():
        raise ValueError(
            f"`levels` are depths, positive downwards, and {depths.min():g} is "
            "negative."
        )
    return np.unique(depths)


def assign_to_levels(data: Observations, levels: NDArray) -> Samples:
    """Return the rows as they are, each with its nearest level."""
    midpoints = (levels[1:] + levels[:-1]) / 2
    return Samples(data, np.searchsorted(midpoints, data.metadata["depth"].values))


def interpolate_to_levels(
    data: Observations,
    levels: NDArray,
    max_gap: float | None,
    profile_labels: list[NDArray],
    other_columns: Sequence[str] = (),
) -> Samples:
    """Return a row for each level of each profile, ordered by level.

    A profile is the rows at one place and time that agree in all the `profile_labels`.
    The `other_columns` are interpolated as the values are. The remaining columns are
    kept only if they are constant within every profile.
    """
    metadata = data.metadata
    depth = metadata["depth"]
    profile, first_row = numbered(
        *data.positions.values(), *_cast_columns(metadata), *profile_labels
    )
    profile_count = first_row.size

    columns = [data.values, *(metadata[name].values for name in other_columns)]
    if data.noise is not None:
        columns.append(data.noise)
    gaps = widest_gaps(levels, max_gap)
    at_levels = _interpolate_profiles(
        profile, depth.values, np.array(columns), levels, gaps
    )
    values, *others = at_levels.reshape(len(columns), -1)
    noise = None if data.noise is None else others.pop()
    if np.isnan(values).all():
        raise ValueError(
            f"{data.source}: no profile has a value at any of the `levels`. Its depths "
            f"run from {depth.min().item():g} to {depth.max().item():g} m."
        )

    source_row = np.tile(first_row, levels.size)
    constant_names = [
        name
        for name, column in metadata.variables.items()
        if name not in ("depth", "sea_pressure")
        and numbered(profile, column.values)[1].size == profile_count
    ]
    constants = metadata[constant_names].isel(obs=source_row, missing_dims="ignore")
    varying = {
        name: xarray.Variable("obs", column, metadata[name].attrs)
        for name, column in zip(other_columns, others, strict=True)
    }
    varying["depth"] = xarray.Variable("obs", levels.repeat(profile_count), depth.attrs)
    rows = dataclasses.replace(
        data,
        positions={axis: column[source_row] for axis, column in data.positions.items()},
        values=values,
        noise=noise,
        metadata=constants.assign(varying),
    )
    level = np.arange(levels.size).repeat(profile_count)
    return Samples(rows, level, _notes_on_unused(data, profile, levels))


def widest_gaps(depths: NDArray, max_gap: float | None) -> NDArray:
    """Return the most metres between two samples that may be bridged at some depths."""
    return 50 + 0.4 * depths if max_gap is None else np.full(depths.shape, max_gap)


def _cast_columns(metadata: xarray.Dataset) -> list[NDArray]:
    """Return the columns that tell the profiles at one place apart."""

    def names_matching(pattern: str) -> set[str]:
        return {
            name for name in map(str, metadata) if re.fullmatch(pattern, plain(name))
        }

    names = names_matching(_TIME_NAMES)
    if time_name := find_time(metadata, ("obs",)):
        names.add(time_name)
    return [
        metadata[name].values for name in sorted(names or names_matching(_CAST_NAMES))
    ]


def _notes_on_unused(
    data: Observations, profile: NDArray, levels: NDArray
) -> tuple[str, ...]:
    """Note the samples that reach no level, since the result has no row for them."""
    depth = data.metadata["depth"].values
    is_known = np.isfinite(data.values)
    notes = []
    if count := np.count_nonzero(is_known & np.isnan(depth)):
        notes.append(
            f"{count_of(count, 'value')} {by_count(count, 'has', 'have')} no usable "
            f"depth, and {by_count(count, 'was', 'were')} left out."
        )
    is_alone = np.bincount(profile)[profile] == 1
    if (is_alone & is_known & ~np.isin(depth, levels)).sum() > is_known.sum() / 2:
        notes.append(
            "Most rows have a place or a time of their own, so they form no profiles, "
            "and only those near a level are used. Give each profile one place and "
            "time, or use `three_d`."
        )
    return tuple(notes)


def _interpolate_profiles(
    profile: NDArray, depth: NDArray, columns: NDArray, levels: NDArray, gaps: NDArray
) -> NDArray:
    """Return some columns of samples at the levels, on (column, level, profile).

    A level between two samples at most its gap apart is interpolated linearly. Any
    other takes the nearest sample within a sixth of its gap, or else is NaN.
    """
    is_known = np.isfinite(depth) & np.isfinite(columns).all(axis=0)
    # One axis holds all the profiles, too far apart to be taken for each other.
    separation = 4 * (np.nanmax(depth, initial=0) + levels.max() + gaps.max())
    places, place_of_row = np.unique(
        (profile * separation + depth)[is_known], return_inverse=True
    )
    counts = np.bincount(place_of_row)
    means = [np.bincount(place_of_row, column[is_known]) / counts for column in columns]
    # A far place at each end gives every level a sample on both sides.
    places = np.r_[-separation, places, (profile.max() + 2) * separation]
    means = np.pad(means, [(0, 0), (1, 1)])

    level_places = np.arange(profile.max() + 1) * separation + levels[:, None]
    below = np.searchsorted(places, level_places)
    above = below - 1
    way_up = level_places - places[above]
    way_down = places[below] - level_places
    is_bridged = way_up + way_down <= gaps[:, None]
    is_near = np.minimum(way_up, way_down) <= gaps[:, None] / 6
    share_of_nearest = np.where(way_down < way_up, 1.0, 0.0)
    lower_share = np.where(is_bridged, way_up / (way_up + way_down), share_of_nearest)
    values = (1 - lower_share) * means[:, above] + lower_share * means[:, below]
    return np.where(is_bridged | is_near, values, np.nan)
