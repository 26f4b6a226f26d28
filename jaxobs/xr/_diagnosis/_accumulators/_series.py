"""Each group's series of means, for Fu's split of a free run's departures.

Each mean is over one *period*, which is a month unless the user gave a `cycle`.
"""

import numpy as np
from numpy.typing import NDArray

from jaxobs.estimate._within_periods import (
    WithinPeriods,
    box_scatter,
    error_of_one_observation,
)
from jaxobs.xr._common import by_row, fu_of_series
from jaxobs.xr._diagnosis._accumulators._base import Accumulator, Estimates, Groups
from jaxobs.xr._diagnosis._accumulators._block_moments import BlockMoments, BlockTable
from jaxobs.xr._diagnosis._options import Options
from jaxobs.xr._diagnosis._rows import Chunk
from jaxobs.xr._diagnosis._source import Source

_NO_TIME = np.iinfo(np.int64).min  # A missing time has this value as an integer.
_MOST_PERIODS = 2**17
# The pairs of columns whose moments are kept.
_WITH_ITSELF, _WITH_DEPARTURE = range(2)


class Series(Accumulator):
    """The moments of the observed values with themselves and with O-B, by period."""

    def __init__(self) -> None:
        self.periods = BlockMoments(most_blocks=None)

    @staticmethod
    def needs(source: Source, options: Options) -> bool:
        return source.is_free_run

    def update(self, chunk: Chunk) -> None:
        """Sum the rows by period. Those with no time make one period of their own."""
        observed, departure = chunk["observed"], chunk["departure"]
        if "bias_removed" in chunk.columns:  # Fu's split has a term of its own for it.
            departure = departure + chunk["bias_removed"]
        if chunk.times is None:  # There is no series, and only the scatter is wanted.
            departure = observed
        pairs = (observed, observed), (observed, departure)
        self.periods.add(chunk.group, _period_numbers(chunk), *pairs)

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        """Return the box scatter, and Fu's estimates if there are several periods."""
        if not groups.survey.is_free_run:
            return {}
        periods = self.periods.table()
        count = earlier["count"].astype(float)
        observed = periods.parts.take(..., _WITH_ITSELF)
        squares = np.bincount(periods.group, observed.comoment)
        freedom = np.bincount(periods.group, observed.size - 1)
        estimates = {"box_scatter": by_row(box_scatter, squares, freedom, count)}

        dated = periods.take(periods.code != _NO_TIME)
        if (time := _steps_since_first(dated.code)) is None:
            return estimates
        means = dated.parts.take(..., _WITH_DEPARTURE)
        observed_and_modelled = np.array([means.mean_a, means.mean_a - means.mean_b])
        fu = fu_of_series(dated.group, time, observed_and_modelled, groups.size)
        departure_variance = (
            earlier["background_departure_std"] ** 2 * count / np.maximum(count - 1, 1)
        )
        within = _covariance_within(dated, groups.size)
        return estimates | {
            "fu": fu.observation,
            "fu_model": fu.model,
            "fu_squared_bias": fu.squared_bias,
            "fu_of_one": by_row(
                error_of_one_observation,
                fu.observation,
                within,
                departure_variance,
                count,
            ),
        }


def _period_numbers(chunk: Chunk) -> NDArray:
    """Return each row's period, counted from 1970, or `_NO_TIME` if it has no time."""
    times, length = chunk.times, chunk.options.cycle
    if times is None:
        return np.full(chunk.group.size, _NO_TIME)
    if length is None:
        return times.astype("M8[M]").view(np.int64)
    numbers = times.view(np.int64) // (length // np.timedelta64(1, "s"))
    return np.where(np.isnat(times), _NO_TIME, numbers)


def _steps_since_first(periods: NDArray) -> NDArray | None:
    """Return the periods' places in a regular series, or None unless two differ."""
    if not periods.size:
        return None
    since_first = periods - periods.min()
    step = np.gcd.reduce(since_first)  # Yearly values are one step apart, not twelve.
    if not step:
        return None
    steps = since_first // step
    if steps.max() >= _MOST_PERIODS:
        raise ValueError(
            f"The times span {steps.max():,} periods. Look for a wrong date, or "
            "give a longer `cycle`."
        )
    return steps


def _covariance_within(periods: BlockTable, num_groups: int) -> WithinPeriods:
    """Estimate the covariance of the observed values with O-B, within the periods."""
    group = periods.group

    def total(values: NDArray) -> NDArray:
        return np.bincount(group, values, num_groups)

    moments = periods.parts.take(..., _WITH_DEPARTURE)
    size = np.asarray(moments.size)
    products = np.asarray(moments.comoment)
    freedom = np.maximum(total(size - 1), 1)
    covariance = total(products) / freedom
    # The periods are taken as independent blocks, each with its share of the freedom.
    share = (size - 1) / freedom[group]
    residuals = products / freedom[group] - share * covariance[group]
    error = np.sqrt(total(residuals**2 / np.maximum(1 - share, 1e-6)))
    effective_periods = 1 / np.maximum(total(share**2), 1e-12)
    averaged_out = total(1 - 1 / size) / np.maximum(total(np.ones_like(size)), 1)
    return WithinPeriods._make([covariance, error, effective_periods, averaged_out])
