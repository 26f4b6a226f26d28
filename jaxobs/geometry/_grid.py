"""Grids with a land mask."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool
from numpy.typing import ArrayLike

from jaxobs._checks import as_array, is_traced, known_false, on_host, unmasked
from jaxobs.geometry._curved import Curved, filled
from jaxobs.geometry._frame import Floats, Frame
from jaxobs.geometry._interpolation import Interpolation, interpolate


class Grid(eqx.Module):
    """A grid whose `mask` is true at sea.

    Fields are indexed [y, x], or [depth, y, x]. Build one with `Grid.cartesian`,
    `Grid.spherical` or `Grid.curvilinear`, outside `jit`. Axes may be unevenly spaced,
    and may ascend or descend.

    >>> grid = Grid.cartesian([0.0, 1.0, 2.0], [0.0, 10.0])
    >>> grid.shape
    (2, 3)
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
        """A line, a plane or a volume, in any units of length.

        `periodic` is one flag for all axes, or one for each, x first. On a periodic
        axis the first node follows the last, at the spacing of the last two.
        """
        if y is None and z is not None:
            raise ValueError("`z` needs `y`. For a section, give its depths as `y`.")
        given = {"x": x, "y": y, "z": z}
        axes = tuple(_axis(name, v) for name, v in given.items() if v is not None)
        if np.shape(periodic) not in ((), (len(axes),)):
            raise ValueError(
                f"`periodic` needs one flag, or one for each of {len(axes)} axes, "
                f"got {periodic!r}."
            )
        periods = tuple(
            float(abs(2 * axis[-1] - axis[-2] - axis[0])) if wraps else None
            for axis, wraps in zip(
                axes, np.broadcast_to(periodic, len(axes)), strict=True
            )
        )
        return cls._from(Frame(axes, periods, _footprint(mask, axes), spherical=False))

    @classmethod
    def spherical(
        cls,
        lon: ArrayLike,
        lat: ArrayLike,
        depth: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
    ) -> "Grid":
        """Longitudes and latitudes in degrees. Lengths on this grid are in km.

        Vertical lengths are in the units of `depth`.

        Longitude may follow any convention and may cross the date line. It is
        periodic if it spans the globe. Nodes on a pole have no area and count as land.
        """
        axes = (_axis("lon", lon, period=360), _axis("lat", lat))
        axes += () if depth is None else (_axis("depth", depth),)
        if np.abs(axes[1]).max() > 90 + 1e-4:
            raise ValueError(
                f"`lat` must lie between -90 and 90, got {axes[1].min():g} to "
                f"{axes[1].max():g}. Are longitude and latitude swapped?"
            )
        gaps = np.abs(np.diff(axes[0]))
        seam = 360 - gaps.sum()
        if seam < 0.01 * gaps.min():
            raise ValueError(
                f"`lon` runs from {axes[0][0]:g} to {axes[0][-1]:g}, so it holds a "
                "meridian twice. Drop the repeated column."
            )
        period = 360.0 if seam < 1.5 * max(gaps[0], gaps[-1]) else None
        periods = (period, None, None)[: len(axes)]
        off_pole = np.abs(axes[1])[:, None] < 90 - 1e-4
        footprint = _footprint(mask, axes) & off_pole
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
        """Build a grid from each node's longitude and latitude, on (y, x).

        Its lines must cross at right angles, as those of ocean models do. It may cover
        a pole, and is periodic in x if its last column lies beside its first. Lengths
        are in km, and a pair of them is along the grid's own x and y. `axes` only
        numbers the nodes. Points are located on the host, so they cannot be traced.
        """
        lon, lat = np.array(lon, np.float64), np.array(lat, np.float64)
        if lon.ndim != 2 or lon.shape != lat.shape or min(lon.shape) < 2:
            raise ValueError(
                f"`lon` and `lat` need one shape (y, x), got {lon.shape} and "
                f"{lat.shape}."
            )
        axes = tuple(np.arange(size, dtype=np.float64) for size in lon.shape[::-1])
        axes += () if depth is None else (_axis("depth", depth),)
        footprint = _footprint(mask, axes)
        sea = footprint.reshape(-1, *lon.shape).sum(axis=0) > 0
        is_known = np.isfinite(lon) & (np.abs(lat) <= 90 + 1e-4)
        if (sea & ~is_known).any():
            raise ValueError(
                "Every sea node needs a `lon`, and a `lat` between -90 and 90. Are "
                "longitude and latitude swapped?"
            )
        curved = Curved(filled(lon, is_known), filled(lat, is_known))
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
        """This grid with land added wherever `mask` is false.

        `mask` may be traced. All restrictions of a grid share its solver plan, so
        `vmap` over regions or depth levels compiles once.
        """
        sea, kept = on_host((self.mask, as_array(mask)))
        _check_mask_shape(kept.shape, self.shape)
        if known_false(kept == kept):
            raise ValueError("`mask` holds NaN. Use true at sea and false on land.")
        return Grid(as_array(sea & (kept > 0)), self.frame)

    def interpolation(self, *coordinates: ArrayLike) -> Interpolation:
        """The observation operator H for points at (x, y, z), or (lon, lat, depth).

        It is multilinear. Land corners get no weight, and the others are rescaled.
        """
        points = tuple(map(_floats, coordinates))
        shapes = [point.shape or (1,) for point in points]
        if len(points) != len(self.axes) or set(shapes) != {(points[0].size,)}:
            raise ValueError(
                f"Positions on this grid need {len(self.axes)} one-dimensional "
                f"arrays of the same length, got shapes {shapes}."
            )
        return interpolate(self.frame, self.mask, points)


def _floats(values: Any) -> Any:
    """Return an array of floats. One from the host stays there, in full precision."""
    if is_traced(values) or isinstance(values, jax.Array):
        return as_array(values, float)
    array = np.asarray(unmasked(values))
    is_usual = array.dtype == jax.dtypes.canonicalize_dtype(float)
    return array if is_usual else array.astype(np.float64)


def _axis(name: str, values: ArrayLike, period: float | None = None) -> Floats:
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


def _footprint(mask: ArrayLike | None, axes: tuple[Floats, ...]) -> np.ndarray:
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


def _check_mask_shape(got: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if got != shape:
        raise ValueError(
            f"`mask` needs shape {shape}, got {got}. Fields are indexed [y, x], "
            "after any depth."
        )
