"""The unknowns of the Diva analysis: a grid's sea nodes, and a halo past open edges.

The *halo* is a band of hidden cells of growing width. It continues the sea and the land
at the grid's edge, so that the edge does not act as a coast. The *mesh* is the sea of
the grid and of its halo. Its *nodes* are numbered in the solver's order, whereas a
*site* is a place in the grid.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from jaxobs._checks import is_staged
from jaxobs._linalg import Offset, Plan, Rows, make_plan
from jaxobs.geometry._frame import Frame

# Steps across the halo, in edge cells. The first equals the grid's own; the rest grow
# to reach past any usable length, gently because faster growth lowers the variance.
_HALO_STEPS = np.cumprod([1] + [1.5] * 7 + [1.75] * 4 + [2, 3, 1])


class Mesh(eqx.Module):
    """The solver's plan and each node's metric. Axes are listed as (x, y)."""

    plan: Plan
    sources: Int[Array, " node"]  # The grid site whose parameters each node takes.
    in_halo: Bool[Array, " node"]
    nodes: Int[Array, "*grid"]  # The node at each grid site.
    widths: Float[Array, "axis node"]
    steps: Float[Array, "axis node"]  # Distance to the next node.

    def spread(self, field: Array) -> Array:
        """Return a number or a field at every node. The halo continues the edge."""
        return jnp.broadcast_to(field, self.nodes.shape).ravel()[self.sources]

    def on_grid(self, values: Array) -> Array:
        """Return values at the nodes as a field, which is arbitrary on land."""
        return values.at[self.nodes].get(mode="clip")

    def neighbours(self, offset: Offset) -> Array:
        """Return each node's neighbour at an offset, or else the number of nodes."""
        return self.plan.neighbours[:, self.plan.offsets.index(offset)]

    def renumber(self, rows: Rows) -> Rows:
        """Convert rows over the flattened grid to rows over the nodes."""
        return Rows(rows.gather(self.nodes.ravel()), rows.coefficients, rows.offsets)


class _ExtendedAxis(NamedTuple):
    """One axis, with its halo at both ends.

    Attributes:
        first_inside: The index at which the grid's own nodes begin.
        nearest: For each index, that of the nearest node of the grid's own axis.
        coordinates: The coordinate at each index.
        widths: The cells' widths, over that of the nearest cell of the grid.
        steps: The distances to the next node, over that of the same cell.
    """

    first_inside: int
    nearest: NDArray
    coordinates: NDArray
    widths: NDArray
    steps: NDArray


def make_mesh(frame: Frame, edge: str, derivatives: int = 2) -> Mesh:
    """Return the mesh for a norm of so many derivatives, or of three in a volume.

    The last few meshes are cached, since planning is slow.
    """
    mesh = _build_mesh(frame, edge, max(derivatives, len(frame.axes)))
    # Inside `jit` these arrays are constants, which XLA would spend seconds folding.
    return lax.optimization_barrier(mesh) if is_staged() else mesh


@functools.lru_cache(maxsize=4)
def _build_mesh(frame: Frame, edge: str, reach: int) -> Mesh:
    """Add the halo to a grid, plan its factorisation, and measure its cells."""
    axes = [_extend_axis(frame, axis, edge) for axis in range(len(frame.axes))]
    extended = frame.footprint[np.ix_(*(axis.nearest for axis in reversed(axes)))]
    periodic = tuple(period is not None for period in reversed(frame.periods))
    plan = make_plan(extended, reach=reach, periodic=periodic)

    # Each node's indices on the extended axes, and on the grid's own, are listed x
    # first.
    indices = np.unravel_index(np.asarray(plan.sites), extended.shape)[::-1]
    nearest = [axis.nearest[index] for axis, index in zip(axes, indices, strict=True)]
    source = tuple(reversed(nearest))
    widths, steps = [], []
    for number, (axis, index) in enumerate(zip(axes, indices, strict=True)):
        widths.append(frame.widths(number)[source] * axis.widths[index])
        steps.append(frame.steps(number)[source] * axis.steps[index])
    if frame.has_lon_lat_axes:  # Meridians go on converging in the halo.
        cosine = np.cos(np.radians(axes[1].coordinates))
        shrink = cosine[indices[1]] / cosine[axes[1].first_inside + nearest[1]]
        widths[0] = shrink * widths[0]
        steps[0] = shrink * steps[0]

    inside = tuple(
        slice(axis.first_inside, axis.first_inside + size)
        for axis, size in zip(reversed(axes), frame.footprint.shape, strict=True)
    )
    nodes = np.asarray(plan.numbers)[inside]
    in_halo = np.ones(plan.size, bool)
    in_halo[nodes[frame.footprint]] = False
    sources = np.ravel_multi_index(source, frame.footprint.shape).astype(np.int32)
    arrays = sources, in_halo, nodes, np.array(widths), np.array(steps)
    with jax.ensure_compile_time_eval():
        return Mesh(plan, *jax.device_put(arrays))


def _extend_axis(frame: Frame, axis: int, edge: str) -> _ExtendedAxis:
    """Add a halo to each end of an axis, if it is open and there is room."""
    coordinates = frame.axes[axis]
    ends = coordinates[[0, -1]]
    outwards = ends - coordinates[[1, -2]]
    room = np.full(2, np.inf)  # How far each halo may reach, in edge cells.
    if edge == "closed" or axis == 2 or frame.periods[axis] is not None:
        room[:] = 0
    elif frame.has_lon_lat_axes and axis == 0:  # Half-way round the globe.
        room = np.abs(180 / outwards)
    elif frame.has_lon_lat_axes:  # As far as the pole.
        room = np.abs((90 * np.sign(outwards) - ends) / outwards)
    first, last = map(_halo_steps, room)
    gaps = np.concatenate([first[::-1], np.ones(coordinates.size - 1), last])
    margins = first.size - 1, last.size - 1
    beyond = [
        end + out * halo[:-1].cumsum()
        for end, out, halo in zip(ends, outwards, (first, last), strict=True)
    ]
    return _ExtendedAxis(
        first_inside=margins[0],
        nearest=np.pad(np.arange(coordinates.size), margins, mode="edge"),
        coordinates=np.concatenate([beyond[0][::-1], coordinates, beyond[1]]),
        widths=(gaps[:-1] + gaps[1:]) / 2,
        steps=gaps[1:],
    )


def _halo_steps(room: float) -> NDArray:
    """Return the steps out from an edge, in its cells, that fit in that much `room`.

    The halo ends half-way along the last step. So a single step means that there is no
    halo.
    """
    if room < 1.5:
        return np.ones(1)
    reach = _HALO_STEPS.cumsum() - _HALO_STEPS / 2
    count = max(np.searchsorted(reach, room), 1) + 1
    steps = _HALO_STEPS[:count].copy()
    steps[1:] *= min(1, (room - 1) / (reach[steps.size - 1] - 1))
    return steps
