"""Sums over an ensemble's members, in NumPy, in pieces that stay in the cache.

A member's *anomaly* is its value less the ensemble's mean.
"""

import threading
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# How many values are worked on at a time, for the variances and for the products.
_PIECE_VALUES = 2**17
_TILE_VALUES = 2**18
_THREAD_STORAGE = threading.local()


class Shift(NamedTuple):
    """A bias to take from the members.

    Attributes:
        values: The bias, with shape (box, member).
        box: Each observation's box.
    """

    values: NDArray
    box: NDArray


class EnsembleRows(NamedTuple):
    """An ensemble at some rows. The first two fields are NaN where it is missing.

    Attributes:
        departure: The observed value less the ensemble's mean.
        variance: The ensemble's variance.
        anomalies: The members less their mean, with shape (row, member), if kept.
        anomaly_rows: Each row's place in `anomalies`, or -1 if it has no members.
    """

    departure: NDArray
    variance: NDArray
    anomalies: NDArray | None
    anomaly_rows: NDArray

    def take(self, rows: NDArray | slice) -> "EnsembleRows":
        """Return the ensemble at some of its rows, with no copy of the anomalies."""
        return self._replace(
            departure=self.departure[rows],
            variance=self.variance[rows],
            anomaly_rows=self.anomaly_rows[rows],
        )


def mean_and_variance(
    members: NDArray, shift: Shift | None, keep_anomalies: bool
) -> tuple[NDArray, NDArray, NDArray | None]:
    """Return the mean and variance of `members` (member, obs), less any `shift`.

    With `keep_anomalies`, the third result is the anomalies with shape (obs + 1,
    member), of which the last row is zeros. They are in float32, which is enough for
    correlations, and last only until this thread's next call.
    """
    num_members, num_rows = members.shape
    mean, squares = np.empty((2, num_rows))
    all_anomalies = (
        _thread_buffer(num_rows + 1, num_members) if keep_anomalies else None
    )
    step = max(_PIECE_VALUES // num_members, 1)
    workspace = np.empty((num_members, step))
    weights = np.full(num_members, 1 / num_members)
    with np.errstate(invalid="ignore"):  # Infinite values end as missing ones.
        for start in range(0, num_rows, step):
            rows = slice(start, min(start + step, num_rows))
            piece = members[:, rows]
            anomalies = workspace[:, : rows.stop - start]
            if shift is not None:
                bias = shift.values[shift.box[rows]].T
                piece = np.subtract(piece, bias, out=anomalies)
            np.matmul(weights, piece, out=mean[rows])
            np.subtract(piece, mean[rows], out=anomalies)
            np.einsum("ij,ij->j", anomalies, anomalies, out=squares[rows])
            if all_anomalies is not None:
                all_anomalies[rows] = anomalies.T
    if all_anomalies is not None:
        all_anomalies[-1] = 0
    return mean, squares / (num_members - 1), all_anomalies


def _thread_buffer(rows: int, columns: int) -> NDArray:
    """Return this thread's buffer. Fresh memory would cost more than filling it."""
    if getattr(_THREAD_STORAGE, "buffer", np.empty(0)).size < rows * columns:
        _THREAD_STORAGE.buffer = np.empty(rows * columns, np.float32)
    return _THREAD_STORAGE.buffer[: rows * columns].reshape(rows, columns)


def member_sums(
    ensemble: EnsembleRows, group: NDArray, with_products: bool
) -> tuple[NDArray, NDArray | None]:
    """Sum each member's anomalies in each group, and perhaps their products too.

    A *tile* is one group's anomalies. The tiles of groups of like size are padded with
    zeros to one shape, so that a single call of BLAS serves many.

    Returns:
        The sums with shape (group, member), and those of the products with shape
        (group, member, member), or None.
    """
    anomalies = ensemble.anomalies
    assert anomalies is not None
    num_members = anomalies.shape[1]
    sizes = np.bincount(group)
    num_groups = sizes.size
    short_group = group.astype(np.min_scalar_type(num_groups))  # These sort by radix.
    by_group = ensemble.anomaly_rows[np.argsort(short_group, kind="stable")]
    by_group = np.append(by_group, -1)  # Padding points here, and so to the zeros.
    starts = sizes.cumsum() - sizes
    largest_first = np.argsort(-sizes)

    sums = np.empty((num_groups, num_members))
    gram = None
    if with_products:
        gram = np.empty((num_groups, num_members, num_members), np.float32)
    buffer_rows = max(_TILE_VALUES // num_members, sizes.max())
    buffer = np.empty((buffer_rows, num_members), np.float32)
    done = 0
    while done < num_groups:
        tile_rows = int(sizes[largest_first[done]])
        batch = largest_first[done : done + buffer_rows // tile_rows]
        place = np.arange(tile_rows)
        table = np.where(place < sizes[batch, None], starts[batch, None] + place, -1)
        tiles = buffer[: table.size].reshape(*table.shape, num_members)
        anomalies.take(by_group[table], axis=0, out=tiles, mode="wrap")
        sums[batch] = np.ones(tile_rows, tiles.dtype) @ tiles
        if gram is not None:
            matrices = _gram_matrices(tiles)
            gram = gram.astype(np.result_type(gram, matrices), copy=False)
            gram[batch] = matrices
        done += batch.size
    return sums, gram


def _gram_matrices(tiles: NDArray) -> NDArray:
    """Return each tile's Gram matrix, in float64 if float32 cannot hold its squares."""
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        gram = tiles.mT @ tiles
    magnitude = gram[:, 0, 0]
    if ((magnitude > 1e-25) & (magnitude < 1e30)).all():
        return gram
    tiles = tiles.astype(np.float64)
    return tiles.mT @ tiles
