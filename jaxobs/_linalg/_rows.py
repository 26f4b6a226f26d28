"""Sparse rectangular matrices D whose products D'D make up a stencil matrix."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxobs._jit import jit
from jaxobs._linalg._plan import Offset, Plan


class Rows(eqx.Module):
    """Rows that each weigh a few nodes, all in the same arrangement `offsets`.

    Finite differences and multilinear interpolation both take this form. Where a
    node is absent its coefficient must be zero.
    """

    nodes: Int[Array, "row point"]
    coefficients: Float[Array, "row point"]
    offsets: tuple[Offset, ...] = eqx.field(static=True)

    def gather(self, x: Float[Array, " node"]) -> Float[Array, "row point"]:
        return x.at[self.nodes].get(mode="clip", wrap_negative_indices=False)

    def apply(self, x: Float[Array, " node"]) -> Float[Array, " row"]:
        """D x."""
        return (self.coefficients * self.gather(x)).sum(axis=1)

    def transpose(self, y: Float[Array, " row"], size: int) -> Float[Array, " node"]:
        """D' y."""
        return _add_at(
            jnp.zeros(size, y.dtype), self.nodes, self.coefficients * y[:, None]
        )

    def scaled(self, factor: Array) -> "Rows":
        return Rows(self.nodes, self.coefficients * factor, self.offsets)

    def quadratic(
        self, plan: Plan, entries: Float[Array, "node offset"]
    ) -> Float[Array, " row"]:
        """The diagonal of D S D', from the entries of S on the stencil."""
        slots, products = self.pairs(plan)
        return (products * entries.ravel().at[slots].get(mode="clip")).sum(axis=(1, 2))

    def pairs(self, plan: Plan) -> tuple[Array, Array]:
        """Each row's outer product, and its flat indices among a matrix's entries."""
        points = np.array(self.offsets)
        between = [[plan.offsets.index(tuple(b - a)) for b in points] for a in points]
        slots = self.nodes[:, :, None] * len(plan.offsets) + np.array([between], "i4")
        return slots, self.coefficients[:, :, None] * self.coefficients[:, None, :]


@jit
def gram(plan: Plan, terms: Sequence[Rows]) -> Float[Array, "node offset"]:
    """The entries of A, the sum of D'D over `terms`."""
    entries = jnp.zeros(plan.neighbours.size, terms[0].coefficients.dtype)
    for rows in terms:
        entries = _add_at(entries, *rows.pairs(plan))
    return entries.reshape(plan.neighbours.shape)


def gram_product(
    terms: Sequence[Rows], x: Float[Array, " node"]
) -> Float[Array, " node"]:
    """A x, without forming A."""
    return sum(
        (rows.transpose(rows.apply(x), x.size) for rows in terms), jnp.zeros_like(x)
    )


def _add_at(total: Array, indices: Array, values: Array) -> Array:
    return total.at[indices].add(values, mode="drop", wrap_negative_indices=False)
