"""The automatic grid of the Arctic, on which the pole is a node like any other."""

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs import _data
from jaxobs._linalg import require_plan_memory
from jaxobs.geometry._curved import EARTH_RADIUS_KM
from jaxobs.geometry._stereographic import from_stereographic, to_stereographic

_SOUTHERNMOST, _NEAR_THE_POLE, _MARGIN = 35.0, 87.0, 0.06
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
    is_round = east - west > 200 and north > 75
    return bool(south >= _SOUTHERNMOST and (is_round or north > _NEAR_THE_POLE))


def polar_sea(
    positions: dict[str, NDArray],
    bounds: NDArray | None,
    degrees: float | None,
    nodes: int,
) -> xarray.DataArray:
    """Return ETOPO5's sea on a stereographic grid, round a box or the positions."""
    lon, lat = (x[np.abs(positions["lat"]) <= 90] for x in positions.values())
    if bounds is not None:
        lon, lat = np.meshgrid(*(np.linspace(a, b, 721) for a, b in bounds))
    ends = np.array([[x.min(), x.max()] for x in to_stereographic(lon, lat)])
    if bounds is None:
        ends += max(_MARGIN * np.ptp(ends, axis=1).max(), 30) * np.array([-1, 1])
    extents = np.ptp(ends, axis=1)
    spacing = (extents.prod() / nodes) ** 0.5
    spacing = spacing if degrees is None else EARTH_RADIUS_KM * np.radians(degrees)
    sizes = np.maximum(np.ceil(extents / spacing), 5).astype(int) + 1
    require_plan_memory(int(sizes.prod()), 2, reach=2)
    x, y = map(np.linspace, ends[:, 0], ends[:, 1], sizes)
    lon, lat = from_stereographic(*np.meshgrid(x, y))
    coordinates = {
        name: (
            name,
            axis,
            {"standard_name": f"projection_{name}_coordinate", "units": "km"},
        )
        for name, axis in {"y": y, "x": x}.items()
    }
    coordinates |= {"lon": (("y", "x"), lon, {}), "lat": (("y", "x"), lat, {})}
    return xarray.DataArray(_data.sea_depth_at(lon, lat) > 0, coordinates, ("y", "x"))
