"""The mean squares of a record with gaps, and of its changes, along given patterns.

Each is worked out for several *samples*, as a jackknife needs. The first sample is the
whole record, and each of the others lacks one block of time.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from jaxobs.matching._damping import LAGS

_FEWEST_PAIRS = 5
_PRODUCTS_AT_ONCE = 2**20  # The products of two series that are in memory at once.


class MeanSquares(NamedTuple):
    """The mean square of a record at lag 0, and of its change over each other lag.

    Attributes:
        total: The sum over all the series.
        by_pattern: The part of that sum that lies along each pattern.
        by_series: The mean squares of each series, in the whole record. They are NaN
            for a series with too few pairs of values.
    """

    total: Float[NDArray, "lag sample"]
    by_pattern: Float[NDArray, "lag sample eof"]
    by_series: Float[NDArray, "lag series"]


def mean_squares(
    anomalies: Float[NDArray, "time series"],
    patterns: Float[NDArray, "series eof"],
    blocks: int,
) -> MeanSquares:
    """Return the mean squares of the whole record, and without each of its `blocks`."""
    changes = [anomalies[lag:] - anomalies[:-lag] if lag else anomalies for lag in LAGS]
    pairs = np.array([np.isfinite(change).sum(axis=0) for change in changes])
    has_pairs = (pairs >= _FEWEST_PAIRS).all(axis=0)
    if not has_pairs.any():
        raise ValueError("`departures` needs values one, two and three steps apart.")
    totals, by_pattern = [], []
    by_series = np.full(pairs.shape, np.nan)
    for lag, change in enumerate(changes):
        change = change[:, has_pairs]
        change = change[np.isfinite(change).any(axis=1)]
        present = np.isfinite(change)
        values = np.where(present, change, 0)
        time_blocks = np.array_split(np.arange(len(values)), blocks) if blocks else []
        of_series = _column_mean_squares(values, present, time_blocks)
        totals.append(of_series.sum(axis=1))
        by_series[lag, has_pairs] = of_series[0]
        by_pattern.append(
            _pattern_mean_squares(patterns[has_pairs], values, present, time_blocks)
        )
    # The series that have enough pairs stand for the others too.
    share = has_pairs.mean()
    return MeanSquares(
        np.array(totals) / share, np.array(by_pattern) / share, by_series
    )


def _pattern_mean_squares(
    patterns: Float[NDArray, "series eof"],
    values: Float[NDArray, "time series"],
    present: Bool[NDArray, "time series"],
    time_blocks: list[NDArray],
) -> Float[NDArray, "sample eof"]:
    """Return v' C v for each pattern v, where C holds the series' mean products.

    Gaps often come together, as under a cloud or before an instrument starts, so each
    product is a mean over the times that its own two series share.
    """
    if present.all():
        return _column_mean_squares(values @ patterns, present[:, :1], time_blocks)
    steps, series = values.shape
    ones = present.astype(float)
    counts = ones.sum(axis=0)

    def sum_and_count(rows: NDArray, times: NDArray | slice) -> tuple[NDArray, NDArray]:
        products = values[times][:, rows].T @ values[times]
        return products, ones[times][:, rows].T @ ones[times]

    result = np.zeros((1 + len(time_blocks), patterns.shape[1]))
    for rows in np.array_split(np.arange(series), 1 + series**2 // _PRODUCTS_AT_ONCE):
        shared = ones[:, rows].T @ ones
        shared_by_chance = counts[rows, None] * counts / steps
        # Two sparse series may never meet, so the pairs that do must stand for those.
        meet_by_luck = shared_by_chance < _FEWEST_PAIRS
        meet_by_luck &= shared < 2 * (shared_by_chance + _FEWEST_PAIRS)
        meet_by_luck[np.arange(len(rows)), rows] = False  # A series meets itself.
        weights = np.where(meet_by_luck, shared / shared_by_chance, 1)
        samples = _jackknife_means(partial(sum_and_count, rows), time_blocks)
        for sample, products in enumerate(samples):
            result[sample] += ((weights * products) @ patterns * patterns[rows]).sum(0)
    return result


def _column_mean_squares(
    values: NDArray, present: NDArray, time_blocks: list[NDArray]
) -> Float[NDArray, "sample column"]:
    """Return the mean square of each column of `values`, which are zero in the gaps."""

    def sum_and_count(times: NDArray | slice) -> tuple[NDArray, NDArray]:
        return (values[times] ** 2).sum(axis=0), present[times].sum(axis=0)

    return np.array(list(_jackknife_means(sum_and_count, time_blocks)))


def _jackknife_means(
    sum_and_count: Callable[[NDArray | slice], tuple[NDArray, NDArray]],
    time_blocks: list[NDArray],
) -> Iterator[NDArray]:
    """Yield a sum over its count, for all times and then without each block."""
    total, count = sum_and_count(slice(None))
    overall_mean = total / np.maximum(count, 1)
    yield overall_mean
    for block in time_blocks:
        block_total, block_count = sum_and_count(block)
        remaining = count - block_count
        mean = (total - block_total) / np.maximum(remaining, 1)
        yield np.where(remaining > 0, mean, overall_mean)
