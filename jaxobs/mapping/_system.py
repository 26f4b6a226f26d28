"""A sparse Gaussian system with a dense border, and its exact posterior.

The data are y = D x + Z b + e. The fields x have a sparse prior precision Q, and the
noise e has the covariance R. The few effects b are the border. Those of the background
have a flat prior, and the others are scaled to a prior variance of 1.

With A = Q + D' R^-1 D and W = A^-1 D' R^-1 Z, the effects' posterior precision is the
Schur complement S = L + Z' R^-1 (Z - D W), where L is their prior precision. W has a
field for each effect and is never kept, so thousands of effects fit in the memory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxobs._linalg import Factor, Plan, Rows, cholesky, dot, triangular_factors
from jaxobs.mapping._noise import Noise

AT_ONCE = 16  # Right sides for one sweep of the factor.


class State(NamedTuple):
    """Values of all the unknowns."""

    fields: Float[Array, " unknown"]
    effects: Float[Array, " effect"]


class Effects(NamedTuple):
    """The matrix Z: some dense columns, each times its scale, and then sparse ones."""

    dense: Float[Array, "point column"]
    scales: Float[Array, " column"]
    sparse: Rows

    def apply(self, effects: Float[Array, " effect"]) -> Float[Array, " point"]:
        first, rest = jnp.split(effects, [self.scales.size])
        of_dense = dot(self.dense, self.scales * first)
        return of_dense + self.sparse.apply(rest) if rest.size else of_dense

    def transpose(self, values: Array, size: int) -> Float[Array, " effect"]:
        rest = self.sparse.transpose(values, size - self.scales.size)
        return jnp.concatenate([self.scales * dot(values, self.dense), rest])

    def squared(self) -> "Effects":
        sparse = self.sparse.scaled(self.sparse.coefficients)
        return Effects(self.dense**2, self.scales**2, sparse)


class Design(NamedTuple):
    """The matrices D and Z for some points."""

    fields: Rows
    effects: Effects

    def apply(self, state: State) -> Float[Array, " point"]:
        return self.fields.apply(state.fields) + self.effects.apply(state.effects)

    def transpose(self, values: Array, like: State) -> State:
        return State(
            self.fields.transpose(values, like.fields.size),
            self.effects.transpose(values, like.effects.size),
        )


class System(eqx.Module):
    """The factorised system, which does not depend on the observed values."""

    factor: Factor
    design: Design
    noise: Noise
    whitening: Float[Array, "effect effect"]  # T, such that T' T is S^-1.

    def solve(self, values: Float[Array, " obs"]) -> State:
        """Return the posterior mean, given these observed values."""
        fields = self._fields(values)
        if not self.whitening.size:
            return State(fields, jnp.zeros(0))
        residuals = values - self.design.fields.apply(fields)
        pull = self.design.effects.transpose(
            self.noise.solve(residuals), len(self.whitening)
        )
        change = self.response(dot(dot(self.whitening, pull), self.whitening))
        return State(fields + change.fields, change.effects)

    def response(self, effects: Float[Array, " effect"]) -> State:
        """Return how the fields' estimate changes, if the effects change by so much."""
        return State(-self._fields(self.design.effects.apply(effects)), effects)

    def weights(self, values: Array, state: State) -> Float[Array, " obs"]:
        """Return the values divided by their covariance, given their posterior mean."""
        return self.noise.solve(values - self.design.apply(state))

    def variance_from_effects(self, observe: Callable[[State], Any]) -> Any:
        """Return the variance that the effects' errors add to linear functions.

        Each row of T is an independent way in which the effects may be wrong.
        """
        size = len(self.whitening)
        nothing = State(jnp.zeros(self.factor.plan.size), jnp.zeros(size))
        total = jax.tree.map(jnp.zeros_like, jax.eval_shape(observe, nothing))
        if not size:
            return total

        @jax.checkpoint
        def add(total: Any, errors: Array) -> tuple[Any, None]:
            seen = jax.vmap(lambda effects: observe(self.response(effects)))(errors)
            return jax.tree.map(lambda a, b: a + (b**2).sum(axis=0), total, seen), None

        return lax.scan(add, total, _in_batches(self.whitening))[0]

    def log_det(self) -> Float[Array, ""]:
        """Return the log determinant of the joint posterior precision."""
        return self.factor.log_det() - 2 * jnp.log(jnp.diagonal(self.whitening)).sum()

    def _fields(self, values: Array) -> Float[Array, " unknown"]:
        """Return the fields' posterior mean, were the effects known to be zero."""
        weighted = self.noise.solve(values)
        return self.factor.solve(
            self.design.fields.transpose(weighted, self.factor.plan.size)
        )


def factorise(
    plan: Plan,
    prior: tuple[Rows, ...],
    design: Design,
    noise: Noise,
    effect_precision: Float[Array, " effect"],
) -> System:
    """Factorise the system whose Q is the sum of D'D over the rows in `prior`."""
    # The rows of a site are alike in D, so R acts on them as a diagonal would.
    precision = noise.precision * noise.shrinkage
    root = jnp.sqrt(jnp.where(precision > 0, precision, 1)) * (precision > 0)
    factor = cholesky(plan, (*prior, design.fields.scaled(root[:, None])))
    system, size = (
        System(factor, design, noise, jnp.zeros((0, 0))),
        effect_precision.size,
    )
    if not size:
        return system

    def column(effects: Array) -> Array:
        left = design.apply(system.response(effects))
        return design.effects.transpose(noise.solve(left), size)

    columns = lax.map(jax.checkpoint(jax.vmap(column)), _in_batches(jnp.eye(size)))
    schur = columns.reshape(-1, size)[:size]
    schur = (schur + schur.T) / 2 + jnp.diag(effect_precision)
    return System(factor, design, noise, triangular_factors(schur)[1])


def _in_batches(rows: Float[Array, "row effect"]) -> Float[Array, "batch row effect"]:
    """Split the rows into equal batches, and pad the last with zeros."""
    count = -(-len(rows) // AT_ONCE)
    padded = jnp.pad(rows, ((0, -len(rows) % count), (0, 0)))
    return padded.reshape(count, -1, rows.shape[1])
