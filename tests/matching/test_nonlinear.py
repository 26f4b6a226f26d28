"""Fits by gradient, against the linear fit, SciPy's optimiser and the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxobs import matching
from jaxobs.estimate import Flag
from tests.matching import reference
from tests.matching.reference import STEPS, A, H, small

RECORD = reference.draw(reference.record_covariance(), 2)[1]
DISTANCE = abs(np.arange(3.0)[:, None] - np.arange(3))


def column(result, field):
    return np.hstack(
        [getattr(estimate, field) for estimate in result.parameters.values()]
    )


def drifting(parameters):
    transition = 0.6 * jnp.eye(3) + parameters["drift"] * np.eye(3, k=1)
    Q = parameters["variance"] * jnp.exp(-DISTANCE / parameters["length"])
    return matching.ErrorModel(
        transition, H, Q[None], parameters["noise"] * jnp.ones((1, 3))
    )


def test_linear_parameters_agree_with_the_linear_fit():
    def build(parameters):
        Q = parameters["Q"][:, None, None] * reference.Q_TERMS
        # Only the product of these two can be known.
        R = parameters["a"] * parameters["b"] * reference.R_TERMS
        return matching.ErrorModel(A, H, Q, R)

    result = matching.fit_nonlinear(build, {"Q": np.ones(2), "a": 1, "b": 1}, RECORD)
    linear, (Q, a, b) = matching.fit(small(), RECORD), result.parameters.values()
    assert_allclose([*Q.value, a.value * b.value], linear.parameters, rtol=0.02)
    assert_allclose(Q.standard_error, linear.standard_error[:2], rtol=0.02)
    assert not Q.flags.any()
    assert a.flags & b.flags & Flag.NOT_IDENTIFIABLE
    assert np.isinf(a.standard_error)


def test_a_length_and_a_drift_are_recovered_with_honest_errors():
    truth = {"drift": -0.3, "length": 2.0, "noise": 0.5, "variance": 1.5}
    records = drifting(truth).simulate([1, 1], jax.random.key(0), 120, (100,))
    start = {"drift": 0.1, "length": 1.0, "noise": 0.5, "variance": 1.0}
    options = {
        "signed": ["drift"],
        "fixed": ["noise"],
        "lags": (0,),
        "covariance_lags": (1,),
    }
    result = jax.jit(
        jax.vmap(lambda y: matching.fit_nonlinear(drifting, start, y, **options))
    )(records)
    assert result.converged.all()
    assert (result.parameters["noise"].value == 0.5).all()
    for name in ("drift", "length", "variance"):
        estimate = result.parameters[name]
        assert_allclose(np.median(estimate.value), truth[name], rtol=0.06)
        assert (
            0.88
            <= ((estimate.low < truth[name]) & (truth[name] < estimate.high)).mean()
            < 1
        )


def test_likelihood_agrees_with_scipy():
    contrasts = np.kron(np.diff(np.eye(STEPS), axis=0), np.eye(3))
    y = contrasts @ RECORD.ravel()

    def loss(logs):
        C = contrasts @ reference.record_covariance(np.exp(logs)) @ contrasts.T
        return (y @ np.linalg.solve(C, y) + np.linalg.slogdet(C)[1]) / 2

    match = matching.fit(small(), RECORD)
    result = match.likelihood(small())
    assert result.converged
    assert tuple(result.parameters) == match.names
    known = np.exp(scipy.optimize.minimize(loss, np.zeros(3)).x)
    assert_allclose(column(result, "value"), known, rtol=0.01)
    assert_allclose(column(result, "standard_error"), match.standard_error, rtol=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "`drift` must start positive"), ({"signed": ["speed"]}, "not in `start`")],
)
def test_bad_start_is_named(options, message):
    start = {"drift": -0.1, "length": 1.0, "noise": 1.0, "variance": 1.0}
    with pytest.raises(ValueError, match=message):
        matching.fit_nonlinear(drifting, start, RECORD, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"noise": 3.0}}, "values in `start`"),
        ({"method": "likelihood", "lags": (0,)}, "likelihood takes only"),
    ],
)
def test_options_of_the_linear_fit_are_not_misread(options, message):
    start = {"drift": 0.1, "length": 1.0, "noise": 1.0, "variance": 1.0}
    with pytest.raises(TypeError, match=message):
        matching.fit_nonlinear(drifting, start, RECORD, **options)
