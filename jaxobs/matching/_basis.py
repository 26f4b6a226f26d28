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
    """Build terms of Q or R, one for each group of elements or for each pattern.

    An `ErrorModel` writes each covariance as a weighted sum of such terms, and `fit`
    estimates the weights (Menemenlis and Chechelnitsky 2000, eq. 6-7). The terms are

        S C S    for a group
        e e'     for a pattern e

    S is diagonal, with the root of `variance` inside the group and zero outside it. C
    is the `correlation`.

    Args:
        group: A label for each of the n elements, known before tracing. The terms
            follow the labels' sorted order, and an element that is labelled with a
            negative integer is in none. By default there is one group. `range(n)`
            frees every variance.
        variance: How the variance is spread over the elements, of shape (n,). By
            default it is 1 for each.
        correlation: The correlations, of shape (n, n), of which each group keeps its
            own block. By default the elements are independent.
        patterns: Patterns such as EOFs, of shape (term, n), in place of the other
            arguments.

    Returns:
        The terms' diagonals, of shape (term, n); or with `correlation` or `patterns`,
        the whole matrices, of shape (term, n, n).

    Examples:
        The first term is that of "ice", and the second that of "sea".

        >>> from jaxobs import matching
        >>> matching.basis(["sea", "ice", "sea"], variance=[1.0, 2.0, 3.0]).tolist()
        [[0.0, 2.0, 0.0], [1.0, 0.0, 3.0]]
    """
    group_options: list[Any] = [
        option for option in (group, variance, correlation) if option is not None
    ]
    if (patterns is None) != bool(group_options):
        raise ValueError(
            "Give `patterns` alone, or any of `group`, `variance` and `correlation`."
        )
    if patterns is not None:
        vectors = as_floats(patterns)
        if vectors.ndim != 2:
            raise ValueError(f"`patterns` needs shape (term, n), got {vectors.shape}.")
        return vectors[:, :, None] * vectors[:, None, :]

    size = len(group_options[0])
    membership = _group_membership(np.zeros(size, int) if group is None else group)
    if variance is not None:
        variance = shaped("variance", variance, (size,))
        require({"`variance` must be finite and not negative.": variance >= 0})
    if correlation is None:
        return membership if variance is None else membership * variance[None]
    std = membership if variance is None else membership * jnp.sqrt(variance)[None]
    correlation = shaped("correlation", correlation, (size, size))
    return std[:, :, None] * correlation[None] * std[:, None, :]


def _group_membership(group: Any) -> Array:
    """Return a row for each group, which is 1 for its elements and 0 for the rest."""
    labels = np.asarray(unmasked(group))
    if labels.ndim != 1:
        raise ValueError(f"`group` needs shape (n,), got {labels.shape}.")
    # A label that is NaN, or was masked, is not equal to itself.
    is_labelled = labels >= 0 if labels.dtype.kind == "i" else labels == labels
    names = np.unique(labels[is_labelled])
    return as_floats(names[:, None] == labels[None])


def weighted_sum(terms: Array, weights: Array) -> Array:
    """Return the weighted sum of the terms, as a matrix or a diagonal, as they are."""
    return einsum("k,k...->...", weights, terms)


def as_matrix(term: Array) -> Array:
    return jnp.diag(term) if term.ndim == 1 else term


def term_entries(terms: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """Return the entry of every term at each pair of a row and a column."""
    if terms.ndim == 3:
        return terms[:, rows, columns]
    return jnp.where((rows == columns)[None], terms[:, rows], 0)


def join_terms(first: Array, second: Array) -> Array:
    """Return two sets of terms as one set, for a vector that joins their vectors."""
    if first.ndim != second.ndim:
        first = jax.vmap(as_matrix)(first)
        second = jax.vmap(as_matrix)(second)
    axes = first.ndim - 1
    zeros_after = [(0, 0)] + [(0, second.shape[1])] * axes
    zeros_before = [(0, 0)] + [(first.shape[1], 0)] * axes
    return jnp.concatenate([jnp.pad(first, zeros_after), jnp.pad(second, zeros_before)])


def is_covariance(term: Array) -> Array:
    """Return whether a matrix, or a diagonal, is positive semidefinite."""
    return (term >= 0).all() if term.ndim == 1 else is_semidefinite(term)


def are_symmetric(terms: Array) -> Array:
    """Return whether every term is symmetric, but for rounding."""
    if terms.ndim == 2:
        return jnp.array(True)
    largest = jnp.abs(terms).max(axis=(1, 2), keepdims=True)
    return (jnp.abs(terms - terms.mT) <= epsilon(terms) ** 0.5 * largest).all()
