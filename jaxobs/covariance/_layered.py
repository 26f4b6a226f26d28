"""The factored B of operational 3D-Var (Beckers et al. 2014, eq. 24-28)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxobs._checks import as_floats
from jaxobs._jit import jit
from jaxobs._linalg import Map, Traced, dot
from jaxobs.covariance._matrix import Matrix, square
from jaxobs.covariance._operator import (
    Checks,
    Covariance,
    FromRoot,
    is_variance,
    offers,
    probed_diagonal,
)


class Layered(FromRoot):
    """B = U U' with U = Up Sigma Uh Uv, on arrays of shape (layer, *grid).

    A layer is one level of one variable.

    Args:
        horizontal: Uh Uh': a correlation on the grid, with a square root.
        vertical: Uv Uv': the correlation matrix between layers, in blocks if there
            are several variables.
        std: Sigma: a number, one for each layer, or one for each layer and node, with
            NaN below the sea floor.
        balance: Up, which adds to each variable the part that others explain: a matrix
            over layers, or a linear JAX function of the whole array. With a function,
            `diagonal` costs one product for each entry.

    `shortened` changes Uh and Uv alone, as the paper does. That alters the variance of
    a variable that the balance draws from several correlated layers.

    >>> from jaxobs.covariance import Spectral
    >>> from jaxobs.geometry import Grid
    >>> horizontal = Spectral(Grid.cartesian(range(40)), length=4.0)
    >>> B = Layered(horizontal, jnp.eye(2), balance=[[1.0, 0.0], [2.0, 1.0]])
    >>> B.diagonal()[:, 0].round(6).tolist()
    [1.0, 5.0]
    """

    horizontal: Covariance
    vertical: Matrix
    std: Float[Array, " layer *grid"]
    balance: Float[Array, "layer layer"] | Traced | None
    _factors: tuple[Covariance, Array] = eqx.field(repr=False)

    def __init__(
        self,
        horizontal: Covariance,
        vertical: ArrayLike | list,
        *,
        std: ArrayLike | list = 1.0,
        balance: ArrayLike | list | Map | None = None,
    ) -> None:
        if not (isinstance(horizontal, Covariance) and offers(horizontal, "sqrt")):
            raise TypeError(
                "`horizontal` must be a covariance with a square root, got "
                f"{type(horizontal).__name__}."
            )
        self.horizontal = horizontal
        self.vertical = Matrix(square("vertical", vertical))
        self._factors = horizontal.factorised(), self.vertical.factorised().root
        self.std = _by_layer(std, self.shape)
        self.balance = None if balance is None else _balance(balance, self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.vertical.shape, *self.horizontal.shape)

    @property
    def control_shape(self) -> tuple[int, ...]:
        return (*self.vertical.shape, *self._factors[0].control_shape)

    @jit
    def diagonal(self) -> Float[Array, " layer *grid"]:
        if isinstance(self.balance, Traced):
            return probed_diagonal(self)
        std, root = self._std().reshape(len(self.std), -1), self._factors[1]

        def add_mode(total: Array, mode: Array) -> tuple[Array, None]:
            return total + self._balanced(std * mode[:, None]) ** 2, None

        columns = jax.lax.scan(add_mode, 0 * std * root[:, :1], root.T)[0]
        across = self.horizontal._taken(self.horizontal.diagonal())
        return self._given(columns.reshape(self.shape) * across[None])

    def shortened(self) -> "Layered":
        vertical = self.vertical.shortened().matrix
        return Layered(
            self.horizontal.shortened(), vertical, std=self.std, balance=self.balance
        )

    def is_valid(self) -> Bool[Array, ""]:
        return (
            super().is_valid() & self.horizontal.is_valid() & self.vertical.is_valid()
        )

    def _root(self, control: Array) -> Array:
        horizontal, vertical = self._factors
        mixed = dot(vertical, control.reshape(len(control), -1)).reshape(control.shape)
        spread = jax.vmap(lambda layer: horizontal._taken(horizontal.sqrt(layer)))(
            mixed
        )
        return self._balanced(self._std() * spread)

    def _balanced(self, x: Array) -> Array:
        if self.balance is None:
            return x
        if isinstance(self.balance, Traced):
            return self.balance(x)
        return dot(self.balance, x.reshape(len(x), -1)).reshape(x.shape)

    def _sea(self) -> Bool[Array, " layer *grid"]:
        # One standard deviation for a whole layer cannot be missing.
        deep = jnp.isnan(self.std) & (self.std.shape == self.shape)
        return self.horizontal._sea()[None] & ~deep

    def _std(self) -> Array:
        return jnp.where(self._sea(), self.std, 0)

    def _checks(self) -> Checks:
        checks = {"`std` must be finite, and not negative.": is_variance(self._std())}
        if isinstance(self.balance, Traced):
            message = "`balance` must be linear, and give finite values."
            checks[message] = self.balance.is_linear()
        elif self.balance is not None:
            checks["`balance` must be finite."] = jnp.isfinite(self.balance).all()
        return checks


def _by_layer(std: ArrayLike | list, shape: tuple[int, ...]) -> Array:
    array, column = as_floats(std), (shape[0], *[1] * len(shape[1:]))
    if array.shape in (shape, column):
        return array
    if array.shape not in ((), shape[:1]):
        raise ValueError(
            f"`std` must be a number, or have shape {shape[:1]} or {shape}, got "
            f"{array.shape}."
        )
    return jnp.broadcast_to(array, shape[:1]).reshape(column)


def _balance(given: ArrayLike | list | Map, shape: tuple[int, ...]) -> Array | Traced:
    if callable(given):
        balance, wanted = Traced("balance", given, shape), shape
    else:
        balance, wanted = as_floats(given), shape[:1] * 2
    if balance.shape != wanted:
        raise ValueError(f"`balance` needs shape {wanted}, got {balance.shape}.")
    return balance
