"""The cost's tests, the iterations and the likelihood, on Desroziers' circle."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.desroziers_circle import POINTS, iterates, twin
from jaxobs import covariance, estimate
from jaxobs.estimate import Flag

B, H, DEPARTURES, _ = twin(0, background=1.0)


@pytest.mark.parametrize(
    ("length", "cross_products", "cost"),
    [
        (0, [3.10396878, 3.77610889, 3.94615387], 3.83091623),
        (200, [1.43780161, 1.91979459, 2.39471814], 3.70624255),
    ],
)
def test_steps_from_a_wrong_variance(length, cross_products, cost):
    case = *twin(length), 1.0
    assert_allclose(
        iterates(*case, method="cross-product", steps=3), cross_products, rtol=1e-6
    )
    assert_allclose(iterates(*case, method="cost", steps=1), cost, rtol=1e-6)


def test_tuning_both_variances():
    doubled = covariance.Matrix(2 * B.matrix)
    options = {"method": "cross-product", "tune_background": True, "steps": 30}
    result = estimate.tune(doubled, H, DEPARTURES, 1.0, **options)
    assert_allclose(
        [2 * result.background[0], result.observation[0, 0]], [1.8115245, 3.1884755]
    )
    assert_allclose(
        [2 * result.background[-1], result.observation[-1, 0]], [1, 4], rtol=0.01
    )


def test_cost_at_the_truth_with_each_trace():
    subset, key = np.arange(POINTS) % 2, jax.random.key(0)
    run = jax.jit(
        lambda **trace: estimate.cost_test(
            B, H, DEPARTURES, 4.0, subset=subset, **trace
        )
    )
    exact = run()
    assert_allclose(exact.freedom.sum(), 46.0318936)
    assert_allclose(
        [exact.total.value, exact.background.value, *exact.observation.value], 1
    )
    assert exact.p_value > 0.99
    whole = estimate.cost_test(B, H, DEPARTURES, 4.0).observation
    assert_allclose(POINTS * (177.4840532 * whole.standard_error) ** 2, 165.9233506)
    P = 4 * np.linalg.solve(B.matrix + 4 * np.eye(POINTS), B.matrix)
    analyses = np.random.default_rng(0).multivariate_normal(np.ones(POINTS), P, 50)
    for sampled in (run(key=key), run(ensemble=analyses)):
        assert_allclose(sampled.freedom, exact.freedom, rtol=0.1)


SMALL = covariance.Kernel(np.arange(60.0), length=3.0, correlation="soar")
SUBSET = np.arange(60) % 2
DRAWS = SMALL.sample(jax.random.key(1), (5,)) + np.random.default_rng(1).normal(
    0, 0.5 + SUBSET, (5, 60)
)


def test_tuning_ends_at_the_likelihoods_maximum():
    R = covariance.SharedOffset(np.arange(60) % 12, variance=1.0, offset_variance=0.1)
    tuned = estimate.tune(SMALL, np.arange(60), DRAWS, R, subset=SUBSET, steps=25)

    def build(parameters):
        factor = parameters["factor"][SUBSET]
        return SMALL, covariance.SharedOffset(
            np.arange(60) % 12, variance=factor, offset_variance=0.1 * factor
        )

    fitted = estimate.likelihood(build, {"factor": np.ones(2)}, np.arange(60), DRAWS)
    assert tuned.converged
    assert fitted.converged
    assert_allclose(tuned.observation[-1], fitted.parameters["factor"].value, rtol=2e-3)


def test_likelihood_meets_the_cramer_rao_bound():
    result = estimate.likelihood(
        lambda p: (B, p["noise"]), {"noise": 1.0}, H, DEPARTURES
    )
    noise = result.parameters["noise"]
    assert_allclose(
        [noise.value, noise.standard_error * POINTS**0.5], [4, 0.3105319], rtol=1e-3
    )


def test_likelihood_with_uneven_gaps_and_errors_of_one_shape():
    def build(p):
        return p["background"] * np.ones(2), p["noise"]

    start, data = (
        {"background": 1.0, "noise": 1.0},
        np.array([[3.0, np.nan], [1.0, 2.0]]),
    )
    held = estimate.likelihood(build, start, [0, 1], data, fixed=["background"])
    assert_allclose(held.parameters["noise"].value, 14 / 3 - 1, rtol=0.02)
    assert held.parameters["noise"].count == 3
    both = estimate.likelihood(build, start, [0, 1], DRAWS[:, :2])
    assert both.parameters["noise"].flags & Flag.SHAPES_ALIKE


@pytest.mark.parametrize(
    ("departures", "noise", "message"),
    [
        (np.where(np.eye(5, 60), np.nan, DRAWS), 1.0, "same gaps"),
        (
            DRAWS,
            covariance.SharedOffset(np.zeros(60), variance=1, offset_variance=1),
            "different subsets",
        ),
    ],
)
def test_bad_input(departures, noise, message):
    with pytest.raises(ValueError, match=message):
        estimate.cost_test(SMALL, np.arange(60), departures, noise, subset=SUBSET)
