"""The Kalman filter and smoother, against the joint Gaussian of the whole record."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose

from jaxobs import matching
from tests.matching import reference
from tests.matching.reference import Q_TERMS, R_TERMS, TRUTH, A, H, small

STEPS, RNG = 7, np.random.default_rng(0)
RECORD = RNG.normal(size=(STEPS, 3))
RECORD[0, 1] = RECORD[3] = RECORD[5, ::2] = np.nan
VARYING_A, VARYING_H = (x + 0.1 * RNG.normal(size=(STEPS, 3, 3)) for x in (A, H))


def dense(A, H, last, parameters=TRUTH, start=None, memory=0.0):
    """Return p's mean and covariance, and the log density, from the steps to `last`."""
    Q, R = reference.terms(parameters)
    P = reference.joint(A, np.eye(3), Q, 0 * R, STEPS, start)
    lags = np.abs(np.subtract.outer(range(STEPS), range(STEPS)))
    known = (np.isfinite(RECORD) & (np.arange(STEPS) <= last)[:, None]).ravel()
    seen = -scipy.linalg.block_diag(*np.broadcast_to(H, (STEPS, 3, 3)))[known]
    total = seen @ P @ seen.T + np.kron(memory**lags, R)[known][:, known]
    gain, data = P @ seen.T @ np.linalg.inv(total), RECORD.ravel()[known]
    blocks = np.einsum("titj->tij", (P - gain @ seen @ P).reshape(STEPS, 3, STEPS, 3))
    density = scipy.stats.multivariate_normal(cov=total).logpdf(data)
    return (gain @ data).reshape(STEPS, 3), blocks, density


@pytest.mark.parametrize(
    ("A", "H", "options", "same"),
    [
        (A, H, {}, {}),
        (VARYING_A, VARYING_H, {"from_rest": True}, {"start": np.zeros((3, 3))}),
        (A, H, {"observation_memory": 0.6}, {"memory": 0.6}),
    ],
)
def test_the_filter_and_the_smoother_match_dense_algebra(A, H, options, same):
    model = matching.ErrorModel(A, H, Q_TERMS, R_TERMS, **options)
    filtered, smoothed = model.filter(TRUTH, RECORD), model.smooth(TRUTH, RECORD)
    for time in range(STEPS):
        mean, P, density = dense(A, H, time, **same)
        assert_allclose(filtered.mean[time], mean[time], atol=1e-11)
        assert_allclose(filtered.covariance[time], P[time], atol=1e-11)
    assert_allclose(smoothed.mean, mean, atol=1e-11)
    assert_allclose(smoothed.covariance, P, atol=1e-11)
    H = np.broadcast_to(H, P.shape)
    assert_allclose(smoothed.correction, -(H @ mean[..., None])[..., 0], atol=1e-11)
    variance = np.diagonal(H @ P @ H.mT, axis1=1, axis2=2)
    assert_allclose(smoothed.correction_variance, variance, atol=1e-11)
    densities = filtered.log_likelihood, model.log_likelihood(TRUTH, RECORD)
    assert_allclose(densities, density)


def test_the_likelihood_has_a_gradient_in_the_parameters_and_the_model():
    def density(x):
        return small(x[3] * A).log_likelihood(x[:3], RECORD)

    def expected(x):
        return dense(x[3] * A, H, STEPS, x[:3])[2]

    at = np.append(TRUTH, 1)
    slopes = [(expected(at + x) - expected(at - x)) / 2e-6 for x in 1e-6 * np.eye(4)]
    assert_allclose(jax.jit(jax.grad(density))(at), slopes, rtol=1e-6)


@pytest.mark.parametrize(("a", "noise"), [(0.999, 1e-2), (0.99, 1e-4), (0.9, 1e-7)])
def test_float32_keeps_the_variance_that_precise_data_leave(a, noise):
    def variances():
        model = matching.ErrorModel([[a]], [[1.0]], [[1.0]], [[1.0]])
        return np.asarray(model.smooth([1, noise], RECORD[:, 1:2]).correction_variance)

    with jax.enable_x64(False):
        single = variances()
    assert_allclose(single, variances(), rtol=1e-3)


def test_perfect_data_leave_no_negative_variance():
    states = small().smooth([*TRUTH[:2], 0], RECORD)
    assert states.correction_variance.min() >= 0
    assert_allclose(states.correction_variance[np.isfinite(RECORD)], 0, atol=1e-12)


def test_sparse_matrices_are_taken_as_they_are():
    sparse = map(scipy.sparse.csr_matrix, (A, H))
    density = matching.ErrorModel(*sparse, Q_TERMS, R_TERMS).log_likelihood(
        TRUTH, RECORD
    )
    assert_allclose(density, dense(A, H, STEPS)[2])


@pytest.mark.parametrize(
    ("parameters", "record", "message"),
    [
        ([1, 1, -0.1], RECORD, "an R with a negative eigenvalue"),
        ([0, 0, 0], RECORD, "singular"),
        (TRUTH, RECORD.T, r"needs shape \(time, 3\)"),
        (TRUTH, np.nan_to_num(RECORD, nan=np.inf), "infinite"),
    ],
)
def test_bad_input(parameters, record, message):
    with pytest.raises(ValueError, match=message):
        small().filter(parameters, record)
