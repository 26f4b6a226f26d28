"""The derivatives of every fit, against differences of the fit itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxobs import covariance, estimate, geometry, matching
from jaxobs._stats import Flag, fit

RNG = np.random.default_rng(0)
GRID = geometry.Grid.cartesian(np.arange(14.0), np.arange(10.0))
# Interpolation has a kink at the edge of a cell, so they keep clear of those.
PLACES = RNG.uniform(0, [12.9, 8.9], (120, 2)).round(1) + 0.05
SIGNAL = np.sin(PLACES[:, 0] / 2) * np.cos(PLACES[:, 1] / 2)
NOISE, CHANGE = 0.3 * RNG.normal(size=(2, 120))
IS_MISSING = np.arange(120) == 7


def departures(x):
    """Return departures that grow and change their shape with x. One is missing."""
    return jnp.where(IS_MISSING, jnp.nan, x * SIGNAL + NOISE + (x - 1) * CHANGE)


def check_derivatives(function, *, step=1e-3, rtol=5e-3):
    """Compare both modes with central differences at 1, and return the slopes."""

    @jax.jit
    def both_modes(x):
        return *jax.jvp(function, (x,), (1.0,)), jax.grad(lambda x: function(x)[0])(x)

    _, forward, reverse = both_modes(1.0)
    differences = (both_modes(1 + step)[0] - both_modes(1 - step)[0]) / (2 * step)
    assert np.isfinite(differences).all()
    assert_allclose(forward, differences, rtol=rtol, atol=1e-6)
    assert_allclose(reverse, forward[0], rtol=1e-6)
    return forward


def numbers(*estimates):
    """Return each estimate's value, and then the first one's standard error."""
    return jnp.stack([*(x.value for x in estimates), estimates[0].standard_error])


def normal_loss(parameters, sample):
    variance = sum(parameters.values())
    return (jnp.log(variance) + sample**2 / variance).sum() / 2


def test_a_variance_has_its_known_derivatives_with_no_jit():
    def fitted(scale, held):
        start = {"a": scale, "b": held}
        return fit(normal_loss, start, scale * NOISE, count=120, fixed=["b"])

    def value(scale, held=0.02):
        return fitted(scale, held).estimates["a"].value

    square = np.mean(NOISE**2)
    assert_allclose(jax.grad(value, (0, 1))(1.0, 0.02), [2 * square, -1], rtol=1e-4)
    assert_allclose(jax.hessian(value)(1.0), 2 * square, rtol=1e-3)
    assert_allclose(jax.vmap(jax.grad(value))(np.ones(2)), 2 * square, rtol=1e-4)
    assert_allclose(jax.grad(lambda x: fitted(x, 0.02).loss)(1.0), 120, rtol=1e-4)
    slope = jax.grad(lambda x: fitted(x, 0.02).estimates["a"].standard_error)(1.0)
    assert_allclose(slope, 2 * square * (2 / 120) ** 0.5, rtol=1e-3)


def test_a_parameter_at_its_limit_stays_there_while_the_rest_move():
    def coupled(parameters, x):
        a, b = (jnp.log(parameters[name]) for name in "ab")
        return 5 * (a - 4 * x) ** 2 + 50 * (b - a - x) ** 2

    def logs(x):
        start, limits = {"a": 1.0, "b": 0.1}, {"a": (0.5, 10.0)}
        estimates = fit(coupled, start, x, count=1, limits=limits).estimates
        return jnp.log(jnp.stack([estimates[name].value for name in "ba"]))

    assert_allclose(check_derivatives(logs), [1, 0], atol=1e-6)


def test_a_sum_that_is_known_has_a_derivative_though_its_parts_are_not():
    def total(x):
        result = fit(normal_loss, {"a": 1.0, "b": 2.0}, x * NOISE, count=120)
        return sum(estimate.value for estimate in result.estimates.values())

    assert_allclose(jax.grad(total)(1.0), 2 * np.mean(NOISE**2), rtol=1e-3)


def test_a_fit_that_has_not_converged_has_no_derivative():
    def walled(parameters, sample):
        loss = normal_loss(parameters, sample)
        return jnp.where(parameters["a"] < 0.02, loss, jnp.nan)

    def value(x):
        return fit(walled, {"a": 0.01}, x * NOISE, count=120).estimates["a"].value

    assert np.isnan(jax.grad(value)(1.0))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["likelihood", "cross-validation"])
def test_diva_in_its_data_their_places_and_a_given_variance(method):
    def fitted(x):
        H = GRID.interpolation(PLACES[:, 0] + (x - 1) * NOISE / 10, PLACES[:, 1])
        options = {"method": method, "uniform": method == "likelihood"}
        result = estimate.diva(GRID, H, departures(x), variance=0.3 * x, **options)
        values = numbers(result.length, result.noise)
        if method != "likelihood":
            values = values[:2]  # Leave out the standard error.
        return jnp.append(values, result.loss)

    check_derivatives(fitted)


@pytest.mark.slow
def test_diva_with_its_length_at_a_limit():
    H = GRID.interpolation(*PLACES.T)

    def fitted(x):  # The data share one offset, so no length is long enough.
        values = 30 + x * NOISE
        return estimate.diva(GRID, H, values, variance=9e4, edge="closed")

    assert fitted(1.0).length.flags & Flag.AT_LIMIT
    moved = jax.jvp(lambda x: fitted(x)[:3], (1.0,), (1.0,))[1]
    slopes = moved[2].value, moved[0].value
    above, below = (fitted(x).noise.value for x in (1.01, 0.99))
    assert_allclose(slopes, [(above - below) / 0.02, 0], rtol=5e-3)


@pytest.mark.slow
def test_likelihood_in_its_data_its_closure_and_a_fixed_parameter():
    def fitted(x):
        def build(p):
            B = covariance.Kernel(
                PLACES * x, length=p["L"], variance=p["s"], correlation="soar"
            )
            return B, p["noise"]

        start, H = {"L": 1.0, "s": 0.3 * x, "noise": 0.1}, np.arange(120)
        result = estimate.likelihood(build, start, H, departures(x), fixed=["s"])
        return numbers(result.parameters["noise"], result.parameters["L"])

    check_derivatives(fitted)


@pytest.mark.slow
def test_hollingsworth_lonnberg():
    pairs = geometry.Pairs(PLACES, np.linspace(0, 4, 7))

    def fitted(x):
        result = estimate.hollingsworth_lonnberg(pairs, departures(x))
        variances = result.observation.variance, result.background.variance
        return jnp.append(jnp.stack(variances), numbers(result.length))

    check_derivatives(fitted)


@pytest.mark.slow
def test_tune():
    def fitted(x):
        B = covariance.Kernel(PLACES, length=2 * x, correlation="soar")
        options = {"steps": 4, "tune_background": True}
        result = estimate.tune(B, np.arange(120), departures(x), 0.2, **options)
        return jnp.append(result.observation[-1], result.background[-1])

    check_derivatives(fitted)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "likelihood"}, {"lags": (0, 1, 2)}])
def test_fit_nonlinear_in_its_data_its_closure_and_a_fixed_parameter(options):
    truth = matching.ErrorModel([[0.7]], [[1.0]], [[1.0]], [[0.5]])
    record = truth.simulate([1.0, 1.0], jax.random.key(0), 120)

    def fitted(x):
        def build(p):
            A, Q, R = (p[name].reshape(1, 1) for name in "aqr")
            return matching.ErrorModel(A, x * np.ones((1, 1)), Q, R)

        result = matching.fit_nonlinear(
            build,
            {"a": 0.5, "q": 1.0, "r": 0.5 * x},
            record + 3 * (x - 1) * CHANGE[:, None],
            signed=["a"],
            fixed=["r"],
            **options,
        )
        return numbers(result.parameters["q"], result.parameters["a"])

    check_derivatives(fitted)
