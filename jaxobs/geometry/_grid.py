"""Grids with a land mask."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool
from numpy.typing import ArrayLike

from jaxobs._checks import as_array, is_traced, known_false, on_host, unmasked
from jaxobs.geometry._curved import Curved, fill_from_nearest
from jaxobs.geometry._frame import Floats, Frame
from jaxobs.geometry._interpolation import Interpolation, interpolate


class Grid(eqx.Module):
    """A grid of one to three axes, with a mask that is true at sea.

    Build one with `Grid.cartesian`, `Grid.spherical` or `Grid.curvilinear`, outside
    `jit`. Axes may be unevenly spaced, and may ascend or descend. They are listed as
    (x, y, z), whereas fields are indexed `[y, x]` or `[z, y, x]`.

    Attributes:
        mask: A field that is true at sea and false on land.
        axes: The coordinates, as (x, y, z) or (lon, lat, depth).
        shape: The shape of a field: (x,), (y, x) or (z, y, x).

    Examples:
        >>> from jaxobs import geometry
        >>> grid = geometry.Grid.cartesian(x=[0.0, 1.0, 2.0], y=[0.0, 10.0])
        >>> grid.shape
        (2, 3)
        >>> grid.restrict([[1, 1, 0], [1, 0, 0]]).mask.tolist()
        [[True, True, False], [True, False, False]]
    """

    mask: Bool[Array, "*grid"]
    frame: Frame = eqx.field(static=True)

    @classmethod
    def cartesian(
        cls,
        x: ArrayLike,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
        periodic: Sequence[bool] | bool = False,
    ) -> "Grid":
        """Build a line, a plane or a volume, in any units of length.

        Args:
            x: The nodes' coordinates along the first axis, strictly ascending or
                descending.
            y: Those along the second axis, for a plane or a volume.
            z: Those along the third axis, for a volume.
            mask: A field that is true (or 1) at sea and false (or 0) on land. By
                default every node is sea.
            periodic: Whether the axes wrap round: one flag for all, or one for each, x
                first. On a periodic axis the first node follows the last, at the
                spacing of the last two.

        Returns:
            The grid.
        """
        if y is None and z is not None:
            raise ValueError("`z` needs `y`. For a section, give its depths as `y`.")
        axes = tuple(
            _checked_axis(name, values)
            for name, values in {"x": x, "y": y, "z": z}.items()
            if values is not None
        )
        if np.shape(periodic) not in ((), (len(axes),)):
            raise ValueError(
                f"`periodic` needs one flag, or one for each of {len(axes)} axes, "
                f"got {periodic!r}."
            )
        is_periodic = np.broadcast_to(periodic, len(axes))
        periods = tuple(
            _period_of(axis) if wraps else None
            for axis, wraps in zip(axes, is_periodic, strict=True)
        )
        return cls._from(
            Frame(axes, periods, _checked_mask(mask, axes), spherical=False)
        )

    @classmethod
    def spherical(
        cls,
        lon: ArrayLike,
        lat: ArrayLike,
        depth: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
    ) -> "Grid":
        """Build a grid of longitudes and latitudes, on which lengths are in km.

        Args:
            lon: The longitudes in degrees. They may follow any convention and may cross
                the date line. The axis is periodic if it spans the globe.
            lat: The latitudes in degrees. Nodes on a pole have no area, and count as
                land.
            depth: The levels of a volume. Vertical lengths are in the same units.
            mask: A field that is true (or 1) at sea and false (or 0) on land. By
                default every node is sea.

        Returns:
            The grid.
        """
        axes = (_checked_axis("lon", lon, period=360), _checked_axis("lat", lat))
        if depth is not None:
            axes += (_checked_axis("depth", depth),)
        if np.abs(axes[1]).max() > 90 + 1e-4:
            raise ValueError(
                f"`lat` must lie between -90 and 90, got {axes[1].min():g} to "
                f"{axes[1].max():g}. Are longitude and latitude swapped?"
            )
        gaps = np.abs(np.diff(axes[0]))
        seam = 360 - gaps.sum()  # The gap from the last meridian round to the first.
        if seam < 0.01 * gaps.min():
            raise ValueError(
                f"`lon` runs from {axes[0][0]:g} to {axes[0][-1]:g}, so it holds a "
                "meridian twice. Drop the repeated column."
            )
        period = 360.0 if seam < 1.5 * max(gaps[0], gaps[-1]) else None
        periods = (period, None, None)[: len(axes)]
        off_pole = np.abs(axes[1])[:, None] < 90 - 1e-4
        footprint = _checked_mask(mask, axes) & off_pole
        return cls._from(Frame(axes, periods, footprint, spherical=True))

    @classmethod
    def curvilinear(
        cls,
        lon: ArrayLike,
        lat: ArrayLike,
        depth: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
    ) -> "Grid":
        """Build a grid from the longitude and the latitude of every node.

        Its lines must cross at right angles, as those of ocean models do. It may cover
        a pole, and is periodic in x if its last column lies beside its first. Lengths
        are in km, and a pair of them is along the grid's own x and y. The horizontal
        `axes` only number the nodes. Points are located in NumPy, so their positions
        cannot be traced.

        Args:
            lon: The longitudes in degrees, of shape (y, x). They need be right only at
                sea.
            lat: The latitudes in degrees, of the same shape.
            depth: The levels of a volume. Vertical lengths are in the same units.
            mask: A field that is true (or 1) at sea and false (or 0) on land. By
                default every node is sea.

        Returns:
            The grid.

        Raises:
            ValueError: If the lines cross more than 20 degrees from a right angle, or
                the sea reaches a tripolar fold.
        """
        lon = np.array(lon, np.float64)
        lat = np.array(lat, np.float64)
        if lon.ndim != 2 or lon.shape != lat.shape or min(lon.shape) < 2:
            raise ValueError(
                f"`lon` and `lat` need one shape (y, x), got {lon.shape} and "
                f"{lat.shape}."
            )
        axes = tuple(np.arange(size, dtype=np.float64) for size in lon.shape[::-1])
        if depth is not None:
            axes += (_checked_axis("depth", depth),)
        footprint = _checked_mask(mask, axes)
        sea = footprint.reshape(-1, *lon.shape).sum(axis=0) > 0
        is_known = np.isfinite(lon) & (np.abs(lat) <= 90 + 1e-4)
        if (sea & ~is_known).any():
            raise ValueError(
                "Every sea node needs a `lon`, and a `lat` between -90 and 90. Are "
                "longitude and latitude swapped?"
            )
        curved = Curved(
            fill_from_nearest(lon, is_known), fill_from_nearest(lat, is_known)
        )
        curved.check(sea)
        period = float(lon.shape[1]) if curved.goes_round() else None
        periods = (period, None, None)[: len(axes)]
        return cls._from(Frame(axes, periods, footprint, spherical=True, curved=curved))

    @classmethod
    def _from(cls, frame: Frame) -> "Grid":
        if not frame.footprint.any():
            raise ValueError("`mask` has no sea: it must be true (or 1) at sea nodes.")
        return cls(as_array(frame.footprint), frame)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field: (x,), (y, x) or (z, y, x)."""
        return self.frame.footprint.shape

    @property
    def axes(self) -> tuple[Floats, ...]:
        """The coordinates, as (x, y, z) or (lon, lat, depth)."""
        return self.frame.axes

    def restrict(self, mask: ArrayLike) -> "Grid":
        """Return this grid with more land.

        All restrictions of a grid share its solver plan, so `vmap` over regions or
        depth levels compiles once.

        Args:
            mask: A field that is false wherever land is to be added. It may be traced.

        Returns:
            The grid whose sea is the part of this one's where `mask` is true.
        """
        sea, kept = on_host((self.mask, as_array(mask)))
        _check_mask_shape(kept.shape, self.shape)
        if known_false(kept == kept):  # Only NaN differs from itself.
            raise ValueError("`mask` holds NaN. Use true at sea and false on land.")
        return Grid(as_array(sea & (kept > 0)), self.frame)

    def interpolation(self, *coordinates: ArrayLike) -> Interpolation:
        """Return the observation operator H that interpolates a field to some points.

        The interpolation is multilinear. The corners of a cell that are on land get no
        weight, and the weights of the others are rescaled to add up to one.

        Args:
            *coordinates: The points' x, y and z, or lon, lat and depth: one vector for
                each axis of the grid, all of the same length.

        Returns:
            H, whose `status` says which of the points it reaches.
        """
        points = tuple(map(_as_positions, coordinates))
        shapes = [point.shape or (1,) for point in points]
        if len(points) != len(self.axes) or set(shapes) != {(points[0].size,)}:
            raise ValueError(
                f"Positions on this grid need {len(self.axes)} one-dimensional "
                f"arrays of the same length, got shapes {shapes}."
            )
        return interpolate(self.frame, self.mask, points)


def _as_positions(values: Any) -> Any:
    """Return an array of floats. NumPy input stays in NumPy, and is not rounded."""
    if is_traced(values) or isinstance(values, jax.Array):
        return as_array(values, float)
    array = np.asarray(unmasked(values))
    has_default_precision = array.dtype == jax.dtypes.canonicalize_dtype(float)
    return array if has_default_precision else array.astype(np.float64)


def _checked_axis(name: str, values: ArrayLike, period: float | None = None) -> Floats:
    """Return the coordinates of an axis, with any jumps of one `period` removed."""
    if is_traced(values):
        raise TypeError(f"`{name}` is traced. Build the grid outside `jit`.")
    axis = np.array(values, np.float64)
    if axis.ndim != 1 or axis.size < 2:
        raise ValueError(
            f"`{name}` must be one-dimensional with 2 or more nodes, got shape "
            f"{axis.shape}."
        )
    if period:
        axis = np.unwrap(axis, period=period)
    gaps = np.diff(axis)
    if not (np.isfinite(axis).all() and ((gaps > 0).all() or (gaps < 0).all())):
        raise ValueError(f"`{name}` must be finite, and strictly ascend or descend.")
    return axis


def _period_of(axis: Floats) -> float:
    """Return the span of an axis, with its last step taken once more."""
    return float(abs(2 * axis[-1] - axis[-2] - axis[0]))


def _checked_mask(mask: ArrayLike | None, axes: tuple[Floats, ...]) -> np.ndarray:
    """Return the mask as a field of booleans, or all sea if there is none."""
    shape = tuple(axis.size for axis in reversed(axes))
    if mask is None:
        return np.ones(shape, bool)
    if is_traced(mask):
        raise TypeError(
            "`mask` is traced. Build the grid outside `jit` from the union of the "
            "masks, and call `grid.restrict(mask)` inside."
        )
    mask = np.asarray(mask)
    _check_mask_shape(mask.shape, shape)
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError(
            "`mask` must hold only true (or 1) at sea and false (or 0) on land. "
            "For a bathymetry, pass `elevation < 0`."
        )
    return mask.astype(bool)


def _check_mask_shape(received: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if received != shape:
        raise ValueError(
            f"`mask` needs shape {shape}, got {received}. Fields are indexed [y, x], "
            "after any depth."
        )
