"""Observation errors with a part that a whole group shares."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxobs._checks import number_or_shaped, unmasked
from jaxobs._jit import jit
from jaxobs._linalg import root_or_zero
from jaxobs.covariance._operator import Checks, FromRoot, is_positive, is_variance
from jaxobs.geometry._labels import group_numbers


class SharedOffset(FromRoot):
    """Independent errors, plus an offset common to each cruise, float or other group.

    Every method costs a pass over the observations, however large the groups.

    Args:
        group: Each observation's label, of any kind.
        variance: Of the independent part: one number, or one for each observation.
        offset_variance: Of the shared part, likewise.

    >>> R = SharedOffset(["a", "a", "b"], variance=1.0, offset_variance=4.0)
    >>> R.apply([1.0, 0.0, 0.0]).tolist()
    [5.0, 4.0, 0.0]
    """

    group: Int[Array, " obs"]
    variance: Float[Array, " obs"]
    offset_variance: Array
    _shares: Bool[Array, " obs"] = eqx.field(repr=False)  # Whether it has an offset.
    group_count: int = eqx.field(static=True)

    def __init__(
        self, group: Any, *, variance: ArrayLike, offset_variance: ArrayLike
    ) -> None:
        numbers = group_numbers("group", unmasked(group))
        self.group, self.group_count = jnp.asarray(numbers), int(numbers.max()) + 1
        variance = number_or_shaped("variance", variance, self.shape)
        self.variance = jnp.broadcast_to(variance, self.shape)
        self.offset_variance = number_or_shaped(
            "offset_variance", offset_variance, self.shape
        )
        self._shares = jnp.ones(self.shape, bool)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.group.shape[-1:]

    @property
    def control_shape(self) -> tuple[int, ...]:
        return (math.prod(self.shape) + self.group_count,)

    @jit
    def apply(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        x, (common, weight) = self._taken(x), self._offsets()
        return (
            self.variance * x + common * weight * self._totals(weight * x)[self.group]
        )

    @jit
    def solve(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        x, (common, weight) = self._taken(x), self._offsets()
        offsets = common * self._totals(weight * x / self.variance) / self._gains()
        return (x - weight * offsets[self.group]) / self.variance

    def diagonal(self) -> Float[Array, " obs"]:
        return self.variance + self._shares * self.offset_variance

    def log_det(self) -> Float[Array, ""]:
        return jnp.log(self.variance).sum() + jnp.log(self._gains()).sum()

    def _root(self, control: Array) -> Array:
        (own, shared), (common, weight) = (
            jnp.split(control, self.shape),
            self._offsets(),
        )
        offsets = root_or_zero(common) * weight * shared[self.group]
        return jnp.sqrt(self.variance) * own + offsets

    def _offsets(self) -> tuple[Array, Float[Array, " obs"]]:
        """A variance, and weights. One number so has a true gradient even at zero."""
        one = jnp.ones((), self.offset_variance.dtype)
        if self.offset_variance.ndim:
            return one, self._shares * root_or_zero(self.offset_variance)
        return self.offset_variance, self._shares * one

    def _gains(self) -> Float[Array, " group"]:
        """How many times more precisely than beforehand the data fix each offset."""
        return 1 + self._totals(self._shares * self.offset_variance / self.variance)

    def _totals(self, values: Array) -> Float[Array, " group"]:
        return jax.ops.segment_sum(values, self.group, self.group_count)

    def _checks(self) -> Checks:
        return {
            "`variance` must be positive and finite.": is_positive(self.variance),
            "`offset_variance` must be finite, and not negative.": is_variance(
                self.offset_variance
            ),
        }

    def _decoupled(self, used: Bool[Array, " obs"]) -> "SharedOffset":
        return eqx.tree_at(lambda R: R._shares, self, used)
