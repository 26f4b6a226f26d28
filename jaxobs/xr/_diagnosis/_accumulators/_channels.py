"""One instrument's covariances between channels, kept as files pass."""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs._stats import Moments, moments
from jaxobs.covariance import correlation
from jaxobs.estimate import CovarianceEstimate, _channels, _desroziers
from jaxobs.estimate._hollingsworth import FEWEST_BINS, FEWEST_PAIRS
from jaxobs.geometry import Pairs
from jaxobs.geometry._labels import members_by_group
from jaxobs.xr._common import numbered, padded, round_size
from jaxobs.xr._diagnosis._accumulators._separations import FEWEST_ROWS, thinned
from jaxobs.xr._diagnosis._rows import Rows

_BLOCKS = 16
_MOST_PAIRED = 2**18  # Reports times channels, in one file.


class Instrument:
    """Each file's reports are cut into patches, which add to a fixed set of blocks."""

    def __init__(self) -> None:
        self.channels = np.zeros(0)
        self.products: Moments | None = None  # (block, 3, channel, channel).
        self.pairs: Moments | None = None  # (bin, channel, channel).
        self.reports: Any = 0

    def add(self, batch: Rows, rows: NDArray, pairing: dict | None) -> None:
        self._admit(batch["channel"][rows])
        report, first = numbered(batch.cycle[rows], batch.columns["report"][rows])
        column, first = (
            np.searchsorted(self.channels, batch["channel"][rows]),
            rows[first],
        )
        if numbered(report, column)[1].size < rows.size:
            raise ValueError(
                f"{batch.source.name}: a report holds one channel "
                "twice. Group by what tells them apart as well."
            )
        before, after = np.full((2, first.size, self.channels.size), np.nan)
        before[report, column], after[report, column] = (
            batch[name][rows] for name in ("departure", "analysis_departure")
        )
        if np.isfinite(after).any():
            rank = np.argsort(np.lexsort((batch.place[first], batch.cycle[first])))
            table = members_by_group(rank * min(_BLOCKS, rank.size) // rank.size)
            size = round_size(first.size + 1)
            table = padded(
                padded(table.T, size // _BLOCKS, size - 1).T, _BLOCKS, size - 1
            )
            both = padded((before, after), size, np.nan)
            self.products = _merged(
                self.products, _desroziers.matrix_moments(*both, table)
            )
        if pairing and batch.positions is not None and first.size >= FEWEST_ROWS:
            everyone = np.arange(first.size)
            kept = thinned(0 * everyone, everyone, _MOST_PAIRED // self.channels.size)
            sampled = first[kept]
            size = round_size(kept.size)
            options = {"within": padded(batch.cycle[sampled], size)} | pairing
            if options["time"] is not None:
                options["time"] = padded(options["time"][sampled], size, np.nan)
            pairs = Pairs(padded(batch.positions[sampled], size, np.nan), **options)
            parts, reports = _channels.bin_channels(
                pairs, padded(before[kept], size, np.nan)
            )
            self.pairs, self.reports = (
                _merged(self.pairs, parts),
                self.reports + np.asarray(reports),
            )

    def estimates(self, remove_mean: bool) -> dict[str, CovarianceEstimate]:
        by_name = {}
        if self.products is not None:
            matrices = _desroziers.matrices_from_moments(self.products, remove_mean)
            by_name["desroziers"] = matrices.observation
            by_name["desroziers_background"] = matrices.background
        if (
            self.pairs is not None
            and (self.reports[0, 1:] >= FEWEST_PAIRS).sum() >= FEWEST_BINS
        ):
            weights = saturating(self.reports[0])
            model = correlation("exponential")
            split = _channels.from_bins(
                self.pairs, self.reports, weights, model, remove_mean
            )
            by_name["hollingsworth_lonnberg"] = split.observation
            by_name["hollingsworth_lonnberg_background"] = split.background
        return jax.device_get(by_name)

    def _admit(self, channels: NDArray) -> None:
        known, self.channels = self.channels, np.union1d(self.channels, channels)
        places, size = np.searchsorted(self.channels, known), self.channels.size

        def widened(field: NDArray) -> NDArray:
            wider = np.zeros((*field.shape[:-2], size, size))
            wider[..., places[:, None], places] = field
            return wider

        if size > known.size:
            self.products, self.pairs = jax.tree.map(
                widened, (self.products, self.pairs)
            )


def saturating(count: NDArray) -> Any:
    """Weights of bins: their pairs, until those are too many to be independent."""
    return count[1:] * count[0] / np.maximum(count[1:] + count[0], 1)


def _merged(old: Moments | None, new: Moments) -> Moments:
    if old is not None:
        new = moments.merge(jax.tree.map(lambda *both: np.stack(both), old, new))
    return jax.device_get(new)
