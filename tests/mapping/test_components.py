"""Two variables, currents, means and draws, against dense algebra and formulas."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import k1

from jaxobs import geometry, mapping
from tests.dense import hessian_covariance
from tests.geometry.turned import turned
from tests.mapping.slopes import fitted_and_automatic_slopes

X, Y = np.arange(9.0), np.arange(7.0)
MASK = np.hypot(X[None] - 4, Y[:, None] - 3) > 1.2
GRID = geometry.Grid.cartesian(X, Y, mask=MASK)
RNG, ROWS = np.random.default_rng(0), 40
H = GRID.interpolation(RNG.uniform(0, 8, ROWS), RNG.choice([0.3, 1.2, 4.9, 5.6], ROWS))
SEASON, COMPONENT, CRUISE = RNG.integers(0, 2, (3, ROWS))
PLACES = mapping.Places(
    H, season=SEASON, component=COMPONENT, cruise=CRUISE + 2 * COMPONENT
)
DATA = mapping.Data(PLACES, RNG.normal(15 + 20 * COMPONENT))
PAIR = mapping.Parameters(2.5, 1.3, 0.2, 0.15, 2.0, seasonal_share=0.35)._replace(
    correlation=-0.7, variance_ratio=0.3, noise_ratio=0.5, offset_ratio=2.0
)


def pair_model(**options):
    return mapping.Model(
        GRID, seasons=2, cruises=4, quantity="pair", edge="closed", **options
    )


@pytest.fixture(scope="module")
def cokriged():
    """Return the posterior mean and covariance, on (season, variable, sea node)."""
    p, same = PAIR, np.eye(2)
    B = np.asarray(hessian_covariance(MASK, 1.0, 1.0, p.length, 1.0))
    B = p.variance * B / np.sqrt(np.outer(np.diag(B), np.diag(B)))
    cross = p.correlation * p.variance_ratio**0.5
    variables = np.array([[1, cross], [cross, p.variance_ratio]])
    maps = np.kron(
        1 - p.seasonal_share + p.seasonal_share * same, np.kron(variables, B)
    )
    maps += np.kron(same, np.kron(variables * same, p.mean_variance * np.ones_like(B)))
    flat = np.tile(np.repeat(same, len(B), axis=0), (2, 1))
    nodes = np.eye(MASK.size)[MASK.ravel()].reshape(-1, *MASK.shape)
    seen = (
        np.eye(4)[2 * SEASON + COMPONENT][:, :, None]
        * np.array(list(map(H.apply, nodes))).T[:, None]
    )
    seen, cruise = seen.reshape(ROWS, -1), np.asarray(PLACES.cruise)
    C = seen @ maps @ seen.T + np.diag(p.noise * p.noise_ratio**COMPONENT)
    C += p.offset_variance * p.offset_ratio**COMPONENT * (cruise[:, None] == cruise)
    border = np.block([[C, seen @ flat], [(seen @ flat).T, 0 * same]])
    with_maps = np.c_[maps @ seen.T, flat]
    gain = np.linalg.solve(border, with_maps.T).T
    return gain[:, :ROWS] @ np.asarray(DATA.values), maps - gain @ with_maps.T


@pytest.fixture(scope="module")
def posterior():
    return mapping.condition(pair_model(), PAIR, DATA)


def test_two_variables_are_cokriged(posterior, cokriged):
    maps = posterior.on_grid()
    assert_allclose(maps.analysis[:, MASK].ravel(), cokriged[0], rtol=1e-9)
    assert_allclose(
        maps.error_variance[:, MASK].ravel(), np.diag(cokriged[1]), rtol=1e-7
    )


def test_regional_means_and_their_errors(posterior, cokriged):
    regions = np.array([np.ones(MASK.shape), (X[None] < 3) * (1 + Y[:, None])])
    weights = np.kron(
        np.eye(4), regions[:, MASK] / regions[:, MASK].sum(1, keepdims=True)
    )
    means, variances = posterior.average(regions)
    assert_allclose(means.ravel(), weights @ cokriged[0])
    assert_allclose(variances.ravel(), np.diag(weights @ cokriged[1] @ weights.T))


def test_draws_have_the_posteriors_covariance(posterior, cokriged):
    draws = jax.vmap(posterior.draw)(jax.random.split(jax.random.key(0), 3000))
    errors = np.asarray(draws)[:, :, MASK].reshape(3000, -1) - cokriged[0]
    stds = np.sqrt(np.diag(cokriged[1]))
    assert_allclose(
        (errors.T @ errors / 3000 - cokriged[1]) / np.outer(stds, stds), 0, atol=0.11
    )


@pytest.mark.parametrize("quantity", ["pair", "vector"])
def test_the_fits_slope_is_the_likelihoods(quantity):
    model, data = pair_model(uniform=False), DATA
    if quantity == "vector":
        model = mapping.Model(GRID, quantity="vector")
        data = mapping.Data(
            mapping.Places(H, bearing=RNG.uniform(0, 360, ROWS)), RNG.normal(size=ROWS)
        )
    slopes = fitted_and_automatic_slopes(model, data, stationary=True)
    assert_allclose(*slopes, rtol=1e-5, atol=1e-6)


def after_one_speed(grid, position, bearing, length, divergent):
    """Return the maps after a speed of 1 that is all but noise, times that noise."""
    data = mapping.Data(
        mapping.Places(grid.interpolation(*position), bearing=bearing), [1e6]
    )
    parameters = mapping.Parameters(length, 2.0, 1e6, divergent_share=divergent)
    return mapping.condition(
        mapping.Model(grid, quantity="vector"), parameters, data
    ).on_grid()


def test_currents_have_their_covariance_in_open_water():
    grid, r = (
        geometry.Grid.cartesian(np.arange(45.0), np.arange(45.0)),
        np.arange(4, 16) - 0.5,
    )
    for divergent, along in ((0.0, np.s_[22, 26:38]), (1.0, np.s_[26:38, 22])):
        # A curl is so correlated along the flow, and a gradient across it.
        maps = after_one_speed(grid, ([22.5], [22.5]), 90.0, 6.0, divergent)
        distance = np.hypot(r, 0.5) / 6
        assert_allclose(maps.analysis[0][along], 2 * distance * k1(distance), atol=0.06)
        assert_allclose(maps.background_variance[:, 22, 22], 2, rtol=0.06)


def test_currents_run_along_a_slanting_coast_and_not_through_it():
    x, y = np.meshgrid(np.arange(45.0), np.arange(45.0))
    offshore = (y - 10 - 0.4 * x) / np.hypot(1, 0.4)
    grid = geometry.Grid.cartesian(x[0], y[:, 0], mask=offshore > 0)
    east, north = np.asarray(
        after_one_speed(grid, ([16.0], [21.4]), 30.0, 6.0, 0.3).analysis
    )
    along, across = (east + 0.4 * north) / 1.077, (north - 0.4 * east) / 1.077
    is_coastal = (offshore > 0) & (offshore < 0.5)
    assert np.abs(across[is_coastal]).max() < 0.12 * np.nanmax(np.abs(across))
    assert np.abs(along[is_coastal]).max() > 0.3 * np.nanmax(np.abs(along))


def test_currents_on_a_turned_grid_point_the_same_way():
    lon, lat = np.linspace(-2, 2, 25), np.linspace(2, -2, 25)
    grids = (
        geometry.Grid.spherical(lon, lat),
        geometry.Grid.curvilinear(*turned(*np.meshgrid(lon, lat), 0, 90)),
    )
    straight, curved = (
        after_one_speed(x, ([0.08], [0.08]), 60.0, 80.0, 0.3).analysis for x in grids
    )
    assert_allclose(np.rot90(curved, 1, (1, 2)), straight, atol=0.01)


def test_an_islet_does_not_stall_a_broad_current():
    axis, sea = np.arange(45.0), np.ones((45, 45), bool)
    sea[22, 24] = False
    grids = (geometry.Grid.cartesian(axis, axis, mask=x) for x in (sea, None))
    beside, clear = (
        after_one_speed(x, ([15.5], [22.5]), 90.0, 12.0, 0.2) for x in grids
    )
    assert_allclose(beside.analysis[:, sea], clear.analysis[:, sea], atol=0.02)
