"""Samples that a grid cannot tell apart, merged into visits. This runs on the host.

A *site* is a quarter of a cell, in one season. All its samples share a part of their
noise: what the grid leaves unresolved there, or the bias of a mooring. A *visit* is the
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

_SITES_PER_CELL = 2  # Along each axis.
# Two sites are one if they are within so many cells of each other, and any third is so
# many times as far.
_TWIN_CELLS, _TWIN_ISOLATION = 0.9, 3.0
_BINS = 100  # Across the range of a column that keeps visits apart.
# A sample loses weight beyond so many robust standard deviations from its visit.
_OUTLYING = 4.0
_STD_PER_MEDIAN_DEVIATION = 1.4826  # For a Gaussian.


class Visits(NamedTuple):
    """Which samples form which visits, as `find_visits` returns it.

    A site is a quarter of a grid cell in one season, and a visit is the samples that
    one cruise took at one site. The method `data` makes each visit one row of `Data`.

    Attributes:
        of_sample: The number of each sample's visit, of shape `(sample,)`. It is -1 for
            a sample that the grid does not reach.
        site: The number of each visit's site, of shape `(visit,)`.
        season: The season of each visit.
        cruise: The cruise of each visit.
        positions: The mean position of each visit's site, of shape `(axis, visit)`.

    Examples:
        Three samples at one place become one row, which holds their mean.

        >>> from jaxobs import geometry, mapping
        >>> grid = geometry.Grid.cartesian(range(19))
        >>> visits = mapping.find_visits(grid, [4.1, 4.2, 4.1, 14.0])
        >>> data = visits.data(grid, [38.0, 38.5, 39.0, 37.0])
        >>> data.values.tolist(), data.count.tolist()
        ([38.5, 37.0], [3.0, 1.0])
    """

    of_sample: NDArray
    site: NDArray
    season: NDArray
    cruise: NDArray
    positions: NDArray

    def sum(self, values: NDArray) -> NDArray:
        """Sum the values of each visit's samples."""
        # The first bin takes the samples that are in no visit.
        return np.bincount(self.of_sample + 1, values, self.site.size + 1)[1:]

    def mean(self, values: NDArray, weights: NDArray) -> NDArray:
        """Return each visit's weighted mean of some values, or NaN if it has none."""
        total = self.sum(weights)
        sums = self.sum(np.where(weights > 0, values, 0) * weights)
        return sums / np.where(total > 0, total, np.nan)

    def at_samples(self, column: ArrayLike) -> NDArray:
        """Return each sample's entry of a visits' column, or NaN if it is in none."""
        return np.append(column, np.nan)[self.of_sample]

    def sample_weights(self, values: NDArray) -> NDArray:
        """Return 1 for each sample, or less if it is far from its visit's others.

        A sample with no value, or in no visit, gets 0.
        """
        is_known = np.isfinite(values) & (self.of_sample >= 0)
        visit = self.of_sample[is_known]
        deviations = np.abs(values[is_known] - _group_medians(visit, values[is_known]))
        # Three samples that happen to be close say little, and rounded ones may tie. So
        # a visit's spread is at least the usual one of all the visits.
        usual = 1.0
        if deviations.any():
            is_repeated = np.bincount(visit)[visit] > 1
            usual = np.median(deviations[is_repeated & (deviations > 0)])
        spread = np.maximum(_group_medians(visit, deviations), usual)
        bound = _OUTLYING * _STD_PER_MEDIAN_DEVIATION * spread
        weights = np.zeros(values.size)
        weights[is_known] = (bound / np.maximum(deviations, bound)) ** 2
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
        """Return the visits as rows of data, each the weighted mean of its samples.

        The arguments from `noise` to `is_above` describe the samples as `Places` and
        `Data` describe rows. All but `covariates` may be one number for every sample.

        Args:
            grid: The grid that the visits were found on.
            values: The samples' values, of shape `(sample,)`. NaN means missing.
            noise: A factor on the noise variance of each sample.
            covariates: The covariates' values, of shape `(sample, covariate)`. By
                default they are interpolated from the model's fields.
            phase: The time from the middle of its season, in quarters of a year.
            time: For a model with a timeline, the time in days.
            component: For a pair or a vector, 0 or 1.
            bearing: For a vector, the direction of the speed, in degrees from north.
            limit: For a sample that was below a detection limit, that limit, and
                otherwise NaN. A visit is beyond a limit if all its samples are.
            is_above: Marks the samples that were above their `limit` instead.
            sample_weights: How much each sample counts within its visit. By default it
                is 1, or less for a sample that is far from its visit's others.
            size: Pad the rows to so many with missing ones, so that tables of different
                lengths share their compiled programs. By default none are added.

        Returns:
            One row for each visit, with its `site`, `count` and `scatter`.
        """
        values = np.asarray(unmasked(values), float)
        if sample_weights is None:
            sample_weights = self.sample_weights(values)
        noise = np.broadcast_to(noise, values.shape)
        precision = np.where(np.isfinite(values + noise), sample_weights / noise, 0)

        def visit_means(column: ArrayLike) -> NDArray:
            return self.mean(np.broadcast_to(column, values.shape), precision)

        def as_rows(column: NDArray, fill: float) -> NDArray:
            return _fill_and_pad(column, size, fill)

        count = self.sum(np.where(precision > 0, sample_weights, 0))
        means = visit_means(values)
        squares = visit_means((values - self.at_samples(means)) ** 2)
        scatter = squares * count / np.maximum(count - 1, 0.5)
        # A visit with samples beyond both of two bounds is beyond neither.
        share_above = visit_means(is_above)
        is_on_one_side = (share_above == 0) | (share_above == 1)
        limits = np.where(is_on_one_side, visit_means(limit), np.nan)

        if covariates is not None:
            columns = [visit_means(column) for column in np.asarray(covariates).T]
            covariates = as_rows(np.reshape(columns, (len(columns), count.size)).T, 0)
        if bearing is not None:
            bearing = as_rows(self._site_means(bearing), 0)
        places = Places(
            grid.interpolation(*as_rows(self.positions.T, np.nan).T),
            season=as_rows(self.season, 0),
            cruise=as_rows(self.cruise, -1),
            covariates=covariates,
            noise=as_rows(visit_means(noise), 1),
            phase=as_rows(visit_means(phase), 0),
            # The rows of a site must agree in these.
            time=as_rows(self._site_means(time), 0),
            component=as_rows(self._site_means(component), 0).round(),
            bearing=bearing,
        )
        return Data(
            places,
            as_rows(means, np.nan),
            site=as_rows(self.site, 0),
            count=as_rows(np.maximum(count, 1), 1),
            scatter=as_rows(scatter, 0),
            limit=as_rows(limits, np.nan),
            is_above=as_rows(share_above, 0) == 1,
        )

    def _site_means(self, column: ArrayLike) -> NDArray:
        """Return, for each visit, the mean of a samples' column over its whole site."""
        samples = np.where(self.of_sample < 0, 0, column)
        sums = np.bincount(self.site, self.sum(samples))
        counts = np.bincount(self.site, self.sum(np.ones(samples.size)))
        return (sums / counts)[self.site]


def find_visits(
    grid: Grid,
    *positions: ArrayLike,
    season: ArrayLike = 0,
    cruise: ArrayLike = -1,
    apart: Sequence[ArrayLike] = (),
    kind: ArrayLike = 0,
    merge: bool = True,
) -> Visits:
    """Group the samples that a grid cannot tell apart into visits.

    A site is a quarter of a grid cell in one season, and its samples share a part of
    their noise. A visit is the samples that one cruise took at one site. Each visit
    becomes one row of data, so the thousands of samples of a mooring neither outweigh
    the others nor slow the fit. This runs in NumPy, and so outside `jit`.

    Args:
        grid: The grid of the map.
        *positions: The samples' coordinates, as for `Grid.interpolation`: one array of
            shape `(sample,)` for each axis.
        season: The number of each sample's map, from 0. A sample with a negative one
            joins no visit.
        cruise: The number of each sample's cruise, from 0, or by default -1 for none.
        apart: Columns, such as covariates, in which a visit's samples must be alike, to
            a hundredth of the column's range.
        kind: A whole number that a site's samples must share, such as their component
            or their day.
        merge: If false, every sample is a site of its own.

    Returns:
        The visit of each sample, with a method `data` that gives the rows.

    Examples:
        Three samples are near x = 1, but the last is from another cruise. It shares
        the others' site, and not their visit.

        >>> from jaxobs import geometry, mapping
        >>> grid = geometry.Grid.cartesian([0.0, 10, 20])
        >>> visits = mapping.find_visits(grid, [1.0, 17, 1.2, 1.1], cruise=[0, 0, 0, 1])
        >>> visits.of_sample.tolist(), visits.site.tolist()
        ([0, 2, 0, 1], [0, 0, 1])
    """
    points = np.array(unmasked(positions), float)
    shape = points[0].shape
    H = grid.interpolation(*points)
    is_placed = np.asarray(H.status) == Status.USED
    is_placed &= np.broadcast_to(season, shape) >= 0

    def of_placed(column: ArrayLike) -> NDArray:
        return np.broadcast_to(column, shape)[is_placed]

    season = of_placed(season)
    cruise = of_placed(cruise)
    if merge:
        group, _ = _number_rows(season, of_placed(kind))
        site = _find_sites(np.asarray(H.in_nodes).T[:, is_placed], group)
    else:
        site = np.arange(season.size)
    bins = [_bin_numbers(np.asarray(column, float)[is_placed]) for column in apart]
    visit, first_sample = _number_rows(site, cruise, *bins)
    of_sample = np.full(is_placed.size, -1)
    of_sample[is_placed] = visit
    centres = _site_centres(grid, points[:, is_placed], site)
    return Visits(
        of_sample=of_sample,
        site=site[first_sample],
        season=season[first_sample],
        cruise=cruise[first_sample],
        positions=centres[:, site[first_sample]],
    )


def _find_sites(in_cells: NDArray, group: NDArray) -> NDArray:
    """Number the samples' sites, given their positions in cells on (axis, sample).

    Samples of different groups never share a site.
    """
    quarters = np.floor(_SITES_PER_CELL * in_cells + 1e-6).astype(int)
    site, first_sample = _number_rows(group, *quarters)
    if first_sample.size < 2:
        return site
    # A copy whose position was rounded may have fallen across a border. So join two
    # sites that are each other's nearest, and are close together and far from others.
    centres = np.column_stack([*_group_means(site, in_cells), group[first_sample]])
    distances, neighbours = KDTree(centres).query(centres, 3)
    _, to_nearest, to_next = np.transpose(distances)
    nearest = np.asarray(neighbours)[:, 1]
    numbers = np.arange(first_sample.size)
    is_twin = (nearest[nearest] == numbers) & (to_nearest < _TWIN_CELLS)
    is_twin &= _TWIN_ISOLATION * to_nearest < np.minimum(to_next, to_next[nearest])
    merged = np.where(is_twin, np.minimum(numbers, nearest), numbers)
    site, _ = _number_rows(merged[site])
    return site


def _site_centres(grid: Grid, points: NDArray, site: NDArray) -> NDArray:
    """Return each site's mean position, or its first sample's if that is on land."""
    _, first_sample = _number_rows(site)
    first = points[:, first_sample]
    shifts = points - first[:, site]
    for axis, period in enumerate(grid.frame.periods):
        if grid.frame.spherical and axis == 0:
            period = 360  # Even on a regional grid, longitudes may differ by turns.
        if period:
            shifts[axis] = (shifts[axis] + period / 2) % period - period / 2
    means = first + _group_means(site, shifts)
    is_at_sea = np.asarray(grid.interpolation(*means).status) == Status.USED
    return np.where(is_at_sea, means, first)


def _bin_numbers(values: NDArray) -> NDArray:
    if not values.size:
        return values
    return np.round(_BINS * (values - values.min()) / (np.ptp(values) or 1))


def _number_rows(*columns: NDArray) -> tuple[NDArray, NDArray]:
    """Number the distinct rows of some columns, and give the first row of each."""
    order = np.lexsort(columns[::-1])
    is_new = np.diff(np.array(columns)[:, order], prepend=-np.inf).any(axis=0)
    numbers = np.empty(order.size, int)
    numbers[order] = is_new.cumsum() - 1
    return numbers, order[is_new]


def _group_means(group: NDArray, columns: NDArray) -> NDArray:
    """Return each group's mean of some columns, on (column, group)."""
    counts = np.bincount(group)
    return np.array([np.bincount(group, column) / counts for column in columns])


def _group_medians(group: NDArray, values: NDArray) -> NDArray:
    """Return, for each value, the median of its group."""
    ordered = values[np.lexsort((values, group))]
    counts = np.bincount(group)
    start = (counts.cumsum() - counts)[group]
    count = counts[group]
    return (ordered[start + (count - 1) // 2] + ordered[start + count // 2]) / 2


def _fill_and_pad(column: NDArray, size: int | None, fill: float) -> NDArray:
    """Put `fill` in place of NaN, and pad the first axis with it to any `size`."""
    column = np.where(np.isnan(column), fill, column)
    margins = [(0, 0)] * column.ndim
    margins[0] = 0, (size or len(column)) - len(column)
    return np.pad(column, margins, constant_values=fill)
