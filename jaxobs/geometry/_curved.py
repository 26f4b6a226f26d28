"""The metric of a curvilinear grid, found from its nodes' longitudes and latitudes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from jaxobs.geometry._fold import ends_at_fold

EARTH_RADIUS_KM = 6371.009
# Diva's norms leave out the terms of a skewed grid, which grow with its angle.
_MOST_SKEW_DEGREES = 20.0
_MOST_SIZE_RATIO = 3.0  # The most that a true cell differs from its neighbour in size.


class Curved(NamedTuple):
    """The positions of a curvilinear grid's nodes, in degrees, on (y, x)."""

    lon: NDArray[np.float64]
    lat: NDArray[np.float64]

    def points(self) -> NDArray:
        """Return the nodes as unit vectors from the Earth's centre, on (y, x, 3)."""
        return unit_vectors(self.lon, self.lat)

    def gaps(self, axis: int, sea: NDArray, *, periodic: bool) -> NDArray:
        """Return the distance in km from each node to the next along x (0) or y (1).

        The last gap of a line wraps round if it is `periodic`, and otherwise repeats
        the one before. Models may write any position where there is only land, so a gap
        that is far from the nearest one at `sea` in size is replaced by that one.
        """
        points = self.points()
        array_axis = 1 - axis
        chords = np.linalg.norm(np.roll(points, -1, array_axis) - points, axis=-1)
        gaps = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))
        if not periodic:
            lines = np.moveaxis(gaps, array_axis, 0)  # This is a view of `gaps`.
            lines[-1] = lines[-2]
        joins_sea = sea & np.roll(sea, -1, array_axis) & (gaps > 0)
        sea_gaps = fill_from_nearest(gaps, joins_sea)
        is_plausible = (gaps < _MOST_SIZE_RATIO * sea_gaps) & (
            _MOST_SIZE_RATIO * gaps > sea_gaps
        )
        return np.where(is_plausible, gaps, sea_gaps)

    def directions(self) -> NDArray:
        """Return unit vectors along the grid's x and y, on (axis, y, x, 3)."""
        points = self.points()
        tangents = np.array([np.gradient(points, axis=along) for along in (1, 0)])
        tangents -= (tangents * points).sum(axis=-1, keepdims=True) * points
        return tangents / np.linalg.norm(tangents, axis=-1, keepdims=True).clip(1e-300)

    def goes_round(self) -> bool:
        """Return whether the last column lies beside the first, in most rows."""
        points = self.points()
        to_first = np.linalg.norm(points[:, -1] - points[:, 0], axis=1)
        to_previous = np.linalg.norm(points[:, -1] - points[:, -2], axis=1)
        return points.shape[1] > 4 and bool(np.mean(to_first < 1.5 * to_previous) > 0.5)

    def check(self, sea: NDArray) -> None:
        """Raise unless the sea's cells are square-cornered, and clear of any fold."""
        points = self.points()
        if ends_at_fold(points) and sea[-2:].any():
            raise ValueError(
                "the sea reaches the grid's tripolar fold, across which the map would "
                "have a seam. Leave the far north out with `box` (--box -180,180,-90,"
                "60), and map the Arctic on the automatic grid."
            )
        is_repeated = (points == np.roll(points, -1, axis=1)).all(axis=-1)
        if (is_repeated & sea & np.roll(sea, -1, axis=1)).any():
            raise ValueError("two neighbouring sea nodes have the same position.")
        # Beside land, the directions depend on positions that may be wrong.
        is_offshore = ndimage.binary_erosion(sea)
        along_x, along_y = self.directions()
        sines = np.abs((along_x * along_y).sum(axis=-1))[is_offshore]
        skew = np.degrees(np.arcsin(np.quantile(np.r_[0, sines], 0.99).clip(0, 1)))
        if skew > _MOST_SKEW_DEGREES:
            raise ValueError(
                f"the grid's lines cross up to {skew:.0f} degrees from a right angle, "
                f"and may be {_MOST_SKEW_DEGREES:g} from one. Map on another grid, and "
                "give these nodes as `at`."
            )


def unit_vectors(lon: Any, lat: Any) -> Any:
    """Return positions in degrees as unit vectors from the Earth's centre.

    The vectors lie along a new last axis. NumPy input gives a NumPy result.
    """
    xp = _array_library(lon)
    lon = xp.radians(lon)
    lat = xp.radians(lat)
    parts = [xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)]
    return xp.stack(parts, axis=-1)


def up_east_north(lon: NDArray, lat: NDArray) -> NDArray:
    """Return the unit vectors that point up, east and north, on (3, *position, 3).

    The positions are in degrees. NumPy input gives a NumPy result.
    """
    xp = _array_library(lon)
    up = unit_vectors(lon, lat)
    lon = xp.radians(lon)
    lat = xp.radians(lat)
    east = [-xp.sin(lon), xp.cos(lon), xp.zeros_like(lon)]
    north = [-xp.sin(lat) * xp.cos(lon), -xp.sin(lat) * xp.sin(lon), xp.cos(lat)]
    return xp.stack([up, xp.stack(east, axis=-1), xp.stack(north, axis=-1)])


def _array_library(array: Any) -> Any:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def fill_from_nearest(values: NDArray, is_known: NDArray) -> NDArray:
    """Return the values, with the nearest known one in place of any unknown."""
    if is_known.all() or not is_known.any():
        return values
    nearest = ndimage.distance_transform_edt(
        ~is_known, return_distances=False, return_indices=True
    )
    return values[tuple(np.asarray(nearest))]
