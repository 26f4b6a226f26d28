"""Positions on a globe that has been turned."""

import numpy as np
from scipy.spatial.transform import Rotation


def turned(lon, lat, to_lat, about=25):
    """Spin positions `about` the point (0, 0), and then move that to a latitude."""
    x, y = np.radians(lon), np.radians(lat)
    points = np.stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)], -1)
    matrix = Rotation.from_euler("xy", [about, -to_lat], degrees=True).as_matrix()
    x, y, z = np.moveaxis(points @ matrix.T, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
