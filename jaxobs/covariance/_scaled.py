"""A covariance with its variances multiplied."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxobs.covariance._diva import Diva, with_parameters
from jaxobs.covariance._matrix import Explicit
from jaxobs.covariance._observed import Observed
from jaxobs.covariance._operator import Covariance, Diagonal, offers


def scaled(C: Covariance, factor: Array) -> Covariance:
    """`factor` is a number, or one for each entry. The usual solver stays the same."""
    if isinstance(C, Diagonal):
        return Diagonal(C.variance * factor)
    if isinstance(C, Diva):
        return with_parameters(C, C.length, C.variance * factor)
    rooted = offers(C, "sqrt") and not isinstance(C, Explicit)
    return (_ScaledRoot if rooted else _Scaled)(C, jnp.sqrt(factor))


class _Scaled(Covariance):
    original: Covariance
    std: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.original.shape

    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return self.std * self.original.apply(self.std * self._taken(x))

    def solve(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return self.original.solve(self._taken(x) / self.std) / self.std

    def diagonal(self) -> Float[Array, "*shape"]:
        return self.std**2 * self.original.diagonal()

    def is_valid(self) -> Bool[Array, ""]:
        return self.original.is_valid()

    def _sea(self) -> Bool[Array, "*shape"]:
        return self.original._sea()

    def _decoupled(self, used: Bool[Array, " obs"]) -> Covariance:
        return _Scaled(Observed(self.original, used).factorised(), self.std)


class _ScaledRoot(_Scaled):
    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.original.control_shape

    def sqrt(self, control: Float[ArrayLike, "*control"]) -> Float[Array, "*shape"]:
        return self.std * self.original.sqrt(control)
