"""Karspeck's precision, Fu's split and their matrix forms, against known values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from jaxobs import estimate
from jaxobs.estimate import Flag

CORRELATION = 0.5 ** abs(np.arange(100)[:, None] - np.arange(100))
T = np.arange(1, 25)
Y, M = 2 * np.sin(T) + np.cos(3 * T) + 0.5, 2 * np.sin(T) + 0.7 * np.sin(5 * T)


def plan(noise=5, spread=4, rho=0.5, count=100, members=30):
    lags = rho ** np.arange(1, 100)
    return estimate.karspeck_precision(
        noise, spread, count=count, members=members, autocorrelation=lags
    )


def test_the_control_cases_precision():
    assert_allclose(plan().terms, [0.5, 0.8266666667, 0.5859768072])
    assert_allclose(plan().shares, plan().terms / 1.9126434738)
    assert_allclose(plan().effective_count, 60.32171582)
    assert_allclose(plan(count=1e9).effective_count, 0.6e9)  # Eq. 12.
    several = plan(count=np.array([10, 100])).standard_error ** 2
    assert_allclose(several, [18.84365803, 1.9126434738])
    squares = (CORRELATION**2)[np.triu_indices(100, 1)].mean()
    loose = estimate.karspeck_precision(
        5, 4, count=100, members=30, mean_square_correlation=squares
    )
    assert_allclose(loose.effective_count, 60.32171582)


@pytest.mark.parametrize(
    ("change", "variance"),
    [
        ({"noise": 0.1}, 0.60271014),
        ({"spread": 10}, 6.22902171),
        ({"rho": 0.9}, 4.53532410),
        ({"count": 10}, 18.84365803),
        ({"members": 2}, 4.08720000),
    ],
)
def test_precision_away_from_the_control(change, variance):
    assert_allclose(plan(**change).standard_error ** 2, variance)


def test_precision_with_uneven_and_correlated_errors():
    std = np.sqrt(np.linspace(1, 7, 100))
    uneven = estimate.karspeck_precision(
        5, CORRELATION * np.outer(std, std), members=30
    )
    assert_allclose(uneven.standard_error**2, 2.0235320145)
    assert_allclose(uneven.effective_count, 100 / 1.6549239198)
    both = estimate.karspeck_precision(5 * CORRELATION, 4 * CORRELATION, members=30)
    assert_allclose(both.standard_error**2, 2.7852953257)


def test_the_design_question():
    needed = plan().members_for(1.4)
    assert plan(members=needed).standard_error <= 1.4
    assert plan(members=needed - 1).standard_error > 1.4
    assert plan().members_for(1.0) == np.inf
    assert plan().members_for(10.0) == 2
    longer = plan(count=plan().observations_for(0.5))
    assert_allclose(longer.standard_error, 0.5, rtol=2e-3)
    slopes = jax.jit(jax.vmap(jax.grad(lambda r: plan(r).terms.sum())))(jnp.ones(2))
    assert_allclose(slopes, 0.04 * (1 + 4 * 31 / 30))


def test_a_sample_shows_its_precision():
    rng = np.random.default_rng(1)
    states = rng.normal(size=(500, 31, 100)) @ np.linalg.cholesky(4 * CORRELATION).T
    observed = states[:, 0] + rng.normal(0, 5**0.5, (500, 100))
    errors = jax.vmap(estimate.karspeck)(observed, states[:, 1:])
    assert_allclose(errors.precision.standard_error, errors.standard_error)
    assert_allclose(errors.precision.effective_count.mean(), 60.32, rtol=0.02)
    assert_allclose(errors.precision.terms.mean(0), plan().terms, rtol=0.12)


def test_fus_worked_example():
    errors = estimate.fu(Y, M)
    values = errors.observation.variance, errors.model.variance, errors.bias.value
    assert_allclose(values, [0.622681723, 0.169311605, 0.454550913])
    white = estimate.fu(Y, M, lags=0)
    misfit = np.var(Y - M, ddof=1)
    expected = (np.var(Y, ddof=1) * misfit + 0.622681723**2) / 23
    assert_allclose(white.observation.standard_error**2, expected)
    squared = 0.454550913**2 - misfit / 24
    assert_allclose(
        white.assigned_variance(bias_weight=0.1), 0.622681723 + squared / 10
    )
    assert white.assigned_variance(floor=1.0) == 1


def test_fu_with_gaps_in_single_precision_and_its_gradient():
    y, m = np.r_[np.nan, Y, 3, np.nan], np.r_[1, M, np.nan, np.nan]
    assert_allclose(estimate.fu(y, m).observation, estimate.fu(Y, M).observation)
    warm = estimate.fu((y + 290).astype("f4"), (m + 290).astype("f4"))
    assert warm.model.low.dtype == "float32"
    assert_allclose(warm.model.variance, 0.169311605, rtol=1e-3)
    slope = jax.jit(jax.grad(lambda m: estimate.fu(y, m).observation.variance))(m)
    assert_allclose(slope, np.r_[0, -(Y - Y.mean()) / 23, 0, 0], atol=1e-12)
    alone = estimate.fu(np.where(np.arange(27) == 1, y, np.nan), m)
    assert np.isnan([alone.observation.variance, alone.assigned_variance()]).all()
    assert alone.observation.flags == Flag.TOO_FEW


@pytest.mark.parametrize(
    ("memory", "variance", "model"), [(0, 16 / 155, 2), (0.8, 0.25724003, 1.90008271)]
)
def test_fus_errors_allow_for_serial_correlation(memory, variance, model):
    noise = np.random.default_rng(0).normal(size=(3, 3000, 256))
    s, p = lfilter([(1 - memory**2) ** 0.5], [1, -memory], noise[:2])[..., 100:]
    errors = jax.vmap(estimate.fu)(2 * s + noise[2, :, 100:], 2 * s + 2**0.5 * p)
    R = errors.observation
    assert_allclose(
        [R.variance.var(), (R.standard_error**2).mean()], variance, rtol=0.1
    )
    assert_allclose(errors.model.variance.mean(), model, atol=0.04)
    assert 0.93 < np.mean((R.low < 1) & (R.high > 1)) < 0.97
    assert 0.92 < np.mean((errors.bias.low < 0) & (errors.bias.high > 0)) < 0.99


@pytest.mark.parametrize("months", [12, 48])
def test_fus_intervals_hold_when_an_errors_memory_is_long(months):
    noise = np.random.default_rng(0).normal(size=(3, 1000, 100 + months))
    signal, red = lfilter([0.6], [1, -0.8], noise[:2])[..., 100:]
    long, white = 2 * signal + red, 2 * signal + noise[2, :, 100:]
    split = jax.vmap(estimate.fu)
    for error in (split(long, white).observation, split(white, long).model):
        assert np.mean((error.low < 1) & (error.high > 1)) > 0.9


def test_fus_noise_is_flagged_where_the_model_is_too_weak():
    assert estimate.fu(Y, 0.5 * Y + 0.1 * M).observation.flags & Flag.WEAK_MODEL
    assert not estimate.fu(Y, M).observation.flags & Flag.WEAK_MODEL


def test_fus_matrices():
    rng = np.random.default_rng(0)
    y, m = rng.normal(size=(60, 3)) + rng.normal(size=(2, 60, 3)) + 5
    joint = np.cov(y.T, m.T)
    cross = (joint[:3, 3:] + joint[3:, :3]) / 2
    errors = jax.jit(estimate.fu_matrix)(y, m)
    assert_allclose(errors.observation.covariance, joint[:3, :3] - cross)
    assert_allclose(errors.model.covariance, joint[3:, 3:] - cross)
    y[:7, 1] = np.nan
    gappy = jax.jit(estimate.fu_matrix)(y, m).observation
    alone = np.cov(y[7:, 1], (y - m)[7:, 1])[0, 1]
    assert_allclose(gappy.covariance[1, 1], alone)
    assert gappy.count[0].tolist() == [60, 53, 60]
    slope = jax.grad(lambda m: estimate.fu_matrix(y, m).observation.covariance[0, 0])(m)
    assert_allclose(slope[:, 0], -(y[:, 0] - y[:, 0].mean()) / 59)


def test_karspecks_matrix_is_unbiased_and_its_intervals_hold():
    rng, R = np.random.default_rng(0), np.array([[1, 0.6], [0.6, 2]])
    states = rng.normal(size=(1000, 6, 120, 2)) @ np.array([[1, -0.5], [0, 1]])
    y = states[:, 0] + rng.multivariate_normal([3, 0], R, (1000, 120))
    y[:, :20, 0] = np.nan
    errors = jax.vmap(lambda *x: estimate.karspeck_matrix(*x, remove_mean=True))(
        y, states[:, 1:]
    )
    assert_allclose(errors.covariance.mean(0), R, atol=0.04)
    held = np.mean((errors.low < R[None]) & (errors.high > R[None]), axis=0)
    assert 0.92 < held.min() <= held.max() < 0.98
    y, members = y[0, 20:], states[0, 1:, 20:]
    d = y - members.mean(0)
    spread = np.mean([np.cov(members[:, t].T) for t in range(100)], axis=0)
    plain = estimate.karspeck_matrix(y, members).covariance
    assert_allclose(plain, d.T @ d / 100 - 1.2 * spread)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: estimate.fu(Y, M[1:]), r"needs shape \(24,\)"),
        (lambda: estimate.fu(Y, M, lags=-1), "not be negative"),
        (lambda: estimate.fu_matrix(Y, M), r"\(time, place\)"),
        (lambda: estimate.karspeck_matrix(Y[:, None], M[None, :, None]), "2 or more"),
        (lambda: estimate.karspeck_precision(1, 1, members=5), "with a `count`"),
        (lambda: plan(members=1), "2 or more"),
        (lambda: plan(rho=2.0), "between -1 and 1"),
        (lambda: plan(noise=-1), "not be negative"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def gridded(shared, name):
    return xarray.load_dataset(shared / "data" / "gridded" / name).astype(float)


def test_karspeck_on_real_ensembles(shared):
    glosea = gridded(shared, "glosea4_hadisst.nc")
    y = glosea.observed.where(glosea.open_ocean == 1).values
    members = glosea.forecast.values
    unbiased = y - (y - members.mean(0)).mean(0)
    august = np.where(np.arange(6)[:, None, None] == 0, y, np.nan)
    for case, count, expected in (
        (y, 2286, 0.414485),
        (august, 381, 0.190463),
        (unbiased, 2286, 0.011219),
    ):
        errors = estimate.karspeck(case.ravel(), members.reshape(13, -1))
        assert_allclose([errors.count, errors.variance], [count, expected], atol=1e-6)

    mean = gridded(shared, "global_mean_sst.nc")
    y, members = mean.observed.values, mean.ensemble.values.T
    assert_allclose(estimate.karspeck(y, members).variance, 0.035204, atol=1e-6)
    errors = estimate.karspeck(y - (y - members.mean(0)).mean(), members)
    assert_allclose(errors.variance, -0.000052, atol=1e-6)
    assert errors.flags == Flag.NEGATIVE


def test_fu_on_a_real_forced_run(shared):
    mean = gridded(shared, "global_mean_sst.nc")
    errors = estimate.fu(mean.observed.values, mean.forced.values)
    n = errors.model.count
    split = np.array([errors.observation.variance, errors.model.variance]) * (n - 1) / n
    assert_allclose(split, [0.017981, -0.007064], atol=1e-6)
    assert errors.model.flags == Flag.NEGATIVE
