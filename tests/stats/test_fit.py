import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxobs._stats import Flag, fit

SAMPLE = 3 * np.random.default_rng(0).normal(size=400)


def normal_loss(parameters, sample):
    variance = sum(parameters.values())
    return (jnp.log(variance) + sample**2 / variance).sum() / 2


def test_variance_of_a_normal_sample_from_far_away():
    for start in (1e-4, 1e5):
        found = fit(normal_loss, {"a": start}, SAMPLE, count=400)
        a, exact = found.estimates["a"], np.mean(SAMPLE**2)
        assert found.converged
        assert a.flags == 0
        assert_allclose(a.value, exact, rtol=1e-3)
        assert_allclose(a.standard_error, exact * np.sqrt(2 / 400), rtol=1e-3)
        assert_allclose(a.high / a.value, np.exp(1.96 * np.sqrt(2 / 400)), rtol=1e-3)


def test_fixed_parameter_stays_and_has_no_interval():
    found = fit(normal_loss, {"a": 1.0, "b": 2.0}, SAMPLE, count=400, fixed=["b"])
    assert_allclose(found.estimates["a"].value, np.mean(SAMPLE**2) - 2, rtol=1e-3)
    assert found.estimates["b"].value == 2
    assert np.isnan(found.estimates["b"].low)


def test_parameters_known_only_by_their_sum_are_flagged():
    found = fit(normal_loss, {"a": 1.0, "b": 2.0}, SAMPLE, count=400)
    for estimate in found.estimates.values():
        assert estimate.flags == Flag.NOT_IDENTIFIABLE
        assert (estimate.low, estimate.high) == (0, np.inf)


def test_a_minimum_out_of_reach_is_flagged():
    def walled(parameters, sample):
        return jnp.where(parameters["a"] < 4, normal_loss(parameters, sample), jnp.nan)

    found = fit(walled, {"a": 1.0}, SAMPLE, count=400)
    assert not found.converged
    assert found.estimates["a"].flags & Flag.NOT_CONVERGED
    assert np.isnan(fit(walled, {"a": 5.0}, SAMPLE, count=400).estimates["a"].value)


def test_under_jit_and_vmap():
    def value(sample):
        return fit(normal_loss, {"a": 1.0}, sample, count=100).estimates["a"].value

    samples = SAMPLE.reshape(4, 100) * np.array([[0.1], [1], [3], [10]])
    assert_allclose(jax.jit(jax.vmap(value))(samples), (samples**2).mean(1), rtol=2e-3)


def test_progress_sees_the_loss_fall():
    losses = []
    fit(
        normal_loss,
        {"a": 0.1},
        SAMPLE,
        count=400,
        progress=lambda _, x: losses.append(x),
    )
    assert losses == sorted(losses, reverse=True)
    assert losses[-1] < losses[0]


def test_the_rest_are_fitted_when_one_parameter_meets_its_limit():
    def coupled(parameters):
        a, b = (jnp.log(parameters[name]) for name in "ab")
        return 5 * (a - 4) ** 2 + 50 * (b - a) ** 2

    found = fit(coupled, {"a": 1.0, "b": 0.1}, count=1, limits={"a": (0.5, 10.0)})
    a, b = found.estimates["a"], found.estimates["b"]
    assert found.converged
    assert (a.flags, b.flags) == (Flag.AT_LIMIT | Flag.NOT_IDENTIFIABLE, 0)
    assert 9.8 < a.value < 10
    assert_allclose([b.value, b.standard_error], [a.value, 0.1 * a.value], rtol=1e-3)
