"""The terms whose weighted sum is Q or R: whole matrices, or their diagonals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxobs._checks import as_floats, require, shaped, unmasked
from jaxobs._linalg import is_semidefinite
from jaxobs.matching._algebra import einsum, epsilon


def basis(
    group: Any = None,
    *,
    variance: ArrayLike | None = None,
    correlation: ArrayLike | None = None,
    patterns: ArrayLike | None = None,
) -> Array:
    """Terms for `ErrorModel`: one for each group of elements, or for each pattern.

    Args:
        group: (n,) labels, known before tracing. Terms follow their sorted order, and
            an element labelled with a negative integer is in none. By default there is
            one group. `range(n)` frees every variance.
        variance: (n,) how the variance is spread over the elements.
        correlation: (n, n), of which each group keeps its own block.
        patterns: (term, n), instead of the above: each pattern e gives the term e e'.

    Returns:
        The diagonals (term, n), or with `correlation` or `patterns`, (term, n, n).

    >>> basis(["sea", "ice", "sea"], variance=[1.0, 2.0, 3.0]).tolist()
    [[0.0, 2.0, 0.0], [1.0, 0.0, 3.0]]
    """
    given: list[Any] = [
        each for each in (group, variance, correlation) if each is not None
    ]
    if (patterns is None) != bool(given):
        raise ValueError(
            "Give `patterns` alone, or any of `group`, `variance` and `correlation`."
        )
    if patterns is not None:
        vectors = as_floats(patterns)
        if vectors.ndim != 2:
            raise ValueError(f"`patterns` needs shape (term, n), got {vectors.shape}.")
        return vectors[:, :, None] * vectors[:, None, :]

    size = len(given[0])
    labels = np.zeros(size, int) if group is None else np.asarray(unmasked(group))
    if labels.ndim != 1:
        raise ValueError(f"`group` needs shape (n,), got {labels.shape}.")
    is_labelled = labels >= 0 if labels.dtype.kind == "i" else labels == labels
    names = np.unique(labels[is_labelled])
    terms = jnp.asarray(names[:, None] == labels[None]) * 1.0
    if variance is not None:
        variance = shaped("variance", variance, (size,))
        require({"`variance` must be finite and not negative.": variance >= 0})
    if correlation is None:
        return terms if variance is None else terms * variance[None]
    std = terms if variance is None else terms * jnp.sqrt(variance)[None]
    correlation = shaped("correlation", correlation, (size, size))
    return std[:, :, None] * correlation[None] * std[:, None, :]


def combined(terms: Array, weights: Array) -> Array:
    """The weighted sum, as a matrix or as a diagonal, like the terms."""
    return einsum("k,k...->...", weights, terms)


def as_matrix(term: Array) -> Array:
    return jnp.diag(term) if term.ndim == 1 else term


def entries(terms: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    if terms.ndim == 3:
        return terms[:, rows, columns]
    return jnp.where((rows == columns)[None], terms[:, rows], 0)


def side_by_side(first: Array, second: Array) -> Array:
    """The terms of both, for a vector that joins their two vectors."""
    if first.ndim != second.ndim:
        first, second = (jax.vmap(as_matrix)(each) for each in (first, second))
    after, before = [(0, second.shape[1])], [(first.shape[1], 0)]
    axes = first.ndim - 1
    return jnp.concatenate(
        [
            jnp.pad(first, [(0, 0), *after * axes]),
            jnp.pad(second, [(0, 0), *before * axes]),
        ]
    )


def is_covariance(term: Array) -> Array:
    return (term >= 0).all() if term.ndim == 1 else is_semidefinite(term)


def are_symmetric(terms: Array) -> Array:
    if terms.ndim == 2:
        return jnp.array(True)
    largest = jnp.abs(terms).max(axis=(1, 2), keepdims=True)
    return (jnp.abs(terms - terms.mT) <= epsilon(terms) ** 0.5 * largest).all()
