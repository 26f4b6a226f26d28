"""An ensemble of simulated model runs, and profiles to compare with them."""

import numpy as np
import pandas
import xarray
from scipy.interpolate import RegularGridInterpolator

from jaxobs._examples import _ocean

MEMBER_COUNT = 10
_START = pandas.Timestamp("2022-01-01")
_DAYS = np.arange(0, 731, 30)
_DEPTHS = np.array([0.0, 50, 100, 200])
_LAT = np.arange(37.5, 44.1, 0.5)
_LON = np.arange(1, 10.1, 0.5)


def model_run(member: int) -> xarray.DataArray:
    """Return two years of temperature, with a random error that is the member's."""
    day, depth, lat, lon = np.meshgrid(
        _DAYS, _DEPTHS, _LAT, _LON, indexing="ij", sparse=True
    )
    error = 0.12 * _ocean.eddies(100 + member, lon, lat, day)
    temperature = _ocean.mean_temperature(lat, depth, day) + error
    axes = {
        "time": _START + pandas.to_timedelta(_DAYS, "D"),
        "depth": ("depth", _DEPTHS, {"units": "m", "positive": "down"}),
        "lat": _LAT,
        "lon": _LON,
    }
    attributes = {
        "standard_name": "sea_water_temperature",
        "units": "degC",
        "comment": "These data are simulated.",
    }
    values = temperature.astype(np.float32)
    return xarray.DataArray(values, axes, list(axes), "temperature", attributes)


def profiles(count: int = 6000) -> pandas.DataFrame:
    """Return temperatures at 10 and 100 m in a sea that is like one more member.

    At 10 m their error's standard deviation falls from 0.8 °C in the south to 0.3 °C in
    the north, as if the model missed the eddies off Algeria. At 100 m it is half that.
    """
    rng = np.random.default_rng(4)
    lon, lat = _ocean.random_places(rng, count, least_depth=300)
    casts = {"day": rng.integers(0, _DAYS[-1], count), "lat": lat, "lon": lon}
    depths = pandas.DataFrame({"depth": [10.0, 100]})
    rows = pandas.DataFrame(casts).merge(depths, "cross")

    truth = RegularGridInterpolator((_DAYS, _DEPTHS, _LAT, _LON), model_run(0).values)
    temperature = truth(rows[["day", "depth", "lat", "lon"]].to_numpy())
    std = np.interp(rows["lat"], [38, 41], [0.8, 0.3])
    std = np.where(rows["depth"] == 100, std / 2, std)
    return pandas.DataFrame(
        {
            "date": _START + pandas.to_timedelta(rows["day"].to_numpy(), "D"),
            "lon": rows["lon"],
            "lat": rows["lat"],
            "depth": rows["depth"],
            "temperature": rng.normal(temperature, std),
        }
    )
