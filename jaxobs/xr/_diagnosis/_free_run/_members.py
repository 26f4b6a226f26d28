"""Sums over an ensemble's members, in NumPy, in pieces that stay in the cache."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs.xr._diagnosis._free_run._sums import allocated

_BLOCK_VALUES, _TILE_VALUES = 2**17, 2**16


class Shift(NamedTuple):
    """What to take from each member, on (box, member), and each observation's box."""

    values: NDArray
    box: NDArray


def mean_and_variance(
    members: NDArray, shift: Shift | None, keep: bool
) -> tuple[NDArray, NDArray, NDArray | None]:
    """With `keep`, also the anomalies on (obs, member), and then a row of zeros."""
    size, count = members.shape
    mean, squares = np.empty((2, count))
    kept = np.zeros((count + 1, size)) if keep else None
    step = max(_BLOCK_VALUES // size, 1)
    work, weights = np.empty((size, step)), np.full(size, 1 / size)
    with np.errstate(invalid="ignore"):  # Infinite values end as missing ones.
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            block, own = members[:, rows], work[:, : rows.stop - start]
            if shift is not None:
                block = np.subtract(block, shift.values[shift.box[rows]].T, out=own)
            np.matmul(weights, block, out=mean[rows])
            np.subtract(block, mean[rows], out=own)
            np.einsum("ij,ij->j", own, own, out=squares[rows])
            if kept is not None:
                kept[rows] = own.T
    return mean, squares / (size - 1), kept


def group_sums(
    anomalies: NDArray, rows: NDArray, group: NDArray, products: bool
) -> dict[str, NDArray]:
    """Over the `rows` in each `group`: each member's sum, and perhaps their products.

    Groups of like size are padded to one, so that a call of BLAS serves many.
    """
    sizes, members = np.bincount(group), anomalies.shape[1]
    keys = group.astype(np.min_scalar_type(sizes.size))  # Short ones sort by radix.
    order = np.append(rows[np.argsort(keys, kind="stable")], len(anomalies) - 1)
    starts, largest_first = sizes.cumsum() - sizes, np.argsort(-sizes)
    sums = {"anomalies": np.empty((sizes.size, members))}
    if products:
        sums["gram"] = allocated(sizes.size, members, members)
    done = 0
    while done < sizes.size:
        place = np.arange(int(sizes[largest_first[done]]))
        own = largest_first[done:][: max(_TILE_VALUES // (place.size * members), 1)]
        table = np.where(place < sizes[own, None], starts[own, None] + place, -1)
        tiles = anomalies.take(order[table], axis=0)
        sums["anomalies"][own] = np.ones(place.size) @ tiles
        if products:
            sums["gram"][own] = tiles.mT @ tiles
        done += own.size
    return sums
