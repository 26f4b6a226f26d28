"""The metric of a curvilinear grid, found from its nodes' longitudes and latitudes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

EARTH_RADIUS_KM = 6371.009
# The norms leave out the terms of a skewed grid, which grow with its angle.
_MOST_SKEW_DEGREES = 20.0
_USUAL_RATIO = 3.0  # The most that a true cell differs from its neighbour in size.


class Curved(NamedTuple):
    """The positions of a curvilinear grid's nodes, in degrees, on (y, x)."""

    lon: NDArray[np.float64]
    lat: NDArray[np.float64]

    def points(self) -> NDArray:
        """Return the nodes as unit vectors from the Earth's centre, on (y, x, 3)."""
        return up_east_north(self.lon, self.lat)[0]

    def gaps(self, axis: int, sea: NDArray, *, periodic: bool) -> NDArray:
        """Return the km from each node to the next. The last repeats, or wraps round.

        Models write any position where there is only land. So a gap that is unlike
        the nearest one at sea is replaced by that.
        """
        points, along = self.points(), 1 - axis
        chords = np.linalg.norm(np.roll(points, -1, along) - points, axis=-1)
        gaps = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))
        if not periodic:
            np.moveaxis(gaps, along, 0)[-1] = np.moveaxis(gaps, along, 0)[-2]
        at_sea = filled(gaps, sea & np.roll(sea, -1, along) & (gaps > 0))
        is_usual = (gaps < _USUAL_RATIO * at_sea) & (_USUAL_RATIO * gaps > at_sea)
        return np.where(is_usual, gaps, at_sea)

    def directions(self) -> NDArray:
        """Return unit vectors along the grid's x and y, on (axis, y, x, 3)."""
        points = self.points()
        tangents = np.array([np.gradient(points, axis=along) for along in (1, 0)])
        tangents -= (tangents * points).sum(axis=-1, keepdims=True) * points
        return tangents / np.linalg.norm(tangents, axis=-1, keepdims=True).clip(1e-300)

    def goes_round(self) -> bool:
        """Say whether the last column lies beside the first."""
        points = self.points()
        gap, step = (
            np.linalg.norm(points[:, -1] - points[:, k], axis=1) for k in (0, -2)
        )
        return points.shape[1] > 4 and bool(np.mean(gap < 1.5 * step) > 0.5)

    def check(self, sea: NDArray) -> None:
        """Raise unless the sea's cells are square-cornered, and clear of any fold."""
        points = self.points()
        steps = [points[-1] - points[-2], np.gradient(points[-1], axis=0)]
        to_mirror = np.linalg.norm(points[-1] - points[-1, ::-1], axis=1)
        is_folded = to_mirror < 3 * np.linalg.norm(steps, axis=2).max(axis=0)
        if np.mean(is_folded) > 0.8 and sea.shape[1] > 12 and sea[-2:].any():
            raise ValueError(
                "the sea reaches the grid's tripolar fold, across which the map would "
                "have a seam. Leave the far north out with `box` (--box -180,180,-90,"
                "60), and map the Arctic on the automatic grid."
            )
        if (
            sea & np.roll(sea, -1, 1) & (points == np.roll(points, -1, 1)).all(-1)
        ).any():
            raise ValueError("two neighbouring sea nodes have the same position.")
        inner = ndimage.binary_erosion(sea)
        sines = np.abs(np.prod(self.directions(), axis=0).sum(axis=-1))[inner]
        skew = np.degrees(np.arcsin(np.quantile(np.r_[0, sines], 0.99).clip(0, 1)))
        if skew > _MOST_SKEW_DEGREES:
            raise ValueError(
                f"the grid's lines cross up to {skew:.0f} degrees from a right angle, "
                f"and may be {_MOST_SKEW_DEGREES:g} from one. Map on another grid, and "
                "give these nodes as `at`."
            )


def up_east_north(lon: NDArray, lat: NDArray) -> NDArray:
    """Return those three unit vectors at some positions, on (3, *position, 3)."""
    xp = lon.__array_namespace__()
    lon, lat = lon * (np.pi / 180), lat * (np.pi / 180)
    cos_lon, sin_lon, cos_lat, sin_lat = (
        function(x) for x in (lon, lat) for function in (xp.cos, xp.sin)
    )
    vectors = [
        [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
        [-sin_lon, cos_lon, 0 * lon],
        [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
    ]
    return xp.stack([xp.stack(parts, axis=-1) for parts in vectors])


def filled(values: NDArray, is_known: NDArray) -> NDArray:
    """Return the values, with the nearest known one wherever there is none."""
    if is_known.all() or not is_known.any():
        return values
    nearest = ndimage.distance_transform_edt(
        ~is_known, return_distances=False, return_indices=True
    )
    return values[tuple(np.asarray(nearest))]
