import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import k1

from jaxobs.covariance import Covariance, Diagonal, Diva
from jaxobs.geometry import Grid

NORMS = ["hessian", "laplacian"]
AXIS = np.arange(61.0)
SQUARE = Grid.cartesian(AXIS, AXIS)


def column(B, *site):
    return np.asarray(B.apply(jnp.zeros(B.grid.shape).at[site].set(1)))


def kernel(r):
    return np.where(r > 0, r * k1(np.maximum(r, 1e-9)), 1)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("length", [(8.0, 8.0), (12.0, 6.0)])
def test_open_water_kernel_is_r_k1(norm, length):
    B = Diva(SQUARE, length=length, variance=2.0, norm=norm)
    r = np.hypot((AXIS[None] - 30) / length[0], (AXIS[:, None] - 30) / length[1])
    assert_allclose(column(B, 30, 30), 2 * kernel(r), atol=0.04)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("length", [3.0, 5.0, 10.0, 20.0, 40.0, 150.0])
def test_open_edges_keep_the_variance(norm, length):
    variance = Diva(SQUARE, length=length, norm=norm).diagonal()
    assert_allclose(variance, variance[30, 30], rtol=0.03)
    assert_allclose(variance[30, 30], 1, rtol=0.06)


@pytest.mark.parametrize(("norm", "ratio"), [("hessian", 8 / 3), ("laplacian", 2)])
def test_variance_on_a_straight_coast(norm, ratio):
    grid = SQUARE.restrict(np.broadcast_to(AXIS >= 5, SQUARE.shape))
    coarse, fine = (
        Diva(grid, length=L, norm=norm).diagonal()[30, 5] for L in (5.0, 10.0)
    )
    # The node is half a cell off the coast: extrapolate to cells of no width.
    assert_allclose(2 * fine - coarse, ratio, rtol=0.03)


@pytest.mark.parametrize("norm", NORMS)
def test_a_wall_blocks_all_covariance(norm):
    grid = SQUARE.restrict(np.broadcast_to(AXIS != 30, SQUARE.shape))
    spread = column(Diva(grid, length=10.0, norm=norm), 30, 29)
    assert (spread[:, 31:] == 0).all()
    assert np.isnan(spread[:, 30]).all()
    assert (spread[25:35, :30] > 0.01).all()


@pytest.mark.parametrize("norm", NORMS)
def test_kernel_on_an_uneven_line(norm):
    x = 60 * np.sinh(np.linspace(-1, 1, 201))
    B = Diva(Grid.cartesian(x), length=10.0, norm=norm)
    r = 1.3709373 * np.abs(x) / 10
    assert_allclose(column(B, 100), (1 + r) * np.exp(-r), atol=0.005)
    assert_allclose(np.interp(10, x, column(B, 100)), k1(1), atol=0.005)
    assert_allclose(column(B.shortened(), 100), column(B, 100) ** 2, atol=0.03)


def test_kernel_on_an_uneven_plane():
    x = 25 * np.sinh(np.linspace(-1.5, 1.5, 61))
    B = Diva(Grid.cartesian(x, x[::-1]), length=12.0)
    r = np.hypot(x[None] - x[40], x[:, None] - x[25]) / 12
    assert_allclose(column(B, 25, 40), kernel(r), atol=0.025)


def test_shortened_mimics_the_squared_correlation():
    B = Diva(SQUARE, length=14.0)
    assert_allclose(column(B.shortened(), 30, 30), column(B, 30, 30) ** 2, atol=0.025)


@pytest.mark.parametrize("norm", NORMS)
def test_sphere_has_no_seam_and_no_special_latitude(norm):
    lon, lat = np.arange(0, 360, 3.0), np.arange(1.5, 90, 3.0)
    B = Diva(Grid.spherical(lon, lat), length=1200.0, norm=norm)
    # DIVAnd's mean of 1 / width on a face is poor in the rows next to a pole.
    top = 29 if norm == "hessian" else 24
    assert_allclose(B.diagonal()[: top + 1], 1, atol=0.06)
    for j in (10, top):
        phi, lam = np.radians(lat)[:, None], np.radians(lon)[None]
        cosine = np.sin(phi) * np.sin(phi[j]) + np.cos(phi) * np.cos(phi[j]) * np.cos(
            lam
        )
        distance = 6371 * np.arccos(np.minimum(cosine, 1))
        assert_allclose(column(B, j, 0), kernel(distance / 1200), atol=0.06)


@pytest.mark.parametrize("norm", NORMS)
def test_length_and_variance_may_vary(norm):
    length = np.broadcast_to(np.linspace(4, 8, 61), SQUARE.shape)
    variance = length.T / 4
    B = Diva(SQUARE, length=length, variance=variance, norm=norm)
    assert_allclose(B.diagonal(), variance, rtol=0.08)
    for i in (10, 50):
        spread = column(B, 30, i)[30:45, i]
        assert_allclose(spread / spread[0], kernel(AXIS[:15] / length[0, i]), atol=0.05)


@pytest.mark.parametrize("norm", NORMS)
def test_values_on_land_change_nothing(norm):
    sea = np.hypot(AXIS[None] - 30, AXIS[:, None] - 5) > 9

    def variance(on_land):
        field = np.where(sea, 6.0, on_land)
        options = {"length": field, "variance": field, "velocity": (field, 1.0)}
        return Diva(SQUARE.restrict(sea), norm=norm, **options).diagonal()

    # A GPU adds in no fixed order, so two runs agree only to rounding.
    assert_allclose(variance(np.nan), variance(1e4), rtol=1e-11)


def test_advection_stretches_along_the_flow_on_any_spacing():
    def spread(x, y):
        B = Diva(Grid.cartesian(x, y), length=8.0, velocity=(20.0, 20.0))
        return column(B, len(y) // 2, len(x) // 2)

    coarse = spread(AXIS, AXIS)
    assert coarse[38, 38] > 1.5 * coarse[22, 38]
    fine = spread(np.arange(121) / 2, AXIS[::-1])[::-1, ::2]
    assert_allclose(fine, coarse, atol=0.015)


@pytest.fixture(scope="module")
def bay():
    mask = np.random.default_rng(1).random((7, 8)) < 0.85
    return Grid.cartesian(np.arange(8.0), np.arange(7.0), mask=mask), mask


@pytest.mark.parametrize("options", [{"edge": "closed"}, {}, {"uniform": True}])
def test_operator_methods_describe_one_matrix(bay, options):
    grid, mask = bay
    B = Diva(grid, length=2.0, variance=3.0, **options)
    units = jnp.eye(mask.size).reshape(-1, *mask.shape)[mask.ravel()]
    matrix = np.asarray(jax.vmap(B.factorised().apply)(units))[:, mask]
    assert_allclose(B.diagonal()[mask], np.diag(matrix))
    assert_allclose(B.log_det(), np.linalg.slogdet(matrix)[1])
    assert_allclose(B.solve(units[3])[mask], np.linalg.inv(matrix)[3], atol=1e-9)
    root = jax.jacrev(lambda z: B.sqrt(z)[mask])(jnp.zeros(B.control_shape))
    assert_allclose(root @ root.T, matrix, atol=1e-9)
    if "uniform" in options:
        assert_allclose(np.diag(matrix), 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"length": 0.0}, "`length` must be positive"),
        ({"length": (2.0, np.nan)}, "`length` must be positive"),
        ({"length": 2e5}, "spans 2e.05 by 2e.05 grid cells"),
        ({"length": 1e-3}, "units of the axes"),
        ({"length": (1.0, 2.0, 3.0)}, "each of the grid's 2 axes"),
        ({"length": np.ones((8, 7))}, r"shape \(7, 8\)"),
        ({"variance": -1.0}, "`variance` must be positive"),
        ({"variance": np.inf}, "`variance` must be positive"),
        ({"velocity": 1.0}, "each of the grid's 2 axes"),
        ({"velocity": (np.nan, 0.0)}, "`velocity` must be finite"),
        ({"norm": "biharmonic"}, "'hessian', 'laplacian'"),
        ({"edge": "wall"}, "'open', 'closed'"),
    ],
)
def test_bad_parameters(bay, options, message):
    with pytest.raises(ValueError, match=message):
        Diva(bay[0], **{"length": 2.0} | options)


def test_float32_is_refused(bay):
    with pytest.raises(TypeError, match="must be float64, got float32"):
        Diva(bay[0], length=np.float32(2))
    with jax.enable_x64(False), pytest.raises(TypeError, match="jax_enable_x64"):
        Diva(bay[0], length=2.0)


def test_diagonal_operator():
    R = Diagonal([0.25, 4.0])
    assert_allclose(R.apply([1.0, 2.0]), [0.25, 8])
    assert_allclose(R.solve([1.0, 2.0]), [4, 0.5])
    assert_allclose(R.log_det(), 0, atol=1e-15)
    assert_allclose(
        R.sample(jax.random.key(0), (20000,)).var(0), R.diagonal(), rtol=0.05
    )
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        R.apply([1.0])


def test_an_operator_names_what_it_lacks():
    class Doubling(Covariance):
        shape = (2,)

        def apply(self, x):
            return 2 * x

    with pytest.raises(
        TypeError, match="Doubling covariance does not offer an inverse"
    ):
        Doubling().solve(jnp.ones(2))


@pytest.mark.parametrize("lat", [np.arange(60.0, 81), -np.arange(60.0, 86)])
def test_open_edges_keep_the_variance_at_high_latitudes(lat):
    variance = Diva(Grid.spherical(np.arange(0, 61, 2), lat), length=500.0).diagonal()
    assert_allclose(variance, variance[10, 15], rtol=0.05)
