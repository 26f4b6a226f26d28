"""The options that shape a fit, and the checks on the record that it is given."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxobs._checks import known_false, require
from jaxobs._choices import check_choice
from jaxobs._memory import require_bytes
from jaxobs.matching._exact import LONGEST_TABULATED, ExactMoments, choose_strip_lags
from jaxobs.matching._forms import circle_size
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._removal import Removal
from jaxobs.matching._simulated import BATCHES, SimulatedMoments
from jaxobs.matching._statistics import Statistics
from jaxobs.matching._system import System
from jaxobs.matching._validity import INFINITE_DEPARTURES, NOT_SEMIDEFINITE

Moments = ExactMoments | SimulatedMoments

METHODS = ("exact", "steady", "monte-carlo")
# A row is one element of one statistic.
_MOST_ROWS_FOR_FULL_WEIGHTS = 2000
_SAMPLES_A_ROW = 20  # With fewer, a simulated R_eps has a noisy inverse.


@jax.tree_util.register_static
@dataclass(frozen=True)
class Settings:
    """The options of a fit that must be known before it is traced.

    Attributes:
        statistics: What is matched.
        method: How the statistics' moments are found: one of `METHODS`.
        full_weights: Whether all of R_eps, the covariance of the statistics, gives the
            weights. If not, only its block for each element does.
        samples: The number of records in each simulation of "monte-carlo".
        strip_lags: If the lag covariances are too many to keep, how many lags are
            worked out, for a few series at a time.
    """

    statistics: Statistics
    method: str
    full_weights: bool
    samples: int
    strip_lags: int | None

    @classmethod
    def of(
        cls,
        model: ErrorModel,
        steps: int,
        key: Array | None,
        *,
        method: str = "exact",
        weights: str = "auto",
        samples: int = 1000,
        **options: Any,
    ) -> "Settings":
        """Check the options of `fit`, and that the fit would have enough memory."""
        check_choice("method", method, METHODS)
        check_choice("weights", weights, ("auto", "full", "element"))
        model._check_steps(steps)
        statistics = Statistics.of(steps, model.num_series, **options)
        elements, count = statistics.is_informative.shape
        rows = elements * count
        system = model._system()
        if method == "monte-carlo":
            block_size = rows if weights == "full" else count
            fewest = max(10 * BATCHES, 2 * block_size)
            if key is None or samples < fewest:
                raise ValueError(
                    f"Monte Carlo needs a `key`, and here {fewest} `samples` or more."
                )
            can_afford_full = rows * _SAMPLES_A_ROW <= samples
            strip_lags = None
        elif model.is_stationary:
            can_afford_full = rows <= _MOST_ROWS_FOR_FULL_WEIGHTS or statistics.diagonal
            strip_lags = choose_strip_lags(statistics, system)
        else:
            raise ValueError(
                "A model that varies in time, or starts from rest, needs "
                "`method='monte-carlo'` and a `key`."
            )
        full_weights = can_afford_full if weights == "auto" else weights == "full"
        settings = cls(statistics, method, full_weights, samples, strip_lags)
        require_bytes(
            settings._numbers_in_memory(system) * model.transition.dtype.itemsize,
            f"Matching {rows:,} covariances of {steps:,} steps",
            "Use `diagonal=True`, `weights='element'`, or fewer series.",
        )
        return settings

    @property
    def simulates(self) -> bool:
        return self.method == "monte-carlo"

    @property
    def has_optimal_weights(self) -> bool:
        """Tell whether the weights are the exact inverse of all of R_eps."""
        return self.full_weights and not self.simulates

    def check_terms(self, model: ErrorModel) -> None:
        """Raise an error if the method would simulate a term that is no covariance."""
        if self.simulates:
            require({NOT_SEMIDEFINITE: model._system().is_variance()})

    def moments(self, model: ErrorModel, present: Array, key: Any) -> Moments:
        """Return the moments of the statistics, by the chosen method."""
        system = model._system()
        statistics = self.statistics
        if self.simulates:
            return SimulatedMoments.of(system, statistics, present, key, self.samples)
        steady = self.method == "steady"
        return ExactMoments.of(system, statistics, steady, self.strip_lags)

    def _numbers_in_memory(self, system: System) -> int:
        """Return about how many numbers a fit holds at once. The factors are rough."""
        steps, series = self.statistics.steps, self.statistics.series
        rows, states = self.statistics.is_informative.size, system.A.shape[-1]
        if self.simulates:
            numbers = self.samples * (4 * steps * series + rows + 4 * states)
        else:
            terms = len(system.model_basis)
            numbers = terms * states * series + 4 * min(terms, 8) * states**2
            if self.strip_lags is None:
                circle = circle_size(steps)
                copies = 14 if circle > LONGEST_TABULATED else 4
                numbers += steps * series * states + copies * circle * series**2
        numbers += 4 * rows * system.num_parameters
        if self.full_weights:
            numbers += 6 * rows**2
        return numbers


def is_varying(record: Array) -> Bool[Array, " series"]:
    """Return which series hold more than one value."""
    return jnp.nanmax(record, axis=0) > jnp.nanmin(record, axis=0)


def check_record(record: Array, removal: Removal, *, takes_gaps: bool) -> None:
    """Raise an error for a record that would leave a result NaN or flagged.

    Under `jit` and `vmap` the values are not known, and nothing is raised.
    """
    require({INFINITE_DEPARTURES: ~jnp.isinf(record)})
    has_enough = removal.usable(record).any(axis=0)
    if known_false(has_enough):
        raise ValueError(
            f"Series {np.flatnonzero(~has_enough)[:10].tolist()} of `departures` are "
            f"all NaN, or have under {removal.fewest_values} values. Leave them out, "
            "with their rows of the observation operator."
        )
    varies = is_varying(record)
    if known_false(varies):
        raise ValueError(
            f"Series {np.flatnonzero(~varies)[:10].tolist()} of `departures` are "
            "constant. If that is a fill value, mark it as NaN and leave them out."
        )
    if not takes_gaps:
        message = (
            "`departures` has gaps, which need `method='monte-carlo'` and a `key`."
        )
        require({message: ~jnp.isnan(record).any()})
