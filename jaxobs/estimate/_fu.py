"""Data and model error from a free run (Fu et al. 1993; Leeuwenburgh 2007).

A *free run* is a run of a model that has assimilated none of the observations.
"""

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
from jaxobs.estimate._samples import as_vector
from jaxobs.estimate._units import rescaled, unit_of

_LONGEST_MEMORY = 0.95  # As a correlation at a lag of one step.


class FuEstimates(NamedTuple):
    """The result of `fu`: the errors of the observations and of a free run.

    Attributes:
        observation: The observation error variance R.
        model: The model error variance P.
        bias: The mean of observed minus modelled values.
        squared_bias: The square of that mean, less the mean's variance, or 0 if that
            would be negative.

    Examples:
        >>> from jaxobs import estimate
        >>> errors = estimate.fu([1.0, 3.0, 2.0, 6.0], [1.0, 1.0, 3.0, 3.0])
        >>> print(f"{errors.observation.variance:.2f} {errors.bias.value:.2f}")
        3.33 1.00
        >>> print(errors.assigned_variance(floor=5.0))
        5.0
    """

    observation: VarianceEstimate
    model: VarianceEstimate
    bias: Estimate
    squared_bias: Array

    def assigned_variance(
        self, *, bias_weight: ArrayLike = 1.0, floor: ArrayLike = 0.0
    ) -> Array:
        """Return the error variance to assign to these observations in an analysis.

        Args:
            bias_weight: How much of the squared bias to add to R. Leeuwenburgh (2007)
                starts with a weight of 1, and lowers it to 0.1.
            floor: The least variance to return, such as the instrument's.

        Returns:
            R plus the weighted squared bias, or `floor` if that is larger. A negative R
            counts as 0.
        """
        variance = jnp.maximum(self.observation.variance, 0)
        return jnp.maximum(variance + bias_weight * self.squared_bias, floor)


def fu(
    observed: Float[ArrayLike, " time"] | list,
    modelled: Float[ArrayLike, " time"] | list,
    *,
    lags: int | None = None,
) -> FuEstimates:
    """Split the variance of a free run's departures into two errors.

    The method (Fu et al. 1993; Leeuwenburgh 2007, eq. 4-5) needs a series of
    observations at one place, and a model run that has not assimilated them:

        R = cov(y, y - m),    P = cov(m, m - y)

    where y and m are the observed and modelled series, R and P are their error
    variances, and the covariances of N times have the divisor N - 1.

    Both errors must be uncorrelated with the signal. A model that follows the signal
    with too small an amplitude gives too large an R, and often a negative P. Where P is
    clearly negative, R gets the flag `WEAK_MODEL`.

    Args:
        observed: The observed values at regular times, with shape (time,). A NaN or a
            masked value, here or in `modelled`, is a gap.
        modelled: The model's values at the same times.
        lags: How many steps of serial correlation the intervals allow for. By default
            it is twice the square root of the record's length, or a third of that
            length if that is less.

    Returns:
        The two variances, and the mean of y - m. An interval needs four times or more.

    Examples:
        These series are simulated, with R = 1 and P = 4.

        >>> import numpy as np
        >>> from jaxobs import estimate
        >>> signal, noise, error = np.random.default_rng(0).normal(size=(3, 5000))
        >>> errors = estimate.fu(signal + noise, signal + 2 * error)
        >>> print(f"{errors.observation.variance:.0f} {errors.model.variance:.0f}")
        1 4
    """
    observed = as_vector("observed", observed)
    modelled = as_vector("modelled", modelled, observed)
    require(
        {
            "`observed` is empty.": observed.size > 0,
            "`lags` must not be negative.": lags is None or lags >= 0,
        }
    )
    return _split_series(observed, modelled, lags)


class _Record(NamedTuple):
    """How a series was sampled. The series themselves hold 0 in their gaps.

    Attributes:
        present: 1 at each time that is known, and 0 in the gaps.
        pairs: At each lag from 1, the number of pairs of known times.
        window: At each lag from 1, its weight in a sum of serial correlations.
    """

    present: Array
    pairs: Array
    window: Array


def _lagged_products(a: Array, b: Array) -> Array:
    """Return the sum of a(t) b(t + lag) over the times t, for each lag from 1."""
    size = 2 * a.size  # The padding keeps the series from wrapping round.
    spectrum = jnp.fft.rfft(a, size).conj() * jnp.fft.rfft(b, size)
    return jnp.fft.irfft(spectrum, size)[1 : a.size]


def _describe_record(present: Array, lags: Array | int | None) -> _Record:
    """Count a record's pairs of times, and choose a window that ends after `lags`."""
    if lags is None:
        gaps_at_ends = present.argmax() + present[::-1].argmax()
        span = (present.size - gaps_at_ends).astype(present.dtype)
        lags = jnp.minimum(2 * jnp.sqrt(span), span / 3)
    lag = jnp.arange(1, present.size, dtype=present.dtype)
    window = jnp.clip(2 - 2 * lag / (lags + 1), 0, 1)  # Flat on top, so unbiased there.
    return _Record(present, jnp.round(_lagged_products(present, present)), window)


@jit
def _split_series(
    observed: Array, modelled: Array, lags: Array | int | None
) -> FuEstimates:
    """Do the work of `fu`, in a unit near the departures' size."""
    is_known = jnp.isfinite(observed) & jnp.isfinite(modelled)
    y = jnp.where(is_known, observed, 0)
    m = jnp.where(is_known, modelled, 0)
    record = _describe_record(is_known.astype(jnp.result_type(y, m)), lags)
    count = record.present.sum()
    unit = unit_of(y - m)
    y = y / unit
    m = m / unit

    def anomalies(series: Array) -> Array:
        return record.present * (series - ratio(series.sum(), count))

    mean = ratio((y - m).sum(), count)
    departures = anomalies(y - m)
    bias = _mean_estimate(mean, departures, record)
    squared_bias = jnp.maximum(mean**2 - jnp.nan_to_num(bias.standard_error) ** 2, 0)
    observation = _covariance_estimate(anomalies(y), departures, record)
    model = _covariance_estimate(anomalies(m), -departures, record)
    flags = observation.flags | flagged({Flag.WEAK_MODEL: model.high < 0})
    return FuEstimates(
        observation=rescaled(observation._replace(flags=flags), unit**2),
        model=rescaled(model, unit**2),
        bias=rescaled(bias, unit),
        squared_bias=jnp.where(count > 1, squared_bias * unit**2, jnp.nan),
    )


def _allow_for_long_memory(a: Array, d: Array, record: _Record) -> tuple[Array, Array]:
    """Allow for a memory so long that the record's own correlations understate it.

    The two centred series are taken as autoregressive, of the first order.

    Returns:
        The most degrees of freedom that the covariance of `a` and `d` can have, and
        the least share of it that is left once the means are removed.
    """
    count = record.present.sum()
    neighbours = record.pairs[:1].sum()  # A record of one time has no lags at all.

    def memory(x: Array, y: Array) -> Array:
        """Return the covariance at a lag of one step, over that at none."""
        lagged = (x[1:] * y[:-1] + y[1:] * x[:-1]).sum() / 2
        sample = ratio(ratio(lagged, neighbours), ratio((x * y).sum(), count - 1))
        # Kendall's correction, since a sample's correlation is too low.
        return jnp.clip(ratio(count * sample + 1, count - 4), 0, _LONGEST_MEMORY)

    is_white = record.window.sum() == 0  # The user allowed for no lags.
    joint = memory(a, a) * memory(d, d)
    freedom = (count - 1) * jnp.where(is_white, 1, (1 - joint) / (1 + joint))

    longest = jnp.maximum(memory(d, d), memory(a, d))
    longest += safe_root(ratio(1 - longest**2, count))  # One standard error more.
    longest = jnp.clip(longest, 1e-3, _LONGEST_MEMORY)
    lag = jnp.arange(1, a.size, dtype=a.dtype)
    share_lost = ratio(2 * (record.pairs * longest**lag).sum(), count * (count - 1))
    return jnp.maximum(freedom, 1), jnp.where(is_white, 1, 1 - share_lost)


def _covariance_estimate(a: Array, d: Array, record: _Record) -> VarianceEstimate:
    """Estimate the covariance of two centred series, with Bartlett's standard error."""
    count = record.present.sum()
    value = ratio((a * d).sum(), count - 1)
    variance_a = ratio((a * a).sum(), count - 1)
    variance_d = ratio((d * d).sum(), count - 1)
    product_variance = variance_a * variance_d + value**2

    # Serial correlation adds to that variance, and so takes degrees of freedom. Each
    # pair's product with itself is left out, since it is not zero even in white noise.
    auto_terms = _lagged_products(a, a) * _lagged_products(d, d)
    cross_terms = _lagged_products(a, d) * _lagged_products(d, a)
    self_terms = 2 * _lagged_products(a * d, a * d)
    serial = ratio(auto_terms + cross_terms - self_terms, record.pairs - 1)
    excess = ratio(2 * (record.window * serial).sum(), product_variance * (count - 1))
    freedom = jnp.maximum((count - 1) / (1 + jnp.maximum(excess, 0)), 1)

    most_freedom, share_left = _allow_for_long_memory(a, d, record)
    scale = safe_root(variance_a * variance_d)
    low, high = _covariance_interval(value, scale, jnp.minimum(freedom, most_freedom))
    high = jnp.maximum(high, ratio(high, share_left))
    error = safe_root(product_variance / freedom)
    return VarianceEstimate(
        variance=jnp.where(count > 1, value, jnp.nan),
        standard_error=jnp.where(count > 1, error, jnp.nan),
        # Two or three points lie near a line whatever the errors, and look precise.
        low=jnp.where(count > 3, low, jnp.nan),
        high=jnp.where(count > 3, high, jnp.nan),
        count=count.astype(int),
        flags=flagged({Flag.NEGATIVE: value < 0, Flag.TOO_FEW: count < FEWEST_VALUES}),
    )


def _covariance_interval(
    value: Array, scale: Array, freedom: Array
) -> tuple[Array, Array]:
    """Return the 95% interval of a covariance, given the product of the deviations.

    A sample covariance is the difference of two scaled chi-squares. Each has an
    interval, and their margins add in quadrature.
    """
    added = (scale + value) / 2
    subtracted = (scale - value) / 2
    low_quantile, high_quantile = chi_square_quantiles(freedom)
    up = 1 / low_quantile - 1
    down = 1 - 1 / high_quantile
    low = value - safe_root((added * down) ** 2 + (subtracted * up) ** 2)
    high = value + safe_root((added * up) ** 2 + (subtracted * down) ** 2)
    return low, high


def _mean_estimate(mean: Array, anomalies: Array, record: _Record) -> Estimate:
    """Return a series' `mean`, with an interval that allows for serial correlation."""
    count = record.present.sum()
    squares = (anomalies**2).sum()
    lagged = _lagged_products(anomalies, anomalies)
    products = squares + 2 * (record.window * lagged).sum()
    num_products = count + 2 * (record.window * record.pairs).sum()
    if_white = ratio(squares, count * (count - 1))
    # Removing the mean took its variance from every product that is summed.
    if_correlated = ratio(products, count**2 - num_products)
    error = safe_root(jnp.maximum(if_white, if_correlated))
    # Twice the window's own freedom, since the floor stops the worst underestimates.
    freedom = jnp.minimum(2 * ratio(count**2, num_products), count) - 1
    margin = error * t_quantile(jnp.maximum(freedom, 1))
    return Estimate(
        value=jnp.where(count > 0, mean, jnp.nan),
        standard_error=jnp.where(count > 1, error, jnp.nan),
        low=jnp.where(count > 1, mean - margin, jnp.nan),
        high=jnp.where(count > 1, mean + margin, jnp.nan),
        count=count.astype(int),
        flags=flagged({Flag.TOO_FEW: count < FEWEST_VALUES}),
    )
