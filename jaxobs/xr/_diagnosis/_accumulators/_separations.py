"""Each group's covariances against distance or lag, kept as files pass."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs._stats import Moments
from jaxobs.estimate._binned import Binned, bin_by_point
from jaxobs.geometry import Pairs
from jaxobs.xr._common import numbered, padded, round_size
from jaxobs.xr._diagnosis._accumulators._ledger import MOST_BLOCKS, Ledger, best_blocks
from jaxobs.xr._diagnosis._rows import Rows

# Each bin is root 2 as far as the last. Points that coincide are in none.
SHARES_OF_REACH = np.r_[2.0**-14, 2 ** (np.arange(-15, 1) / 2)]
FEWEST_ROWS = 100  # Of a group in a file, for its pairs to be worth keeping.

_CHUNK, _MOST_IN_A_CELL = 2**14, 10_000


class Separations:
    """Moments of shape (3, bin): O-B with itself, O-A with O-B, and distance."""

    def __init__(self, reach: float) -> None:
        self.edges = reach * SHARES_OF_REACH
        self.ledgers = Ledger(), Ledger()  # By cycle, and by box.

    def add(
        self,
        batch: Rows,
        positions: NDArray,
        within: list[NDArray],
        *,
        time: NDArray | None = None,
        **options: Any,
    ) -> None:
        """Pair rows that share a group and each label of `within`."""
        many = np.bincount(batch.group)[batch.group] >= FEWEST_ROWS
        cell = numbered(batch.group, *within)[0]
        usable = many & np.isfinite(positions).all(axis=1)
        before, after = batch["departure"], batch["analysis_departure"]
        codes = batch.cycle, batch.place
        for rows in _chunks(cell, np.flatnonzero(usable)):
            size = round_size(rows.size)

            def of_rows(
                values: NDArray, rows: NDArray = rows, size: int = size
            ) -> NDArray:
                return padded(1.0 * values[rows], size, np.nan)

            labels, times = (
                padded(cell[rows], size),
                None if time is None else of_rows(time),
            )
            pairs = Pairs(
                of_rows(positions), self.edges, within=labels, time=times, **options
            )
            parts = _series(pairs, of_rows(before), of_rows(after)).take(
                slice(rows.size)
            )
            for ledger, code in zip(self.ledgers, codes, strict=True):
                ledger.add_moments(batch.group[rows], code[rows], parts)

    def binned(self, groups: int) -> Iterator[tuple[int, Binned, Binned | None]]:
        """For each group with pairs: the bins of O-B, and of O-A with O-B if any."""
        if not self.ledgers[0]:
            return
        cells = best_blocks(self.ledgers, groups)[0]
        for group in np.unique(cells.group).tolist():
            parts = padded(cells.parts.take(cells.group == group), MOST_BLOCKS)
            before, both, apart = (parts.take(slice(None), k) for k in range(3))
            if before.size[:, 1:].any():
                after = (
                    Binned(both, apart.mean_a * both.size) if both.size.any() else None
                )
                yield group, Binned(before, apart.mean_a * before.size), after


def thinned(cell: NDArray, rows: NDArray, most: int) -> NDArray:
    """At most so many of the `rows` in each cell, at random, in order of cell."""
    rows = np.random.default_rng(0).permutation(rows)
    rows = rows[pandas.Series(rows).groupby(cell[rows]).cumcount().to_numpy() < most]
    return rows[np.lexsort((rows, cell[rows]))]


def _chunks(cell: NDArray, rows: NDArray) -> Iterator[NDArray]:
    """Whole cells, in runs of at most `_CHUNK` rows."""
    rows = thinned(cell, rows, _MOST_IN_A_CELL)
    if not (np.diff(cell[rows]) == 0).any():
        return
    cells = cell[rows]
    start = 0
    while start < rows.size:
        stop = start + _CHUNK
        stop = rows.size if stop >= rows.size else np.searchsorted(cells, cells[stop])
        yield rows[start:stop]
        start = stop


def _series(pairs: Pairs, before: Any, after: Any) -> Moments:
    # Groups differ in their units, so no one mean suits them all.
    parts, distances = jax.device_get(bin_by_point(pairs, before, None, False))
    both = jax.tree.map(np.zeros_like, parts)
    if np.isfinite(after).any():
        both = jax.device_get(bin_by_point(pairs, after, before, False).parts)
    mean = distances / np.maximum(parts.size, 1)
    apart = parts.size, mean, mean, 0 * mean
    return Moments._make(
        np.stack(fields, axis=1) for fields in zip(parts, both, apart, strict=True)
    )
