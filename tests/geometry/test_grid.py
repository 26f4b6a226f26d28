import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

from jaxobs.geometry import Grid, Status


@pytest.mark.parametrize("flip_x", [1, -1])
@pytest.mark.parametrize("flip_y", [1, -1])
def test_interpolation_matches_scipy_on_uneven_axes(flip_x, flip_y):
    rng = np.random.default_rng(0)
    x, y = np.cumsum(rng.random(9))[::flip_x], np.cumsum(rng.random(7))[::flip_y]
    field = rng.normal(size=(7, 9))
    at_x, at_y = rng.uniform(0, 5, (2, 200))
    H = Grid.cartesian(x, y).interpolation(at_x, at_y)
    expected = RegularGridInterpolator((y, x), field, bounds_error=False)((at_y, at_x))
    assert_allclose(H.apply(field), expected, atol=1e-12)
    values = rng.normal(size=200)
    assert_allclose((H.transpose(values) * field).sum(), np.nansum(values * expected))


def test_huge_fill_values_are_outside_with_no_warning():
    grid, fills = Grid.cartesian([0.0, 0.01]), np.array([1e300, -1.7e308])
    for points in (fills, jax.numpy.asarray(fills)):
        assert grid.interpolation(points).status.tolist() == [Status.OUTSIDE] * 2


def test_points_on_the_host_and_on_the_device_are_located_alike():
    rng = np.random.default_rng(0)
    grid = Grid.spherical(
        np.arange(0, 360, 30), [40, 20, 10], mask=rng.random((3, 12)) < 0.6
    )
    points = rng.uniform([-400, 5], [400, 45], (200, 2)).T
    on_host, on_device = (
        grid.interpolation(*x) for x in (points, jax.numpy.asarray(points))
    )
    for ours, theirs in zip(*map(jax.tree.leaves, (on_host, on_device)), strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, atol=1e-14)


def test_every_point_gets_a_status():
    mask = np.array([[1, 0, 0], [1, 0, 0]])
    grid = Grid.cartesian([0.0, 0.1, 0.2], [0.0, 1.0], mask=mask)
    H = grid.interpolation([0.05, 0.15, 0.3, np.nan, 0.0, 0.1], [0.5] * 4 + [1.0, 0.0])
    names = [Status(code).name for code in H.status.tolist()]
    assert names == ["USED", "ON_LAND", "OUTSIDE", "MISSING", "USED", "ON_LAND"]
    field = np.where(mask, [[1.0], [3.0]], np.nan)
    assert_allclose(H.apply(field), [2, np.nan, np.nan, np.nan, 3, np.nan])


@pytest.mark.parametrize("lon", [[170, 180, 190], [170, -180, -170], [-170, 180, 170]])
def test_longitude_conventions_agree(lon):
    grid = Grid.spherical(lon, [0, 1])
    field = np.broadcast_to(np.array(lon) % 360.0, (2, 3))
    H = grid.interpolation([175, -175, 185, -185, 0], [0.5] * 5)
    assert_allclose(H.apply(field), [175, 185, 185, 175, np.nan])


def test_global_grid_is_periodic_and_covers_the_sphere():
    grid = Grid.spherical(np.arange(0, 360, 2), np.arange(-90, 91, 2))
    assert_allclose(
        grid.interpolation([-1.0], [0.0]).apply(np.tile(grid.axes[0], (91, 1))), 179
    )
    assert not grid.mask[0].any()
    assert_allclose(grid.frame.cell_sizes().sum(), 4 * np.pi * 6371.009**2, rtol=1e-3)


def test_interpolation_under_jit_vmap_and_grad():
    grid = Grid.cartesian([0.0, 1.0, 3.0])

    def value(x):
        return grid.interpolation(x).apply(jnp.array([0.0, 2.0, 3.0]))[0]

    slopes = jax.jit(jax.vmap(jax.grad(value)))(jnp.array([0.5, 2.0]))
    assert_allclose(slopes, [2.0, 0.5])


def test_restrict_only_removes_sea():
    grid = Grid.cartesian([0, 1, 2], mask=[True, True, False])
    assert_array_equal(grid.restrict([False, True, True]).mask, [False, True, False])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Grid.cartesian([0, 2, 1]), "ascend or descend"),
        (lambda: Grid.cartesian([0, np.nan]), "finite"),
        (lambda: Grid.cartesian([0]), "2 or more"),
        (lambda: Grid.cartesian([0, 1, 2], [0, 1], mask=np.ones((3, 2))), r"\[y, x\]"),
        (lambda: Grid.cartesian([0, 1], mask=[0, 0]), "no sea"),
        (lambda: Grid.cartesian([0, 1], mask=[-300, 20]), "elevation < 0"),
        (lambda: Grid.cartesian([0, 1], periodic=(True, False)), "one flag"),
        (lambda: Grid.spherical([0, 1], [100, 101]), "swapped"),
        (lambda: Grid.spherical(np.arange(0, 361, 10), [0, 1]), "meridian twice"),
        (lambda: Grid.cartesian([0, 1], [0, 1]).interpolation([0.5]), "need 2"),
    ],
)
def test_bad_grids(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_traced_mask_points_to_restrict():
    with pytest.raises(TypeError, match="restrict"):
        jax.jit(lambda mask: Grid.cartesian([0, 1], mask=mask))(jnp.ones(2, bool))


def test_diagonal_sea_nodes_are_separate_waters():
    H = Grid.cartesian([0, 1], [0, 1], mask=np.eye(2)).interpolation(
        [0.4, 0.6], [0.5] * 2
    )
    assert_allclose(H.apply([[1.0, np.nan], [np.nan, 2.0]]), [1, 2])
