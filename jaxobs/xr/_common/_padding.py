"""Arrays padded to one of few sizes, so that one compilation serves many files."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray


def round_size(size: int, base: int = 4) -> int:
    """The next power. One of four suits work that costs less than compiling it."""
    rounded = 256
    while rounded < size:
        rounded *= base
    return rounded


def padded(arrays: Any, size: int, fill: float = 0) -> Any:
    def pad(array: NDArray) -> NDArray:
        extra = np.full((size - len(array), *array.shape[1:]), fill, array.dtype)
        return np.concatenate([array, extra])

    return jax.tree.map(pad, arrays)


def by_row(function: Callable, *columns: NDArray, fill: float = 0) -> Any:
    """A compiled `function` that treats each row on its own, at a round size."""
    size = len(columns[0])
    found = function(*padded(columns, round_size(size), fill))
    return jax.tree.map(lambda field: np.asarray(field)[:size], found)
