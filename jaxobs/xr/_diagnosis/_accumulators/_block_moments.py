"""Centred moments by group and block, in memory that does not grow with the data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs._stats import Moments
from jaxobs.estimate._doubts import FEWEST_CYCLES
from jaxobs.estimate._samples import Blocks
from jaxobs.xr._common import numbered, padded, round_size

MOST_BLOCKS = 32


class Cells(NamedTuple):
    """Moments along a first axis of cells, each of one group and one code."""

    group: NDArray
    code: NDArray
    dropped_bits: NDArray  # How many of the code's last bits were set to zero.
    parts: Moments

    def take(self, index: NDArray | slice) -> "Cells":
        return Cells._make(
            [*(field[index] for field in self[:3]), self.parts.take(index)]
        )

    def for_core(self, groups: int) -> tuple[Moments, Blocks]:
        """Return the moments and their groups, padded so that few shapes compile."""
        size = round_size(self.group.size)
        owners = padded(self.group, size, -1)
        return padded(self.parts, size), Blocks(owners, round_size(groups))

    def by_group(self, groups: int) -> Moments:
        """Return each group's moments, over all its cells."""
        is_first = np.diff(self.group, prepend=-1) != 0
        pooled = _pooled(self.parts, np.flatnonzero(is_first))
        whole = Moments(*np.zeros((4, groups, *self.parts.size.shape[1:])))
        for field, values in zip(whole, pooled, strict=True):
            field[self.group[is_first]] = values  # pyright: ignore[reportIndexIssue]
        return whole

    def worth(self, groups: int) -> NDArray:
        """Return how many blocks of equal size each group's are worth."""
        size = np.asarray(self.parts.size).reshape(self.group.size, -1)[:, 0]
        total, squares = (np.bincount(self.group, x, groups) for x in (size, size**2))
        return total**2 / np.maximum(squares, 1)


class Ledger:
    """Each sample has a code, and a group's blocks are the codes' leading bits.

    When a group would have too many blocks, it drops a bit and neighbours merge. So the
    blocks are as small as they can be, and do not depend on the order of the data. With
    no `most_blocks`, every code is kept apart.
    """

    def __init__(self, most_blocks: int | None = MOST_BLOCKS) -> None:
        self.most_blocks = most_blocks
        self._pieces: list[Cells] = []

    def __bool__(self) -> bool:
        return bool(self._pieces)

    def add(
        self, group: NDArray, code: NDArray | None, *pairs: tuple[NDArray, NDArray]
    ) -> None:
        """Add the moments of each pair of columns, over the rows that have both."""
        if code is None or code.min() == code.max():
            cell, owners = group, np.arange(group.max() + 1)
            codes = np.full(owners.size, 0 if code is None else code[0])
        else:
            cell, first = numbered(group, code)
            owners, codes = group[first], code[first]
        order, starts, labels = self._blocks(owners, codes, np.zeros_like(codes))
        if cell is not group:
            block = np.empty_like(order)
            block[order] = np.repeat(
                np.arange(starts.size), np.diff(starts, append=order.size)
            )
            cell = block[cell]
        self._append(Cells(*labels, _moments(cell, starts.size, pairs)))

    def add_moments(self, group: NDArray, code: NDArray, parts: Moments) -> None:
        """Add moments that have a first axis of samples."""
        self._append(self._settled([Cells(group, code, np.zeros_like(code), parts)]))

    def merge(self, other: "Ledger", numbers: NDArray) -> None:
        for cells in other._pieces:
            self._append(cells._replace(group=numbers[cells.group]))

    def cells(self) -> Cells:
        """Return the blocks, in order of group and then of code."""
        self._pieces = [self._settled(self._pieces)]
        return self._pieces[0]

    def _append(self, cells: Cells) -> None:
        self._pieces.append(cells)
        # Pooling when they have doubled costs the same for each cell, however many.
        if sum(x.group.size for x in self._pieces) > 2 * self._pieces[0].group.size:
            self.cells()

    def _settled(self, pieces: Sequence[Cells]) -> Cells:
        cells = _joined(pieces)
        order, starts, labels = self._blocks(*cells[:3])
        return Cells(*labels, _pooled(cells.parts.take(order), starts))

    def _blocks(
        self, group: NDArray, code: NDArray, dropped_bits: NDArray
    ) -> tuple[NDArray, NDArray, tuple[NDArray, NDArray, NDArray]]:
        """Return an order of the cells, each block's start in it, and its labels."""
        order = np.lexsort((code, group))
        group, code = group[order], code[order]
        dropped = np.zeros(group[-1] + 1, np.int64)
        np.maximum.at(dropped, group, dropped_bits[order])
        if self.most_blocks:
            # Two codes stay apart until their highest differing bit is dropped.
            is_apart = (np.diff(group) == 0) & (np.diff(code) != 0)
            bits = np.frexp(code[1:] ^ code[:-1])[1][is_apart]
            owner = group[1:][is_apart]
            bits = bits[np.lexsort((-bits, owner))]
            rank = np.arange(owner.size) - np.searchsorted(owner, owner)
            is_one_too_many = rank == self.most_blocks - 1
            np.maximum.at(dropped, owner[is_one_too_many], bits[is_one_too_many])
        code = code >> dropped[group] << dropped[group]
        starts = np.flatnonzero(
            np.r_[True, (np.diff(group) != 0) | (np.diff(code) != 0)]
        )
        return order, starts, (group[starts], code[starts], dropped[group[starts]])


def best_blocks(ledgers: Sequence[Ledger], groups: int) -> tuple[Cells, NDArray]:
    """Give each group the blocks of the first ledger that has enough, or of the last.

    Also return the number of the ledger that each group got.
    """
    kinds = [ledger.cells() for ledger in ledgers]
    has_enough = [cells.worth(groups) >= FEWEST_CYCLES for cells in kinds[:-1]]
    choice = np.select(has_enough, list(range(len(has_enough))), len(has_enough))
    chosen = [x.take(choice[x.group] == number) for number, x in enumerate(kinds)]
    return _joined(chosen), choice


def _joined(pieces: Sequence[Cells]) -> Cells:
    *labels, parts = zip(*pieces, strict=True)
    fields = map(np.concatenate, zip(*parts, strict=True))
    return Cells._make([*map(np.concatenate, labels), Moments._make(fields)])


def _moments(cell: NDArray, cells: int, pairs: Sequence[tuple]) -> Moments:
    """Return the moments of each pair of columns, along (cell, pair)."""
    centred: dict[int, tuple] = {}  # A column in several pairs is centred only once.

    def of_pair(
        cell: NDArray, size: NDArray, a: NDArray, b: NDArray, kept: dict
    ) -> tuple:
        for column in (a, b):
            if id(column) not in kept:
                mean = np.bincount(cell, column, cells) / np.maximum(size, 1)
                offsets = mean.take(cell)
                kept[id(column)] = mean, np.subtract(column, offsets, out=offsets)
        (mean_a, a), (mean_b, b) = kept[id(a)], kept[id(b)]
        return size, mean_a, mean_b, np.bincount(cell, a * b, cells)

    size, columns = np.bincount(cell, minlength=cells), []
    for a, b in pairs:
        is_known = np.isfinite(a) if a is b else np.isfinite(a) & np.isfinite(b)
        if is_known.all():
            columns.append(of_pair(cell, size, a, b, centred))
        else:
            known = cell[is_known]
            counts = np.bincount(known, minlength=cells)
            columns.append(of_pair(known, counts, a[is_known], b[is_known], {}))
    fields = zip(*columns, strict=True)
    return Moments._make(np.stack(x, axis=1, dtype=np.float64) for x in fields)


def _pooled(parts: Moments, starts: NDArray) -> Moments:
    """Merge the runs of cells that begin at `starts`."""
    if starts.size == len(parts.size):
        return parts
    lengths = np.diff(starts, append=len(parts.size))
    size = np.add.reduceat(parts.size, starts)
    means = [
        np.add.reduceat(parts.size * mean, starts) / np.maximum(size, 1)
        for mean in (parts.mean_a, parts.mean_b)
    ]
    origins: list[Any] = [mean.repeat(lengths, axis=0) for mean in means]
    products = parts.about(*origins)
    return Moments._make([size, *means, np.add.reduceat(products, starts)])
