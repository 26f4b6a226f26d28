"""Samples that a grid cannot tell apart, merged into visits. This runs on the host.

A site is a quarter of a cell, in one season. All its samples share a part of their
noise: what the grid leaves unresolved there, or the bias of a mooring. A visit is the
samples of one cruise at one site. It becomes one row, so thousands of samples at one
place neither outweigh the others nor slow the fit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from jaxobs._checks import unmasked
from jaxobs.geometry import Grid, Status
from jaxobs.mapping._data import Data, Places

_PARTS = 2  # Of a cell, along each axis.
# Two sites are one if they are within so many cells, and the next is so much farther.
_TWINS, _ALONE = 0.9, 3.0
_BINS = 100  # Across the range of a column that keeps visits apart.
_FAR = 4.0  # Robust standard deviations from its visit, where a sample loses weight.


class Visits(NamedTuple):
    """Which samples form which visits.

    Attributes:
        of_sample: The visit of each sample, or -1 for one that the grid does not reach.
        site, season, cruise: Those of each visit.
        positions: On (axis, visit): the mean position of each visit's site.
    """

    of_sample: NDArray
    site: NDArray
    season: NDArray
    cruise: NDArray
    positions: NDArray

    def mean(self, values: NDArray, weights: NDArray) -> NDArray:
        """Return each visit's weighted mean of some values, or NaN if it has none."""
        total = self.sum(weights)
        sums = self.sum(np.where(weights > 0, values, 0) * weights)
        return sums / np.where(total > 0, total, np.nan)

    def sum(self, values: NDArray) -> NDArray:
        return np.bincount(self.of_sample + 1, values, self.site.size + 1)[1:]

    def sample_weights(self, values: NDArray) -> NDArray:
        """Return 1 for each sample, or less if it is far from its visit's others."""
        is_known = np.isfinite(values) & (self.of_sample >= 0)
        visit, weights = self.of_sample[is_known], np.zeros(values.size)
        off = np.abs(values[is_known] - _medians(visit, values[is_known]))
        is_repeated = np.bincount(visit)[visit] > 1
        # Three samples that happen to be close say little, and rounded ones may tie.
        usual = np.median(off[is_repeated & (off > 0)]) if off.any() else 1.0
        bound = _FAR * 1.4826 * np.maximum(_medians(visit, off), usual)
        weights[is_known] = (bound / np.maximum(off, bound)) ** 2
        return weights

    def data(
        self,
        grid: Grid,
        values: ArrayLike,
        *,
        noise: ArrayLike = 1.0,
        covariates: ArrayLike | None = None,
        phase: ArrayLike = 0.0,
        time: ArrayLike = 0.0,
        component: ArrayLike = 0,
        bearing: ArrayLike | None = None,
        limit: ArrayLike = np.nan,
        is_above: ArrayLike = False,
        sample_weights: NDArray | None = None,
        size: int | None = None,
    ) -> Data:
        """Return the visits as rows of data.

        Args:
            grid: The grid that the visits were found on.
            values, noise, covariates, phase, time, component, bearing: Those of the
                samples, as `Places` and `Data` take them.
            limit, is_above: Likewise. A visit is beyond a limit if all its samples are.
            sample_weights: By default, those that `sample_weights` gives.
            size: Pad the rows to so many, with missing ones.
        """
        values = np.asarray(unmasked(values), float)
        noise, phase, limit = (
            np.broadcast_to(x, values.shape) for x in (noise, phase, limit)
        )
        weights = (
            self.sample_weights(values) if sample_weights is None else sample_weights
        )
        precision = np.where(np.isfinite(values + noise), weights / noise, 0)
        count = self.sum(np.where(precision > 0, weights, 0))
        means = self.mean(values, precision)
        squares = self.mean(
            (values - np.r_[means, np.nan][self.of_sample]) ** 2, precision
        )

        def padded(column: NDArray, fill: float) -> NDArray:
            column = np.where(np.isnan(column), fill, column)
            margins = [(0, (size or len(column)) - len(column))] + [(0, 0)] * (
                column.ndim - 1
            )
            return np.pad(column, margins, constant_values=fill)

        def of_sites(column: ArrayLike) -> NDArray:
            samples = np.where(self.of_sample < 0, 0, column)
            counts = self.sum(np.ones(samples.size))
            sums, counts = (
                np.bincount(self.site, x) for x in (self.sum(samples), counts)
            )
            return padded((sums / counts)[self.site], 0)

        above = self.mean(np.broadcast_to(is_above, values.shape), precision)
        if covariates is not None:
            columns = [self.mean(x, precision) for x in np.asarray(covariates).T]
            covariates = padded(np.reshape(columns, (len(columns), count.size)).T, 0)
        places = Places(
            grid.interpolation(*padded(self.positions.T, np.nan).T),
            season=padded(self.season, 0),
            cruise=padded(self.cruise, -1),
            covariates=covariates,
            noise=padded(self.mean(noise, precision), 1),
            phase=padded(self.mean(phase, precision), 0),
            time=of_sites(time),
            component=of_sites(component).round(),
            bearing=None if bearing is None else of_sites(bearing),
        )
        return Data(
            places,
            padded(means, np.nan),
            site=padded(self.site, 0),
            count=padded(np.maximum(count, 1), 1),
            scatter=padded(squares * count / np.maximum(count - 1, 0.5), 0),
            limit=padded(
                np.where(above % 1, np.nan, self.mean(limit, precision)), np.nan
            ),
            is_above=padded(above, 0) == 1,
        )


def find_visits(
    grid: Grid,
    *positions: ArrayLike,
    season: ArrayLike = 0,
    cruise: ArrayLike = -1,
    apart: Sequence[ArrayLike] = (),
    kind: ArrayLike = 0,
    merge: bool = True,
) -> Visits:
    """Group samples into visits.

    Args:
        grid, positions: As for `Grid.interpolation`.
        season, cruise: Those of each sample, as `Places` takes them.
        apart: Columns, such as covariates, in which a visit's samples must be alike.
        kind: A whole number that a site's samples must share, such as their component
            or their day.
        merge: If false, every sample is a site of its own.

    >>> grid = Grid.cartesian([0.0, 10, 20])
    >>> visits = find_visits(grid, [1.0, 17, 1.2, 1.1], cruise=[0, 0, 0, 1])
    >>> visits.of_sample.tolist(), visits.site.tolist()
    ([0, 2, 0, 1], [0, 0, 1])
    """
    points = np.array(unmasked(positions), float)
    season, cruise = (np.broadcast_to(x, points[0].shape) for x in (season, cruise))
    H = grid.interpolation(*points)
    is_placed = (np.asarray(H.status) == Status.USED) & (season >= 0)
    points, season, cruise = points[:, is_placed], season[is_placed], cruise[is_placed]
    site = np.arange(season.size)
    if merge:
        kind = np.broadcast_to(kind, is_placed.shape)[is_placed]
        cells = np.asarray(H.in_nodes).T[:, is_placed]
        site = _sites(cells, _numbered(season, kind)[0])
    bins = [_binned(np.asarray(column, float)[is_placed]) for column in apart]
    visit, first = _numbered(site, cruise, *bins)
    of_sample = np.full(is_placed.size, -1)
    of_sample[is_placed] = visit
    centres = _centres(grid, points, site)[:, site[first]]
    return Visits(of_sample, site[first], season[first], cruise[first], centres)


def _binned(values: NDArray) -> NDArray:
    if not values.size:
        return values
    return np.round(_BINS * (values - values.min()) / (np.ptp(values) or 1))


def _is_at_sea(grid: Grid, points: NDArray) -> NDArray:
    return np.asarray(grid.interpolation(*points).status) == Status.USED


def _sites(cells: NDArray, season: NDArray) -> NDArray:
    parts = np.floor(_PARTS * cells + 1e-6).astype(int)
    site, first = _numbered(season, *parts)
    if first.size < 2:
        return site
    # A copy whose position was rounded may have fallen across a border.
    centres = np.array([np.bincount(site, x) / np.bincount(site) for x in cells])
    centres = np.c_[centres.T, season[first]]
    distances, neighbours = KDTree(centres).query(centres, 3)
    nearest, (_, apart, to_next) = np.asarray(neighbours)[:, 1], np.transpose(distances)
    numbers = np.arange(first.size)
    are_twins = (nearest[nearest] == numbers) & (apart < _TWINS)
    are_twins &= _ALONE * apart < np.minimum(to_next, to_next[nearest])
    return _numbered(np.where(are_twins, np.minimum(numbers, nearest), numbers)[site])[
        0
    ]


def _centres(grid: Grid, points: NDArray, site: NDArray) -> NDArray:
    """Return each site's mean position, or its first sample's if that is on land."""
    first = points[:, _numbered(site)[1]]
    apart = points - first[:, site]
    for axis, period in enumerate(grid.frame.periods):
        if period := 360 if grid.frame.spherical and axis == 0 else period:
            apart[axis] = (apart[axis] + period / 2) % period - period / 2
    means = first + [np.bincount(site, x) / np.bincount(site) for x in apart]
    return np.where(_is_at_sea(grid, means), means, first)


def _numbered(*columns: NDArray) -> tuple[NDArray, NDArray]:
    """Return a number for each distinct row of the columns, and a row that has it."""
    order = np.lexsort(columns[::-1])
    is_new = np.diff(np.array(columns)[:, order], prepend=-np.inf).any(axis=0)
    numbers = np.empty(order.size, int)
    numbers[order] = is_new.cumsum() - 1
    return numbers, order[is_new]


def _medians(group: NDArray, values: NDArray) -> NDArray:
    """Return the median of each value's group."""
    ordered, counts = values[np.lexsort((values, group))], np.bincount(group)
    start, count = (counts.cumsum() - counts)[group], counts[group]
    return (ordered[start + (count - 1) // 2] + ordered[start + count // 2]) / 2
