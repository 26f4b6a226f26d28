"""Profiles as samples that each belong to a level."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._standard import find_time, plain
from jaxobs.xr._common import Observations, numbered

_TIMES = r"(date|time|date_?time|timestamp)(_?(utc|gmt))?|year|month|mon|day|doy|hour"
_CASTS = r"(station|cast|profile|cycle)(_?(id|no|number))?"


class Samples(NamedTuple):
    data: Observations
    level: NDArray  # The nearest, for each row.
    notes: tuple[str, ...] = ()


def checked_levels(levels: Any) -> NDArray:
    depths = np.ravel(np.asarray(levels, np.float64))
    if not depths.size or not np.isfinite(depths).all():
        raise ValueError(f"`levels` must be depths in metres, got {levels}.")
    if (depths < 0).any():
        raise ValueError(
            f"`levels` are depths, positive downwards, and {depths.min():g} is "
            "negative."
        )
    return np.unique(depths)


def nearest_level(data: Observations, levels: NDArray) -> Samples:
    middles = (levels[1:] + levels[:-1]) / 2
    return Samples(data, np.searchsorted(middles, data.metadata["depth"].values))


def at_levels(
    data: Observations,
    levels: NDArray,
    max_gap: float | None,
    apart: list[NDArray],
    carried: Sequence[str] = (),
) -> Samples:
    """A row for each level of each profile, level by level.

    A profile is the rows at one place and time, and with the same labels in `apart`.
    The columns that are `carried` are interpolated as the values are.
    """
    metadata = data.metadata
    profile, first = numbered(*data.positions.values(), *_visits(metadata), *apart)
    gaps = usual_gaps(levels, max_gap)
    columns = [data.values, *([] if data.noise is None else [data.noise])]
    columns += [metadata[name].values for name in carried]
    values = _interpolated(
        profile, metadata["depth"].values, np.array(columns), levels, gaps
    )
    if np.isnan(values[0]).all():
        depth = metadata["depth"]
        raise ValueError(
            f"{data.source}: no profile has a value at any of the `levels`. Its depths "
            f"run from {depth.min().item():g} to {depth.max().item():g} m."
        )
    origin = np.tile(first, levels.size)
    constant = [
        name
        for name, column in metadata.variables.items()
        if name not in ("depth", "sea_pressure")
        and numbered(profile, column.values)[1].size == first.size
    ]
    depth = xarray.Variable("obs", levels.repeat(first.size), metadata["depth"].attrs)
    interpolated = {
        name: xarray.Variable("obs", column.ravel(), metadata[name].attrs)
        for name, column in zip(
            carried, values[len(values) - len(carried) :], strict=True
        )
    }
    sampled = dataclasses.replace(
        data,
        positions={axis: x[origin] for axis, x in data.positions.items()},
        values=values[0].ravel(),
        noise=None if data.noise is None else values[1].ravel(),
        metadata=metadata[constant]
        .isel(obs=origin, missing_dims="ignore")
        .assign(interpolated | {"depth": depth}),
    )
    notes = _on_unused(data, profile, levels)
    return Samples(sampled, np.arange(levels.size).repeat(first.size), notes)


def usual_gaps(depths: NDArray, max_gap: float | None) -> NDArray:
    """Return the most metres that may be bridged at some depths."""
    return 50 + 0.4 * depths if max_gap is None else np.full(depths.shape, max_gap)


def _visits(metadata: xarray.Dataset) -> list[NDArray]:
    """The columns that tell the profiles at one place apart."""

    def called(words: str) -> set[str]:
        return {x for x in map(str, metadata) if re.fullmatch(words, plain(x))}

    times = called(_TIMES) | {*filter(None, [find_time(metadata, ("obs",))])}
    return [metadata[name].values for name in sorted(times or called(_CASTS))]


def _on_unused(
    data: Observations, profile: NDArray, levels: NDArray
) -> tuple[str, ...]:
    """The result has no row for each sample, so their loss would not show."""
    depth, known, notes = data.metadata["depth"].values, np.isfinite(data.values), []
    if lost := np.count_nonzero(known & np.isnan(depth)):
        notes.append(f"{lost:,} values have no usable depth, and were left out.")
    alone = np.bincount(profile)[profile] == 1
    if (alone & known & ~np.isin(depth, levels)).sum() > known.sum() / 2:
        notes.append(
            "Most rows have a place or a time of their own, so they form no profiles, "
            "and only those near a level are used. Give each profile one place and "
            "time, or use `three_d`."
        )
    return tuple(notes)


def _interpolated(
    profile: NDArray, depth: NDArray, columns: NDArray, levels: NDArray, gaps: NDArray
) -> NDArray:
    """On (column, level, profile): linear across a short gap, or else a near sample."""
    known = np.isfinite(depth) & np.isfinite(columns).all(axis=0)
    # One axis holds all the profiles, too far apart to be taken for each other.
    span = 4 * (np.nanmax(depth, initial=0) + levels.max() + gaps.max())
    places, repeat = np.unique((profile * span + depth)[known], return_inverse=True)
    means = [np.bincount(repeat, x[known]) / np.bincount(repeat) for x in columns]
    places, means = (
        np.r_[-span, places, (profile.max() + 2) * span],
        np.pad(means, [(0, 0), (1, 1)]),
    )
    wanted = np.arange(profile.max() + 1) * span + levels[:, None]
    below = np.searchsorted(places, wanted)
    up, down = wanted - places[below - 1], places[below] - wanted
    bridged = up + down <= gaps[:, None]
    share = np.where(bridged, up / (up + down), down < up)
    values = (1 - share) * means[:, below - 1] + share * means[:, below]
    return np.where(
        bridged | (np.minimum(up, down) <= gaps[:, None] / 6), values, np.nan
    )
