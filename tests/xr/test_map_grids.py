"""Maps on a model's own grid, and in the Arctic."""

import warnings

import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import io, plot, xr
from tests.geometry.turned import turned

LON, LAT = np.meshgrid(np.linspace(-3, 3, 26), np.linspace(-2, 2, 20))
SEA = np.hypot(LON - 1, LAT) > 0.5
RNG = np.random.default_rng(0)
X, Y = RNG.uniform(-2.9, 2.9, 200), RNG.uniform(-1.9, 1.9, 200)
VALUES = np.sin(X + Y) + RNG.normal(0, 0.1, 200)
GIVEN = {"length": 100, "variance": 0.5, "noise": 0.01}


def mapped(x, y, values=VALUES, columns=None, **options):
    table = pandas.DataFrame({"lon": x, "lat": y, "v": values} | (columns or {}))
    with warnings.catch_warnings(action="ignore"):
        return xr.map_observations(table, "v", **options)


def model_grid(lon, lat, names, dims, **fields):
    about = {"units": "degrees_east"}, {"units": "degrees_north"}
    positions = {
        k: (dims, x, a) for k, x, a in zip(names, (lon, lat), about, strict=True)
    }
    return xarray.Dataset(positions | {k: (dims, x) for k, x in fields.items()})


def roms(lat):
    names, dims = ("lon_rho", "lat_rho"), ("eta_rho", "xi_rho")
    grid = model_grid(
        *turned(LON, LAT, lat), names, dims, mask_rho=1.0 * SEA, h=300 + 90 * LON
    )
    edges = [(x[:, 1:] + x[:, :-1]) / 2 for x in turned(LON, LAT, lat)]
    return grid.merge(
        model_grid(
            *edges, ("lon_u", "lat_u"), ("eta_u", "xi_u"), mask_u=1.0 * SEA[:, 1:]
        )
    )


@pytest.mark.slow
def test_a_fitted_map_over_the_pole_is_the_one_at_the_equator(tmp_path):
    straight = mapped(
        X, Y, grid=xarray.DataArray(SEA, {"lat": LAT[:, 0], "lon": LON[0]})
    )
    roms(90).to_netcdf(tmp_path / "grid.nc")
    curved = mapped(*turned(X, Y, 90), grid=tmp_path / "grid.nc")
    assert curved["analysis"].dims == ("eta_rho", "xi_rho")
    assert_array_equal(curved["lat"], roms(90).lat_rho)
    assert_allclose(curved["analysis"], straight["analysis"], atol=0.01)
    assert_allclose(curved["error_std"], straight["error_std"], rtol=0.03)
    io.write(curved, tmp_path / "map.nc")
    saved = xarray.open_datatree(tmp_path / "map.nc")
    for figure in (
        plot.analysis_map(saved),
        plot.map_check(saved),
        plot.map_parameters(saved),
    ):
        assert (
            np.ptp(figure.axes[0].get_xlim()) > 600
        )  # It is drawn in km, about the pole.


@pytest.mark.parametrize(
    ("names", "mask"),
    [(("nav_lon", "nav_lat"), "tmaskutil"), (("geolon", "geolat"), "wet")],
)
def test_other_models_names_and_their_own_fields(names, mask):
    grid = model_grid(
        *turned(LON, LAT, 40), names, ("y", "x"), **{mask: 1 * SEA}, state=LON
    )
    grid = grid.expand_dims("t") if mask == "tmaskutil" else grid
    result = mapped(
        *turned(X, Y, 40), grid=grid, background=grid.drop_vars(mask), **GIVEN
    )
    assert_array_equal(result["mask"], SEA)
    assert_allclose(result["background"].values[SEA], LON[SEA])


def test_levels_take_the_models_depths():
    x, y = (np.repeat(x, 2) for x in turned(X, Y, 40))
    depth = {"depth": np.tile([10, 300], 200)}
    result = mapped(
        x, y, VALUES.repeat(2), depth, grid=roms(40), levels=[10, 300], **GIVEN
    )
    assert_array_equal(result["mask"], [SEA, SEA & (LON >= 0)])


def test_a_grid_round_the_globe_keeps_its_repeated_columns():
    lon, lat = np.meshgrid(np.arange(-10, 361, 10.0), np.arange(-40, 41, 10.0))
    grid = model_grid(
        *turned(lon, lat, 10), ("nav_lon", "nav_lat"), ("y", "x"), mask=lon < 999
    )
    parameters = GIVEN | {"length": 2000, "background": "zero"}
    result = mapped(
        *turned(np.array([355.0]), np.zeros(1), 10), [1.0], grid=grid, **parameters
    )
    analysis = result["analysis"].values
    assert_array_equal(result["lon"][:, 1:-1], grid.nav_lon[:, 1:-1])
    assert_array_equal(analysis[:, :2], analysis[:, -2:])
    assert_allclose(analysis[:, 3], analysis[:, -4], rtol=1e-3)


def test_the_arctic_has_no_seam_and_no_hole():
    lon, lat = RNG.uniform(-180, 180, 300), 90 - 14 * np.sqrt(RNG.uniform(size=300))

    def truth(lon, lat):
        return (90 - lat) * np.cos(np.radians(lon - 170)) / 10

    places = pandas.DataFrame({"lon": [0, 180, -179.9], "lat": [90, 84, 84]})
    parameters = GIVEN | {"length": 600, "noise": 1e-3}
    result = mapped(lon, lat, truth(lon, lat), resolution=0.8, at=places, **parameters)
    assert_allclose(result["at/analysis"], truth(places.lon, places.lat), atol=0.03)
    assert result["analysis"].where(result["lat"] > 86, 0).notnull().all()
    assert result["projection"].grid_mapping_name == "polar_stereographic"


def test_a_box_cuts_a_given_grid():
    result = mapped(*turned(X, Y, 40), grid=roms(40), box=(-2, 9, 39, 50), **GIVEN)
    assert_array_equal(
        result["mask"], SEA & (result["lon"] >= -2) & (result["lat"] >= 39)
    )
