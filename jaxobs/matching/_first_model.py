"""An error model from the departures alone: their EOFs, each with a fitted damping.

R is what has no memory from one step to the next. It is never what some EOFs leave out,
which would depend on their number: the rest of the variance is split in the same way as
each EOF's. The totals therefore do not depend, to first order, on where the EOFs point,
and a jackknife over blocks of time gives their errors without learning the EOFs again.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxobs._checks import as_array, as_floats, is_traced
from jaxobs._stats import Estimate, Flag
from jaxobs.matching._damping import LAGS, Expectations, Split
from jaxobs.matching._mean_squares import mean_squares
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._settings import check_record
from jaxobs.matching._statistics import Statistics

_BLOCKS, _FEWEST_STEPS = 20, 30
_MOST_DAMPINGS = 10
# In standard errors: the memory that earns a damping of its own, and a place in the
# state; and the misfit at the lag that was not fitted which earns a flag.
_CLEAR, _LIKELY, _MISFIT = 4.0, 2.0, 4.0
_NO_MEMORY = (
    "The departures show no clear memory over two steps, so the model's error cannot "
    "be told from the data's. Use a longer record or shorter steps, or give an "
    "`ErrorModel`."
)


class FirstModel(NamedTuple):
    """The result of `first_model`. Variances are means over the series.

    Attributes:
        model: Its state is the amplitudes of the EOFs, which are the columns of its H.
            Its terms are Q and R as fitted, so its parameters are (1, 1).
        model_variance: That of the model's error in the departures, H P H'.
        observation_variance: R, that of the data's error.
        damping: The share of the model's error that outlasts a step, as a mean over the
            EOFs that is weighted by their variance.
        sample: Each series' Y, D1, D2 and D3.
        fitted: What the model expects of those.
    """

    model: ErrorModel
    model_variance: Estimate
    observation_variance: Estimate
    damping: Estimate
    sample: Float[Array, "lag series"]
    fitted: Float[Array, "lag series"]


def first_model(
    departures: Any,
    *,
    remove_mean: bool = True,
    remove_trend: bool = False,
    period: float | Sequence[float] = (),
) -> FirstModel:
    """Learn an error model from a record, for when A and H are not known.

    It takes the model's error to be damped patterns, and the data's to be white in
    time. The intervals allow for all that was learnt. Those of `fit` would not, given
    this model and the same record. It sets shapes, so call it outside `jit`.

    Args:
        departures: (time, M), in one unit. NaN marks a gap.
        remove_mean, remove_trend, period: As for `fit`.
    """
    if is_traced(departures):
        raise TypeError(
            "`first_model` sets the size of a state. Call it outside `jit`."
        )
    record = as_floats(departures)
    if record.ndim != 2 or len(record) < _FEWEST_STEPS:
        raise ValueError(
            f"`departures` needs shape ({_FEWEST_STEPS} or more times, series), got "
            f"{record.shape}."
        )
    removed = {
        "remove_mean": remove_mean,
        "remove_trend": remove_trend,
        "period": period,
    }
    statistics = Statistics.of(*record.shape, lags=LAGS, diagonal=True, **removed)
    check_record(record, statistics.removal, takes_gaps=True)
    present = ~np.isnan(np.asarray(record))
    anomalies = np.asarray(
        statistics.removal.residual(record, as_array(present)), float
    )
    patterns = np.linalg.svd(anomalies, full_matrices=False)[2].T
    patterns *= np.sign(
        patterns[np.abs(patterns).argmax(axis=0), range(len(patterns.T))]
    )
    anomalies = np.where(present, anomalies, np.nan)
    samples, by_series = mean_squares(anomalies, patterns, blocks=0)

    expectations, steps = Expectations.of(statistics), present.any(axis=1).sum()
    # If an EOF were white, its memory would have this standard error.
    of_eofs = samples[:, 0, 1:]
    scores = (
        expectations.memory(of_eofs) * steps**0.5 / (of_eofs[0] + 1e-12 * of_eofs[0, 0])
    )
    leading = np.flatnonzero(scores[1:3].min(axis=0) > _CLEAR)[:_MOST_DAMPINGS]
    blocks = min(_BLOCKS, len(record) // 6)
    groups = _grouped(mean_squares(anomalies, patterns[:, leading], blocks)[0])
    split = _split(expectations, groups)
    estimates = _estimates(expectations, groups, split, present)

    kept = np.union1d(
        leading, np.flatnonzero(scores[1] > min(_LIKELY, scores[1].max() / 2))
    )
    damping = np.full(len(patterns.T), split.damping[0, -1])
    damping[leading] = split.damping[0, :-1]
    modes = expectations.split(of_eofs[:, kept], damping[kept])
    signal, noise = (float(estimate.value) for estimate in estimates[:2])
    # A filter must not take the data for perfect on the strength of a noisy estimate.
    shortfall = np.clip(float(estimates[1].standard_error) - noise, 0, None)
    signal, noise = max(signal - shortfall, signal / 2), noise + shortfall
    variances = modes.signal * signal * len(patterns) / modes.signal.sum()
    H, forcing = patterns[:, kept], variances * (1 - modes.damping**2)
    terms = np.diag(modes.damping), H, forcing[None], np.full((1, len(H)), noise)
    model = ErrorModel(*(as_array(x, record.dtype) for x in terms))
    fitted = (
        expectations.fitted(Split(modes.damping, variances, 0 * variances)) @ H.T**2
    )
    fitted += noise * expectations.of_noise[:, None]
    return FirstModel._make((model, *estimates, as_array(by_series), as_array(fitted)))


def _grouped(samples: NDArray) -> Float[NDArray, "lag sample group"]:
    """Return the statistics of the EOFs, and last those of all the rest."""
    rest = samples[:, :, :1] - samples[:, :, 1:].sum(axis=2, keepdims=True)
    return np.concatenate([samples[:, :, 1:], rest], axis=2)


def _split(expectations: Expectations, groups: NDArray) -> Split:
    damping, memory = expectations.damping(groups), expectations.memory(groups[..., -1])
    if not all(x[0] > _CLEAR * _jackknife_error(x) for x in memory[1:3]):
        if groups.shape[2] == 1:
            raise ValueError(_NO_MEMORY)
        damping[:, -1] = damping[:, np.argmin(damping[0, :-1])]
    split = expectations.split(groups, damping)
    if not split.signal[0].sum() > 0:
        raise ValueError(_NO_MEMORY)
    return split


def _estimates(
    expectations: Expectations, groups: NDArray, split: Split, present: NDArray
) -> list[Estimate]:
    """Return the model's variance, the data's, and the damping."""
    (steps, series), blocks = present.shape, len(split.signal) - 1
    signal, noise = (x.sum(axis=1) / series for x in split[1:])
    damping = (split.damping * split.signal).sum(axis=1) / split.signal.sum(axis=1)
    misfit = (groups - expectations.fitted(split))[-1].sum(axis=1)
    flags = Flag.INCONSISTENT * (abs(misfit[0]) > _MISFIT * _jackknife_error(misfit))
    flags |= Flag.NOT_IDENTIFIABLE * (not 0 < damping[0] < 1)
    # Blocks are too alike to show the errors of a slow signal, so theory sets a floor.
    a, variances = split.damping[0, :-1], split.signal[0, :-1] / series
    floors = (
        np.sqrt((2 * variances**2 * (1 + a**2) / (1 - a**2)).sum() / steps),
        0,
        np.sqrt((variances**2 * (1 - a**2)).sum() / steps) / signal[0],
    )
    # A weak pattern's damping is noisy, and may reach the limit by chance.
    slowest = split.signal[0, split.damping[0] >= expectations.dampings[-1]].sum()
    is_slowest = slowest > 0.2 * split.signal[0].sum()
    estimates, quantile = [], scipy.special.stdtrit(blocks - 1, 0.975)
    for values, floor in zip((signal, noise, damping), floors, strict=True):
        value, error = values[0], max(_jackknife_error(values), floor)
        low, high = value - quantile * error, value + quantile * error
        if values is signal:
            low, high = value * np.exp(np.array([-1, 1]) * quantile * error / value)
        is_limited = is_slowest and values is not noise
        high = min(np.inf if is_limited else high, 1 if values is damping else np.inf)
        doubts = flags | Flag.NEGATIVE * (value < 0) | Flag.AT_LIMIT * is_limited
        fields = value, error, low, high, present.sum(), np.int32(doubts)
        estimates.append(Estimate(*map(as_array, fields)))
    return estimates


def _jackknife_error(values: Float[NDArray, " sample"]) -> float:
    return float(values[1:].std() * (len(values) - 2) ** 0.5)
