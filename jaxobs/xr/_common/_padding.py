"""Arrays padded to one of few sizes, so that one compilation serves many files."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs.estimate._samples import Blocks


def round_size(size: int, base: int = 4) -> int:
    """Return the least size of 256 times a power of `base` that holds `size` rows.

    A base of four suits work that costs less than compiling it.
    """
    rounded = 256
    while rounded < size:
        rounded *= base
    return rounded


def padded(arrays: Any, size: int, fill: float = 0) -> Any:
    """Return each array of a pytree, extended to `size` rows with `fill`."""

    def pad(array: NDArray) -> NDArray:
        extra = np.full((size - len(array), *array.shape[1:]), fill, array.dtype)
        return np.concatenate([array, extra])

    return jax.tree.map(pad, arrays)


def unpadded(arrays: Any, size: int) -> Any:
    """Return the first `size` rows of each array, in NumPy."""
    return jax.tree.map(lambda array: np.asarray(array)[:size], arrays)


def by_row(function: Callable, *columns: Any, fill: float = 0) -> Any:
    """Call a compiled function that treats each row on its own, at a round size."""
    size = len(jax.tree.leaves(columns)[0])
    return unpadded(function(*padded(columns, round_size(size), fill)), size)


def by_set(function: Callable, sets: NDArray, *columns: Any) -> NDArray:
    """Call a compiled function of some columns and of `Blocks`, at a round size.

    `sets` numbers each row's block. The rows of padding belong to none.
    """
    size = round_size(sets.size)
    blocks = Blocks(padded(sets, size, -1), round_size(int(sets.max()) + 1))
    return unpadded(function(*padded(columns, size), blocks), sets.size)
