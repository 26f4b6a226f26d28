"""What is kept of a free run's departures. Sums of any two chunks merge."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs._memory import require_bytes
from jaxobs.xr._common import numbered

OBSERVED, DEPARTURE, MODELLED, SPREAD = range(4)
NO_TIME = np.iinfo(np.int64).min

_ADDED = 2**16  # Values at a time, so that no copy of them all is made.


class Cells(NamedTuple):
    """Centred moments for each group and period."""

    group: NDArray
    period: NDArray
    size: NDArray
    means: NDArray  # Of the four quantities above, along the first axis.
    squares: NDArray  # Of the first two, about their means.

    def pooled(self, cell: NDArray, first: NDArray) -> "Cells":
        """Into the numbered `cell`s, of which each is labelled as its `first` part."""
        size = np.bincount(cell, self.size)
        means = np.array([np.bincount(cell, self.size * x) for x in self.means]) / size
        squares = [
            np.bincount(cell, within + self.size * (own - mean[cell]) ** 2)
            for within, own, mean in zip(self.squares, self.means, means, strict=False)
        ]
        labels = self.group[first], self.period[first]
        return Cells(*labels, size, means, np.array(squares))

    def by_group(self) -> "Cells":
        return self.pooled(self.group, np.unique(self.group, return_index=True)[1])


def cells_of(group: NDArray, period: NDArray | None, values: list[NDArray]) -> Cells:
    """From each observation's four quantities. Every group must have one."""
    if period is None:
        cell, count = group, group.max() + 1
        groups, periods = np.arange(count), np.full(count, NO_TIME)
    else:
        cell, first = numbered(group, period)
        groups, periods = group[first], period[first]
    size = np.bincount(cell).astype(np.float64)
    means = np.array([np.bincount(cell, x) for x in values]) / size
    squares = [np.bincount(cell, (values[k] - means[k][cell]) ** 2) for k in range(2)]
    return Cells(groups, periods, size, means, np.array(squares))


def allocated(*shape: int) -> NDArray:
    """Zeros for each group, unless they would not fit."""
    remedy = "Use larger boxes, fewer keys, or `independent`."
    what = f"Keeping the sums of {shape[0]:,} groups"
    require_bytes(8 * math.prod(shape), what, remedy, in_host_memory=True)
    return np.zeros(shape)


@dataclass
class Sums:
    dropped: Counter[str] = field(default_factory=Counter)
    keys: dict[tuple, int] = field(default_factory=dict)
    # Sums along groups, perhaps with room for more at the end.
    totals: dict[str, NDArray] = field(default_factory=dict)
    parts: list[Cells] = field(default_factory=list)

    def add(self, other: "Sums") -> None:
        """Leaves `other` as it was."""
        self.dropped += other.dropped
        if not other.keys:
            return
        keys = self.keys
        place = np.array([keys.setdefault(key, len(keys)) for key in other.keys])
        for name, values in other.totals.items():
            own = self.totals.get(name, values[:0])
            if len(keys) > len(own):
                self.totals[name] = allocated(len(keys) + len(own) // 4, *own.shape[1:])
                self.totals[name][: len(own)] = own
            step = max(_ADDED // values[0].size, 1)
            for start in range(0, place.size, step):
                rows = slice(start, min(start + step, place.size))
                self.totals[name][place[rows]] += values[rows]
        self.parts += [x._replace(group=place[x.group]) for x in other.parts]
        # Pooling when they have doubled costs the same for each cell, however many.
        if sum(x.size.size for x in self.parts) > 2 * self.parts[0].size.size:
            self.parts = [self.cells()]

    def cells(self) -> Cells:
        fields = zip(*self.parts, strict=True)
        cells = Cells(*(np.concatenate(each, axis=-1) for each in fields))
        return cells.pooled(*numbered(cells.group, cells.period))

    def total(self, name: str) -> NDArray:
        return self.totals[name][: len(self.keys)]


def merged(parts: Iterable[Sums]) -> Sums:
    total = Sums()
    for part in parts:
        total.add(part)
    return total
