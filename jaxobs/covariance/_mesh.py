"""The unknowns of the Diva analysis: a grid's sea nodes, and a halo past open edges."""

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
        """A scalar or a grid field at every node. The halo continues the edge."""
        return jnp.broadcast_to(field, self.nodes.shape).ravel()[self.sources]

    def on_grid(self, values: Array) -> Array:
        return values.at[self.nodes].get(mode="clip")

    def neighbours(self, offset: Offset) -> Array:
        return self.plan.neighbours[:, self.plan.offsets.index(offset)]

    def renumber(self, rows: Rows) -> Rows:
        """Rows over the flattened grid, as rows over the nodes."""
        return Rows(rows.gather(self.nodes.ravel()), rows.coefficients, rows.offsets)


class _Extension(NamedTuple):
    """One axis with its halo. Sizes are relative to those of the nearest grid cell."""

    before: int
    nearest: NDArray
    coordinates: NDArray
    widths: NDArray
    steps: NDArray


def make_mesh(frame: Frame, edge: str, derivatives: int = 2) -> Mesh:
    """Return the mesh for a norm of so many derivatives, or of three in a volume.

    The last few are kept, since planning is slow.
    """
    mesh = _build(frame, edge, max(derivatives, len(frame.axes)))
    # Inside `jit` these arrays are constants, which XLA would spend seconds folding.
    return lax.optimization_barrier(mesh) if is_staged() else mesh


@functools.lru_cache(maxsize=4)
def _build(frame: Frame, edge: str, reach: int) -> Mesh:
    axes = [_extend(frame, axis, edge) for axis in range(len(frame.axes))]
    extended = frame.footprint[np.ix_(*(axis.nearest for axis in reversed(axes)))]
    periodic = tuple(period is not None for period in reversed(frame.periods))
    plan = make_plan(extended, reach=reach, periodic=periodic)

    at = np.unravel_index(np.asarray(plan.sites), extended.shape)[::-1]
    source = tuple(axis.nearest[i] for axis, i in zip(axes, at, strict=True))[::-1]
    widths = [frame.widths(k)[source] * a.widths[at[k]] for k, a in enumerate(axes)]
    steps = [frame.steps(k)[source] * a.steps[at[k]] for k, a in enumerate(axes)]
    if frame.has_lon_lat_axes:  # Meridians go on converging in the halo.
        cosine = np.cos(np.radians(axes[1].coordinates))
        shrink = cosine[at[1]] / cosine[axes[1].before + source[-2]]
        widths[0], steps[0] = shrink * widths[0], shrink * steps[0]
    inside = tuple(
        slice(axis.before, axis.before + size)
        for axis, size in zip(reversed(axes), frame.footprint.shape, strict=True)
    )
    nodes = np.asarray(plan.numbers)[inside]
    in_halo = np.ones(plan.size, bool)
    in_halo[nodes[frame.footprint]] = False
    sources = np.ravel_multi_index(source, frame.footprint.shape).astype(np.int32)
    arrays = sources, in_halo, nodes, np.array(widths), np.array(steps)
    with jax.ensure_compile_time_eval():
        return Mesh(plan, *jax.device_put(arrays))


def _extend(frame: Frame, axis: int, edge: str) -> _Extension:
    coordinates = frame.axes[axis]
    ends = coordinates[[0, -1]]
    outwards = ends - coordinates[[1, -2]]
    room = np.full(2, np.inf)
    if edge == "closed" or axis == 2 or frame.periods[axis] is not None:
        room[:] = 0
    elif frame.has_lon_lat_axes:  # Half-way round the globe, or as far as the pole.
        room = np.abs(
            180 / outwards if axis == 0 else (90 * np.sign(outwards) - ends) / outwards
        )
    first, last = map(_halo_steps, room)
    gaps = np.concatenate([first[::-1], np.ones(coordinates.size - 1), last])
    margins = first.size - 1, last.size - 1
    beyond = [
        end + out * halo[:-1].cumsum()
        for end, out, halo in zip(ends, outwards, (first, last), strict=True)
    ]
    return _Extension(
        before=margins[0],
        nearest=np.pad(np.arange(coordinates.size), margins, mode="edge"),
        coordinates=np.concatenate([beyond[0][::-1], coordinates, beyond[1]]),
        widths=(gaps[:-1] + gaps[1:]) / 2,
        steps=gaps[1:],
    )


def _halo_steps(room: float) -> NDArray:
    """Steps out from an edge, in its cells. The halo ends half-way along the last."""
    if room < 1.5:
        return np.ones(1)
    reach = _HALO_STEPS.cumsum() - _HALO_STEPS / 2
    count = max(np.searchsorted(reach, room), 1) + 1
    steps = _HALO_STEPS[:count].copy()
    steps[1:] *= min(1, (room - 1) / (reach[steps.size - 1] - 1))
    return steps
