"""Each group's series of monthly means, for Fu's split of a free run's departures."""

import numpy as np
from numpy.typing import NDArray

from jaxobs.estimate._within_periods import Within, box_scatter, of_one_observation
from jaxobs.xr._common import by_row, fu_of_series
from jaxobs.xr._diagnosis._accumulators._base import Accumulator, Estimates, Groups
from jaxobs.xr._diagnosis._accumulators._ledger import Cells, Ledger
from jaxobs.xr._diagnosis._options import Options
from jaxobs.xr._diagnosis._rows import Chunk
from jaxobs.xr._diagnosis._source import Source

_NO_TIME = np.iinfo(np.int64).min
_LONGEST = 2**17  # Periods.


class Series(Accumulator):
    """For each period, the moments of the observed values with themselves and O-B."""

    def __init__(self) -> None:
        self.periods = Ledger(most_blocks=None)

    @staticmethod
    def needs(source: Source, options: Options) -> bool:
        return source.is_free_run

    def update(self, chunk: Chunk) -> None:
        observed, departure = chunk["observed"], chunk["departure"]
        if "bias_removed" in chunk.columns:  # Fu's split has a term of its own for it.
            departure = departure + chunk["bias_removed"]
        if chunk.times is None:  # There is no series, and only the scatter is wanted.
            departure = observed
        pairs = (observed, observed), (observed, departure)
        self.periods.add(chunk.group, _periods(chunk), *pairs)

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        if not groups.survey.is_free_run:
            return {}
        cells, count = self.periods.cells(), 1.0 * earlier["count"]
        within = (cells.parts.comoment[:, 0], cells.parts.size[:, 0] - 1)
        sums = (np.bincount(cells.group, x) for x in within)
        estimates = {"box_scatter": by_row(box_scatter, *sums, count)}

        dated = cells.take(cells.code != _NO_TIME)
        since_first = dated.code - dated.code.min(initial=-_NO_TIME - 1)
        # Yearly values are one step apart, and not twelve.
        if not dated.code.size or not (step := np.gcd.reduce(since_first)):
            return estimates
        if (time := since_first // step).max() >= _LONGEST:
            raise ValueError(
                f"The times span {time.max():,} periods. Look for a wrong date, or "
                "give a longer `cycle`."
            )
        observed, departure = dated.parts.mean_a[:, 1], dated.parts.mean_b[:, 1]
        means = np.array([observed, observed - departure])
        split = fu_of_series(dated.group, time, means, groups.size)
        variance = (
            earlier["background_departure_std"] ** 2 * count / np.maximum(count - 1, 1)
        )
        within = _within(dated, groups.size)
        return estimates | {
            "fu": split.observation,
            "fu_model": split.model,
            "fu_squared_bias": split.squared_bias,
            "fu_of_one": by_row(
                of_one_observation, split.observation, within, variance, count
            ),
        }


def _periods(chunk: Chunk) -> NDArray:
    times, length = chunk.times, chunk.options.cycle
    if times is None:
        return np.full(chunk.group.size, _NO_TIME)
    if length is None:
        return times.astype("M8[M]").view(np.int64)
    steps = times.view(np.int64) // (length // np.timedelta64(1, "s"))
    return np.where(np.isnat(times), _NO_TIME, steps)


def _within(cells: Cells, groups: int) -> Within:
    def total(values: NDArray) -> NDArray:
        return np.bincount(cells.group, values, groups)

    size, _, _, products = map(np.asarray, cells.parts.take(..., 1))
    freedom = np.maximum(total(size - 1), 1)
    covariance, share = total(products) / freedom, (size - 1) / freedom[cells.group]
    residuals = products / freedom[cells.group] - share * covariance[cells.group]
    error = np.sqrt(total(residuals**2 / np.maximum(1 - share, 1e-6)))
    periods = 1 / np.maximum(total(share**2), 1e-12)
    averaged = total(1 - 1 / size) / np.maximum(total(np.ones_like(size)), 1)
    return Within._make([covariance, error, periods, averaged])
