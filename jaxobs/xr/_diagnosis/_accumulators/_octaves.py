"""The departures in each octave, or doubling, of the assigned variance."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs.xr._diagnosis._accumulators._base import Accumulator, Estimates, Groups
from jaxobs.xr._diagnosis._accumulators._ledger import Ledger
from jaxobs.xr._diagnosis._accumulators._totals import mean_of
from jaxobs.xr._diagnosis._options import Options
from jaxobs.xr._diagnosis._rows import Chunk
from jaxobs.xr._diagnosis._source import Source


class OctaveTable(NamedTuple):
    """One row for each octave of each group, in that order.

    Attributes:
        octave: The assigned variance is from 2 ** octave up to twice that.
        assigned, variance, spread: The mean assigned variance, the variance of O-B, and
            the part of it that an ensemble explains, or 0.
        analysed: How many of the `count` rows have O-A.
        before, both, after: The means of (O-B)^2, (O-A)(O-B) and (O-A)^2 in those rows,
            over the assigned variance.
    """

    group: NDArray
    octave: NDArray
    count: NDArray  # pyright: ignore[reportIncompatibleMethodOverride]
    assigned: NDArray
    variance: NDArray
    spread: NDArray
    analysed: NDArray
    before: NDArray
    both: NDArray
    after: NDArray


class Octaves(Accumulator):
    def __init__(self) -> None:
        self.octaves = Ledger(most_blocks=None)

    @staticmethod
    def needs(source: Source, options: Options) -> bool:
        return source.has("assigned_variance")

    @staticmethod
    def reads(source: Source) -> Collection[str]:
        return ("assigned_variance",)

    def update(self, chunk: Chunk) -> None:
        rows = (chunk["assigned_variance"] > 0) & (chunk["assigned_variance"] < np.inf)
        if not rows.any():
            return
        assigned, departure = chunk["assigned_variance"][rows], chunk["departure"][rows]
        after = chunk["analysis_departure"][rows] / np.sqrt(assigned)
        before = np.where(np.isfinite(after), departure / np.sqrt(assigned), np.nan)
        spread = np.zeros(assigned.size)
        if chunk.ensemble is not None:
            spread = (1 + 1 / chunk.source.ensemble_size) * chunk.ensemble.variance[
                rows
            ]
        octave = np.frexp(assigned)[1].astype(np.int64) - 1
        squares = ((x, x) for x in (assigned, departure, spread, before, after))
        self.octaves.add(chunk.group[rows], octave, *squares, (after, before))

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        if not self.octaves:
            return {}
        cells = self.octaves.cells()
        cells = cells.take(np.asarray(cells.parts.size[:, 0] > 0))
        whole = cells.by_group(groups.size)
        origins = [x[cells.group] * groups.removes_mean for x in whole[1:3]]
        sizes = np.asarray(cells.parts.size)
        products = mean_of(np.asarray(cells.parts.about(*origins)), sizes)
        _, variance, _, before, after, both = products.T
        assigned, _, spread, *_ = np.asarray(cells.parts.mean_a).T
        count, _, _, analysed, *_ = sizes.T
        table = OctaveTable(
            *(cells.group, cells.code, count, assigned, variance, spread),
            *(analysed, before, both, after),
        )
        count, mean, _, squares = map(np.asarray, whole.take(..., 0))
        estimates = {"assigned_variance": np.where(count > 0, mean, np.nan)}
        if (
            groups.survey.is_collocated
        ):  # Those are the instruments' errors, a small part.
            return estimates
        return estimates | {
            "assigned_variation": np.sqrt(mean_of(squares, count * mean**2)),
            "octaves": table,
        }
