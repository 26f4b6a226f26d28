"""Error models: their terms, their checks, their records, and where A comes from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxobs import matching
from jaxobs.matching._regression import regression
from jaxobs.matching._removal import Removal
from tests.matching import reference
from tests.matching.reference import EXAMPLE, TRUTH, A, example, small


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": np.eye(2)}, "not stable"),
        ({"transition": [np.eye(2)] * 5}, "from_rest=True"),
        (
            {"transition": [np.eye(2) / 2] + [2 * np.eye(2)] * 4},
            "product over the record",
        ),
        ({"transition": [[0.5, np.nan], [0, 0.5]]}, "NaN or infinite"),
        ({"transition": np.ones((2, 3))}, r"`transition` needs shape \(3, 3\)"),
        ({"observation_operator": [1, 1]}, r"needs shape \(M, 2\)"),
        ({"model_basis": [[[1, 1], [0, 1]]]}, "`model_basis` must be symmetric"),
        ({"model_basis": np.ones((1, 3))}, r"needs shape \(K, 2, 2\) or \(K, 2\)"),
        ({"observation_basis": np.eye(2)}, "`observation_basis` needs shape"),
        (
            {"noise_scale": np.ones((4, 1)), "profile": np.ones((5, 4))},
            "time axes differ",
        ),
        ({"observation_memory": 1.0}, "between -1 and 1"),
        ({"names": "aabc"}, "4 different names"),
    ],
)
def test_a_bad_model_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        matching.ErrorModel(**EXAMPLE | change)


def test_a_varying_model_is_not_taken_for_a_steady_one():
    model = small().varying(np.ones((30, 1)))
    with pytest.raises(ValueError, match="needs `method='monte-carlo'`"):
        matching.fit(model, np.ones((30, 3)))
    with pytest.raises(ValueError, match="varies over 30 steps"):
        matching.fit(model, np.ones((20, 3)))


def test_blocks_and_patterns():
    correlation = 0.5 + 0.5 * np.eye(4)
    blocks = matching.basis(
        [3, 3, -1, 0], variance=[1, 4, 9, 16], correlation=correlation
    )
    assert_allclose(blocks[0], np.diag([0, 0, 0, 16]))
    assert_allclose(blocks[1], np.pad([[1, 1], [1, 4]], (0, 2)))
    assert_allclose(matching.basis(patterns=[[1, -2]]), [[[1, -2], [-2, 4]]])
    assert_allclose(matching.basis(range(3)), np.eye(3))
    with pytest.raises(ValueError, match="`patterns` alone"):
        matching.basis([0], patterns=[[1]])


def test_records_have_the_covariance_that_the_model_gives():
    records = small().simulate(TRUTH, jax.random.key(0), 4, (2, 20_000))
    known = reference.record_covariance(steps=4)
    assert_allclose(np.cov(records.reshape(-1, 12).T), known, atol=0.02 * known.max())
    with pytest.raises(ValueError, match="negative eigenvalue"):
        small().simulate([1, -1, 1], jax.random.key(0), 4, (2, 20_000))


def test_responses_have_the_sign_of_data_minus_model():
    assert_allclose(example().response(), [[0, -10]], atol=1e-12)
    annual = [[0.7219913 - 2.1030963j, -0.9921794 - 2.2213787j]]
    assert_allclose(example().response(12), -np.array(annual), atol=1e-7)


def test_transition_from_a_jacobian_and_from_runs():
    rng = np.random.default_rng(0)
    modes, weights = rng.normal(size=(3, 4, 5)), rng.uniform(1, 2, (4, 5))
    flat, root = modes.reshape(3, -1).T, weights.reshape(-1, 1) ** 0.5
    reduce = np.linalg.pinv(root * flat) * root.T
    outside = rng.normal(size=(20, 20))
    full, state = flat @ A @ reduce + (np.eye(20) - flat @ reduce) @ outside, modes[0]

    def step(x):
        return (full @ jnp.sin(x - state).ravel()).reshape(4, 5)

    runs = (full @ flat).T.reshape(modes.shape)
    for options in (
        {"responses": runs},
        {"responses": step, "state": state},
        {"responses": step, "state": state, "amplitude": 1e-5},
    ):
        transition = matching.reduced_transition(modes, weights=weights, **options)
        assert_allclose(transition, A, atol=1e-7)
    with pytest.raises(ValueError, match="linearly independent"):
        matching.reduced_transition(modes[[0, 1, 1]], runs)


@pytest.mark.parametrize("from_rest", [False, True])
def test_a_memory_of_zero_changes_nothing(from_rest):
    profile = np.array([[1.0, 2, 3], [9, 1, 7], [1, 5, 1], [4, 1, 8]])

    def seen(**memory):
        model = small(profile=profile, from_rest=from_rest, **memory)
        fitted = regression(model._system(), TRUTH, record, Removal.of(4, False))
        return fitted.log_likelihood, model.covariances(TRUTH).P

    record = jnp.sin(jnp.arange(12.0)).reshape(4, 3)
    both = jax.jit(lambda: (seen(), seen(model_memory=0, observation_memory=0)))()
    for plain, augmented in zip(*both, strict=True):
        assert_allclose(augmented, plain, atol=1e-12)


def test_a_covariance_matrix_is_not_silently_read_as_diagonals():
    with pytest.warns(UserWarning, match="looks like one covariance matrix"):
        matching.ErrorModel(**EXAMPLE | {"model_basis": [[2, 0.5], [0.5, 1]]})
