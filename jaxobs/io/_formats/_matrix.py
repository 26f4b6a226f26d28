"""What is asked of an error covariance before it is handed to another system."""

from pathlib import Path

import numpy as np
import scipy
from numpy.typing import ArrayLike, DTypeLike, NDArray


def symmetric_covariance(path: Path, covariance: ArrayLike) -> NDArray[np.float64]:
    """Return a covariance made exactly symmetric, if it was so but for rounding.

    It must be square and finite, with positive variances. Errors name the file `path`.
    """
    original = np.asarray(covariance)
    matrix = original.astype(np.float64)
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
    rounding = 1e-5 if original.dtype == np.float32 else 1e-10
    if (abs(matrix - matrix.T) > rounding * np.outer(std, std)).any():
        raise ValueError(
            f"{path}: the covariance is not symmetric. Average it with its transpose."
        )
    return (matrix + matrix.T) / 2


def definite_as(
    path: Path, matrix: NDArray[np.float64], dtype: DTypeLike
) -> NDArray[np.floating]:
    """Return a symmetric matrix rounded to `dtype`, in which it must stay definite."""
    with np.errstate(over="ignore"):
        rounded = matrix.astype(dtype)
    if not _is_definite(rounded):
        raise ValueError(
            f"{path}: the matrix is not positive definite in {rounded.dtype.name}. "
            "Recondition it first."
        )
    return rounded


def _is_definite(matrix: NDArray[np.floating]) -> bool:
    """Say whether a matrix is safely positive definite in its own precision."""
    try:
        scipy.linalg.cholesky(matrix)  # NumPy's would work in double precision.
    except (ValueError, np.linalg.LinAlgError):
        return False
    # Rounding can let a singular matrix through one factorisation and not the next.
    std = np.sqrt(matrix.diagonal().astype(np.float64))
    eigenvalues = np.linalg.eigvalsh(matrix / np.outer(std, std))
    return bool(eigenvalues[0] > 4 * np.finfo(matrix.dtype).eps * eigenvalues[-1])


def channel_numbers(channels: ArrayLike, count: int) -> NDArray[np.int32]:
    """Return `channels`, and refuse them unless they are `count` different integers.

    They count from 1.
    """
    numbers = np.asarray(channels)
    if numbers.shape != (count,):
        raise ValueError(f"`channels` needs shape ({count},), got {numbers.shape}.")
    if numbers.dtype.kind not in "iuf":
        raise ValueError(f"`channels` must be numbers, got {numbers.dtype}.")
    valid = (numbers >= 1) & (numbers < 2**31) & (numbers == numbers.round())
    if not valid.all():
        raise ValueError(
            f"`channels` must be whole numbers from 1, got {numbers[np.argmin(valid)]}."
        )
    distinct, counts = np.unique(numbers, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"`channels` repeats {distinct[np.argmax(counts)]}.")
    return numbers.astype(np.int32)
