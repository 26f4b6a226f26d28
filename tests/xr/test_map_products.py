"""Means, sections and the sea floor; and parameters that come from files."""

import warnings

import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import io, plot, xr
from tests.io.diva_case import write_case, write_field

LON, LAT = np.linspace(3, 8, 16), np.linspace(38, 42, 13)
DEPTH = xarray.DataArray(
    np.ones((13, 1)) * (20 + 150 * (LON - 3)),
    {"lat": LAT, "lon": LON},
    name="bathymetry",
)
RNG = np.random.default_rng(0)
CASTS = pandas.DataFrame({"lon": RNG.uniform(3, 8, 60), "lat": RNG.uniform(38, 42, 60)})
TABLE = CASTS.merge(pandas.DataFrame({"depth": [0.0, 100, 300]}), "cross")
TABLE["v"] = 20 - TABLE.depth / 50 + np.sin(TABLE.lon + TABLE.lat)
GIVEN = {"length": 120, "variance": 0.5, "noise": 0.01}


def mapped(table=TABLE, **options):
    with warnings.catch_warnings(action="ignore"):
        return xr.map_observations(table, "v", **{"grid": DEPTH} | GIVEN | options)


@pytest.mark.parametrize(
    "options",
    [{}, {"three_d": True, "vertical_length": 150}, {"log": True, "uniform": True}],
)
def test_means_and_their_errors_are_those_of_the_draws(options):
    regions = ["all", "5,8,38,40", (DEPTH < 60).rename("shelf")]
    result = mapped(levels=[0, 100, 300], average=regions, draws=400, **options)
    average, draws = result["average"], result["draws/analysis"]
    assert_array_equal(average["region"], ["all", "5,8,38,40", "shelf"])
    area = np.cos(np.radians(DEPTH.lat)) * ((DEPTH.lon >= 5) & (DEPTH.lat <= 40))
    of_draws = draws.weighted(area).mean(["lon", "lat"])
    assert_allclose(average["area_mean_error_std"][1], of_draws.std("draw"), rtol=0.17)
    assert (
        abs(average["area_mean"][1] - of_draws.mean("draw"))
        < 0.2 * of_draws.std("draw")
    ).all()
    assert_array_equal(average["area_mean"][2].isnull(), [False, True, True])
    volume = area * xarray.DataArray([50, 150, 100], dims="depth")
    of_draws = draws.weighted(volume).mean(["depth", "lon", "lat"])
    assert abs(average["volume_mean"][1] - of_draws.mean()) < 0.2 * of_draws.std()
    # Levels that were solved apart are taken to err alike, though their draws do not.
    ratio = average["volume_mean_error_std"][1] / of_draws.std()
    assert 0.88 < ratio < 1.12 if "three_d" in options else 1.2 < ratio < 2


def test_a_section_and_the_sea_floor(tmp_path):
    result = mapped(levels=[0, 100, 300], section=(4, 38, 4, 42, 8, 42), sea_floor=True)
    io.write(result, tmp_path / "map.nc")
    result = xarray.open_datatree(tmp_path / "map.nc")
    section = result["section"].to_dataset().sel(distance=slice(0, 440))
    assert_allclose(section.distance, 111.195 * (section.latitude - 38), atol=0.01)
    along = result["analysis"].sel(lon=4).interp(lat=section.latitude.clip(38))
    assert_allclose(section.analysis[:2], along[:2])
    assert section.analysis[2].isnull().all()
    floor = result["sea_floor"].to_dataset().sel(lat=40)
    levels = [0, np.nan, 100, 100, *[np.nan] * 2, *[300] * 4, *[np.nan] * 6]
    assert_array_equal(
        floor.level_depth.round(), np.where(floor.floor_depth == 70, np.nan, levels)
    )
    assert floor.analysis[3] == result["analysis"].sel(lat=40, depth=100)[3]
    assert len(plot.map_products(result).axes) == 2


def test_fields_and_a_flow_from_files(tmp_path):
    fields = xarray.Dataset(
        {name: 0 * DEPTH + x for name, x in {"L": 12e4, "u": 0.5, "v": 0}.items()}
    )
    fields["L"].attrs["units"] = "m"
    fields["u"].attrs["units"] = fields["v"].attrs["units"] = "m s-1"
    fields.to_netcdf(path := tmp_path / "model.nc")
    table, flow = TABLE[TABLE.depth == 0], (f"{path}:u", f"{path}:v")
    result = mapped(table, length=f"{path}:L", velocity=flow, advection_time=5)
    assert_allclose(
        result["analysis"], mapped(table, velocity=(216.0, 0.0))["analysis"]
    )
    with pytest.raises(ValueError, match="advection_time"):
        mapped(table, velocity=flow)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"average": "20,30,38,42"}, "none of the map's sea"),
        ({"average": "north"}, "takes all, a box"),
        ({"section": (20, 38, 21, 39)}, "crosses none"),
        ({"section": (4, 38, 4)}, "takes points"),
        ({"levels": None, "sea_floor": True}, "need `levels`"),
        ({"draws": -1}, "whole number"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        mapped(**{"levels": [0, 100]} | options)


def test_a_diva_folder_is_taken_whole(tmp_path):
    whole, plain = (write_case(tmp_path / x, varbak=2) for x in ("whole", "plain"))
    (whole / "constraint.dat").write_text("4 0\r\n")
    (whole / "valatxy.coord").write_text("1.0 41.0 buoy\n9 41\n")
    for name, speed in {"Uvel.dat": 0.3, "Vvel.dat": -0.4}.items():
        write_field(whole, name, "UVinfo.dat", speed)
    write_field(whole, "RL.dat", "RLInfo.dat", 0.5)
    # The flow's length is the root of its weight, times Lc.
    length = 1.5 * 111.1951
    same = {"length": length / 2, "velocity": (0.6 * 2 * length, -0.8 * 2 * length)}
    with warnings.catch_warnings(action="ignore"):
        result, expected = (
            xr.map_observations(whole),
            xr.map_observations(plain, **same),
        )
    assert_allclose(result["analysis"], expected["analysis"], rtol=1e-6)
    assert_allclose(
        result["at/analysis"], [result["analysis"].sel(lon=1, lat=41), np.nan]
    )

    (whole / "UVinfo.dat").unlink()
    with pytest.raises(ValueError, match=r"also needs UVinfo\.dat"):
        xr.map_observations(whole)
    (whole / "constraint.dat").write_text("4 100")
    with pytest.raises(ValueError, match="has a diffusion"):
        xr.map_observations(whole)
