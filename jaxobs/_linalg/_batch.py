"""Moving numbers between a batch of padded fronts and the arrays that store them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxobs._linalg._plan import Plan
from jaxobs._linalg._schedule import Blocks, Child

_NO_WRAP: dict[str, Any] = {"wrap_negative_indices": False}


class Batch(NamedTuple):
    """One step of a `Stage`: fronts padded to `p` pivots and `b` boundary unknowns.

    Every result has the fronts along its first axis, and is zero in the padding.
    """

    plan: Plan
    fronts: Any  # A `Stage`, without its axis of steps.
    p: int
    b: int

    def pivots(self) -> Array:
        """Return each front's pivots, padded with the number of unknowns."""
        numbers = self.fronts.first_pivot[:, None] + _along(self.p)
        return jnp.where(self._is_pivot(), numbers, self.plan.size)

    def boundary(self) -> Array:
        """Return each front's boundary, padded likewise."""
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
        f_pp, f_bp = upper + jnp.tril(upper.mT, -1), f_pb.mT
        f_bb = jnp.zeros((len(values), self.b, self.b), entries.dtype)
        for child in self.fronts.children:
            pivots, boundary = jnp.split(self._rows_in(child), [self.p], axis=1)
            f_pp += _read(updates, child.update, pivots, pivots)
            f_bp += _read(updates, child.update, boundary, pivots)
            f_bb += _read(updates, child.update, boundary, boundary)
        return f_pp, f_bp, f_bb

    def write_entries(self, entries: Array, panel: Array) -> Array:
        values = panel.at[self._entry_cells()].get(
            mode="fill", fill_value=0, **_NO_WRAP
        )
        return entries.at[self.pivots()].set(values, mode="drop")

    def read_panel(self, panels: Array) -> Array:
        return panels.at[self._panel_cells()].get(mode="fill", fill_value=0, **_NO_WRAP)

    def write_panel(self, panels: Array, panel: Array) -> Array:
        return panels.at[self._panel_cells()].set(panel, mode="drop", **_NO_WRAP)

    def write_update(self, updates: Array, update: Array) -> Array:
        return _write(updates, self.fronts.update, update)

    def write_inverse(self, inverses: Array, inverse: Array) -> Array:
        return _write(inverses, self.fronts.inverse, inverse)

    def read_parent_inverse(self, inverses: Array) -> Array:
        """Return the part of the parent's inverse that is on this front's boundary."""
        fronts = self.fronts
        rows = _boundary_run(self.plan.in_parent, fronts, self.b, -1)
        rows = _past_padding(rows, fronts.parent_pivots, fronts.parent_padding)
        return _read(inverses, fronts.parent_inverse, rows, rows)

    def _is_pivot(self) -> Array:
        return _along(self.p) < self.fronts.pivots[:, None]

    def _padded_rows(self, rows: Array) -> Array:
        return _past_padding(rows, self.fronts.pivots, self.p - self.fronts.pivots)

    def _entry_cells(self) -> tuple[Array, Array, Array]:
        """Return where the pivots' entries lie in the padded panels, or else -1."""
        places = self.plan.places.at[self.pivots()].get(mode="fill", fill_value=-1)
        columns = self._padded_rows(places.reshape(len(places), -1))
        lanes = jnp.arange(len(places))[:, None, None]
        return lanes, _along(self.p)[..., None], columns.reshape(places.shape)

    def _panel_cells(self) -> Array:
        """Return where the padded panels' cells lie in the factor, or else -1."""
        start, p, b = (
            field[:, None]
            for field in (
                self.fronts.panel_start,
                self.fronts.pivots,
                self.fronts.boundary,
            )
        )
        on_pivots = jnp.where(self._is_pivot(), _along(self.p), -1)
        on_boundary = jnp.where(_along(self.b) < b, p + _along(self.b), -1)
        columns = jnp.concatenate([on_pivots, on_boundary], axis=1)[:, None]
        rows = (start + on_pivots * (p + b))[..., None]
        return jnp.where(
            self._is_pivot()[..., None] & (columns >= 0), rows + columns, -1
        )

    def _rows_in(self, child: Child) -> Array:
        """Return the row of a child's update for each padded row here, or else -1."""
        size = self.p + self.b
        here = self._padded_rows(_boundary_run(self.plan.in_parent, child, size, -1))
        lanes, there = jnp.indices(here.shape)
        absent = jnp.full_like(there, -1)
        return absent.at[lanes, here].set(there, mode="drop", **_NO_WRAP)


def _along(size: int) -> Array:
    return jnp.arange(size)[None]


def _boundary_run(members: Array, fronts: Any, size: int, fill: int) -> Array:
    """Return each front's run of `boundary` or `in_parent`, padded to `size`."""
    inside = _along(size) < fronts.boundary[:, None]
    if not members.size:  # No front has a boundary, and JAX cannot index into nothing.
        return jnp.full(inside.shape, fill)
    run = members.at[fronts.boundary_start[:, None] + _along(size)].get(mode="clip")
    return jnp.where(inside, run, fill)


def _past_padding(rows: Array, pivots: Array, padding: Array) -> Array:
    return jnp.where(rows < pivots[:, None], rows, rows + padding[:, None])


def _read(buffer: Array, blocks: Blocks, rows: Array, columns: Array) -> Array:
    """Return those rows and columns of the blocks, with zero for an index of -1."""
    starts = (blocks.start[:, None] + rows * blocks.stride[:, None])[..., None]
    values = buffer.at[starts + columns[:, None]].get(mode="clip", **_NO_WRAP)
    return jnp.where((rows[..., None] >= 0) & (columns[:, None] >= 0), values, 0)


def _write(buffer: Array, blocks: Blocks, values: Array) -> Array:
    # A step's blocks lie end to end, and its first lane is never spare.
    return lax.dynamic_update_slice_in_dim(
        buffer, values.ravel(), blocks.start[0], 0, allow_negative_indices=False
    )
