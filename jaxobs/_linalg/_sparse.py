"""A user's sparse matrix, of SciPy's kind or JAX's, as a list of its entries."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxobs._checks import as_array, as_floats


class Sparse(eqx.Module):
    """A matrix as a list of entries. Entries that share a place are added."""

    rows: Int[Array, " entry"]
    columns: Int[Array, " entry"]
    values: Float[Array, " entry"]
    shape: tuple[int, int] = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, matrix: Any, size: int) -> "Sparse":
        """Convert the SciPy or JAX matrix called `name`. It needs `size` columns."""
        if len(matrix.shape) != 2 or matrix.shape[1] != size:
            raise ValueError(
                f"`{name}` needs shape (obs, {size}), with a column for each value of "
                f"the flattened state, got {matrix.shape}."
            )
        if hasattr(matrix, "tocoo"):
            matrix = matrix.tocoo()
            rows = as_array(matrix.row)
            columns = as_array(matrix.col)
        else:
            matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
            if not hasattr(matrix, "update_layout"):
                raise TypeError(f"Of JAX's sparse kinds, `{name}` may be BCOO or BCSR.")
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
            rows, columns = matrix.indices.T
        return cls(rows, columns, as_floats(matrix.data), tuple(matrix.shape))

    def apply(self, x: Float[Array, " column"]) -> Float[Array, " row"]:
        """Multiply a vector. Its NaN reach only the rows that give them a weight."""
        at_entries = x.at[self.columns].get(mode="clip")
        at_entries = jnp.where(
            (self.values == 0) & jnp.isnan(at_entries), 0, at_entries
        )
        return self.row_sums(self.values * at_entries)

    def row_sums(self, entries: Float[Array, " entry"]) -> Float[Array, " row"]:
        """Sum values, one for each entry, along each row."""
        return jax.ops.segment_sum(entries, self.rows, self.shape[0])
