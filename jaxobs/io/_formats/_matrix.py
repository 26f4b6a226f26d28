"""What is asked of an error covariance before it is handed to another system."""

from pathlib import Path

import numpy as np
import scipy
from numpy.typing import ArrayLike, DTypeLike, NDArray


def symmetric_covariance(path: Path, covariance: ArrayLike) -> NDArray[np.float64]:
    """`covariance`, made exactly symmetric if it was so but for rounding."""
    given = np.asarray(covariance)
    matrix = given.astype(np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{path}: the covariance must be square, got {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{path}: the covariance has missing or infinite entries.")
    variance = matrix.diagonal()
    if (variance <= 0).any():
        raise ValueError(
            f"{path}: the covariance is not positive definite: row "
            f"{np.argmin(variance) + 1} has a variance of {variance.min():g}."
        )
    std = np.sqrt(variance)
    rounding = 1e-5 if given.dtype == np.float32 else 1e-10
    if (abs(matrix - matrix.T) > rounding * np.outer(std, std)).any():
        raise ValueError(
            f"{path}: the covariance is not symmetric. Average it with its transpose."
        )
    return (matrix + matrix.T) / 2


def definite_as(
    path: Path, matrix: NDArray[np.float64], dtype: DTypeLike
) -> NDArray[np.floating]:
    """A symmetric `matrix` rounded to `dtype`, where it must be positive definite."""
    with np.errstate(over="ignore"):
        rounded = matrix.astype(dtype)
    if not _is_definite(rounded):
        raise ValueError(
            f"{path}: the matrix is not positive definite in {rounded.dtype.name}. "
            "Recondition it first."
        )
    return rounded


def _is_definite(matrix: NDArray[np.floating]) -> bool:
    try:
        scipy.linalg.cholesky(matrix)  # NumPy's would work in double precision.
    except (ValueError, np.linalg.LinAlgError):
        return False
    # Rounding can let a singular matrix through one factorisation and not the next.
    std = np.sqrt(matrix.diagonal().astype(np.float64))
    eigenvalues = np.linalg.eigvalsh(matrix / np.outer(std, std))
    return bool(eigenvalues[0] > 4 * np.finfo(matrix.dtype).eps * eigenvalues[-1])


def channel_numbers(channels: ArrayLike, count: int) -> NDArray[np.int32]:
    """`channels`, which must be `count` different positive integers."""
    given = np.asarray(channels)
    if given.shape != (count,):
        raise ValueError(f"`channels` needs shape ({count},), got {given.shape}.")
    if given.dtype.kind not in "iuf":
        raise ValueError(f"`channels` must be numbers, got {given.dtype}.")
    if not (valid := (given >= 1) & (given < 2**31) & (given == given.round())).all():
        raise ValueError(
            f"`channels` must be whole numbers from 1, got {given[np.argmin(valid)]}."
        )
    distinct, counts = np.unique(given, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"`channels` repeats {distinct[np.argmax(counts)]}.")
    return given.astype(np.int32)
