"""Moments by group and block, in memory that does not grow with the data."""

from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs._stats import Moments, moments
from jaxobs.xr._common import padded, round_size

MOST_BLOCKS = 32


class Ledger:
    """Each sample has a code, and a group's blocks are the codes' leading bits.

    When a group would have too many blocks, it drops a bit and neighbours merge. So the
    blocks are as large as they can be, and do not depend on the order of the data.
    """

    def __init__(self) -> None:
        self.group, self.code = np.zeros((2, 0), np.int64)
        self.parts: Moments | None = None
        self._dropped = np.zeros(0, np.int64)  # Bits, for each group.

    def add(self, group: NDArray, code: NDArray, parts: Moments) -> None:
        group, code = np.r_[self.group, group], np.r_[self.code, code]
        order = np.lexsort((code, group))
        group, code = group[order], code[order]
        self._coarsen(group, code)
        code = code >> self._dropped[group] << self._dropped[group]
        new = np.r_[True, (np.diff(group) != 0) | (np.diff(code) != 0)]
        block = np.empty_like(order)
        block[order] = new.cumsum() - 1
        self.group, self.code = group[new], code[new]
        self.parts = pooled(joined([self.parts, parts]), block, new.sum())

    def blocks(self, groups: int, *column: int) -> NDArray:
        """How many blocks of equal size each group's are worth, in one `column`."""
        if self.parts is None:
            return np.zeros(groups)
        size = np.asarray(self.parts.size[(..., *column)])
        total, squares = (np.bincount(self.group, x, groups) for x in (size, size**2))
        return total**2 / np.maximum(squares, 1)

    def of(self, group: int) -> Moments:
        """One group's blocks in order, padded with empty ones."""
        assert self.parts is not None
        own = self.parts.take(slice(*np.searchsorted(self.group, [group, group + 1])))
        return padded(own, MOST_BLOCKS)

    def _coarsen(self, group: NDArray, code: NDArray) -> None:
        """Two codes stay apart until their highest differing bit is dropped."""
        self._dropped = np.pad(self._dropped, (0, group[-1] + 1 - self._dropped.size))
        apart = (np.diff(group) == 0) & (np.diff(code) != 0)
        bits, owner = np.frexp(code[1:] ^ code[:-1])[1][apart], group[1:][apart]
        order = np.lexsort((-bits, owner))
        bits, owner = bits[order], owner[order]
        last = np.arange(owner.size) - np.searchsorted(owner, owner) == MOST_BLOCKS - 1
        np.maximum.at(self._dropped, owner[last], bits[last])


def joined(parts: Sequence[Moments | None]) -> Moments:
    present = (each for each in parts if each is not None)
    return Moments._make(map(np.concatenate, zip(*present, strict=True)))


def pooled(parts: Moments, block: NDArray, count: int) -> Moments:
    size = round_size(block.size)
    found = moments.pool(
        padded(parts, size), padded(block, size, -1), round_size(count)
    )
    return jax.tree.map(lambda field: np.asarray(field)[:count].copy(), found)
