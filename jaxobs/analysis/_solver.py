"""What every solver offers, and the error covariance that follows from its gain."""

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


class Inverse(NamedTuple):
    """What cross-validation needs of D = H B H' + R. Finite where not used."""

    weights: Float[Array, " obs"]  # D^-1 d.
    diagonal: Float[Array, " obs"]  # Of D^-1.
    influence: Float[Array, " obs"]  # The diagonal of H K.


class Solver(eqx.Module):
    """A problem, with all the work done that does not depend on the departures."""

    problem: Problem

    @abc.abstractmethod
    def solve(self, departures: Array) -> tuple[Array, Convergence]:
        """K d, for departures that are zero where not used. It is zero on land."""

    @abc.abstractmethod
    def exact(self) -> "ExactSolver":
        """A direct solver for the same problem."""

    def checks(self) -> Checks:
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
        finite = jnp.isfinite(self.problem.departures).all()
        return jnp.array([finite, *self.checks().values()]).all()

    def is_usable(self) -> Bool[Array, ""]:
        """False for a member, taken out of a batch, that holds another's factor."""
        return jnp.array(True)

    def covariance(self) -> Covariance:
        return OptimalError(self, self.problem.B, self.problem.R)

    def gain(self, departures: Array) -> Array:
        return self.solve(jnp.where(self.problem.used, departures, 0))[0]


class ExactSolver(Solver):
    """A solver that has factorised a matrix, and so knows more than its gain."""

    @abc.abstractmethod
    def error_variance(self) -> Array: ...

    @abc.abstractmethod
    def weights(self, increment: Array) -> Float[Array, " obs"]:
        """D^-1 d, given the increment that d gives."""

    @abc.abstractmethod
    def divided(self, departures: Array) -> Float[Array, " obs"]:
        """The same for any other departures."""

    @abc.abstractmethod
    def inverse(self, increment: Array) -> Inverse: ...

    @abc.abstractmethod
    def log_det(self) -> Float[Array, ""]:
        """Of D = H B H' + R."""

    def exact(self) -> "ExactSolver":
        return self


def without_iterating(like: Array) -> Convergence:
    zero, one = jnp.int32(0), jnp.int32(1)
    return Convergence(jnp.array(True), jnp.zeros((), like.dtype), zero, one)


class TrueError(Covariance):
    """(I - KH) B (I - KH)' + K R K', for a K that need not suit B and R."""

    solver: Solver
    B: Covariance
    R: Covariance

    @property
    def shape(self) -> tuple[int, ...]:
        return self.B.shape

    @jit
    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        H, x = self.solver.problem.H, self._taken(x)
        sensitivity = transpose(self.solver.gain, (H.count,), x)
        background = self.B.apply(x - H.transpose(sensitivity))
        return self._analysed(background, self.R.apply(sensitivity))

    @property
    def control_shape(self) -> tuple[int, ...]:
        return joint_control_shape([self.B, self.R])

    @jit
    def sqrt(self, control: Float[ArrayLike, " control"]) -> Float[Array, "*shape"]:
        return self._analysed(*joint_sqrt([self.B, self.R], control))

    @jit
    def diagonal(self) -> Float[Array, "*shape"]:
        return probed_diagonal(self)

    @jit
    def is_valid(self) -> Bool[Array, ""]:
        return self.solver.is_sound() & self.B.is_valid() & self.R.is_valid()

    def _sea(self) -> Bool[Array, "*shape"]:
        return self.solver.problem.B._sea()

    def _analysed(self, background: Array, observation: Array | float) -> Array:
        """The analysis error that those two errors leave (Desroziers, eq. 4)."""
        background = self._taken(background)
        departures = observation - self.solver.problem.H.apply(background)
        error = background + self.solver.gain(departures)
        return self._given(error * jnp.where(self.is_valid(), 1, jnp.nan))


class OptimalError(TrueError):
    """The same for the K that does suit them, when it is B - K H B."""

    @jit
    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return self._analysed(self.B.apply(x), 0.0)

    @jit
    def diagonal(self) -> Float[Array, "*shape"]:
        exact = self.solver.exact()
        return self._given(jnp.where(exact.is_sound(), exact.error_variance(), jnp.nan))

    def _apply_sparse(
        self, nodes: Int[Array, "*term"], values: Float[Array, "*term"]
    ) -> Float[Array, "*shape"]:
        return self._analysed(self.B._apply_sparse(nodes, values), 0.0)
