"""One instrument's covariances between channels, summed as the files pass.

A *report* is the set of channels that the instrument measured at one place and time.
"""

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs._stats import Moments, moments
from jaxobs.covariance import correlation
from jaxobs.estimate import CovarianceEstimate
from jaxobs.estimate._desroziers import matrices_from_moments, matrix_moments
from jaxobs.estimate._hollingsworth import FEWEST_BINS, FEWEST_PAIRS
from jaxobs.estimate._hollingsworth_matrix import (
    BinnedChannels,
    bin_channels,
    fit_channel_bins,
)
from jaxobs.geometry._labels import members_by_group
from jaxobs.xr._common import numbered, padded, round_size
from jaxobs.xr._diagnosis._accumulators._separations import (
    FEWEST_ROWS,
    PairingRule,
    bin_weights,
    thinned,
)
from jaxobs.xr._diagnosis._rows import Rows

_BLOCKS = 16
_MOST_PAIRED = 2**18  # Reports times channels, in one file.


class Instrument:
    """The sums behind one instrument's matrices.

    Each file's reports are cut into patches, which add to a fixed set of blocks.

    Attributes:
        channels: The channels that have been seen so far, in ascending order.
        products: The moments for Desroziers' matrices, with shape (block, 3, channel,
            channel), or None if no report has O-A.
        pairs: The sums for Hollingsworth and Lönnberg's, or None if none was paired.
    """

    def __init__(self) -> None:
        self.channels = np.zeros(0)
        self.products: Moments | None = None
        self.pairs: BinnedChannels | None = None

    def add(self, rows: Rows, chosen: NDArray, pairing: PairingRule | None) -> None:
        """Add the `chosen` rows of a file, and pair their reports if given a rule."""
        channel = rows["channel"][chosen]
        self._add_channels(channel)
        column = np.searchsorted(self.channels, channel)
        report, firsts = numbered(rows.cycle[chosen], rows.columns["report"][chosen])
        first_rows = chosen[firsts]  # One row stands for each report's place and time.
        _, distinct_entries = numbered(report, column)
        if distinct_entries.size < chosen.size:
            raise ValueError(
                f"{rows.source.name}: a report holds one channel "
                "twice. Group by what tells them apart as well."
            )
        before, after = np.full((2, first_rows.size, self.channels.size), np.nan)
        before[report, column] = rows["departure"][chosen]
        after[report, column] = rows["analysis_departure"][chosen]
        if np.isfinite(after).any():
            order = np.lexsort((rows.place[first_rows], rows.cycle[first_rows]))
            self._add_products(before, after, rank=np.argsort(order))
        if pairing is not None and first_rows.size >= FEWEST_ROWS:
            self._add_pairs(before, rows, first_rows, pairing)

    def estimates(self, remove_mean: bool) -> dict[str, CovarianceEstimate]:
        """Return the matrices that the sums support, by their names in the result."""
        by_name = {}
        if self.products is not None:
            matrices = matrices_from_moments(self.products, remove_mean)
            by_name["desroziers"] = matrices.observation
            by_name["desroziers_background"] = matrices.background
        pairs = self.pairs
        if pairs is not None and (pairs.count[1:] >= FEWEST_PAIRS).sum() >= FEWEST_BINS:
            weights = bin_weights(np.asarray(pairs.count))
            model = correlation("exponential")
            matrices = fit_channel_bins(pairs, weights, model, remove_mean)
            by_name["hollingsworth_lonnberg"] = matrices.observation
            by_name["hollingsworth_lonnberg_background"] = matrices.background
        return jax.device_get(by_name)

    def _add_channels(self, channels: NDArray) -> None:
        """Give any channel that is new an empty row and column in every matrix."""
        known = self.channels
        self.channels = np.union1d(known, channels)
        size = self.channels.size
        if size == known.size:
            return
        places = np.searchsorted(self.channels, known)

        def widened(field: NDArray) -> NDArray:
            wider = np.zeros((*field.shape[:-2], size, size))
            wider[..., places[:, None], places] = field
            return wider

        self.products = jax.tree.map(widened, self.products)
        if self.pairs is not None:
            parts = jax.tree.map(widened, self.pairs.parts)
            self.pairs = self.pairs._replace(parts=parts)

    def _add_products(self, before: NDArray, after: NDArray, rank: NDArray) -> None:
        """Add the products of O-A and O-B. Reports of close `rank` share a block."""
        table = members_by_group(rank * min(_BLOCKS, rank.size) // rank.size)
        # The departures are padded with NaN, and the table's padding points to that.
        size = round_size(rank.size + 1)
        table = padded(table.T, size // _BLOCKS, size - 1).T
        table = padded(table, _BLOCKS, size - 1)
        before, after = padded((before, after), size, np.nan)
        self.products = _merge(self.products, matrix_moments(before, after, table))

    def _add_pairs(
        self, before: NDArray, rows: Rows, first_rows: NDArray, pairing: PairingRule
    ) -> None:
        """Add the products of O-B between a cycle's reports, or a sample of them."""
        assert rows.positions is not None
        reports = np.arange(first_rows.size)
        most = _MOST_PAIRED // self.channels.size
        sample = thinned(np.zeros_like(reports), reports, most)
        pairs = pairing.pairs_of(first_rows[sample], rows.positions, within=rows.cycle)
        binned = bin_channels(pairs, padded(before[sample], pairs.size, np.nan))
        binned = jax.device_get(binned)
        if self.pairs is not None:
            binned = BinnedChannels(
                _merge(self.pairs.parts, binned.parts),
                self.pairs.count + binned.count,
                self.pairs.distances + binned.distances,
            )
        self.pairs = binned


def _merge(old: Moments | None, new: Moments) -> Moments:
    """Merge two sets of moments of one shape, and return them in NumPy."""
    if old is not None:
        new = moments.merge(jax.tree.map(lambda *both: np.stack(both), old, new))
    return jax.device_get(new)
