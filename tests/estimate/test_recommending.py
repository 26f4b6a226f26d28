"""The formulas behind `diagnose`, under jit and vmap, against known values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxobs import estimate
from jaxobs._stats import moments
from jaxobs.estimate import (
    Flag,
    VarianceEstimate,
    _background_check,
    _doubts,
    _ensemble_sums,
    _iteration,
    _reconciling,
    _scaled,
    _shrinking,
    _within_periods,
)
from jaxobs.estimate._samples import Blocks


def mapped(function, *arguments):
    """Call a function under jit and vmap, on a batch of one."""
    batch = jax.tree.map(lambda x: jnp.asarray(x)[None], arguments)
    return jax.tree.map(lambda x: np.asarray(x)[0], jax.jit(jax.vmap(function))(*batch))


def interval(value, low, high):
    return VarianceEstimate(value, (high - low) / 4, low, high, 100, 0)


@pytest.mark.parametrize("factor", [0.25, 1.0, 4.0])
def test_three_moments_bound_the_end_of_the_iteration(factor):
    lags = abs(np.arange(60)[:, None] - np.arange(60)) / 2
    B = 2 * (1 + lags) * np.exp(-lags)
    left, total = np.linalg.inv(B + np.eye(60)), B + factor * np.eye(60)
    before, step, after = (
        np.trace(x) / 60 for x in (total, left @ total, left @ total @ left)
    )
    bounds = mapped(
        _iteration.fixed_points, _iteration.MeanProducts(before, step, after)
    )
    assert min(bounds) - 1e-9 < factor < max(bounds) + 1e-9

    def end(before):
        steps = interval(step, 0.99 * step, 1.01 * step)
        return _iteration.iterated_factor(
            steps, before, after, 1.0, False, True
        ).estimate

    result = mapped(end, before)
    assert result.low < factor < result.high
    assert abs(result.variance - factor) <= abs(step - factor) / 2 + 1e-9
    slope = jax.grad(lambda x: end(x).variance)(before)
    assert_allclose(
        slope, (end(before + 1e-6).variance - result.variance) / 1e-6, atol=1e-5
    )


@pytest.mark.parametrize("limit", [2.0, 3.0])
def test_the_share_that_a_check_leaves_is_a_truncated_normals(limit):
    share, rejected = stats.truncnorm.var(-limit, limit), 2e6 * stats.norm.sf(limit)
    largest = limit / share**0.5
    for gross in (0, 5000):
        retained = mapped(
            _background_check.retained_share, largest, 1e6 - rejected, rejected + gross
        )
        assert_allclose(retained, share, rtol=1e-3)
    assert mapped(_background_check.retained_share, largest, 1e6, 0.0) == 1
    cut = 1.5 * share - 1
    whole = mapped(
        _background_check.corrected_for_check, interval(cut, cut, cut), 1.0, share, 0.0
    )
    assert_allclose(whole.variance, 0.5)


def test_rivals_widen_flag_and_temper_an_estimate():
    lead = interval(1.0, 0.9, 1.1)
    apart = mapped(_reconciling.reconciled, lead, interval(0.5, 0.4, 0.6), 1.0)
    assert (apart.variance, apart.low, apart.flags) == (1, 0.4, Flag.CONTRADICTED)
    near = mapped(_reconciling.reconciled, lead, interval(0.9, 0.85, 0.95), 0.8)
    assert (near.variance, near.low, near.flags) == (0.95, 0.9, 0)
    nothing = interval(np.nan, np.nan, np.nan)
    assert mapped(_reconciling.reconciled, lead, nothing, 0.8) == lead
    for assigned, ends in ((1.0, (0.9, 1.1)), (np.nan, (0.5, 1.3))):
        wide = mapped(_reconciling.with_doubt_on_spread, lead, 0.4, assigned, nothing)
        assert_allclose(wide[2:4], ends)


def test_shrinking_is_the_textbook_weight_and_finds_a_slope():
    rng, one_set = np.random.default_rng(0), Blocks(np.zeros(4000, int), 1)
    noisy, ones = 10 + rng.normal(0, 3, 4000) + rng.normal(0, 2, 4000), np.ones(4000)
    shrunk = mapped(_shrinking.shrunk_to_layer, noisy, 2 * ones, ones, one_set)
    assert_allclose(np.polyfit(noisy, shrunk, 1), [9 / 13, 40 / 13], rtol=0.04)
    assigned = 2.0 ** np.arange(5)
    factors = np.r_[3 / assigned[:4], np.nan]
    octaves = Blocks(np.zeros(5, int), 1)
    smooth = mapped(
        _shrinking.smoothed_factors, factors, ones[:5] / 100, assigned, octaves
    )
    assert_allclose(smooth, 3 / assigned, rtol=1e-3)


def test_karspeck_from_sums_is_karspeck():
    rng = np.random.default_rng(0)
    members = rng.normal(size=(8, 50)) + rng.normal(size=(8, 1))
    observed, anomalies = rng.normal(0, 2, 50), members - members.mean(axis=0)
    columns = np.c_[observed - members.mean(axis=0), members.var(axis=0, ddof=1)]
    gram, offsets = anomalies @ anomalies.T, anomalies.sum(axis=1)
    sums = [(columns[:, 1] ** 2).sum(), 1 / 8, (gram**2).sum(), offsets @ offsets]
    sums = _ensemble_sums.EnsembleSums(
        *np.c_[[*sums, offsets @ gram @ offsets, np.nan, 0, 1, 3]]
    )
    parts = moments.pool(
        moments.of_single_samples(columns, columns), np.zeros(50, int), 1
    )
    cycle = Blocks(np.zeros(1, int), 1)
    arguments = parts.take(..., 0), parts.take(..., 1), cycle, sums
    result = mapped(lambda *x: _ensemble_sums.karspeck_from_sums(*x, True), *arguments)
    expected = estimate.karspeck(observed, members, remove_mean=True)
    assert_allclose(np.ravel(result.estimate[:4]), expected[:4])

    shared = rng.normal(size=400).repeat(5)
    profiles = moments.pool(
        moments.of_single_samples(shared, shared), np.arange(2000) // 5, 400
    )
    alike = mapped(
        _ensemble_sums.rows_per_sample, profiles, Blocks(np.zeros(400, int), 1)
    )
    assert_allclose(alike, 5, rtol=0.02)


def test_desroziers_ivanov_is_the_cost_tests_factor():
    before = np.random.default_rng(0).normal(size=40)
    after, influence = before / 4, np.full(40, 0.75)
    pairs = (
        (before, before),
        (after, before),
        (after, after),
        (after, after),
        (influence,) * 2,
    )
    parts = _scaled.ScaledProducts(
        *(moments.of_single_samples(*pair) for pair in pairs)
    )
    blocks = Blocks(np.zeros(40, int), 1)
    result = mapped(lambda *x: _scaled.factors_from_moments(*x, False), parts, blocks)
    expected = estimate.cost_test(np.full(40, 3.0), np.arange(40), before, 1.0)
    assert_allclose(result.ivanov.variance, expected.observation.value)
    assert_allclose(result.cost_ratio.variance, expected.total.value)
    assert_allclose(result.signal_freedom, expected.freedom)


def test_what_the_periods_hold_within_them():
    scatter = mapped(_within_periods.box_scatter, 80.0, 40.0, 50.0)
    assert_allclose(scatter[2:4], 80 / stats.chi2.ppf([0.975, 0.025], 40), rtol=1e-4)
    within = _within_periods.WithinPeriods(1.0, 0.0, 100.0, 0.9)
    single = mapped(
        _within_periods.error_of_one_observation,
        interval(0.1, 0.05, 0.2),
        within,
        2.0,
        1000.0,
    )
    assert_allclose([single.variance, single.low, single.high], [1, 0.95, 1.1])


def test_signs_of_trouble():
    steady = np.r_[np.random.default_rng(0).chisquare(200, 24) / 200, [np.nan] * 8]
    spin_up = steady * np.where(np.arange(32) < 3, 2, 1)
    is_drifting = jax.jit(jax.vmap(_doubts.is_drifting))(np.array([steady, spin_up]))
    assert is_drifting.tolist() == [False, True]
    assert mapped(_doubts.is_biased, moments.Moments(100.0, 1.0, 1.0, 100.0), 1.0, 0.0)
    assert not mapped(
        _doubts.is_biased, moments.Moments(100.0, 1.0, 1.0, 100.0), 1.0, 50.0
    )
    assert mapped(_doubts.has_gross_values, np.array([3, 300]), 1000).tolist() == [
        False,
        True,
    ]
