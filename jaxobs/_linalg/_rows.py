"""Sparse rectangular matrices D whose products D'D make up a stencil matrix."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxobs._jit import jit
from jaxobs._linalg._plan import Offset, Plan


class Rows(eqx.Module):
    """A sparse matrix D whose rows each weigh a few nodes, in the same arrangement.

    Finite differences and multilinear interpolation both take this form.

    Attributes:
        nodes: The nodes, or *points*, that each row weighs.
        coefficients: Their weights. Where a node is absent, its weight must be zero.
        offsets: Where the points lie on the lattice, relative to one another.
    """

    nodes: Int[Array, "row point"]
    coefficients: Float[Array, "row point"]
    offsets: tuple[Offset, ...] = eqx.field(static=True)

    def gather(self, x: Float[Array, " node"]) -> Float[Array, "row point"]:
        """Return the values of x at each row's points."""
        return _take(x, self.nodes)

    @jit
    def apply(self, x: Float[Array, " node"]) -> Float[Array, " row"]:
        """Return D x."""
        return self.dot(self.gather(x))

    def dot(self, values: Float[Array, "row point"]) -> Float[Array, " row"]:
        """Return each row's sum of its coefficients times the values at its points."""
        # XLA fuses these additions with their neighbours. It would hand a `sum` to a
        # library, which is slower here, and in jaxlib 0.10 crashes in forward mode.
        first, *others = jnp.unstack(self.coefficients * values, axis=1)
        return sum(others, first)

    def transpose(self, y: Float[Array, " row"], size: int) -> Float[Array, " node"]:
        """Return D' y, on `size` nodes."""
        sums = jnp.zeros(size, y.dtype)
        terms = self.coefficients * y[:, None]
        return sums.at[self.nodes].add(terms, mode="drop", wrap_negative_indices=False)

    def scaled(self, factor: Array) -> "Rows":
        """Return the rows with their coefficients multiplied by `factor`."""
        return Rows(self.nodes, self.coefficients * factor, self.offsets)

    def for_each_field(self, unknowns: Int[Array, "node field"]) -> "Rows":
        """Repeat the rows for several fields, given each one's unknown at each node."""
        return Rows(
            jnp.concatenate(list(unknowns.T[:, self.nodes])),
            jnp.tile(self.coefficients, (unknowns.shape[1], 1)),
            tuple((*offset, 0) for offset in self.offsets),
        )

    def quadratic(
        self, plan: Plan, entries: Float[Array, "node offset"]
    ) -> Float[Array, " row"]:
        """Return the diagonal of D S D', from the entries of S on the stencil."""
        return self.dot(self.times(plan, entries))

    def times(
        self, plan: Plan, entries: Float[Array, "node offset"]
    ) -> Float[Array, "row point"]:
        """Return D S at each row's own points, from the entries of a symmetric S."""
        row_starts = self.nodes * len(plan.offsets)
        flat_entries = entries.ravel()
        # Point by point, which XLA runs ten times faster than one gather and a sum.
        parts = [
            _take(flat_entries, row_starts + slots[None])
            * self.coefficients[:, point, None]
            for point, slots in enumerate(self.slots(plan).T)
        ]
        return sum(parts[1:], parts[0])

    def slots(self, plan: Plan) -> np.ndarray:
        """Return the column of the entries that couples each pair of a row's points."""
        slots = [[plan.slot(a, b) for b in self.offsets] for a in self.offsets]
        return np.array(slots, np.int32)


def gram_product(
    terms: Sequence[Rows], x: Float[Array, " node"]
) -> Float[Array, " node"]:
    """Return A x without forming A, which is the sum of D'D over the `terms` D."""
    return sum(
        (rows.transpose(rows.apply(x), x.size) for rows in terms), jnp.zeros_like(x)
    )


def _take(values: Array, indices: Array) -> Array:
    # An absent node reads the last value, which its coefficient of zero then removes.
    return values.at[indices].get(mode="clip", wrap_negative_indices=False)
