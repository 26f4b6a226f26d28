"""Optimal interpolation: the analysis in the space of the observations."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxobs._jit import jit
from jaxobs._linalg import (
    Convergence,
    dot,
    stack_over,
    sum_over,
    triangular_factors,
    unit_vector,
)
from jaxobs._memory import require_bytes
from jaxobs.analysis._problem import Problem
from jaxobs.analysis._solver import ExactSolver, InverseParts, direct_convergence
from jaxobs.covariance import Diagonal
from jaxobs.covariance._matrix import matrix_checks
from jaxobs.covariance._operator import Checks

_HELD_ENTRIES = 2**26  # The most of H B that is held at once.


class Interpolator(ExactSolver):
    """The solver that writes out D = H B H' + R, and factorises it."""

    signal: Float[Array, "obs obs"]  # H B H'.
    whitener: Float[Array, "obs obs"]  # W, where W' W = D^-1. Zero where not used.
    noise_is_valid: Bool[Array, ""]

    @jit
    def solve(self, departures: Array) -> tuple[Array, Convergence]:
        increment = self.problem.H.spread(
            self.problem.B, self.solve_departures(departures)
        )
        return increment, direct_convergence(increment)

    def checks(self) -> Checks:
        return super().checks() | {
            "R is not symmetric and positive definite.": self.noise_is_valid,
            "H B H' + R is singular, to this precision, or not positive definite. Add "
            "independent noise to R, and check B's correlation function.": (
                jnp.isfinite(self.whitener).all()
            ),
        }

    @jit
    def error_variance(self) -> Array:
        """Return diag(B) minus the squares of W H B, or NaN if that is negative."""
        B, H, size = self.problem.B, self.problem.H, self.problem.size
        if H.count * size <= _HELD_ENTRIES:
            columns = stack_over(lambda i: H.column(B, i).ravel(), H.count, size=size)
            reduction = (dot(self.whitener, columns) ** 2).sum(axis=0).reshape(B.shape)
        else:
            reduction = sum_over(
                lambda i: H.spread(B, self.whitener[i]) ** 2, H.count, size=size
            )
        prior = B._zero_on_land(B.diagonal())
        slack = jnp.finfo(prior.dtype).eps ** 0.25
        is_possible = (reduction <= (1 + slack) * prior).all()
        return jnp.where(is_possible, prior - reduction, jnp.nan)

    def weights(self, increment: Array) -> Float[Array, " obs"]:
        return self.solve_departures(self.problem.departures)

    @jit
    def inverse(self, increment: Array) -> InverseParts:
        inverse = dot(self.whitener.T, self.whitener)
        influence = (self.signal * inverse).sum(axis=1)
        diagonal = jnp.where(self.problem.used, jnp.diag(inverse), 1)
        return InverseParts(self.weights(increment), diagonal, influence)

    def log_det(self) -> Float[Array, ""]:
        pivots = jnp.where(self.problem.used, jnp.diag(self.whitener), 1)
        return -2 * jnp.log(pivots).sum()

    def solve_departures(self, departures: Array) -> Array:
        return dot(dot(self.whitener, departures), self.whitener)


@jit
def interpolation_solver(problem: Problem) -> Interpolator:
    """Write out H B H' + R among the observations that are used, and factorise it."""
    problem = problem.replace(B=problem.B._for_products())
    B, H, R, used = problem.B, problem.H, problem.R.whole, problem.used
    dtype = problem.departures.dtype
    require_bytes(
        6 * dtype.itemsize * H.count**2,
        f"A matrix of {H.count:,} by {H.count:,} observations",
        'Use `solver="3dvar"`, and an approximate `analysis.error_field`.',
    )
    # Gaps are applied last, so that `vmap` over the departures shares these matrices.
    signal = stack_over(lambda i: H.apply(H.column(B, i)), H.count, size=problem.size)
    both_used = used[:, None] & used[None]
    if isinstance(R, Diagonal):
        noise = jnp.diag(R.variance)
        noise_is_valid = jnp.array(True)
    else:
        noise = stack_over(
            lambda i: R.apply(unit_vector(i, R.shape, dtype)),
            H.count,
            size=problem.size,
        )
        checks = matrix_checks(jnp.where(both_used, noise, 0))
        noise_is_valid = jnp.array(list(checks.values())).all()
    signal = jnp.where(both_used, signal, 0)
    total = jnp.where(both_used, signal + noise, jnp.eye(H.count, dtype=dtype))
    _, whitener = triangular_factors(total)
    # A pivot lost in rounding means a singular matrix, whatever its sign came out as.
    pivots = jnp.diag(whitener) ** -2 / jnp.diag(total)
    is_regular = pivots.min() > 100 * jnp.finfo(dtype).eps
    whitener = jnp.where(both_used, whitener, 0) * jnp.where(is_regular, 1, jnp.nan)
    return Interpolator(problem, signal, whitener, noise_is_valid)
