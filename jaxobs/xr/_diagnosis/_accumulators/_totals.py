"""Plain sums and maxima for each group."""

import math

import numpy as np
from numpy.typing import NDArray

from jaxobs._memory import require_bytes

_ADDED = 2**15  # Values at a time, so that no copy of them all is made.


class Totals:
    """Named arrays along the groups, which merge by a ufunc that leaves 0 as it is."""

    def __init__(self, combine: np.ufunc = np.add) -> None:
        self.combine = combine
        self.arrays: dict[str, NDArray] = {}  # They may have room for more groups.

    def add(self, group: NDArray, **columns: NDArray) -> None:
        """Combine each column's rows by their `group`, under a name that is new."""
        for name, values in columns.items():
            if self.combine is np.add:
                self.arrays[name] = np.bincount(group, values)
            else:
                self.arrays[name] = np.zeros(group.max() + 1)
                self.combine.at(self.arrays[name], group, values)

    def merge(self, other: "Totals", numbers: NDArray) -> None:
        for name, values in other.arrays.items():
            total = self.arrays.get(name, values[:0])
            if (size := numbers.max() + 1) > len(total):
                self.arrays[name] = _allocated(size + len(total) // 4, *total.shape[1:])
                self.arrays[name][: len(total)] = total
                total = self.arrays[name]
            step, count = (
                max(_ADDED // values[0].size, 1),
                min(len(values), len(numbers)),
            )
            for start in range(0, count, step):
                part = slice(start, min(start + step, count))
                total[numbers[part]] = self.combine(total[numbers[part]], values[part])

    def of(self, name: str, groups: int) -> NDArray:
        """Return an array along so many groups, with 0 for those that had no value."""
        values = self.arrays.get(name, np.zeros(0))[:groups]
        if len(values) == groups:
            return values
        return np.concatenate(
            [values, np.zeros((groups - len(values), *values.shape[1:]))]
        )


def _allocated(*shape: int) -> NDArray:
    remedy = "Use larger boxes, fewer keys, or `independent`."
    what = f"Keeping the sums of {shape[0]:,} groups"
    if len(shape) > 2:
        require_bytes(8 * math.prod(shape), what, remedy, in_host_memory=True)
    return np.zeros(shape)


def mean_of(total: NDArray, count: NDArray) -> NDArray:
    """Return `total` over `count`, and NaN where there was nothing to count."""
    return total / np.where(count > 0, count, np.nan)
