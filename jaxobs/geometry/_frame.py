"""The fixed part of a grid: its axes, its metric, and where there may be sea."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxobs.geometry._curved import EARTH_RADIUS_KM, Curved

Floats = NDArray[np.float64]


class Frame:
    """NumPy data that JAX treats as static, so that structure can be built from it.

    Axes are listed as (x, y, z), and fields are indexed the other way round. If the
    grid is `curved`, its horizontal axes only number the nodes.
    """

    def __init__(
        self,
        axes: tuple[Floats, ...],
        periods: tuple[float | None, ...],
        footprint: NDArray[np.bool_],
        *,
        spherical: bool,
        curved: Curved | None = None,
    ) -> None:
        self.axes, self.periods, self.spherical = axes, periods, spherical
        self.footprint, self.curved = footprint, curved
        self._curved_gaps: dict[int, Floats] = {}
        digest = hashlib.blake2b(repr((footprint.shape, periods, spherical)).encode())
        for array in (*axes, footprint, *(curved or ())):
            array.flags.writeable = False
            digest.update(array.tobytes())
        self._digest = digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Frame) and self._digest == other._digest

    def __repr__(self) -> str:
        kind = "spherical" if self.spherical else "Cartesian"
        kind = "curvilinear" if self.curved else kind
        return f"<{kind}, {' x '.join(str(axis.size) for axis in self.axes)}>"

    @property
    def has_lon_lat_axes(self) -> bool:
        return self.spherical and not self.curved

    def positions(self) -> tuple[Floats, ...]:
        """Return the horizontal coordinates of each node, as fields on (y, x)."""
        return self.curved or tuple(np.meshgrid(*self.axes[:2]))

    def direction(self, axis: int) -> float:
        """1 for an ascending axis, -1 for a descending one."""
        return float(np.sign(self.axes[axis][1] - self.axes[axis][0]))

    def steps(self, axis: int) -> Floats:
        """Distance from each node to the next. The last repeats, or wraps round."""
        if self.curved and axis < 2:
            return np.broadcast_to(self._along_curves(axis), self.footprint.shape)
        return self._distance(axis, self._gaps(axis)[1:])

    def widths(self, axis: int) -> Floats:
        """Half the distance between each node's two neighbours; one-sided at an end."""
        if self.curved and axis < 2:
            ahead = self._along_curves(axis)
            behind = np.roll(ahead, 1, 1 - axis)
            if self.periods[axis] is None:
                np.moveaxis(behind, 1 - axis, 0)[0] = ahead.take(0, 1 - axis)
            return np.broadcast_to((ahead + behind) / 2, self.footprint.shape)
        gaps = self._gaps(axis)
        sides = np.full(gaps.size - 1, 2.0)
        if self.periods[axis] is None:
            gaps[[0, -1]], sides[[0, -1]] = 0, 1
        return self._distance(axis, gaps[:-1] + gaps[1:]) / self._along(axis, sides)

    def cell_sizes(self) -> Floats:
        """Each cell's width, area or volume."""
        return np.prod([self.widths(axis) for axis in range(len(self.axes))], axis=0)

    def _along_curves(self, axis: int) -> Floats:
        assert self.curved is not None
        if axis not in self._curved_gaps:
            sea = self.footprint.reshape(-1, *self.footprint.shape[-2:]).sum(axis=0) > 0
            periodic = self.periods[axis] is not None
            self._curved_gaps[axis] = self.curved.gaps(axis, sea, periodic=periodic)
        return self._curved_gaps[axis]

    def _gaps(self, axis: int) -> Floats:
        """Coordinate differences before the first node, between nodes, and after."""
        gaps = np.abs(np.diff(self.axes[axis]))
        if (period := self.periods[axis]) is None:
            return np.pad(gaps, 1, mode="edge")
        return np.pad(gaps, 1, constant_values=period - gaps.sum())

    def _distance(self, axis: int, difference: Floats) -> Floats:
        difference = self._along(axis, difference)
        if self.spherical and axis < 2:
            angle = np.radians(difference)
            if axis == 0:  # The great circle between two points on a parallel.
                cosine = np.cos(np.radians(self._along(1, self.axes[1])))
                angle = 2 * np.arcsin(cosine * np.sin(angle / 2))
            difference = EARTH_RADIUS_KM * angle
        return np.broadcast_to(difference, self.footprint.shape)

    @staticmethod
    def _along(axis: int, values: Floats) -> Floats:
        return values.reshape(-1, *(1,) * axis)
