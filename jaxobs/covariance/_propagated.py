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
    """M A M' + Q: the covariance of the next background error, M e_a + e_m.

    `diagonal` costs one product for each entry.

    Args:
        A: The covariance now, such as an analysis's `covariance`.
        model: A matrix, or a JAX function, whose tangent at `state` is M. It is given
            zeros on land.
        model_error: Q, as an operator or as variances. By default, none.
        state: Where to linearise a `model` that is not linear. By default, at zero.

    >>> Propagated(Diagonal([1.0, 2.0]), lambda x: 2 * x[::-1], 0.5).diagonal().tolist()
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
        self.state = jnp.where(A._sea(), number_or_shaped("state", state, A.shape), 0)
        if not callable(model):
            matrix = as_array(model)
            matrix = shaped("model", matrix, (*matrix.shape[:1], math.prod(A.shape)))
            shape = A.shape if len(matrix) == math.prod(A.shape) else (-1,)
            model = lambda x: dot(matrix, x.ravel()).reshape(shape)  # noqa: E731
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
        x = self._taken(x)
        carried = self._tangent(self.A.apply(transpose(self._tangent, self.A.shape, x)))
        return self._given(carried + self.model_error.apply(x))

    @property
    def control_shape(self) -> tuple[int, ...]:
        return joint_control_shape([self.A, self.model_error])

    @jit
    def sqrt(self, control: Float[ArrayLike, " control"]) -> Float[Array, "*shape"]:
        now, added = joint_sqrt([self.A, self.model_error], control)
        return self._given(self._tangent(now) + added)

    @jit
    def diagonal(self) -> Float[Array, "*shape"]:
        return probed_diagonal(self)

    def is_valid(self) -> Bool[Array, ""]:
        return self.A.is_valid() & self.model_error.is_valid()

    def _tangent(self, x: Array) -> Array:
        return jax.jvp(self.model, (self.state.astype(x.dtype),), (self.A._taken(x),))[
            1
        ]

    def _sea(self) -> Bool[Array, "*shape"]:
        sea = self.model_error._sea()
        return sea & self.A._sea() if self.shape == self.A.shape else sea


def joint_control_shape(parts: Sequence[Covariance]) -> tuple[int, ...]:
    return (sum(math.prod(part.control_shape) for part in parts),)


def joint_sqrt(parts: Sequence[Covariance], control: ArrayLike) -> list[Array]:
    """Independent errors, one from each part, out of a single control vector."""
    control = shaped("control", control, joint_control_shape(parts))
    ends = np.cumsum([math.prod(part.control_shape) for part in parts])
    return [
        part._taken(part.sqrt(piece.reshape(part.control_shape)))
        for part, piece in zip(parts, jnp.split(control, ends[:-1]), strict=True)
    ]
