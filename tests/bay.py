"""A small simulated survey, shared by the tests of the layers above the core."""

import numpy as np
import pandas
import xarray

LON, LAT = np.linspace(-4, 4, 25), np.linspace(40, 45, 21)
SEA = xarray.DataArray(
    np.hypot(LON[None] - 1, LAT[:, None] - 42.5) > 0.9,
    {"lat": LAT, "lon": LON},
    name="mask",
)
PARAMETERS = {"length": 250.0, "variance": 1.0, "noise": 0.01}


def truth(lon, lat):
    return 38 + np.sin(lon / 1.5) * np.cos(lat - 42)


def stations():
    """Return 150 rows, of which the first three are missing, outside and on land."""
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-4, 4, 300), rng.uniform(40, 45, 300)
    at_sea = np.hypot(lon - 1, lat - 42.5) > 1
    lon, lat = lon[at_sea][:150], lat[at_sea][:150]
    salinity = truth(lon, lat) + rng.normal(0, 0.1, 150)
    salinity[0], lon[1], lon[2], lat[2] = np.nan, 4.5, 1, 42.5
    columns = {"lon": lon, "lat": lat, "salinity": salinity}
    return pandas.DataFrame(columns | {"date": "2020-03-01", "cruise": "$A_1$"})
