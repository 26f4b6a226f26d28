"""An error model from the departures alone: their EOFs, each with a fitted damping.

R is what has no memory from one step to the next. It is never what some EOFs leave out,
which would depend on their number: the rest of the variance is split in the same way as
each EOF's. The totals therefore do not depend, to first order, on where the EOFs point,
and a jackknife over blocks of time gives their errors without learning the EOFs again.

The *leading* EOFs are those whose memory is clear enough to have a damping of their
own. Each is a *group*, and all the rest of the variance is one more. Along an axis of
*samples*, the first is the whole record, and each of the others lacks a block of time.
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
from jaxobs.matching._mean_squares import MeanSquares, mean_squares
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._settings import check_record
from jaxobs.matching._statistics import Statistics

_FEWEST_STEPS = 30
_MOST_BLOCKS = 20
_SHORTEST_BLOCK = 6  # In steps.
_MOST_LEADING_EOFS = 10
# These three are in standard errors.
_CLEAR_MEMORY = 4.0  # It earns an EOF a damping of its own.
_LIKELY_MEMORY = 2.0  # It earns an EOF a place in the model's state.
_CLEAR_MISFIT = 4.0  # At the lag that was not fitted, it earns a flag.
_NO_MEMORY = (
    "The departures show no clear memory over two steps, so the model's error cannot "
    "be told from the data's. Use a longer record or shorter steps, or give an "
    "`ErrorModel`."
)

Samples = Float[NDArray, " sample"]


class FirstModel(NamedTuple):
    """The result of `first_model`. Its variances are means over the series.

    Attributes:
        model: An error model whose state is the amplitudes of the EOFs, which are the
            columns of its H. Its terms are Q and R as fitted, so its parameters are
            (1, 1).
        model_variance: The variance of the model's error in the departures, H P H'.
        observation_variance: The variance of the data's error, R.
        damping: The share of the model's error that outlasts a step, as a mean over the
            EOFs that is weighted by their variance.
        sample: The variance Y of each series, and the variances D1, D2 and D3 of its
            change over one, two and three steps, of shape (4, M).
        fitted: What the model expects of those.

    Examples:
        The departures are simulated with a damping of 0.9.

        >>> import jax
        >>> from jaxobs import matching
        >>> truth = matching.ErrorModel([[0.9]], [[1.0]], [[1.0]], [[1.0]])
        >>> departures = truth.simulate([1.0, 4.0], jax.random.key(0), 4000)
        >>> first = matching.first_model(departures)
        >>> print(first.model.names, first.model.transition.round(1))
        ('Q1', 'R1') [[0.9]]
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
    """Learn an error model from the departures, for when A and H are not known.

    It takes the model's error to be the departures' EOFs, each damped from step to
    step, and the data's error to be white in time. Each EOF's amplitude then has

        Y = P + R,    Ds = 2 P (1 - aˢ) + 2 R

    Y is its variance, and Ds that of its change over s steps. P is the variance of the
    model's error, a its damping, and R the variance of the data's error. These are
    solved for P, a and R, allowing for the record's length and what is removed.

    The intervals allow for all that was learnt. Those of `fit` would not, given this
    model and the same record. It sets the size of a state, so call it outside `jit`.

    Args:
        departures: The record, of shape (time, M), with 30 steps or more and all its
            series in one unit. NaN marks a gap.
        remove_mean: Whether to take each series' mean out of it first.
        remove_trend: Whether to take out a linear trend.
        period: The periods of any cycles to take out, in steps.

    Returns:
        The two error variances and the damping, and a model to filter with.

    Raises:
        ValueError: If the departures have no clear memory over two steps.

    Examples:
        The departures are simulated with a damping of 0.9 and R = 4.

        >>> import jax
        >>> from jaxobs import matching
        >>> truth = matching.ErrorModel([[0.9]], [[1.0]], [[1.0]], [[1.0]])
        >>> departures = truth.simulate([1.0, 4.0], jax.random.key(0), 4000)
        >>> first = matching.first_model(departures)
        >>> print(f"{first.damping.value:.1f} {first.observation_variance.value:.0f}")
        0.9 4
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
    steps, series = record.shape
    statistics = Statistics.of(
        steps,
        series,
        lags=LAGS,
        diagonal=True,
        remove_mean=remove_mean,
        remove_trend=remove_trend,
        period=period,
    )
    check_record(record, statistics.removal, takes_gaps=True)
    expectations = Expectations.of(statistics)

    # Find the EOFs, and how clear each one's memory is.
    present = ~np.isnan(np.asarray(record))
    residual = np.asarray(statistics.removal.residual(record, as_array(present)), float)
    eofs = _find_eofs(residual)
    anomalies = np.where(present, residual, np.nan)
    whole_record = mean_squares(anomalies, eofs, blocks=0)
    by_eof = whole_record.by_pattern[:, 0]
    scores = _memory_scores(expectations, by_eof, present.any(axis=1).sum())
    is_clear = scores[1:3].min(axis=0) > _CLEAR_MEMORY
    leading = np.flatnonzero(is_clear)[:_MOST_LEADING_EOFS]

    # Estimate the totals, with their errors.
    blocks = min(_MOST_BLOCKS, steps // _SHORTEST_BLOCK)
    by_group = _group_mean_squares(mean_squares(anomalies, eofs[:, leading], blocks))
    split = _split_groups(expectations, by_group)
    model_variance, observation_variance, damping = _estimate_totals(
        expectations, by_group, split, present
    )

    # Build a model with those totals, on the EOFs that are likely to have a memory.
    is_likely = scores[1] > min(_LIKELY_MEMORY, scores[1].max() / 2)
    in_state = np.union1d(leading, np.flatnonzero(is_likely))
    dampings = np.full(eofs.shape[1], split.damping[0, -1])
    dampings[leading] = split.damping[0, :-1]
    dampings = dampings[in_state]
    signal, noise = _variances_for_filter(model_variance, observation_variance)
    variances = expectations.split(by_eof[:, in_state], dampings).signal
    variances = variances * signal * series / variances.sum()
    H = eofs[:, in_state]
    model = ErrorModel(
        transition=as_array(np.diag(dampings), record.dtype),
        observation_operator=as_array(H, record.dtype),
        model_basis=as_array((variances * (1 - dampings**2))[None], record.dtype),
        observation_basis=as_array(np.full((1, series), noise), record.dtype),
    )
    without_noise = Split(dampings, variances, np.zeros_like(variances))
    fitted = expectations.fitted(without_noise) @ H.T**2
    fitted += noise * expectations.unit_noise[:, None]
    return FirstModel(
        model=model,
        model_variance=model_variance,
        observation_variance=observation_variance,
        damping=damping,
        sample=as_array(whole_record.by_series),
        fitted=as_array(fitted),
    )


def _find_eofs(
    anomalies: Float[NDArray, "time series"],
) -> Float[NDArray, "series eof"]:
    """Return the EOFs as columns, each signed so that its largest entry is positive."""
    eofs = np.linalg.svd(anomalies, full_matrices=False)[2].T
    largest = eofs[np.abs(eofs).argmax(axis=0), np.arange(eofs.shape[1])]
    eofs *= np.sign(largest)
    return eofs


def _memory_scores(
    expectations: Expectations, by_eof: Float[NDArray, "lag eof"], steps: int
) -> Float[NDArray, "lag eof"]:
    """Return each EOF's memory, over the standard error that it would have if white."""
    variance = by_eof[0] + 1e-12 * by_eof[0, 0]  # The last EOFs may have none.
    return expectations.memory(by_eof) * steps**0.5 / variance


def _group_mean_squares(leading: MeanSquares) -> Float[NDArray, "lag sample group"]:
    """Return the mean squares of the leading EOFs, and last those of all the rest."""
    rest = leading.total - leading.by_pattern.sum(axis=2)
    return np.concatenate([leading.by_pattern, rest[..., None]], axis=2)


def _split_groups(expectations: Expectations, by_group: NDArray) -> Split:
    """Split each group's variance into signal and noise, as (sample, group)."""
    damping = expectations.estimate_damping(by_group)
    memory_of_rest = expectations.memory(by_group[..., -1])
    rest_has_memory = all(
        memory[0] > _CLEAR_MEMORY * _jackknife_error(memory)
        for memory in memory_of_rest[1:3]
    )
    if not rest_has_memory:
        if by_group.shape[2] == 1:
            raise ValueError(_NO_MEMORY)
        quickest = np.argmin(damping[0, :-1])  # The rest borrow this EOF's damping.
        damping[:, -1] = damping[:, quickest]
    split = expectations.split(by_group, damping)
    if not split.signal[0].sum() > 0:
        raise ValueError(_NO_MEMORY)
    return split


def _estimate_totals(
    expectations: Expectations, by_group: NDArray, split: Split, present: NDArray
) -> tuple[Estimate, Estimate, Estimate]:
    """Return the model's error variance, the data's, and the damping."""
    steps, series = present.shape
    signal = split.signal.sum(axis=1) / series
    noise = split.noise.sum(axis=1) / series
    damping = (split.damping * split.signal).sum(axis=1) / split.signal.sum(axis=1)

    shared_flags = 0
    misfit = (by_group - expectations.fitted(split))[-1].sum(axis=1)
    if abs(misfit[0]) > _CLEAR_MISFIT * _jackknife_error(misfit):
        shared_flags |= Flag.INCONSISTENT
    if not 0 < damping[0] < 1:
        shared_flags |= Flag.NOT_IDENTIFIABLE
    # A weak pattern's damping is noisy, and may reach the limit by chance.
    is_slowest = split.damping[0] >= expectations.dampings[-1]
    is_at_limit = split.signal[0, is_slowest].sum() > 0.2 * split.signal[0].sum()

    # Blocks are too alike to show the errors of a slow signal, so theory sets a floor.
    a = split.damping[0, :-1]
    P = split.signal[0, :-1] / series
    signal_floor = np.sqrt((2 * P**2 * (1 + a**2) / (1 - a**2)).sum() / steps)
    damping_floor = np.sqrt((P**2 * (1 - a**2)).sum() / steps) / signal[0]
    blocks = len(signal) - 1
    quantile = scipy.special.stdtrit(blocks - 1, 0.975)

    def estimate(
        samples: Samples,
        *,
        least_error: float = 0.0,
        in_logarithms: bool = False,
        at_limit: bool = False,
        ceiling: float = np.inf,
    ) -> Estimate:
        """Return one total, whose interval reaches the ceiling if it is at a limit."""
        value = samples[0]
        error = max(_jackknife_error(samples), least_error)
        margin = quantile * error
        if in_logarithms:
            low = value * np.exp(-margin / value)
            high = value * np.exp(margin / value)
        else:
            low = value - margin
            high = value + margin
        high = ceiling if at_limit else min(high, ceiling)
        flags = shared_flags
        if value < 0:
            flags |= Flag.NEGATIVE
        if at_limit:
            flags |= Flag.AT_LIMIT
        fields = value, error, low, high, present.sum(), np.int32(flags)
        return Estimate(*map(as_array, fields))

    return (
        estimate(
            signal, least_error=signal_floor, in_logarithms=True, at_limit=is_at_limit
        ),
        estimate(noise),
        estimate(damping, least_error=damping_floor, at_limit=is_at_limit, ceiling=1.0),
    )


def _variances_for_filter(signal: Estimate, noise: Estimate) -> tuple[float, float]:
    """Return the two variances, with the noise raised to its standard error if less.

    A filter must not take the data for perfect on the strength of a noisy estimate. The
    signal gives up as much as the noise gains, but no more than half of itself.
    """
    P = float(signal.value)
    R = float(noise.value)
    shortfall = np.clip(float(noise.standard_error) - R, 0, None)
    return max(P - shortfall, P / 2), R + shortfall


def _jackknife_error(samples: Samples) -> float:
    """Return the standard error of the whole record's value, from the other samples."""
    without_a_block = samples[1:]
    return float(without_a_block.std() * (len(without_a_block) - 1) ** 0.5)
