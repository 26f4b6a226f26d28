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
    """A Krylov basis Q, and the projection Q M A Q' of the `operator` A on it.

    A must be self-adjoint in the `metric` M, in which Q's rows are orthonormal.
    `present` is 1 on the entries that they act on, and 0 elsewhere. When a Krylov
    space runs out, another starts from a random vector; when all have, rows are zero.
    """
    small = float(jnp.finfo(present.dtype).eps)

    def step(state: tuple, turn: tuple) -> tuple:
        (basis, weighted, candidate), (index, key) = state, turn

        def what_is_new(x: Array) -> tuple[Array, Array]:
            before = inner(x, metric(x))
            for _ in range(2):
                x -= dot(dot(weighted, x), basis)
            size = root_or_zero(inner(x, metric(x)), small * before)
            return x * ((size != 0) / jnp.where(size != 0, size, 1)), size != 0

        vector, is_new = what_is_new(candidate)
        fresh = present * jax.random.normal(key, present.shape, present.dtype)
        vector = jnp.where(is_new, vector, what_is_new(fresh)[0])
        image = operator(vector)
        basis = basis.at[index].set(vector)
        return (basis, weighted.at[index].set(metric(vector)), image), image

    empty = jnp.zeros((steps, present.size), present.dtype)
    turns = jnp.arange(steps), jax.random.split(key, steps)
    (basis, weighted, _), images = lax.scan(step, (empty, empty, 0 * present), turns)
    projection = dot(weighted, images.T)
    return basis, (projection + projection.T) / 2
