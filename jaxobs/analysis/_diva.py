"""The Diva analysis, by sparse factorisation of B^-1 + H' R^-1 H (eq. 6)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxobs._jit import jit
from jaxobs._linalg import (
    Convergence,
    Factor,
    Rows,
    cholesky,
    gram_product,
    share_across_batch,
)
from jaxobs.analysis._observer import Points
from jaxobs.analysis._problem import Problem
from jaxobs.analysis._solver import ExactSolver, Inverse, without_iterating
from jaxobs.analysis._variational import Iterative, Stopping, with_inverse
from jaxobs.covariance import Diva
from jaxobs.covariance._diva import precision_terms
from jaxobs.covariance._factorised import Factorised
from jaxobs.covariance._mesh import Mesh
from jaxobs.covariance._observed import Observed
from jaxobs.covariance._operator import Checks


class Direct(ExactSolver):
    """For independent observation errors."""

    noise: Float[Array, " obs"]
    rows: Rows  # H, over the mesh's nodes.
    posterior: Factorised

    @jit
    def solve(self, departures: Array) -> tuple[Array, Convergence]:
        nodes = self.at_nodes(departures)
        return _on_grid(self.posterior, nodes), without_iterating(nodes)

    def at_nodes(self, departures: Array) -> Float[Array, " node"]:
        """Return the increment on the mesh's nodes, those of the halo included."""
        forcing = _forcing(self.posterior.mesh, self.rows, departures / self.noise)
        return self.posterior.factor.solve(forcing)

    def prior(self) -> Factor:
        """Factorise B^-1."""
        return cholesky(self.posterior.factor.plan, self.posterior.factor.terms[:-1])

    def checks(self) -> Checks:
        message = (
            "The analysis cannot be computed in float64 with these parameters. Check "
            "the units of `length`, `variance`, `noise` and `velocity`."
        )
        return {message: self.posterior.is_valid()}

    def is_usable(self) -> Bool[Array, ""]:
        return self.posterior.is_valid()

    def covariance(self) -> Factorised:
        return self.posterior

    def error_variance(self) -> Array:
        return self.posterior.diagonal()

    @jit
    def weights(self, increment: Array) -> Float[Array, " obs"]:
        misfit = self.problem.departures - self.problem.H.apply(increment)
        return self.problem.R._kept(misfit) / self.noise

    def divided(self, departures: Array) -> Float[Array, " obs"]:
        misfit = departures - self.problem.H.apply(self.gain(departures))
        return self.problem.R._kept(misfit) / self.noise

    @jit
    def inverse(self, increment: Array) -> Inverse:
        variance = self.problem.R._kept(self.problem.H.variance(self.posterior))
        influence = variance / self.noise
        return Inverse(self.weights(increment), (1 - influence) / self.noise, influence)

    @jit
    def log_det(self) -> Float[Array, ""]:
        # det D = det R det P^-1 / det B^-1.
        noise = self.problem.R._kept(jnp.log(self.noise)).sum()
        return noise + self.posterior.factor.log_det() - self.prior().log_det()


class Preconditioned(Iterative):
    """For correlated errors: iterates, from the factor that independent ones give."""

    prior: tuple[Rows, ...]
    independent: Direct

    @jit
    def solve(self, departures: Array) -> tuple[Array, Convergence]:
        rows, posterior = self.independent.rows, self.independent.posterior

        def pull(values: Array) -> Array:
            return _forcing(posterior.mesh, rows, self.problem.R.solve(values))

        nodes, ended = self._method(posterior.factor.solve).solve_and_report(
            lambda x: gram_product(self.prior, x) + pull(rows.apply(x)),
            pull(departures),
        )
        return _on_grid(posterior, nodes), ended

    def checks(self) -> Checks:
        return super().checks() | self.independent.checks()

    def is_usable(self) -> Bool[Array, ""]:
        return self.independent.is_usable()


def direct(problem: Problem) -> Direct:
    """The solver for R's diagonal alone."""
    B, H = problem.B, problem.H
    assert isinstance(B, Diva)
    assert isinstance(H, Points)
    prior, plan = precision_terms(B), B.mesh.plan
    noise, rows, shared, own, borrowed = _data_terms(B.mesh, prior, H.rows, problem.R)
    blocks = cholesky(plan, (*prior, shared)).blocks
    factor = Factor(plan, (*prior, own), blocks, borrowed)
    return Direct(problem, noise, rows, Factorised(B.mesh, B.grid.mask, factor))


def preconditioned(problem: Problem, stopping: Stopping) -> Preconditioned:
    independent = direct(problem)
    prior = independent.posterior.factor.terms[:-1]
    problem, invertible = _with_inverse(problem)
    return Preconditioned(problem, stopping, invertible, prior, independent)


_with_inverse = jit(with_inverse)


@jit
def _data_terms(
    mesh: Mesh, prior: tuple[Rows, ...], H: Rows, R: Observed
) -> tuple[Array, Rows, Rows, Rows, Bool[Array, ""]]:
    """R, H, R^-1/2 H for the batch and for this member, and whether those differ."""
    noise, rows = jnp.where(R.whole._sea(), R.whole.diagonal(), 1), mesh.renumber(H)
    scaled = rows.scaled(lax.rsqrt(noise)[:, None])
    shared, borrowed = share_across_batch(R.used, lax.stop_gradient((prior, scaled)))
    batch, own = (scaled.scaled(kept[:, None]) for kept in (shared, R.used))
    return noise, rows, batch, own, borrowed


def _forcing(mesh: Mesh, rows: Rows, values: Array) -> Array:
    return rows.transpose(values, mesh.plan.size)


def _on_grid(posterior: Factorised, nodes: Array) -> Array:
    return posterior._taken(posterior.field(nodes))
