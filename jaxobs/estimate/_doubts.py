"""Signs in a group's departures that no estimate from them should be trusted."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._jit import jit
from jaxobs._stats import Moments, ratio
from jaxobs.estimate._samples import Blocks

FEWEST_CYCLES = 8  # For their scatter to be known well.

_FEWEST_FOR_GROSS = 100  # Among fewer values, a few may hold most by chance.
# The median absolute difference of two normal values, in their standard deviations.
_MEDIAN_STEP = 0.954


@jit
def is_biased(
    departures: Moments, rows_per_sample: ArrayLike, spread_of_mean: ArrayLike
) -> Array:
    """Say whether the mean is beyond chance, and its square a quarter of the variance.

    Args:
        departures: The moments of O-B with itself.
        rows_per_sample: How many rows are worth one independent sample.
        spread_of_mean: The count times the ensemble's variance of the mean.
    """
    count = departures.size
    squared_mean = departures.mean_a**2
    variance = ratio(departures.comoment, count)
    variance_of_mean = (rows_per_sample * variance + spread_of_mean) / jnp.maximum(
        count - rows_per_sample, 1
    )
    is_large = squared_mean > variance / 4
    is_clear = (squared_mean > 9 * variance_of_mean) & (count > 4 * rows_per_sample)
    return is_large & is_clear


def has_gross_values(kurtosis: Array, count: Array) -> Array:
    """Say whether a few values hold most of the sum of squares.

    The count over the kurtosis is how many values of one size would give the same.
    """
    return (count >= _FEWEST_FOR_GROSS) & ((kurtosis > count / 4) | (kurtosis > 200))


def has_gross_blocks(squares: Array, sizes: Array, blocks: Blocks) -> Array:
    """Say whether a few of a group's many blocks hold most of its sum of `squares`."""

    def concentration(values: Array) -> Array:
        """Return one over how many equal blocks would give the same."""
        shares = ratio(values, blocks.broadcast(blocks.total(values)))
        return blocks.total(shares**2)

    limit = jnp.maximum(1 / 4, 4 * concentration(sizes))
    return (blocks.total(sizes) >= _FEWEST_FOR_GROSS) & (concentration(squares) > limit)


@jit
def is_drifting(mean_squares: Float[Array, " cycle"]) -> Array:
    """Say whether some cycles' mean square, above all at one end, is unlike the rest's.

    The values are in order of time, and are followed by NaN as padding.
    """
    logs = jnp.log(mean_squares)
    num_cycles = jnp.isfinite(logs).sum()
    from_first = jnp.arange(logs.size)
    from_last = num_cycles - 1 - from_first
    has_change = (
        _has_outlying_cycle(logs, num_cycles)
        | _end_differs(logs, num_cycles, from_first)
        | _end_differs(logs, num_cycles, from_last)
    )
    return has_change & (num_cycles >= FEWEST_CYCLES)


def _has_outlying_cycle(logs: Array, num_cycles: Array) -> Array:
    """Say whether any cycle is beyond chance, and a factor of e, from the median."""
    # Steps between neighbours give the scatter, whatever the trend or a few cycles do.
    scatter = jnp.nanmedian(jnp.abs(jnp.diff(logs))) / _MEDIAN_STEP
    furthest = jnp.nanmax(jnp.abs(logs - jnp.nanmedian(logs)))
    return furthest > jnp.maximum(1, (5 + 20 / num_cycles) * scatter)


def _end_differs(logs: Array, num_cycles: Array, from_end: Array) -> Array:
    """Say whether an eighth or a quarter of the cycles at one end is unlike the rest.

    The difference must be beyond chance, and over 30%. `from_end` is each cycle's
    distance from that end.
    """
    quarter = num_cycles // 4
    num_others = num_cycles - quarter
    others = jnp.where(from_end >= quarter, logs, jnp.nan)
    variance = jnp.nanmean(jnp.diff(others) ** 2) / 2

    def differs(num_at_end: Array) -> Array:
        at_end = jnp.where(from_end < num_at_end, logs, jnp.nan)
        change = jnp.abs(jnp.nanmean(at_end) - jnp.nanmean(others))
        error = jnp.sqrt(variance * (1 / num_at_end + 1 / num_others))
        return change > jnp.maximum(jnp.log(1.3), (4 + 20 / num_others) * error)

    return differs(num_cycles // 8) | differs(quarter)
