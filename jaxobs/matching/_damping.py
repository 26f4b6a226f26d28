"""A damped signal and white noise, told apart by their variances at lags 0, 1 and 2.

A series that is p + r, where p has the variance P and keeps a share a of itself in each
step, and r is white with the variance R, has Y = P + R and D_s = 2 P (1 - a^s) + 2 R.
These are solved for a, P and R, with their exact expectations in a record of the given
length from which a mean, a trend or cycles were removed.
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

ByLag = Float[NDArray, " lag *any"]


class Split(NamedTuple):
    """The damping a, and the variances P of the signal and R of the noise."""

    damping: NDArray
    signal: NDArray
    noise: NDArray


class Expectations(NamedTuple):
    """The mean of each statistic for a unit R, and for a unit P at each damping."""

    dampings: Float[NDArray, " damping"]
    of_noise: Float[NDArray, " lag"]
    of_signal: Float[NDArray, "lag damping"]

    @classmethod
    def of(cls, statistics: Statistics) -> "Expectations":
        weights = 2 * lag_weights(statistics, steady=False)
        dampings = 1 - np.geomspace(
            1 - _LEAST_DAMPING, _FEWEST_DECAYS / statistics.steps, 600
        )
        powers = dampings[None] ** np.arange(statistics.steps)[:, None]
        return cls(dampings, weights[:, 0], weights @ powers)

    def memory(self, sample: ByLag) -> ByLag:
        """Return what white noise cannot explain, which is near P a^s at each lag s."""
        as_noise = (sample.T / self.of_noise).T
        return as_noise[0] - as_noise

    def damping(self, sample: ByLag) -> NDArray:
        measured, expected = self.memory(sample), self.memory(self.of_signal)
        ratio = measured[2] / np.maximum(measured[1], np.finfo(float).tiny ** 0.5)
        return np.interp(
            ratio, np.maximum.accumulate(expected[2] / expected[1]), self.dampings
        )

    def split(self, sample: ByLag, damping: NDArray) -> Split:
        unit = self._at(damping)
        measured, expected = self.memory(sample), self.memory(unit)
        signal = measured[1] / expected[1]
        # At the slowest damping the fit is not exact, and the differences matter more.
        by_differences = (measured[1] - measured[2]) / (expected[1] - expected[2])
        in_differences = np.where(damping >= self.dampings[-1], by_differences, signal)
        noise = (sample[1] - in_differences * unit[1]) / self.of_noise[1]
        return Split(damping, signal, noise)

    def fitted(self, split: Split) -> ByLag:
        of_noise = np.multiply.outer(self.of_noise, split.noise)
        return self._at(split.damping) * split.signal + of_noise

    def _at(self, damping: NDArray) -> ByLag:
        return np.array(
            [np.interp(damping, self.dampings, row) for row in self.of_signal]
        )
