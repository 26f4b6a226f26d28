"""Positions as people type them: read right, or refused by name."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxobs.io._standard._options import ReadingOptions
from jaxobs.xr._common._observations import load_observations
from tests.io.typed_tables.samples import sample

WEST, NORTH = [-25.5, -26.5, -27.5], [34, 33.5, 34.2]


@pytest.mark.parametrize(
    ("name", "lon", "lat"),
    [
        ("west_in_name", WEST, NORTH),
        ("west_in_units", WEST, NORTH),
        ("hemisphere_column", WEST, NORTH),
        ("degrees_minutes_cell", WEST, [34.25, 33.75, 34.2]),
        ("minutes_column", [5.5, 6.9, 7.2], [40.75, 41.25, 39.95]),
        ("minutes_two_row_header", [5.5, 6.9], [40.75, 41.25]),
    ],
)
def test_sample_positions(name, lon, lat):
    data = sample(name)
    assert_allclose([data.positions["lon"], data.positions["lat"]], [lon, lat])
    assert not data.notes


@pytest.mark.parametrize(
    ("text", "lon", "lat"),
    [
        ("lon,lat|64.5W,32.25S", -64.5, -32.25),
        ("lon,lat|W 64 30,S 32 15 36", -64.5, -32.26),
        ("lon,lat|64°30\u203200\u2033W,32:15N", -64.5, 32.25),
        ("lon,lat|-0 30.0,-0 15.0", -0.5, -0.25),
        ("LongitudeWest,LatitudeSouth|64.5,32.25", -64.5, -32.25),
        ("Lon (°W),Lat (°S)|-64.5,-32.25", -64.5, -32.25),
        ("Long (degW),Lat (degS)|64.5,32.25", -64.5, -32.25),
        ("lonW,latN|64.5,32.25", -64.5, 32.25),
        ("Lon (E/W),Lat (N/S)|-64.5,32.25", -64.5, 32.25),
        (
            "lon_deg,lon_min,lon_hem,lat_deg,lat_min,lat_hem|64,30,W,32,15,S",
            -64.5,
            -32.25,
        ),
        ("Lat,min,sec,N/S,Lon,min,sec,E/W|32,15,36,S,64,30,0,W", -64.5, -32.26),
        ("Lon (deg),Lon (min),Lat (deg),Lat (min)|-0,30,32,15", -0.5, 32.25),
        ("LonDeg,LonMin,LatDeg,LatMin|-64,30,32,15", -64.5, 32.25),
        ("lon,lat,hemisphere|64.5,32.25,SW", -64.5, -32.25),
        ("lon (dd.mm),lat (dd.mm)|-64.30,32.15", -64.5, 32.25),
        ("lon [dddmm.mm],EW,lat [ddmm.mm],NS|06430.0,W,3215.6,N", -64.5, 32.26),
        ("lon (ddmmss),lat (ddmmss)|-643000,321536", -64.5, 32.26),
        ("lon [rad],lat [radians]|-1,0.5", np.degrees(-1), np.degrees(0.5)),
        ("lon,lat,lon_end,lat_end|5.5,40.5,6,41", 5.5, 40.5),
        ("lon,lat,lon_min,lon_max|5.5,40.5,5,6", 5.5, 40.5),
        ("lon,lat,lon_deg,lon_min,lat_deg,lat_min|5.5,40.5,5,30,40,30", 5.5, 40.5),
        ("Lon [ºW],Lat [ºS]|64.5,32.25", -64.5, -32.25),
        ("Longitude Ouest,Latitude Sud|64.5,32.25", -64.5, -32.25),
        ("lon (positive west),lat (S+)|64.5,-32.25", -64.5, 32.25),
        ("lon (east negative),lat (north negative)|64.5,32.25", -64.5, -32.25),
        ("lon (-W),lat (- = S)|64.5,32.25", 64.5, 32.25),
        ("lon (west is negative),lat (S<0)|64.5,32.25", 64.5, 32.25),
        ("LATD,LATM,LOND,LONM|32,15,-64,30", -64.5, 32.25),
        ("Lat grados,Lat minutos,Lon grados,Lon minutos|32,15,-64,30", -64.5, 32.25),
        ("lat_d,lat_m,lat_s,lon_d,lon_m,lon_s|32,15,36,-64,30,0", -64.5, 32.26),
        ("lon (ddd.mmss),lat (dd.mmss)|-64.3000,32.1536", -64.5, 32.26),
        ("Start Longitude,Start Latitude|5.5,40.5", 5.5, 40.5),
    ],
)
def test_positions(read, text, lon, lat):
    assert_allclose(list(read(text, placed=False).positions.values()), [[lon], [lat]])


def test_a_header_of_three_rows(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text(
        "lon,lat,depth,v\nlongitude west,latitude,of the bottle,salinity\n"
        "deg,deg,ft,PSU\n25.5,34,100,37.1\n"
    )
    data = load_observations(path, "v", ReadingOptions())
    assert (data.positions["lon"], data.attributes["units"]) == (-25.5, "PSU")
    assert_allclose(data.metadata.depth, 30.48)


def test_units_in_a_comment_under_the_header(tmp_path):
    path = tmp_path / "buoy.csv"
    path.write_text("#lon,lat,depth,v\n#degW,degN,ft,degC\n64.75,31.75,100,20\n")
    data = load_observations(path, "v", ReadingOptions())
    assert_allclose([data.positions["lon"], data.metadata.depth], [[-64.75], [30.48]])


def test_minutes_that_pass_for_decimals_are_noticed(read):
    rng = np.random.default_rng(0)
    degrees, minutes = rng.integers(30, 40, (40, 2)), rng.integers(0, 60, (40, 2))
    text = "lon,lat|" + "|".join(f"{a:.2f},{b:.2f}" for a, b in degrees + minutes / 100)
    with pytest.raises(ValueError, match=r"look like minutes.*--units 'lon=dd.mm'"):
        read(text, placed=False)
    data = read(text, placed=False, units={"lon": "dd.mm", "lat": "dd.mm"})
    assert_allclose(data.positions["lat"], (degrees + minutes / 60)[:, 1])
    data = read(text, placed=False, units={"lon": "degrees"})
    assert_allclose(data.positions["lat"], (degrees + minutes / 100)[:, 1])
