"""Beckers' error fields against known values and dense algebra, with several tools."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxobs import covariance as cov
from jaxobs.analysis import (
    almost_exact_gain,
    analyse,
    error_field,
    error_scores,
    pseudo_points,
    randomised,
)
from jaxobs.geometry import Grid
from tests import dense

KEY, FACTOR = jax.random.key(0), 1.70677
CORRELATED = np.array([[1, 0.4, 0], [0.4, 0.5, 0], [0, 0, 0.25]])


def open_plane(points, H, noise):
    """The exact, poor man's and clever poor man's errors, with the paper's L'."""
    B, short = (cov.Kernel(points, length=L) for L in (1.0, 1 / FACTOR))
    run = functools.partial(error_field, B, H, np.zeros(len(H)), noise, shortened=short)
    return np.array([run(method=name).variance for name in ("exact", "poor", "clever")])


def test_one_datum():
    expected = [
        [0.5, 0.657025352, 0.818853843, 0.960875070],
        [0.5, 0.585889720, 0.699046385, 0.860134118],
        [0.5, 0.667266421, 0.822992054, 0.958004278],
    ]
    points = [0, 0.5, 1, 2]
    assert_allclose(open_plane(points, [0], 1.0), expected, atol=1e-9)
    # With the correlation squared exactly, the clever error is exact, at any variance.
    variance = np.array([4.0, 1, 2, 3])
    B = cov.Kernel(points, length=1.0, variance=variance)
    clever = error_field(B, [0], [0.0], 4.0, method="clever")
    assert_allclose(clever.relative_variance, expected[0])
    assert_allclose(clever.variance, variance * expected[0])


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        (np.diag(CORRELATED), [0.488750138, 0.211104756, 0.405216343]),
        (cov.Matrix(CORRELATED), [0.544278822, 0.278395599, 0.478613435]),
    ],
)
def test_three_data(noise, expected):
    actual = open_plane([[0, 0], [1, 0], [0, 2], [0.5, 0.5]], [0, 1, 2], noise)
    assert_allclose(actual[:, 3], expected, atol=1e-9)


RNG, COUNT = np.random.default_rng(0), 12
GRID = Grid.cartesian(np.arange(15.0), np.arange(12.0))
X, Y = RNG.permutation(np.argwhere(np.ones((7, 8))))[:COUNT].T * 1.0
GAPS, CRUISE = np.where(np.arange(COUNT) == 3, np.nan, 0), np.arange(COUNT) % 2
NODES = np.argwhere(GRID.mask)[:, ::-1] * 1.0
DENSE_H = dense.bilinear(np.asarray(GRID.mask), 1, 1, X, Y)
DENSE_R = 0.3 * np.eye(COUNT) + 0.2 * (CRUISE[:, None] == CRUISE)
DENSE_B, USED = 2 * dense.bessel(dense.distances(NODES) / 3), np.isfinite(GAPS)
KEPT = DENSE_H[USED], GAPS[USED], DENSE_R[np.ix_(USED, USED)]
EXACT = np.diag(dense.posterior(DENSE_B, *KEPT).covariance).reshape(GRID.shape)
POINTS = pseudo_points(GRID, KEY, length=3.0)


def arguments(length=3.0):
    B = cov.Kernel(GRID, length=length, variance=2.0)
    return B, GRID.interpolation(X, Y), GAPS, cov.Matrix(DENSE_R)


def compiled(method, **options):
    return jax.jit(lambda *four: error_field(*four, method=method, key=KEY, **options))(
        *arguments()
    )


@pytest.mark.parametrize("solve_per", ["node", "observation"])
@pytest.mark.parametrize("method", ["exact", "hybrid"])
def test_exact_and_hybrid_agree_in_open_water(method, solve_per):
    actual = compiled(method, solve_per=solve_per)
    assert_allclose(actual.variance, EXACT)
    assert_allclose(actual.relative_variance, EXACT / 2)
    assert actual.solves == 1 + (EXACT.size if solve_per == "node" else COUNT)


def test_hybrid_with_a_correlation_given():
    _, *three = arguments()
    B = cov.LowRank(np.linalg.cholesky(DENSE_B).T.reshape(-1, *GRID.shape))
    actual = error_field(B, *three, method="hybrid", correlation="diva", length=3.0)
    assert_allclose(actual.variance, EXACT, rtol=1e-6)


def test_almost_exact_is_exact_at_its_points_and_close_between():
    actual = compiled("almost-exact", points=POINTS, gridding_noise=1e-9).variance
    assert_allclose(actual.ravel()[POINTS], EXACT.ravel()[POINTS], rtol=1e-6)
    assert_allclose(KEPT[0] @ actual.ravel(), KEPT[0] @ EXACT.ravel(), rtol=1e-6)
    fewer = compiled("almost-exact", points=POINTS, data_fraction=0.5)
    assert fewer.solves == 2 + POINTS.size + COUNT // 2
    assert error_scores(actual, EXACT)[0] < error_scores(fewer.variance, EXACT)[0] < 5


def test_almost_exact_from_data_on_nodes_alone():
    B, _, gaps, R = arguments()
    nodes = DENSE_H.argmax(axis=1)
    options = {"method": "almost-exact", "points": [], "gridding_noise": 1e-9}
    actual = error_field(B, nodes, gaps, R, **options).variance
    assert_allclose(actual.ravel()[nodes[USED]], EXACT.ravel()[nodes[USED]], rtol=1e-6)


def test_lanczos_falls_to_the_exact_error_from_above():
    few, more, all_ = (compiled("lanczos", samples=n).variance for n in (3, 7, 100))
    assert (few >= more - 1e-12).all()
    assert (more > EXACT).all()
    assert_allclose(all_, EXACT)


def test_randomised_intervals_cover_the_truth():
    signal = KEPT[0] @ DENSE_B @ KEPT[0].T
    influence = np.full(COUNT, np.nan)
    influence[USED] = np.diag(signal @ np.linalg.inv(signal + KEPT[2]))
    for of, truth in (("influence", influence), ("error", EXACT)):
        run = jax.vmap(
            lambda key, of=of: randomised(*arguments(), key, of=of, samples=60)
        )
        trace, diagonal = jax.jit(run)(jax.random.split(KEY, 100))
        known, total = np.isfinite(truth), np.nansum(truth)
        covered = (diagonal.low < truth[None]) & (truth[None] < diagonal.high)
        assert 0.92 < covered[:, known].mean() < 0.97
        assert 0.88 <= ((trace.low < total) & (total < trace.high)).mean() < 1
        assert_allclose(trace.value.mean(), total, rtol=0.02)


def numpy_tool(B, H, departures, noise):
    """Someone else's optimal interpolation, which JAX cannot trace."""
    numpy_tool.calls += 1
    used, apart = np.isfinite(departures), dense.distances(NODES) / float(B.length[0])
    rows = dense.bilinear(np.asarray(GRID.mask), 1, 1, *np.asarray(H.positions).T)
    R = np.asarray(noise.matrix) if isinstance(noise, cov.Matrix) else np.diag(noise)
    four = 2 * dense.bessel(apart), rows[used], np.asarray(departures)[used]
    return dense.posterior(*four, R[np.ix_(used, used)]).increment.reshape(GRID.shape)


@pytest.mark.parametrize("method", ["exact", "clever", "almost-exact", "randomised"])
def test_a_tool_of_ones_own(method):
    short = cov.Kernel(GRID, length=3 / FACTOR, variance=2.0)
    options, numpy_tool.calls = {"shortened": short, "points": POINTS, "samples": 5}, 0
    actual = error_field(
        *arguments(), method=method, key=KEY, tool=numpy_tool, **options
    )
    assert actual.solves == numpy_tool.calls
    traced = compiled(method, tool=lambda *four: analyse(*four).increment, **options)
    assert_allclose(actual.variance, traced.variance)


@pytest.mark.parametrize("method", ["hybrid", "clever", "almost-exact", "lanczos"])
def test_gradient_under_vmap(method):
    def mean(length):
        options = {"key": KEY, "points": POINTS, "samples": 4}
        return error_field(*arguments(length), method=method, **options).variance.mean()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(
        3 + np.array([-1e-5, 0, 1e-5])
    )
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-5, rtol=1e-5)


def test_layers_and_a_function_as_observation_operator():
    horizontal = cov.RecursiveFilter(GRID, length=3.0)
    B = cov.Layered(horizontal, [[1, 0.7], [0.7, 1]], std=[2.0, 0.5])
    H = GRID.interpolation(X, Y)
    four = B, lambda x: H.apply(x[0]), GAPS, 2.0
    exact = analyse(*four).relative_error_variance()
    actual = error_field(*four, method="almost-exact", key=KEY, alpha=2.0)
    assert error_scores(actual.relative_variance, exact)[0] < 2


def test_pseudo_points_cover_the_sea_and_the_coast():
    x, y = np.meshgrid(np.arange(120.0), np.arange(80.0))
    sea = np.hypot(x - 40, y - 40) > 25
    grid, places = Grid.cartesian(x[0], y[:, 0], mask=sea), np.c_[x.ravel(), y.ravel()]
    inner = pseudo_points(grid, KEY, length=20.0, alpha=2, coast=False)
    assert inner.size == round(sea.sum() / 100)
    assert dense.distances(places[sea.ravel()], places[inner]).min(axis=1).max() < 20
    extra = np.setdiff1d(pseudo_points(grid, KEY, length=20.0, alpha=2), inner)
    assert sea.ravel()[np.r_[inner, extra]].all()
    assert (dense.distances(places[extra]) + 99 * np.eye(extra.size)).min() > 10
    island = places[(sea & (np.hypot(x - 40, y - 40) < 25.5)).ravel()]
    assert dense.distances(island, places[extra]).min(axis=1).max() <= 10


def test_scores_and_gain():
    exact = np.array([0.5, 1.0, 3.0, np.nan])
    percent, masked = error_scores([0.5, 1.1, 0.9, 7], exact, background_variance=2)
    assert_allclose(percent, 100 * np.sqrt((0.1**2 + 2.1**2) / 10.25))
    assert masked == 2
    assert_allclose(
        almost_exact_gain(8, 3, alpha=2, data_fraction=0.5, dimensions=3), 512 / 9.5
    )


def test_negative_variances_are_kept_and_counted():
    B = cov.Kernel([0, 0.5, 1], length=1.0)
    actual = error_field(B, [0, 2], [0, 0], 1e-3, method="poor")
    assert actual.negative == 1
    assert actual.variance[1] < 0


def test_a_failed_solve_is_raised_or_flagged():
    tool = functools.partial(analyse, solver="3dvar", max_iterations=2)
    with pytest.raises(ValueError, match="did not converge"):
        error_field(*arguments(), method="exact", tool=tool)
    actual = compiled("almost-exact", tool=tool, points=POINTS)
    assert not actual.valid
    assert np.isnan(actual.variance).all()


@pytest.mark.parametrize(
    ("H", "options", "error", "message"),
    [
        ([0], {"method": "best"}, ValueError, "must be one of"),
        ([0], {"method": "lanczos"}, ValueError, "needs a `key`"),
        ([0], {"method": "hybrid"}, TypeError, "observations' positions"),
        ([0], {"method": "clever"}, TypeError, "cannot shorten itself"),
        ([0], {"method": "almost-exact", "key": KEY}, TypeError, "Give `points`"),
        ([0], {"method": "almost-exact", "points": [2]}, ValueError, "from 0 to 1"),
        (lambda x: jnp.sin(x[:1]), {"method": "poor"}, ValueError, "must be linear"),
        (
            [0],
            {"method": "poor", "tool": lambda *_: 0.0},
            ValueError,
            "tool's increment",
        ),
    ],
)
def test_bad_input(H, options, error, message):
    with pytest.raises(error, match=message):
        error_field(cov.Propagated([1.0, 2.0], np.eye(2)), H, [0.0], 1.0, **options)
