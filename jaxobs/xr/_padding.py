"""Arrays padded to one of few sizes, so that one compilation serves many files."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray


def round_size(size: int) -> int:
    """A power of four, for work that costs less than compiling it does."""
    return max(256, 4 ** int(np.ceil(np.log2(max(size, 1)) / 2)))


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
