"""Which combinations of the parameters the matched covariances determine."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxobs._linalg import dot, triangular_factors
from jaxobs.matching._algebra import einsum, epsilon, in_turn, nonzero, norm
from jaxobs.matching._least_squares import Null
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._statistics import Statistics


class Limits(NamedTuple):
    """The most parameters that could be resolved: in all, and of Q alone."""

    total: int
    model: int


class Resolution(eqx.Module):
    """What the data alone can tell, of the parameters that are not fixed.

    Attributes:
        singular_values: Of the Green's functions G, with no weights, largest first.
        rank: The number of combinations resolved. It is judged with G's rows and
            columns scaled, so that units do not matter.
        null_space: Orthonormal rows that span what is not resolved, then rows of zeros.
        unresolved: Which parameters take part in those.
        standard_error: Infinite for an unresolved parameter with no prior, and zero
            for a fixed one.
        limits: The counts of appendix B, `total` and `model`.
        names: The parameters'.
    """

    singular_values: Float[Array, " parameter"]
    rank: Int[Array, ""]
    null_space: Null
    unresolved: Bool[Array, " parameter"]
    standard_error: Float[Array, " parameter"]
    limits: Limits = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def describe(self) -> list[str]:
        """In words, each change to the parameters that the data would not notice."""
        null = np.asarray(self.null_space, float)
        if null.ndim != 2:
            raise ValueError("`describe` takes one result, not a batch of them.")
        null = null[np.abs(np.nan_to_num(null)).max(axis=1) > 0]
        if not len(null):
            return []
        # In echelon form each combination involves few parameters.
        order = scipy.linalg.qr(null, mode="r", pivoting=True)[-1]
        pivots = np.sort(order[: len(null)])
        return [
            " ".join(
                f"{weight:+.3g} {name}"
                for weight, name in zip(row, self.names, strict=True)
                if abs(weight) > 1e-9
            )
            for row in np.linalg.solve(null[:, pivots], null)
        ]


def limits(model: ErrorModel, statistics: Statistics) -> Limits:
    rows = int(statistics.informative.sum())
    if not model.is_stationary:
        return Limits(rows, rows)
    M, N = model._system().H.shape
    seen = min(M, N)
    of_model = seen * (N + 1) - seen * (seen + 1) // 2
    return Limits(min(rows, of_model + M * (M + 1) // 2), min(rows, of_model))


def null_space(
    design: Float[Array, "row parameter"],
    unknown: Bool[Array, " parameter"],
    noise: Float[Array, "draw row parameter"] | None,
) -> Null:
    """Among the `unknown` parameters. `noise` has draws of the error in `design`."""
    design, noise = lax.stop_gradient((design, noise))
    size = nonzero(norm(design, 0)[0])
    scaled = jnp.where(unknown[None], design / size[None], 0)
    scaled = jnp.concatenate([scaled, jnp.diag(~unknown).astype(design.dtype)])
    values, vectors = _decomposed(scaled)
    # Below this the normal equations are lost to rounding.
    blur = jnp.full_like(values, 5 * epsilon(design) ** 0.5)
    if noise is not None:
        # Monte Carlo gives every direction a small singular value, resolved or not.
        moved = einsum("drp,vp->drv", noise, vectors * (unknown / size)[None])
        blur = jnp.maximum(blur, 2 * jnp.sqrt((moved**2).mean(axis=0).sum(axis=0)))
    lost = values < blur
    # An error in the design turns a null vector by about this much.
    turn = jnp.where(lost, blur, 0).max() / jnp.where(lost, jnp.inf, values).min()
    involved = jnp.sqrt(dot(lost.astype(values.dtype), vectors**2))
    involved = unknown & (involved >= jnp.minimum(turn, 0.1 * involved.max()))
    null = jnp.where(lost[:, None] & involved[None], vectors / size[None], 0)
    return _orthonormal(null[jnp.argsort(~lost, stable=True)])


def _decomposed(matrix: Array) -> tuple[Array, Array]:
    """The singular values, and the right vectors as rows."""
    decompose = in_turn(lambda x: tuple(jnp.linalg.svd(x, full_matrices=False))[1:])
    return decompose(jnp.nan_to_num(matrix))


def _orthonormal(rows: Null) -> Null:
    empty = (rows == 0).all(axis=1)
    rows /= nonzero(norm(rows, 1))
    ridge = jnp.where(empty, 1, len(rows) * epsilon(rows)).astype(rows.dtype)
    rows = dot(triangular_factors(dot(rows, rows.T) + jnp.diag(ridge))[1], rows)
    return rows / nonzero(jnp.linalg.norm(rows, axis=1, keepdims=True))


def singular_values(design: Array, free: Array) -> Array:
    design = lax.stop_gradient(jnp.where(free[None], design, 0))
    padded = jnp.pad(design, ((0, len(free)), (0, 0)))
    values = _decomposed(padded)[0]
    return jnp.where(jnp.isfinite(design).all(), values, jnp.nan)
