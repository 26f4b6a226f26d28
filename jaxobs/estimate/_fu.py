"""Data and model error from a free run (Fu et al. 1993; Leeuwenburgh 2007)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import require
from jaxobs._jit import jit
from jaxobs._stats import (
    Estimate,
    Flag,
    chi_square_quantiles,
    flagged,
    ratio,
    safe_root,
    t_quantile,
)
from jaxobs.estimate._results import FEWEST_VALUES, VarianceEstimate
from jaxobs.estimate._samples import vector
from jaxobs.estimate._units import rescaled, unit_of

_LONGEST_MEMORY = 0.95  # As a correlation at a lag of one step.


class Fu(NamedTuple):
    """The two error variances, the mean departure, and its square less chance."""

    observation: VarianceEstimate
    model: VarianceEstimate
    bias: Estimate
    squared_bias: Array

    def assigned_variance(
        self, *, bias_weight: ArrayLike = 1.0, floor: ArrayLike = 0.0
    ) -> Array:
        """R plus the weighted squared bias, or `floor` if that is larger.

        Leeuwenburgh starts with a weight of 1, and lowers it to 0.1.
        """
        variance = jnp.maximum(self.observation.variance, 0)
        return jnp.maximum(variance + bias_weight * self.squared_bias, floor)


def fu(
    observed: Float[ArrayLike, " time"] | list,
    modelled: Float[ArrayLike, " time"] | list,
    *,
    lags: int | None = None,
) -> Fu:
    """Split the variance of a free run's departures (Leeuwenburgh's eq. 4-5).

    R = cov(y, y - m) and P = cov(m, m - y), with the divisor N - 1. Both errors must be
    uncorrelated with the signal: a model that follows it with too small an amplitude
    gives too large an R, and often a negative P. Where P is clearly negative, R gets
    the flag `WEAK_MODEL`.

    Args:
        observed, modelled: y and m at regular times. A NaN or a masked value is a gap.
        lags: How many steps of serial correlation the intervals allow for. By default,
            twice the square root of the record's length, or a third of it if less.

    >>> found = fu([1.0, 3.0, 2.0, 6.0], [1.0, 1.0, 3.0, 3.0])
    >>> print(f"{found.observation.variance:.2f} {found.model.variance:.2f}")
    3.33 0.00
    """
    observed = vector("observed", observed)
    modelled = vector("modelled", modelled, observed)
    require(
        {
            "`observed` is empty.": observed.size > 0,
            "`lags` must not be negative.": lags is None or lags >= 0,
        }
    )
    return _of_series(observed, modelled, lags)


class _Record(NamedTuple):
    """Which times are known; at each lag from 1, the pairs of them, and its weight."""

    known: Array
    pairs: Array
    window: Array


def _lagged(a: Array, b: Array) -> Array:
    """The sums of a(t) b(t + lag), for each lag from 1."""
    first, second = (jnp.fft.rfft(x, 2 * a.size) for x in (a, b))
    return jnp.fft.irfft(first.conj() * second, 2 * a.size)[1 : a.size]


@jit
def _of_series(observed: Array, modelled: Array, lags: Array | int | None) -> Fu:
    present = jnp.isfinite(observed) & jnp.isfinite(modelled)
    y, m = (jnp.where(present, x, 0) for x in (observed, modelled))
    known = present.astype(jnp.result_type(y, m))
    unit = unit_of(y - m)
    y, m = y / unit, m / unit
    count, d = known.sum(), y - m
    if lags is None:
        span = (known.size - known[::-1].argmax() - known.argmax()).astype(known.dtype)
        lags = jnp.minimum(2 * jnp.sqrt(span), span / 3)
    lag = jnp.arange(1, known.size, dtype=known.dtype)
    window = jnp.clip(2 - 2 * lag / (lags + 1), 0, 1)  # Flat on top, so unbiased there.
    record = _Record(known, jnp.round(_lagged(known, known)), window)

    mean = ratio(d.sum(), count)
    y, m, d = (known * (x - ratio(x.sum(), count)) for x in (y, m, d))
    bias = _mean(mean, d, record)
    squared = jnp.maximum(mean**2 - jnp.nan_to_num(bias.standard_error) ** 2, 0)
    observation, model = _covariance(y, d, record), _covariance(m, -d, record)
    flags = observation.flags | flagged({Flag.WEAK_MODEL: model.high < 0})
    return Fu(
        rescaled(observation._replace(flags=flags), unit**2),
        rescaled(model, unit**2),
        rescaled(bias, unit),
        jnp.where(count > 1, squared * unit**2, jnp.nan),
    )


def _long_memory(a: Array, d: Array, record: _Record) -> tuple[Array, Array]:
    """Allow for a memory so long that the record's own correlations understate it.

    Returns:
        The most degrees of freedom that the covariance of `a` and `d` can have, and
        the least share of it that is left once the means are removed.
    """
    count, neighbours = record.known.sum(), record.pairs[:1].sum()

    def memory(x: Array, y: Array) -> Array:
        lagged = (x[1:] * y[:-1] + y[1:] * x[:-1]).sum() / 2
        sample = ratio(ratio(lagged, neighbours), ratio((x * y).sum(), count - 1))
        # Kendall's correction, since a sample's correlation is too low.
        return jnp.clip(ratio(count * sample + 1, count - 4), 0, _LONGEST_MEMORY)

    both = memory(a, a) * memory(d, d)
    longest = jnp.maximum(memory(d, d), memory(a, d))
    longest += safe_root(ratio(1 - longest**2, count))
    longest = jnp.clip(longest, 1e-3, _LONGEST_MEMORY)
    lag = jnp.arange(1, a.size, dtype=a.dtype)
    lost = ratio(2 * (record.pairs * longest**lag).sum(), count * (count - 1))
    is_white = record.window.sum() == 0
    freedom = (count - 1) * jnp.where(is_white, 1, (1 - both) / (1 + both))
    return jnp.maximum(freedom, 1), jnp.where(is_white, 1, 1 - lost)


def _covariance(a: Array, d: Array, record: _Record) -> VarianceEstimate:
    """Of two centred series, with Bartlett's variance."""
    count = record.known.sum()
    value, aa, dd = (ratio(x.sum(), count - 1) for x in (a * d, a * a, d * d))
    white = aa * dd + value**2
    # Less each pair's product with itself, which is not zero even in white noise.
    products = _lagged(a, a) * _lagged(d, d) + _lagged(a, d) * _lagged(d, a)
    serial = ratio(products - 2 * _lagged(a * d, a * d), record.pairs - 1)
    excess = ratio(2 * (record.window * serial).sum(), white * (count - 1))
    freedom = jnp.maximum((count - 1) / (1 + jnp.maximum(excess, 0)), 1)

    # The covariance is the difference of two scaled chi-squares. Each has an interval,
    # and their margins add in quadrature.
    scale = safe_root(aa * dd)
    plus, minus = (scale + value) / 2, (scale - value) / 2
    most_freedom, share_left = _long_memory(a, d, record)
    small, large = chi_square_quantiles(jnp.minimum(freedom, most_freedom))
    up, down = 1 / small - 1, 1 - 1 / large
    low = value - safe_root((plus * down) ** 2 + (minus * up) ** 2)
    high = value + safe_root((plus * up) ** 2 + (minus * down) ** 2)
    high = jnp.maximum(high, ratio(high, share_left))
    # Two or three points lie near a line whatever the errors, and look precise.
    low, high = (jnp.where(count > 3, x, jnp.nan) for x in (low, high))
    fields = value, safe_root(white / freedom), low, high
    flags = flagged({Flag.NEGATIVE: value < 0, Flag.TOO_FEW: count < FEWEST_VALUES})
    value, error, low, high = (jnp.where(count > 1, x, jnp.nan) for x in fields)
    return VarianceEstimate(value, error, low, high, count.astype(int), flags)


def _mean(mean: Array, centred: Array, record: _Record) -> Estimate:
    count, squares = record.known.sum(), (centred**2).sum()
    serial = squares + 2 * (record.window * _lagged(centred, centred)).sum()
    # Removing the mean took its variance from every pair that is summed.
    summed = count + 2 * (record.window * record.pairs).sum()
    white = ratio(squares, count * (count - 1))
    error = safe_root(jnp.maximum(white, ratio(serial, count**2 - summed)))
    # Twice the window's own freedom, since the floor stops the worst underestimates.
    freedom = jnp.minimum(2 * ratio(count**2, summed), count) - 1
    margin = error * t_quantile(jnp.maximum(freedom, 1))
    flags = flagged({Flag.TOO_FEW: count < FEWEST_VALUES})
    fields = error, mean - margin, mean + margin
    error, low, high = (jnp.where(count > 1, x, jnp.nan) for x in fields)
    mean = jnp.where(count > 0, mean, jnp.nan)
    return Estimate(mean, error, low, high, count.astype(int), flags)
