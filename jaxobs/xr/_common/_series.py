"""Fu's estimate of many series at once, in few compiled shapes."""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs.estimate import fu
from jaxobs.xr._common._padding import round_size

_SERIES_VALUES = 2**18  # At a time.


def fu_of_series(group: NDArray, time: NDArray, values: NDArray, groups: int) -> Any:
    """`fu` of each group, from observed and modelled `values` in order of group.

    The series are padded with gaps and taken in batches, so few shapes are compiled.
    """
    length = max(2 ** int(time.max()).bit_length(), 16)
    batch, parts = min(max(_SERIES_VALUES // length, 1), round_size(groups)), []
    for start in range(0, groups, batch):
        rows = slice(*np.searchsorted(group, [start, start + batch]))
        series = np.full((2, batch, length), np.nan)
        series[:, group[rows] - start, time[rows]] = values[:, rows]
        parts.append(_fu(*series))
    return jax.tree.map(lambda *x: np.concatenate(x)[:groups], *parts)


_fu = jax.jit(jax.vmap(fu))
