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

OffDiagonal = Float[Array, "obs obs"]  # A matrix with zeros on its diagonal.

NOT_DEFINITE = (
    "`noise` is not positive definite among the data that are used, or has a parameter "
    "that is not usable. Add independent noise to it."
)


def split_noise(noise: Any, count: int) -> tuple[Any, OffDiagonal | None]:
    """Return R's variances, and its covariances if it has any, for `count` data."""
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
    return _split_operator(noise)


@jit
def _split_operator(R: Covariance) -> tuple[Array, OffDiagonal]:
    """Write an operator out as a matrix, and return its diagonal and the rest."""
    (count,) = R.shape
    prepared = R._for_products()
    matrix = stack_over(
        lambda i: prepared.apply(unit_vector(i, R.shape, float)), count, size=count
    )
    off_diagonal = jnp.where(jnp.eye(count, dtype=bool) | jnp.isnan(matrix), 0, matrix)
    symmetric = (off_diagonal + off_diagonal.T) / 2
    return jnp.diag(matrix), nan_unless(R.is_valid(), symmetric, R)


def independence_checks(
    off_diagonal: OffDiagonal | None, localisation: Localisation | None
) -> dict[str, Array]:
    """Return whether the types share no error, by the message for when they do.

    Types are assimilated in turn, which is right only if their errors are independent.
    """
    if off_diagonal is None or localisation is None or len(localisation.rows) < 2:
        return {}
    types = jnp.zeros(len(off_diagonal), int)
    for number, rows in enumerate(localisation.rows):
        types = types.at[rows].set(number)
    joins_types = (jnp.abs(off_diagonal) > 0) & (types[:, None] != types[None])
    message = "`noise` correlates data of different types. Give those one `type`."
    return {message: ~joins_types.any()}


def as_correlations(
    off_diagonal: OffDiagonal, std: Float[Array, " obs"], used: Bool[Array, " obs"]
) -> OffDiagonal:
    """Return the correlations between the data that are used, and zero for the rest."""
    covariances = jnp.where(used[:, None] & used[None], off_diagonal, 0)
    return covariances / std[:, None] / std[None]
