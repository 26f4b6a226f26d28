"""A made-up ocean in the real basin of the western Mediterranean."""

import numpy as np
import xarray
from numpy.typing import ArrayLike, NDArray

from jaxobs import _data

WEST, EAST, SOUTH, NORTH = 1.0, 10.0, 37.5, 43.75
KM_PER_DEGREE_NORTH = 111.2
KM_PER_DEGREE_EAST = 84.4  # In the middle of the box.
_SPACING_DEGREES = 0.125
_WAVE_COUNT = 300
_MEMORY_DAYS = 90


def eddies(
    seed: int, lon: ArrayLike, lat: ArrayLike, day: ArrayLike = 0, length: float = 100
) -> NDArray:
    """Return a smooth random field of unit variance, which `seed` fixes.

    It is a sum of travelling waves. Their wavenumbers are drawn from the spectrum of
    Diva's correlation with this `length` in km, and their frequencies from that of an
    exponential memory.
    """
    rng = np.random.default_rng(seed)
    # The shortest waves are left out, because no grid here could hold them.
    wavenumber = np.sqrt(1 / rng.uniform(0.02, 1, _WAVE_COUNT) - 1) / length
    direction, phase = rng.uniform(0, 2 * np.pi, (2, _WAVE_COUNT))
    frequency = rng.standard_cauchy(_WAVE_COUNT) / _MEMORY_DAYS
    x = KM_PER_DEGREE_EAST * np.expand_dims(lon, -1)
    y = KM_PER_DEGREE_NORTH * np.expand_dims(lat, -1)
    along_wave = x * np.cos(direction) + y * np.sin(direction)
    angle = wavenumber * along_wave + frequency * np.expand_dims(day, -1) + phase
    return np.cos(angle).sum(axis=-1) * np.sqrt(2 / _WAVE_COUNT)


def mean_temperature(lat: ArrayLike, depth: ArrayLike, day: ArrayLike) -> NDArray:
    """Return the temperature in °C with no eddies. Day 0 is the first of January."""
    depth = np.asarray(depth)
    layering = (5 - 0.5 * (np.asarray(lat) - 40)) * np.exp(-depth / 100)
    season = np.cos(2 * np.pi * (np.asarray(day) - 220) / 365.25)
    return 13 + layering + 5 * season * np.exp(-depth / 50)


def random_places(
    rng: np.random.Generator, count: int, least_depth: float = 50
) -> tuple[NDArray, NDArray]:
    """Return the longitudes and latitudes of places spread evenly over the sea."""
    lon = rng.uniform(WEST, EAST, 5 * count)
    lat = rng.uniform(SOUTH, NORTH, 5 * count)
    at_sea = np.flatnonzero(_data.sea_depth_at(lon, lat) >= least_depth)[:count]
    return lon[at_sea], lat[at_sea]


def bathymetry() -> xarray.DataArray:
    """Return the depth of the sea in the box, which is 0 on land."""
    lon = np.arange(WEST, EAST + 0.01, _SPACING_DEGREES)
    lat = np.arange(SOUTH, NORTH + 0.01, _SPACING_DEGREES)
    attributes = {"units": "m", "positive": "down", "source": "NOAA's ETOPO5"}
    depth = _data.sea_depth(lon, lat).astype(np.float32)
    return xarray.DataArray(
        depth, {"lat": lat, "lon": lon}, name="bathymetry", attrs=attributes
    )


def tilted_grid() -> xarray.Dataset:
    """Return a square grid that is turned by 30 degrees, with the names of ROMS."""
    along, across = np.meshgrid(np.arange(-300, 301, 12.0), np.arange(-216, 217, 12.0))
    turned = (along + 1j * across) * np.exp(1j * np.radians(30))
    lon = 5.2 + turned.real / KM_PER_DEGREE_EAST
    lat = 40.7 + turned.imag / KM_PER_DEGREE_NORTH
    depth = _data.sea_depth_at(lon, lat).astype(float)
    fields = {
        "lon_rho": lon,
        "lat_rho": lat,
        "h": np.maximum(depth, 10),
        "mask_rho": (depth > 0).astype(float),
    }
    dims = "eta_rho", "xi_rho"
    return xarray.Dataset({name: (dims, field) for name, field in fields.items()})
