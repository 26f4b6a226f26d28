"""Smoothing and subsampling along the tracks of a satellite or a ship."""

import math
from typing import NamedTuple

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray
from scipy import sparse

from jaxobs.geometry._distance import on_sphere
from jaxobs.xr._common import in_seconds, times_of

# Rows that differ in any of these columns are on different tracks.
_TRACK_LABELS = ("type", "platform", "station", "track", "pass", "cycle")
_PAUSE = 10  # After this many usual steps of time, a new track starts.


class _Tracks(NamedTuple):
    """Rows sorted into tracks. `track` and `distance` are in the sorted order."""

    order: NDArray  # The indices that sort the rows.
    track: NDArray  # The number of each row's track.
    distance: NDArray  # How far it is from the start of its track, in km.


def seconds(rows: xarray.Dataset) -> NDArray:
    """Return each row's time in seconds, or zeros if the rows have no times."""
    if (times := times_of(rows)) is None:
        return np.zeros(rows.sizes["obs"])
    return in_seconds(times)


def has_profiles(rows: xarray.Dataset) -> bool:
    """Say whether the rows' depths span more than 10 m."""
    return "depth" in rows and float(rows["depth"].max() - rows["depth"].min()) > 10


def _find_tracks(rows: xarray.Dataset, longest_step: float) -> _Tracks:
    """Sort the rows into tracks, and refuse rows that do not lie along any.

    A track ends where a label changes, at a pause, or at a jump of over `longest_step`
    km.
    """
    if has_profiles(rows):
        raise ValueError("Tracks must lie at one depth, and these span over 10 m.")
    labels = [
        pandas.factorize(rows[name].values, sort=True)[0]
        for name in _TRACK_LABELS
        if name in rows.variables
    ]
    times = seconds(rows)
    order = np.lexsort((times, *labels))
    points = on_sphere(np.c_[rows["longitude"], rows["latitude"]][order])
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    waits = np.diff(times[order])
    ends_track = ~(steps <= longest_step)
    for label in labels:
        ends_track |= np.diff(label[order]) != 0
    if (usual_waits := waits[~ends_track & (waits > 0)]).size:
        ends_track |= waits > _PAUSE * np.median(usual_waits)
    if ends_track.mean() > 0.9:
        raise ValueError(
            f"The observations do not lie along tracks at under {longest_step:g} km "
            "apart. Give each track's rows in order, or their times and a `track` "
            "column."
        )
    track = np.r_[0, ends_track.cumsum()]
    distance = np.r_[0, np.where(ends_track, 0, steps).cumsum()]
    track_start = distance[np.searchsorted(track, track)]
    return _Tracks(order, track, distance - track_start)


def low_pass(rows: xarray.Dataset, wavelength: float) -> sparse.csr_array:
    """Return the Gaussian filter along tracks that halves waves of that length in km.

    It is a matrix on (row, row), of which each row sums to 1.
    """
    order, track, distance = _find_tracks(rows, wavelength)
    std = wavelength * math.sqrt(math.log(2) / 2) / math.pi
    # The tracks are laid on one line, too far apart for the filter to join them.
    place = distance + track * (distance.max() + 10 * std)
    start = np.searchsorted(place, place - 4 * std)
    stop = np.searchsorted(place, place + 4 * std)
    row = np.repeat(np.arange(place.size), stop - start)
    column = np.arange(row.size) - np.searchsorted(row, row) + start[row]
    weights = np.exp(-0.5 * ((distance[row] - distance[column]) / std) ** 2)
    weights /= np.bincount(row, weights)[row]
    return sparse.csr_array((weights, (order[row], order[column])))


def spaced(rows: xarray.Dataset, spacing: float) -> NDArray:
    """Mark the first row in each stretch of track that is `spacing` km long."""
    order, track, distance = _find_tracks(rows, 2 * spacing)
    stretch = np.floor(distance / spacing + 1e-3)
    kept = np.empty(order.size, bool)
    kept[order] = np.r_[True, (np.diff(track) != 0) | (np.diff(stretch) != 0)]
    return kept
