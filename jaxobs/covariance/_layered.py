"""The factored B of operational 3D-Var (Beckers et al. 2014, eq. 24-28)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxobs._checks import as_floats
from jaxobs._jit import jit
from jaxobs._linalg import Map, Traced, dot
from jaxobs.covariance._matrix import Matrix, as_square_matrix
from jaxobs.covariance._operator import (
    Checks,
    Covariance,
    FromRoot,
    is_variance,
    offers,
    probed_diagonal,
)


class Layered(FromRoot):
    """The B of operational 3D-Var, for several levels and variables together.

    It acts on arrays of shape (layer, y, x), where a *layer* is one level of one
    variable. It is built from factors (Beckers et al. 2014, eq. 24-28):

        B = U U',  U = Up Σ Uh Uv

    Uv correlates the layers, Uh correlates the nodes within each layer, Σ holds the
    standard deviations, and the balance Up couples the variables.

    `shortened` changes Uh and Uv alone, as the paper does. That alters the variance of
    a variable that the balance draws from several correlated layers.

    Args:
        horizontal: Uh Uh': a correlation on the grid, with a square root.
        vertical: Uv Uv': the correlation matrix between layers, in blocks if there are
            several variables.
        std: Σ: a number, one for each layer, or one for each layer and node, with NaN
            below the sea floor.
        balance: Up, which adds to each variable the part that others explain. It is a
            matrix over the layers, or a linear JAX function of the whole array. With a
            function, `diagonal` costs one product for each entry. By default there is
            no balance.

    Attributes:
        horizontal: The correlation on the grid.

    Examples:
        The second layer is twice the first, plus an error of its own.

        >>> import numpy as np
        >>> from jaxobs import covariance, geometry
        >>> grid = geometry.Grid.cartesian(range(40))
        >>> horizontal = covariance.Spectral(grid, length=4.0)
        >>> B = covariance.Layered(horizontal, np.eye(2), balance=[[1, 0], [2, 1]])
        >>> B.diagonal()[:, 0].round(6).tolist()
        [1.0, 5.0]
    """

    horizontal: Covariance
    vertical: Matrix
    std: Float[Array, " layer *grid"]
    balance: Float[Array, "layer layer"] | Traced | None
    _factorised_horizontal: Covariance = eqx.field(repr=False)
    _vertical_root: Float[Array, "layer layer"] = eqx.field(repr=False)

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
        self.vertical = Matrix(as_square_matrix("vertical", vertical))
        self._factorised_horizontal = horizontal.factorised()
        self._vertical_root = self.vertical.factorised().root
        self.std = _checked_std(std, self.shape)
        self.balance = (
            None if balance is None else _checked_balance(balance, self.shape)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.vertical.shape, *self.horizontal.shape)

    @property
    def control_shape(self) -> tuple[int, ...]:
        return (*self.vertical.shape, *self._factorised_horizontal.control_shape)

    @jit
    def diagonal(self) -> Float[Array, " layer *grid"]:
        """Return the variances, including the parts that the balance adds."""
        if isinstance(self.balance, Traced):
            return probed_diagonal(self)
        std = self._std().reshape(len(self.std), -1)

        def add_mode(total: Array, mode: Array) -> tuple[Array, None]:
            return total + self._apply_balance(std * mode[:, None]) ** 2, None

        # Each column of Uv adds its own variance to every water column.
        zeros = jnp.zeros(std.shape, jnp.result_type(std, self._vertical_root))
        variance, _ = jax.lax.scan(add_mode, zeros, self._vertical_root.T)
        horizontal_variance = self.horizontal._zero_on_land(self.horizontal.diagonal())
        return self._nan_on_land(
            variance.reshape(self.shape) * horizontal_variance[None]
        )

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
        """Apply Uv, Uh, Σ and Up in turn."""
        horizontal = self._factorised_horizontal

        def spread_layer(layer: Array) -> Array:
            return horizontal._zero_on_land(horizontal.sqrt(layer))

        mixed = dot(self._vertical_root, control.reshape(len(control), -1))
        fields = jax.vmap(spread_layer)(mixed.reshape(control.shape))
        return self._apply_balance(self._std() * fields)

    def _apply_balance(self, x: Array) -> Array:
        if self.balance is None:
            return x
        if isinstance(self.balance, Traced):
            return self.balance(x)
        return dot(self.balance, x.reshape(len(x), -1)).reshape(x.shape)

    def _sea_mask(self) -> Bool[Array, " layer *grid"]:
        # One standard deviation for a whole layer cannot be missing.
        is_below_floor = jnp.isnan(self.std) & (self.std.shape == self.shape)
        return self.horizontal._sea_mask()[None] & ~is_below_floor

    def _std(self) -> Array:
        return jnp.where(self._sea_mask(), self.std, 0)

    def _checks(self) -> Checks:
        checks = {"`std` must be finite, and not negative.": is_variance(self._std())}
        if isinstance(self.balance, Traced):
            message = "`balance` must be linear, and give finite values."
            checks[message] = self.balance.is_linear()
        elif self.balance is not None:
            checks["`balance` must be finite."] = jnp.isfinite(self.balance).all()
        return checks


def _checked_std(std: ArrayLike | list, shape: tuple[int, ...]) -> Array:
    """Return the standard deviations in a shape that broadcasts against `shape`."""
    array = as_floats(std)
    column = shape[:1] + (1,) * (len(shape) - 1)
    if array.shape in (shape, column):
        return array
    if array.shape not in ((), shape[:1]):
        raise ValueError(
            f"`std` must be a number, or have shape {shape[:1]} or {shape}, got "
            f"{array.shape}."
        )
    return jnp.broadcast_to(array, shape[:1]).reshape(column)


def _checked_balance(
    balance: ArrayLike | list | Map, shape: tuple[int, ...]
) -> Array | Traced:
    """Return a function of arrays of that `shape`, or a matrix over their layers."""
    if callable(balance):
        checked = Traced("balance", balance, shape)
        wanted = shape
    else:
        checked = as_floats(balance)
        wanted = (shape[0], shape[0])
    if checked.shape != wanted:
        raise ValueError(f"`balance` needs shape {wanted}, got {checked.shape}.")
    return checked
