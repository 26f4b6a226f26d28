"""Collocation with models as they are written: their levels, times, masks and folds."""

from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import xr
from jaxobs.geometry import Status
from jaxobs.xr._common._fields import load_field, sea_of

FILES = Path(__file__).parents[1] / "data" / "archives"


@pytest.mark.parametrize(
    ("points", "files", "var", "background"),
    [
        ("roms_two_dates", ["roms_one_record"], "zeta", [np.nan, 0.2]),
        ("roms_surface", ["roms_dstart"], "zeta", [0.2]),
        ("roms_points", ["roms_s_levels"], "temp", [15.02]),
        ("mom6_points", ["mom6_month", "mom6_static"], "tos", [19, 19]),
        ("mom6_points", ["mom6_static", "mom6_month"], "tos", [19, 19]),
        ("halo_points", ["masked_halo"], "tos", [20.2] * 6),
    ],
)
def test_samples_of_the_models(points, files, var, background):
    model = [FILES / f"{name}.nc" for name in files]
    departures = xr.collocate(FILES / f"{points}.csv", model, var)
    assert_allclose(departures.background, background, atol=1e-3)


def test_nominal_axes_ask_for_the_static_file():
    with pytest.raises(ValueError, match=r"only nominal.*static grid file"):
        xr.collocate(FILES / "mom6_points.csv", FILES / "mom6_month.nc", "tos")


def test_a_file_that_lacks_the_variable_does_not_pass_for_a_grid():
    model = [FILES / "roms_s_levels.nc", FILES / "roms_dstart.nc"]
    with pytest.raises(ValueError, match=r"roms_dstart\.nc: no variable 'temp'"):
        xr.collocate(FILES / "roms_points.csv", model, "temp")


def test_a_masks_own_words_outrank_its_standard_name():
    assert (
        sea_of(load_field(f"{FILES / 'croco_mask.nc'}:mask_rho", "grid", ())).sum()
        == 49
    )


def roms(transform):
    """A shelf whose `salt` is 30 plus a hundredth of the depth below the surface."""
    lon, lat = np.meshgrid(np.arange(6.0), np.arange(40.0, 45))
    h, hc, zeta = 50 + 180 * lon, 20.0, 0.5 + 0.1 * lon
    s = (np.arange(12) - 11.5)[:, None, None] / 12
    C = -(s**2)
    # These are the formulas for z in the CF conventions.
    if transform == 1:
        S = hc * s + (h - hc) * C
        z = S + zeta * (1 + S / h)
    else:
        z = zeta + (zeta + h) * (hc * s + h * C) / (hc + h)
    rho, is_sea = ("eta_rho", "xi_rho"), lat < 44
    salt = np.where(is_sea, 30 + (zeta - z) / 100, 0)
    grid = {
        "lon_rho": (rho, lon),
        "lat_rho": (rho, lat),
        "h": (rho, h),
        "mask_rho": (rho, 1.0 * is_sea),
    }
    fields = {
        "salt": (("time", "s_rho", *rho), salt[None]),
        "zeta": (("time", *rho), zeta[None]),
        "time": ("time", [86400.0], {"units": "second"}),
        "s_rho": s.ravel(),
        "Cs_r": ("s_rho", C.ravel()),
        "hc": hc,
        "Vtransform": transform,
    }
    return xarray.Dataset(fields), xarray.Dataset(grid)


@pytest.mark.parametrize("transform", [1, 2])
@pytest.mark.parametrize("lazy", [False, True])
def test_levels_that_follow_the_sea_floor(transform, lazy):
    history, grid = roms(transform)
    points = pandas.DataFrame(
        {
            "lon": [0.2, 2.5, 4.9, 0.4, 0.2, 2.0, 2.0],
            "lat": [41.0, 42.3, 40.5, 41.0, 41.0, 43.4, 43.9],
            "depth": [25.0, 200, 700, 70, 10, 100, 100],
            "time": "2000-01-02",
            "salt": 32.0,
        }
    )
    model = [history.chunk() if lazy else history, grid]
    departures = xr.collocate(points, model, "salt", model_epoch="2000-01-01")
    on_land = np.isin(range(7), [3, 6])  # One is below the floor, and one is masked.
    assert_array_equal(
        departures.status, np.where(on_land, Status.ON_LAND, Status.USED)
    )
    assert_allclose(departures.background[~on_land], 30 + points.depth[~on_land] / 100)
    assert_array_equal(departures.bottom_depth[:3], [50, 410, 950])
    with pytest.raises(ValueError, match="--model-epoch"):
        xr.collocate(points, model, "salt")
    with pytest.raises(ValueError, match=r"need 'h'.*grid file"):
        xr.collocate(
            points, [history, grid.drop_vars("h")], "salt", model_epoch="2000-01-01"
        )


def tripolar(rows):
    """Elliptic coordinates round the pole, folded between two foci at 70 N.

    `rows` are the distances of the grid's rows from the fold.
    """
    turn = 2 * np.pi * (np.arange(72) + 0.5) / 72
    plane = 20 * np.cosh(np.asarray(rows)[:, None] + 1j * turn)
    lon, lat = np.degrees(np.angle(plane)), 90 - np.abs(plane)
    dims = "y", "x"
    return xarray.Dataset(
        {"tos": (dims, plane.imag + 0.5 * plane.real)},
        {"nav_lon": (dims, lon), "nav_lat": (dims, lat)},
    )


@pytest.mark.parametrize(
    "layout", ["no repeated row", "masked repeated row", "half masked"]
)
def test_the_tripolar_fold_has_no_gap(layout):
    rows = np.arange(0.95, 0, -0.1)
    if layout == "no repeated row":
        model = tripolar(rows)
    elif layout == "masked repeated row":
        model = tripolar([*rows, -0.05])
        model["tos"][-1] = np.nan
    else:
        model = tripolar([*rows + 0.05, 0])
        model["tos"][-1, 36:] = np.nan
    rng = np.random.default_rng(0)
    plane = rng.uniform(-15, 15, 60) + 1j * rng.uniform(-2, 2, 60)
    truth = plane.imag + 0.5 * plane.real
    points = pandas.DataFrame(
        {"lon": np.degrees(np.angle(plane)), "lat": 90 - np.abs(plane), "tos": truth}
    )
    departures = xr.collocate(points, model, "tos")
    assert_array_equal(departures.status, Status.USED)
    assert_allclose(departures.background, truth, atol=0.05)


def test_nemos_mesh_mask_says_which_zeros_are_land():
    lon, lat = np.meshgrid(np.arange(4.0), np.arange(3.0))
    is_sea = np.array([lon < 3, lon < 2])
    model = xarray.Dataset(
        {"so": (("deptht", "y", "x"), 35.0 * is_sea)},
        {
            "deptht": [5.0, 50],
            "nav_lon": (("y", "x"), lon),
            "nav_lat": (("y", "x"), lat),
        },
    )
    dims = "t", "z", "y", "x"
    mesh = xarray.Dataset(
        {"tmask": (dims, 1 * is_sea[None]), "umask": (dims, 0 * is_sea[None])}
    )
    points = pandas.DataFrame(
        {"lon": [2.2, 2.2, 1.2], "lat": 1, "depth": [5, 30, 30], "so": 35.1}
    )
    departures = xr.collocate(points, [model, mesh], "so")
    assert_allclose(departures.background, [35, np.nan, 35])


def test_a_zarr_store_gives_what_its_netcdf_file_does(tmp_path):
    with xarray.open_dataset(FILES / "roms_s_levels.nc") as model:
        model.to_zarr(tmp_path / "run.zarr", consolidated=False)
    departures = xr.collocate(FILES / "roms_points.csv", tmp_path / "run.zarr", "temp")
    assert_allclose(departures.background, 15.02, atol=1e-3)


def test_a_velocity_on_the_faces_takes_its_floor_and_mask_from_the_centres():
    history, grid = roms(2)
    faces = {
        k: (x[..., 1:].values + x[..., :-1].values) / 2
        for k, x in {**history.data_vars, **grid.data_vars}.items()
        if "xi_rho" in x.dims
    }
    on_faces = "eta_rho", "xi_u"
    history["u"] = ("time", "s_rho", *on_faces), np.ones_like(faces["salt"])
    history = history.assign(
        lon_u=(on_faces, faces["lon_rho"]), lat_u=(on_faces, faces["lat_rho"])
    )
    points = pandas.DataFrame(
        {"lon": 0.5, "lat": [41, 41, 44], "depth": [130, 150, 10], "u": 1.0}
    )
    departures = xr.collocate(points, [history, grid], "u", model_epoch="2000-01-01")
    assert_array_equal(departures.status, [Status.USED, Status.ON_LAND, Status.ON_LAND])
    assert departures.bottom_depth[0] == 140


def test_depths_whose_levels_were_cut_away_are_outside():
    history, grid = roms(2)
    points = pandas.DataFrame({"lon": 3, "lat": 41, "depth": [2, 300], "salt": 31.0})
    for kept in (slice(-3, None), [-1], -1):
        model = [history.isel(s_rho=kept), grid]
        departures = xr.collocate(points, model, "salt", model_epoch="2000-01-01")
        assert_array_equal(departures.status, [Status.USED, Status.OUTSIDE])


def test_files_with_other_terrain_levels_are_not_joined():
    history, grid = roms(2)
    later = history.assign(hc=200.0).assign_coords(time=history.time.copy(data=[2e5]))
    points = pandas.DataFrame({"lon": [3], "lat": 41, "depth": 50, "salt": 31.0})
    with pytest.raises(ValueError, match="`depth` differs"):
        xr.collocate(points, [history, later, grid], "salt", model_epoch="2000-01-01")


def test_a_mesh_mask_with_more_levels_and_other_names_than_the_output():
    lon, lat = np.meshgrid(np.arange(4.0), np.arange(3.0))
    is_sea, dims = np.array([lon < 9, lon < 3, lon < 2]), ("y_grid_T", "x_grid_T")
    model = xarray.Dataset(
        {"so": (("deptht", *dims), 35.0 * is_sea[1:])},
        {"deptht": [50.0, 90], "nav_lon": (dims, lon), "nav_lat": (dims, lat)},
    )
    mesh = xarray.Dataset(
        {
            "tmask": (("t", "z", "y", "x"), 1 * is_sea[None]),
            "gdept_1d": (("t", "z"), [[5.0, 50, 90]]),
        }
    )
    points = pandas.DataFrame({"lon": 2.2, "lat": 1, "depth": [50, 70], "so": 35.1})
    departures = xr.collocate(points, [model, mesh], "so")
    assert_allclose(departures.background, [35, np.nan])
