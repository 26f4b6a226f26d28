"""The filter's R: a variance for each datum, and any covariances between data."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxobs._checks import nan_unless
from jaxobs._jit import jit
from jaxobs._linalg import stack_over, unit_vector
from jaxobs._memory import require_bytes
from jaxobs.covariance import Covariance, Diagonal
from jaxobs.ensemble._localisation import Localisation

Between = Float[Array, "obs obs"]  # R, with zeros on its diagonal.

NOT_DEFINITE = (
    "`noise` is not positive definite among the data that are used, or has a parameter "
    "that is not usable. Add independent noise to it."
)


def split_noise(noise: Any, count: int) -> tuple[Any, Between | None]:
    """Return R's variances, and its covariances if it has any."""
    if not isinstance(noise, Covariance):
        return noise, None
    if isinstance(noise, Diagonal):
        return noise.diagonal(), None
    if noise.shape != (count,):
        raise ValueError(f"`noise` must act on shape ({count},), got {noise.shape}.")
    require_bytes(
        48 * count**2,
        f"A correlated R for {count:,} observations",
        "Assimilate the groups that share no error one after another.",
    )
    return _written_out(noise)


@jit
def _written_out(R: Covariance) -> tuple[Array, Between]:
    (count,), ready = R.shape, R._for_products()
    matrix = stack_over(
        lambda i: ready.apply(unit_vector(i, R.shape, float)), count, size=count
    )
    between = jnp.where(jnp.eye(count, dtype=bool) | jnp.isnan(matrix), 0, matrix)
    return jnp.diag(matrix), nan_unless(R.is_valid(), (between + between.T) / 2, R)


def type_checks(
    between: Between | None, localisation: Localisation | None
) -> dict[str, Array]:
    """Types are assimilated in turn, which is right only if they share no error."""
    if between is None or localisation is None or len(localisation.rows) < 2:
        return {}
    types = jnp.zeros(len(between), int)
    for number, rows in enumerate(localisation.rows):
        types = types.at[rows].set(number)
    message = "`noise` correlates data of different types. Give those one `type`."
    return {message: ~((jnp.abs(between) > 0) & (types[:, None] != types[None])).any()}


def as_correlations(
    between: Between, std: Float[Array, " obs"], used: Bool[Array, " obs"]
) -> Between:
    """Return the correlations between the data that are used, and zero for the rest."""
    return jnp.where(used[:, None] & used[None], between, 0) / std[:, None] / std[None]
