"""A sparse Gaussian system with a dense border, and its exact posterior.

The data are y = D x + Z b + e. The fields x have a sparse prior precision Q, and the
noise e has the covariance R. The few effects b are the border. The mean and the slopes
among them have a flat prior, and the others are scaled to a prior variance of 1.

With A = Q + D' R⁻¹ D and W = A⁻¹ D' R⁻¹ Z, the effects' posterior precision is the
Schur complement S = L + Z' R⁻¹ (Z - D W), where L is their prior precision. W has a
field for each effect and is never kept, so thousands of effects fit in the memory.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxobs._linalg import Factor, Plan, Rows, cholesky, dot, triangular_factors
from jaxobs.mapping._noise import Noise

SOLVES_PER_SWEEP = 16  # So many right sides share one sweep of the factor.


class State(NamedTuple):
    """Values of all the unknowns: x and b."""

    fields: Float[Array, " unknown"]
    effects: Float[Array, " effect"]


class EffectDesign(NamedTuple):
    """The matrix Z: some dense columns, each times its scale, and then sparse ones."""

    dense: Float[Array, "point column"]
    scales: Float[Array, " column"]
    sparse: Rows

    def apply(self, effects: Float[Array, " effect"]) -> Float[Array, " point"]:
        """Return Z b."""
        dense_effects, sparse_effects = jnp.split(effects, [self.scales.size])
        values = dot(self.dense, self.scales * dense_effects)
        if sparse_effects.size:
            values += self.sparse.apply(sparse_effects)
        return values

    def transpose(self, values: Array, size: int) -> Float[Array, " effect"]:
        """Return Z' times some values, for `size` effects."""
        of_sparse = self.sparse.transpose(values, size - self.scales.size)
        return jnp.concatenate([self.scales * dot(values, self.dense), of_sparse])

    def squared(self) -> "EffectDesign":
        """Return the matrix with every entry squared."""
        sparse = self.sparse.scaled(self.sparse.coefficients)
        return EffectDesign(self.dense**2, self.scales**2, sparse)


class Design(NamedTuple):
    """The matrices D and Z for some points."""

    fields: Rows
    effects: EffectDesign

    def apply(self, state: State) -> Float[Array, " point"]:
        """Return D x + Z b."""
        return self.fields.apply(state.fields) + self.effects.apply(state.effects)

    def transpose(self, values: Array, like: State) -> State:
        """Return D' and Z' times some values, as a state with the sizes of `like`."""
        return State(
            self.fields.transpose(values, like.fields.size),
            self.effects.transpose(values, like.effects.size),
        )


class System(eqx.Module):
    """The factorised system, which does not depend on the observed values.

    Attributes:
        factor: The Cholesky factor of A.
        design: D and Z for the observations.
        noise: R.
        whitening: The triangular matrix T for which T' T is S⁻¹. Each of its rows is
            an independent way in which the effects may be wrong.
    """

    factor: Factor
    design: Design
    noise: Noise
    whitening: Float[Array, "effect effect"]

    @property
    def effect_count(self) -> int:
        return len(self.whitening)

    def solve(self, values: Float[Array, " obs"]) -> State:
        """Return the posterior mean, given these observed values."""
        fields = self._solve_for_fields(values)
        if not self.effect_count:
            return State(fields, jnp.zeros(0))
        residuals = values - self.design.fields.apply(fields)
        forcing = self.design.effects.transpose(
            self.noise.solve(residuals), self.effect_count
        )
        effects = dot(dot(self.whitening, forcing), self.whitening)
        return State(fields + self.response(effects).fields, effects)

    def response(self, effects: Float[Array, " effect"]) -> State:
        """Return how the state's estimate changes, if the effects change by so much."""
        fields = -self._solve_for_fields(self.design.effects.apply(effects))
        return State(fields, effects)

    def weights(self, values: Array, state: State) -> Float[Array, " obs"]:
        """Return the values divided by their covariance, given their posterior mean."""
        return self.noise.solve(values - self.design.apply(state))

    def effect_variances(self) -> Float[Array, " effect"]:
        """Return the effects' posterior variances, which are the diagonal of S⁻¹."""
        return (self.whitening**2).sum(axis=0)

    def variance_from_effects(self, observe: Callable[[State], Any]) -> Any:
        """Return the variance that the effects' errors add to `observe(state)`.

        `observe` is a linear function, which may return any pytree of arrays.
        """
        example = State(jnp.zeros(self.factor.plan.size), jnp.zeros(self.effect_count))
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(observe, example))
        if not self.effect_count:
            return zeros

        def add_squares(total: Array, errors: Array) -> Array:
            return total + (errors**2).sum(axis=0)

        @jax.checkpoint
        def add_batch(totals: Any, batch: Array) -> tuple[Any, None]:
            errors = jax.vmap(lambda effects: observe(self.response(effects)))(batch)
            return jax.tree.map(add_squares, totals, errors), None

        variances, _ = lax.scan(add_batch, zeros, _in_batches(self.whitening))
        return variances

    def log_det(self) -> Float[Array, ""]:
        """Return the log determinant of the joint posterior precision."""
        return self.factor.log_det() - 2 * jnp.log(jnp.diagonal(self.whitening)).sum()

    def _solve_for_fields(self, values: Array) -> Float[Array, " unknown"]:
        """Return the fields' posterior mean, were the effects known to be zero."""
        weighted = self.noise.solve(values)
        return self.factor.solve(
            self.design.fields.transpose(weighted, self.factor.plan.size)
        )


def factorise(
    plan: Plan,
    prior_terms: tuple[Rows, ...],
    design: Design,
    noise: Noise,
    effect_precision: Float[Array, " effect"],
) -> System:
    """Factorise the system whose Q is the sum of M' M over the `prior_terms` M."""
    precision = noise.effective_precision
    # The square root has no slope at 0, which is the precision of an unused row.
    root = jnp.sqrt(jnp.where(precision > 0, precision, 1)) * (precision > 0)
    factor = cholesky(plan, (*prior_terms, design.fields.scaled(root[:, None])))
    without_border = System(factor, design, noise, jnp.zeros((0, 0)))
    size = effect_precision.size
    if not size:
        return without_border

    def schur_column(effects: Array) -> Array:
        unexplained = design.apply(without_border.response(effects))  # (Z - D W) b
        return design.effects.transpose(noise.solve(unexplained), size)

    unit_vectors = _in_batches(jnp.eye(size))
    columns = lax.map(jax.checkpoint(jax.vmap(schur_column)), unit_vectors)
    schur = columns.reshape(-1, size)[:size]
    schur = (schur + schur.T) / 2 + jnp.diag(effect_precision)
    _, whitening = triangular_factors(schur)
    return System(factor, design, noise, whitening)


def _in_batches(rows: Float[Array, "row effect"]) -> Float[Array, "batch row effect"]:
    """Split the rows into equal batches, and pad the last with zeros."""
    batches = math.ceil(len(rows) / SOLVES_PER_SWEEP)
    padded = jnp.pad(rows, ((0, -len(rows) % batches), (0, 0)))
    return padded.reshape(batches, -1, rows.shape[1])
