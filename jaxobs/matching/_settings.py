"""The options that shape a fit, and the checks on the record that it is given."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxobs._checks import known_false, require
from jaxobs._choices import check_choice
from jaxobs._memory import require_bytes
from jaxobs.matching._exact import LONGEST_TABULATED, Exact, strip_lags
from jaxobs.matching._forms import circle
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._removal import Removal
from jaxobs.matching._simulated import BATCHES, Simulated
from jaxobs.matching._statistics import Statistics
from jaxobs.matching._system import System

Moments = Exact | Simulated

METHODS = ("exact", "steady", "monte-carlo")
_MOST_ROWS = 2000
_SAMPLES_A_ROW = 20  # With fewer, a simulated R_eps has a noisy inverse.


@jax.tree_util.register_static
@dataclass(frozen=True)
class Settings:
    statistics: Statistics
    method: str
    whole: bool  # Whether all of R_eps gives the weights, or only its blocks.
    samples: int
    strip_lags: int | None  # See `Exact.of`.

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
        check_choice("method", method, METHODS)
        check_choice("weights", weights, ("auto", "full", "element"))
        model._check_steps(steps)
        statistics = Statistics.of(steps, model.num_series, **options)
        elements, count = statistics.informative.shape
        rows = elements * count
        if method == "monte-carlo":
            whole = rows * _SAMPLES_A_ROW <= samples
            fewest = max(10 * BATCHES, 2 * (rows if weights == "full" else count))
            if key is None or samples < fewest:
                raise ValueError(
                    f"Monte Carlo needs a `key`, and here {fewest} `samples` or more."
                )
        elif model.is_stationary:
            whole = rows <= _MOST_ROWS or statistics.diagonal
        else:
            raise ValueError(
                "A model that varies in time, or starts from rest, needs "
                "`method='monte-carlo'` and a `key`."
            )
        whole = whole if weights == "auto" else weights == "full"
        system = model._system()
        in_strips = None if method == "monte-carlo" else strip_lags(statistics, system)
        settings = cls(statistics, method, whole, samples, in_strips)
        require_bytes(
            settings._numbers(system) * model.transition.dtype.itemsize,
            f"Matching {rows:,} covariances of {steps:,} steps",
            "Use `diagonal=True`, `weights='element'`, or fewer series.",
        )
        return settings

    @property
    def simulates(self) -> bool:
        return self.method == "monte-carlo"

    def moments(self, model: ErrorModel, present: Array, key: Any) -> Moments:
        system = model._system()
        if self.simulates:
            return Simulated.of(system, self.statistics, present, key, self.samples)
        return Exact.of(
            system, self.statistics, self.method == "steady", self.strip_lags
        )

    def _numbers(self, system: System) -> int:
        """Return about how many are in memory at once. The factors are rough."""
        steps, series = self.statistics.steps, self.statistics.series
        rows, states = self.statistics.informative.size, system.A.shape[-1]
        if self.simulates:
            moments = self.samples * (4 * steps * series + rows + 4 * states)
        else:
            terms = len(system.model_basis)
            moments = terms * states * series + 4 * min(terms, 8) * states**2
            if self.strip_lags is None:
                copies = 14 if circle(steps) > LONGEST_TABULATED else 4
                moments += steps * series * states + copies * circle(steps) * series**2
        return moments + 4 * rows * system.num_parameters + 6 * rows**2 * self.whole


def usable(record: Array, removal: Removal) -> Array:
    """Where there are data, in the series that have enough."""
    present = ~jnp.isnan(record)
    return present & (present.sum(axis=0, keepdims=True) >= removal.fewest)


def varies(record: Array) -> Array:
    return jnp.nanmax(record, axis=0) > jnp.nanmin(record, axis=0)


def check_record(record: Array, removal: Removal, *, takes_gaps: bool) -> None:
    """Outside `jit` and `vmap`, say what would leave a result NaN or flagged."""
    require({"`departures` has infinite values. Mark gaps as NaN.": ~jnp.isinf(record)})
    enough = usable(record, removal).any(axis=0)
    if known_false(enough):
        raise ValueError(
            f"Series {np.flatnonzero(~enough)[:10].tolist()} of `departures` are all "
            f"NaN, or have under {removal.fewest} values. Leave them out, with their "
            "rows of the observation operator."
        )
    if known_false(changing := varies(record)):
        raise ValueError(
            f"Series {np.flatnonzero(~changing)[:10].tolist()} of `departures` are "
            "constant. If that is a fill value, mark it as NaN and leave them out."
        )
    message = "`departures` has gaps, which need `method='monte-carlo'` and a `key`."
    require({message: takes_gaps | ~jnp.isnan(record).any()})
