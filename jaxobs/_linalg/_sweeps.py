"""The multifrontal sweeps over a plan: factorise, substitute, invert.

A front with pivots p and boundary b is the dense matrix [[F_pp, F_pb], [F_bp, F_bb]].
Its block of the factor is G = F_pp^-1 and Z = G F_pb, through the Cholesky factor
of F_pp, and it hands F_bb - F_bp Z to its parent. No reverse-mode pass goes
through these loops: `_cholesky` gives the derivatives.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxobs._linalg._plan import Plan, Stage, Window

Entries = Float[Array, "node offset"]
State = TypeVar("State")

_contract = partial(jnp.einsum, precision=lax.Precision.HIGHEST)
_NO_WRAP: dict[str, Any] = {"wrap_negative_indices": False}


class Blocks(NamedTuple):
    """The numeric factor: every front's [G Z], end to end, and the log determinant."""

    panels: Float[Array, " stored"]
    log_det: Float[Array, ""]


def eliminate(plan: Plan, entries: Entries) -> Blocks:
    """Factorise. The log determinant is NaN unless the matrix is positive definite."""
    longest = max(stage.pivots[0].size for stage in plan.stages)

    def step(fronts: Stage, state: tuple[Array, ...]) -> tuple[Array, ...]:
        panels, updates, logs = state
        p = fronts.pivots.shape[1]
        own, rest = slice(p), slice(p, None)

        def inherited(rows: slice, columns: slice) -> Array | int:
            return sum(_read(updates, w, rows, columns) for w in fronts.children)

        panel = _panel(panels, fronts)
        f_pp = panel[..., own] + inherited(own, own)
        f_bp = panel[..., rest].mT + inherited(rest, own)
        lower = lax.linalg.cholesky(f_pp.mT, symmetrize_input=False)
        identity = jnp.broadcast_to(np.eye(p, dtype=lower.dtype), lower.shape)
        root = lax.linalg.triangular_solve(
            lower, identity, left_side=True, lower=True
        ).mT
        half = _contract("fbp,fpq->fbq", f_bp, root)
        update = inherited(rest, rest) - _contract("faq,fbq->fab", half, half)
        panel = _contract("fpq,frq->fpr", root, jnp.concatenate([root, half], axis=1))
        diagonal = jnp.diagonal(root, axis1=1, axis2=2).ravel()
        return (
            _write(panels, panel, fronts.panel_offset),
            _write(updates, update, fronts.update_offset),
            logs + jnp.pad(jnp.log(diagonal), (0, longest - diagonal.size)),
        )

    zeros = partial(jnp.zeros, dtype=entries.dtype)
    panels = zeros(plan.factor_length).at[plan.padding].set(1)
    panels = panels.at[plan.places].set(entries, mode="drop", **_NO_WRAP)
    state = panels, zeros(plan.update_length), zeros(longest)
    panels, _, logs = _sweep(plan, step, state, upwards=True)
    return Blocks(panels, -2 * logs.sum())


def substitute(
    plan: Plan, blocks: Blocks, right_side: Float[Array, " node"]
) -> Float[Array, " node"]:
    """Solve A x = `right_side`."""

    def forward(fronts: Stage, x: Array) -> Array:
        # Leaves G r on the pivots, and takes Z' r from the boundary.
        p = fronts.pivots.shape[1]
        product = _contract(
            "fpn,fp->fn", _panel(blocks.panels, fronts), _take(x, fronts.pivots)
        )
        x = x.at[fronts.pivots].set(product[:, :p], mode="drop", **_NO_WRAP)
        return x.at[fronts.boundary].subtract(product[:, p:], mode="drop", **_NO_WRAP)

    def backward(fronts: Stage, x: Array) -> Array:
        z = _panel(blocks.panels, fronts)[..., fronts.pivots.shape[1] :]
        known = _contract("fpb,fb->fp", z, _take(x, fronts.boundary))
        return x.at[fronts.pivots].subtract(known, mode="drop", **_NO_WRAP)

    reduced = _sweep(plan, forward, right_side, upwards=True)
    return _sweep(plan, backward, reduced, upwards=False)


def invert(plan: Plan, blocks: Blocks) -> Entries:
    """The entries of S = A^-1 on the stencil, by Takahashi's recursion.

    With S_bb from the parent, S_pb = -Z S_bb and S_pp = G - S_pb Z'.
    """

    def step(fronts: Stage, state: tuple[Array, ...]) -> tuple[Array, ...]:
        buffer, entries = state
        g, z = jnp.split(_panel(blocks.panels, fronts), [fronts.pivots.shape[1]], 2)
        s_bb = _read(buffer, fronts.parent, slice(None), slice(None))
        s_pb = -_contract("fpa,fab->fpb", z, s_bb)
        s_pp = g - _contract("fpb,fqb->fpq", s_pb, z)
        panel = jnp.concatenate([s_pp, s_pb], axis=2)
        places = _take(plan.places, fronts.pivots) - fronts.panel_offset
        found = panel.ravel().at[places].get(mode="clip", **_NO_WRAP)
        entries = entries.at[fronts.pivots].set(found, mode="drop", **_NO_WRAP)
        if fronts.children:
            rest = jnp.concatenate([s_pb.mT, s_bb], axis=2)
            front = jnp.concatenate([panel, rest], axis=1)
            buffer = _write(buffer, front, fronts.inverse_offset)
        return buffer, entries

    zeros = partial(jnp.zeros, dtype=blocks.panels.dtype)
    state = zeros(plan.inverse_length), zeros(plan.places.shape)
    _, entries = _sweep(plan, step, state, upwards=False)
    # A pair of nodes is met once, in the front of whichever goes first.
    met = plan.places >= 0
    return jnp.where(met, entries, transpose(plan, entries))


def transpose(plan: Plan, entries: Entries) -> Entries:
    """The entries of the transposed matrix."""
    opposite = jnp.arange(len(plan.offsets), dtype=jnp.int32)[None, ::-1]
    return entries.at[plan.neighbours, opposite].get(mode="fill", fill_value=0)


def _sweep(
    plan: Plan,
    step: Callable[[Stage, State], State],
    state: State,
    *,
    upwards: bool,
) -> State:
    """Run `step` on every batch of fronts, from the leaves up or from the root down."""
    count = len(plan.rounds) - 1
    order = range(len(plan.stages))

    def run_round(turn: Array, state: State) -> State:
        turn = turn if upwards else count - 1 - turn
        first, end = lax.dynamic_slice_in_dim(plan.rounds, turn, 2)
        for index in order if upwards else reversed(order):

            def run_step(row: Array, state: State, index: int = index) -> State:
                row = row if upwards else first[index] + end[index] - 1 - row
                return step(_row(plan.stages[index], row), state)

            state = lax.fori_loop(first[index], end[index], run_step, state)
        return state

    return lax.fori_loop(0, count, run_round, state)


def _read(buffer: Array, window: Window, rows: slice, columns: slice) -> Array:
    starts, within = window.rows[:, rows, None], window.columns[:, None, columns]
    values = buffer.at[starts + within].get(mode="clip", **_NO_WRAP)
    return jnp.where((starts >= 0) & (within >= 0), values, 0)


def _take(per_node: Array, nodes: Array) -> Array:
    # Padding reads the last node, harmlessly: it meets zeros, or is dropped.
    return per_node.at[nodes].get(mode="clip", **_NO_WRAP)


def _row(arrays: State, row: Array) -> State:
    index = partial(
        lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
    )
    return jax.tree.map(lambda array: index(array, row), arrays)


def _panel(panels: Array, fronts: Stage) -> Array:
    batch, p = fronts.pivots.shape
    shape = (batch, p, p + fronts.boundary.shape[1])
    return lax.dynamic_slice_in_dim(
        panels, fronts.panel_offset, math.prod(shape), allow_negative_indices=False
    ).reshape(shape)


def _write(buffer: Array, block: Array, offset: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(
        buffer, block.ravel(), offset, 0, allow_negative_indices=False
    )
