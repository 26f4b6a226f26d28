"""The fixed part of a grid: its axes, its metric, and where there may be sea."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxobs.geometry._curved import EARTH_RADIUS_KM, Curved

Floats = NDArray[np.float64]


class Frame:
    """A grid's coordinates and spacings, held in NumPy and static under `jit`.

    Structure such as a solver's plan can thus be built from it while JAX is tracing.
    Two frames with the same contents are equal, and share compiled programs.

    An `axis` is numbered as x (0), y (1) or z (2), whereas fields are indexed the other
    way round. Horizontal distances on a sphere are in km.

    Attributes:
        axes: The coordinates along each axis. On a curvilinear grid, the two horizontal
            ones only number the nodes.
        periods: The period of each axis, or None if it does not wrap round.
        footprint: The nodes that may be sea. A grid's mask can only add land to it.
        spherical: Whether the grid lies on the Earth.
        curved: The nodes' longitudes and latitudes, if the grid is curvilinear.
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
        if self.curved:
            kind = "curvilinear"
        else:
            kind = "spherical" if self.spherical else "Cartesian"
        return f"<{kind}, {' x '.join(str(axis.size) for axis in self.axes)}>"

    @property
    def has_lon_lat_axes(self) -> bool:
        return self.spherical and not self.curved

    def positions(self) -> tuple[Floats, ...]:
        """Return the horizontal coordinates of each node, as fields on (y, x)."""
        return self.curved or tuple(np.meshgrid(*self.axes[:2]))

    def direction(self, axis: int) -> float:
        """Return 1 for an ascending axis, and -1 for a descending one."""
        return float(np.sign(self.axes[axis][1] - self.axes[axis][0]))

    def steps(self, axis: int) -> Floats:
        """Return the field of distances from each node to the next along an axis.

        The last of a line wraps round if the axis is periodic, and otherwise repeats
        the one before.
        """
        if self.curved and axis < 2:
            return np.broadcast_to(self._curvilinear_steps(axis), self.footprint.shape)
        return self._as_distance(axis, self._gaps(axis)[1:])

    def widths(self, axis: int) -> Floats:
        """Return the field of the cells' widths along an axis.

        A width is half the distance between a node's two neighbours. At the end of a
        line, it is the distance to the only neighbour.
        """
        if self.curved and axis < 2:
            array_axis = 1 - axis
            ahead = self._curvilinear_steps(axis)
            behind = np.roll(ahead, 1, array_axis)
            if self.periods[axis] is None:
                np.moveaxis(behind, array_axis, 0)[0] = ahead.take(0, array_axis)
            return np.broadcast_to((ahead + behind) / 2, self.footprint.shape)
        gaps = self._gaps(axis)
        neighbour_counts = np.full(gaps.size - 1, 2.0)
        if self.periods[axis] is None:
            gaps[[0, -1]] = 0
            neighbour_counts[[0, -1]] = 1
        spans = self._as_distance(axis, gaps[:-1] + gaps[1:])
        return spans / self._shaped_for_axis(axis, neighbour_counts)

    def cell_sizes(self) -> Floats:
        """Return the field of the cells' widths, areas or volumes."""
        return np.prod([self.widths(axis) for axis in range(len(self.axes))], axis=0)

    def _curvilinear_steps(self, axis: int) -> Floats:
        """Return a curvilinear grid's steps on (y, x), which are computed only once."""
        assert self.curved is not None
        if axis not in self._curved_gaps:
            sea = self.footprint.reshape(-1, *self.footprint.shape[-2:]).sum(axis=0) > 0
            periodic = self.periods[axis] is not None
            self._curved_gaps[axis] = self.curved.gaps(axis, sea, periodic=periodic)
        return self._curved_gaps[axis]

    def _gaps(self, axis: int) -> Floats:
        """Return the differences of a coordinate, with one more beyond each end."""
        gaps = np.abs(np.diff(self.axes[axis]))
        if (period := self.periods[axis]) is None:
            return np.pad(gaps, 1, mode="edge")
        return np.pad(gaps, 1, constant_values=period - gaps.sum())

    def _as_distance(self, axis: int, difference: Floats) -> Floats:
        """Convert differences of one axis's coordinate to a field of distances."""
        difference = self._shaped_for_axis(axis, difference)
        if self.spherical and axis < 2:
            angle = np.radians(difference)
            if axis == 0:  # The great circle between two points on a parallel.
                cosine = np.cos(np.radians(self._shaped_for_axis(1, self.axes[1])))
                angle = 2 * np.arcsin(cosine * np.sin(angle / 2))
            difference = EARTH_RADIUS_KM * angle
        return np.broadcast_to(difference, self.footprint.shape)

    @staticmethod
    def _shaped_for_axis(axis: int, values: Floats) -> Floats:
        """Reshape the values on one axis so that they broadcast against a field."""
        return values.reshape(-1, *(1,) * axis)
