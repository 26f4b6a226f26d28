"""The covariance operator interface, and its simplest case."""

import abc
import math
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray


class Covariance(eqx.Module):
    """A covariance C, known by what it does.

    Every operator can `apply` itself. It offers the other methods where it can,
    and raises `TypeError` where it cannot.
    """

    @abc.abstractmethod
    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """C x."""

    def solve(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """C^-1 x."""
        self._lacks("an inverse")

    @property
    def control_shape(self) -> tuple[int, ...]:
        """The shape that `sqrt` takes."""
        self._lacks("a square root")

    def sqrt(self, control: Float[ArrayLike, "*control"]) -> Float[Array, "*shape"]:
        """U `control`, where U U' = C. U need not be square."""
        self._lacks("a square root")

    def diagonal(self) -> Float[Array, "*shape"]:
        """The variances."""
        self._lacks("a diagonal")

    def log_det(self) -> Float[Array, ""]:
        """log det C."""
        self._lacks("a determinant")

    def shortened(self) -> "Covariance":
        """A copy whose correlation mimics the square of this one's."""
        self._lacks("a shortened form")

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        """Draws from N(0, C), along leading axes of the given `shape`."""
        white = jax.random.normal(key, (math.prod(shape), *self.control_shape))
        draws = jax.vmap(lambda control: self.sqrt(control))(white)
        return draws.reshape(*shape, *draws.shape[1:])

    def _lacks(self, what: str) -> NoReturn:
        raise TypeError(f"A {type(self).__name__} covariance does not offer {what}.")


class Diagonal(Covariance):
    """Independent errors with the given variances.

    >>> Diagonal([4.0, 9.0]).sqrt(jnp.ones(2)).tolist()
    [2.0, 3.0]
    """

    variance: Float[Array, "*shape"]

    def __init__(self, variance: ArrayLike | list[float]) -> None:
        self.variance = jnp.asarray(variance)

    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return self.variance * self._checked(x)

    def solve(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return self._checked(x) / self.variance

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.variance.shape

    def sqrt(self, control: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.sqrt(self.variance) * self._checked(control)

    def diagonal(self) -> Float[Array, "*shape"]:
        return self.variance

    def log_det(self) -> Float[Array, ""]:
        return jnp.log(self.variance).sum()

    def shortened(self) -> "Diagonal":
        return self

    def _checked(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x)
        if x.shape != self.variance.shape:
            raise ValueError(
                f"This covariance acts on shape {self.variance.shape}, got {x.shape}."
            )
        return x
