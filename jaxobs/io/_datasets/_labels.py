"""Plain columns of observations: how they are joined, and numbered into groups."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.io._datasets._departures import POSITION_NAMES

Columns = dict[str, NDArray]  # The last axis of each is the observation.


def repeated(text: str, count: int) -> NDArray:
    """Return a column of `count` rows that all hold the same text."""
    return np.array([text], object).repeat(count)


def group_numbers(keys: Iterable[NDArray]) -> NDArray:
    """Return each row's number for its combination of keys, in order of appearance."""
    numbers = np.zeros((), np.int64)
    for key in keys:
        codes, distinct = pandas.factorize(key, use_na_sentinel=False)
        numbers = pandas.factorize(numbers * len(distinct) + codes)[0]
    return numbers.astype(np.int64)


def reports_by_place(
    rows: Mapping[str, NDArray], *other_keys: NDArray
) -> dict[str, NDArray]:
    """Return the column `report` for a file that does not number its reports.

    Rows share a report if they share their position, time, cycle, platform and
    `other_keys`. A file with no positions gets no such column.
    """
    keys = [rows[axis] for axis in POSITION_NAMES if axis in rows]
    if not keys:
        return {}
    has_no_position = np.isnan(keys[0])
    keys += [rows[key] for key in ("time", "cycle", "platform") if key in rows]
    numbers = group_numbers([*keys, *other_keys])
    numbers[has_no_position] = len(numbers) + np.arange(has_no_position.sum())
    return {"report": numbers}


def stack_blocks(blocks: Sequence[Columns]) -> Columns:
    """Join blocks of rows end to end, with gaps where a block lacks a column."""
    if len(blocks) == 1:
        return blocks[0]
    examples = {key: column for block in blocks for key, column in block.items()}
    rows = {}
    for key, example in examples.items():
        gap = {"O": "", "M": np.datetime64("NaT", "s")}.get(example.dtype.kind, np.nan)
        dtype = example.dtype if example.dtype.kind in "OMf" else float
        parts = [
            block[key]
            if key in block
            else np.full((*example.shape[:-1], _row_count(block)), gap, dtype)
            for block in blocks
        ]
        rows[key] = np.concatenate(parts, axis=-1)
    return rows


def _row_count(block: Columns) -> int:
    return next(iter(block.values())).shape[-1]
