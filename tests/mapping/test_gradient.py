"""The derivatives of a mapping model's fit, against differences of the whole fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxobs import mapping
from tests.mapping.test_fitting import GRID, ROWS, X, simulated

RNG = np.random.default_rng(1)
CHANGE, OUTLIERS = 0.2 * RNG.normal(size=ROWS), 0.15 * RNG.standard_t(2.5, ROWS)


def moved(data, x):
    """The anomalies grow with x, and gain some noise."""
    anomalies = jnp.nan_to_num(data.values - 10)
    return data.replace(values=data.values + x * (anomalies + CHANGE * (1 + anomalies)))


def logs(fit, *names):
    return jnp.log(jnp.stack([fit.estimates[name].value for name in names]))


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_gradient_with_heavy_tails_and_with_parameters_that_vary():
    model = mapping.Model(GRID)

    def loss(x, data):
        fit = mapping.fit(model, moved(data, x), inflate=False)
        return logs(fit, "noise")[0] + fit.data.weights.mean(), fit.variation

    slope_of = jax.jit(jax.value_and_grad(loss, has_aux=True))
    plain = simulated(0, count=880)[1]
    varying = simulated(0, variance=np.exp(2 * np.tanh((X - 18) / 6)))[1]
    for data in plain.replace(values=plain.values + OUTLIERS), varying:
        (_, variation), slope = slope_of(0.0, data)
        assert variation.any() == (data is varying)
        above, below = (slope_of(x, data)[0][0] for x in (1e-4, -1e-4))
        assert_allclose(slope, (above - below) / 2e-4, rtol=0.03)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_tangent_with_offsets_detection_limits_and_a_given_variance():
    model, plain = mapping.Model(GRID, cruises=14), simulated(0)[1]
    cruise = np.arange(ROWS) // 60 - 1
    values = np.asarray(plain.values) + CHANGE[cruise]
    places = mapping.Places(plain.places.H, cruise=cruise)
    data = mapping.Data(
        places, np.maximum(values, 9), limit=np.where(values < 9, 9, np.nan)
    )

    def fitted(x):
        options = {"variance": 1 + x, "heavy_tails": False, "inflate": False}
        fit = mapping.fit(model, moved(data, x), stationary=True, **options)
        return logs(fit, "length", "variance", "noise", "offset_variance")

    with_slopes = jax.jit(lambda x: jax.jvp(fitted, (x,), (1.0,)))
    above, below = (with_slopes(x)[0] for x in (1e-4, -1e-4))
    assert_allclose(with_slopes(0.0)[1], (above - below) / 2e-4, atol=0.05)
