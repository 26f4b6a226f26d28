"""The automatic grid of the Arctic, on which the pole is a node like any other."""

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs import _data
from jaxobs._linalg import require_plan_memory
from jaxobs.geometry._curved import EARTH_RADIUS_KM
from jaxobs.geometry._stereographic import from_stereographic, to_stereographic

_SOUTHERNMOST_LATITUDE = 35.0
_LATITUDE_NEAR_THE_POLE = 87.0
_MARGIN_SHARE = 0.06  # Of the data's extent.
_LEAST_MARGIN_KM = 30
PROJECTION = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": 0.0,
    "latitude_of_projection_origin": 90.0,
    "scale_factor_at_projection_origin": 1.0,
    "false_easting": 0.0,
    "false_northing": 0.0,
    "earth_radius": 1000 * EARTH_RADIUS_KM,
}


def is_polar(bounds: NDArray) -> bool:
    """Say whether a box of longitudes and latitudes lies round the North Pole."""
    (west, east), (south, north) = bounds
    circles_the_pole = east - west > 200 and north > 75
    nears_the_pole = north > _LATITUDE_NEAR_THE_POLE
    is_northern = south >= _SOUTHERNMOST_LATITUDE
    return bool(is_northern and (circles_the_pole or nears_the_pole))


def make_polar_sea(
    positions: dict[str, NDArray],
    bounds: NDArray | None,
    resolution: float | None,
    node_count: int,
) -> xarray.DataArray:
    """Return ETOPO5's sea mask on a stereographic grid.

    The grid covers the box `bounds`, or else the positions with a margin. Its spacing
    is `resolution` degrees of latitude, or else gives about `node_count` nodes.
    """
    if bounds is None:
        is_real = np.abs(positions["lat"]) <= 90
        ends = _projected_ends(positions["lon"][is_real], positions["lat"][is_real])
        margin = max(_MARGIN_SHARE * np.ptp(ends, axis=1).max(), _LEAST_MARGIN_KM)
        ends += margin * np.array([-1, 1])
    else:
        lon, lat = np.meshgrid(*(np.linspace(low, high, 721) for low, high in bounds))
        ends = _projected_ends(lon, lat)
    extents = np.ptp(ends, axis=1)
    if resolution is None:
        spacing = (extents.prod() / node_count) ** 0.5
    else:
        spacing = EARTH_RADIUS_KM * np.radians(resolution)
    sizes = np.maximum(np.ceil(extents / spacing), 5).astype(int) + 1
    require_plan_memory(int(sizes.prod()), 2, reach=2)
    x, y = map(np.linspace, ends[:, 0], ends[:, 1], sizes)
    lon, lat = from_stereographic(*np.meshgrid(x, y))
    coordinates = {
        "y": ("y", y, {"standard_name": "projection_y_coordinate", "units": "km"}),
        "x": ("x", x, {"standard_name": "projection_x_coordinate", "units": "km"}),
        "lon": (("y", "x"), lon, {}),
        "lat": (("y", "x"), lat, {}),
    }
    return xarray.DataArray(_data.sea_depth_at(lon, lat) > 0, coordinates, ("y", "x"))


def _projected_ends(lon: NDArray, lat: NDArray) -> NDArray:
    """Return the least and the greatest x and y of some places, on (axis, end)."""
    return np.array([[axis.min(), axis.max()] for axis in to_stereographic(lon, lat)])
