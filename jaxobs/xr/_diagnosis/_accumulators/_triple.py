"""The covariances of three collocated series."""

from collections.abc import Collection

import jax
import numpy as np

from jaxobs.estimate import VarianceEstimate
from jaxobs.estimate._triple import SERIES_PAIRS, triple_from_moments
from jaxobs.xr._common import in_seconds, unpadded
from jaxobs.xr._diagnosis._accumulators._base import Accumulator, Estimates, Groups
from jaxobs.xr._diagnosis._accumulators._block_moments import BlockMoments, best_blocks
from jaxobs.xr._diagnosis._rows import Chunk
from jaxobs.xr._diagnosis._source import Source
from jaxobs.xr._diagnosis._triple_columns import TRIPLE_ROLES

_BLOCK_KINDS = np.array(["times", "rows"], object)
_SECONDS_OFFSET = 2**40  # It makes every time positive, as a block's code must be.


class Triple(Accumulator):
    """The moments of every two of three series, for triple collocation.

    The blocks are runs of times, or else runs of rows if the times are too few.
    """

    def __init__(self) -> None:
        self.times = BlockMoments()
        self.rows = BlockMoments()

    @staticmethod
    def reads(source: Source) -> Collection[str]:
        return TRIPLE_ROLES

    def update(self, chunk: Chunk) -> None:
        """Sum the products of the series, into both kinds of block."""
        series = [chunk[role] for role in TRIPLE_ROLES]
        pairs = [(series[i], series[j]) for i, j in SERIES_PAIRS]
        if chunk.times is None:
            time_codes = chunk.cycle
        else:
            seconds = np.nan_to_num(in_seconds(chunk.times)).astype(np.int64)
            time_codes = seconds + _SECONDS_OFFSET
        self.times.add(chunk.group, time_codes, *pairs)
        self.rows.add(chunk.group, chunk.columns["row"], *pairs)

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        """Return estimates with three entries for each group, one for each series."""
        table, choice = best_blocks([self.times, self.rows], groups.size)
        triple = triple_from_moments(*table.padded_for_jit(groups.size))
        triple = jax.tree.map(np.ravel, unpadded(triple, groups.size))
        *error_fields, calibration, signal_variance = triple
        return {
            "count": triple.count,
            "blocks": _BLOCK_KINDS[choice].repeat(3),
            "triple_collocation": VarianceEstimate(*error_fields),
            "calibration": calibration,
            "signal_variance": signal_variance,
        }
