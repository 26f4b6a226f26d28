"""Widening an analysed ensemble, to make up for the errors that it leaves out."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxobs._linalg import root_or_zero
from jaxobs._stats import ratio

# An adaptive factor: how far its logarithm is thought to drift in a cycle, the most
# that it may move in one, and its range.
_DRIFT, _LONGEST_STEP, _RANGE = 0.04, 0.02, (1.0, 2.0)


class Inflation(NamedTuple):
    """How the anomalies are multiplied after an analysis.

    A value's narrowing is its spread before the analysis over that after it, less one.
    It is zero where no datum reaches.

    Attributes:
        factor: The factor on the anomalies.
        relaxation: The share of the lost spread that is restored, after Whitaker and
            Hamill.
        usual_narrowing: If given, a value that has narrowed by less than this gets only
            its share of the factor.
    """

    factor: Array
    relaxation: Array | None
    usual_narrowing: Array | None = None

    def stretch(self, before: Array, after: Array, axis: int) -> Array:
        """Return what the anomalies `after` the analysis are multiplied by, less 1."""
        if self.relaxation is None and self.usual_narrowing is None:
            return self.factor - 1
        old, new = (
            root_or_zero((x**2).sum(axis, keepdims=True)) for x in (before, after)
        )
        narrowing, factor = ratio(old - new, new), self.factor
        if self.usual_narrowing is not None:
            share = jnp.clip(ratio(narrowing, self.usual_narrowing), 0, 1)
            factor = 1 + share * (factor - 1)
        if self.relaxation is not None:
            factor *= 1 + self.relaxation * narrowing
        return factor - 1

    def adapted(
        self,
        predicted: Float[Array, "member obs"],
        observed: Float[Array, " obs"],
        used: Bool[Array, " obs"],
    ) -> "Inflation":
        """Move the factor towards one under which the departures are likelier.

        The data are in units of their error, and each is taken alone. The step is one
        of Fisher's scoring for the logarithm of the spread, held back by a prior.
        """
        variance = predicted.var(axis=0, ddof=1)
        share = variance / (1 + variance)
        excess = (observed - predicted.mean(axis=0)) ** 2 / (1 + variance) - 1
        step = (share * excess).sum() / (_DRIFT**-2 + 2 * (share**2).sum())
        factor = self.factor * jnp.exp(jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
        narrowing = variance / (1 + jnp.sqrt(1 + variance))  # From each datum alone.
        return self._replace(
            factor=jnp.where(used.any(), jnp.clip(factor, *_RANGE), self.factor),
            usual_narrowing=ratio(narrowing.sum(), used.sum(dtype=narrowing.dtype)),
        )
