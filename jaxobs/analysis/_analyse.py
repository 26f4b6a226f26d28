"""The analysis (Beckers et al. 2014, eq. 3-6)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import as_float64, known_false
from jaxobs._jit import jit
from jaxobs._linalg import Factor, Rows, cholesky, share_across_batch
from jaxobs.analysis._result import Analysis, check_interpolation, stays_at_sea
from jaxobs.covariance import Diagonal, Diva
from jaxobs.covariance._diva import precision_terms
from jaxobs.covariance._factorised import Factorised
from jaxobs.geometry import Interpolation, Status
from jaxobs.geometry._status import describe_dropped


def analyse(
    B: Diva,
    H: Interpolation,
    departures: Float[ArrayLike, " obs"],
    noise: ArrayLike | Diagonal,
) -> Analysis:
    """The best linear estimate of a field from its observations.

    The increment is x = P H' R^-1 d, where P = (B^-1 + H' R^-1 H)^-1 is factorised.

    Args:
        B: The background error covariance.
        H: The interpolation from B's grid to the observations.
        departures: d, observation minus background. NaN means missing.
        noise: R, the observation error variance: one number, or one for each.

    Bad values raise an error, except under `jit` or `vmap`: there the result is NaN
    and its `valid` is false.

    >>> from jaxobs.geometry import Grid
    >>> grid = Grid.cartesian(jnp.arange(100.0))
    >>> B, H = Diva(grid, length=10.0), grid.interpolation([50.0])
    >>> result = analyse(B, H, departures=[3.0], noise=1.0)
    >>> print(f"{result.increment[50]:.1f}, {result.error_variance()[50]:.1f}")
    1.5, 0.5
    """
    if not isinstance(B, Diva):
        raise TypeError(f"`B` must be a `covariance.Diva`, got {type(B).__name__}.")
    check_interpolation(B.grid, H)
    departures, noise, status = screen(H, departures, noise)
    prior = precision_terms(B)
    shared, own, borrowed, forcing = _data_terms(B, prior, H, departures, noise, status)
    plan = B.mesh.plan
    blocks = cholesky(plan, (*prior, shared)).blocks
    factor = Factor(plan, (*prior, own), blocks, borrowed)
    posterior = Factorised(B.mesh, B.grid.mask, factor)
    increment = posterior.field(factor.solve(forcing))
    return Analysis(increment, status, posterior, B, H, departures, noise)


def screen(
    H: Interpolation, departures: ArrayLike, noise: ArrayLike | Diagonal
) -> tuple[Array, Array, Array]:
    """Departures, noise and status; unused observations get departure 0 and noise 1."""
    departures = as_float64("departures", departures)
    noise = as_float64(
        "noise", noise.variance if isinstance(noise, Diagonal) else noise
    )
    shape = H.status.shape
    if departures.shape != shape:
        raise ValueError(
            f"`departures` needs shape {shape}, one for each point of `H`, got "
            f"{departures.shape}. Use `jax.vmap` for several data vectors."
        )
    if noise.shape not in ((), shape):
        raise ValueError(
            f"`noise` must be a number or have shape {shape}, got {noise.shape}."
        )
    departures, noise, status, positive, any_used = _screen(H, departures, noise)
    if known_false(positive):
        raise ValueError("`noise` is a variance, and must be positive and finite.")
    if known_false(any_used):
        found = describe_dropped(status) or "none given"
        raise ValueError(f"No usable observation: {found}.")
    return departures, noise, status


@jit
def _screen(H: Interpolation, departures: Array, noise: Array) -> tuple[Array, ...]:
    # A single noise variance cannot be missing; one of many can.
    noted = (H.status == Status.USED) & (~jnp.isnan(noise) | (noise.ndim == 0))
    used = noted & jnp.isfinite(departures)
    status = jnp.where((H.status == Status.USED) & ~used, Status.MISSING, H.status)
    sound = (noise > 0) & jnp.isfinite(noise)
    positive = (sound | ~used).all()
    departures = jnp.where(used, departures, 0) * jnp.where(positive, 1, jnp.nan)
    # The noise is kept free of the departures, so that `vmap` over them shares it.
    noise = jnp.where(noted & sound, noise, 1)
    return departures, noise, status.astype(jnp.int8), positive, used.any()


@jit
def _data_terms(
    B: Diva,
    prior: tuple[Rows, ...],
    H: Interpolation,
    departures: Array,
    noise: Array,
    status: Array,
) -> tuple[Rows, Rows, Array, Array]:
    """R^-1/2 H for the batch and for this member, if they differ, and H' R^-1 d."""
    weight = jnp.where(stays_at_sea(B.grid, H), 1, jnp.nan) / jnp.sqrt(noise)
    rows = B.mesh.renumber(H.rows).scaled(weight[:, None])
    used = status == Status.USED
    shared, borrowed = share_across_batch(used, lax.stop_gradient((prior, rows)))
    forcing = rows.transpose(weight * departures, B.mesh.plan.size)
    return rows.scaled(shared[:, None]), rows.scaled(used[:, None]), borrowed, forcing
