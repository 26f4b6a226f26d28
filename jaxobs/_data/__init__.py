"""Packaged data from NOAA, in the public domain: ETOPO5, and the Levitus (1982) atlas.

`experiments/build_packaged_data.py` builds the files.
"""

from importlib import resources

import numpy as np
from numpy.typing import NDArray

_NODES_PER_DEGREE = 12


def sea_depth(lon: NDArray, lat: NDArray) -> NDArray:
    """`sea_depth_at` the nodes [lat, lon] of a grid."""
    return sea_depth_at(lon[None], lat[:, None])


def sea_depth_at(lon: NDArray, lat: NDArray) -> NDArray:
    """ETOPO5's nearest depth in m, rounded down to a level; 0 on land."""
    data = _load("bathymetry.npz")
    rows = np.rint((lat + 90) * _NODES_PER_DEGREE).astype(int)
    columns = np.rint(lon * _NODES_PER_DEGREE).astype(int) % (360 * _NODES_PER_DEGREE)
    return data["depths"][data["level"][rows, columns]]


def mediterranean_salinity() -> tuple[NDArray, NDArray, NDArray]:
    """Longitude, latitude, and annual mean salinity [lat, lon] at 30 m; NaN on land."""
    data = _load("salinity.npz")
    return data["lon"], data["lat"], data["salinity"]


def _load(name: str) -> dict[str, NDArray]:
    with (resources.files(__name__) / name).open("rb") as file:
        return dict(np.load(file))
