"""A sparse Cholesky factorisation with solve, log determinant and selected inverse.

The *selected inverse* is the entries of A⁻¹ at the places where A's stencil has
entries. It costs about as much as the factorisation, and gives exact error variances.

No derivative passes through the sweeps themselves. Each result has an implicit rule
here, written in terms of further sweeps with the same factor.
"""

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


class NumericFactor(NamedTuple):
    """The numeric factor: every front's panel, end to end, and the log determinant."""

    panels: Panels
    log_det: Float[Array, ""]


class Factor(eqx.Module):
    """The factorised matrix A, which is the sum of D'D over the `terms` D.

    Attributes:
        plan: The order of elimination.
        terms: The matrices D. Derivatives flow through these, by implicit rules.
        blocks: The numbers of the factor, which count as constants.
        borrowed: Whether `blocks` were computed for another matrix, which a batch under
            `vmap` shares. See `share_across_batch`.
        inverse: The selected inverse, if `keeping_inverses` has stored it.
    """

    plan: Plan
    terms: tuple[Rows, ...]
    blocks: NumericFactor
    borrowed: Bool[Array, ""]
    inverse: Entries | None = None

    def solve(self, right_side: Float[Array, " node"]) -> Float[Array, " node"]:
        """Return A⁻¹ times the `right_side`."""
        return _solve(self, right_side)

    def log_det(self) -> Float[Array, ""]:
        """Return log det A, which is not finite unless A is positive definite."""
        return _jitted_log_det(self)

    def selected_inverse(self) -> Entries:
        """Return the entries of A⁻¹ on the stencil, with zero for absent neighbours."""
        if self.inverse is not None:
            return self.inverse
        return _jitted_selected_inverse(self)

    def inverse_diagonal(self) -> Float[Array, " node"]:
        """Return the diagonal of A⁻¹."""
        return self.selected_inverse()[:, self.plan.diagonal_slot]

    @jit
    def is_sound(self) -> Bool[Array, ""]:
        """Return whether A is positive definite, and `blocks` can be used for it."""
        sound = jnp.isfinite(self.blocks.log_det)
        return (
            sound if sound.ndim else sound & ~_is_borrowed_outside_vmap(self.borrowed)
        )

    @property
    def noise_size(self) -> int:
        """The length of the white noise that `colour` takes."""
        return sum(len(rows.nodes) for rows in self.terms)

    @jit
    def colour(self, white: Float[Array, " noise"]) -> Float[Array, " node"]:
        """Turn white noise w into a sample of N(0, A⁻¹).

        D'w has the covariance A, so A⁻¹D'w has the covariance A⁻¹. Unlike a solve with
        the triangular factor alone, this has the derivative of `solve`, and does not
        depend on the order of elimination.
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
def _eliminate(plan: Plan, terms: tuple[Rows, ...]) -> NumericFactor:
    entries = _dispatch.gram(plan, lax.stop_gradient(terms))
    return NumericFactor(*_dispatch.eliminate(plan, entries))


def keeping_inverses(tree: Pytree) -> Pytree:
    """Return a copy whose factors keep their selected inverses, for repeated use."""

    def is_factor(node: Any) -> bool:
        return isinstance(node, Factor)

    def with_inverse(node: Any) -> Any:
        if not is_factor(node):
            return node
        return dataclasses.replace(node, inverse=node.selected_inverse())

    return jax.tree.map(with_inverse, tree, is_leaf=is_factor)


def _run_sweep(sweep: Callable[..., Array], factor: Factor, *args: Array) -> Array:
    """Return `sweep(plan, blocks, *args)`, factorising anew for borrowed blocks.

    That can be done only under `vmap`. Elsewhere, borrowed blocks give NaN.
    """

    def run(factor: Factor, args: Any) -> Array:
        result = sweep(factor.plan, factor.blocks, *args)
        return jnp.where(factor.borrowed, jnp.nan, result)

    def factorise_and_run(factor: Factor, args: Any) -> Array:
        return run(cholesky(factor.plan, factor.terms), args)

    batchable_run = custom_vmap(run)

    @batchable_run.def_vmap
    def run_batch(_size: int, batched: Any, factor: Factor, args: Any) -> Any:
        """Run the sweep for a batch, and say that the result has a batch axis."""
        factor_is_batched, args_are_batched = batched
        over_members = partial(map_batch, batched=batched, args=(factor, args))
        if factor_is_batched.borrowed:
            result = lax.cond(
                factor.borrowed.any(),
                lambda: over_members(factorise_and_run, in_turn=True),
                lambda: over_members(run, in_turn=False),
            )
        elif any_batched(factor_is_batched):
            result = over_members(run, in_turn=False)
        else:  # An outer `vmap` may yet find the blocks borrowed.
            axes = [0 if flag else None for flag in args_are_batched]
            result = _run_sweep(jax.vmap(sweep, (None, None, *axes)), factor, *args)
        return result, True

    return batchable_run(lax.stop_gradient(factor), args)


@custom_vmap
def _is_borrowed_outside_vmap(borrowed: Array) -> Array:
    """Return whether the blocks are borrowed where `_run_sweep` cannot mend that."""
    return borrowed


@_is_borrowed_outside_vmap.def_vmap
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
def _log_det_tangent(
    primals: tuple[Factor], tangents: tuple[Factor]
) -> tuple[Array, Array]:
    """Use d log det A = tr(A⁻¹ dA), which is twice the sum of tr(D A⁻¹ dD')."""
    (factor,), (tangent,) = primals, tangents
    inverse = _selected_inverse(factor)
    traces = [
        change.dot(rows.times(factor.plan, inverse)).sum()
        for rows, change in zip(factor.terms, tangent.terms, strict=True)
    ]
    return _log_det(factor), 2 * jnp.stack(traces).sum()


@jax.custom_jvp
def _selected_inverse(factor: Factor) -> Entries:
    return _run_sweep(_invert, factor)


@_selected_inverse.defjvp
def _selected_inverse_tangent(
    primals: tuple[Factor], tangents: tuple[Factor]
) -> tuple[Array, Array]:
    """Use dA⁻¹ = -A⁻¹ dA A⁻¹, on the stencil."""
    (factor,), (factor_tangent,) = primals, tangents
    _, change = jax.jvp(
        partial(gram, factor.plan), (factor.terms,), (factor_tangent.terms,)
    )
    factor = dataclasses.replace(
        factor, terms=_refuse_further_derivatives(factor.terms)
    )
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


def _substitute(plan: Plan, blocks: NumericFactor, right_side: Array) -> Array:
    return _dispatch.substitute(plan, blocks.panels, right_side)


def _invert(plan: Plan, blocks: NumericFactor) -> Entries:
    return _mirrored(plan, _dispatch.invert(plan, blocks.panels))


def _invert_tangent(plan: Plan, blocks: NumericFactor, change: Entries) -> Entries:
    symmetric = (change + _transposed(plan, change)) / 2
    return _mirrored(plan, _dispatch.invert_tangent(plan, blocks.panels, symmetric))


def _mirrored(plan: Plan, lower: Entries) -> Entries:
    """Return the symmetric matrix that has this lower triangle."""
    return jnp.where(plan.places >= 0, lower, _transposed(plan, lower))


def _transposed(plan: Plan, entries: Entries) -> Entries:
    """Return the entries of the transposed matrix."""
    here = plan.offsets[plan.diagonal_slot]
    opposite = np.array(
        [[plan.slot(offset, here) for offset in plan.offsets]], np.int32
    )
    mirror_images = entries.at[plan.neighbours, opposite]
    return mirror_images.get(mode="fill", fill_value=0, wrap_negative_indices=False)


@jax.custom_jvp
def _refuse_further_derivatives(terms: tuple[Rows, ...]) -> tuple[Rows, ...]:
    """Return the terms unchanged, but raise if they are differentiated."""
    return terms


@_refuse_further_derivatives.defjvp
def _(_primals: Any, _tangents: Any) -> Any:
    raise TypeError(
        "Error variances can be differentiated once, and the likelihood twice (once "
        "with `uniform=True`). To go further, take finite differences."
    )
