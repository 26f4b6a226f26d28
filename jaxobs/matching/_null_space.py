"""The combinations of parameters that a least-squares problem does not determine."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxobs._linalg import dot, root_or_zero, triangular_factors
from jaxobs.matching._algebra import (
    einsum,
    epsilon,
    looped_on_cpu,
    one_if_zero,
    safe_norm,
)

# It has orthonormal rows that span the null space, and then rows of zeros. Its shape
# therefore does not depend on the rank.
NullSpace = Float[Array, "parameter parameter"]


def null_space(
    design: Float[Array, "row parameter"],
    unknown: Bool[Array, " parameter"],
    noise: Float[Array, "draw row parameter"] | None,
) -> NullSpace:
    """Return the null space of a design matrix, among the `unknown` parameters.

    If the design was found by Monte Carlo, `noise` holds draws of its error.
    """
    design, noise = lax.stop_gradient((design, noise))
    column_norm = one_if_zero(safe_norm(design, 0)[0])
    scaled = jnp.where(unknown[None], design / column_norm[None], 0)
    # Each known parameter gets a row of its own, which resolves it.
    scaled = jnp.concatenate([scaled, jnp.diag(~unknown).astype(design.dtype)])
    values, vectors = _singular_values_and_vectors(scaled)

    # Below this the normal equations are lost to rounding.
    threshold = jnp.full_like(values, 5 * epsilon(design) ** 0.5)
    if noise is not None:
        # Monte Carlo gives every direction a small singular value, resolved or not.
        directions = vectors * (unknown / column_norm)[None]
        noise_along = einsum("drp,vp->drv", noise, directions)
        noise_size = jnp.sqrt((noise_along**2).mean(axis=0).sum(axis=0))
        threshold = jnp.maximum(threshold, 2 * noise_size)
    is_null = values < threshold

    # An error in the design turns a null vector by about this angle, so a parameter
    # with a smaller part than that is left out of the null space.
    least_resolved = jnp.where(is_null, jnp.inf, values).min()
    angle = jnp.where(is_null, threshold, 0).max() / least_resolved
    part = jnp.sqrt(dot(is_null.astype(values.dtype), vectors**2))
    takes_part = unknown & (part >= jnp.minimum(angle, 0.1 * part.max()))
    rows = jnp.where(
        is_null[:, None] & takes_part[None], vectors / column_norm[None], 0
    )
    return _orthonormalise(rows[jnp.argsort(~is_null, stable=True)])


def singular_values(design: Array, free: Array) -> Float[Array, " parameter"]:
    """Return the singular values of a design's `free` columns, and then zeros."""
    design = lax.stop_gradient(jnp.where(free[None], design, 0))
    padded = jnp.pad(design, ((0, len(free)), (0, 0)))  # Its rows may be too few.
    values, _ = _singular_values_and_vectors(padded)
    return jnp.where(jnp.isfinite(design).all(), values, jnp.nan)


def is_unresolved(null: NullSpace) -> Bool[Array, " parameter"]:
    """Return which parameters take part in a null space."""
    return (null != 0).any(axis=0)


def null_dimension(null: NullSpace) -> Int[Array, ""]:
    return (null != 0).any(axis=1).sum()


def standard_errors(covariance: Array, unit: Array, null: NullSpace) -> Array:
    """Return the parameters' standard errors, which are infinite if unresolved.

    The `covariance` is for each parameter in its `unit`.
    """
    errors = unit * root_or_zero(jnp.diag(covariance))
    return jnp.where(is_unresolved(null), jnp.inf, errors)


def _singular_values_and_vectors(matrix: Array) -> tuple[Array, Array]:
    """Return the singular values, and the right singular vectors as rows."""

    def decompose(matrix: Array) -> tuple[Array, Array]:
        _, values, vectors = jnp.linalg.svd(matrix, full_matrices=False)
        return values, vectors

    return looped_on_cpu(decompose)(jnp.nan_to_num(matrix))


def _orthonormalise(rows: Array) -> NullSpace:
    """Make the rows orthonormal, but for rows of zeros, which stay as they are."""
    is_empty = (rows == 0).all(axis=1)
    rows /= one_if_zero(safe_norm(rows, 1))
    ridge = jnp.where(is_empty, 1, len(rows) * epsilon(rows)).astype(rows.dtype)
    _, whitener = triangular_factors(dot(rows, rows.T) + jnp.diag(ridge))
    rows = dot(whitener, rows)
    return rows / one_if_zero(jnp.linalg.norm(rows, axis=1, keepdims=True))
