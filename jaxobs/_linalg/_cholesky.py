"""A sparse Cholesky factorisation with solve, log determinant and selected inverse."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from jaxobs._checks import as_array
from jaxobs._jit import jit
from jaxobs._linalg import _dispatch
from jaxobs._linalg._batching import any_batched, map_batch
from jaxobs._linalg._plan import Plan
from jaxobs._linalg._rows import Rows, gram_product
from jaxobs._linalg._sweeps import Entries, Panels, gram

Pytree = TypeVar("Pytree")


class Blocks(NamedTuple):
    """The numeric factor: every front's panel, end to end, and the log determinant."""

    panels: Panels
    log_det: Float[Array, ""]


class Factor(eqx.Module):
    """The factorised matrix A, the sum of D'D over `terms`.

    Derivatives flow through `terms` by implicit rules; `blocks` are constants.
    """

    plan: Plan
    terms: tuple[Rows, ...]
    blocks: Blocks
    # Under `vmap`, `blocks` may be those of another member: see `share_across_batch`.
    borrowed: Bool[Array, ""]
    inverse: Entries | None = None  # See `keeping_inverses`.

    def solve(self, right_side: Float[Array, " node"]) -> Float[Array, " node"]:
        """A^-1 `right_side`."""
        return _solve(self, right_side)

    def log_det(self) -> Float[Array, ""]:
        """log det A, which is not finite unless A is positive definite."""
        return _jitted_log_det(self)

    def selected_inverse(self) -> Entries:
        """The entries of A^-1 on the stencil, and zero where a neighbour is absent."""
        if self.inverse is not None:
            return self.inverse
        return _jitted_selected_inverse(self)

    def inverse_diagonal(self) -> Float[Array, " node"]:
        """The diagonal of A^-1."""
        return self.selected_inverse()[:, self.plan.diagonal_slot]

    @jit
    def is_sound(self) -> Bool[Array, ""]:
        """False if A is not positive definite, or the blocks are another matrix's."""
        sound = jnp.isfinite(self.blocks.log_det)
        return sound if sound.ndim else sound & ~_stranded(self.borrowed)

    @property
    def noise_size(self) -> int:
        return sum(len(rows.nodes) for rows in self.terms)

    @jit
    def colour(self, white: Float[Array, " noise"]) -> Float[Array, " node"]:
        """Turn white noise into a sample of N(0, A^-1).

        D' white has covariance A, so its solve has covariance A^-1. Unlike L'^-1
        white, this has the solve's derivative and does not depend on the ordering.
        """
        ends = np.cumsum([len(rows.nodes) for rows in self.terms])
        parts = zip(self.terms, jnp.split(white, ends[:-1]), strict=True)
        forcing = [rows.transpose(part, self.plan.size) for rows, part in parts]
        return self.solve(jnp.stack(forcing).sum(axis=0))


def cholesky(plan: Plan, terms: Sequence[Rows]) -> Factor:
    """Factorise the sum of D'D over `terms`."""
    blocks = _eliminate(plan, tuple(terms))
    return Factor(plan, tuple(terms), blocks, as_array(False))


@jit
def _eliminate(plan: Plan, terms: tuple[Rows, ...]) -> Blocks:
    entries = _dispatch.gram(plan, lax.stop_gradient(terms))
    return Blocks(*_dispatch.eliminate(plan, entries))


def keeping_inverses(tree: Pytree) -> Pytree:
    """Return a copy whose factors keep their selected inverses, for repeated use."""

    def is_factor(node: Any) -> bool:
        return isinstance(node, Factor)

    def kept(node: Any) -> Any:
        if not is_factor(node):
            return node
        return dataclasses.replace(node, inverse=node.selected_inverse())

    return jax.tree.map(kept, tree, is_leaf=is_factor)


def _run_sweep(sweep: Callable[..., Array], factor: Factor, *args: Array) -> Array:
    """Call `sweep(plan, blocks, *args)`, after factorising anew if it must."""

    def as_it_is(factor: Factor, args: Any) -> Array:
        result = sweep(factor.plan, factor.blocks, *args)
        return jnp.where(factor.borrowed, jnp.nan, result)

    def anew(factor: Factor, args: Any) -> Array:
        return as_it_is(cholesky(factor.plan, factor.terms), args)

    batchable = custom_vmap(as_it_is)

    @batchable.def_vmap
    def _(_size: int, batched: Any, factor: Factor, args: Any) -> Any:
        over_members = partial(map_batch, batched=batched, args=(factor, args))
        if batched[0].borrowed:
            result = lax.cond(
                factor.borrowed.any(),
                lambda: over_members(anew, in_turn=True),
                lambda: over_members(as_it_is, in_turn=False),
            )
        elif any_batched(batched[0]):
            result = over_members(as_it_is, in_turn=False)
        else:  # An outer `vmap` may yet find the blocks borrowed.
            axes = [0 if flag else None for flag in batched[1]]
            result = _run_sweep(jax.vmap(sweep, (None, None, *axes)), factor, *args)
        return result, True

    return batchable(lax.stop_gradient(factor), args)


@custom_vmap
def _stranded(borrowed: Array) -> Array:
    """Return whether the blocks are borrowed outside `vmap`, where nothing mends it."""
    return borrowed


@_stranded.def_vmap
def _(_size: int, _batched: Any, _borrowed: Array) -> tuple[Array, bool]:
    return jnp.array(False), False


@jit
def _solve(factor: Factor, right_side: Array) -> Array:
    return lax.custom_linear_solve(
        partial(gram_product, factor.terms),
        right_side,
        lambda _, b: _run_sweep(_substitute, factor, b),
        symmetric=True,
    )


@jax.custom_jvp
def _log_det(factor: Factor) -> Array:
    return _run_sweep(lambda _, blocks: blocks.log_det, factor)


@_log_det.defjvp
def _(primals: tuple[Factor], tangents: tuple[Factor]) -> tuple[Array, Array]:
    # d log det A = tr(A^-1 dA), or twice the sum of tr(D A^-1 dD') over the terms.
    (factor,), inverse = primals, _selected_inverse(*primals)
    traces = [
        change.dot(rows.times(factor.plan, inverse)).sum()
        for rows, change in zip(factor.terms, tangents[0].terms, strict=True)
    ]
    return _log_det(factor), 2 * jnp.stack(traces).sum()


@jax.custom_jvp
def _selected_inverse(factor: Factor) -> Entries:
    return _run_sweep(_invert, factor)


@_selected_inverse.defjvp
def _(primals: tuple[Factor], tangents: tuple[Factor]) -> tuple[Array, Array]:
    (factor,), changed = primals, tangents[0].terms
    _, change = jax.jvp(partial(gram, factor.plan), (factor.terms,), (changed,))
    factor = dataclasses.replace(factor, terms=_last_derivative(factor.terms))
    # dA -> -A^-1 dA A^-1 is its own transpose. Posing it as a symmetric solve tells
    # JAX so, and reverse mode then costs one forward-mode pass.
    tangent = lax.custom_linear_solve(
        lambda x: x,
        change,
        lambda _, x: _run_sweep(_invert_tangent, factor, x),
        symmetric=True,
    )
    return _selected_inverse(*primals), tangent


_jitted_log_det = jit(_log_det)
_jitted_selected_inverse = jit(_selected_inverse)


def _substitute(plan: Plan, blocks: Blocks, right_side: Array) -> Array:
    return _dispatch.substitute(plan, blocks.panels, right_side)


def _invert(plan: Plan, blocks: Blocks) -> Entries:
    return _mirrored(plan, _dispatch.invert(plan, blocks.panels))


def _invert_tangent(plan: Plan, blocks: Blocks, change: Entries) -> Entries:
    symmetric = (change + _transposed(plan, change)) / 2
    return _mirrored(plan, _dispatch.invert_tangent(plan, blocks.panels, symmetric))


def _mirrored(plan: Plan, lower: Entries) -> Entries:
    """Return the symmetric matrix that has this lower triangle."""
    return jnp.where(plan.places >= 0, lower, _transposed(plan, lower))


def _transposed(plan: Plan, entries: Entries) -> Entries:
    here = plan.offsets[plan.diagonal_slot]
    opposite = np.array(
        [[plan.slot(offset, here) for offset in plan.offsets]], np.int32
    )
    mirror_images = entries.at[plan.neighbours, opposite]
    return mirror_images.get(mode="fill", fill_value=0, wrap_negative_indices=False)


@jax.custom_jvp
def _last_derivative(terms: tuple[Rows, ...]) -> tuple[Rows, ...]:
    return terms


@_last_derivative.defjvp
def _(_primals: Any, _tangents: Any) -> Any:
    raise TypeError(
        "Error variances can be differentiated once, and the likelihood twice (once "
        "with `uniform=True`). To go further, take finite differences."
    )
