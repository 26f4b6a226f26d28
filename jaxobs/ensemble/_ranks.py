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
    """Count the members below each observation, or give -1 if anything is missing.

    Each member first gets an error of variance `noise`. Ties are broken at random.
    """
    noise_key, tie_key = jax.random.split(checked_key(key))
    white = jax.random.normal(noise_key, members.shape, members.dtype)
    noisy = members + jnp.sqrt(noise)[None] * white
    below = (noisy < observed[None]).sum(axis=0)
    tied = (noisy == observed[None]).sum(axis=0)
    rank = below + jax.random.randint(tie_key, observed.shape, 0, tied + 1)
    is_complete = jnp.isfinite(observed) & jnp.isfinite(noisy).all(axis=0)
    return jnp.where(is_complete, rank, -1)
