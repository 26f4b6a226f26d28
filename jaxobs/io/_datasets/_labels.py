"""Plain columns of observations: how they are joined, and numbered into groups."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.io._datasets._departures import POSITION_NAMES

Columns = dict[str, NDArray]  # The last axis of each is the observation.


def repeated(text: str, count: int) -> NDArray:
    return np.array([text], object).repeat(count)


def group_numbers(keys: Iterable[NDArray]) -> NDArray:
    """One integer for each combination of the keys, in order of appearance."""
    numbers = np.zeros((), np.int64)
    for key in keys:
        codes, distinct = pandas.factorize(key, use_na_sentinel=False)
        numbers = pandas.factorize(numbers * len(distinct) + codes)[0]
    return numbers.astype(np.int64)


def reports_by_place(rows: Mapping[str, NDArray], *more: NDArray) -> dict[str, NDArray]:
    """`report`, for a file that has positions and does not number its reports."""
    if not (known := [rows[axis] for axis in POSITION_NAMES if axis in rows]):
        return {}
    known += [rows[key] for key in ("time", "cycle", "platform") if key in rows]
    numbers = group_numbers([*known, *more])
    nowhere = np.isnan(known[0])
    numbers[nowhere] = len(numbers) + np.arange(nowhere.sum())
    return {"report": numbers}


def stacked(blocks: Sequence[Columns]) -> Columns:
    """One block of rows after another, with gaps where a block lacks a column."""
    if len(blocks) == 1:
        return blocks[0]
    rows = {}
    for key, first in {k: v for block in blocks for k, v in block.items()}.items():
        gap = {"O": "", "M": np.datetime64("NaT", "s")}.get(first.dtype.kind, np.nan)
        dtype = first.dtype if first.dtype.kind in "OMf" else float
        parts = [
            block[key]
            if key in block
            else np.full((*first.shape[:-1], _length(block)), gap, dtype)
            for block in blocks
        ]
        rows[key] = np.concatenate(parts, axis=-1)
    return rows


def _length(block: Columns) -> int:
    return next(iter(block.values())).shape[-1]
