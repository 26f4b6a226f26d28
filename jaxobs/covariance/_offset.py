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
    """Independent errors, plus an offset that each cruise or other group shares.

    The covariance between observations i and j is

        v(i) δ(i, j) + √(t(i) t(j))   in the same group, and 0 otherwise

    where v is the `variance`, t is the `offset_variance`, and δ is 1 if i = j and 0
    otherwise. Every method costs one pass over the observations, however large the
    groups.

    Args:
        group: The group of each observation, such as its cruise or its float, as a
            label of any kind.
        variance: v, for the independent part: one number, or one for each observation.
        offset_variance: t, for the shared part: one number, or one for each
            observation.

    Examples:
        The first observation covaries with the second, which is in its group.

        >>> from jaxobs import covariance
        >>> cruise = ["a", "a", "b"]
        >>> R = covariance.SharedOffset(cruise, variance=1.0, offset_variance=4.0)
        >>> R.apply([1.0, 0.0, 0.0]).tolist()
        [5.0, 4.0, 0.0]
    """

    group: Int[Array, " obs"]
    variance: Float[Array, " obs"]
    offset_variance: Array
    _has_offset: Bool[Array, " obs"] = eqx.field(repr=False)
    group_count: int = eqx.field(static=True)

    def __init__(
        self, group: Any, *, variance: ArrayLike, offset_variance: ArrayLike
    ) -> None:
        numbers = group_numbers("group", unmasked(group))
        self.group = jnp.asarray(numbers)
        self.group_count = int(numbers.max()) + 1
        variance = number_or_shaped("variance", variance, self.shape)
        self.variance = jnp.broadcast_to(variance, self.shape)
        self.offset_variance = number_or_shaped(
            "offset_variance", offset_variance, self.shape
        )
        self._has_offset = jnp.ones(self.shape, bool)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.group.shape[-1:]

    @property
    def control_shape(self) -> tuple[int, ...]:
        return (math.prod(self.shape) + self.group_count,)

    @jit
    def apply(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        """Multiply by the covariance, with one sum for each group.

        Args:
            x: An array of the operator's `shape`.

        Returns:
            The product, of the same shape.
        """
        x = self._zero_on_land(x)
        common_variance, weight = self._variance_and_weights()
        return (
            self.variance * x
            + common_variance * weight * self._group_sums(weight * x)[self.group]
        )

    @jit
    def solve(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        """Multiply by the inverse, by estimating each offset and taking it out.

        Args:
            x: An array of the operator's `shape`.

        Returns:
            The solution, of the same shape.
        """
        x = self._zero_on_land(x)
        common_variance, weight = self._variance_and_weights()
        offsets = (
            common_variance
            * self._group_sums(weight * x / self.variance)
            / self._precision_gains()
        )
        return (x - weight * offsets[self.group]) / self.variance

    def diagonal(self) -> Float[Array, " obs"]:
        return self.variance + self._has_offset * self.offset_variance

    def log_det(self) -> Float[Array, ""]:
        return jnp.log(self.variance).sum() + jnp.log(self._precision_gains()).sum()

    def _root(self, control: Array) -> Array:
        per_observation, per_group = jnp.split(control, self.shape)
        common_variance, weight = self._variance_and_weights()
        offsets = root_or_zero(common_variance) * weight * per_group[self.group]
        return jnp.sqrt(self.variance) * per_observation + offsets

    def _variance_and_weights(self) -> tuple[Array, Float[Array, " obs"]]:
        """Return a variance that all offsets share, and each observation's weight.

        An observation's offset has that variance times its weight squared. A single
        `offset_variance` is kept out of the square root, so that its gradient is right
        even at zero.
        """
        one = jnp.ones((), self.offset_variance.dtype)
        if self.offset_variance.ndim:
            return one, self._has_offset * root_or_zero(self.offset_variance)
        return self.offset_variance, self._has_offset * one

    def _precision_gains(self) -> Float[Array, " group"]:
        """Return each offset's precision given the data, over its prior precision."""
        return 1 + self._group_sums(
            self._has_offset * self.offset_variance / self.variance
        )

    def _group_sums(self, values: Array) -> Float[Array, " group"]:
        return jax.ops.segment_sum(values, self.group, self.group_count)

    def _checks(self) -> Checks:
        return {
            "`variance` must be positive and finite.": is_positive(self.variance),
            "`offset_variance` must be finite, and not negative.": is_variance(
                self.offset_variance
            ),
        }

    def _decoupled(self, used: Bool[Array, " obs"]) -> "SharedOffset":
        return eqx.tree_at(lambda R: R._has_offset, self, used)
