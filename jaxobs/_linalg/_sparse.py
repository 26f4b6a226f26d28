"""A user's sparse matrix, of SciPy's kind or JAX's, as a list of its entries."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxobs._checks import as_array, as_floats


class Sparse(eqx.Module):
    """The entries of a matrix. Those that share a place are added."""

    rows: Int[Array, " entry"]
    columns: Int[Array, " entry"]
    values: Float[Array, " entry"]
    shape: tuple[int, int] = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, matrix: Any, size: int) -> "Sparse":
        """Convert a matrix, which must have `size` columns."""
        if len(matrix.shape) != 2 or matrix.shape[1] != size:
            raise ValueError(
                f"`{name}` needs shape (obs, {size}), with a column for each value of "
                f"the flattened state, got {matrix.shape}."
            )
        if hasattr(matrix, "tocoo"):
            matrix = matrix.tocoo()
            rows, columns = as_array(matrix.row), as_array(matrix.col)
        else:
            matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
            if not hasattr(matrix, "update_layout"):
                raise TypeError(f"Of JAX's sparse kinds, `{name}` may be BCOO or BCSR.")
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
            rows, columns = matrix.indices.T
        return cls(rows, columns, as_floats(matrix.data), tuple(matrix.shape))

    def apply(self, x: Float[Array, " column"]) -> Float[Array, " row"]:
        """Multiply a vector. Its NaN reach only the rows that give them a weight."""
        taken = x.at[self.columns].get(mode="clip")
        taken = jnp.where((self.values == 0) & jnp.isnan(taken), 0, taken)
        return self.row_sums(self.values * taken)

    def row_sums(self, entries: Float[Array, " entry"]) -> Float[Array, " row"]:
        return jax.ops.segment_sum(entries, self.rows, self.shape[0])
