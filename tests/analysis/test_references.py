"""The analysis against DIVAnd, the Fortran Diva, and exact values on the open plane."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from jaxobs.analysis import analyse
from jaxobs.covariance import Diva
from jaxobs.geometry import Grid, Status

CASES = sorted((Path(__file__).parents[1] / "data" / "divand").glob("*.nc"))


def check_against_divand(path):
    case = xarray.load_dataset(path)
    x, y = ("lon", "lat") if "lon" in case else ("x", "y")
    if x == "lon":
        grid = Grid.spherical(case[x], case[y], mask=case["mask"])
    else:
        periodic = (case.cyclic == "x", False)
        grid = Grid.cartesian(case[x], case[y], mask=case["mask"], periodic=periodic)
    lx, ly = case[f"len_{x}"].values, case[f"len_{y}"].values
    # DIVAnd normalises by the mean lengths, land included, and we by the local ones.
    variance = lx.mean() * ly.mean() / (lx * ly)
    velocity = None
    if "velocity_x" in case:
        # DIVAnd weights advection by neither the cell's area nor that normalisation.
        area = np.diff(case.x)[0] * np.diff(case.y)[0]
        scale = np.sqrt(4 * np.pi * lx.mean() * ly.mean() / area)
        velocity = scale * case.velocity_x.values, scale * case.velocity_y.values
    options = {"norm": "laplacian", "edge": "closed", "velocity": velocity}
    B = Diva(grid, length=(lx, ly), variance=variance, **options)
    H = grid.interpolation(case[f"obs_{x}"], case[f"obs_{y}"])
    result = analyse(B, H, case.obs_value.values, case.epsilon2.values)

    at_sea = case.drop_dims("obs").where(case["mask"])
    used = case.obs_dropped.values == 0
    assert_array_equal(result.status == Status.USED, used)
    for ours, theirs in [
        (result.increment, at_sea.analysis),
        (result.error_variance(), at_sea.error_variance),
        (result.background_variance(), at_sea.background_variance),
        (result.cross_validation().influence[used], case.diagHK[used]),
        (result.at(H).increment[used], case.analysis_at_obs[used]),
    ]:
        assert_allclose(ours, theirs, rtol=0, atol=1e-7 * float(abs(theirs).max()))


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_divand_on_the_plane(path):
    check_against_divand(path)


def test_divand_on_the_sphere(shared):
    check_against_divand(shared / "reference/divand/mediterranean.nc")


def test_fortran_diva_in_the_black_sea(shared):
    folder = shared / "data/diva/blacksea_mld"
    theirs = xarray.load_dataset(folder / "MLD_analysed.nc")
    field = theirs.analyzed_field.where(theirs.analyzed_field != -99).values
    lon, lat, depth = np.loadtxt(folder / "data.dat", usecols=(0, 1, 2)).T
    grid = Grid.spherical(theirs.x, theirs.y, mask=np.isfinite(field))
    H = grid.interpolation(lon, lat)
    used = np.asarray(H.status == Status.USED)
    design = np.column_stack([np.ones_like(lon), lon, lat])
    plane = np.linalg.lstsq(design[used], depth[used])[0]
    result = analyse(Diva(grid, length=111.2), H, depth - design @ plane, 1.0)
    x, y = np.meshgrid(*grid.axes)
    ours = result.increment + plane[0] + plane[1] * x + plane[2] * y

    basins, _ = ndimage.label(np.isfinite(field))
    main = basins == np.bincount(basins[basins > 0]).argmax()
    assert np.sqrt(np.mean((ours - field)[main] ** 2)) < 0.6


@pytest.fixture(scope="module")
def plane():
    axis = np.linspace(-2, 3, 101)
    return Diva(Grid.cartesian(axis, axis), length=1.0)


def test_single_datum_in_open_water(plane):
    result = analyse(plane, plane.grid.interpolation([0.0], [0.0]), [1.0], 1.0)
    points = result.at(plane.grid.interpolation([0, 0.5, 1, 2], [0.0] * 4))
    assert_allclose(
        points.error_variance, [0.5, 0.657025, 0.818854, 0.960875], atol=4e-3
    )
    assert_allclose(points.increment, [0.5, 0.414110, 0.300954, 0.139866], atol=2e-3)
    assert np.isfinite(result.masked()).sum() == 1


def test_three_data_in_open_water(plane):
    H = plane.grid.interpolation([0.0, 1, 0], [0.0, 0, 2])
    result = analyse(plane, H, [1.0, 2, -1], [1, 0.5, 0.25])
    left_out = result.cross_validation()
    assert_allclose(left_out.influence, [0.421830, 0.615740, 0.790737], atol=2e-3)
    assert_allclose(left_out.residual, [0.399015, 1.836672, -1.328210], atol=3e-3)
    target = result.at(plane.grid.interpolation([0.5], [0.5]))
    assert_allclose(target.error_variance, 0.488750, atol=4e-3)
