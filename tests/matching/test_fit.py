"""The linear fit, against dense algebra and records whose truth is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

from jaxobs import matching
from jaxobs.estimate import Flag
from jaxobs.matching._knowledge import Knowledge
from jaxobs.matching._least_squares import solve
from tests.matching import reference
from tests.matching.reference import STEPS, TRUTH, A, H, example, small

RECORDS = reference.draw(reference.record_covariance(), 1000)
ROWS = reference.rows(reference.forms((0, 1, 2)))
KEY = jax.random.key(0)


@jax.jit
def fit_many(model, records):
    return jax.vmap(lambda record: matching.fit(model, record))(records)


def assert_honest(matches, truth, tolerance=0.1):
    values, stated = np.asarray(matches.parameters), np.asarray(matches.standard_error)
    spread = values.std(axis=0)
    assert (abs(values.mean(axis=0) - truth) < 3.5 * spread / len(values) ** 0.5).all()
    assert_allclose(spread, np.sqrt((stated**2).mean(axis=0)), rtol=tolerance)


def test_agrees_with_dense_algebra_with_a_prior():
    mean, variance = np.array([1.5, 0, 1]), np.array([0.3, np.inf, 0.1])
    match = matching.fit(
        small(), RECORDS[0], prior_mean=mean, prior_variance=variance, reweightings=30
    )
    G, d = reference.green(ROWS), reference.sample(ROWS, RECORDS[0])
    R = reference.sampling_covariance(
        ROWS, reference.record_covariance(match.parameters)
    )
    P = np.linalg.inv(G.T @ np.linalg.solve(R, G) + np.diag(1 / variance))
    known = P @ (G.T @ np.linalg.solve(R, d) + mean / variance)
    assert_allclose(match.parameters, known, rtol=1e-6)
    assert_allclose(match.covariance, P, rtol=1e-6)

    miss, (i, j) = d - G @ known, np.triu_indices(3)
    cost = miss @ np.linalg.solve(R, miss) + ((known - mean) ** 2 / variance).sum()
    assert_allclose(
        [match.cost, match.p_value], [cost, scipy.stats.chi2.sf(cost, 17)], 1e-6
    )
    assert_allclose(match.sample[:, i, j].ravel(), d)
    assert_allclose(match.fitted[:, j, i].ravel(), G @ known, rtol=1e-6)
    # Eq. 31 as printed, with a huge variance for the one that has no prior.
    of_miss = R @ np.linalg.solve(G @ np.diag(variance.clip(max=1e7)) @ G.T + R, R)
    assert_allclose(
        match.residual[:, i, j].ravel(), miss / np.diag(of_miss) ** 0.5, 1e-4
    )
    share = match.explained_share.value
    assert_allclose(share, (G[:, :2] @ known[:2] / (G @ known))[[0, 3, 5]], rtol=1e-6)


def test_a_thousand_records_bear_out_the_errors():
    matches = fit_many(small(), RECORDS)
    assert_honest(matches, TRUTH)
    assert_allclose(matches.cost.mean(), matches.freedom[0], rtol=0.1)
    assert (matches.flags & Flag.INCONSISTENT != 0).mean() < 0.01
    share = matches.explained_share
    assert_allclose(
        share.value.std(0), (share.standard_error**2).mean(0) ** 0.5, rtol=0.2
    )
    negative = matches.flags & Flag.NEGATIVE != 0
    assert negative.any()
    assert (negative == (matches.parameters < 0)).all()


def test_a_wrong_model_fails_the_residual_test():
    alike = RECORDS + 3 * np.random.default_rng(1).normal(size=(1000, STEPS, 1))
    assert (fit_many(small(), alike).flags & Flag.INCONSISTENT != 0).mean() > 0.5


def test_units_do_not_matter():
    units = np.array([1e6, 1, 1e-5])
    model = matching.ErrorModel(
        A, units[:, None] * H, 1e-8 * reference.Q_TERMS, reference.R_TERMS * units**2
    )
    scaled, plain = fit_many(model, RECORDS * units + 290), fit_many(small(), RECORDS)
    in_errors = scaled.parameters * np.array([[1e-8, 1e-8, 1]]) - plain.parameters
    assert abs(in_errors / plain.standard_error).max() < 1e-4


def test_what_is_unresolved_is_not_given_a_number():
    record = example().simulate([1, 1, 0, 1], KEY, 500)
    match = matching.fit(example(), record)
    assert np.isnan(match.parameters).tolist() == [True, True, True, False]
    assert np.isinf(match.standard_error).tolist() == [True, True, True, False]
    assert match.flags.tolist() == [Flag.NOT_IDENTIFIABLE] * 3 + [0]
    # Eq. 23: fixing one parameter moves the solution along the null vector.
    null, shortest = np.array([-2.6, -1, 1, 0]), np.asarray(match.minimum_norm)
    held = matching.fit(example(), record, fixed={"Q3": 0})
    assert abs(shortest @ null) < 1e-9
    assert_allclose(held.parameters, shortest - shortest[2] * null, atol=1e-6)
    assert_allclose(held.standard_error[3], match.standard_error[3], rtol=1e-6)
    assert_allclose(held.explained_share[:2], match.explained_share[:2], rtol=1e-6)


def test_bounds_agree_with_scipy():
    rng, none = (
        np.random.default_rng(0),
        Knowledge.of("abcdefgh", float, None, None, None),
    )
    designs = rng.normal(size=(50, 10, 8)) + 2 * rng.normal(size=(50, 10, 1))
    targets, null = rng.normal(size=(50, 10)), jnp.zeros((8, 8))
    bounded = jax.vmap(lambda G, d: solve(G, d, none, null, none.free, enforce=True))
    solutions = jax.jit(bounded)(designs, targets)
    known = np.array(
        list(map(lambda G, d: scipy.optimize.nnls(G, d)[0], designs, targets))
    )
    assert_allclose(solutions.parameters, known, atol=1e-9)
    assert (solutions.at_limit == (known == 0)).all()


def test_a_variance_is_held_at_zero_and_a_covariance_is_not():
    terms = [np.eye(3), [[0, 1, 0], [1, 0, 0], [0, 0, 0]]]
    model = matching.ErrorModel(A, H, terms, reference.R_TERMS)
    records = model.simulate([1, -0.8, 0], KEY, STEPS, (40,))
    matches = jax.vmap(lambda y: matching.fit(model, y, non_negative=True))(records)
    held = matches.flags[:, 2] == Flag.AT_LIMIT
    assert 10 < held.sum() < 35
    assert ((matches.parameters[:, 2] > 0) == ~held).all()
    assert_allclose(matches.parameters[:, 1].mean(), -0.8, atol=0.12)


@pytest.mark.usefixtures("optimised")
def test_gaps_and_parameters_that_change_half_way():
    late = np.arange(2 * STEPS) >= STEPS
    model = small().varying(np.c_[~late, late], of="observation")
    assert model.names == ("Q1", "Q2", "R1.1", "R1.2")
    Q, R = reference.terms(TRUTH)
    covariance = reference.joint(A, H, Q, R * (1 + 7 * late[:, None, None]), 2 * STEPS)
    records = reference.draw(covariance, 150)
    gaps = np.random.default_rng(1).random(records.shape[1:]) < 0.15
    gaps[:20, 0] = True
    options = {"method": "monte-carlo", "key": KEY, "samples": 300, "lags": (0, 1)}
    fit = jax.vmap(
        lambda y: matching.fit(
            model, jnp.where(gaps, jnp.nan, y), segments=2, **options
        )
    )
    matches = jax.jit(fit)(records)
    assert matches.labels == ("Y[0:30]", "D1[0:30]", "Y[30:60]", "D1[30:60]")
    assert (matches.count == (~gaps).sum()).all()
    assert_honest(matches, [2, 1, 0.5, 4], tolerance=0.2)


def test_monte_carlo_errors_agree_with_the_exact_ones():
    match = matching.fit(small(), RECORDS[1])
    simulated = match.monte_carlo(small(), KEY, 1000)
    assert_allclose(simulated.standard_error, match.standard_error, rtol=0.12)
    assert (abs(simulated.bias) < 0.12 * match.standard_error).all()
    assert abs(simulated.p_value - match.p_value) < 0.15


def total(transition, record):
    match = matching.fit(small(transition), record, lags=(0, 1))
    return match.parameters.sum() + match.standard_error.sum()


def test_gradient_in_the_record_and_the_model():
    rng, point = np.random.default_rng(0), (A, RECORDS[2])
    both = jax.jit(jax.value_and_grad(total, (0, 1)))
    for which, gradient in enumerate(both(*point)[1]):
        step = 1e-6 * rng.normal(size=gradient.shape)
        ahead, behind = (
            both(*(x + side * step if k == which else x for k, x in enumerate(point)))[
                0
            ]
            for side in (1, -1)
        )
        assert_allclose((gradient * step).sum(), (ahead - behind) / 2, rtol=1e-4)


def test_float32_regions_each_with_its_own_model_and_its_own_faults():
    def run(transition, terms, record):
        return matching.fit(
            matching.ErrorModel(transition, H32, terms, [[1, 2, 1]]), record
        )

    H32 = H.astype("float32")
    regions = [np.array([x] * 5, "float32") for x in (A, reference.Q_TERMS, RECORDS[1])]
    regions[0][1] *= 2
    regions[1][2, 0, 0, 1] = 1
    regions[2][3, :, 1] = regions[2][4, 5, 0] = np.nan
    matches = jax.jit(jax.vmap(run))(*regions)
    assert matches.parameters.dtype == matches.standard_error.dtype == "float32"
    assert_allclose(
        matches.parameters[0], fit_many(small(), RECORDS).parameters[1], 2e-3
    )
    assert matches.valid.tolist() == [True] + [False] * 4
    assert np.isnan(matches.parameters[1:]).all()
    assert np.isnan(matches.standard_error[1:]).all()
    assert (
        matches.flags[:, 0].tolist()
        == [0] + [Flag.NOT_DEFINITE] * 2 + [Flag.TOO_FEW] * 2
    )


def spoilt(index, value):
    record = RECORDS[0].copy()
    record[index] = value
    return record


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        (RECORDS[0].T, {}, r"shape \(time, 3\)"),
        (RECORDS[0], {"lags": (0, STEPS)}, "lag of 30 needs a record"),
        (RECORDS[0], {"lags": (1, 1)}, "different integers"),
        (RECORDS[0], {"lags": 2}, "sequence"),
        (RECORDS[0], {"lags": ()}, "nothing to match"),
        (RECORDS[0], {"segments": (20, 10)}, "`segments` must cut"),
        (RECORDS[0], {"period": 1}, "over two steps"),
        (RECORDS[0], {"fixed": {"Q9": 1}}, "the parameters are"),
        (RECORDS[0], {"fixed": {"R1": -1}}, "fixed variance is negative"),
        (RECORDS[0], {"prior_mean": 1}, "or neither"),
        (RECORDS[0], {"prior_mean": 1, "prior_variance": 0}, "must be positive"),
        (RECORDS[0], {"method": "monte-carlo"}, "needs a `key`"),
        (spoilt(np.s_[:, 1], np.nan), {}, r"Series \[1\] .* all NaN"),
        (spoilt(np.s_[:, 2], -999), {}, r"Series \[2\] .* constant"),
        (spoilt(np.s_[3, 1], np.nan), {}, "has gaps"),
        (spoilt(np.s_[3, 1], np.inf), {}, "infinite"),
    ],
)
def test_bad_input_is_named(record, options, message):
    with pytest.raises(ValueError, match=message):
        matching.fit(small(), record, **options)


def test_a_prior_is_conditional_on_what_is_fixed():
    mean, held, names = np.array([1.5, 9, 1]), 0.5, small().names
    variance = np.array([[1, 0.3, 0.1], [0.3, 0.5, 0.1], [0.1, 0.1, 0.2]])
    known = Knowledge.of(names, float, {"Q2": held}, mean, variance)
    miss = np.array([2, held, 3]) - mean
    whole = miss @ np.linalg.solve(variance, miss)
    cost = ((known.prior @ (miss + mean) - known.prior_target) ** 2).sum()
    assert_allclose(cost, whole - miss[1] ** 2 / variance[1, 1])
    assert known.has_prior.tolist() == [True, False, True]
    with pytest.raises(ValueError, match="must be symmetric"):
        Knowledge.of(names, float, None, mean, np.triu(variance))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damping", "weights", "lags"), [(0.6, "full", 64), (0.99, "element", 300)]
)
def test_many_series_in_strips_give_the_same_fit(monkeypatch, damping, weights, lags):
    rng = np.random.default_rng(0)
    turn, H = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(11, 3))
    model = matching.ErrorModel(damping * turn, H, np.eye(3), np.ones((1, 11)))
    record = model.simulate(np.ones(4), jax.random.key(0), 300)
    options = {"diagonal": True, "weights": weights, "lags": (0, 1), "reweightings": 1}
    whole = matching.fit(model, record, **options)
    monkeypatch.setattr(matching._exact, "_STRIP_VALUES", 4000)
    in_strips = matching.fit(model, record, **options)
    assert whole._request.settings.strip_lags is None
    assert in_strips._request.settings.strip_lags == lags
    assert_allclose(in_strips.parameters, whole.parameters, rtol=1e-7)
    assert_allclose(in_strips.covariance, whole.covariance, rtol=1e-6)


def test_a_fit_that_memory_cannot_hold_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr("jaxobs._memory.available_bytes", lambda _: 4.5e9)
    ones = np.ones((1, 252))
    model = matching.ErrorModel(0.9 * np.eye(252), np.eye(252), ones, ones)
    with pytest.raises(MemoryError, match="diagonal=True"):
        matching.fit(model, np.random.default_rng(0).normal(size=(792, 252)))
