"""The four arguments of an analysis, checked and put in one form."""

import math
from typing import Any, NamedTuple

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
    """The arguments of an analysis, in the one form that every solver takes.

    Attributes:
        B: The background error covariance.
        H: The observation operator.
        R: The observation error covariance, which knows which observations are used.
        departures: The departures, with zero for the observations that are not used. If
            a noise variance is bad, they are all NaN.
        status: Each observation's `Status`.
    """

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
    """Check the arguments of `analyse`, and put them in one form and one precision."""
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
    """Decide which observations are used, given the status `reach` that H gives them.

    Returns:
        The departures, R and the status, as a `Problem` holds them.
    """
    departures = as_array(departures)
    shape = reach.shape
    if departures.shape != shape:
        raise ValueError(
            f"`departures` needs shape {shape}, one for each point of `H`, got "
            f"{departures.shape}. Use `jax.vmap` for several data vectors."
        )
    R = as_noise("noise", noise, shape)
    screened = _screen(reach, departures, R)
    if known_false(screened.noise_is_positive):
        raise ValueError(BAD_NOISE)
    if known_false(screened.any_used):
        reasons = describe_dropped(screened.status) or "none given"
        raise ValueError(f"No usable observation: {reasons}.")
    return screened.departures, screened.R, screened.status


def as_noise(name: str, noise: Noise, shape: tuple[int, ...]) -> Covariance:
    """Return R for observations of that `shape`. A diagonal may be a single number."""
    R = as_covariance(name, noise)
    if R.shape == shape or (isinstance(R, Diagonal) and not R.shape):
        return R
    message = f"`{name}` must be a number or have shape {shape}, got {R.shape}."
    if len(R.shape) == 2:
        message += " For a full matrix, use `covariance.Matrix`."
    raise ValueError(message)


class _Screened(NamedTuple):
    """The results of `screen`, and the two conditions that it raises on."""

    departures: Float[Array, " obs"]
    R: Observed
    status: Int[Array, " obs"]
    noise_is_positive: Bool[Array, ""]
    any_used: Bool[Array, ""]


@jit
def _screen(reach: Array, departures: Array, R: Covariance) -> _Screened:
    """Leave out the observations that lack a position, a noise or a departure."""
    is_reached = reach == Status.USED
    # A single noise variance cannot be missing; one of many can.
    has_noise = is_reached & R._sea_mask() if R.shape else is_reached
    used = has_noise & jnp.isfinite(departures)
    status = jnp.where(is_reached & ~used, Status.MISSING, reach).astype(jnp.int8)
    noise_is_positive = jnp.array(True)
    variance = None
    if isinstance(R, Diagonal):
        variance = R.variance
        is_usable = (variance > 0) & jnp.isfinite(variance)
        noise_is_positive = (is_usable | ~used).all()
        # The noise is kept free of the departures, so that `vmap` over them shares it.
        R = Diagonal(jnp.where(has_noise & is_usable, variance, 1))
    departures = nan_unless(
        noise_is_positive, jnp.where(used, departures, 0.0), variance
    )
    return _Screened(
        departures, Observed(R, used), status, noise_is_positive, used.any()
    )


def _in_one_precision(problem: Problem) -> Problem:
    """Cast all the floats of a problem to the highest precision among them."""
    floats = list(filter(eqx.is_inexact_array, jax.tree.leaves(problem)))
    dtype = jnp.result_type(*floats)

    def cast(x: Any) -> Any:
        return x.astype(dtype) if eqx.is_inexact_array(x) and x.dtype != dtype else x

    return jax.tree.map(cast, problem)
