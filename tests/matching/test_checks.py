"""What follows a fit: systematic errors, the Kalman filter, and Fu's assumption."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxobs import matching
from jaxobs.estimate import Flag
from jaxobs.matching._regression import regression
from jaxobs.matching._removal import Removal
from jaxobs.matching._systematic import systematic
from jaxobs.matching._whiteness import whiteness
from tests.matching import reference
from tests.matching.reference import STEPS, TRUTH, A, H, example, small

RECORDS = reference.draw(reference.record_covariance(), 400)
GAPS = np.random.default_rng(0).random((STEPS, 3)) < 0.2


@pytest.fixture(scope="module")
def forced():
    """A model run with a known systematic error, against data that have none."""
    terms, pattern = np.array([0.5, 0.02, 0.3, -0.4]), np.array([1.0, 0.0, 2.0])
    time, error, errors = np.arange(-200, STEPS), np.zeros(3), []
    angle = np.pi * time / 6
    for amount in np.c_[time**0, time - 14.5, np.cos(angle), np.sin(angle)] @ terms:
        errors.append(H @ error)
        error = A @ error + amount * pattern
    departures = 0 - np.array(errors[-STEPS:])
    held = dict(enumerate(TRUTH))
    match = matching.fit(small(), departures, fixed=held, remove_trend=True, period=12)
    return terms, pattern, departures, match


def flat(terms, field):
    return np.vstack([getattr(term, field) for term in terms])


def test_bias_trend_and_cycle_of_the_forcing_are_recovered_with_their_signs(forced):
    terms, pattern, _, match = forced
    errors = match.systematic(small(), pattern[None])
    assert_allclose(flat(errors.model, "value")[:, 0], terms)
    assert errors.departures.mean.value[2] < 0  # The model runs high there.
    twice = match.systematic(small(), [pattern, 2 * pattern]).model.mean
    assert np.isnan(twice.value).all()
    assert (twice.flags == Flag.NOT_IDENTIFIABLE).all()


def test_errors_of_the_removed_terms(forced):
    _, pattern, departures, match = forced
    terms = match.systematic(small(), pattern[None]).departures
    filters = np.linalg.pinv(reference.regressors())
    whole = np.kron(filters, np.eye(3))
    known = np.diag(whole @ reference.record_covariance() @ whole.T) ** 0.5
    assert_allclose(flat(terms, "value"), filters @ departures)
    assert_allclose(flat(terms, "standard_error").ravel(), known)


def test_equation_27():
    truth = np.array([1.0, 1, 0, 1])
    errors = systematic(example(), truth, np.ones((500, 1)), Removal.of(500), None)
    assert_allclose(errors.departures.mean.standard_error**2, 0.2013765653)


def test_likelihood_with_gaps_is_that_of_dense_algebra():
    record, kept = np.where(GAPS, np.nan, RECORDS[0] + 290), ~GAPS.ravel()
    removal = Removal.of(STEPS, remove_trend=True, period=12)
    X, y = np.kron(reference.regressors(), np.eye(3))[kept], record.ravel()[kept]
    contrasts = np.linalg.svd(X)[0][:, X.shape[1] :].T

    def dense(parameters):
        C = (
            contrasts
            @ reference.record_covariance(parameters)[kept][:, kept]
            @ contrasts.T
        )
        return (
            -(
                contrasts @ y @ np.linalg.solve(C, contrasts @ y)
                + np.linalg.slogdet(C)[1]
            )
            / 2
        )

    ours = jax.jit(lambda p: regression(small()._system(), p, record, removal)[2])
    other = np.array([0.3, 4, 2])
    assert_allclose(ours(TRUTH) - ours(other), dense(TRUTH) - dense(other))


def test_whiteness_passes_the_truth_and_fails_a_wrong_model():
    def run(parameters, record):
        return whiteness(small()._system(), parameters, record, Removal.of(STEPS), 3)

    many = jax.jit(jax.vmap(run, (None, 0)))
    right, wrong = many(TRUTH, RECORDS), many(TRUTH * [0.01, 0.01, 10], RECORDS)
    assert 0.02 < (right.p_value < 0.05).mean() < 0.1
    assert_allclose(right.variance.mean(), 1, atol=0.03)
    assert (wrong.p_value < 0.05).mean() > 0.6


def test_what_was_removed_does_not_pass_for_correlation():
    removal = Removal.of(STEPS, remove_trend=True, period=12)
    system = small()._system()
    tests = jax.jit(jax.vmap(lambda y: whiteness(system, TRUTH, y, removal, 3)))(
        RECORDS
    )
    assert_allclose(tests.autocorrelation.mean(axis=0), 0, atol=0.03)
    assert_allclose(tests.statistic.mean(), 9, rtol=0.1)


@pytest.mark.usefixtures("optimised")
def test_fu_assumption():
    steps, rng = 200, np.random.default_rng(1)
    Q, R = reference.terms(TRUTH)
    covariance = reference.joint(A, H, Q, 1e-12 * R, steps)
    errors, signal = reference.draw(covariance, 600).reshape(2, 300, steps, 3)
    noise = rng.normal(size=errors.shape) * np.diag(R) ** 0.5

    @jax.jit
    @jax.vmap
    def test(departures, observed):
        return matching.fit(small(), departures).cross_covariance(observed)

    def covers(estimate, truth):
        return ((estimate.low < truth) & (truth < estimate.high)).mean()

    assert 0.92 < covers(test(noise - errors, signal + noise), 0) < 0.995
    # The model lacks a part of the signal, so that its error is minus that part.
    estimate = test(noise - errors, signal - errors + noise)
    assert_allclose(estimate.value.mean(axis=0), -np.diag(covariance)[:3], rtol=0.06)
    assert covers(estimate, 0) < 0.2
