"""Curvilinear grids, against the same problems on straight axes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import analysis, covariance, geometry
from jaxobs.geometry import Status
from tests.geometry.turned import turned

LON, LAT = np.linspace(-15, 15, 31), np.linspace(-12, 12, 25)
MASK = np.hypot(LON[None] - 6, LAT[:, None] + 4) > 3
RNG = np.random.default_rng(0)
X, Y, VALUES = RNG.uniform(-14, 14, 40), RNG.uniform(-11, 11, 40), RNG.normal(size=40)


def analysed(grid, x, y, **options):
    B = covariance.Diva(grid, length=500.0, **options)
    result = analysis.analyse(B, grid.interpolation(x, y), VALUES, 0.1)
    return np.array([result.increment, result.error_variance()])


@pytest.mark.parametrize("options", [{}, {"norm": "laplacian", "edge": "closed"}])
def test_a_map_across_the_pole_is_the_one_at_the_equator(options):
    straight = analysed(geometry.Grid.spherical(LON, LAT, mask=MASK), X, Y, **options)
    for lat in (90, 40):
        grid = geometry.Grid.curvilinear(
            *turned(*np.meshgrid(LON, LAT), lat), mask=MASK
        )
        assert_allclose(
            analysed(grid, *turned(X, Y, lat), **options), straight, atol=0.01
        )


def test_the_norm_does_not_depend_on_how_the_lines_bend():
    """In a fan of circles about the pole, x and y may be either family of lines."""
    lon, lat = np.meshgrid(np.linspace(-40, 40, 41), np.linspace(62, 82, 37))
    x, y = 2.5 * X, 72 + 0.8 * Y
    expected = analysed(geometry.Grid.spherical(lon[0], lat[:, 0]), x, y, edge="closed")
    swapped = analysed(geometry.Grid.curvilinear(lon.T, lat.T), x, y, edge="closed")
    assert_allclose(swapped.transpose(0, 2, 1), expected, rtol=0.015, atol=0.004)


def test_points_are_located_round_a_seam_and_beside_nonsense_on_land():
    lon, lat = np.meshgrid(np.arange(0, 360, 10.0), np.arange(-40, 41, 10.0))
    sea = np.ones(lon.shape, bool)
    sea[:3, 5:9] = False
    true = geometry.Grid.curvilinear(*turned(lon, lat, 20), mask=sea)
    spoiled = (np.where(sea, x, 0) for x in turned(lon, lat, 20))
    grid = geometry.Grid.curvilinear(*spoiled, mask=sea)
    assert_allclose(
        grid.frame.cell_sizes()[sea], true.frame.cell_sizes()[sea], rtol=0.7
    )
    x, y = turned(np.array([355.0, 65, 100, 0]), np.array([15.0, -35, 60, np.nan]), 20)
    H = true.interpolation(x, y)
    assert_array_equal(H.status, [0, Status.ON_LAND, Status.OUTSIDE, Status.MISSING])
    assert_allclose(H.in_nodes[0], [35.5, 5.5], atol=0.03)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda x, y: true.interpolation(x, y))(x, y)


def test_grids_that_cannot_be_mapped_are_refused():
    lon, lat = np.meshgrid(LON, LAT)
    with pytest.raises(ValueError, match="right angle"):
        geometry.Grid.curvilinear(lon + 0.7 * lat, lat)
    with pytest.raises(ValueError, match="swapped"):
        geometry.Grid.curvilinear(lat, 10 * lon)
    # Ellipses about a segment through the pole close up on it, as a tripolar cap does.
    cap = 12 * np.cosh(
        np.linspace(1.2, 0.03, 20)[:, None] + 2j * np.pi * (np.arange(60) + 0.5) / 60
    )
    with pytest.raises(ValueError, match="tripolar fold"):
        geometry.Grid.curvilinear(*turned(cap.real, cap.imag, 90))
    south = np.broadcast_to(np.arange(20)[:, None] < 15, cap.shape)
    grid = geometry.Grid.curvilinear(*turned(cap.real, cap.imag, 90), mask=south)
    assert grid.frame.periods == (60, None)
