"""The test that a Kalman filter's innovations are not correlated in time.

What is left of white noise by the removal of a mean, trend or cycle is correlated: a
little in each series, but in all alike, so the sum over many would reject a true model.
The test therefore uses Durbin and Watson's moments of an autocorrelation, with a bound
from above on its variance. With nothing removed they are Ljung and Box's.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc
from jaxtyping import Array, Float

from jaxobs._linalg import dot
from jaxobs.matching._algebra import epsilon, one_if_zero
from jaxobs.matching._filter import FilterStep, run_filter
from jaxobs.matching._regression import data_and_effects, regression
from jaxobs.matching._removal import Removal
from jaxobs.matching._system import System


class WhitenessTest(NamedTuple):
    """The result of `Match.whiteness`: Ljung and Box's test, summed over the series.

    If the error model is right, a Kalman filter's whitened innovations have unit
    variance and no correlation in time.

    Attributes:
        autocorrelation: That of each series' whitened innovations, of shape (lag, M),
            from lag 1. What the removal of a mean, trend or cycle would alone leave is
            taken off.
        variance: Their variance, of shape (M,). It is near 1 if Q and R have the right
            size.
        statistic: The sum of the squared autocorrelations, each over its variance.
        freedom: The number of autocorrelations in that sum.
        p_value: The chance of so large a statistic, by the chi-square distribution.

    Examples:
        These data are simulated from the model that is fitted, and so pass the test.

        >>> import jax
        >>> from jaxobs import matching
        >>> model = matching.ErrorModel([[0.9]], [[1.0]], [[1.0]], [[1.0]])
        >>> departures = model.simulate([1.0, 4.0], jax.random.key(0), 4000)
        >>> test = matching.fit(model, departures).whiteness(model)
        >>> print(test.variance.round(1), test.freedom, test.p_value > 0.01)
        [1.] 5 True
    """

    autocorrelation: Array
    variance: Array
    statistic: Array
    freedom: Array
    p_value: Array


@partial(jax.jit, static_argnums=4)
def whiteness(
    system: System, parameters: Array, record: Array, removal: Removal, lags: int
) -> WhitenessTest:
    """Test the autocorrelations of a record's innovations, from lag 1 to `lags`."""
    residuals, overlaps = _residuals_and_overlaps(
        system, parameters, record, removal, 2 * lags
    )
    present = removal.usable(record).astype(record.dtype)

    def lagged_sums(x: Array) -> Array:
        return jnp.stack([(x[s:] * x[: len(x) - s]).sum(0) for s in range(lags + 1)])

    def squares_lost(lag: int) -> Array:
        """Return what the removal takes from the squared size of a lag's products."""
        later = (overlaps[lag:, 0] + 2 * overlaps[lag:, 2 * lag]) * present[:-lag]
        return (later + overlaps[:-lag, 0] * present[lag:]).sum(axis=0) / 4

    # Each of these has a row for every lag, from 0.
    products = lagged_sums(residuals)
    pairs = lagged_sums(present)
    removed = overlaps[:, : lags + 1].sum(axis=0)

    # These are the mean and variance of each autocorrelation, for white innovations.
    series_freedom = one_if_zero(pairs[:1] - removed[:1])
    mean = -removed[1:] / series_freedom
    squares = pairs[1:] / 2 - jnp.stack([squares_lost(s) for s in range(1, lags + 1)])
    variance = 2 * (squares / series_freedom - mean**2) / (series_freedom + 2)

    is_tested = (pairs[1:] > 0) & (variance * pairs[:1] > epsilon(residuals) ** 0.5)
    correlation = products[1:] / one_if_zero(products[:1]) - mean
    statistic = jnp.where(is_tested, correlation**2 / one_if_zero(variance), 0).sum()
    freedom = is_tested.sum()
    return WhitenessTest(
        autocorrelation=jnp.where(is_tested, correlation, jnp.nan),
        variance=jnp.where(pairs[0] > 0, products[0] / series_freedom[0], jnp.nan),
        statistic=statistic,
        freedom=freedom,
        p_value=gammaincc(freedom.astype(residuals.dtype) / 2, statistic / 2),
    )


def _residuals_and_overlaps(
    system: System, parameters: Array, record: Array, removal: Removal, longest: int
) -> tuple[Float[Array, "time series"], Float[Array, "time lag series"]]:
    """Return the whitened innovations less the fitted effects, and the overlaps.

    `overlaps[t, s]` is the product of the orthonormal effects at t and at t - s, for s
    up to the `longest` lag. The effects of a whole record would not fit in memory, so
    the filter runs a second time, and holds only the most recent.
    """
    fitted = regression(system, parameters, record, removal)

    def visit(recent: Array, step: FilterStep) -> tuple[Array, tuple[Array, Array]]:
        data, effects = step.innovations[:, 0], step.innovations[:, 1:]
        residual = data - dot(effects, fitted.coefficients)
        orthonormal = dot(effects, fitted.whitener.T)
        recent = jnp.concatenate([orthonormal[None], recent[:-1]])
        return recent, (residual, (recent * orthonormal[None]).sum(axis=-1))

    _, outputs = run_filter(
        system,
        parameters,
        removal.usable(record),
        data_and_effects(record, removal),
        visit,
        jnp.zeros((longest + 1, record.shape[1], len(fitted.whitener)), record.dtype),
    )
    return outputs
