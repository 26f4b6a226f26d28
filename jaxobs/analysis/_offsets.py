"""The Diva analysis with an offset for each cruise, exactly, by Woodbury's identity.

With D0 for the independent errors alone, Z for the groups and t for their variance,
D = D0 + t Z Z'. Everything follows from one solve for each group.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxobs._jit import jit
from jaxobs._linalg import Convergence, Rows, dot, triangular_factors
from jaxobs.analysis._diva import Direct, direct
from jaxobs.analysis._problem import Problem
from jaxobs.analysis._solver import ExactSolver, Inverse, OptimalError
from jaxobs.covariance import Diagonal, SharedOffset
from jaxobs.covariance._observed import Observed
from jaxobs.covariance._operator import Checks

_MOST_VALUES = 2**26  # A field for each group is kept.


class WithOffsets(ExactSolver):
    independent: Direct
    variance: Float[Array, ""]
    # Each is first multiplied by L^-1, where L L' = I + t Z' D0^-1 Z.
    fields: Float[Array, " group *grid"]  # K0 Z.
    seen: Float[Array, "group obs"]  # H K0 Z.
    pulls: Float[Array, "group obs"]  # D0^-1 Z.
    log_gain: Float[Array, ""]  # Of det L L'.

    def solve(self, departures: Array) -> tuple[Array, Convergence]:
        increment, ended = self.independent.solve(departures)
        offsets = self.variance * dot(self.pulls, departures)
        shift = dot(offsets, self.fields.reshape(offsets.size, -1))
        return increment - shift.reshape(increment.shape), ended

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

    def divided(self, departures: Array) -> Float[Array, " obs"]:
        shared = dot(dot(self.pulls, departures), self.pulls)
        return self.independent.divided(departures) - self.variance * shared

    def inverse(self, increment: Array) -> Inverse:
        _, diagonal, influence = self.independent.inverse(increment)
        return Inverse(
            self.weights(increment),
            diagonal - self.variance * (self.pulls**2).sum(axis=0),
            influence - self.variance * (self.seen * self.pulls).sum(axis=0),
        )

    def log_det(self) -> Float[Array, ""]:
        return self.independent.log_det() + self.log_gain


class _Posterior(OptimalError):
    def _variance_at(self, rows: Rows) -> Float[Array, " row"]:
        solver = self.solver
        assert isinstance(solver, WithOffsets)
        seen = jax.vmap(lambda field: rows.apply(field.ravel()))(solver.fields)
        shared = solver.variance * (seen**2).sum(axis=0)
        return solver.independent.posterior._variance_at(rows) + shared


def has_few_offsets(problem: Problem) -> bool:
    R = problem.R.whole
    return isinstance(R, SharedOffset) and offsets_fit(R.group_count, problem.size)


def offsets_fit(groups: int, size: int) -> bool:
    return groups * max(size, groups) <= _MOST_VALUES


def with_offsets(problem: Problem) -> WithOffsets:
    R = problem.R.whole
    assert isinstance(R, SharedOffset)
    alone = problem.replace(R=Observed(Diagonal(R.variance), problem.used))
    return _with_offsets(problem, direct(alone))


@jit
def _with_offsets(problem: Problem, independent: Direct) -> WithOffsets:
    R = problem.R.whole
    assert isinstance(R, SharedOffset)
    variance, weight = R._offsets()
    Z = (R.group[None] == jnp.arange(R.group_count)[:, None]) * (problem.used * weight)[
        None
    ]
    fields = jax.vmap(independent.gain)(Z)
    seen = jax.vmap(problem.H.apply)(fields) * problem.used[None]
    pulls = (Z - seen) / independent.noise[None]
    between = variance * dot(Z, pulls.T)
    root, whitener = triangular_factors(jnp.eye(len(Z)) + (between + between.T) / 2)
    parts = (
        dot(whitener, x.reshape(len(Z), -1)).reshape(x.shape)
        for x in (fields, seen, pulls)
    )
    fields, seen, pulls = parts
    log_gain = 2 * jnp.log(root.diagonal()).sum()
    return WithOffsets(problem, independent, variance, fields, seen, pulls, log_gain)
