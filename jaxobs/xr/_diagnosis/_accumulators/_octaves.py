"""The departures in each *octave*, or doubling, of the assigned variance."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs._stats import Moments
from jaxobs.xr._diagnosis._accumulators._base import Accumulator, Estimates, Groups
from jaxobs.xr._diagnosis._accumulators._block_moments import BlockMoments, BlockTable
from jaxobs.xr._diagnosis._accumulators._totals import mean_of
from jaxobs.xr._diagnosis._options import Options
from jaxobs.xr._diagnosis._rows import Chunk
from jaxobs.xr._diagnosis._source import Source

# The pairs of columns whose moments are kept, in the order of `Octaves.update`.
_ASSIGNED, _DEPARTURE, _SPREAD, _BEFORE, _AFTER, _CROSS = range(6)


class OctaveTable(NamedTuple):
    """A table with a row for each octave of each group, in order of group and octave.

    Attributes:
        group: The group's number.
        octave: The assigned variance is from 2 ** octave up to twice that.
        count: The number of observations.
        assigned: Their mean assigned variance.
        variance: The variance of their O-B.
        spread: The part of that variance that an ensemble explains, or 0.
        analysed: How many of them have O-A. The next three fields are of those.
        before: The mean square of O-B, over the assigned variance.
        cross: The mean of (O-A)(O-B), over the assigned variance.
        after: The mean square of O-A, over the assigned variance.
    """

    group: NDArray
    octave: NDArray
    count: NDArray  # pyright: ignore[reportIncompatibleMethodOverride]
    assigned: NDArray
    variance: NDArray
    spread: NDArray
    analysed: NDArray
    before: NDArray
    cross: NDArray
    after: NDArray


class Octaves(Accumulator):
    """The moments of the departures, with a block for each octave of each group."""

    def __init__(self) -> None:
        self.octaves = BlockMoments(most_blocks=None)

    @staticmethod
    def needs(source: Source, options: Options) -> bool:
        return source.has("assigned_variance")

    @staticmethod
    def reads(source: Source) -> Collection[str]:
        return ("assigned_variance",)

    def update(self, chunk: Chunk) -> None:
        """Sum the rows whose assigned variance is positive and finite."""
        assigned = chunk["assigned_variance"]
        is_usable = (assigned > 0) & (assigned < np.inf)
        if not is_usable.any():
            return
        assigned = assigned[is_usable]
        departure = chunk["departure"][is_usable]
        after = chunk["analysis_departure"][is_usable] / np.sqrt(assigned)
        before = np.where(np.isfinite(after), departure / np.sqrt(assigned), np.nan)
        if chunk.ensemble is None:
            spread = np.zeros(assigned.size)
        else:
            factor = 1 + 1 / chunk.source.ensemble_size
            spread = factor * chunk.ensemble.variance[is_usable]
        _, exponent = np.frexp(assigned)
        self.octaves.add(
            chunk.group[is_usable],
            exponent.astype(np.int64) - 1,
            (assigned, assigned),
            (departure, departure),
            (spread, spread),
            (before, before),
            (after, after),
            (after, before),
        )

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        """Return the mean assigned variances, how much they vary, and the octaves."""
        if not self.octaves:
            return {}
        octaves = self.octaves.table()
        octaves = octaves.take(octaves.parts.size[:, _ASSIGNED] > 0)
        whole = octaves.by_group(groups.size)
        count, mean, _, squares = map(np.asarray, whole.take(..., _ASSIGNED))
        estimates = {"assigned_variance": np.where(count > 0, mean, np.nan)}
        # A collocated run's assigned errors are the instruments', and a small part.
        if groups.survey.is_collocated:
            return estimates
        return estimates | {
            "assigned_variation": np.sqrt(mean_of(squares, count * mean**2)),
            "octaves": _octave_table(octaves, whole, groups.removes_mean),
        }


def _octave_table(
    octaves: BlockTable, whole: Moments, remove_mean: bool
) -> OctaveTable:
    """Turn the octaves' moments into means, given the moments of the `whole` groups."""
    if remove_mean:
        of_group = whole.take(octaves.group)
        sums = octaves.parts.products_about(of_group.mean_a, of_group.mean_b)
    else:
        sums = octaves.parts.products_about(0.0, 0.0)
    sizes = np.asarray(octaves.parts.size)
    means = np.asarray(octaves.parts.mean_a)
    products = mean_of(np.asarray(sums), sizes)
    return OctaveTable(
        group=octaves.group,
        octave=octaves.code,
        count=sizes[:, _ASSIGNED],
        assigned=means[:, _ASSIGNED],
        variance=products[:, _DEPARTURE],
        spread=means[:, _SPREAD],
        analysed=sizes[:, _BEFORE],
        before=products[:, _BEFORE],
        cross=products[:, _CROSS],
        after=products[:, _AFTER],
    )
