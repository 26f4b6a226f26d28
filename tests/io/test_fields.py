"""Grids, backgrounds and models, whatever their coordinates are called."""

import netCDF4
import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import xr
from jaxobs.xr._common._fields import load_field

LON, LAT = np.arange(4.0), np.arange(40.0, 43)
FIELD = xarray.Dataset(
    {"v": (("lat", "lon"), LON[None] + 10 * LAT[:, None])}, {"lon": LON, "lat": LAT}
)
POINT = pandas.DataFrame({"lon": [1.5], "lat": 40.25, "v": 400.0})


def called(lon, lat, *attributes):
    field = FIELD.rename(lon=lon, lat=lat).copy(deep=True)
    for name, axis_attributes in zip((lon, lat), attributes, strict=False):
        field[name].attrs = axis_attributes
    return field


def with_bounds():
    east = {"units": "degrees_east"}
    field = called("i", "j", east | {"bounds": "edges"}, {"units": "degrees_north"})
    return field.assign(edges=(("i", "two"), np.c_[LON - 0.5, LON + 0.5], east))


def meshed():
    lon, lat = np.meshgrid(LON, LAT)
    columns = {"v": FIELD.v.values, "nav_lon": lon, "nav_lat": lat}
    return xarray.Dataset({name: (("y", "x"), x) for name, x in columns.items()})


LAYOUTS = {
    "capitals": called("LONGITUDE", "Latitude"),
    "standard names": called(
        "x", "y", {"standard_name": "longitude"}, {"standard_name": "latitude"}
    ),
    "units": called("xt", "yt", {"units": "degreesE"}, {"units": "degreesN"}),
    "long names": called(
        "i", "j", {"long_name": "Longitude"}, {"long_name": "Latitude"}
    ),
    "transposed": FIELD.transpose("lon", "lat"),
    "descending": FIELD.isel(lon=slice(None, None, -1), lat=slice(None, None, -1)),
    "bounds": with_bounds(),
    "two-dimensional": meshed(),
    "staggered": called("lon_t", "lat_t").assign_coords(lon_u=LON + 0.5, lat_v=LAT + 1),
    "one level": FIELD.expand_dims(depth=[0.0]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    LAYOUTS[layout].to_netcdf(path := tmp_path / "field.nc")
    loaded = load_field(f"{path}:v", "background", ()).sortby(["lon", "lat"])
    assert_array_equal(loaded, FIELD.v)
    assert_array_equal(loaded.lon, LON)
    assert_allclose(xr.collocate(POINT, path, "v").background, 404, atol=0.01)


def test_projected_axes():
    field = called(
        "e", "n", {"standard_name": "projection_x_coordinate"}, {"axis": "Y"}
    )
    assert load_field(field, "grid", ()).dims == ("y", "x")


def test_a_curved_grid_keeps_its_positions_and_needs_true_ones():
    curved = meshed().assign(nav_lon=lambda x: x.nav_lon + 0.1 * x.nav_lat)
    assert_array_equal(load_field(curved, "grid", ()).lon, curved.nav_lon)
    names = ({"standard_name": f"grid_{x}"} for x in ("longitude", "latitude"))
    with pytest.raises(ValueError, match="no positions"):
        load_field(called("lon", "lat", *names), "grid", ())


def test_a_vast_grid_is_refused_and_other_variables_are_not_read(tmp_path):
    FIELD.to_netcdf(path := tmp_path / "field.nc")
    with netCDF4.Dataset(path, "a") as root:  # Never written, so they take no room.
        for name in ("lon_hi", "lat_hi"):
            root.createDimension(name, 10**6)
            root.createVariable(name, "f4", name)
        root.createVariable("fine", "f4", ("lat_hi", "lon_hi"), zlib=True)
    assert load_field(f"{path}:v", "grid", ()).shape == (3, 4)
    with pytest.raises(ValueError, match="1,000,000,000,000 nodes, and may have"):
        load_field(f"{path}:fine", "grid", ())
    with pytest.raises(ValueError, match="claims the shape"):
        xr.map_observations(path, "fine")


def test_a_model_that_only_swapped_positions_would_meet():
    swapped = POINT.rename(columns={"lon": "lat", "lat": "lon"})
    with pytest.raises(ValueError, match="--column lon=lat"):
        xr.collocate(swapped, FIELD, "v")
