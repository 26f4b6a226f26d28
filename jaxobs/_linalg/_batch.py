"""Moving numbers between a batch of padded fronts and the arrays that store them.

`_plan` defines a front, its pivots and its boundary. `_schedule` groups the fronts into
batches. `_sweeps` defines the panel, the update and the inverse of a front.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxobs._linalg._plan import Plan
from jaxobs._linalg._schedule import Blocks, Child

# With this option an index of -1 is out of bounds, and so can stand for none.
_NO_WRAP: dict[str, Any] = {"wrap_negative_indices": False}


class Batch(NamedTuple):
    """One step of a `Stage`: fronts padded to `p` pivots and `b` boundary unknowns.

    The results of its methods have the fronts along their first axis, and the numbers
    that it reads are zero in the padding.
    """

    plan: Plan
    fronts: Any  # A `Stage`, without its axis of steps.
    p: int
    b: int

    def pivots(self) -> Array:
        """Return each front's pivots, padded with the number of unknowns."""
        numbers = self.fronts.first_pivot[:, None] + _index_row(self.p)
        return jnp.where(self._is_pivot(), numbers, self.plan.size)

    def boundary(self) -> Array:
        """Return each front's boundary, padded with the number of unknowns."""
        return _boundary_run(self.plan.boundary, self.fronts, self.b, self.plan.size)

    def padding(self) -> Array:
        """Return the identity on the padded pivots, which keeps a front definite."""
        return jnp.eye(self.p, dtype=bool)[None] & ~self._is_pivot()[:, None]

    def assemble(self, entries: Array, updates: Array) -> tuple[Array, Array, Array]:
        """Return F_pp, F_bp and F_bb: the entries plus the children's updates."""
        values = entries.at[self.pivots()].get(mode="clip")
        panel = jnp.zeros((len(values), self.p, self.p + self.b), entries.dtype)
        panel = panel.at[self._entry_cells()].set(values, mode="drop", **_NO_WRAP)
        upper, f_pb = jnp.split(panel, [self.p], axis=2)
        f_pp = upper + jnp.tril(upper.mT, -1)
        f_bp = f_pb.mT
        f_bb = jnp.zeros((len(values), self.b, self.b), entries.dtype)
        for child in self.fronts.children:
            pivots, boundary = jnp.split(self._rows_in_child(child), [self.p], axis=1)
            f_pp += _read_blocks(updates, child.update, pivots, pivots)
            f_bp += _read_blocks(updates, child.update, boundary, pivots)
            f_bb += _read_blocks(updates, child.update, boundary, boundary)
        return f_pp, f_bp, f_bb

    def write_entries(self, entries: Array, panel: Array) -> Array:
        """Copy into `entries` those cells of the panels that lie on the stencil."""
        values = panel.at[self._entry_cells()].get(
            mode="fill", fill_value=0, **_NO_WRAP
        )
        return entries.at[self.pivots()].set(values, mode="drop")

    def read_panel(self, panels: Array) -> Array:
        """Return these fronts' panels, out of the whole factor."""
        return panels.at[self._panel_cells()].get(mode="fill", fill_value=0, **_NO_WRAP)

    def write_panel(self, panels: Array, panel: Array) -> Array:
        """Return the whole factor, with these fronts' panels stored in it."""
        return panels.at[self._panel_cells()].set(panel, mode="drop", **_NO_WRAP)

    def write_update(self, updates: Array, update: Array) -> Array:
        """Store these fronts' updates in the buffer, for their parents to read."""
        return _write_blocks(updates, self.fronts.update, update)

    def write_inverse(self, inverses: Array, inverse: Array) -> Array:
        """Store these fronts' inverses in the buffer, for their children to read."""
        return _write_blocks(inverses, self.fronts.inverse, inverse)

    def read_parent_inverse(self, inverses: Array) -> Array:
        """Return the part of the parent's inverse that is on this front's boundary."""
        fronts = self.fronts
        rows = _boundary_run(self.plan.in_parent, fronts, self.b, -1)
        rows = _skip_padding(rows, fronts.parent_pivots, fronts.parent_padding)
        return _read_blocks(inverses, fronts.parent_inverse, rows, rows)

    def _is_pivot(self) -> Array:
        return _index_row(self.p) < self.fronts.pivots[:, None]

    def _padded_rows(self, rows: Array) -> Array:
        """Convert rows of the fronts to rows of the padded fronts."""
        return _skip_padding(rows, self.fronts.pivots, self.p - self.fronts.pivots)

    def _entry_cells(self) -> tuple[Array, Array, Array]:
        """Return where the pivots' entries lie in the padded panels, or else -1."""
        places = self.plan.places.at[self.pivots()].get(mode="fill", fill_value=-1)
        columns = self._padded_rows(places.reshape(len(places), -1))
        lanes = jnp.arange(len(places))[:, None, None]
        return lanes, _index_row(self.p)[..., None], columns.reshape(places.shape)

    def _panel_cells(self) -> Array:
        """Return where the padded panels' cells lie in the factor, or else -1."""
        panel_start = self.fronts.panel_start[:, None]
        pivot_count = self.fronts.pivots[:, None]
        boundary_size = self.fronts.boundary[:, None]
        pivot_columns = jnp.where(self._is_pivot(), _index_row(self.p), -1)
        is_boundary = _index_row(self.b) < boundary_size
        boundary_columns = jnp.where(is_boundary, pivot_count + _index_row(self.b), -1)
        columns = jnp.concatenate([pivot_columns, boundary_columns], axis=1)[:, None]
        row_starts = (panel_start + pivot_columns * (pivot_count + boundary_size))[
            ..., None
        ]
        is_stored = self._is_pivot()[..., None] & (columns >= 0)
        return jnp.where(is_stored, row_starts + columns, -1)

    def _rows_in_child(self, child: Child) -> Array:
        """Return the row of a child's update for each padded row here, or else -1."""
        rows = _boundary_run(self.plan.in_parent, child, self.p + self.b, -1)
        parent_rows = self._padded_rows(rows)
        lanes, child_rows = jnp.indices(parent_rows.shape)
        absent = jnp.full_like(child_rows, -1)
        return absent.at[lanes, parent_rows].set(child_rows, mode="drop", **_NO_WRAP)


def _index_row(size: int) -> Array:
    """Return the indices below `size` as a row, which broadcasts over the fronts."""
    return jnp.arange(size)[None]


def _boundary_run(members: Array, fronts: Any, size: int, fill: int) -> Array:
    """Return each front's run of `boundary` or `in_parent`, padded to `size`."""
    inside = _index_row(size) < fronts.boundary[:, None]
    if not members.size:  # No front has a boundary, and JAX cannot index into nothing.
        return jnp.full(inside.shape, fill)
    run = members.at[fronts.boundary_start[:, None] + _index_row(size)].get(mode="clip")
    return jnp.where(inside, run, fill)


def _skip_padding(rows: Array, pivots: Array, padding: Array) -> Array:
    """Shift the boundary's rows down, past the `padding` that follows the pivots."""
    return jnp.where(rows < pivots[:, None], rows, rows + padding[:, None])


def _read_blocks(buffer: Array, blocks: Blocks, rows: Array, columns: Array) -> Array:
    """Return those rows and columns of the blocks, with zero for an index of -1."""
    starts = (blocks.start[:, None] + rows * blocks.stride[:, None])[..., None]
    values = buffer.at[starts + columns[:, None]].get(mode="clip", **_NO_WRAP)
    return jnp.where((rows[..., None] >= 0) & (columns[:, None] >= 0), values, 0)


def _write_blocks(buffer: Array, blocks: Blocks, values: Array) -> Array:
    """Return the buffer, with the `values` of a whole batch stored in its blocks."""
    # A step's blocks lie end to end, and its first lane is never spare.
    return lax.dynamic_update_slice_in_dim(
        buffer, values.ravel(), blocks.start[0], 0, allow_negative_indices=False
    )
