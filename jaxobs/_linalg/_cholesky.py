"""A sparse Cholesky factorisation with solve, log determinant and selected inverse."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from jaxobs._checks import is_traced
from jaxobs._jit import jit
from jaxobs._linalg import _sweeps
from jaxobs._linalg._batching import any_batched, in_turn_when_narrow, map_batch
from jaxobs._linalg._plan import Plan
from jaxobs._linalg._rows import Rows, gram, gram_product
from jaxobs._linalg._sweeps import Blocks, Entries

Tree = TypeVar("Tree")

_eliminate = jit(in_turn_when_narrow(_sweeps.eliminate))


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
        return _solve(_as_needed(self, right_side), right_side)

    def log_det(self) -> Float[Array, ""]:
        """log det A, which is not finite unless A is positive definite."""
        return _jitted_log_det(_as_needed(self))

    def selected_inverse(self) -> Entries:
        """The entries of A^-1 on the stencil, and zero where a neighbour is absent."""
        if self.inverse is not None:
            return self.inverse
        return _jitted_selected_inverse(_as_needed(self))

    def is_sound(self) -> Bool[Array, ""]:
        """False if A is not positive definite, or the blocks are another matrix's."""
        sound = jnp.isfinite(self.blocks.log_det)
        return sound if sound.ndim else sound & ~_stranded(self.borrowed)

    @property
    def noise_size(self) -> int:
        return sum(len(rows.nodes) for rows in self.terms)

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
    blocks = _eliminate(plan, gram(plan, lax.stop_gradient(tuple(terms))))
    return Factor(plan, tuple(terms), blocks, jnp.array(False))


def keeping_inverses(tree: Tree) -> Tree:
    """With each factor's selected inverse computed now, for all that will need it."""

    def is_factor(node: Any) -> bool:
        return isinstance(node, Factor)

    def kept(node: Any) -> Any:
        if not is_factor(node):
            return node
        return dataclasses.replace(node, inverse=node.selected_inverse())

    return jax.tree.map(kept, tree, is_leaf=is_factor)


def _as_needed(factor: Factor, *arguments: Array) -> Factor:
    """Only transformations need the terms. Without them, B and P share one program."""
    if is_traced(factor, arguments):
        return factor
    return Factor(factor.plan, (), factor.blocks, factor.borrowed)


def _run(sweep: Callable[..., Array], factor: Factor, *args: Array) -> Array:
    """`sweep(plan, blocks, *args)`, factorising anew if the blocks are borrowed."""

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
            narrow = factor.plan.narrow
            result = over_members(batchable if narrow else as_it_is, in_turn=narrow)
        else:
            axes = [0 if flag else None for flag in batched[1]]
            result = _run(jax.vmap(sweep, (None, None, *axes)), factor, *args)
        return result, True

    return batchable(lax.stop_gradient(factor), args)


@custom_vmap
def _stranded(borrowed: Array) -> Array:
    """Whether the blocks are borrowed where `_run` cannot mend that: outside `vmap`."""
    return borrowed


@_stranded.def_vmap
def _(_size: int, _batched: Any, _borrowed: Array) -> tuple[Array, bool]:
    return jnp.array(False), False


@jit
def _solve(factor: Factor, right_side: Array) -> Array:
    return lax.custom_linear_solve(
        partial(gram_product, factor.terms),
        right_side,
        lambda _, b: _run(_sweeps.substitute, factor, b),
        symmetric=True,
    )


@jax.custom_jvp
def _log_det(factor: Factor) -> Array:
    return _run(lambda _, blocks: blocks.log_det, factor)


@_log_det.defjvp
def _(primals: tuple[Factor], tangents: tuple[Factor]) -> tuple[Array, Array]:
    # d log det A = tr(A^-1 dA), and dA lies on the stencil.
    _, change = _entries_and_change(*primals, *tangents)
    return _log_det(*primals), (_selected_inverse(*primals) * change).sum()


@jax.custom_jvp
def _selected_inverse(factor: Factor) -> Entries:
    return _run(_sweeps.invert, factor)


@_selected_inverse.defjvp
def _(primals: tuple[Factor], tangents: tuple[Factor]) -> tuple[Array, Array]:
    entries, change = _entries_and_change(*primals, *tangents)
    entries = _last_derivative(entries)
    # dA -> -A^-1 dA A^-1 is its own transpose. Posing it as a symmetric solve tells
    # JAX so, and reverse mode then costs one forward-mode pass.
    tangent = lax.custom_linear_solve(
        lambda x: x,
        change,
        lambda _, x: _inverse_tangent(primals[0].plan, entries, x),
        symmetric=True,
    )
    return _selected_inverse(*primals), tangent


_jitted_log_det = jit(_log_det)
_jitted_selected_inverse = jit(_selected_inverse)


def _entries_and_change(factor: Factor, tangent: Factor) -> tuple[Entries, Entries]:
    return jax.jvp(partial(gram, factor.plan), (factor.terms,), (tangent.terms,))


@in_turn_when_narrow
def _inverse_tangent(plan: Plan, entries: Entries, change: Entries) -> Entries:
    def invert(entries: Entries) -> Entries:
        return _sweeps.invert(plan, _sweeps.eliminate(plan, entries))

    symmetric = (change + _sweeps.transpose(plan, change)) / 2
    return jax.jvp(invert, (entries,), (symmetric,))[1]


@jax.custom_jvp
def _last_derivative(entries: Entries) -> Entries:
    return entries


@_last_derivative.defjvp
def _(_primals: Any, _tangents: Any) -> Any:
    raise TypeError(
        "Error variances can be differentiated once, and the likelihood twice (once "
        "with `uniform=True`). To go further, take finite differences."
    )
