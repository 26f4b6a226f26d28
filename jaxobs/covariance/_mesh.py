"""The unknowns of the Diva analysis: a grid's sea nodes, and a halo past open edges."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxobs._linalg import Offset, Plan, Rows, make_plan
from jaxobs.geometry._frame import Frame

# Steps across the halo, in edge cells. The first equals the grid's own; the rest grow
# to reach past any usable length, gently because faster growth lowers the variance.
_HALO_STEPS = np.cumprod([1] + [1.5] * 7 + [1.75] * 4 + [2, 3])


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


@functools.lru_cache(maxsize=4)
def make_mesh(frame: Frame, edge: str) -> Mesh:
    ndim = len(frame.axes)
    margins = [
        _margins(frame, axis) if edge == "open" else (0, 0) for axis in range(ndim)
    ]
    extended = np.pad(frame.footprint, margins[::-1], mode="edge")
    periodic = tuple(period is not None for period in reversed(frame.periods))
    plan = make_plan(extended, reach=2, periodic=periodic)

    indices = np.unravel_index(np.asarray(plan.sites), extended.shape)[::-1]
    # Per axis, the nearest grid index, and how many cells before or after it.
    nearest, beyond = [], []
    for index, (before, _), axis in zip(indices, margins, frame.axes, strict=True):
        nearest.append(np.clip(index - before, 0, axis.size - 1))
        beyond.append(index - before - nearest[-1])
    source = tuple(nearest[::-1])
    growth = np.concatenate([[1], _HALO_STEPS, _HALO_STEPS[-1:]])
    widths, steps = [], []
    for axis, out in enumerate(beyond):
        inner, outer = growth[np.abs(out)], growth[np.abs(out) + 1]
        widths.append(frame.widths(axis)[source] * (inner + outer) / 2)
        steps.append(frame.steps(axis)[source] * np.where(out > 0, outer, inner))
    inside = tuple(
        slice(before, before + size)
        for (before, _), size in zip(margins[::-1], frame.footprint.shape, strict=True)
    )
    arrays = (
        np.ravel_multi_index(source, frame.footprint.shape).astype(np.int32),
        np.any(beyond, axis=0),
        np.asarray(plan.numbers)[inside],
        np.array(widths),
        np.array(steps),
    )
    with jax.ensure_compile_time_eval():
        return Mesh(plan, *jax.device_put(arrays))


def _margins(frame: Frame, axis: int) -> tuple[int, ...]:
    """Halo cells before and after an axis: none if it is periodic, or past a pole."""
    coordinates = frame.axes[axis]
    is_open = np.full(2, frame.periods[axis] is None)
    if frame.spherical and axis == 1:
        is_open &= np.abs(2 * coordinates[[0, -1]] - coordinates[[1, -2]]) < 90
    return tuple(int(side) * _HALO_STEPS.size for side in is_open)
