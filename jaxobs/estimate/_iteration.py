"""Where Desroziers' iteration would end, from the departures of one run.

Divide O-B and O-A by the assigned standard deviation. Let the true R and B be r and b
times the assumed ones, and s the mean share of a departure that the analysis leaves.
The mean of (O-A)(O-B), which is one step, is then r s + b (1 - s). So with the right B
a step covers the share s of the way, and the mean squares of O-B and O-A bound s.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxobs._jit import jit
from jaxobs._stats import ratio, safe_root
from jaxobs.estimate._results import VarianceEstimate

B_DOUBT = 2.0  # The factor by which the variance of B may be wrong.

_CLOSE = 1.38  # A step this far from 1 never confirms the assumed errors.
# If O-A is smaller than this beside O-B, an error in B can hide one in R.
_LEAST_MISFIT = 0.3
_LOWEST = 0.35  # Of one step. Too small an R does more harm than too large a one.


class Iterated(NamedTuple):
    """Factors on the assigned variance, corrected for any background check.

    Attributes:
        estimate: The factor to apply, with an interval that allows for a wrong B.
        one_step: Desroziers' own factor.
        is_iterated: Whether the estimate goes beyond that step.
    """

    estimate: VarianceEstimate
    one_step: Array
    is_iterated: Array


class Squares(NamedTuple):
    """The means of (O-B)^2, (O-A)(O-B) and (O-A)^2, over the assigned variance."""

    before: Array
    both: Array
    after: Array

    def times(self, factor: Array) -> "Squares":
        return Squares(*(factor * moment for moment in self))


def fixed_points(squares: Squares) -> tuple[Array, Array]:
    """Return two bounds on R's factor if B is right. The first is nearer to one step.

    They agree if the analysis weighs every pattern of departures alike, as it does
    when B has no correlations.
    """
    before, both, after = squares
    share_left = jnp.clip(ratio(after, both), 1e-6, 1)
    alike = 1 + (both - 1) / share_left
    # The other extreme: some patterns are not analysed at all, and the rest alike.
    is_bounded = (both > after) & (before - both > both - after) & (after > 0)
    share = jnp.where(is_bounded, ratio(both - after, before - both), 0.5)
    signal = 1 / share - 1
    unanalysed = jnp.maximum(before - (before - both) / (1 - share), 0)
    root = safe_root((before - signal) ** 2 + 4 * unanalysed * signal)
    split = jnp.where(is_bounded, (before - signal + root) / 2, alike)
    is_nearer = jnp.abs(alike - both) < jnp.abs(split - both)
    return jnp.where(is_nearer, alike, split), jnp.where(is_nearer, split, alike)


@jit
def iterated(
    step: VarianceEstimate,
    before: Array,
    after: Array,
    retained: Array,
    is_known_wrong: Array,
    is_assigned: Array,
) -> Iterated:
    """Estimate the factor that the assigned variance needs.

    Where one step confirms the assumed errors, it stands with its own interval.
    Elsewhere the estimate is the iteration's end, and the interval allows for the
    misfit being due to R, to B or to both.

    Args:
        step: The mean of (O-A)(O-B) over the assigned variance, with its interval.
        before, after: The mean squares of O-B and O-A, over the assigned variance.
        retained: The share of O-B's variance that a background check left.
        is_known_wrong: Where other evidence speaks against the assumed errors.
        is_assigned: Whether the assigned variance is known. If not, scale by one step
            in its place, and the interval allows for any error in B up to `B_DOUBT`.
    """
    # A check cuts O-A only as far as it follows O-B. The exponent is exact for a B
    # with no correlations, and the interval allows for its error otherwise.
    likeness = jnp.clip(ratio(step.variance**2, before * after), 0, 1)
    gain = retained**-likeness
    squares = Squares(before / retained, step.variance * gain, after * gain)
    one_step = squares.both
    low = jnp.maximum(step.low, 0) * retained ** -(0.8 * likeness)
    high = step.high * retained ** -jnp.minimum(1.2 * likeness, 1)
    share_left = jnp.clip(ratio(after, step.variance), 1e-6, 1)

    is_rejected = _rejects_assumed(one_step, low, high, share_left) | is_known_wrong
    is_rejected &= is_assigned
    nearer, further = fixed_points(squares)
    # Upwards, the bounds' geometric mean is closest. Downwards, caution is better.
    between = jnp.minimum(safe_root(nearer * further), squares.before)
    between = jnp.maximum(between, one_step)
    end = jnp.where(one_step > 1, between, jnp.maximum(nearer, _LOWEST * one_step))
    is_testable = is_assigned & (after > _LEAST_MISFIT**2 * before)
    wide = _with_doubt_on_b(squares, low, high, end, is_testable)
    is_confirmed = ~is_rejected & (jnp.abs(jnp.log(one_step)) < jnp.log(_CLOSE))
    is_confirmed &= is_testable
    value = jnp.where(is_rejected, end, one_step)
    estimate = step._replace(
        variance=value,
        standard_error=step.standard_error
        * gain
        / jnp.where(is_rejected, share_left, 1),
        low=jnp.where(is_confirmed, low, jnp.minimum(wide[0], value)),
        high=jnp.where(is_confirmed, high, jnp.maximum(wide[1], value)),
    )
    return Iterated(estimate, one_step, is_rejected)


def _rejects_assumed(step: Array, low: Array, high: Array, share_left: Array) -> Array:
    """Say whether a step, with that 95% interval, is too far from 1 to be chance.

    One group in twenty would fail by chance. So the interval is taken half as wide
    again, unless it holds the step that a wrong B alone would give.
    """

    def holds(value: Array | float, width: float = 1) -> Array:
        ends = [step * ratio(end, step) ** width for end in (low, high)]
        return ~((value < ends[0]) | (value > ends[1]))

    may_be_b = [holds(1 + (b - 1) * (1 - share_left)) for b in (B_DOUBT, 1 / B_DOUBT)]
    return ~holds(1, 1.5) | (~holds(1) & (may_be_b[0] | may_be_b[1]))


def _with_doubt_on_b(
    squares: Squares, low: Array, high: Array, end: Array, is_testable: Array
) -> tuple[Array, Array]:
    """Return the range of R's factor, if B may be wrong as well.

    B may take the blame for the whole misfit, up to `B_DOUBT`. It may also be wrong
    the other way, by as much as R seems to be, or by `B_DOUBT` where one step cannot
    test the assumed errors.
    """
    down, up = ratio(low, squares.both), ratio(high, squares.both)

    def extreme(pick: Callable, chance: Array, b: Array | float) -> Array:
        return b * pick(*fixed_points(squares.times(chance / b)))

    seeming = jnp.clip(jnp.maximum(end, ratio(jnp.ones_like(end), end)), 1, B_DOUBT)
    b = jnp.where(is_testable, seeming, B_DOUBT)
    lowest = jnp.minimum(
        extreme(jnp.minimum, down, b),
        jnp.maximum(extreme(jnp.minimum, down, B_DOUBT), down),
    )
    highest = jnp.maximum(
        extreme(jnp.maximum, up, 1 / b),
        jnp.minimum(extreme(jnp.maximum, up, 1 / B_DOUBT), up),
    )
    # R cannot exceed the whole variance of O-B.
    highest = jnp.minimum(highest, squares.before * up)
    return jnp.clip(lowest, 0, low), jnp.maximum(highest, high)
