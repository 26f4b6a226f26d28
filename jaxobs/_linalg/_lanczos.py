"""The Lanczos process, with full reorthogonalisation."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxobs._linalg._cg import Map, inner
from jaxobs._linalg._dense import dot, root_or_zero


def lanczos(
    operator: Map,
    present: Float[Array, " n"],
    key: PRNGKeyArray,
    steps: int,
    metric: Map = lambda x: x,
) -> tuple[Float[Array, "step n"], Float[Array, "step step"]]:
    """Return a Krylov basis Q, and the projection Q M A Q' of the operator A on it.

    When a Krylov space runs out, another starts from a random vector. When all have run
    out, the remaining rows of Q are zero.

    Args:
        operator: A, which must be self-adjoint in the metric.
        present: 1 on the entries that A and M act on, and 0 elsewhere.
        key: The random key for the starting vectors.
        steps: The number of rows of Q.
        metric: M, in which the rows of Q are orthonormal.
    """
    eps = float(jnp.finfo(present.dtype).eps)

    def add_vector(state: tuple, index_and_key: tuple) -> tuple:
        """Add a row to Q and to Q M. Its image under A is the next candidate."""
        basis, weighted_basis, candidate = state
        index, key = index_and_key

        def orthonormalise(x: Array) -> tuple[Array, Array]:
            """Return the part of x outside the basis, and whether there is any."""
            square_before = inner(x, metric(x))
            for _ in range(2):  # The second pass removes what rounding left.
                x -= dot(dot(weighted_basis, x), basis)
            norm = root_or_zero(inner(x, metric(x)), eps * square_before)
            is_new = norm != 0
            return x * (is_new / jnp.where(is_new, norm, 1)), is_new

        vector, is_new = orthonormalise(candidate)
        noise = present * jax.random.normal(key, present.shape, present.dtype)
        restart, _ = orthonormalise(noise)
        vector = jnp.where(is_new, vector, restart)
        image = operator(vector)
        basis = basis.at[index].set(vector)
        weighted_basis = weighted_basis.at[index].set(metric(vector))
        return (basis, weighted_basis, image), image

    empty = jnp.zeros((steps, present.size), present.dtype)
    start = empty, empty, jnp.zeros_like(present)
    indices_and_keys = jnp.arange(steps), jax.random.split(key, steps)
    (basis, weighted_basis, _), images = lax.scan(add_vector, start, indices_and_keys)
    projection = dot(weighted_basis, images.T)
    return basis, (projection + projection.T) / 2
