"""Desroziers' and Karspeck's estimators against NumPy and known values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxobs import analysis, covariance, estimate
from jaxobs._stats import chi_square_quantiles, moments, t_quantile
from jaxobs.estimate import Flag

RNG = np.random.default_rng(0)
BEFORE = RNG.normal(0.1, 1, 200)
AFTER = 0.6 * BEFORE + RNG.normal(0, 0.2, 200)
GROUP, BLOCK = np.arange(200) % 2, np.arange(200) // 20


def test_moments_merge_and_keep_their_digits():
    a = (290 + 0.1 * BEFORE).astype("float32")
    parts = moments.pool(moments.of_single_samples(a, a), BLOCK, 10)
    whole = moments.merge(parts)
    assert whole.comoment.dtype == "float32"
    assert_allclose(whole.comoment / whole.size, a.astype(float).var(), rtol=1e-3)


def test_quantiles():
    freedom = np.array([1, 2.5, 30, 1e5])
    assert_allclose(t_quantile(freedom), stats.t.ppf(0.975, freedom), rtol=1e-4)
    expected = stats.chi2.ppf([[0.025], [0.975]], freedom) / freedom
    assert_allclose(chi_square_quantiles(freedom), expected, rtol=1e-4)


@pytest.mark.parametrize("remove_mean", [False, True])
def test_desroziers_by_group_with_gaps(remove_mean):
    after = np.where(np.arange(200) % 7 == 0, np.nan, AFTER)
    options = {
        "group": GROUP,
        "num_groups": 3,
        "block": BLOCK,
        "remove_mean": remove_mean,
    }
    estimates = estimate.desroziers(BEFORE, after, **options)
    chosen = (GROUP == 1) & np.isfinite(after)
    b, a = (x[chosen] - remove_mean * x[chosen].mean() for x in (BEFORE, after))
    assert_allclose(
        [x.variance[1] for x in estimates],
        np.mean([a * b, (b - a) * b, (b - a) * a], 1),
    )
    sizes = np.bincount(BLOCK[chosen])
    residuals = np.bincount(BLOCK[chosen], a * b - np.mean(a * b)) / chosen.sum()
    error = np.sqrt(np.sum(residuals**2 / (1 - sizes / chosen.sum())))
    assert_allclose(estimates.observation.standard_error[1], error, rtol=1e-5)
    assert estimates.observation.count.tolist() == [85, 86, 0]
    assert estimates.observation.flags.tolist() == [0, 0, Flag.TOO_FEW]
    assert np.isnan(estimates.observation.variance[2])


def test_correlated_background_errors_have_an_interval_only_with_blocks():
    assert np.isnan(estimate.desroziers(BEFORE, AFTER).background[1:4]).all()
    assert np.isfinite(estimate.desroziers(BEFORE, AFTER).observation).all()
    assert np.isfinite(estimate.desroziers(BEFORE, AFTER, block=BLOCK).background).all()
    assert np.isfinite(estimate.desroziers(BEFORE, BEFORE / 2).background).all()


def test_desroziers_under_jit_vmap_and_grad():
    def total(before, group, block):
        estimates = estimate.desroziers(
            before, AFTER, group=group, num_groups=3, block=block
        )
        return estimates.observation.variance[0]

    batch = [np.stack([x, x]) for x in (BEFORE, GROUP, BLOCK)]
    slopes = jax.jit(jax.vmap(jax.grad(total)))(*batch)
    assert_allclose(slopes[1], AFTER * (GROUP == 0) / 100)


@pytest.mark.parametrize(
    ("before", "after", "flags"),
    [
        (BEFORE + 2, AFTER + 1, Flag.BIASED),
        (BEFORE, -AFTER, Flag.NEGATIVE | Flag.INCONSISTENT),
        (BEFORE, 2 * AFTER, Flag.INCONSISTENT),
    ],
)
def test_broken_assumptions_are_flagged(before, after, flags):
    assert estimate.desroziers(before, after).observation.flags == flags


def test_matrix_from_a_wrong_noise_and_its_standard_errors():
    B = np.array([[2, 1, 0.5], [1, 2, 1], [0.5, 1, 2]])
    D, misfit = (
        B + np.array([[1, 0.6, 0], [0.6, 2, 0.3], [0, 0.3, 0.5]]),
        np.linalg.inv(B + np.eye(3)),
    )
    exact = 3**0.5 * np.linalg.cholesky(D).T
    estimates = estimate.desroziers_matrix(exact, exact @ misfit).observation
    assert_allclose(
        estimates.covariance[0], [0.92941176, 0.10117647, -0.02352941], atol=1e-8
    )
    assert_allclose(estimates.covariance[1, 0], 0.24705882, atol=1e-8)
    draws = RNG.multivariate_normal(np.zeros(3), D, (400, 50))
    errors = jax.vmap(lambda d: estimate.desroziers_matrix(d, d @ misfit))(
        draws
    ).observation
    typical = np.sqrt((errors.standard_error[:, 0] ** 2).mean(axis=0))
    assert_allclose(typical, [0.19387864, 0.16519222, 0.13014764], rtol=0.05)


def test_matrix_with_a_mask_for_each_channel_becomes_an_operator():
    before = RNG.normal(3, 1, (300, 3)) @ np.triu(np.ones((3, 3)))
    after = np.where(RNG.random(before.shape) < 0.2, np.nan, 0.5 * before)
    estimates = estimate.desroziers_matrix(before, after, remove_mean=True).observation
    both = np.isfinite(after[:, [0, 2]]).all(axis=1)
    assert estimates.count[0, 2] == both.sum()
    assert_allclose(
        estimates.covariance[0, 2],
        np.cov(after[both, 0], before[both, 2], ddof=0)[0, 1],
    )
    R = estimates.as_covariance(report=[0, 0, 1], channel=[0, 2, 2])
    expected = np.array(estimates.covariance)[np.ix_([0, 2, 2], [0, 2, 2])] * [
        [1, 1, 0],
        [1, 1, 0],
        [0, 0, 1],
    ]
    result = analysis.analyse(covariance.Matrix(np.eye(3)), [0, 1, 2], np.ones(3), R)
    assert_allclose(result.increment, np.linalg.solve(np.eye(3) + expected, np.ones(3)))


I, J = np.arange(1, 9), np.arange(1, 6)[:, None]  # noqa: E741
MEMBERS, OBSERVED = np.sin(I * J) + np.cos(J), 3 * np.cos(2 * I)


def test_karspecks_worked_example():
    estimates = estimate.karspeck(OBSERVED, MEMBERS)
    assert_allclose(
        [estimates.variance, estimates.standard_error**2],
        [3.68894384514, 6.14460541027],
    )
    assert_allclose(
        [estimates.low, estimates.high], [0.90515296, 16.70726696], rtol=1e-5
    )
    assert (estimates.count, estimates.flags) == (8, Flag.TOO_FEW)
    centred = estimate.karspeck(OBSERVED + 7, MEMBERS, remove_mean=True)
    assert_allclose(centred.variance, 4.84257378966)


def test_karspeck_by_group_with_gaps_and_its_gradient():
    observed, members = (
        np.r_[OBSERVED, 0, 0, np.nan, 1, 5],
        np.c_[MEMBERS, MEMBERS[:, :5]],
    )
    members[2, 11] = np.nan
    group = np.r_[np.zeros(8, int), 2, 2, 0, 0, -1]
    estimates = estimate.karspeck(observed, members, group=group)
    assert_allclose(
        [x[0] for x in estimates[:6]], estimate.karspeck(OBSERVED, MEMBERS)[:6]
    )
    assert estimates.count.tolist() == [8, 0, 2]
    assert estimates.flags[2] == Flag.NEGATIVE | Flag.TOO_FEW
    slope = jax.jit(
        jax.grad(lambda y: estimate.karspeck(y, members, group=group).variance[0])
    )
    assert_allclose(
        slope(observed), np.r_[(OBSERVED - MEMBERS.mean(0)) / 4, np.zeros(5)]
    )
    assert_allclose(estimates.as_covariance([0, 0]).diagonal(), 3.68894384514)
    with pytest.raises(ValueError, match="not positive"):
        estimates.as_covariance([0, 2])


def test_karspecks_control_case():
    root = np.linalg.cholesky(4 * 0.5 ** abs(np.arange(100)[:, None] - np.arange(100)))
    states = RNG.normal(size=(3000, 31, 100)) @ root.T
    observed = states[:, 0] + RNG.normal(0, 5**0.5, (3000, 100))
    estimates = jax.jit(jax.vmap(estimate.karspeck))(observed, states[:, 1:])
    assert_allclose(estimates.variance.mean(), 5, atol=0.1)
    assert_allclose(
        [estimates.variance.var(), (estimates.standard_error**2).mean()],
        1.9126,
        rtol=0.08,
    )
    assert 0.935 < ((estimates.low < 5) & (estimates.high > 5)).mean() < 0.965


SOAR = covariance.correlation("soar")(abs(np.arange(20)[:, None] - np.arange(20)) / 2)


def test_reconditioning_a_covariance():
    ridge = covariance.recondition(SOAR, on="covariance")
    assert_allclose(ridge.matrix - SOAR, 0.061325191 * np.eye(20), atol=1e-9)
    assert_allclose(ridge[1:3], [7.086945978 / 0.010157521, 100])
    floor = covariance.recondition(SOAR, method="eigenvalue", on="covariance")
    assert_allclose(
        [np.trace(floor.matrix), floor.condition_after], [20.435513932, 100]
    )
    assert_allclose(covariance.recondition(SOAR, condition_number=1e3).matrix, SOAR)


@pytest.mark.parametrize("method", ["ridge", "eigenvalue"])
def test_reconditioning_keeps_the_variances_by_default(method):
    std = np.geomspace(0.1, 10, 20)
    matrix = (SOAR + np.triu(RNG.normal(0, 0.1, (20, 20)), 1)) * np.outer(std, std)
    estimates = jax.jit(lambda x: covariance.recondition(x, method=method))(matrix)
    assert estimates.condition_before == np.inf
    assert_allclose(estimates.std_after, std)
    assert_allclose(
        np.linalg.cond(estimates.matrix / np.outer(std, std)), 100, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: estimate.desroziers(BEFORE, AFTER[:5]), r"needs shape \(200,\)"),
        (lambda: estimate.desroziers(BEFORE, AFTER, group=BEFORE), "integers"),
        (
            lambda: estimate.desroziers(BEFORE, AFTER, group=GROUP, num_groups=1),
            "beyond",
        ),
        (lambda: estimate.desroziers_matrix(BEFORE, AFTER), "report, channel"),
        (lambda: estimate.karspeck(OBSERVED, MEMBERS.T), "Put members first"),
        (lambda: covariance.recondition([[1, 0], [0, -1]]), "not positive"),
        (lambda: covariance.recondition([[1, jnp.nan], [0, 1]]), "has gaps"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
