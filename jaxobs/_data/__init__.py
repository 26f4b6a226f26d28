"""Packaged data from NOAA, in the public domain: ETOPO5, and the Levitus (1982) atlas.

`experiments/build_packaged_data.py` builds the files.
"""

from importlib import resources

import numpy as np
from numpy.typing import NDArray

_NODES_PER_DEGREE = 12


def sea_depth(lon: NDArray, lat: NDArray) -> NDArray:
    """Return the depth of the sea in m on (lat, lon), given a grid's two axes."""
    return sea_depth_at(lon[None], lat[:, None])


def sea_depth_at(lon: NDArray, lat: NDArray) -> NDArray:
    """Return the depth of the sea in m at some positions, or 0 on land.

    It is that of the nearest node of ETOPO5, rounded down to one of the stored levels.
    """
    data = _load("bathymetry.npz")
    rows = np.rint((lat + 90) * _NODES_PER_DEGREE).astype(int)
    columns = np.rint(lon * _NODES_PER_DEGREE).astype(int) % (360 * _NODES_PER_DEGREE)
    return data["depths"][data["level"][rows, columns]]


def mediterranean_salinity() -> tuple[NDArray, NDArray, NDArray]:
    """Return longitudes, latitudes and the annual mean salinity at 30 m.

    The salinity is on (lat, lon), and is NaN on land.
    """
    data = _load("salinity.npz")
    return data["lon"], data["lat"], data["salinity"]


def _load(name: str) -> dict[str, NDArray]:
    with (resources.files(__name__) / name).open("rb") as file:
        return dict(np.load(file))
