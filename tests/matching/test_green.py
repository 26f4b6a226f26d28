"""Green's functions and resolution, against the paper's example and dense algebra."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxobs import matching
from tests.matching import reference
from tests.matching.reference import STEPS, TRUTH, A, H, example, small

LAGS = (0, 1, 2, 3)


def expected(covariance, forms):
    blocks = covariance.reshape(STEPS, 3, STEPS, 3)
    return np.einsum("atu,tiuj->aij", forms, blocks)


def test_equations_21_and_22():
    P = [example().covariances(unit).P[np.triu_indices(2)] for unit in np.eye(4)[:3]]
    known = [
        [2.4988819, -0.3745528, 0.4863596],
        [1.9454383, 1.7218247, 3.7343470],
        [5.9425313, 3.2479875, 2.4988819],
    ]
    assert_allclose(P, known, atol=1e-7)
    steady = [
        [2.2361360, 9.1234347, 14.9373882, 1],
        [1.2522361, 1.1091234, 4.3649374, 2],
        [2.3076923, 2.6153846, 8.6153846, 2],
        [3.1753131, 4.3552773, 12.6110912, 2],
    ]
    green = matching.green_functions(example(), lags=LAGS)
    assert_allclose(green[:, 0], steady, atol=1e-7)


def test_rank_and_null_vector_of_the_example():
    plan = matching.resolution(example(), lags=LAGS)
    assert_allclose(
        plan.singular_values, [24.6254559, 3.6667794, 0.9147237, 0], atol=1e-7
    )
    assert plan.rank == 3
    assert_allclose(plan.null_space[0] / plan.null_space[0, 2], [-2.6, -1, 1, 0])
    assert not plan.null_space[1:].any()
    assert plan.unresolved.tolist() == [True, True, True, False]
    assert plan.describe() == ["+1 Q1 +0.385 Q2 -0.385 Q3"]


def test_standard_errors_of_the_example():
    def errors(parameters, fixed):
        plan = matching.resolution(example(), 500, parameters, lags=LAGS, fixed=fixed)
        return plan.standard_error

    at_truth = errors([1, 1, 0, 1], {"Q3": 0})
    assert_allclose(at_truth, [0.4903426, 0.2688138, 0, 0.2441314], atol=1e-7)
    assert_allclose(
        errors([1.3, 0.7, 0, 1], {2: 0}), [0.436, 0.205, 0, 0.239], atol=1e-3
    )
    assert np.isinf(errors([1, 1, 0, 1], None)).tolist() == [True, True, True, False]


def test_counts_of_appendix_b():
    def every_term(size):
        unit, pairs = np.eye(size), zip(*np.triu_indices(size), strict=True)
        return [
            np.outer(unit[i], unit[j]) + np.outer(unit[j], unit[i]) for i, j in pairs
        ]

    A, H = np.split(np.random.default_rng(1).normal(size=(6, 4)), [4])
    A *= 0.9 / abs(np.linalg.eigvals(A)).max()
    model = matching.ErrorModel(A, H, every_term(4), every_term(2))
    few, many = (matching.resolution(model, lags=range(count)) for count in (2, 5))
    assert (few.rank, few.limits.total, many.rank, many.limits.total) == (6, 6, 10, 10)
    no_noise = dict.fromkeys(model.names[10:], 0)
    assert matching.resolution(model, lags=range(5), fixed=no_noise).rank == 7
    assert many.limits.model == 7
    assert len(many.describe()) == 3


def test_finite_record_with_trend_and_cycle_removed():
    options = {"lags": (0, 2), "covariance_lags": (1, 3)}
    green = matching.green_functions(
        small(), STEPS, remove_trend=True, period=12, **options
    )
    forms = reference.forms(removed=reference.regressors(), **options)
    assert_allclose(green @ TRUTH, expected(reference.record_covariance(), forms))


def test_steady_lag_covariance_with_an_input_matrix():
    B = np.array([[1.0], [2.0], [-1.0]])
    model = matching.ErrorModel(A, H, [[1.5]], input_operator=B)
    green = matching.green_functions(model, lags=(), covariance_lags=(2,))
    covariance = reference.joint(A, H, 1.5 * B @ B.T, np.zeros((3, 3)))
    assert_allclose(green[0, ..., 0], covariance[6:9, :3])


def test_errors_with_a_memory():
    model = small(model_memory=0.6, observation_memory=0.4)
    covariances = matching.green_functions(model, STEPS, lags=(0, 1)) @ TRUTH
    # Long enough for the start to be forgotten; only the end is kept.
    (Q, R), steps = reference.terms(TRUTH), STEPS + 120
    apart = abs(np.arange(steps)[:, None] - np.arange(steps))
    run = np.linalg.inv(np.eye(3 * steps) - np.kron(np.eye(steps, k=-1), A))
    seen = np.kron(np.eye(steps), H) @ run
    whole = seen @ np.kron(0.6**apart, Q) @ seen.T + np.kron(0.4**apart, R)
    end = whole[-3 * STEPS :, -3 * STEPS :]
    assert_allclose(covariances, expected(end, reference.forms((0, 1))))
    assert_allclose(model.covariances(TRUTH).R, R)


def test_monte_carlo_for_a_model_that_varies_in_time():
    wave = 1 + 0.5 * np.sin(np.arange(STEPS) / 3)[:, None, None]
    As, Hs, Bs, scale = (
        A * wave / 1.2,
        H / wave,
        np.eye(3) * wave,
        wave[:, 0] * [1, 2, 1],
    )
    terms = reference.Q_TERMS, reference.R_TERMS
    options = {"input_operator": Bs, "noise_scale": scale, "from_rest": True}
    model = matching.ErrorModel(As, Hs, *terms, **options)
    green = matching.green_functions(
        model,
        STEPS,
        lags=(0, 1),
        method="monte-carlo",
        key=jax.random.key(0),
        samples=8000,
    )
    Q, R = reference.terms(TRUTH)
    R = R * scale[:, :, None] * scale[:, None]
    covariance = reference.joint(As, Hs, Bs @ Q @ Bs, R, start=np.zeros((3, 3)))
    known = expected(covariance, reference.forms((0, 1)))
    assert_allclose(green @ TRUTH, known, atol=0.015 * known.max())
    by_time = model.covariances(TRUTH)
    assert_allclose(
        Hs[7] @ by_time.P[7] @ Hs[7].T + by_time.R[7], covariance[21:24, 21:24]
    )


def test_noise_of_monte_carlo_does_not_pass_for_resolution():
    options = {"method": "monte-carlo", "key": jax.random.key(0), "lags": LAGS}
    plan = matching.resolution(example(), 100, **options)
    assert plan.singular_values[-1] > 1e-6
    assert plan.rank == 3
    assert plan.unresolved.tolist() == [True, True, True, False]


@pytest.mark.parametrize("steps", [STEPS, 140], ids=["tabulated", "by FFT"])
def test_planned_errors_are_those_of_dense_algebra(steps):
    options = {"lags": (0, 2), "covariance_lags": (1,)}
    plan = matching.resolution(
        small(), steps, TRUTH, remove_trend=True, period=12, **options
    )
    removed = reference.regressors(steps)
    rows = reference.rows(reference.forms(removed=removed, steps=steps, **options))
    G = reference.green(rows, steps)
    R = reference.sampling_covariance(rows, reference.record_covariance(steps=steps))
    known = np.diag(np.linalg.inv(G.T @ np.linalg.solve(R, G))) ** 0.5
    assert_allclose(plan.standard_error, known, rtol=1e-7)


@pytest.mark.parametrize("diagonal", [False, True])
def test_sandwich_is_exact_for_its_weights(diagonal):
    options = {"lags": (0, 2), "covariance_lags": (1,)}
    plan = matching.resolution(
        small(), STEPS, TRUTH, weights="element", diagonal=diagonal, **options
    )
    rows = reference.rows(reference.forms(**options), diagonal=diagonal)
    G = reference.green(rows)
    R = reference.sampling_covariance(rows, reference.record_covariance())
    element = (rows.reshape(-1, STEPS, 3, STEPS, 3) != 0).any(axis=(1, 3))
    blocks = R * (element[:, None] == element[None]).all(axis=(2, 3))
    weighted = np.linalg.solve(blocks, G).T
    gain = np.linalg.solve(weighted @ G, weighted)
    assert_allclose(plan.standard_error, np.diag(gain @ R @ gain.T) ** 0.5, rtol=1e-7)


@pytest.mark.parametrize("options", [{"lags": (0,)}, {"covariance_lags": (1,)}])
def test_a_steady_state_needs_no_length_whatever_the_lags(options):
    green = matching.green_functions(example(), **options)
    assert_allclose(green[0, 0], [2.2361360, 9.1234347, 14.9373882, 1])


def test_departures_are_not_taken_for_a_mask():
    options = {"method": "monte-carlo", "key": jax.random.key(0)}
    with pytest.raises(ValueError, match="True or False"):
        matching.green_functions(
            example(), 4, present=np.full((4, 1), np.nan), **options
        )
