"""The four arguments of an analysis, checked and put in one form."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxobs._checks import as_array, as_float64, known_false, nan_unless
from jaxobs._jit import jit
from jaxobs._status import describe_dropped
from jaxobs.analysis._observer import ObservationOperator, Observer, as_observer
from jaxobs.covariance import Covariance, Diagonal, Diva, MultigridDiva
from jaxobs.covariance._observed import Observed
from jaxobs.covariance._operator import as_covariance
from jaxobs.geometry import Status

Noise = Covariance | ArrayLike | list

BAD_NOISE = "`noise` is a variance, and must be positive and finite."


class Problem(eqx.Module):
    """Observations not used have departure 0. Bad noise makes all departures NaN."""

    B: Covariance
    H: Observer
    R: Observed
    departures: Float[Array, " obs"]
    status: Int[Array, " obs"]

    @property
    def used(self) -> Bool[Array, " obs"]:
        return self.R.used

    @property
    def size(self) -> int:
        """The length of the larger of the arrays that a solve works on."""
        return max(math.prod(self.B.shape), self.H.count)

    def replace(self, **parts: Any) -> "Problem":
        return Problem(**(vars(self) | parts))


def pose(
    B: Covariance | ArrayLike,
    H: ObservationOperator,
    departures: ArrayLike | list,
    noise: Noise,
    background: ArrayLike | None = None,
) -> Problem:
    B = as_covariance("B", B)
    if not B.shape:
        raise ValueError("`B` needs a variance for each entry of the field, got one.")
    if isinstance(B, Diva | MultigridDiva):
        departures = as_float64("departures", departures)
        if not isinstance(noise, Covariance):
            noise = as_float64("noise", noise)
    observer = as_observer(H, B, background)
    departures, R, status = screen(observer.status, departures, noise)
    return _in_one_precision(Problem(B, observer, R, departures, status))


def screen(
    reach: Int[Array, " obs"], departures: ArrayLike | list, noise: Noise
) -> tuple[Array, Observed, Array]:
    """Departures, R and status, given the status that H gives each observation."""
    departures, shape = as_array(departures), reach.shape
    if departures.shape != shape:
        raise ValueError(
            f"`departures` needs shape {shape}, one for each point of `H`, got "
            f"{departures.shape}. Use `jax.vmap` for several data vectors."
        )
    R = as_noise("noise", noise, shape)
    values, observed, status, positive, any_used = _screen(reach, departures, R)
    if known_false(positive):
        raise ValueError(BAD_NOISE)
    if known_false(any_used):
        found = describe_dropped(status) or "none given"
        raise ValueError(f"No usable observation: {found}.")
    return values, observed, status


def as_noise(name: str, noise: Noise, shape: tuple[int, ...]) -> Covariance:
    """R for observations of that `shape`. A diagonal may be a single number."""
    R = as_covariance(name, noise)
    if R.shape == shape or (isinstance(R, Diagonal) and not R.shape):
        return R
    hint = " For a full matrix, use `covariance.Matrix`." * (len(R.shape) == 2)
    raise ValueError(
        f"`{name}` must be a number or have shape {shape}, got {R.shape}.{hint}"
    )


@jit
def _screen(reach: Array, departures: Array, R: Covariance) -> tuple:
    # A single noise variance cannot be missing; one of many can.
    noted = (reach == Status.USED) & (R._sea() | (not R.shape))
    used = noted & jnp.isfinite(departures)
    status = jnp.where((reach == Status.USED) & ~used, Status.MISSING, reach)
    positive, given = jnp.array(True), None
    if isinstance(R, Diagonal):
        given = R.variance
        sound = (given > 0) & jnp.isfinite(given)
        positive = (sound | ~used).all()
        # The noise is kept free of the departures, so that `vmap` over them shares it.
        R = Diagonal(jnp.where(noted & sound, R.variance, 1))
    departures = nan_unless(positive, jnp.where(used, departures, 0.0), given)
    return departures, Observed(R, used), status.astype(jnp.int8), positive, used.any()


def _in_one_precision(problem: Problem) -> Problem:
    floats = list(filter(eqx.is_inexact_array, jax.tree.leaves(problem)))
    dtype = jnp.result_type(*floats)

    def cast(x: Any) -> Any:
        return x.astype(dtype) if eqx.is_inexact_array(x) and x.dtype != dtype else x

    return jax.tree.map(cast, problem)
