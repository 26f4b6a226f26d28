"""Centred moments by group and block, in memory that does not grow with the data.

A *block* is a part of a group whose errors are taken as independent of its other
blocks'. Each row has an integer *code*, which is close to those of its neighbours in
time or in space. A block holds the rows whose codes have the same leading bits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs._stats import Moments
from jaxobs.estimate._doubts import FEWEST_CYCLES
from jaxobs.estimate._samples import Blocks
from jaxobs.xr._common import numbered, padded, round_size

MOST_BLOCKS = 32


class BlockTable(NamedTuple):
    """A table with one entry for each block, along the first axis of every field.

    Attributes:
        group: The block's group.
        code: The code that its rows share, once their last bits are set to zero.
        dropped_bits: How many bits that was.
        parts: The block's moments. A second axis lists the pairs of columns.
    """

    group: NDArray
    code: NDArray
    dropped_bits: NDArray
    parts: Moments

    def take(self, index: Any) -> "BlockTable":
        """Return the blocks that an index or a mask selects."""
        return jax.tree.map(lambda field: field[index], self)

    def padded_for_jit(self, num_groups: int) -> tuple[Moments, Blocks]:
        """Return the moments and their groups, padded so that few shapes compile."""
        size = round_size(self.group.size)
        blocks = Blocks(padded(self.group, size, -1), round_size(num_groups))
        return padded(self.parts, size), blocks

    def by_group(self, num_groups: int) -> Moments:
        """Return each group's moments. The blocks must be in order of group."""
        starts = np.flatnonzero(np.diff(self.group, prepend=-1))

        def along_all_groups(values: NDArray) -> NDArray:
            field = np.zeros((num_groups, *values.shape[1:]))
            field[self.group[starts]] = values
            return field

        return jax.tree.map(along_all_groups, _pool_runs(self.parts, starts))

    def effective_blocks(self, num_groups: int) -> NDArray:
        """Return how many blocks of equal size each group's blocks are worth."""
        size = np.asarray(self.parts.size).reshape(self.group.size, -1)[:, 0]
        total = np.bincount(self.group, size, num_groups)
        squares = np.bincount(self.group, size**2, num_groups)
        return total**2 / np.maximum(squares, 1)


class _Merger(NamedTuple):
    """A plan for merging some entries, each of one group and one code, into blocks.

    Attributes:
        order: The order of the entries that brings each block's together.
        starts: The place in that order at which each block begins.
        group: Each block's group.
        code: Each block's code.
        dropped_bits: How many of that code's last bits were set to zero.
    """

    order: NDArray
    starts: NDArray
    group: NDArray
    code: NDArray
    dropped_bits: NDArray

    def block_of_entries(self) -> NDArray:
        """Return the block that each entry goes into."""
        lengths = np.diff(self.starts, append=self.order.size)
        block = np.empty_like(self.order)
        block[self.order] = np.repeat(np.arange(self.starts.size), lengths)
        return block

    def table_of(self, parts: Moments) -> BlockTable:
        return BlockTable(self.group, self.code, self.dropped_bits, parts)


class BlockMoments:
    """The moments of some pairs of columns, in at most so many blocks for each group.

    When a group would have too many blocks, it drops the last bit of its codes, and
    neighbours merge. So the blocks are as small as they can be, and do not depend on
    the order of the data. If `most_blocks` is None, every code is kept apart.

    The object is false until something has been added to it.
    """

    def __init__(self, most_blocks: int | None = MOST_BLOCKS) -> None:
        self.most_blocks = most_blocks
        self._tables: list[BlockTable] = []

    def __bool__(self) -> bool:
        return bool(self._tables)

    def add(
        self, group: NDArray, code: NDArray, *pairs: tuple[NDArray, NDArray]
    ) -> None:
        """Add the moments of each pair of columns, over the rows that have both."""
        if code.min() == code.max():  # Each group is then one block, with no sorting.
            groups = np.arange(group.max() + 1)
            merger = self._plan_merger(groups, np.full(groups.size, code[0]))
            block = group
        else:
            entry, first_rows = numbered(group, code)
            merger = self._plan_merger(group[first_rows], code[first_rows])
            block = merger.block_of_entries()[entry]
        parts = _moments_of_columns(block, merger.starts.size, pairs)
        self._append(merger.table_of(parts))

    def add_moments(self, group: NDArray, code: NDArray, parts: Moments) -> None:
        """Add moments that were already formed, with a group and a code for each."""
        entries = BlockTable(group, code, np.zeros_like(code), parts)
        self._append(self._merge_blocks([entries]))

    def merge(self, other: "BlockMoments", numbers: NDArray) -> None:
        """Add the moments of another, whose groups have those `numbers` here."""
        for table in other._tables:
            self._append(table._replace(group=numbers[table.group]))

    def table(self) -> BlockTable:
        """Return the blocks, in order of group and then of code."""
        self._tables = [self._merge_blocks(self._tables)]
        return self._tables[0]

    def _append(self, table: BlockTable) -> None:
        self._tables.append(table)
        # Merging when they have doubled costs the same for each block, however many.
        if sum(x.group.size for x in self._tables) > 2 * self._tables[0].group.size:
            self._tables = [self._merge_blocks(self._tables)]

    def _merge_blocks(self, tables: Sequence[BlockTable]) -> BlockTable:
        """Return one table, with no block twice and no group that has too many."""
        entries = _concatenate(tables)
        merger = self._plan_merger(entries.group, entries.code, entries.dropped_bits)
        parts = _pool_runs(entries.parts.take(merger.order), merger.starts)
        return merger.table_of(parts)

    def _plan_merger(
        self, group: NDArray, code: NDArray, already_dropped: NDArray | None = None
    ) -> _Merger:
        """Choose the bits that each group must drop, and say which entries merge."""
        order = np.lexsort((code, group))
        group, code = group[order], code[order]
        dropped = np.zeros(group[-1] + 1, np.int64)
        if already_dropped is not None:
            np.maximum.at(dropped, group, already_dropped[order])
        if self.most_blocks:
            np.maximum.at(dropped, *_bits_to_drop(group, code, self.most_blocks))
        code = (code >> dropped[group]) << dropped[group]
        is_new_block = (np.diff(group) != 0) | (np.diff(code) != 0)
        starts = np.flatnonzero(np.r_[True, is_new_block])
        return _Merger(
            order, starts, group[starts], code[starts], dropped[group[starts]]
        )


def _bits_to_drop(
    group: NDArray, code: NDArray, most_blocks: int
) -> tuple[NDArray, NDArray]:
    """Return the groups that have too many codes, and the bits that each must drop.

    The entries are in order of group and code. The boundary between two neighbours
    lasts until their highest differing bit is dropped. A group may keep only its
    `most_blocks - 1` longest-lasting boundaries, so the next one must go.
    """
    is_boundary = (np.diff(group) == 0) & (np.diff(code) != 0)
    _, bit_lengths = np.frexp(code[1:] ^ code[:-1])
    bits = bit_lengths[is_boundary]
    boundary_group = group[1:][is_boundary]
    bits = bits[np.lexsort((-bits, boundary_group))]
    group_starts = np.searchsorted(boundary_group, boundary_group)
    is_one_too_many = np.arange(bits.size) - group_starts == most_blocks - 1
    return boundary_group[is_one_too_many], bits[is_one_too_many]


def best_blocks(
    choices: Sequence[BlockMoments], num_groups: int
) -> tuple[BlockTable, NDArray]:
    """Give each group the blocks of the first choice that has enough, or of the last.

    The choices hold the same rows, cut into blocks in different ways. The place of the
    choice that each group got is returned too.
    """
    tables = [moments.table() for moments in choices]
    has_enough = [x.effective_blocks(num_groups) >= FEWEST_CYCLES for x in tables[:-1]]
    last = len(tables) - 1
    choice = np.select(has_enough, list(range(last)), last)
    chosen = [
        table.take(choice[table.group] == place) for place, table in enumerate(tables)
    ]
    return _concatenate(chosen), choice


def _concatenate(tables: Sequence[BlockTable]) -> BlockTable:
    return jax.tree.map(lambda *fields: np.concatenate(fields), *tables)


def _moments_of_columns(
    block: NDArray, num_blocks: int, pairs: Sequence[tuple[NDArray, NDArray]]
) -> Moments:
    """Return the moments of each pair of columns, with shape (block, pair)."""

    def centre(column: NDArray, block: NDArray, size: NDArray) -> tuple:
        """Return each block's mean, and the column less its block's mean."""
        mean = np.bincount(block, column, num_blocks) / np.maximum(size, 1)
        anomalies = mean.take(block)
        return mean, np.subtract(column, anomalies, out=anomalies)

    full_size = np.bincount(block, minlength=num_blocks)
    centred: dict[int, tuple] = {}  # A column with no gaps is centred only once.
    by_pair = []
    for a, b in pairs:
        is_known = np.isfinite(a) if a is b else np.isfinite(a) & np.isfinite(b)
        if is_known.all():
            known_block, size = block, full_size
            for column in (a, b):
                if id(column) not in centred:
                    centred[id(column)] = centre(column, block, size)
            mean_a, anomalies_a = centred[id(a)]
            mean_b, anomalies_b = centred[id(b)]
        else:
            known_block = block[is_known]
            size = np.bincount(known_block, minlength=num_blocks)
            mean_a, anomalies_a = centre(a[is_known], known_block, size)
            mean_b, anomalies_b = centre(b[is_known], known_block, size)
        comoment = np.bincount(known_block, anomalies_a * anomalies_b, num_blocks)
        by_pair.append(Moments._make([size, mean_a, mean_b, comoment]))
    return jax.tree.map(
        lambda *fields: np.stack(fields, axis=1, dtype=np.float64), *by_pair
    )


def _pool_runs(parts: Moments, starts: NDArray) -> Moments:
    """Merge the runs of consecutive entries that begin at `starts`, in NumPy."""
    if starts.size == len(parts.size):
        return parts
    lengths = np.diff(starts, append=len(parts.size))
    size = np.add.reduceat(parts.size, starts)
    divisor = np.maximum(size, 1)
    mean_a: Any = np.add.reduceat(parts.size * parts.mean_a, starts) / divisor
    mean_b: Any = np.add.reduceat(parts.size * parts.mean_b, starts) / divisor
    products = parts.products_about(
        mean_a.repeat(lengths, axis=0), mean_b.repeat(lengths, axis=0)
    )
    return Moments._make([size, mean_a, mean_b, np.add.reduceat(products, starts)])
