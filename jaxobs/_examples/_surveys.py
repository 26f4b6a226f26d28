"""Tables of simulated observations. The manual quotes the errors that are set here."""

import numpy as np
import pandas
from numpy.typing import ArrayLike, NDArray

from jaxobs import _data
from jaxobs._examples._ocean import (
    KM_PER_DEGREE_EAST,
    KM_PER_DEGREE_NORTH,
    eddies,
    mean_temperature,
    random_places,
)

LOGBOOK = """\
# These data are simulated.
Date;Time;Lat;Lon;CTDPRS [dbar];Salinity [PSU];Salinity_qc
03/04/2024;14:30;42°30,0'N;004°15,0'E;10;37,91;1
04/04/2024;09:15;41°45,5'N;004°40,2'E;50;38,12;2
05/04/2024;11:00;41°02,0'N;005°05,8'E;100;31,40;4
"""
_BOTTLE_DEPTHS = [5.0, 10, 25, 50, 100, 200, 300]


def stations(count: int = 300) -> pandas.DataFrame:
    """Return surface samples, whose salinity has a noise of 0.05.

    As in a real table, one salinity is mistyped and one position is on land. No ship
    went to the south-east, so that the map's error varies.
    """
    rng = np.random.default_rng(0)
    lon, lat = random_places(rng, 2 * count)
    visited = np.flatnonzero((lon < 6) | (lat > 40.5))[:count]
    lon, lat = lon[visited], lat[visited]

    salinity = 37.8 + 0.3 * eddies(1, lon, lat) + rng.normal(0, 0.05, count)
    fertility = eddies(2, lon, lat)
    chlorophyll = 0.2 * np.exp(fertility + rng.normal(0, 0.15, count))
    nitrate = 0.7 + fertility + rng.normal(0, 0.15, count)
    salinity[17] -= 3
    lon[40], lat[40] = 2.0, 42.5
    return pandas.DataFrame(
        {
            "lon": lon,
            "lat": lat,
            "salinity": salinity,
            "chlorophyll": [f"{c:.3f}" if c >= 0.05 else "<0.05" for c in chlorophyll],
            "nitrate": np.maximum(nitrate, 0),
        }
    )


def bottles(stations_per_cruise: int = 20) -> pandas.DataFrame:
    """Return the profiles of a cruise in each month from 2022 to 2024.

    Temperature has a noise of 0.15 °C, and each cruise an offset of 0.1 °C. Salinity is
    measured at one station in five.
    """
    rng = np.random.default_rng(1)
    cruises = []
    for month in pandas.date_range("2022-01", "2024-12", freq="MS"):
        lon, lat = random_places(rng, stations_per_cruise, least_depth=300)
        days = np.sort(rng.integers(0, 28, stations_per_cruise))
        casts = {
            "cruise": f"MED-{month:%Y-%m}",
            "date": month + pandas.to_timedelta(days, "D"),
            "lon": lon,
            "lat": lat,
            "has_salinity": np.arange(stations_per_cruise) % 5 == 0,
            "offset": rng.normal(0, 0.1),
        }
        cruises.append(pandas.DataFrame(casts))
    depths = pandas.DataFrame({"depth": _BOTTLE_DEPTHS})
    rows = pandas.concat(cruises).merge(depths, "cross")

    lon, lat, depth = rows[["lon", "lat", "depth"]].to_numpy().T
    day = (rows["date"] - pandas.Timestamp("2022-01-01")).dt.days.to_numpy()
    warmth = 0.8 * eddies(3, lon, lat) + 0.6 * eddies(4, lon, lat, day)
    fading = np.exp(-depth / 300)
    temperature = mean_temperature(lat, depth, day) + 0.7 * fading * warmth
    temperature += rows["offset"].to_numpy() + rng.normal(0, 0.15, len(rows))
    saltiness = 0.5 * eddies(5, lon, lat) - 0.85 * warmth
    salinity = 38.5 - 0.7 * np.exp(-depth / 150) + 0.15 * fading * saltiness
    salinity += rng.normal(0, 0.02, len(rows))
    table = rows.drop(columns=["has_salinity", "offset"])
    return table.assign(
        temperature=temperature,
        salinity=np.where(rows["has_salinity"], salinity, np.nan),
    )


def places() -> pandas.DataFrame:
    """Return a place among the stations, one far from them, and one on land."""
    return pandas.DataFrame(
        {
            "name": ["Gulf of Lion", "off Sardinia", "Barcelona"],
            "lon": [4.7, 7.8, 2.0],
            "lat": [42.1, 38.5, 41.6],
        }
    )


def drifters(count: int = 400) -> pandas.DataFrame:
    """Return velocities in open water, with a noise of 0.03 m/s and no divergence."""
    rng = np.random.default_rng(2)
    lon = rng.uniform(4.6, 7.9, count)
    lat = rng.uniform(38.5, 42, count)

    def stream_function(lon: ArrayLike, lat: ArrayLike) -> NDArray:
        return 15 * eddies(6, lon, lat, length=120)  # In km times m/s.

    step = 10.0  # In km. A long step smooths the velocities, as a drifter's mean does.
    east = step / KM_PER_DEGREE_EAST
    north = step / KM_PER_DEGREE_NORTH
    u = (stream_function(lon, lat - north) - stream_function(lon, lat + north)) / 2
    v = (stream_function(lon + east, lat) - stream_function(lon - east, lat)) / 2
    noise = rng.normal(0, 0.03, (2, count))
    table = pandas.DataFrame(
        {"lon": lon, "lat": lat, "u": u / step + noise[0], "v": v / step + noise[1]}
    )
    return table.loc[_data.sea_depth_at(lon, lat) > 0]


def winds(count: int = 3000) -> pandas.DataFrame:
    """Return three measurements of one wind, with errors of 1.0, 0.7 and 1.5 m/s.

    The satellite reads 10% high.
    """
    rng = np.random.default_rng(3)
    wind = rng.normal(0, 5, count)
    return pandas.DataFrame(
        {
            "buoy": rng.normal(wind, 1.0),
            "satellite": rng.normal(1.1 * wind, 0.7),
            "model": rng.normal(wind, 1.5),
        }
    )
