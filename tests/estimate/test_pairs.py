"""Binned covariances against every pair written out, and the models fitted to them."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit

import jaxobs
from experiments import desroziers_circle
from jaxobs import estimate
from jaxobs.estimate import Flag
from jaxobs.geometry import Pairs
from tests import dense

RNG = np.random.default_rng(0)


def arcs(lon, lat):
    lon, lat = np.radians([lon, lat])
    unit = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return 6371.009 * 2 * np.arcsin(dense.distances(unit) / 2)


@pytest.mark.parametrize("kind", ["plane", "sphere", "ring", "space"])
def test_bins_hold_exactly_the_pairs_in_range(kind):
    count, edges, options = 2500, np.array([0.01, 0.03, 0.1, 0.2]), {}
    points = RNG.random((count, {"ring": 1, "space": 3}.get(kind, 2))) ** 2
    apart = dense.distances(points)
    if kind == "ring":
        apart, options = np.minimum(apart, 1 - apart), {"period": 1.0}
    if kind == "sphere":
        points = points * [720, 180] - [360, 90]
        apart, edges, options = arcs(*points.T), 1e4 * edges, {"spherical": True}
    label, time, (a, b) = (
        RNG.integers(0, 3, count) // 2,
        RNG.random(count),
        RNG.normal(5, 1, (2, count)),
    )
    points[3, 0], a[5] = np.nan, np.nan
    pairs = Pairs(points, edges, within=label, time=time, max_lag=0.5, **options)
    distance, result = estimate.pair_covariance(pairs, a, b, remove_mean=True)

    known = ~np.isin(np.arange(count), [3, 5])
    a, b = (x - x[known].mean() for x in (a, b))
    near = (
        np.outer(known, known)
        & (label[:, None] == label)
        & (abs(time[:, None] - time) <= 0.5)
    )
    bins = [
        np.diag(known),
        *(near & (np.digitize(apart, edges) == k) for k in (1, 2, 3)),
    ]
    assert_array_equal(result.count * np.array([1, 2, 2, 2]), [x.sum() for x in bins])
    assert_allclose(
        result.covariance, [np.outer(a, b)[x].mean() for x in bins], atol=1e-12
    )
    assert_allclose(distance, [apart[x].mean() for x in bins], rtol=5e-3)


def test_gradient_of_a_bin_under_vmap():
    pairs = Pairs([0.0, 1.0, 2.0, 9.0], [0.5, 1.5])

    def neighbours(values):
        return estimate.pair_covariance(pairs, values).estimate.covariance[1]

    slopes = jax.jit(jax.vmap(jax.grad(neighbours)))(
        np.array([[1.0, 2, 4, 8], [0, 1, 0, 1]])
    )
    assert_allclose(slopes, [[1, 2.5, 1, 0], [0.5, 0, 0.5, 0]], atol=1e-12)


def circle(noise_length):
    """100 cycles on Desroziers' circle, with the lags 1 to 10."""
    total = desroziers_circle.gaussian(300) + 4 * desroziers_circle.gaussian(
        noise_length
    )
    departures = RNG.multivariate_normal(
        np.zeros(401), total, 100, method="cholesky"
    ).ravel()
    cycle, step = np.repeat(np.arange(100), 401), 40_000 / 401
    edges = step * np.arange(0.5, 11)
    pairs = Pairs(
        np.tile(step * np.arange(401), 100), edges, period=40_000, within=cycle
    )
    return estimate.hollingsworth_lonnberg(
        pairs, departures, correlation="gaussian", block=cycle
    )


def test_fit_on_the_circle_and_its_errors():
    result = circle(0)
    distance, binned = result.binned
    (variance, length), _ = curve_fit(
        lambda r, s, L: s * np.exp(-((r / L) ** 2) / 2),
        distance[1:],
        binned.covariance[1:],
        [1, 300],
    )
    three = result.observation, result.background, result.length
    assert_allclose(
        [x[0] for x in three],
        [binned.covariance[0] - variance, variance, length],
        rtol=1e-3,
    )
    assert_allclose([x.standard_error for x in three], [0.035, 0.033, 10], rtol=0.2)
    assert [x.flags for x in three] == [0, 0, 0]


def test_correlated_noise_passes_for_background_and_is_flagged():
    result = circle(200).observation
    assert result.variance < 0.2
    assert result.flags & Flag.SHAPES_ALIKE


def test_channels_share_one_length():
    points, B = RNG.uniform(0, 40, (1500, 2)), np.array([[1, 0.7], [0.7, 2]])
    R = np.array([[1, -0.4], [-0.4, 0.5]])
    root = np.linalg.cholesky(np.exp(-dense.distances(points) / 2))
    departures = root @ RNG.multivariate_normal(
        [0, 0], B, 1500
    ) + RNG.multivariate_normal([0, 0], R, 1500)
    departures[::9, 1] = np.nan
    result = estimate.hollingsworth_lonnberg_matrix(
        Pairs(points, np.linspace(0, 4, 9)), departures
    )
    for matrix, truth in ((result.observation, R), (result.background, B)):
        assert (abs(matrix.covariance - truth) < 3 * matrix.standard_error).all()
        assert (matrix.standard_error < 0.3).all()
    assert_allclose(result.length, 2, rtol=0.3)


def test_real_radiances(shared):
    expected = json.loads(
        (shared / "reference" / "departures_expected.json").read_text()
    )
    expected = expected["files"]["ioda/amsua_n19.nc4"]
    data = jaxobs.io.read_departures(
        shared / "data" / "departures" / "ioda" / "amsua_n19.nc4"
    )
    order = np.lexsort((data.channel, data.report)).reshape(-1, 15)
    departures = (data.observed - data.background).where(data.status == 0).values[order]
    matrix = estimate.desroziers_matrix(
        departures, departures, remove_mean=True
    ).observation
    assert_allclose(
        matrix.covariance, expected["omb_channel_covariance"]["matrix"], rtol=1e-6
    )
    assert_array_equal(matrix.count, expected["omb_channel_covariance"]["counts"])

    reports = data.isel(obs=order[:, 0])
    options = {
        "spherical": True,
        "time": reports.time.values.astype("M8[s]").astype(float),
        "max_lag": 1800,
    }
    edges = np.linspace(0, 1000, 11) * 6371.009 / 6371
    pairs = Pairs(np.c_[reports.longitude, reports.latitude], edges, **options)
    for channel, known in expected["pair_covariance"].items():
        result = estimate.pair_covariance(
            pairs, departures[:, int(channel) - 1], remove_mean=True
        )
        assert_array_equal(result.estimate.count[1:], known["pairs"])
        assert_allclose(
            result.estimate.covariance,
            [known["variance"], *known["covariance"]],
            rtol=1e-6,
        )
    for channel, std in {6: 0.13, 7: 0.27, 8: 0.40, 9: 0.14}.items():
        result = estimate.hollingsworth_lonnberg(
            pairs, departures[:, channel - 1], remove_mean=True
        )
        assert_allclose(result.models.observation.variance[0] ** 0.5, std, atol=0.007)
    assert result.model_spread > result.models.observation.standard_error.max()


def test_real_winds(shared):
    expected = json.loads(
        (shared / "reference" / "departures_expected.json").read_text()
    )
    data = jaxobs.io.read_departures(
        shared / "data" / "departures" / "ioda" / "scatwind.nc4"
    )
    for name, known in expected["files"]["ioda/scatwind.nc4"][
        "pair_covariance"
    ].items():
        rows = data.isel(obs=(data.type == name) & (data.status == 0))
        options = {
            "spherical": True,
            "time": rows.time.values.astype("M8[s]").astype(float),
            "max_lag": 1800,
        }
        edges = np.array(known["edges_km"]) * 6371.009 / 6371
        pairs = Pairs(np.c_[rows.longitude, rows.latitude], edges, **options)
        result = estimate.pair_covariance(
            pairs, (rows.observed - rows.background).values, remove_mean=True
        )
        assert_array_equal(result.estimate.count[1:], known["pairs"])
        assert_allclose(result.estimate.covariance[1:], known["covariance"], rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([0, 1], [1, 0]), {}, "ascend"),
        (([[0, 100]], [0, 1]), {"spherical": True}, "lon, lat"),
        (([0, 1], [0, 1]), {"time": [0, 1]}, "both"),
        (([0, 1], [0, 1]), {"within": [0]}, "need shape"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        Pairs(*arguments, **options)
