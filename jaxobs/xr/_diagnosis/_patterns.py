"""Errors that depend on the state: a factor for each octave of assigned variance."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs._stats import Z_95
from jaxobs.estimate import VarianceEstimate
from jaxobs.estimate._iteration import iterated
from jaxobs.estimate._shrinking import smoothed_factors
from jaxobs.xr._common import by_row, by_set
from jaxobs.xr._diagnosis._accumulators import Estimates, OctaveTable

_FEWEST = 5  # Observations, for an octave to have a say.
_LEAST_SHARE = 0.25  # An octave's share of O-B's variance, over its group's share.


class Pattern(NamedTuple):
    """A row for each octave, in the groups whose assigned variances span several.

    Attributes:
        count, assigned: The octave's observations, and their mean assigned variance.
        factor: What to multiply their assigned variances by.
        below, above: The margins of its interval, or 0 if it has none of its own.
    """

    group: NDArray
    octave: NDArray
    count: NDArray  # pyright: ignore[reportIncompatibleMethodOverride]
    assigned: NDArray
    factor: NDArray
    below: NDArray
    above: NDArray

    def has_pattern(self, groups: int) -> NDArray:
        return np.bincount(self.group, minlength=groups) > 0

    def mean_factor(self, groups: int) -> NDArray:
        return np.bincount(self.group, self._shares() * self.factor, groups)

    def mean_variance(self, groups: int) -> NDArray:
        return np.bincount(
            self.group, self._shares() * self.assigned * self.factor, groups
        )

    def margin(self, margins: NDArray, groups: int) -> NDArray:
        """Return the margin of each group's mean variance, from its factors'."""
        squares = (self._shares() * self.assigned * margins) ** 2
        return np.sqrt(np.bincount(self.group, squares, groups))

    def with_mean(self, variance: Any) -> "Pattern":
        """Scale each group's factors, so that they give that mean `variance`."""
        scale = variance[self.group] / self.mean_variance(variance.size)[self.group]
        return self._replace(factor=self.factor * scale)

    def _shares(self) -> NDArray:
        return self.count / np.bincount(self.group, self.count)[self.group]


def pattern_of(
    estimates: Estimates,
    lead: VarianceEstimate,
    is_analysed: NDArray,
    is_iterated: NDArray,
) -> Pattern | None:
    """Estimate the octaves' factors: by Desroziers where that leads, else from O-B."""
    if (table := estimates.get("octaves")) is None:
        return None
    is_varied = np.bincount(table.group)[table.group] > 1
    if not is_varied.any():
        return None
    table = OctaveTable._make(field[is_varied] for field in table)
    estimate = _from_departures(table, np.asarray(lead.variance)[table.group])
    if (uses_products := is_analysed[table.group]).any():
        retained = estimates["retained"][table.group]
        by_products = _from_products(table, retained, is_iterated[table.group])
        estimate = np.where(uses_products, by_products, estimate)
    factor, error, low, high = estimate
    count = np.where(uses_products, table.analysed, table.count)
    is_known = (count >= _FEWEST) & (factor > 0)
    factor = np.where(is_known, factor, np.nan)
    margins = np.nan_to_num([factor - low, high - factor])
    factor *= np.exp(1 / np.maximum(count, 1))  # A sample variance's logarithm is low.
    smooth = by_set(
        smoothed_factors, table.group, factor, error / factor, table.assigned
    )
    pattern = Pattern(*table[:4], smooth, *margins)
    # Where no octave has enough data, they all take the group's factor.
    is_free = np.bincount(table.group, is_known)[table.group] < 2
    alike = pattern._replace(factor=np.ones_like(smooth)).with_mean(lead.variance)
    factor = np.where(is_free, alike.factor, smooth)
    held = _held_back(table, factor, is_known)
    return pattern._replace(factor=np.where(uses_products, held, factor))


def _held_back(table: OctaveTable, factor: NDArray, is_known: NDArray) -> NDArray:
    """Keep a few rows with large assigned variances from taking a large factor.

    What the other rows lack may be a constant, such as an error of representation. So
    those few gain only as much variance, unless their own departures ask for more.
    """
    largest = np.zeros(table.group.max() + 1)
    np.maximum.at(largest, table.group, is_known * table.assigned)
    share = largest[table.group] / table.assigned
    least = np.fmax(1 + (factor - 1) * share, table.both)
    return np.where((share > 0) & (share < 1), np.minimum(factor, least), factor)


def with_pattern(
    lead: VarianceEstimate, pattern: Pattern, is_analysed: NDArray, estimates: Estimates
) -> VarianceEstimate:
    """Replace Desroziers' estimate, which has one factor, by the mean of the octaves'.

    A wrong pattern can make any factor far too large, so O-B's variance bounds it.
    """
    size = lead.count.size
    is_changed = is_analysed & pattern.has_pattern(size)
    total = estimates["background_departure_std"] ** 2 / estimates["retained"]
    chance = np.sqrt(np.fmax(estimates["kurtosis"] - 1, 2) / estimates["count"])
    variance = np.minimum(pattern.mean_variance(size), total)
    scale = variance / np.where(is_changed, lead.variance, 1)
    below, above = (pattern.margin(x, size) for x in (pattern.below, pattern.above))
    low = np.minimum(lead.low * scale, variance - below)
    high = np.maximum(lead.high * scale, variance + above)
    changed = (
        variance,
        lead.standard_error * scale,
        low,
        np.minimum(high, total * np.exp(3 * chance)),
    )
    fields = (np.where(is_changed, *pair) for pair in zip(changed, lead, strict=False))
    return VarianceEstimate._make([*fields, lead.count, lead.flags])


def _from_products(table: OctaveTable, retained: NDArray, is_iterated: NDArray) -> Any:
    count = np.maximum(table.analysed, 1)
    step = np.where(table.both > 0, table.both, np.nan)
    error = np.sqrt((table.before * table.after + step**2) / count)
    reach = np.exp(np.minimum(Z_95 * error / step, 10))
    estimate = VarianceEstimate._make(
        [step, error, step / reach, step * reach, count, count]
    )
    squares, is_assigned = (table.before, table.after), np.ones_like(is_iterated)
    result = by_row(iterated, estimate, *squares, retained, is_iterated, is_assigned)
    return np.array(result.estimate[:4])


def _from_departures(table: OctaveTable, lead: NDArray) -> NDArray:
    """Give each octave's R what its O-B has beyond the group's and the spread's."""

    def of_group(values: NDArray) -> NDArray:
        means = np.bincount(table.group, table.count * values)
        return means[table.group] / np.bincount(table.group, table.count)[table.group]

    excess = table.variance - np.nan_to_num(table.spread)
    with np.errstate(invalid="ignore"):
        least = _LEAST_SHARE * lead * table.variance / of_group(table.variance)
    variance = np.maximum(lead + excess - of_group(excess), least)
    error = table.variance * np.sqrt(2 / table.count)
    return np.array([variance, error, variance, variance]) / table.assigned
