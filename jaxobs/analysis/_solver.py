"""What every solver offers, and the error covariance that follows from its gain.

Throughout, D is H B H' + R, and the gain K is B H' D⁻¹.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxobs._jit import jit
from jaxobs._linalg import Convergence, transpose
from jaxobs.analysis._problem import Problem
from jaxobs.covariance import Covariance
from jaxobs.covariance._operator import Checks, probed_diagonal
from jaxobs.covariance._propagated import joint_control_shape, joint_sqrt


class InverseParts(NamedTuple):
    """What cross-validation needs of D⁻¹. It is finite for unused observations too.

    Attributes:
        weights: D⁻¹ d, for the departures d.
        diagonal: The diagonal of D⁻¹.
        influence: The diagonal of H K.
    """

    weights: Float[Array, " obs"]
    diagonal: Float[Array, " obs"]
    influence: Float[Array, " obs"]


class Solver(eqx.Module):
    """A problem, with all the work done that does not depend on the departures."""

    problem: Problem

    @abc.abstractmethod
    def solve(self, departures: Array) -> tuple[Array, Convergence]:
        """Return the increment K d, zero on land, and how the iterations ended.

        The departures d must be zero for the observations that are not used.
        """

    @abc.abstractmethod
    def exact(self) -> "ExactSolver":
        """Return a solver for the same problem that factorises a matrix."""

    def checks(self) -> Checks:
        """Return the conditions that must hold for the results to mean anything."""
        B, R = self.problem.B, self.problem.R
        return {
            "B is not positive definite, or has a parameter that is not usable.": (
                B.is_valid()
            ),
            "R is not positive definite, or has a parameter that is not usable.": (
                R.is_valid()
            ),
        }

    def is_sound(self) -> Bool[Array, ""]:
        """Return whether all the checks hold, and the departures are finite."""
        finite = jnp.isfinite(self.problem.departures).all()
        return jnp.array([finite, *self.checks().values()]).all()

    def is_usable(self) -> Bool[Array, ""]:
        """Return False for one member of a batch that holds another's factor."""
        return jnp.array(True)

    def covariance(self) -> Covariance:
        """Return the analysis error covariance P."""
        return OptimalError(self, self.problem.B, self.problem.R)

    def gain(self, departures: Array) -> Array:
        """Return K d, ignoring the departures of the observations that are not used."""
        return self.solve(jnp.where(self.problem.used, departures, 0))[0]


class ExactSolver(Solver):
    """A solver that has factorised a matrix, and so knows more than its gain."""

    @abc.abstractmethod
    def error_variance(self) -> Array:
        """Return the diagonal of P."""

    @abc.abstractmethod
    def weights(self, increment: Array) -> Float[Array, " obs"]:
        """Return D⁻¹ d for the problem's departures d, given their increment."""

    @abc.abstractmethod
    def solve_departures(self, departures: Array) -> Float[Array, " obs"]:
        """Return D⁻¹ d for any departures d."""

    @abc.abstractmethod
    def inverse(self, increment: Array) -> InverseParts:
        """Return what cross-validation needs, given the problem's increment."""

    @abc.abstractmethod
    def log_det(self) -> Float[Array, ""]:
        """Return log det D, among the observations that are used."""

    def exact(self) -> "ExactSolver":
        return self


def direct_convergence(like: Array) -> Convergence:
    """Return the report of a direct solve, in the precision of the array `like`."""
    return Convergence(
        converged=jnp.array(True),
        residual=jnp.zeros((), like.dtype),
        iterations=jnp.int32(0),
        outer_loops=jnp.int32(1),
    )


class TrueError(Covariance):
    """The error covariance that a solver's gain K leaves, given the true B and R.

    It is (I - K H) B (I - K H)' + K R K', whether or not K suits B and R.
    """

    solver: Solver
    B: Covariance
    R: Covariance

    @property
    def shape(self) -> tuple[int, ...]:
        return self.B.shape

    @jit
    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        H = self.solver.problem.H
        x = self._zero_on_land(x)
        sensitivity = transpose(self.solver.gain, (H.count,), x)
        background = self.B.apply(x - H.transpose(sensitivity))
        return self._analysis_error(background, self.R.apply(sensitivity))

    @property
    def control_shape(self) -> tuple[int, ...]:
        return joint_control_shape([self.B, self.R])

    @jit
    def sqrt(self, control: Float[ArrayLike, " control"]) -> Float[Array, "*shape"]:
        return self._analysis_error(*joint_sqrt([self.B, self.R], control))

    @jit
    def diagonal(self) -> Float[Array, "*shape"]:
        return probed_diagonal(self)

    @jit
    def is_valid(self) -> Bool[Array, ""]:
        return self.solver.is_sound() & self.B.is_valid() & self.R.is_valid()

    def _sea_mask(self) -> Bool[Array, "*shape"]:
        return self.solver.problem.B._sea_mask()

    def _analysis_error(self, background: Array, observation: Array | float) -> Array:
        """Return the analysis error that those two errors leave (Desroziers, eq. 4)."""
        background = self._zero_on_land(background)
        departures = observation - self.solver.problem.H.apply(background)
        error = background + self.solver.gain(departures)
        return self._nan_on_land(error * jnp.where(self.is_valid(), 1, jnp.nan))


class OptimalError(TrueError):
    """The error covariance B - K H B, for the gain K that suits B and R."""

    @jit
    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return self._analysis_error(self.B.apply(x), 0.0)

    @jit
    def diagonal(self) -> Float[Array, "*shape"]:
        exact = self.solver.exact()
        return self._nan_on_land(
            jnp.where(exact.is_sound(), exact.error_variance(), jnp.nan)
        )

    def _apply_sparse(
        self, nodes: Int[Array, "*term"], values: Float[Array, "*term"]
    ) -> Float[Array, "*shape"]:
        return self._analysis_error(self.B._apply_sparse(nodes, values), 0.0)
