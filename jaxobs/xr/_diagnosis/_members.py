"""Sums over an ensemble's members, in NumPy, in pieces that stay in the cache."""

import threading
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_BLOCK_VALUES, _TILE_VALUES = 2**17, 2**18
_OF_THREAD = threading.local()


class Shift(NamedTuple):
    """What to take from each member, on (box, member), and each observation's box."""

    values: NDArray
    box: NDArray


class EnsembleRows(NamedTuple):
    """An ensemble at some rows. The first two fields are NaN where it is missing.

    Attributes:
        departure: The observed value less the ensemble's mean.
        variance: The ensemble's variance.
        anomalies: The members less their mean, on (row, member), if they were kept.
        anomaly_rows: Each row's place in `anomalies`, or -1 if it has no members.
    """

    departure: NDArray
    variance: NDArray
    anomalies: NDArray | None
    anomaly_rows: NDArray


def mean_and_variance(
    members: NDArray, shift: Shift | None, keep: bool
) -> tuple[NDArray, NDArray, NDArray | None]:
    """With `keep`, also return the anomalies on (obs, member), and then a row of zeros.

    They are in float32, which is enough for correlations, and last only until this
    thread's next call.
    """
    size, count = members.shape
    mean, squares = np.empty((2, count))
    kept = _scratch(count + 1, size) if keep else None
    step = max(_BLOCK_VALUES // size, 1)
    work, weights = np.empty((size, step)), np.full(size, 1 / size)
    with np.errstate(invalid="ignore"):  # Infinite values end as missing ones.
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            block, anomalies = members[:, rows], work[:, : rows.stop - start]
            if shift is not None:
                bias = shift.values[shift.box[rows]].T
                block = np.subtract(block, bias, out=anomalies)
            np.matmul(weights, block, out=mean[rows])
            np.subtract(block, mean[rows], out=anomalies)
            np.einsum("ij,ij->j", anomalies, anomalies, out=squares[rows])
            if kept is not None:
                kept[rows] = anomalies.T
    if kept is not None:
        kept[-1] = 0
    return mean, squares / (size - 1), kept


def _scratch(rows: int, columns: int) -> NDArray:
    """Return this thread's buffer. Fresh memory would cost more than filling it."""
    if getattr(_OF_THREAD, "buffer", np.empty(0)).size < rows * columns:
        _OF_THREAD.buffer = np.empty(rows * columns, np.float32)
    return _OF_THREAD.buffer[: rows * columns].reshape(rows, columns)


def member_sums(
    ensemble: EnsembleRows, group: NDArray, products: bool
) -> tuple[NDArray, NDArray | None]:
    """Sum each member's anomalies in each group, and perhaps their products too.

    Groups of like size are padded to one, so that a call of BLAS serves many.
    """
    anomalies = ensemble.anomalies
    assert anomalies is not None
    sizes, members = np.bincount(group), anomalies.shape[1]
    keys = group.astype(np.min_scalar_type(sizes.size))  # Short ones sort by radix.
    order = np.append(ensemble.anomaly_rows[np.argsort(keys, kind="stable")], -1)
    starts, largest_first = sizes.cumsum() - sizes, np.argsort(-sizes)
    sums = np.empty((sizes.size, members))
    gram = np.empty((sizes.size, members, members), np.float32) if products else None
    buffer = np.empty((max(_TILE_VALUES // members, sizes.max()), members), np.float32)
    done = 0
    while done < sizes.size:
        place = np.arange(int(sizes[largest_first[done]]))
        batch = largest_first[done:][: len(buffer) // place.size]
        table = np.where(place < sizes[batch, None], starts[batch, None] + place, -1)
        tiles = buffer[: table.size].reshape(*table.shape, members)
        anomalies.take(order[table], axis=0, out=tiles, mode="wrap")
        sums[batch] = np.ones(place.size, tiles.dtype) @ tiles
        if gram is not None:
            matrices = _products(tiles)
            gram = gram.astype(np.result_type(gram, matrices), copy=False)
            gram[batch] = matrices
        done += batch.size
    return sums, gram


def _products(tiles: NDArray) -> NDArray:
    """Return each tile's Gram matrix, in float64 if float32 cannot hold its squares."""
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        gram = tiles.mT @ tiles
    size = gram[:, 0, 0]
    if ((size > 1e-25) & (size < 1e30)).all():
        return gram
    tiles = tiles.astype(np.float64)
    return tiles.mT @ tiles
