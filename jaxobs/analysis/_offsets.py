"""The Diva analysis with an offset for each cruise, exactly, by Woodbury's identity.

Let D0 be H B H' + R and K0 the gain, for the independent errors alone. Let Z have a
column for each group, which marks its observations, and let t be the offsets' variance.
Then D = D0 + t Z Z', and everything follows from one solve for each group.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxobs._jit import jit
from jaxobs._linalg import Convergence, Rows, dot, triangular_factors
from jaxobs.analysis._diva import Direct, direct_solver
from jaxobs.analysis._problem import Problem
from jaxobs.analysis._solver import ExactSolver, InverseParts, OptimalError
from jaxobs.covariance import Diagonal, SharedOffset
from jaxobs.covariance._observed import Observed
from jaxobs.covariance._operator import Checks

_MOST_VALUES = 2**26  # A field for each group is kept.


class WithOffsets(ExactSolver):
    """The solver for a `Diva` B and a `SharedOffset` R.

    The three arrays over the groups are held multiplied by L⁻¹ along that axis, where L
    L' = I + t Z' D0⁻¹ Z.

    Attributes:
        independent: The solver for the independent errors alone.
        variance: t.
        fields: K0 Z, the increment that each group's offset would cause.
        at_observations: H K0 Z.
        group_weights: D0⁻¹ Z.
        added_log_det: log det L L', which is log det D - log det D0.
    """

    independent: Direct
    variance: Float[Array, ""]
    fields: Float[Array, " group *grid"]
    at_observations: Float[Array, "group obs"]
    group_weights: Float[Array, "group obs"]
    added_log_det: Float[Array, ""]

    def solve(self, departures: Array) -> tuple[Array, Convergence]:
        increment, convergence = self.independent.solve(departures)
        offsets = self.variance * dot(self.group_weights, departures)
        shift = dot(offsets, self.fields.reshape(offsets.size, -1))
        return increment - shift.reshape(increment.shape), convergence

    def checks(self) -> Checks:
        message = "R is not positive definite, or has a parameter that is not usable."
        return {message: self.problem.R.is_valid()} | self.independent.checks()

    def is_usable(self) -> Bool[Array, ""]:
        return self.independent.is_usable()

    def covariance(self) -> OptimalError:
        return _Posterior(self, self.problem.B, self.problem.R)

    def error_variance(self) -> Array:
        shared = self.variance * (self.fields**2).sum(axis=0)
        return self.independent.error_variance() + shared

    @jit
    def weights(self, increment: Array) -> Float[Array, " obs"]:
        misfit = self.problem.departures - self.problem.H.apply(increment)
        return self.problem.R.solve(misfit)

    def solve_departures(self, departures: Array) -> Float[Array, " obs"]:
        shared = dot(dot(self.group_weights, departures), self.group_weights)
        return self.independent.solve_departures(departures) - self.variance * shared

    def inverse(self, increment: Array) -> InverseParts:
        """Correct the parts for independent errors by Woodbury's identity."""
        _, diagonal, influence = self.independent.inverse(increment)
        return InverseParts(
            self.weights(increment),
            diagonal - self.variance * (self.group_weights**2).sum(axis=0),
            influence
            - self.variance * (self.at_observations * self.group_weights).sum(axis=0),
        )

    def log_det(self) -> Float[Array, ""]:
        return self.independent.log_det() + self.added_log_det


class _Posterior(OptimalError):
    """The analysis error covariance, with a quick variance at points."""

    def _variance_at(self, rows: Rows) -> Float[Array, " row"]:
        solver = self.solver
        assert isinstance(solver, WithOffsets)
        at_observations = jax.vmap(lambda field: rows.apply(field.ravel()))(
            solver.fields
        )
        shared = solver.variance * (at_observations**2).sum(axis=0)
        return solver.independent.posterior._variance_at(rows) + shared


def has_few_offsets(problem: Problem) -> bool:
    """Return whether R is a `SharedOffset`, with room for a field for each group."""
    R = problem.R.whole
    if not isinstance(R, SharedOffset):
        return False
    return R.group_count * max(problem.size, R.group_count) <= _MOST_VALUES


def offset_solver(problem: Problem) -> WithOffsets:
    """Factorise the problem without its offsets, and then solve for each group."""
    R = problem.R.whole
    assert isinstance(R, SharedOffset)
    without_offsets = problem.replace(R=Observed(Diagonal(R.variance), problem.used))
    return _add_offsets(problem, direct_solver(without_offsets))


@jit
def _add_offsets(problem: Problem, independent: Direct) -> WithOffsets:
    """Analyse each column of Z, and factorise the matrix between the groups."""
    R = problem.R.whole
    assert isinstance(R, SharedOffset)
    variance, weight = R._variance_and_weights()
    is_member = R.group[None] == jnp.arange(R.group_count)[:, None]
    Z = is_member * (problem.used * weight)[None]  # It is held as rows.
    fields = jax.vmap(independent.gain)(Z)
    at_observations = jax.vmap(problem.H.apply)(fields) * problem.used[None]
    group_weights = (Z - at_observations) / independent.noise[None]
    between = variance * dot(Z, group_weights.T)
    root, whitener = triangular_factors(jnp.eye(len(Z)) + (between + between.T) / 2)

    def whiten(by_group: Array) -> Array:
        return dot(whitener, by_group.reshape(len(Z), -1)).reshape(by_group.shape)

    return WithOffsets(
        problem=problem,
        independent=independent,
        variance=variance,
        fields=whiten(fields),
        at_observations=whiten(at_observations),
        group_weights=whiten(group_weights),
        added_log_det=2 * jnp.log(root.diagonal()).sum(),
    )
