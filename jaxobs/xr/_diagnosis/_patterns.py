"""Errors that depend on the state: a factor for each octave of assigned variance.

An *octave* holds a group's observations whose assigned variances lie within one
doubling. The *lead* is each group's leading estimate of its mean error variance.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs._stats import Z_95
from jaxobs.estimate import VarianceEstimate
from jaxobs.estimate._iteration import iterated_factor
from jaxobs.estimate._shrinking import smoothed_factors
from jaxobs.xr._common import by_row, by_set
from jaxobs.xr._diagnosis._accumulators import Estimates, OctaveTable

_FEWEST_IN_OCTAVE = 5  # Observations, for an octave to have a say.
# R's share of the variance of O-B in an octave is at least this much of its share in
# the whole group.
_LEAST_SHARE = 0.25


class Pattern(NamedTuple):
    """A row for each octave, in the groups whose assigned variances span several.

    Attributes:
        group: The group's number.
        octave: The assigned variance is from 2 ** octave up to twice that.
        count: The number of observations.
        assigned: Their mean assigned variance.
        factor: What to multiply their assigned variances by.
        below: How far the factor's interval reaches below it, or 0 if it has none.
        above: How far that interval reaches above it, or 0 if it has none.
    """

    group: NDArray
    octave: NDArray
    count: NDArray  # pyright: ignore[reportIncompatibleMethodOverride]
    assigned: NDArray
    factor: NDArray
    below: NDArray
    above: NDArray

    def has_pattern(self, num_groups: int) -> NDArray:
        return np.bincount(self.group, minlength=num_groups) > 0

    def mean_factor(self, num_groups: int) -> NDArray:
        """Return each group's factor, averaged over its observations."""
        return np.bincount(self.group, self._shares() * self.factor, num_groups)

    def mean_variance(self, num_groups: int) -> NDArray:
        """Return each group's mean of the assigned variances times their factors."""
        return np.bincount(
            self.group, self._shares() * self.assigned * self.factor, num_groups
        )

    def margin(self, margins: NDArray, num_groups: int) -> NDArray:
        """Return the margin of each group's mean variance, from its factors'."""
        squares = (self._shares() * self.assigned * margins) ** 2
        return np.sqrt(np.bincount(self.group, squares, num_groups))

    def with_mean(self, variance: Any) -> "Pattern":
        """Scale each group's factors, so that they give that mean `variance`."""
        scale = variance[self.group] / self.mean_variance(variance.size)[self.group]
        return self._replace(factor=self.factor * scale)

    def _shares(self) -> NDArray:
        """Return each octave's share of its group's observations."""
        return self.count / np.bincount(self.group, self.count)[self.group]


class _Factors(NamedTuple):
    """Each octave's factor before smoothing, with its error and its 95% interval."""

    value: NDArray
    standard_error: NDArray
    low: NDArray
    high: NDArray


def estimate_pattern(
    estimates: Estimates,
    lead: VarianceEstimate,
    is_by_desroziers: NDArray,
    is_iterated: NDArray,
) -> Pattern | None:
    """Estimate the octaves' factors: by Desroziers where he leads, and else from O-B.

    There is no pattern if no group's assigned variances span two octaves.
    """
    if (table := estimates.get("octaves")) is None:
        return None
    is_one_of_several = np.bincount(table.group)[table.group] > 1
    if not is_one_of_several.any():
        return None
    table = OctaveTable._make(field[is_one_of_several] for field in table)
    group = table.group

    raw = _factors_from_departures(table, np.asarray(lead.variance)[group])
    uses_products = is_by_desroziers[group]
    if uses_products.any():
        retained = estimates["retained"][group]
        by_products = _factors_from_products(table, retained, is_iterated[group])
        raw = jax.tree.map(
            lambda *fields: np.where(uses_products, *fields), by_products, raw
        )
    count = np.where(uses_products, table.analysed, table.count)
    is_known = (count >= _FEWEST_IN_OCTAVE) & (raw.value > 0)
    factor = np.where(is_known, raw.value, np.nan)
    # The smoothing is in logarithms, and a sample variance's logarithm is too low.
    unbiased = factor * np.exp(1 / np.maximum(count, 1))
    relative_error = raw.standard_error / unbiased
    pattern = Pattern(
        group=group,
        octave=table.octave,
        count=table.count,
        assigned=table.assigned,
        factor=by_set(
            smoothed_factors, group, unbiased, relative_error, table.assigned
        ),
        below=np.nan_to_num(factor - raw.low),
        above=np.nan_to_num(raw.high - factor),
    )

    # Unless two octaves have enough data, they all take the group's factor.
    has_too_few = np.bincount(group, is_known)[group] < 2
    uniform = pattern._replace(factor=np.ones_like(factor)).with_mean(lead.variance)
    factor = np.where(has_too_few, uniform.factor, pattern.factor)
    limited = _limit_rare_large_errors(table, factor, is_known)
    return pattern._replace(factor=np.where(uses_products, limited, factor))


def _limit_rare_large_errors(
    table: OctaveTable, factor: NDArray, is_known: NDArray
) -> NDArray:
    """Keep a few rows with large assigned variances from taking a large factor.

    What the other rows lack may be a constant, such as an error of representation. So
    those few gain only as much variance, unless their own departures ask for more.
    """
    largest_known = np.zeros(table.group.max() + 1)
    np.maximum.at(largest_known, table.group, np.where(is_known, table.assigned, 0))
    share = largest_known[table.group] / table.assigned
    is_beyond_known = (share > 0) & (share < 1)
    limit = np.fmax(1 + (factor - 1) * share, table.cross)
    return np.where(is_beyond_known, np.minimum(factor, limit), factor)


def with_pattern(
    lead: VarianceEstimate,
    pattern: Pattern,
    is_by_desroziers: NDArray,
    estimates: Estimates,
) -> VarianceEstimate:
    """Replace Desroziers' estimate, which has one factor, by the mean of the octaves'.

    A wrong pattern can make any factor far too large, so O-B's variance bounds it.
    """
    size = lead.count.size
    is_changed = is_by_desroziers & pattern.has_pattern(size)
    total = estimates["background_departure_std"] ** 2 / estimates["retained"]
    total_error = np.sqrt(np.fmax(estimates["kurtosis"] - 1, 2) / estimates["count"])
    variance = np.minimum(pattern.mean_variance(size), total)
    scale = variance / np.where(is_changed, lead.variance, 1)
    error = lead.standard_error * scale
    low = np.minimum(lead.low * scale, variance - pattern.margin(pattern.below, size))
    high = np.maximum(lead.high * scale, variance + pattern.margin(pattern.above, size))
    high = np.minimum(high, total * np.exp(3 * total_error))
    return lead._replace(
        variance=np.where(is_changed, variance, lead.variance),
        standard_error=np.where(is_changed, error, lead.standard_error),
        low=np.where(is_changed, low, lead.low),
        high=np.where(is_changed, high, lead.high),
    )


def _factors_from_products(
    table: OctaveTable, retained: NDArray, is_iterated: NDArray
) -> _Factors:
    """Estimate each octave's factor by Desroziers, iterated where it must be."""
    count = np.maximum(table.analysed, 1)
    value = np.where(table.cross > 0, table.cross, np.nan)
    error = np.sqrt((table.before * table.after + value**2) / count)
    reach = np.exp(np.minimum(Z_95 * error / value, 10))
    flags = np.zeros(count.size, int)
    step = VarianceEstimate._make(
        [value, error, value / reach, value * reach, count, flags]
    )
    is_assigned = np.ones_like(is_iterated)
    arguments = step, table.before, table.after, retained, is_iterated, is_assigned
    factor = by_row(iterated_factor, *arguments).estimate
    return _Factors(factor.variance, factor.standard_error, factor.low, factor.high)


def _factors_from_departures(table: OctaveTable, lead: NDArray) -> _Factors:
    """Estimate each octave's factor from O-B alone, with no interval of its own.

    An octave's R is its group's `lead`, plus what its O-B has beyond the group's, less
    what its ensemble's spread has beyond the group's.
    """

    def group_mean(values: NDArray) -> NDArray:
        sums = np.bincount(table.group, table.count * values)
        return sums[table.group] / np.bincount(table.group, table.count)[table.group]

    unexplained = table.variance - np.nan_to_num(table.spread)
    with np.errstate(invalid="ignore"):
        least = _LEAST_SHARE * lead * table.variance / group_mean(table.variance)
    variance = np.maximum(lead + unexplained - group_mean(unexplained), least)
    factor = variance / table.assigned
    error = table.variance * np.sqrt(2 / table.count) / table.assigned
    return _Factors(factor, error, low=factor, high=factor)
