"""A damped signal and white noise, told apart by their variances at lags 0, 1 and 2.

Take a series that is p + r. The signal p has the variance P, and keeps a share a of
itself in each step, which is its *damping*. The noise r is white, with the variance R.
The series then has the variance Y = P + R, and its change over s steps has the variance
D_s = 2 P (1 - a^s) + 2 R. These are solved for a, P and R, with their exact
expectations in a record of the given length, from which a mean, a trend or cycles were
removed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from jaxobs.matching._forms import lag_weights
from jaxobs.matching._statistics import Statistics

LAGS = 0, 1, 2, 3  # The last is not fitted, and tests the fit.
_LEAST_DAMPING = 0.15
_FEWEST_DECAYS = 4  # A record says little of the variance of a signal slower than this.
_TABULATED_DAMPINGS = 600

ByLag = Float[NDArray, " lag *any"]  # Y, D_1, D_2 and D_3, along the first axis.


class Split(NamedTuple):
    """The damping a, and the variances P of the signal and R of the noise."""

    damping: NDArray
    signal: NDArray
    noise: NDArray


class Expectations(NamedTuple):
    """A table of the statistics' means, in a record of one length.

    Attributes:
        dampings: The dampings in the table, in ascending order.
        unit_noise: The mean of each statistic for a unit R.
        unit_signal: The mean of each statistic for a unit P, at each damping.
    """

    dampings: Float[NDArray, " damping"]
    unit_noise: Float[NDArray, " lag"]
    unit_signal: Float[NDArray, "lag damping"]

    @classmethod
    def of(cls, statistics: Statistics) -> "Expectations":
        """Work out the table, up to the slowest damping that the record can show."""
        weights = 2 * lag_weights(statistics, steady=False)
        dampings = 1 - np.geomspace(
            1 - _LEAST_DAMPING, _FEWEST_DECAYS / statistics.steps, _TABULATED_DAMPINGS
        )
        autocorrelations = dampings[None] ** np.arange(statistics.steps)[:, None]
        return cls(dampings, weights[:, 0], weights @ autocorrelations)

    def memory(self, sample: ByLag) -> ByLag:
        """Return what white noise cannot explain, which is near P a^s at each lag s."""
        implied_noise = (sample.T / self.unit_noise).T
        return implied_noise[0] - implied_noise

    def estimate_damping(self, sample: ByLag) -> NDArray:
        """Return the damping that explains the memory at lag 2, over that at lag 1."""
        measured = self.memory(sample)
        expected = self.memory(self.unit_signal)
        ratio = measured[2] / np.maximum(measured[1], np.finfo(float).tiny ** 0.5)
        expected_ratios = np.maximum.accumulate(expected[2] / expected[1])
        return np.interp(ratio, expected_ratios, self.dampings)

    def split(self, sample: ByLag, damping: NDArray) -> Split:
        """Split the sample's variance into noise, and a signal with that damping."""
        unit = self._unit_signal_at(damping)
        measured = self.memory(sample)
        expected = self.memory(unit)
        signal = measured[1] / expected[1]
        # At the slowest damping the fit is not exact, and the differences matter more.
        from_differences = (measured[1] - measured[2]) / (expected[1] - expected[2])
        is_slowest = damping >= self.dampings[-1]
        signal_in_differences = np.where(is_slowest, from_differences, signal)
        noise = (sample[1] - signal_in_differences * unit[1]) / self.unit_noise[1]
        return Split(damping, signal, noise)

    def fitted(self, split: Split) -> ByLag:
        """Return the statistics that a signal and noise are expected to have."""
        from_noise = np.multiply.outer(self.unit_noise, split.noise)
        return self._unit_signal_at(split.damping) * split.signal + from_noise

    def _unit_signal_at(self, damping: NDArray) -> ByLag:
        return np.array(
            [np.interp(damping, self.dampings, row) for row in self.unit_signal]
        )
