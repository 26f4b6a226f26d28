"""Where Desroziers' iteration would end, from the departures of one run.

Divide O-B and O-A by the assigned standard deviation. Let the true R and B be r and b
times the assumed ones, and s the mean share of a departure that the analysis leaves.
The mean of (O-A)(O-B), which is one *step*, is then r s + b (1 - s). So with the right
B a step covers the share s of the way, and the mean squares of O-B and O-A bound s.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxobs._jit import jit
from jaxobs._stats import ratio, safe_root
from jaxobs.estimate._results import VarianceEstimate

B_DOUBT = 2.0  # The factor by which the variance of B may be wrong.

# A step that is this factor from 1 never confirms the assumed errors.
_FURTHEST_CONFIRMING_STEP = 1.38
# If O-A is smaller than this beside O-B, an error in B can hide one in R.
_LEAST_MISFIT = 0.3
# The estimate is at least this share of one step. Too small an R does more harm than
# too large a one.
_LEAST_SHARE_OF_STEP = 0.35


class IteratedFactor(NamedTuple):
    """Factors on the assigned variance, corrected for any background check.

    Attributes:
        estimate: The factor to apply, with an interval that allows for a wrong B.
        one_step: The factor that Desroziers' estimate gives.
        is_iterated: Whether the estimate goes beyond that step.
    """

    estimate: VarianceEstimate
    one_step: Array
    is_iterated: Array


class MeanProducts(NamedTuple):
    """The mean products of the departures, over the assigned variance.

    Attributes:
        before: The mean square of O-B.
        cross: The mean of (O-A)(O-B), which is one step.
        after: The mean square of O-A.
    """

    before: Array
    cross: Array
    after: Array

    def times(self, factor: Array) -> "MeanProducts":
        return MeanProducts(*(factor * mean for mean in self))


def fixed_points(products: MeanProducts) -> tuple[Array, Array]:
    """Return two bounds on R's factor if B is right. The first is nearer to one step.

    They agree if the analysis weighs every pattern of departures alike, as it does
    when B has no correlations.
    """
    before, cross, after = products
    # At one extreme, the analysis leaves the same share of every pattern.
    share_left = jnp.clip(ratio(after, cross), 1e-6, 1)
    if_even = 1 + (cross - 1) / share_left

    # At the other, some patterns are not analysed at all, and the rest alike.
    is_bounded = (cross > after) & (before - cross > cross - after) & (after > 0)
    share_of_rest = jnp.where(is_bounded, ratio(cross - after, before - cross), 0.5)
    signal = 1 / share_of_rest - 1
    unanalysed = jnp.maximum(before - (before - cross) / (1 - share_of_rest), 0)
    root = safe_root((before - signal) ** 2 + 4 * unanalysed * signal)
    if_uneven = jnp.where(is_bounded, (before - signal + root) / 2, if_even)

    is_even_nearer = jnp.abs(if_even - cross) < jnp.abs(if_uneven - cross)
    return (
        jnp.where(is_even_nearer, if_even, if_uneven),
        jnp.where(is_even_nearer, if_uneven, if_even),
    )


@jit
def iterated_factor(
    step: VarianceEstimate,
    before: Array,
    after: Array,
    retained: Array,
    is_known_wrong: Array,
    is_assigned: Array,
) -> IteratedFactor:
    """Estimate the factor that the assigned variance needs.

    Where one step confirms the assumed errors, it stands with its own interval.
    Elsewhere the estimate is the iteration's end, and the interval allows for the
    misfit being due to R, to B or to both.

    Args:
        step: The mean of (O-A)(O-B) over the assigned variance, with its interval.
        before: The mean square of O-B, over the assigned variance.
        after: The mean square of O-A, over the assigned variance.
        retained: The share of O-B's variance that a background check left.
        is_known_wrong: Where other evidence speaks against the assumed errors.
        is_assigned: Whether the assigned variance is known. If not, scale by one step
            in its place, and the interval allows for any error in B up to `B_DOUBT`.
    """
    # A check cuts O-A only as far as it follows O-B. The exponent is exact for a B
    # with no correlations, and the interval allows for its error otherwise.
    squared_correlation = jnp.clip(ratio(step.variance**2, before * after), 0, 1)
    gain = retained**-squared_correlation
    products = MeanProducts(before / retained, step.variance * gain, after * gain)
    one_step = products.cross
    low = jnp.maximum(step.low, 0) * retained ** -(0.8 * squared_correlation)
    high = step.high * retained ** -jnp.minimum(1.2 * squared_correlation, 1)
    share_left = jnp.clip(ratio(after, step.variance), 1e-6, 1)

    is_rejected = _rejects_assumed(one_step, low, high, share_left) | is_known_wrong
    is_rejected &= is_assigned
    is_testable = is_assigned & (after > _LEAST_MISFIT**2 * before)
    is_close = jnp.abs(jnp.log(one_step)) < jnp.log(_FURTHEST_CONFIRMING_STEP)
    is_confirmed = ~is_rejected & is_close & is_testable

    end = _end_of_iteration(products)
    value = jnp.where(is_rejected, end, one_step)
    wide_low, wide_high = _range_if_b_is_wrong(products, low, high, end, is_testable)
    share_covered = jnp.where(is_rejected, share_left, 1)
    estimate = step._replace(
        variance=value,
        standard_error=step.standard_error * gain / share_covered,
        low=jnp.where(is_confirmed, low, jnp.minimum(wide_low, value)),
        high=jnp.where(is_confirmed, high, jnp.maximum(wide_high, value)),
    )
    return IteratedFactor(estimate, one_step, is_rejected)


def _end_of_iteration(products: MeanProducts) -> Array:
    """Choose one value for R's factor, from the two bounds on it.

    Where R must rise, the bounds' geometric mean is closest. Where it must fall,
    caution is better, and the nearer bound is taken.
    """
    one_step = products.cross
    nearer, further = fixed_points(products)
    if_rising = jnp.minimum(safe_root(nearer * further), products.before)
    if_rising = jnp.maximum(if_rising, one_step)
    if_falling = jnp.maximum(nearer, _LEAST_SHARE_OF_STEP * one_step)
    return jnp.where(one_step > 1, if_rising, if_falling)


def _rejects_assumed(step: Array, low: Array, high: Array, share_left: Array) -> Array:
    """Say whether a step, with that 95% interval, is too far from 1 to be chance.

    One group in twenty would fail by chance. So the interval is taken half as wide
    again, unless it holds the step that a wrong B alone would give.
    """

    def holds(value: Array | float, width: float = 1) -> Array:
        """Say whether the interval holds a value, once widened in its logarithm."""
        lowest = step * ratio(low, step) ** width
        highest = step * ratio(high, step) ** width
        return ~((value < lowest) | (value > highest))  # It is true if an end is NaN.

    def step_if_b_is(b: float) -> Array:
        return 1 + (b - 1) * (1 - share_left)

    may_b_be_wrong = holds(step_if_b_is(B_DOUBT)) | holds(step_if_b_is(1 / B_DOUBT))
    return ~holds(1, width=1.5) | (~holds(1) & may_b_be_wrong)


def _range_if_b_is_wrong(
    products: MeanProducts, low: Array, high: Array, end: Array, is_testable: Array
) -> tuple[Array, Array]:
    """Return the range of R's factor, if B may be wrong as well.

    B may take the blame for the whole misfit, up to `B_DOUBT`. It may also be wrong
    the other way, by as much as R seems to be, or by `B_DOUBT` where one step cannot
    test the assumed errors.

    Args:
        products: The mean products of the departures.
        low: The lower end of one step's interval.
        high: Its upper end.
        end: R's factor if B is right.
        is_testable: Whether one step can test the assumed errors.
    """
    # By chance, all the products may be this much too large or too small.
    down = ratio(low, products.cross)
    up = ratio(high, products.cross)

    def lowest_if_b_is(b: Array | float) -> Array:
        return b * jnp.minimum(*fixed_points(products.times(down / b)))

    def highest_if_b_is(b: Array | float) -> Array:
        return b * jnp.maximum(*fixed_points(products.times(up / b)))

    error_of_r = jnp.clip(jnp.maximum(end, ratio(jnp.ones_like(end), end)), 1, B_DOUBT)
    b = jnp.where(is_testable, error_of_r, B_DOUBT)
    lowest = jnp.minimum(lowest_if_b_is(b), jnp.maximum(lowest_if_b_is(B_DOUBT), down))
    highest = jnp.maximum(
        highest_if_b_is(1 / b), jnp.minimum(highest_if_b_is(1 / B_DOUBT), up)
    )
    # R cannot exceed the whole variance of O-B.
    highest = jnp.minimum(highest, products.before * up)
    return jnp.clip(lowest, 0, low), jnp.maximum(highest, high)
