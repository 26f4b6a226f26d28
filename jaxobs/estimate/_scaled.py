"""Estimates from departures that are divided by their assigned standard deviations.

Each estimate is then a factor on the assigned variance, and is 1 if that is right.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxobs._stats import Moments, ratio, safe_root
from jaxobs.estimate._results import VarianceEstimate, as_variance, with_interval
from jaxobs.estimate._samples import Blocks


class ScaledProducts(NamedTuple):
    """Each block's moments of O-B and O-A, over the assigned standard deviation.

    Attributes:
        before: The moments of O-B with itself.
        cross: Those of O-A with O-B.
        after: Those of O-A with itself.
        misfit: Those of O-A with itself, in the rows whose analyses have a spread.
        influence: Those of that spread's variance over the assigned one, which
            estimates the diagonal of HK.
    """

    before: Moments
    cross: Moments
    after: Moments
    misfit: Moments
    influence: Moments


class ScaledEstimates(NamedTuple):
    """Each group's factors on the assigned variance.

    Attributes:
        cost_ratio: The group's share of 2 Jmin, for each observation.
        step: Desroziers' factor. It is the same, but for any mean that is removed.
        before: The mean square of O-B.
        after: The mean square of O-A.
        ivanov: The factor of Desroziers and Ivanov (eq. 10).
        signal_freedom: tr(HK), from the spread of the analyses.
    """

    cost_ratio: VarianceEstimate
    step: VarianceEstimate
    before: Array
    after: Array
    ivanov: VarianceEstimate
    signal_freedom: Array


@functools.partial(jax.jit, static_argnums=2)
def factors_from_moments(
    parts: ScaledProducts, blocks: Blocks, remove_mean: bool
) -> ScaledEstimates:
    """Estimate each group's factors, with intervals from the scatter of its blocks."""
    count = blocks.total(parts.cross.size)

    def mean_square(squares: Moments, is_centred: bool) -> Array:
        return ratio(blocks.total(blocks.products(squares, is_centred)), count)

    def ratio_of_sums(
        sums: Array, divisors: Array, count: Array, scale: Array | float = 0.0
    ) -> VarianceEstimate:
        """Divide two sums. `scale` is the product of two different factors' RMS."""
        value, scatter = blocks.mean(sums, divisors)
        scale = jnp.maximum(scale, jnp.abs(value))
        fewest = 2 if remove_mean else 1
        return as_variance(with_interval(value, scatter, scale, count, fewest=fewest))

    # The cost is what the system minimised, so no mean is ever taken from it.
    cost_ratio = ratio_of_sums(
        parts.cross.products_about(0.0, 0.0),
        parts.cross.size,
        count,
        safe_root(mean_square(parts.before, False) * mean_square(parts.after, False)),
    )
    before = mean_square(parts.before, remove_mean)
    after = mean_square(parts.after, remove_mean)
    step = as_variance(blocks.mean_product(parts.cross, (after, before), remove_mean))

    influence = parts.influence.size * parts.influence.mean_a
    expected_misfit = parts.misfit.size - influence
    count_with_spread = blocks.total(parts.misfit.size)
    ivanov = ratio_of_sums(
        blocks.products(parts.misfit, remove_mean),
        jnp.maximum(expected_misfit, 0),
        jnp.where(blocks.total(expected_misfit) > 0, count_with_spread, 0),
    )
    signal_freedom = jnp.where(count_with_spread > 0, blocks.total(influence), jnp.nan)
    return ScaledEstimates(cost_ratio, step, before, after, ivanov, signal_freedom)
