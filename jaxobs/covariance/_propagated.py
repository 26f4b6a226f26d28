"""A covariance carried forward by a model (Desroziers, eq. 5 and 7)."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxobs._checks import as_array, number_or_shaped, shaped
from jaxobs._jit import jit
from jaxobs._linalg import Map, Traced, dot, transpose
from jaxobs.covariance._operator import (
    Covariance,
    Diagonal,
    as_covariance,
    probed_diagonal,
)


class Propagated(Covariance):
    """A covariance that a model has carried forward in time.

    The next background error is the analysis error carried forward, plus the model's
    own error. Its covariance is (Desroziers, "Observation error specifications", eq. 5
    and 7)

        M A M' + Q

    where A is the covariance now, M is the tangent of the model, and Q is the
    covariance of the model's error. `diagonal` costs one product for each entry.

    Args:
        A: The covariance now, such as the `covariance` of an analysis.
        model: A matrix over the flattened state, or a JAX function whose tangent at
            `state` is M. It is given zeros on land.
        model_error: Q, as an operator or as variances. By default there is none.
        state: Where to linearise a `model` that is not linear. By default, at zero.

    Examples:
        This model swaps two values and doubles them.

        >>> from jaxobs import covariance
        >>> now = covariance.Diagonal([1.0, 2.0])
        >>> covariance.Propagated(now, lambda x: 2 * x[::-1], 0.5).diagonal().tolist()
        [8.5, 4.5]
    """

    A: Covariance
    model: Traced
    model_error: Covariance
    state: Array

    def __init__(
        self,
        A: Covariance | ArrayLike,
        model: Map | ArrayLike,
        model_error: Covariance | ArrayLike = 0.0,
        *,
        state: ArrayLike = 0.0,
    ) -> None:
        self.A = A = as_covariance("A", A)._for_products()
        self.state = jnp.where(
            A._sea_mask(), number_or_shaped("state", state, A.shape), 0
        )
        if not callable(model):
            model = _as_function(model, A.shape)
        self.model = Traced("model", model, A.shape)
        if not isinstance(model_error, Covariance):
            variance = number_or_shaped("model_error", model_error, self.shape)
            model_error = Diagonal(jnp.broadcast_to(variance, self.shape))
        if model_error.shape != self.shape:
            raise ValueError(
                f"`model_error` must act on shape {self.shape}, which the model gives, "
                f"and acts on {model_error.shape}."
            )
        self.model_error = model_error._for_products()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.model.shape

    @jit
    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Multiply by M A M' + Q, with the model's adjoint and its tangent.

        Args:
            x: An array of the operator's `shape`.

        Returns:
            The product, of the same shape.
        """
        x = self._zero_on_land(x)
        carried = self._tangent(self.A.apply(transpose(self._tangent, self.A.shape, x)))
        return self._nan_on_land(carried + self.model_error.apply(x))

    @property
    def control_shape(self) -> tuple[int, ...]:
        return joint_control_shape([self.A, self.model_error])

    @jit
    def sqrt(self, control: Float[ArrayLike, " control"]) -> Float[Array, "*shape"]:
        """Multiply by a square root, made of those of A and Q.

        Args:
            control: An array of shape `control_shape`.

        Returns:
            The product, of the operator's `shape`.
        """
        now, added = joint_sqrt([self.A, self.model_error], control)
        return self._nan_on_land(self._tangent(now) + added)

    @jit
    def diagonal(self) -> Float[Array, "*shape"]:
        """Return the variances, at the cost of one product for each entry."""
        return probed_diagonal(self)

    def is_valid(self) -> Bool[Array, ""]:
        return self.A.is_valid() & self.model_error.is_valid()

    def _tangent(self, x: Array) -> Array:
        _, change = jax.jvp(
            self.model, (self.state.astype(x.dtype),), (self.A._zero_on_land(x),)
        )
        return change

    def _sea_mask(self) -> Bool[Array, "*shape"]:
        sea = self.model_error._sea_mask()
        return sea & self.A._sea_mask() if self.shape == self.A.shape else sea


def joint_control_shape(parts: Sequence[Covariance]) -> tuple[int, ...]:
    """Return the shape of one vector that holds the controls of all the `parts`."""
    return (sum(math.prod(part.control_shape) for part in parts),)


def joint_sqrt(parts: Sequence[Covariance], control: ArrayLike) -> list[Array]:
    """Return independent errors, one from each part, out of a single control vector."""
    control = shaped("control", control, joint_control_shape(parts))
    ends = np.cumsum([math.prod(part.control_shape) for part in parts])
    return [
        part._zero_on_land(part.sqrt(piece.reshape(part.control_shape)))
        for part, piece in zip(parts, jnp.split(control, ends[:-1]), strict=True)
    ]


def _as_function(matrix: ArrayLike, shape: tuple[int, ...]) -> Map:
    """Return the product with a model's matrix. A square one keeps the `shape`."""
    size = math.prod(shape)
    array = as_array(matrix)
    array = shaped("model", array, (*array.shape[:1], size))
    result_shape = shape if len(array) == size else (-1,)
    return lambda x: dot(array, x.ravel()).reshape(result_shape)
