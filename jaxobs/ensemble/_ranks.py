"""Where observations fall among the members (Leeuwenburgh 2007, section 6c)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxobs._checks import checked_key
from jaxobs._jit import jit


@jit
def ranks(
    observed: Float[Array, " obs"],
    members: Float[Array, "member obs"],
    noise: Float[Array, " obs"],
    key: Array,
) -> Int[Array, " obs"]:
    """How many members lie below each observation, and -1 if anything is missing.

    Each member first gets an error of variance `noise`. Ties are broken at random.
    """
    for_noise, for_ties = jax.random.split(checked_key(key))
    white = jax.random.normal(for_noise, members.shape, members.dtype)
    noisy = members + jnp.sqrt(noise)[None] * white
    below, tied = (noisy < observed[None]).sum(0), (noisy == observed[None]).sum(0)
    rank = below + jax.random.randint(for_ties, observed.shape, 0, tied + 1)
    return jnp.where(jnp.isfinite(observed) & jnp.isfinite(noisy).all(0), rank, -1)
