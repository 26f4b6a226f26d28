"""What every accumulator does."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs.estimate import Flag
from jaxobs.xr._diagnosis._options import Options
from jaxobs.xr._diagnosis._rows import Chunk
from jaxobs.xr._diagnosis._source import Source, Survey

# Arrays and estimates along the groups, by name. The result keeps those that
# `_variables.py` lists. The others only pass from one step to a later one.
Estimates = dict[str, Any]


class Groups(NamedTuple):
    """The groups of a whole diagnosis, in the order of their numbers.

    Attributes:
        keys: Each group's key: its values of the columns that the rows are grouped by.
        outliers: How many of each group's rows failed a background check.
        survey: What is known of the datasets, and the options.
    """

    keys: list[tuple]
    outliers: NDArray
    survey: Survey

    @property
    def size(self) -> int:
        return len(self.keys)

    @property
    def removes_mean(self) -> bool:
        return self.survey.options.removes_mean


class Accumulator(ABC):
    """Sums over rows, which merge across chunks, files and workers.

    `update` and `merge` use NumPy alone, since they run on any thread or worker, and
    JAX's float64 switch is per thread. The other methods run on the caller's thread.
    """

    @staticmethod
    def needs(source: Source, options: Options) -> bool:
        """Say whether a dataset has the columns that this accumulator needs."""
        return True

    @staticmethod
    def reads(source: Source) -> Collection[str]:
        """Return the columns that it reads, if present, besides the departures."""
        return ()

    @staticmethod
    def keeps_anomalies(options: Options) -> bool:
        """Say whether it reads the members, and not just their mean and variance."""
        return False

    @abstractmethod
    def update(self, chunk: Chunk) -> None:
        """Take in one chunk. Each chunk gets a new accumulator."""

    def merge(self, other: Any, numbers: NDArray) -> None:
        """Add the sums of another, whose groups have those `numbers` here.

        By default, every attribute is merged by its own method `merge`.
        """
        for name, sums in vars(other).items():
            getattr(self, name).merge(sums, numbers)

    def close_dataset(self, source: Source, keys: list[tuple], survey: Survey) -> None:  # noqa: B027
        """Do any work that needs all of a dataset's rows at once."""

    @abstractmethod
    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        """Return the estimates, given those of the accumulators before this one."""


def flag_where(condition: Any, flag: Flag) -> NDArray:
    """Return the flag's bits where the condition holds, and 0 elsewhere."""
    return np.where(condition, int(flag), 0)
