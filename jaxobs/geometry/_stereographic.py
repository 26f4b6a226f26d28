"""The stereographic projection about the North Pole, with Greenwich downwards."""

import numpy as np
from numpy.typing import NDArray

from jaxobs.geometry._curved import EARTH_RADIUS_KM


def to_stereographic(lon: NDArray, lat: NDArray) -> tuple[NDArray, NDArray]:
    """Return x and y in km for positions in degrees. The scale is true at the pole."""
    radius = 2 * EARTH_RADIUS_KM * np.tan(np.radians(90 - lat) / 2)
    return radius * np.sin(np.radians(lon)), -radius * np.cos(np.radians(lon))


def from_stereographic(x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
    """Return the longitude and the latitude in degrees for x and y in km."""
    from_pole = 2 * np.arctan(np.hypot(x, y) / (2 * EARTH_RADIUS_KM))
    return np.degrees(np.arctan2(x, -y)), 90 - np.degrees(from_pole)
