"""Plain sums and maxima for each group."""

import math

import numpy as np
from numpy.typing import NDArray

from jaxobs._memory import require_bytes

_BATCH_VALUES = 2**15  # They merge so many at a time, so that no whole copy is made.


class Totals:
    """Named arrays whose first axis is the groups, and which merge across chunks.

    Attributes:
        combine: The ufunc that merges two values. It must leave a value as it is when
            the other is 0.
        arrays: The totals by name. They may have room for more groups than there are.
    """

    def __init__(self, combine: np.ufunc = np.add) -> None:
        self.combine = combine
        self.arrays: dict[str, NDArray] = {}

    def set(self, group: NDArray, **columns: NDArray) -> None:
        """Combine each column's rows by their `group`, and keep that under its name."""
        for name, values in columns.items():
            if self.combine is np.add:
                self.arrays[name] = np.bincount(group, values)
            else:
                self.arrays[name] = np.zeros(group.max() + 1)
                self.combine.at(self.arrays[name], group, values)

    def get(self, name: str, num_groups: int) -> NDArray:
        """Return a total along so many groups, with 0 for those that had no value."""
        values = self.arrays.get(name, np.zeros(0))[:num_groups]
        if len(values) == num_groups:
            return values
        absent = np.zeros((num_groups - len(values), *values.shape[1:]))
        return np.concatenate([values, absent])

    def merge(self, other: "Totals", numbers: NDArray) -> None:
        """Combine the totals of another, whose groups have those `numbers` here."""
        for name, values in other.arrays.items():
            total = self._with_room(name, numbers.max() + 1, values.shape[1:])
            count = min(len(values), len(numbers))
            step = max(_BATCH_VALUES // values[0].size, 1)
            for start in range(0, count, step):
                part = slice(start, min(start + step, count))
                total[numbers[part]] = self.combine(total[numbers[part]], values[part])

    def _with_room(self, name: str, num_groups: int, shape: tuple[int, ...]) -> NDArray:
        """Return a total's array, grown if need be, with a quarter to spare."""
        old = self.arrays.get(name, np.zeros((0, *shape)))
        if num_groups > len(old):
            self.arrays[name] = _checked_zeros(
                num_groups + len(old) // 4, *old.shape[1:]
            )
            self.arrays[name][: len(old)] = old
        return self.arrays[name]


def _checked_zeros(*shape: int) -> NDArray:
    """Return zeros, but refuse a matrix for each group if memory cannot hold them."""
    if len(shape) > 2:
        require_bytes(
            8 * math.prod(shape),
            f"Keeping the sums of {shape[0]:,} groups",
            "Use larger boxes, fewer keys, or `independent`.",
            in_host_memory=True,
        )
    return np.zeros(shape)


def mean_of(total: NDArray, count: NDArray) -> NDArray:
    """Return `total` over `count`, and NaN where there was nothing to count."""
    return total / np.where(count > 0, count, np.nan)
