"""The mapping model's posterior and likelihood, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxobs import analysis, covariance, geometry, mapping
from jaxobs.mapping import _in_turn, _prior
from jaxobs.mapping._seasons import one_anomaly, one_map
from tests.dense import hessian_covariance
from tests.mapping.slopes import fitted_and_automatic_slopes

X, Y = np.arange(9.0), np.arange(7.0)
MASK = np.hypot(X[None] - 4, Y[:, None] - 3) > 1.2
GRID = geometry.Grid.cartesian(X, Y, mask=MASK)
ROWS, SEASONS, CRUISES = 40, 3, 5
PARAMETERS = mapping.Parameters(2.5, 1.3, 0.2, 0.15, 2.0, 0.7, 0.35, 0.4)
COVARIATE = np.sin(X[None] / 2) + Y[:, None] / 5


def observations():
    """Rows 0 to 2 share a site, row 3 is missing, and rows 4 and 5 are in no cruise."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 8, ROWS), rng.choice([0.3, 1.2, 4.9, 5.6], ROWS)
    season, cruise = rng.integers(0, SEASONS, ROWS), rng.integers(0, CRUISES, ROWS)
    site, values = np.arange(ROWS), rng.normal(38, 1, ROWS)
    x[:3], y[:3], season[:3], site[:3], cruise[4:6], values[3] = 2, 1, 1, 0, -1, np.nan
    places = mapping.Places(
        GRID.interpolation(x, y),
        season=season,
        cruise=cruise,
        phase=rng.uniform(-0.5, 0.5, ROWS),
    )
    count = rng.choice([1.0, 1, 4], ROWS)
    return mapping.Data(
        places,
        values,
        weights=rng.uniform(0.2, 1.2, ROWS),
        site=site,
        count=count,
        scatter=0.3,
    )


DATA = observations()


def full_model(**options):
    usual = {"seasons": SEASONS, "cruises": CRUISES, "covariates": COVARIATE[None]}
    return mapping.Model(GRID, edge="closed", trend=11, rates=True, **usual | options)


def dense(model, parameters, data):
    """Return what universal kriging gives, for the sum of the components."""
    p, used = parameters, np.isfinite(data.values)
    B = np.asarray(hessian_covariance(MASK, 1.0, 1.0, p.length, 1.0))
    B = p.variance * B / np.sqrt(np.outer(np.diag(B), np.diag(B)))
    same = np.eye(SEASONS)
    trends = np.asarray(model.trends)[:, MASK]
    maps = np.kron(1 - p.seasonal_share + p.seasonal_share * same, B)
    maps += np.kron(same, p.mean_variance * np.ones_like(B))
    maps += np.kron(np.ones_like(same), p.trend_variance * trends.T @ trends)
    flat = np.tile(np.c_[np.ones(MASK.sum()), COVARIATE[MASK]], (SEASONS, 1))

    nodes = np.eye(MASK.size)[MASK.ravel()].reshape(-1, *MASK.shape)
    H = np.array([data.places.H.apply(node) for node in nodes]).T
    H = (same[np.asarray(data.places.season)][:, :, None] * H[:, None]).reshape(
        ROWS, -1
    )
    cruise, site, count = map(np.asarray, (data.places.cruise, data.site, data.count))
    shares = site[:, None] == site
    is_shared = shares.sum(axis=1) > 1
    within = (4 * p.noise * (1 - p.site_share) + 0.3 * (count - 1)) / (3 + count)
    nominal = within / count + p.noise * p.site_share * ~is_shared
    nominal += p.offset_variance * (cruise < 0)
    R = np.diag(nominal / np.asarray(data.weights))
    R += p.noise * p.site_share * (shares & is_shared[:, None])
    R += p.offset_variance * ((cruise[:, None] == cruise) & (cruise >= 0)[:, None])
    by_rate = same[np.asarray(data.places.season)] * data.places.phase[:, None]
    R += p.mean_variance * np.asarray(by_rate @ by_rate.T)

    H, y = H[used], np.asarray(data.values)[used]
    C, Z = H @ maps @ H.T + R[np.ix_(used, used)], H @ flat
    inverse = np.linalg.inv(C)
    of_flat = np.linalg.inv(Z.T @ inverse @ Z)
    effects = of_flat @ Z.T @ inverse @ y
    projected = inverse - inverse @ Z @ of_flat @ Z.T @ inverse
    left = flat - maps @ H.T @ inverse @ Z
    logs = np.linalg.slogdet(C)[1] - np.linalg.slogdet(of_flat)[1]
    return {
        "mean": flat @ effects + maps @ H.T @ projected @ y,
        "covariance": maps - maps @ H.T @ inverse @ H @ maps + left @ of_flat @ left.T,
        "slope": (effects[1], of_flat[1, 1] ** 0.5),
        "residual": projected @ y / np.diag(projected),
        "residual_variance": 1 / np.diag(projected),
        "log_likelihood": -(y @ projected @ y + logs + (y.size - 2) * np.log(2 * np.pi))
        / 2,
        "H": H,
    }


@pytest.fixture(scope="module")
def posterior():
    return mapping.condition(full_model(), PARAMETERS, DATA)


@pytest.fixture(scope="module")
def expected():
    return dense(full_model(), PARAMETERS, DATA)


def test_the_maps_and_their_errors(posterior, expected):
    maps = posterior.on_grid()
    assert_allclose(maps.analysis[:, MASK].ravel(), expected["mean"], rtol=1e-9)
    variances = np.diag(expected["covariance"])
    assert_allclose(maps.error_variance[:, MASK].ravel(), variances, rtol=1e-7)
    assert np.isnan(np.asarray(maps)[:, :, ~MASK]).all()
    slope = posterior.coefficients()
    assert_allclose([slope.value[0], slope.standard_error[0]], expected["slope"])


def test_predictions_at_places(posterior, expected):
    used, H = np.isfinite(DATA.values), expected["H"]
    prediction = posterior.at(mapping.Places(DATA.places.H, season=DATA.places.season))
    assert_allclose(prediction.analysis[used], H @ expected["mean"])
    assert_allclose(
        prediction.error_variance[used], np.diag(H @ expected["covariance"] @ H.T)
    )
    assert_allclose(
        [prediction.noise, prediction.offset_variance],
        np.outer([0.2, 0.15], np.ones(ROWS)),
    )


def test_leave_one_out_residuals(posterior, expected):
    rows, used = posterior.left_out(), np.isfinite(DATA.values)
    assert_allclose(rows.residual[used], expected["residual"], rtol=1e-6)
    variance = rows.variance + rows.noise / DATA.weights
    assert_allclose(variance[used], expected["residual_variance"], rtol=1e-6)
    assert np.isnan(rows.residual[3])


def test_the_likelihood_and_its_gradient():
    model, data = full_model(), DATA.replace(count=jnp.ones(ROWS))

    def likelihood(numbers):
        return mapping.condition(
            model, mapping.Parameters(*numbers), data
        ).log_likelihood()

    def of_dense(numbers):
        return dense(model, mapping.Parameters(*numbers), data)["log_likelihood"]

    numbers = np.array(PARAMETERS[:8])
    value, gradient = jax.jit(jax.value_and_grad(likelihood))(numbers)
    assert_allclose(value, of_dense(numbers))
    differences = [
        (of_dense(numbers + x) - of_dense(numbers - x)) / 2e-5 for x in 1e-5 * np.eye(8)
    ]
    assert_allclose(gradient, differences, rtol=1e-4, atol=1e-5)


def test_the_fits_slope_is_the_likelihoods():
    model = mapping.Model(GRID, seasons=SEASONS, cruises=CRUISES, uniform=False)
    slopes = fitted_and_automatic_slopes(model, DATA, stationary=False)
    assert_allclose(*slopes, rtol=1e-6, atol=1e-8)


def test_the_plainest_model_is_the_papers_analysis():
    model, H = mapping.Model(GRID, mean=False, uniform=False), DATA.places.H
    departures = np.array([DATA.values - 38, 38.5 - DATA.values])

    def maps(values):
        data = mapping.Data(H, values)
        return mapping.condition(
            model, mapping.Parameters(2.5, 1.3, 0.2), data
        ).on_grid()

    ours = jax.jit(jax.vmap(maps))(departures)
    B = covariance.Diva(GRID, length=2.5, variance=1.3)
    papers = analysis.analyse(B, H, departures[1], 0.2)
    assert_allclose(ours.analysis[1, 0], papers.increment, atol=1e-10)
    assert_allclose(ours.error_variance[1, 0], papers.error_variance())
    assert_allclose(ours.background_variance[1, 0], B.diagonal())


def test_more_offsets_than_one_sweep_takes(expected):
    maps = mapping.condition(full_model(cruises=40), PARAMETERS, DATA).on_grid()
    assert_allclose(
        maps.error_variance[:, MASK].ravel(), np.diag(expected["covariance"]), rtol=1e-7
    )


@pytest.mark.parametrize("mixing", [one_anomaly(SEASONS, 0), one_map(SEASONS, 0, 0.0)])
def test_a_season_in_its_turn_never_claims_too_much(mixing, expected):
    prior = _prior.make_prior(full_model(seasons=mixing), PARAMETERS)
    sums = _in_turn.covariance_sums(prior, DATA)
    prior, data = _in_turn.focus_on_season(prior, DATA, 1, sums, apart=False)
    maps = mapping.condition(prior.model, PARAMETERS, data).on_grid()
    exact = np.diag(expected["covariance"]).reshape(SEASONS, -1)[1]
    ratio = maps.error_variance[1][MASK] / exact
    assert 1 - 1e-9 < ratio.min() < np.median(ratio) < 1.4


def test_quantiles_of_gaussian_and_of_heavy_tailed_noise():
    levels, one = [0.025, 0.25, 0.5, 0.9], np.ones(1)
    prediction = mapping.Prediction(38 * one, 0.3 * one, one, 0.1 * one, 0.6 * one)
    quantiles = mapping.predictive_quantiles(prediction, PARAMETERS, levels)
    assert_allclose(quantiles[0], stats.norm.ppf(levels, 38), atol=1e-6)
    heavy = PARAMETERS._replace(tails=mapping.Tails(4.0))
    prediction = prediction._replace(
        error_variance=0 * one, offset_variance=0 * one, noise=4 * one
    )
    quantiles = mapping.predictive_quantiles(prediction, heavy, levels)
    assert_allclose(quantiles[0], stats.t.ppf(levels, 4, 38, 2), atol=0.005)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mapping.condition(mapping.Model(GRID), PARAMETERS, DATA), "`season`"),
        (
            lambda: mapping.condition(full_model(cruises=2), PARAMETERS, DATA),
            "`cruise`",
        ),
        (lambda: mapping.Data(DATA.places, np.ones(3)), "`values` must"),
        (lambda: mapping.Data(DATA.places, DATA.values, weights=0), "must be positive"),
        (lambda: mapping.Model(GRID, covariates=COVARIATE), "first axis"),
        (
            lambda: mapping.condition(
                full_model(), PARAMETERS._replace(length=-1.0), DATA
            ),
            "cannot be computed",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
