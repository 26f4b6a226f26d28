"""Each group's covariances against distance or lag, summed as the files pass.

A *cell* is a set of rows that may be paired with each other, such as those of one group
at one level in one cycle.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs._stats import Moments
from jaxobs.estimate._binned import BinnedMoments, bin_by_point
from jaxobs.geometry import Pairs
from jaxobs.xr._common import numbered, padded, round_size
from jaxobs.xr._diagnosis._accumulators._block_moments import (
    MOST_BLOCKS,
    BlockMoments,
    best_blocks,
)
from jaxobs.xr._diagnosis._rows import Rows

FEWEST_ROWS = 100  # Of a group in a file, for its pairs to be worth keeping.

# The bins' edges, as shares of the longest separation. Each is root 2 as far as the one
# before. Points that coincide are in no bin.
_EDGE_SHARES = np.r_[2.0**-14, 2 ** (np.arange(-15, 1) / 2)]
_BATCH_ROWS = 2**14
_MOST_IN_A_CELL = 10_000


class PairingRule(NamedTuple):
    """How to pair the rows of one dataset. The fields are arguments of `Pairs`.

    Attributes:
        edges: The edges of the bins.
        spherical: Whether the positions are longitudes and latitudes.
        period: The period of the first axis, if it wraps round.
        hours: Each row's time, if only rows that are close in time may be paired.
        max_lag: The most hours by which a pair's times may then differ.
    """

    edges: NDArray
    spherical: bool = False
    period: float | None = None
    hours: NDArray | None = None
    max_lag: float | None = None

    def pairs_of(self, chosen: NDArray, positions: NDArray, within: NDArray) -> Pairs:
        """Pair the `chosen` rows that share a label `within`, at a round size."""
        size = round_size(chosen.size)
        hours = None if self.hours is None else padded(self.hours[chosen], size, np.nan)
        return Pairs(
            padded(positions[chosen], size, np.nan),
            self.edges,
            spherical=self.spherical,
            period=self.period,
            within=padded(within[chosen], size),
            time=hours,
            max_lag=self.max_lag,
        )


class GroupBins(NamedTuple):
    """The pairs of one group, by block and bin.

    Attributes:
        group: The group's number.
        departures: The moments of O-B with O-B.
        products: The moments of O-A with O-B, or None if the group has no O-A.
    """

    group: int
    departures: BinnedMoments
    products: BinnedMoments | None


class Separations:
    """The moments of each group's pairs of rows, in bins of their separation.

    Each block has moments of shape (3, bin). They are those of O-B with O-B, of O-A
    with O-B, and of the separation. The blocks are kept both by cycle and by box.

    Attributes:
        edges: The edges of the bins, of which the last is the `reach`.
    """

    def __init__(self, reach: float) -> None:
        self.edges = reach * _EDGE_SHARES
        self._by_cycle = BlockMoments()
        self._by_box = BlockMoments()

    def add(
        self,
        rows: Rows,
        positions: NDArray,
        within: list[NDArray],
        pairing: PairingRule,
    ) -> None:
        """Pair the rows that share a group and each label of `within`."""
        cell, _ = numbered(rows.group, *within)
        is_usable = np.bincount(rows.group)[rows.group] >= FEWEST_ROWS
        is_usable &= np.isfinite(positions).all(axis=1)
        before, after = rows["departure"], rows["analysis_departure"]
        for batch in _batches_of_cells(cell, np.flatnonzero(is_usable)):
            pairs = pairing.pairs_of(batch, positions, within=cell)
            departures = padded((before[batch], after[batch]), pairs.size, np.nan)
            parts = _moments_by_point(pairs, *departures).take(slice(batch.size))
            self._by_cycle.add_moments(rows.group[batch], rows.cycle[batch], parts)
            self._by_box.add_moments(rows.group[batch], rows.place[batch], parts)

    def by_group(self, num_groups: int) -> Iterator[GroupBins]:
        """Yield the bins of each group that has any pair."""
        if not self._by_cycle:
            return
        table, _ = best_blocks([self._by_cycle, self._by_box], num_groups)
        for group in np.unique(table.group).tolist():
            parts = padded(table.parts.take(table.group == group), MOST_BLOCKS)
            squares, products, separation = (
                parts.take(slice(None), k) for k in range(3)
            )
            if not squares.size[:, 1:].any():
                continue
            of_departures = BinnedMoments(squares, separation.mean_a * squares.size)
            of_products = None
            if products.size.any():
                of_products = BinnedMoments(products, separation.mean_a * products.size)
            yield GroupBins(group, of_departures, of_products)


def bin_weights(count: NDArray) -> Any:
    """Weight the bins by their pairs, until those are too many to be independent.

    The first `count` is that of the points, and no weight is larger.
    """
    num_points, num_pairs = count[0], count[1:]
    return num_pairs * num_points / np.maximum(num_pairs + num_points, 1)


def thinned(cell: NDArray, rows: NDArray, most: int) -> NDArray:
    """Choose at random up to `most` of the `rows` in each cell, in order of cell."""
    rows = np.random.default_rng(0).permutation(rows)
    place_in_cell = pandas.Series(rows).groupby(cell[rows]).cumcount().to_numpy()
    rows = rows[place_in_cell < most]
    return rows[np.lexsort((rows, cell[rows]))]


def _batches_of_cells(cell: NDArray, rows: NDArray) -> Iterator[NDArray]:
    """Yield the `rows` in batches of whole cells, or nothing if no two share a cell."""
    rows = thinned(cell, rows, _MOST_IN_A_CELL)
    cells = cell[rows]
    if not (np.diff(cells) == 0).any():
        return
    start = 0
    while start < rows.size:
        stop = start + _BATCH_ROWS
        if stop < rows.size:  # The cell that would be cut goes into the next batch.
            stop = np.searchsorted(cells, cells[stop])
        yield rows[start:stop]
        start = stop


def _moments_by_point(pairs: Pairs, before: Any, after: Any) -> Moments:
    """Return the moments that `Separations` keeps, with shape (point, 3, bin)."""
    # Groups differ in their units, so no one mean suits them all, and none is removed.
    squares, distances = jax.device_get(bin_by_point(pairs, before, None, False))
    if np.isfinite(after).any():
        products = jax.device_get(bin_by_point(pairs, after, before, False).parts)
    else:
        products = jax.tree.map(np.zeros_like, squares)
    mean = distances / np.maximum(squares.size, 1)
    separation = Moments._make([squares.size, mean, mean, np.zeros_like(mean)])
    return jax.tree.map(
        lambda *fields: np.stack(fields, axis=1), squares, products, separation
    )
