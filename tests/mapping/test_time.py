"""Models in time, against dense algebra and simulation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import k1

from jaxobs import geometry, mapping
from jaxobs.mapping import _prior, _series
from tests.dense import hessian_covariance

X, Y = np.arange(14.0), np.arange(12.0)
MASK = np.hypot(X[None] - 7, Y[:, None] - 6) > 1.2
GRID = geometry.Grid.cartesian(X, Y, mask=MASK)
PARAMETERS = mapping.Parameters(3.0, 1.3, 0.1, seasonal_share=0.7, time_length=20.0)
B = np.asarray(hessian_covariance(MASK, 1.0, 1.0, 3.0, 1.0))
B = 1.3 * B / np.sqrt(np.outer(np.diag(B), np.diag(B)))


def rows_at(times, seed=0):
    """Return data, and H as a matrix. The rows are on nodes."""
    rng = np.random.default_rng(seed)
    nodes = rng.integers(0, len(B), len(times))
    y, x = np.argwhere(MASK)[nodes].T
    places = mapping.Places(GRID.interpolation(1.0 * x, 1.0 * y), time=times)
    return mapping.Data(places, rng.normal(size=len(times))), np.eye(len(B))[nodes]


def exact(H, times, time, correlation=lambda lag: np.exp(-np.abs(lag) / 20)):
    """Return the rows' covariance, and that of the map at a time with them."""
    among = H @ B @ H.T * (0.3 + 0.7 * correlation(times[:, None] - times))
    return among + 0.1 * np.eye(len(H)), B @ H.T * (
        0.3 + 0.7 * correlation(times - time)
    )


def model_with(*knots, **options):
    timeline = mapping.Timeline(knots, **options)
    return mapping.Model(GRID, mean=False, edge="closed", timeline=timeline)


@pytest.mark.parametrize("period", [None, 50.0])
def test_rows_at_the_knots_give_the_exact_map(period):
    times = np.random.default_rng(1).choice([5.0, -7, 30], 60)
    data, H = rows_at(times)
    if period:
        C, with_map = exact(
            H, times, 5, lambda lag: np.cosh((25 - abs(lag)) / 20) / np.cosh(25 / 20)
        )
    else:
        C, with_map = exact(H, times, 5)
    maps = mapping.condition(
        model_with(5, -7, 30, period=period), PARAMETERS, data
    ).on_grid()
    gain = np.linalg.solve(C, with_map.T).T
    assert_allclose(maps.analysis[0][MASK], gain @ data.values, atol=1e-8)
    assert_allclose(
        maps.error_variance[0][MASK], np.diag(B - gain @ with_map.T), rtol=1e-7
    )


@pytest.mark.parametrize(("days", "spacing"), [(100, 7), (2000, 12)])
def test_a_window_is_nearly_exact_and_states_its_true_error(days, spacing):
    """The window's gain comes from its gradient, so its true error can be computed."""
    times = np.random.default_rng(2).uniform(-days / 2, days / 2, 400)
    (data, H), model = rows_at(times), model_with(0, -spacing, spacing)

    def mapped(values):
        maps = mapping.at_time(
            model, PARAMETERS, data.replace(values=values), 3.0
        ).on_grid()
        return maps.analysis[0][MASK], maps.error_variance[0][MASK]

    gain, stated = jax.jit(jax.jacrev(mapped, has_aux=True))(data.values)
    C, with_map = exact(H, times, 3.0)
    true = np.diag(B - 2 * gain @ with_map.T + gain @ C @ gain.T)
    least = np.diag(B - with_map @ np.linalg.solve(C, with_map.T))
    assert np.mean(true / least) ** 0.5 < 1.1
    assert 0.95 < np.sqrt(np.min(stated / true)) < np.sqrt(np.max(stated / true)) < 1.2


def test_a_trend_is_a_slope_at_every_node():
    times = np.random.default_rng(3).uniform(0, 3652.425, 1500)
    data, H = rows_at(times)
    slope = 0.05 + 0.1 * np.sin(X[None] / 5 + Y[:, None] / 7)[MASK]
    values = H @ slope * (times / 365.2425 - 5) + 3 * np.sin(
        2 * np.pi * times / 365.2425
    )
    parameters = PARAMETERS._replace(
        seasonal_share=0.01, noise=1e-3, cycle_variance=9.0
    )
    prior = _prior.make_prior(model_with(span=(0, 3652.425), trend=True), parameters)
    data = data.replace(values=values)
    squared = _series.make_squared_correlation(prior)
    crowding = _series.record_crowding(prior, squared, data)
    prior, data = _series.make_window(prior, squared, data, crowding, 0)
    maps = mapping.condition(prior.model, parameters, data).on_grid()
    assert_allclose(maps.analysis[0][MASK], slope, atol=0.01)


def test_the_fit_finds_the_time_length_and_the_lasting_share():
    rng = np.random.default_rng(4)
    times, (x, y) = rng.uniform(0, 400, 1500), rng.uniform(0, 29, (2, 1500))

    r = np.hypot(x[:, None] - x, y[:, None] - y).clip(1e-9) / 3
    C = 1.3 * r * k1(r) * (0.3 + 0.7 * np.exp(-np.abs(times[:, None] - times) / 20))
    values = 38 + np.linalg.cholesky(C + 0.1 * np.eye(1500)) @ rng.normal(size=1500)
    grid = geometry.Grid.cartesian(range(30), range(30))
    data = mapping.Data(mapping.Places(grid.interpolation(x, y), time=times), values)
    fit = mapping.fit(mapping.Model(grid, timeline=mapping.Timeline([0])), data)
    assert fit.converged
    assert not fit.variation.any()
    for name, truth in {
        "length": 3,
        "variance": 1.3,
        "noise": 0.1,
        "time_length": 20,
    }.items():
        estimate = fit.estimates[name]
        assert abs(estimate.value - truth) < 3 * estimate.standard_error < truth
    assert_allclose(fit.parameters.seasonal_share, 0.7, atol=0.2)


def test_bad_timelines():
    with pytest.raises(ValueError, match="needs `knots`"):
        mapping.Timeline()
    with pytest.raises(ValueError, match="for a scalar"):
        mapping.Model(GRID, quantity="pair", timeline=mapping.Timeline([0]))
    with pytest.raises(ValueError, match="has knots"):
        mapping.at_time(mapping.Model(GRID), PARAMETERS, rows_at(np.zeros(3))[0], 0.0)
