"""The fit of a mapping model, on simulated fields whose parameters are known."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import covariance, geometry, mapping

GRID = geometry.Grid.cartesian(np.arange(36.0), np.arange(24.0))
X = np.broadcast_to(GRID.axes[0], GRID.shape)
ROWS = 900


def simulated(seed, *, length=4.0, variance=1.0, noise=0.05, count=ROWS):
    """Return a field, and data of which only the first `count` rows have values."""
    rng = np.random.default_rng(seed)
    B = covariance.Diva(GRID, length=length, variance=variance * np.ones(GRID.shape))
    field = 10 + np.asarray(B.sqrt(rng.normal(size=B.control_shape)))
    H = GRID.interpolation(rng.uniform(0, 35, ROWS), rng.uniform(0, 23, ROWS))
    errors = rng.normal(size=ROWS) * np.sqrt(H.apply(noise * np.ones(GRID.shape)))
    values = np.where(np.arange(ROWS) < count, H.apply(field) + errors, np.nan)
    return field, mapping.Data(H, values)


def scores(field, fit):
    maps = mapping.condition(mapping.Model(GRID), fit.parameters, fit.data).on_grid()
    return np.asarray((maps.analysis[0] - field) / np.sqrt(maps.error_variance[0]))


def test_a_stationary_field_gets_constants_and_errors_that_cover():
    trials = [simulated(seed) for seed in range(6)]
    fits = [mapping.fit(mapping.Model(GRID), data) for _, data in trials]
    assert all(fit.converged and not fit.variation.any() for fit in fits)
    for name, true in {"length": 4, "variance": 1, "noise": 0.05}.items():
        estimates = [fit.estimates[name] for fit in fits]
        assert sum(x.low < true < x.high for x in estimates) >= 5
    all_scores = [
        scores(field, fit) for (field, _), fit in zip(trials, fits, strict=True)
    ]
    assert 0.93 < np.mean(np.abs(all_scores) < 1.96) < 0.97


def test_a_variance_and_a_noise_that_vary_are_learnt():
    variance, noise = np.exp(2 * np.tanh((X - 18) / 6)), 0.02 * np.exp((18 - X) / 9)
    field, data = simulated(0, variance=variance, noise=noise)
    fit = mapping.fit(mapping.Model(GRID), data)
    assert (
        np.corrcoef(np.log(fit.parameters.noise).ravel(), np.log(noise).ravel())[0, 1]
        > 0.9
    )
    west, east = (
        np.mean(fit.parameters.variance[:, part])
        for part in (slice(9), slice(27, None))
    )
    assert 15 < east / west < 150  # The truth is 50.
    for part in np.split(scores(field, fit), 2, axis=1):
        assert 0.75 < part.std() < 1.25


def test_a_field_that_is_stretched_alike_everywhere_gets_its_two_lengths():
    _, data = simulated(0, length=(9.0, 3.0))
    along_x, along_y = mapping.fit(mapping.Model(GRID), data).parameters.length
    assert 2 < np.median(along_x / along_y) < 4  # The truth is 3.


@pytest.mark.slow
def test_stationary_currents_get_constants_and_errors_that_cover():
    grid = geometry.Grid.cartesian(np.arange(26.0), np.arange(28.0))
    model = mapping.Model(grid, quantity="vector")
    unobserved = mapping.Parameters(10.0, 1.0, 1e9, divergent_share=0.02)
    is_covered = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        H = grid.interpolation(*np.tile(rng.uniform(0.5, 24.5, (2, 400)), 2))
        places = mapping.Places(H, bearing=np.repeat([90.0, 0], 400))
        empty = mapping.condition(
            model, unobserved, mapping.Data(places, np.zeros(800))
        )
        factor = empty.system.factor
        fields = factor.colour(rng.normal(size=factor.noise_size))
        state = empty.state._replace(fields=fields)
        speeds = empty.prior.design(places).apply(state) + rng.normal(0, 0.07**0.5, 800)

        fit = mapping.fit(model, mapping.Data(places, speeds), inflate=False)
        assert not fit.variation.any()
        maps = mapping.condition(model, fit.parameters, fit.data).on_grid()
        misses = maps.analysis - empty.prior.maps(state, np.zeros(1, int)).analysis
        is_covered.append(np.abs(misses) < 1.96 * np.sqrt(maps.error_variance))
    assert 0.92 < np.mean(is_covered) < 0.98


def test_doubt_about_the_parameters_widens_the_errors_of_few_data():
    inflations = [
        np.mean(
            mapping.fit(
                mapping.Model(GRID), simulated(0, count=count)[1]
            ).parameters.inflation
        )
        for count in (15, ROWS)
    ]
    assert inflations[0] > 1.15 > 1.03 > inflations[1] >= 1


def test_a_start_of_plain_numbers_leads_to_the_same_fit():
    model, data = mapping.Model(GRID), simulated(0)[1]
    starts = None, mapping.Parameters(6.0, 2.0, 0.1)
    noises = [
        mapping.fit(model, data, start=x).estimates["noise"].value for x in starts
    ]
    assert_allclose(*noises, rtol=0.05)


def test_what_is_given_is_held():
    fit = mapping.fit(
        mapping.Model(GRID), simulated(0)[1], length=(3.0, 5.0), noise=0.1
    )
    assert_allclose(
        [x.mean() for x in (*fit.parameters.length, fit.parameters.noise)], [3, 5, 0.1]
    )
    assert np.isnan(fit.estimates["noise"].low)
    assert fit.estimates["variance"].low > 0


@pytest.mark.slow
def test_a_fit_runs_under_jit_and_vmap():
    model, data = mapping.Model(GRID), simulated(0)[1]
    batch = np.array([data.values, 2 * data.values])

    def noise(values):
        return mapping.fit(model, data.replace(values=values)).estimates["noise"].value

    alone = noise(data.values)
    assert_allclose(jax.jit(jax.vmap(noise))(batch), [alone, 4 * alone], rtol=1e-5)


@pytest.mark.slow
def test_a_thinned_grid_gives_nearly_the_same_fit():
    field, data = simulated(0, length=8.0)
    fits = [mapping.fit(mapping.Model(GRID), data, stride=k) for k in (1, 2)]
    assert_allclose(*(fit.estimates["noise"].value for fit in fits), rtol=0.1)
    assert_allclose(*(scores(field, fit).std() for fit in fits), rtol=0.1)


def test_a_visit_is_the_robust_mean_of_its_samples():
    x = np.r_[5.1, 5.2, 5.15, 5.1, 5.2, 20, 99]
    visits = mapping.find_visits(GRID, x, np.full(7, 3.2), cruise=[0, 0, 0, 0, 1, 0, 0])
    assert_array_equal(visits.of_sample, [0, 0, 0, 0, 1, 2, -1])
    assert_array_equal(visits.site, [0, 0, 1])
    data = visits.data(GRID, [1.0, 1.2, 1.1, 900, 7, 8, 9], size=4)
    assert_allclose(data.values, [1.1, 7, 8, np.nan], atol=1e-3)
    assert_allclose(data.count, [3, 1, 1, 1], atol=1e-3)
    assert 0.01 < data.scatter[0] < 0.3
    assert_allclose(data.places.H.positions[:2, 0], 5.15)
