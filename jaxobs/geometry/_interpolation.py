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
    """The observation operator H, from `Grid.interpolation`.

    `status` says which points it reaches, and `positions` are their coordinates.
    `in_nodes` has the same positions as fractional numbers of the nodes on each axis.

    >>> from jaxobs.geometry import Grid
    >>> H = Grid.cartesian([0.0, 1.0, 2.0]).interpolation([0.5, 3.0])
    >>> H.apply(jnp.array([10.0, 20.0, 40.0])).tolist()
    [15.0, nan]
    >>> Status(H.status[1].item()).name
    'OUTSIDE'
    """

    rows: Rows  # Over the flattened grid.
    status: Int[Array, " obs"]
    positions: Float[Array, "obs axis"]
    in_nodes: Float[Array, "obs axis"]
    frame: Frame = eqx.field(static=True)

    def apply(self, field: Float[ArrayLike, "*grid"]) -> Float[Array, " obs"]:
        """H `field`, and NaN at points not reached. Land values are ignored."""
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
        """H' `values`. NaN values add nothing."""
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

    Points that lie on the host are located there, which spares a compilation.
    """
    on_axes = coordinates
    if frame.curved:
        if is_traced(coordinates):
            raise TypeError("On a curvilinear grid, locate the points outside `jit`.")
        coordinates = tuple(map(np.asarray, coordinates))
        on_axes = *_on_curved_axes(frame, *coordinates[:2]), *coordinates[2:]
    if is_traced(mask) or any(isinstance(x, jax.Array) for x in coordinates):
        return _compiled(jnp, frame, mask, coordinates, on_axes)
    with np.errstate(over="ignore", invalid="ignore"):  # A fill is simply outside.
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
    """Compute H with the array library `xp`, which is NumPy or `jax.numpy`."""
    positions = xp.column_stack(coordinates)
    known = xp.isfinite(positions).all(axis=1)
    points = xp.where(known[:, None], xp.column_stack(on_axes), 0)
    offsets = tuple(itertools.product((0, 1), repeat=mask.ndim))
    sites, weights, inside, stride, in_nodes = 0, 1, known, 1, []
    for axis, size in enumerate(reversed(mask.shape)):
        cell, fraction, within = _locate(xp, frame, axis, points[:, axis])
        in_nodes.append(cell + fraction.clip(0, 1))
        far = np.array(offsets, np.int32)[None, :, -1 - axis]
        sites += stride * ((cell[:, None] + far) % size)
        weights *= xp.where(far, fraction[:, None], 1 - fraction[:, None])
        inside = inside & within
        stride *= size
    sea = mask.ravel()[sites]
    weights = xp.where(sea & inside[:, None], weights, 0)
    if mask.ndim == 2:
        # Sea in two opposite corners alone is two waters: a point lies in the nearer.
        parted = (sea == sea[:, ::-1]).all(axis=1) & (sea[:, 0] != sea[:, 1])
        farther = xp.arange(4)[None, :] != weights.argmax(axis=1)[:, None]
        weights = xp.where(parted[:, None] & farther, 0, weights)
    total = weights.sum(axis=1)
    # Rounding must not carry a point on a land node to the sea next to it.
    at_sea = total > 1e3 * xp.finfo(total.dtype).eps
    weights *= xp.where(at_sea, 1 / xp.where(at_sea, total, 1), 0)[:, None]
    status = xp.select(
        [~known, ~inside, ~at_sea],
        [Status.MISSING, Status.OUTSIDE, Status.ON_LAND],
        Status.USED,
    )
    rows = Rows(xp.asarray(sites, np.int32), weights, offsets)
    in_nodes = xp.column_stack(in_nodes).astype(positions.dtype)
    return Interpolation(rows, status.astype(xp.int8), positions, in_nodes, frame)


_compiled = jax.jit(_multilinear, static_argnums=(0, 1))


def _locate(
    xp: ModuleType, frame: Frame, axis: int, points: Array
) -> tuple[Array, Array, Array]:
    """Each point's cell, how far across it the point lies, and whether it is inside."""
    origin, direction = float(frame.axes[axis][0]), frame.direction(axis)
    nodes = direction * (frame.axes[axis] - origin)
    along = direction * (points - origin)
    slack = 1e-9 * np.diff(nodes).min().item()
    if period := frame.periods[axis]:
        nodes = np.append(nodes, period)
    if period := (360.0 if frame.has_lon_lat_axes and axis == 0 else period):
        along -= period * xp.floor((along + slack) / period)
    nodes = xp.asarray(nodes, points.dtype)
    cell = xp.clip(xp.searchsorted(nodes, along, side="right") - 1, 0, nodes.size - 2)
    fraction = (along - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
    return cell, fraction, (along >= -slack) & (along <= nodes[-1] + slack)
