"""Multilinear interpolation from a grid to observations."""

import itertools
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from numpy.typing import NDArray

from jaxobs._checks import as_array, is_traced
from jaxobs._jit import jit
from jaxobs._linalg import Rows
from jaxobs._status import Status
from jaxobs.geometry._frame import Frame
from jaxobs.geometry._locate import in_curved_cells


class Interpolation(eqx.Module):
    """The observation operator H that interpolates a field to points.

    Build one with `Grid.interpolation`. Each point takes a weighted mean of the sea
    nodes at the corners of its cell.

    Attributes:
        status: Each point's `Status`: `USED` if H reaches it, and otherwise `MISSING`,
            `OUTSIDE` or `ON_LAND`.
        positions: The points' coordinates, of shape (point, axis).

    Examples:
        >>> from jaxobs import geometry
        >>> H = geometry.Grid.cartesian([0.0, 1.0, 2.0]).interpolation([0.5, 3.0])
        >>> H.apply([10.0, 20.0, 40.0]).tolist()
        [15.0, nan]
        >>> geometry.Status(H.status[1].item()).name
        'OUTSIDE'
    """

    rows: Rows  # The corners of each point's cell in the flattened grid, and weights.
    status: Int[Array, " obs"]
    positions: Float[Array, "obs axis"]
    # The positions again, as fractional numbers of the nodes along each axis.
    in_nodes: Float[Array, "obs axis"]
    frame: Frame = eqx.field(static=True)

    def apply(self, field: Float[ArrayLike, "*grid"]) -> Float[Array, " obs"]:
        """Interpolate a field to the points.

        Args:
            field: The values on the grid. Those on land are ignored.

        Returns:
            H times the field: a value for each point, or NaN if H does not reach it.
        """
        field = as_array(field)
        if field.shape != self.frame.footprint.shape:
            raise ValueError(
                f"`field` needs shape {self.frame.footprint.shape}, got {field.shape}."
            )
        return self._apply(field)

    @jit
    def _apply(self, field: Array) -> Array:
        weights = self.rows.coefficients.astype(jnp.result_type(field, float))
        corners = self.rows.gather(field.ravel())
        corners = jnp.where((weights == 0) & ~jnp.isfinite(corners), 0, corners)
        values = (weights * corners).sum(axis=1)
        return jnp.where(self.status == Status.USED, values, jnp.nan)

    def transpose(self, values: Float[ArrayLike, " obs"]) -> Float[Array, "*grid"]:
        """Spread values from the points onto the grid, with the weights of `apply`.

        Args:
            values: One value for each point. NaN adds nothing.

        Returns:
            The field H' times the values.
        """
        values = as_array(values, self.positions.dtype)
        if values.shape != self.status.shape:
            raise ValueError(
                f"`values` needs shape {self.status.shape}, got {values.shape}."
            )
        return self._transpose(values)

    @jit
    def _transpose(self, values: Array) -> Array:
        footprint = self.frame.footprint
        values = jnp.where(jnp.isnan(values), 0, values)
        return self.rows.transpose(values, footprint.size).reshape(footprint.shape)


def interpolate(
    frame: Frame, mask: Bool[Array, "*grid"], coordinates: tuple[Any, ...]
) -> Interpolation:
    """Return H for the points with those coordinates, which are arrays of floats.

    Points that are given in NumPy are located in NumPy, which spares a compilation.
    """
    on_axes = coordinates
    if frame.curved:
        if is_traced(coordinates):
            raise TypeError("On a curvilinear grid, locate the points outside `jit`.")
        coordinates = tuple(map(np.asarray, coordinates))
        lon, lat, *depth = coordinates
        on_axes = (*_on_curved_axes(frame, lon, lat), *depth)
    if is_traced(mask) or any(isinstance(x, jax.Array) for x in coordinates):
        return _jitted_multilinear(jnp, frame, mask, coordinates, on_axes)
    # A huge fill value may overflow, and is then simply outside the grid.
    with np.errstate(over="ignore", invalid="ignore"):
        H = _multilinear(np, frame, np.asarray(mask), coordinates, on_axes)
    return jax.device_put(H)


def _on_curved_axes(frame: Frame, lon: NDArray, lat: NDArray) -> list[NDArray]:
    """Return positions on a curvilinear grid's axes, and -1 for those outside it."""
    assert frame.curved is not None
    lon = np.where(np.abs(lat) <= 90, lon, np.nan)
    with np.errstate(invalid="ignore"):
        brackets = in_curved_cells(*frame.curved, lon, lat)
    positions = []
    for axis, period, cell in zip(frame.axes, frame.periods, brackets, strict=False):
        nodes = np.append(axis, period or np.nan)
        between = nodes[cell.first] + cell.share * np.diff(nodes)[cell.first]
        positions.append(np.nan_to_num(between, nan=-1))
    return positions


def _multilinear(
    xp: ModuleType, frame: Frame, mask: Any, coordinates: tuple, on_axes: tuple
) -> Interpolation:
    """Compute H with the array library `xp`, which is NumPy or `jax.numpy`.

    `on_axes` holds the points' positions along the frame's own axes. They differ from
    the `coordinates` only on a curvilinear grid.
    """
    positions = xp.column_stack(coordinates)
    is_known = xp.isfinite(positions).all(axis=1)
    points = xp.where(is_known[:, None], xp.column_stack(on_axes), 0)
    corners = tuple(itertools.product((0, 1), repeat=mask.ndim))

    # The flat indices and the weights, on (point, corner), are built up axis by axis.
    sites, weights, stride = 0, 1, 1
    is_inside = is_known
    in_nodes = []
    for axis, size in enumerate(reversed(mask.shape)):
        cell, fraction, is_within_axis = _locate_on_axis(
            xp, frame, axis, points[:, axis]
        )
        in_nodes.append(cell + fraction.clip(0, 1))
        is_far = np.array(corners, np.int32)[None, :, -1 - axis]
        sites += stride * ((cell[:, None] + is_far) % size)
        weights *= xp.where(is_far, fraction[:, None], 1 - fraction[:, None])
        is_inside = is_inside & is_within_axis
        stride *= size

    is_sea = mask.ravel()[sites]
    weights = xp.where(is_sea & is_inside[:, None], weights, 0)
    if mask.ndim == 2:
        weights = _part_diagonal_seas(xp, is_sea, weights)
    total = weights.sum(axis=1)
    # Rounding must not carry a point on a land node to the sea next to it.
    is_at_sea = total > 1e3 * xp.finfo(total.dtype).eps
    weights *= xp.where(is_at_sea, 1 / xp.where(is_at_sea, total, 1), 0)[:, None]
    status = xp.select(
        [~is_known, ~is_inside, ~is_at_sea],
        [Status.MISSING, Status.OUTSIDE, Status.ON_LAND],
        Status.USED,
    )
    rows = Rows(xp.asarray(sites, np.int32), weights, corners)
    in_nodes = xp.column_stack(in_nodes).astype(positions.dtype)
    return Interpolation(rows, status.astype(xp.int8), positions, in_nodes, frame)


def _part_diagonal_seas(xp: ModuleType, is_sea: Any, weights: Any) -> Any:
    """Keep only the nearer corner's weight where a cell's sea is two opposite corners.

    Such corners belong to separate waters. Both arrays are on (point, corner).
    """
    matches_opposite = (is_sea == is_sea[:, ::-1]).all(axis=1)
    is_diagonal = matches_opposite & (is_sea[:, 0] != is_sea[:, 1])
    is_farther = xp.arange(4)[None, :] != weights.argmax(axis=1)[:, None]
    return xp.where(is_diagonal[:, None] & is_farther, 0, weights)


_jitted_multilinear = jax.jit(_multilinear, static_argnums=(0, 1))


def _locate_on_axis(
    xp: ModuleType, frame: Frame, axis: int, points: Array
) -> tuple[Array, Array, Array]:
    """Locate points along one axis.

    Returns:
        The cell of each point, the fraction of the way across it, and whether the point
        lies within the axis at all.
    """
    origin = float(frame.axes[axis][0])
    direction = frame.direction(axis)
    nodes = direction * (frame.axes[axis] - origin)
    along = direction * (points - origin)
    slack = 1e-9 * np.diff(nodes).min().item()
    period = frame.periods[axis]
    if period:
        nodes = np.append(nodes, period)
    if frame.has_lon_lat_axes and axis == 0:
        period = 360.0  # Even a regional grid takes longitudes in any convention.
    if period:
        along -= period * xp.floor((along + slack) / period)
    nodes = xp.asarray(nodes, points.dtype)
    cell = xp.clip(xp.searchsorted(nodes, along, side="right") - 1, 0, nodes.size - 2)
    fraction = (along - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
    return cell, fraction, (along >= -slack) & (along <= nodes[-1] + slack)
