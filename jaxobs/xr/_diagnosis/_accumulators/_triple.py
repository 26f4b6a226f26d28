"""The covariances of three collocated series."""

from collections.abc import Collection

import jax
import numpy as np

from jaxobs.estimate import VarianceEstimate, _triple
from jaxobs.xr._common import in_seconds, unpadded
from jaxobs.xr._diagnosis._accumulators._base import Accumulator, Estimates, Groups
from jaxobs.xr._diagnosis._accumulators._ledger import Ledger, best_blocks
from jaxobs.xr._diagnosis._inputs import TRIPLE_ROLES
from jaxobs.xr._diagnosis._rows import Chunk
from jaxobs.xr._diagnosis._source import Source

_BLOCK_KINDS = np.array(["times", "rows"], object)


class Triple(Accumulator):
    """The blocks are runs of times, or else runs of rows."""

    def __init__(self) -> None:
        self.times, self.rows = Ledger(), Ledger()

    @staticmethod
    def reads(source: Source) -> Collection[str]:
        return TRIPLE_ROLES

    def update(self, chunk: Chunk) -> None:
        series = [chunk[role] for role in TRIPLE_ROLES]
        pairs = [(series[i], series[j]) for i, j in _triple.PAIRS]
        codes = chunk.cycle
        if chunk.times is not None:  # Codes must not be negative.
            codes = np.nan_to_num(in_seconds(chunk.times)).astype(np.int64) + 2**40
        self.times.add(chunk.group, codes, *pairs)
        self.rows.add(chunk.group, chunk.columns["row"], *pairs)

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        """Return estimates along each group's three series in turn."""
        cells, choice = best_blocks([self.times, self.rows], groups.size)
        triple = unpadded(
            _triple.from_moments(*cells.for_core(groups.size)), groups.size
        )
        triple = jax.tree.map(np.ravel, triple)
        return {
            "count": triple.count,
            "blocks": _BLOCK_KINDS[choice].repeat(3),
            "triple_collocation": VarianceEstimate(*triple[:6]),
            "calibration": triple.calibration,
            "signal_variance": triple.signal_variance,
        }
