"""A covariance with its variances multiplied."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxobs.covariance._diva import Diva, with_parameters
from jaxobs.covariance._matrix import Explicit
from jaxobs.covariance._observed import Observed
from jaxobs.covariance._operator import Covariance, Diagonal, offers


def scaled(C: Covariance, factor: Array) -> Covariance:
    """Return C with its variances multiplied by a number, or by one for each entry.

    The correlations stay the same, and so does the solver that `analyse` chooses by
    default.
    """
    if isinstance(C, Diagonal):
        return Diagonal(C.variance * factor)
    if isinstance(C, Diva):
        return with_parameters(C, C.length, C.variance * factor)
    # A dense covariance hides its root, so that it still gets optimal interpolation.
    if offers(C, "sqrt") and not isinstance(C, Explicit):
        return _ScaledRoot(C, jnp.sqrt(factor))
    return _Scaled(C, jnp.sqrt(factor))


class _Scaled(Covariance):
    """A covariance with its rows and its columns multiplied by `std`."""

    original: Covariance
    std: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.original.shape

    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return self.std * self.original.apply(self.std * self._zero_on_land(x))

    def solve(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return self.original.solve(self._zero_on_land(x) / self.std) / self.std

    def diagonal(self) -> Float[Array, "*shape"]:
        return self.std**2 * self.original.diagonal()

    def is_valid(self) -> Bool[Array, ""]:
        return self.original.is_valid()

    def _sea_mask(self) -> Bool[Array, "*shape"]:
        return self.original._sea_mask()

    def _decoupled(self, used: Bool[Array, " obs"]) -> Covariance:
        return _Scaled(Observed(self.original, used).factorised(), self.std)


class _ScaledRoot(_Scaled):
    """A scaled covariance that also offers a square root."""

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.original.control_shape

    def sqrt(self, control: Float[ArrayLike, "*control"]) -> Float[Array, "*shape"]:
        return self.std * self.original.sqrt(control)
