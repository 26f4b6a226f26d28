"""The mean squares of a record with gaps, and of its changes, along given patterns."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from jaxobs.matching._damping import LAGS

_FEWEST_PAIRS = 5
_HELD = 2**20  # The products of two series that are in memory at once.


def mean_squares(
    anomalies: Float[NDArray, "time series"],
    patterns: Float[NDArray, "series eof"],
    blocks: int,
) -> tuple[Float[NDArray, "lag sample 1+eof"], Float[NDArray, "lag series"]]:
    """Return the statistics of all the series together, then those of each pattern.

    The first sample is the whole record, and each of the others lacks a block of time.
    The statistics of each series, in the whole record, are returned too.
    """
    changes = [anomalies[s:] - anomalies[:-s] if s else anomalies for s in LAGS]
    pairs = np.array([np.isfinite(x).sum(axis=0) for x in changes])
    if not (is_paired := (pairs >= _FEWEST_PAIRS).all(axis=0)).any():
        raise ValueError("`departures` needs values one, two and three steps apart.")
    samples, by_series = [], np.full(pairs.shape, np.nan)
    for lag, change in enumerate(x[:, is_paired] for x in changes):
        change = change[np.isfinite(change).any(axis=1)]
        is_known = np.isfinite(change)
        values = np.where(is_known, change, 0)
        parts = np.array_split(np.arange(len(values)), blocks) if blocks else []
        of_series = _mean_of_squares(values, is_known, parts)
        of_patterns = _along(patterns[is_paired], values, is_known, parts)
        samples.append(np.c_[of_series.sum(axis=1), of_patterns] / is_paired.mean())
        by_series[lag, is_paired] = of_series[0]
    return np.array(samples), by_series


def _along(
    patterns: Float[NDArray, "series eof"],
    values: Float[NDArray, "time series"],
    is_known: Bool[NDArray, "time series"],
    parts: list[NDArray],
) -> Float[NDArray, "sample eof"]:
    """Return v' C v for each pattern v, where C holds the series' mean products.

    Gaps often come together, as under a cloud or before an instrument starts, so each
    product is a mean over the times that its own two series share.
    """
    if is_known.all():
        return _mean_of_squares(values @ patterns, is_known[:, :1], parts)
    known, (steps, series) = is_known.astype(float), values.shape
    counts, found = known.sum(axis=0), np.zeros((1 + len(parts), patterns.shape[1]))

    def sums(rows: NDArray, times: NDArray | slice) -> list[NDArray]:
        return [x[times][:, rows].T @ x[times] for x in (values, known)]

    for rows in np.array_split(np.arange(series), 1 + series**2 // _HELD):
        shared = known[:, rows].T @ known
        by_chance = counts[rows, None] * counts / steps
        # Two sparse series may never meet, so the pairs that do must stand for those.
        is_luck = by_chance < _FEWEST_PAIRS
        is_luck &= shared < 2 * (by_chance + _FEWEST_PAIRS)
        is_luck[np.arange(len(rows)), rows] = False
        weights = np.where(is_luck, shared / by_chance, 1)
        for sample, products in enumerate(_means(partial(sums, rows), parts)):
            found[sample] += ((weights * products) @ patterns * patterns[rows]).sum(0)
    return found


def _mean_of_squares(
    values: NDArray, is_known: NDArray, parts: list[NDArray]
) -> NDArray:
    def sums(times: NDArray | slice) -> list[NDArray]:
        return [(values[times] ** 2).sum(axis=0), is_known[times].sum(axis=0)]

    return np.array(list(_means(sums, parts)))


def _means(
    sums: Callable[[NDArray | slice], list[NDArray]], parts: list[NDArray]
) -> Iterator[NDArray]:
    """Yield a total over its count, for all times and then without each part."""
    total, count = sums(slice(None))
    yield (whole := total / np.maximum(count, 1))
    for part_total, part_count in map(sums, parts):
        left = count - part_count
        yield np.where(left > 0, (total - part_total) / np.maximum(left, 1), whole)
