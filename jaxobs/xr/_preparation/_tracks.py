"""Smoothing and subsampling along the tracks of a satellite or a ship."""

import math

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray
from scipy import sparse

from jaxobs.geometry._distance import on_sphere
from jaxobs.xr._common import in_seconds, times_of

_APART = ("type", "platform", "station", "track", "pass", "cycle")
_PAUSE = 10  # Usual steps of time, after which a new track starts.


def seconds(rows: xarray.Dataset) -> NDArray:
    if (times := times_of(rows)) is None:
        return np.zeros(rows.sizes["obs"])
    return in_seconds(times)


def has_profiles(rows: xarray.Dataset) -> bool:
    return "depth" in rows and float(rows["depth"].max() - rows["depth"].min()) > 10


def _along(rows: xarray.Dataset, length: float) -> tuple[NDArray, NDArray, NDArray]:
    """The rows in order; and in that order, their tracks, and their km along them."""
    if has_profiles(rows):
        raise ValueError("Tracks must lie at one depth, and these span over 10 m.")
    labels = [
        pandas.factorize(rows[name].values, sort=True)[0]
        for name in _APART
        if name in rows.variables
    ]
    times = seconds(rows)
    order = np.lexsort((times, *labels))
    points = on_sphere(np.c_[rows["longitude"], rows["latitude"]][order])
    steps, waits = (
        np.linalg.norm(np.diff(points, axis=0), axis=1),
        np.diff(times[order]),
    )
    ends = ~(steps <= length)
    for label in labels:
        ends |= np.diff(label[order]) != 0
    if (moving := waits[~ends & (waits > 0)]).size:
        ends |= waits > _PAUSE * np.median(moving)
    if ends.mean() > 0.9:
        raise ValueError(
            f"The observations do not lie along tracks at under {length:g} km apart. "
            "Give each track's rows in order, or their times and a `track` column."
        )
    track = np.r_[0, ends.cumsum()]
    distance = np.r_[0, np.where(ends, 0, steps).cumsum()]
    return order, track, distance - distance[np.searchsorted(track, track)]


def low_pass(rows: xarray.Dataset, wavelength: float) -> sparse.csr_array:
    """The Gaussian filter that halves the amplitude at that wavelength."""
    order, track, distance = _along(rows, wavelength)
    std = wavelength * math.sqrt(math.log(2) / 2) / math.pi
    place = distance + track * (distance.max() + 10 * std)
    start, stop = (np.searchsorted(place, place + k * std) for k in (-4, 4))
    row = np.repeat(np.arange(place.size), stop - start)
    column = np.arange(row.size) - np.searchsorted(row, row) + start[row]
    weights = np.exp(-0.5 * ((distance[row] - distance[column]) / std) ** 2)
    weights /= np.bincount(row, weights)[row]
    return sparse.csr_array((weights, (order[row], order[column])))


def spaced(rows: xarray.Dataset, spacing: float) -> NDArray:
    """Whether each is the first in its stretch of track."""
    order, track, distance = _along(rows, 2 * spacing)
    stretch = np.floor(distance / spacing + 1e-3)
    kept = np.empty(order.size, bool)
    kept[order] = np.r_[True, (np.diff(track) != 0) | (np.diff(stretch) != 0)]
    return kept
