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


def simulate() -> tuple[pandas.DataFrame, xarray.DataArray]:
    """Stations that sample the Levitus salinity at 30 m, and the sea mask."""
    lon = np.arange(-5.5, 36.6, _SPACING_DEGREES)
    lat = np.arange(30, 46.1, _SPACING_DEGREES)
    basins = np.zeros((lat.size, lon.size), int)
    ndimage.label(_data.sea_depth(lon, lat) > 0, output=basins)
    sea = basins == np.bincount(basins[basins > 0]).argmax()

    # Most stations are in the north and west, as real ones are, so the error varies.
    rng = np.random.default_rng(0)
    y, x = (
        axis[index] for axis, index in zip((lat, lon), np.nonzero(sea), strict=True)
    )
    odds = np.exp(-(x + 5) / 25) * (0.02 + 1 / (1 + np.exp(-2 * (y - 35))))
    nodes = rng.choice(x.size, _STATIONS, p=odds / odds.sum())
    x, y = np.array([x[nodes], y[nodes]]) + rng.uniform(-0.06, 0.06, (2, _STATIONS))
    x = np.maximum(x, lon[0])

    atlas_lon, atlas_lat, atlas = _data.mediterranean_salinity()
    nearest = ndimage.distance_transform_edt(
        np.isnan(atlas), return_distances=False, return_indices=True
    )
    truth = RectBivariateSpline(atlas_lat, atlas_lon, atlas[tuple(np.array(nearest))])
    salinity = truth.ev(y, x) + rng.normal(0, np.sqrt(NOISE_VARIANCE), _STATIONS)
    stations = pandas.DataFrame({"lon": x, "lat": y, "salinity": salinity}).round(4)
    return stations, xarray.DataArray(sea, {"lat": lat, "lon": lon}, name="mask")
