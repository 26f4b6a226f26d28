"""Signs in a group's departures that no estimate from them should be trusted."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._jit import jit
from jaxobs._stats import Moments, ratio
from jaxobs.estimate._samples import Blocks

FEWEST_CYCLES = 8  # For their scatter to be known well.


@jit
def is_biased(
    departures: Moments, alike: ArrayLike, spread_of_mean: ArrayLike
) -> Array:
    """Say whether the mean is beyond chance, and its square a quarter of the variance.

    Args:
        departures: The moments of O-B with itself.
        alike: How many rows are worth one.
        spread_of_mean: The count times the ensemble's variance of the mean.
    """
    count, square = departures.size, departures.mean_a**2
    variance = ratio(departures.comoment, count)
    chance = (alike * variance + spread_of_mean) / jnp.maximum(count - alike, 1)
    return (square > variance / 4) & (square > 9 * chance) & (count > 4 * alike)


def has_gross_values(kurtosis: Array, count: Array) -> Array:
    """Say whether a few values hold most of the sum of squares.

    The count over the kurtosis is how many values of one size would give the same.
    """
    return (count >= 100) & ((kurtosis > count / 4) | (kurtosis > 200))


def has_gross_blocks(squares: Array, sizes: Array, blocks: Blocks) -> Array:
    """Say whether a few of a group's many blocks hold most of its sum of `squares`."""

    def concentration(values: Array) -> Array:
        """Return one over how many equal blocks would give the same."""
        return blocks.total(ratio(values, blocks.own(blocks.total(values))) ** 2)

    limit = jnp.maximum(1 / 4, 4 * concentration(sizes))
    return (blocks.total(sizes) >= 100) & (concentration(squares) > limit)


@jit
def drifts(mean_squares: Float[Array, " cycle"]) -> Array:
    """Say whether some cycles' mean square, above all at one end, is unlike the rest's.

    The values are in order of time, and are followed by NaN as padding.
    """
    logs = jnp.log(mean_squares)
    size, place = jnp.isfinite(logs).sum(), jnp.arange(logs.size)
    # Steps between neighbours give the scatter, whatever the trend or a few cycles do.
    scatter = jnp.nanmedian(jnp.abs(jnp.diff(logs))) / 0.954
    furthest = jnp.nanmax(jnp.abs(logs - jnp.nanmedian(logs)))
    is_drifting = furthest > jnp.maximum(1, (5 + 20 / size) * scatter)
    others = size - size // 4
    for from_end in (place, size - 1 - place):
        rest = jnp.where(from_end >= size // 4, logs, jnp.nan)
        variance = jnp.nanmean(jnp.diff(rest) ** 2) / 2
        for count in (size // 8, size // 4):
            end = jnp.where(from_end < count, logs, jnp.nan)
            change = jnp.abs(jnp.nanmean(end) - jnp.nanmean(rest))
            error = jnp.sqrt(variance * (1 / count + 1 / others))
            is_drifting |= change > jnp.maximum(jnp.log(1.3), (4 + 20 / others) * error)
    return is_drifting & (size >= FEWEST_CYCLES)
