"""Fu's estimate of many series at once, in few compiled shapes."""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs.estimate import fu
from jaxobs.xr._common._padding import round_size

_SERIES_VALUES = 2**18  # A batch of series holds about this many values.


def fu_of_series(group: NDArray, time: NDArray, values: NDArray, groups: int) -> Any:
    """Return `estimate.fu` of each group's series, stacked along a first axis.

    The series are padded with gaps and taken in batches, so few shapes are compiled.

    Args:
        group: Each row's group, in ascending order.
        time: Each row's step in its series, from 0.
        values: The observed and the modelled values, on (2, row).
        groups: The number of groups.
    """
    length = max(2 ** int(time.max()).bit_length(), 16)
    batch = min(max(_SERIES_VALUES // length, 1), round_size(groups))
    parts = []
    for start in range(0, groups, batch):
        rows = slice(*np.searchsorted(group, [start, start + batch]))
        series = np.full((2, batch, length), np.nan)
        series[:, group[rows] - start, time[rows]] = values[:, rows]
        parts.append(_fu(*series))
    return jax.tree.map(lambda *x: np.concatenate(x)[:groups], *parts)


_fu = jax.jit(jax.vmap(fu))
