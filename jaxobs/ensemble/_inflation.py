"""The widening of an analysed ensemble, which makes up for errors that it lacks."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxobs._linalg import root_or_zero
from jaxobs._stats import ratio

# These govern an adaptive factor.
_DRIFT = 0.04  # How far its logarithm is thought to drift in a cycle.
_LONGEST_STEP = 0.02  # The most that its logarithm may move in a cycle.
_FACTOR_RANGE = 1.0, 2.0


class Inflation(NamedTuple):
    """The way in which the anomalies are multiplied after an analysis.

    A value's *narrowing* is its spread before the analysis over that after it, less
    one. It is zero where no datum reaches.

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

    def stretch(self, before: Array, after: Array, member_axis: int) -> Array:
        """Return the factor on the analysed anomalies, less 1.

        `before` and `after` are the anomalies on either side of the analysis.
        """
        if self.relaxation is None and self.usual_narrowing is None:
            return self.factor - 1
        size_before = root_or_zero((before**2).sum(member_axis, keepdims=True))
        size_after = root_or_zero((after**2).sum(member_axis, keepdims=True))
        narrowing = ratio(size_before - size_after, size_after)
        factor = self.factor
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
        # A departure's expected square is the ensemble's variance plus the datum's, 1.
        ensemble_share = variance / (1 + variance)
        excess = (observed - predicted.mean(axis=0)) ** 2 / (1 + variance) - 1
        score = (ensemble_share * excess).sum()
        information = _DRIFT**-2 + 2 * (ensemble_share**2).sum()
        step = jnp.clip(score / information, -_LONGEST_STEP, _LONGEST_STEP)
        factor = jnp.clip(self.factor * jnp.exp(step), *_FACTOR_RANGE)
        narrowing = variance / (1 + jnp.sqrt(1 + variance))  # From each datum alone.
        return self._replace(
            factor=jnp.where(used.any(), factor, self.factor),
            usual_narrowing=ratio(narrowing.sum(), used.sum(dtype=narrowing.dtype)),
        )
