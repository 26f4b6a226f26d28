"""Estimates from departures that are divided by their assigned standard deviations."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxobs._stats import Moments, ratio, safe_root
from jaxobs.estimate._results import VarianceEstimate, as_variance, summarised
from jaxobs.estimate._samples import Blocks


class ScaledProducts(NamedTuple):
    """The moments of each block, with d = O-B and r = O-A over the assigned deviation.

    Attributes:
        before, both, after: Of d with d, r with d, and r with r.
        misfit: Of r with r, where the analyses have a spread.
        influence: Of that spread's variance, over the assigned one.
    """

    before: Moments
    both: Moments
    after: Moments
    misfit: Moments
    influence: Moments


class ScaledEstimates(NamedTuple):
    """For each group, factors on the assigned variance.

    Attributes:
        cost_ratio: The group's share of 2 Jmin, for each observation.
        step: Desroziers' factor. It is the same, but for any mean that is removed.
        before, after: The mean squares of O-B and O-A.
        ivanov: The factor of Desroziers and Ivanov (eq. 10).
        signal_freedom: tr(H K), from the spread of the analyses.
    """

    cost_ratio: VarianceEstimate
    step: VarianceEstimate
    before: Array
    after: Array
    ivanov: VarianceEstimate
    signal_freedom: Array


@functools.partial(jax.jit, static_argnums=2)
def from_moments(
    parts: ScaledProducts, blocks: Blocks, remove_mean: bool
) -> ScaledEstimates:
    """Estimate each group's factors, with intervals from the scatter of its blocks."""

    def mean(
        sums: Array, sizes: Array, count: Array, scale: Array | float = 0.0
    ) -> VarianceEstimate:
        """`scale` is the product of the factors' RMS, where they are not the same."""
        value, scatter = blocks.mean(sums, sizes)
        scale, fewest = jnp.maximum(scale, jnp.abs(value)), 1 + remove_mean
        return as_variance(summarised(value, scatter, scale, count, fewest=fewest))

    def mean_squares(is_centred: bool) -> list[Array]:
        return [
            ratio(blocks.total(blocks.products(squares, is_centred)), count)
            for squares in (parts.before, parts.after)
        ]

    count = blocks.total(parts.both.size)
    before, after = mean_squares(remove_mean)
    cost_scale = safe_root(jnp.multiply(*mean_squares(False)))
    influence = parts.influence.size * parts.influence.mean_a
    unexplained = parts.misfit.size - influence
    with_spread = blocks.total(parts.misfit.size)
    return ScaledEstimates(
        mean(parts.both.about(0.0, 0.0), parts.both.size, count, cost_scale),
        as_variance(blocks.mean_product(parts.both, (after, before), remove_mean)),
        before,
        after,
        mean(
            blocks.products(parts.misfit, remove_mean),
            jnp.maximum(unexplained, 0),
            jnp.where(blocks.total(unexplained) > 0, with_spread, 0),
        ),
        jnp.where(with_spread > 0, blocks.total(influence), jnp.nan),
    )
