"""The multifrontal sweeps in plain JAX. `kernel/sweeps.h` has the same ones in C++.

A *sweep* visits every front, from the leaves of the tree up or from its root down. A
front with pivots p and boundary b is the dense matrix [[F_pp, F_pb], [F_bp, F_bb]]. Its
*panel* of the factor is G = F_pp^-1 beside Z = G F_pb, and it hands the *update* F_bb -
F_bp Z to its parent. Its *inverse* is the block of S = A^-1 on its unknowns.

A leading d marks a tangent. Nothing is differentiated in reverse through these loops:
`_cholesky` gives the derivatives.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxobs._linalg._batch import Batch
from jaxobs._linalg._plan import Plan
from jaxobs._linalg._rows import Rows
from jaxobs._linalg._schedule import schedule

Entries = Float[Array, "unknown offset"]
Panels = Float[Array, " stored"]
State = TypeVar("State")

_contract = partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def gram(plan: Plan, terms: tuple[Rows, ...]) -> Entries:
    """Return the entries of the sum of D'D over `terms`."""
    entries = jnp.zeros(plan.places.shape, terms[0].coefficients.dtype)
    for rows in terms:
        products = rows.coefficients[:, :, None] * rows.coefficients[:, None, :]
        pairs = entries.at[rows.nodes[:, :, None], rows.slots(plan)[None]]
        entries = pairs.add(products, mode="drop", wrap_negative_indices=False)
    return entries


def eliminate(plan: Plan, entries: Entries) -> tuple[Panels, Float[Array, ""]]:
    """Return the factor and the log determinant, NaN unless the matrix is definite."""

    def step(batch: Batch, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Factorise a batch of fronts, and store their panels and their updates."""
        panels, updates, log_det = state
        f_pp, f_bp, f_bb = batch.assemble(entries, updates)
        # With F_pp = L L', an update formed from L^-1 keeps digits that G would lose.
        lower = lax.linalg.cholesky(f_pp + batch.padding(), symmetrize_input=False)
        identity = jnp.broadcast_to(np.eye(batch.p, dtype=lower.dtype), lower.shape)
        root = lax.linalg.triangular_solve(
            lower, identity, left_side=True, lower=True
        ).mT
        half = _contract("fbp,fpq->fbq", f_bp, root)
        panel = _contract("fpq,frq->fpr", root, jnp.concatenate([root, half], axis=1))
        return (
            batch.write_panel(panels, panel),
            batch.write_update(updates, f_bb - _contract("faq,fbq->fab", half, half)),
            log_det + 2 * jnp.log(jnp.diagonal(lower, axis1=1, axis2=2)).sum(),
        )

    panels, updates = _blank_factor(plan, entries)
    start = panels, updates, jnp.zeros((), entries.dtype)
    panels, _, log_det = _sweep(plan, step, start, upwards=True)
    return panels, log_det


def substitute(
    plan: Plan, panels: Panels, right_sides: Float[Array, "*sides unknown"]
) -> Float[Array, "*sides unknown"]:
    """Solve A x = r for each right side r."""

    def forward(batch: Batch, x: Array) -> Array:
        # This leaves G r on the pivots, and takes Z' r from the boundary.
        pivots = batch.pivots()
        panel = batch.read_panel(panels)
        product = _contract("fpn,fps->fns", panel, _take_rows(x, pivots))
        x = x.at[pivots].set(product[:, : batch.p], mode="drop")
        return x.at[batch.boundary()].subtract(product[:, batch.p :], mode="drop")

    def backward(batch: Batch, x: Array) -> Array:
        z = batch.read_panel(panels)[..., batch.p :]
        known = _contract("fpb,fbs->fps", z, _take_rows(x, batch.boundary()))
        return x.at[batch.pivots()].subtract(known, mode="drop")

    x = _sweep(plan, forward, right_sides.reshape(-1, plan.size).T, upwards=True)
    return _sweep(plan, backward, x, upwards=False).T.reshape(right_sides.shape)


def invert(plan: Plan, panels: Panels) -> Entries:
    """Return the entries of S = A^-1 that have places, by Takahashi's recursion.

    With S_bb from the parent, S_pb = -Z S_bb and S_pp = G - S_pb Z'.
    """

    def step(batch: Batch, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Invert a batch of fronts, and store the whole inverses for any children."""
        inverses, entries = state
        g, z = jnp.split(batch.read_panel(panels), [batch.p], axis=2)
        s_bb = batch.read_parent_inverse(inverses)
        s_pb = -_contract("fpa,fab->fpb", z, s_bb)
        panel = jnp.concatenate([g - _contract("fpb,fqb->fpq", s_pb, z), s_pb], axis=2)
        if batch.fronts.children:
            rest = jnp.concatenate([s_pb.mT, s_bb], axis=2)
            inverses = batch.write_inverse(inverses, jnp.concatenate([panel, rest], 1))
        return inverses, batch.write_entries(entries, panel)

    inverses = jnp.zeros(schedule(plan.tree).inverse_length, panels.dtype)
    entries = jnp.zeros(plan.places.shape, panels.dtype)
    _, entries = _sweep(plan, step, (inverses, entries), upwards=False)
    return entries


def invert_tangent(plan: Plan, panels: Panels, change: Entries) -> Entries:
    """Return the change of `invert` that a `change` of the matrix's entries causes.

    With T = dF_pb - dF_pp Z: dG = -G dF_pp G, dZ = G T, and the update's tangent is
    dF_bb - Z' T - dF_bp Z.
    """

    def step(batch: Batch, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Store the tangents of a batch's panels and of its updates."""
        tangents, updates = state
        df_pp, df_bp, df_bb = batch.assemble(change, updates)
        panel = batch.read_panel(panels)
        g, z = jnp.split(panel, [batch.p], axis=2)
        reduced = jnp.concatenate([jnp.zeros_like(g), df_bp.mT], axis=2)
        reduced -= _contract("fpq,fqn->fpn", df_pp, panel)
        df_bb -= _contract("fpa,fpb->fab", z, reduced[..., batch.p :])
        df_bb -= _contract("fap,fpb->fab", df_bp, z)
        return (
            batch.write_panel(tangents, _contract("fpq,fqn->fpn", g, reduced)),
            batch.write_update(updates, df_bb),
        )

    tangents, _ = _sweep(plan, step, _blank_factor(plan, change), upwards=True)
    return jax.jvp(partial(invert, plan), (panels,), (tangents,))[1]


def _blank_factor(plan: Plan, like: Array) -> tuple[Array, Array]:
    """Return room for the panels, and the buffer that updates pass through."""
    panels = jnp.zeros(plan.tree.factor_length, like.dtype)
    updates = jnp.zeros(schedule(plan.tree).update_length, like.dtype)
    return panels, updates


def _take_rows(x: Array, unknowns: Array) -> Array:
    return x.at[unknowns].get(mode="fill", fill_value=0)


def _sweep(
    plan: Plan, step: Callable[[Batch, State], State], state: State, *, upwards: bool
) -> State:
    """Run `step` on every batch of fronts, from the leaves up or from the root down."""
    timetable = schedule(plan.tree)
    stages, rounds = jax.tree.map(jnp.asarray, (timetable.stages, timetable.rounds))
    round_count = len(rounds) - 1

    def run_stage(index: int, first: Array, end: Array, state: State) -> State:
        """Run one stage's steps from `first` to before `end`, or in reverse."""

        def run_step(counter: Array, state: State) -> State:
            row = counter if upwards else first + end - 1 - counter
            take_row = partial(lax.dynamic_index_in_dim, index=row, keepdims=False)
            fronts = jax.tree.map(take_row, stages[index])
            return step(Batch(plan, fronts, *timetable.sizes[index]), state)

        return lax.fori_loop(first, end, run_step, state)

    def run_round(counter: Array, state: State) -> State:
        number = counter if upwards else round_count - 1 - counter
        first, end = lax.dynamic_slice_in_dim(rounds, number, 2)
        indices = range(len(stages))
        for index in indices if upwards else reversed(indices):
            state = run_stage(index, first[index], end[index], state)
        return state

    return lax.fori_loop(0, round_count, run_round, state)
