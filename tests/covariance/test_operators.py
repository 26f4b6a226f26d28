"""Every operator against its matrix, written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from jaxobs import covariance as cov
from jaxobs.covariance._observed import Observed
from jaxobs.covariance._operator import offers
from jaxobs.geometry import Grid
from tests import dense

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
MASK = RNG.random((6, 7)) < 0.85
GRID = Grid.cartesian(np.arange(7.0), 1.5 * np.arange(6), mask=MASK)
NODES = np.argwhere(MASK)[:, ::-1] * [1, 1.5]
FIELD = np.where(MASK, RNG.uniform(1, 2, MASK.shape), np.nan)
STD = np.sqrt(FIELD[MASK])
MEMBERS = np.where(MASK, RNG.normal(size=(5, *MASK.shape)), np.nan)
VERTICAL, BALANCE = np.array([[1, 0.6], [0.6, 1]]), np.array([[1, 0], [-0.7, 1]])

COUNT = 12
VARIANCE, TIME = RNG.uniform(0.5, 2, COUNT), RNG.uniform(0, 10, COUNT)
GROUP, CHANNEL = (
    np.array(list("abcabcabcaad")),
    np.array([0, 0, 3, 1, 2, 1, 2, 4, 0, 4, 3, 2]),
)
SAME = GROUP[:, None] == GROUP
CHANNELS = np.cov(RNG.normal(size=(5, 20)))
X, Y = (NODES[:COUNT] + RNG.uniform(0, 0.4, (COUNT, 2))).clip(0, 6).T


def gaussian(lengths=(0.9, 1.2)):
    return np.exp(-(dense.distances(NODES / lengths) ** 2) / 2)


def spectral(scale=1.0, variance=1.0):
    length = scale * jnp.array([0.9, 1.2])
    return cov.Spectral(GRID, length=length, variance=variance, correlation="gaussian")


def layered(scale=1.0, balance=BALANCE):
    std = jnp.sqrt(jnp.stack([FIELD, 4 * FIELD]))
    return cov.Layered(spectral(scale), VERTICAL, std=std, balance=balance)


def layered_matrix(power=1):
    left = np.kron(BALANCE, np.eye(len(STD))) * np.r_[STD, 2 * STD]
    return left @ np.kron(VERTICAL, gaussian()) ** power @ left.T


def spatial(scale=1.0):
    H = GRID.interpolation(X, Y)
    return cov.Spatial(spectral(scale), H, variance=VARIANCE, share=0.8)


def spatial_matrix():
    H = dense.bilinear(MASK, 1, 1.5, X, Y)
    shared = dense.correlations(H @ gaussian() @ H.T)
    return dense.scaled(0.8 * shared + 0.2 * np.eye(COUNT), np.sqrt(VARIANCE))


def truncated_matrix():
    values, vectors = np.linalg.eigh(dense.correlations(spatial_matrix()))
    values[:-4] = values[:-4].mean()
    return dense.scaled(vectors * values @ vectors.T, np.sqrt(VARIANCE))


def serial_matrix():
    shared = SAME * np.exp(-(((TIME[:, None] - TIME) / 3) ** 2))
    return dense.scaled(0.7 * shared + 0.3 * np.eye(COUNT), np.sqrt(VARIANCE))


def eof_matrix():
    values, vectors = np.linalg.eigh(np.cov(MEMBERS[:, MASK].T))
    return vectors[:, -2:] * values[-2:] @ vectors[:, -2:].T


# Each is built from one parameter, to be differentiated and batched.
BACKGROUNDS = {
    "kernel": (
        lambda s: cov.Kernel(GRID, length=(2 * s, 3.0), variance=FIELD),
        lambda: dense.scaled(dense.bessel(dense.distances(NODES / [2, 3])), STD),
    ),
    "spectral": (lambda s: spectral(s, FIELD), lambda: dense.scaled(gaussian(), STD)),
    "ensemble": (
        lambda s: cov.LowRank.from_ensemble(
            MEMBERS + (s - 1) * np.nan_to_num(MEMBERS) ** 2
        ),
        lambda: np.cov(MEMBERS[:, MASK].T),
    ),
    "eof": (
        lambda s: cov.LowRank.from_ensemble(
            MEMBERS + (s - 1) * np.nan_to_num(MEMBERS) ** 2, rank=2
        ),
        eof_matrix,
    ),
    "matrix": (lambda s: cov.Matrix(s * CHANNELS), lambda: CHANNELS),
    "layered": (layered, layered_matrix),
    "layered by a function": (
        lambda s: layered(balance=lambda x: x.at[1].add(-0.7 * s * x[0])),
        layered_matrix,
    ),
    "propagated": (
        lambda s: cov.Propagated(
            cov.Matrix(CHANNELS),
            lambda x: s * x[:2] ** 2,
            [1, 2],
            state=np.arange(1, 6),
        ),
        lambda: dense.scaled(CHANNELS[:2, :2], np.array([2, 4])) + np.diag([1, 2]),
    ),
}
OBSERVATIONS = {
    "offset": (
        lambda s: cov.SharedOffset(GROUP, variance=VARIANCE, offset_variance=3 * s),
        lambda: np.diag(VARIANCE) + 3 * SAME,
    ),
    "channels": (
        lambda s: cov.ChannelBlocks(s * CHANNELS, report=GROUP, channel=CHANNEL),
        lambda: SAME * CHANNELS[np.ix_(CHANNEL, CHANNEL)],
    ),
    "serial": (
        lambda s: cov.Serial(
            TIME, station=GROUP, variance=VARIANCE, timescale=3 * s, share=0.7
        ),
        serial_matrix,
    ),
    "spatial": (spatial, spatial_matrix),
    "truncated": (
        lambda s: cov.Truncated(spatial(s), KEY, rank=4, keep_trace=True),
        truncated_matrix,
    ),
}
ALL = BACKGROUNDS | OBSERVATIONS


def written_out(function, shape):
    size = np.prod(shape)
    return jax.vmap(function)(jnp.eye(size).reshape(size, *shape)).reshape(size, -1)


def matrix_of(C):
    full = np.asarray(jax.jit(lambda C: written_out(lambda x: C.apply(x), C.shape))(C))
    sea = ~np.isnan(full[0])
    return full[np.ix_(sea, sea)]


@pytest.mark.parametrize("name", ALL)
def test_against_its_matrix(name):
    build, expected = ALL[name][0], ALL[name][1]()
    used = np.arange(COUNT) % 5 != 1

    @jax.jit
    def parts(scale):
        C = build(scale)
        actual = {
            "apply": written_out(lambda x: C.apply(x), C.shape),
            "sqrt": written_out(lambda x: C.sqrt(x), C.control_shape),
            "diagonal": C.diagonal().ravel(),
            "valid": C.is_valid(),
        }
        if offers(C, "solve"):
            actual["solve"] = written_out(lambda x: C.solve(x), C.shape)
        if offers(C, "log_det"):
            actual["log_det"] = C.log_det()
        if name in OBSERVATIONS:
            actual["part"] = written_out(lambda x: Observed(C, used).solve(x), C.shape)
        return actual

    actual = jax.tree.map(np.asarray, parts(1.0))
    sea = ~np.isnan(actual["diagonal"])
    among, root = np.ix_(sea, sea), actual["sqrt"][:, sea]
    assert actual["valid"]
    assert np.isnan(actual["apply"][:, ~sea]).all()
    assert not actual["apply"][np.ix_(~sea, sea)].any()
    assert_allclose(actual["apply"][among], expected, atol=1e-8)
    assert_allclose(root.T @ root, expected, atol=1e-8)
    assert_allclose(actual["diagonal"][sea], np.diag(expected), atol=1e-8)
    if "solve" in actual:
        assert_allclose(actual["solve"][among], np.linalg.inv(expected), atol=1e-7)
    if "log_det" in actual:
        assert_allclose(actual["log_det"], np.linalg.slogdet(expected)[1])
    if "part" in actual:
        kept = np.ix_(used, used)
        assert_allclose(actual["part"][kept], np.linalg.inv(expected[kept]), atol=1e-7)
        assert not actual["part"][~used].any()


@pytest.mark.parametrize("name", [*ALL, "filter"])
def test_under_vmap_and_grad(name):
    build = (
        ALL[name][0] if name in ALL else lambda s: cov.RecursiveFilter(GRID, length=s)
    )

    def total(scale):
        C = build(scale)
        x = np.random.default_rng(1).normal(size=C.shape)
        product = C.solve(x) if offers(C, "solve") else C.apply(x)
        if name in ("eof", "truncated"):  # Eigenvectors' signs, and so draws, may jump.
            return jnp.nansum(x * product)
        return jnp.nansum(x * product) + jnp.nansum(C.sample(KEY))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(
        1 + np.array([-1e-5, 0, 1e-5])
    )
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize(
    "name", ["kernel", "spectral", "ensemble", "matrix", "layered"]
)
def test_shortened_squares_the_correlation(name):
    build, matrix = ALL[name][0], ALL[name][1]()
    squared = (
        layered_matrix(2) if name == "layered" else matrix * dense.correlations(matrix)
    )
    assert_allclose(
        matrix_of(jax.jit(lambda: build(1.0).shortened())()), squared, atol=1e-8
    )


def test_spectral_round_a_circle():
    grid = Grid.cartesian(np.arange(41.0), periodic=True)
    apart = abs(np.arange(41)[:, None] - np.arange(41))
    expected = np.exp(-np.minimum(apart, 41 - apart) / 2)
    B = cov.Spectral(grid, length=2.0, correlation="exponential")
    assert_allclose(matrix_of(B), expected, atol=1e-12)


def test_spherical_harmonics():
    grid = Grid.spherical(np.arange(0, 360, 40), [-80, -30, 0, 10, 55])
    lon, lat = (np.radians(x).ravel() for x in np.meshgrid(*grid.axes))
    unit = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    expected = np.exp(-((6371.009 * dense.distances(unit) / 2500) ** 2) / 2)
    B = cov.Spectral(grid, length=2500.0, correlation="gaussian", truncation=30)
    assert_allclose(matrix_of(B), expected, atol=1e-10)
    assert_allclose(matrix_of(B.shortened()), expected**2, atol=1e-10)
    kernel = cov.Kernel(grid, length=2500.0, correlation="gaussian")
    assert_allclose(matrix_of(kernel), expected, atol=1e-12)
    R = cov.Spatial(B, grid.interpolation([15, 350, 100], [5, -50, 30]), variance=2.0)
    assert_allclose(np.diag(matrix_of(R)), 2)


def test_recursive_filter_has_its_width_variance_and_shortened_form():
    x = np.arange(121.0)
    grid = Grid.cartesian(x, x, periodic=(True, False))
    B = cov.RecursiveFilter(grid, length=(6.0, 4.0), variance=2.0)
    spike = np.zeros(grid.shape)
    spike[60, 0] = 0.5
    c, short = (np.roll(C.apply(spike), 60, axis=1) for C in (B, B.shortened()))
    assert_allclose(c[60, 60], 1)
    for line, length in ((c[60], 6), (c[:, 60], 4)):
        assert_allclose(np.sqrt(line @ (x - 60) ** 2 / line.sum()), length, rtol=1e-4)
    assert abs(c[60] - np.exp(-(((x - 60) / 6) ** 2) / 2)).max() < 0.08
    assert abs(short - c**2).max() < 0.03


def test_recursive_filter_on_an_uneven_sphere():
    lat = np.cumsum(np.linspace(0.7, 1.3, 41)) + 25
    grid = Grid.spherical(np.arange(60.0), lat)
    B = cov.RecursiveFilter(grid, length=400.0)
    for j, i in ((0, 0), (15, 30), (28, 30)):
        spike = np.zeros(grid.shape)
        spike[j, i] = 1
        c = np.asarray(B.apply(spike))
        assert_allclose(c[j, i], 1)
        if j:
            east = (np.arange(60) - 30) * 111.2 * np.cos(np.radians(lat[j]))
            for line, km in ((c[j], east), (c[:, i], (lat - lat[j]) * 111.2)):
                assert abs(line - np.exp(-((km / 400) ** 2) / 2)).max() < 0.12


def test_desroziers_serial_correlation():
    R = cov.Serial(np.arange(7), variance=4.0, timescale=6.0, share=0.3)
    matrix = matrix_of(R)
    assert_allclose(np.linalg.cond(matrix), 3.48962009)
    departures = np.array([1, 2, np.nan, 0, -1, 3, 1])
    used = np.isfinite(departures)
    effective = np.asarray(cov.effective_departures(R, departures))
    assert_allclose(
        matrix[np.ix_(used, used)] / 4 @ effective[used],
        departures[used] / 2,
        atol=1e-12,
    )
    assert np.isnan(effective[2])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"rank": 5}, 14.6818912),
        ({"rank": 5, "keep_trace": True}, 96.1134883),
        ({"rank": 20}, 35.7904848),
    ],
)
def test_desroziers_truncated_inverse(options, expected):
    C = cov.Kernel(np.arange(20.0), length=2.0, correlation="soar")
    z = 1 + np.sin(np.arange(1, 21))
    assert_allclose(z @ cov.Truncated(C, KEY, **options).solve(z), expected)


def test_truncated_finds_repeated_eigenvalues_and_their_gradient():
    z = RNG.normal(size=6)

    @jax.jit
    @jax.value_and_grad
    def cost(change):
        pair = np.array([[1, 0.8], [0.8, 1]])
        matrix = block_diag(pair, pair, pair) + change * (1 - np.eye(6))
        return z @ cov.Truncated(cov.Matrix(matrix), KEY, rank=3).solve(z)

    sums = z.reshape(3, 2).sum(axis=1)
    assert_allclose(cost(0.0)[0], z @ z + (1 / 1.8 - 1) * sums @ sums / 2)
    assert_allclose(cost(0.0)[1], (cost(1e-6)[0] - cost(-1e-6)[0]) / 2e-6, rtol=1e-6)


def test_perturbations_have_the_covariance():
    draws = np.asarray(spatial().sample(KEY, (8000,)))
    assert_allclose(np.cov(draws.T), spatial_matrix(), atol=0.1)


INDEFINITE = [[1, 2], [2, 1]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cov.Matrix(INDEFINITE), "not positive definite"),
        (lambda: cov.Matrix([[1, 0.5], [0.2, 1]]), "not symmetric"),
        (lambda: cov.Matrix([[1, 0], [0, np.nan]]), "holds NaN"),
        (lambda: cov.Matrix([1, 2]), "square matrix"),
        (lambda: cov.Kernel(GRID, length=-1.0), "`length` must be positive"),
        (lambda: cov.Kernel(GRID, length=FIELD), "Only `Diva`"),
        (lambda: cov.Kernel([[0, 120]], length=1.0, spherical=True), "Latitudes"),
        (lambda: spectral(variance=-1.0), "`variance` must be finite"),
        (lambda: spectral(30.0), "too long for the grid"),
        (lambda: spectral(1000.0), "too long for the grid"),
        (lambda: cov.Spectral(Grid.cartesian([0, 1, 3]), length=1.0), "evenly spaced"),
        (lambda: cov.RecursiveFilter(GRID, length=1.0, passes=0), "`passes`"),
        (lambda: cov.LowRank.from_ensemble([[1, 2], [1, np.nan]]), "must be finite"),
        (lambda: cov.LowRank.from_ensemble(MEMBERS, rank=5), "from 1 to 4"),
        (lambda: layered(balance=lambda x: x**2), "must be linear"),
        (lambda: cov.Layered(spectral(), INDEFINITE), "not positive definite"),
        (
            lambda: cov.ChannelBlocks(INDEFINITE, report=[0], channel=[0]),
            "not positive",
        ),
        (lambda: cov.ChannelBlocks(VERTICAL, report=[0], channel=[2]), "from 0 to 1"),
        (lambda: cov.ChannelBlocks(VERTICAL, report=[0, 0], channel=[1, 1]), "twice"),
        (
            lambda: cov.SharedOffset(["a", None], variance=1, offset_variance=1),
            "missing",
        ),
        (lambda: cov.Serial([0, 1], variance=1, timescale=1, share=1.2), "`share`"),
        (
            lambda: cov.Truncated(cov.Matrix(np.ones((3, 3))), KEY, rank=2),
            "this `rank`",
        ),
        (
            lambda: cov.effective_departures(cov.Matrix(np.ones((2, 2))), [1, 2]),
            "singular",
        ),
    ],
)
def test_bad_input_raises(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_bad_values_are_flagged_under_vmap():
    valid = jax.vmap(lambda c: cov.Matrix(jnp.array([[1, c], [c, 1]])).is_valid())
    assert valid(np.array([0.5, 1.0, 1.001])).tolist() == [True, True, False]


def test_what_an_operator_lacks_is_named():
    with pytest.raises(
        TypeError, match="Spectral covariance does not offer an inverse"
    ):
        spectral().solve(FIELD)
