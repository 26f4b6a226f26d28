"""Simulated stations in the real Mediterranean, with noise of a known variance."""

import numpy as np
import pandas
import xarray
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline

from jaxobs import _data

NOISE_VARIANCE = 0.01
_STATIONS = 700
_SPACING_DEGREES = 1 / 8


def simulate_stations() -> tuple[pandas.DataFrame, xarray.DataArray]:
    """Return stations that sample the Levitus salinity at 30 m, and the sea mask."""
    lon = np.arange(-5.5, 36.6, _SPACING_DEGREES)
    lat = np.arange(30, 46.1, _SPACING_DEGREES)
    basins = np.zeros((lat.size, lon.size), int)
    ndimage.label(_data.sea_depth(lon, lat) > 0, output=basins)
    largest_basin = np.bincount(basins[basins > 0]).argmax()
    sea = basins == largest_basin

    # Most stations are in the north and west, as real ones are, so the error varies.
    rng = np.random.default_rng(0)
    rows, columns = np.nonzero(sea)
    odds_in_west = np.exp(-(lon[columns] + 5) / 25)
    odds_in_north = 0.02 + 1 / (1 + np.exp(-2 * (lat[rows] - 35)))
    odds = odds_in_west * odds_in_north
    nodes = rng.choice(odds.size, _STATIONS, p=odds / odds.sum())
    jitter = rng.uniform(-0.06, 0.06, (2, _STATIONS))
    station_lon = np.maximum(lon[columns[nodes]] + jitter[0], lon[0])
    station_lat = lat[rows[nodes]] + jitter[1]

    salinity = _atlas_spline().ev(station_lat, station_lon)
    salinity += rng.normal(0, np.sqrt(NOISE_VARIANCE), _STATIONS)
    table = {"lon": station_lon, "lat": station_lat, "salinity": salinity}
    mask = xarray.DataArray(sea, {"lat": lat, "lon": lon}, name="mask")
    return pandas.DataFrame(table).round(4), mask


def _atlas_spline() -> RectBivariateSpline:
    """Return the atlas's salinity by latitude and longitude, carried over the land."""
    lon, lat, salinity = _data.mediterranean_salinity()
    nearest_sea = ndimage.distance_transform_edt(
        np.isnan(salinity), return_distances=False, return_indices=True
    )
    return RectBivariateSpline(lat, lon, salinity[tuple(np.array(nearest_sea))])
