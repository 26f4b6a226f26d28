"""The Diva analysis, by sparse factorisation of B^-1 + H' R^-1 H (eq. 6)."""

from typing import NamedTuple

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
from jaxobs.analysis._solver import ExactSolver, InverseParts, direct_convergence
from jaxobs.analysis._variational import Iterative, Stopping, with_noise_inverse
from jaxobs.covariance import Diva
from jaxobs.covariance._diva import precision_terms
from jaxobs.covariance._factorised import Factorised
from jaxobs.covariance._mesh import Mesh
from jaxobs.covariance._observed import Observed
from jaxobs.covariance._operator import Checks


class Direct(ExactSolver):
    """The solver for a `Diva` B and independent observation errors.

    Attributes:
        noise: The diagonal of R.
        rows: H, over the mesh's nodes.
        posterior: P, held as the factor of B⁻¹ + H' R⁻¹ H. The last of that factor's
            terms is the data's, and the others are B's.
    """

    noise: Float[Array, " obs"]
    rows: Rows
    posterior: Factorised

    @jit
    def solve(self, departures: Array) -> tuple[Array, Convergence]:
        nodes = self.at_nodes(departures)
        return _on_grid(self.posterior, nodes), direct_convergence(nodes)

    def at_nodes(self, departures: Array) -> Float[Array, " node"]:
        """Return the increment on the mesh's nodes, those of the halo included."""
        forcing = _forcing(self.posterior.mesh, self.rows, departures / self.noise)
        return self.posterior.factor.solve(forcing)

    def prior(self) -> Factor:
        """Factorise B⁻¹."""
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
        return self.problem.R._zero_if_unused(misfit) / self.noise

    def solve_departures(self, departures: Array) -> Float[Array, " obs"]:
        misfit = departures - self.problem.H.apply(self.gain(departures))
        return self.problem.R._zero_if_unused(misfit) / self.noise

    @jit
    def inverse(self, increment: Array) -> InverseParts:
        variance = self.problem.R._zero_if_unused(
            self.problem.H.variance(self.posterior)
        )
        influence = variance / self.noise
        return InverseParts(
            self.weights(increment), (1 - influence) / self.noise, influence
        )

    @jit
    def log_det(self) -> Float[Array, ""]:
        # det D = det R det P^-1 / det B^-1.
        noise = self.problem.R._zero_if_unused(jnp.log(self.noise)).sum()
        return noise + self.posterior.factor.log_det() - self.prior().log_det()


class Preconditioned(Iterative):
    """The solver for a `Diva` B and correlated observation errors.

    It iterates on (B⁻¹ + H' R⁻¹ H) x = H' R⁻¹ d. The factor for R's diagonal alone is
    the preconditioner.
    """

    prior: tuple[Rows, ...]  # The terms of B⁻¹.
    independent: Direct

    @jit
    def solve(self, departures: Array) -> tuple[Array, Convergence]:
        """Iterate on the mesh's nodes, and return the increment on the grid."""
        rows, posterior = self.independent.rows, self.independent.posterior

        def data_forcing(values: Array) -> Array:
            return _forcing(posterior.mesh, rows, self.problem.R.solve(values))

        def precision(x: Array) -> Array:
            return gram_product(self.prior, x) + data_forcing(rows.apply(x))

        method = self._conjugate_gradients(posterior.factor.solve)
        nodes, convergence = method.solve_and_report(
            precision, data_forcing(departures)
        )
        return _on_grid(posterior, nodes), convergence

    def checks(self) -> Checks:
        return super().checks() | self.independent.checks()

    def is_usable(self) -> Bool[Array, ""]:
        return self.independent.is_usable()


def direct_solver(problem: Problem) -> Direct:
    """Factorise the problem, using only the diagonal of R."""
    B, H = problem.B, problem.H
    assert isinstance(B, Diva)
    assert isinstance(H, Points)
    prior = precision_terms(B)
    data = _data_terms(B.mesh, prior, H.rows, problem.R)
    blocks = cholesky(B.mesh.plan, (*prior, data.batch_term)).blocks
    factor = Factor(B.mesh.plan, (*prior, data.member_term), blocks, data.terms_differ)
    return Direct(
        problem, data.noise, data.rows, Factorised(B.mesh, B.grid.mask, factor)
    )


def preconditioned_solver(problem: Problem, stopping: Stopping) -> Preconditioned:
    """Factorise the problem for R's diagonal, and prepare to iterate from that."""
    independent = direct_solver(problem)
    prior = independent.posterior.factor.terms[:-1]
    problem, invertible = _jitted_with_noise_inverse(problem)
    return Preconditioned(problem, stopping, invertible, prior, independent)


_jitted_with_noise_inverse = jit(with_noise_inverse)


class _DataTerms(NamedTuple):
    """The observations' part of the matrix.

    Under `vmap` over the departures, one factor serves the whole batch, although the
    members may have different gaps. See `share_across_batch`.

    Attributes:
        noise: The diagonal of R.
        rows: H, over the mesh's nodes.
        batch_term: R^-1/2 H, for the observations that are to be factorised.
        member_term: R^-1/2 H, for the observations that this member uses.
        terms_differ: Whether those two differ.
    """

    noise: Float[Array, " obs"]
    rows: Rows
    batch_term: Rows
    member_term: Rows
    terms_differ: Bool[Array, ""]


@jit
def _data_terms(
    mesh: Mesh, prior: tuple[Rows, ...], H: Rows, R: Observed
) -> _DataTerms:
    """Weigh the rows of H by the noise, and zero those of the unused observations."""
    noise = jnp.where(R.whole._sea_mask(), R.whole.diagonal(), 1)
    rows = mesh.renumber(H)
    whitened = rows.scaled(lax.rsqrt(noise)[:, None])
    shared, differs = share_across_batch(R.used, lax.stop_gradient((prior, whitened)))
    return _DataTerms(
        noise=noise,
        rows=rows,
        batch_term=whitened.scaled(shared[:, None]),
        member_term=whitened.scaled(R.used[:, None]),
        terms_differ=differs,
    )


def _forcing(mesh: Mesh, rows: Rows, values: Array) -> Array:
    """Return H' times the values, on the mesh's nodes."""
    return rows.transpose(values, mesh.plan.size)


def _on_grid(posterior: Factorised, nodes: Array) -> Array:
    """Return values at the mesh's nodes as a field, with zero on land."""
    return posterior._zero_on_land(posterior.field(nodes))
