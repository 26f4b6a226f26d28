"""3D-Var in the control variable (Beckers et al., eq. 24-25; Desroziers, eq. 2-3)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxobs._jit import jit
from jaxobs._linalg import (
    Convergence,
    Map,
    Traced,
    conjugate_gradients,
    inner,
    transpose,
)
from jaxobs.analysis._interpolator import Interpolator, interpolator
from jaxobs.analysis._observer import Tangent
from jaxobs.analysis._problem import Problem
from jaxobs.analysis._solver import Solver
from jaxobs.covariance._observed import NOT_INVERTIBLE
from jaxobs.covariance._operator import Checks

_MAX_HALVINGS = 30


class Stopping(eqx.Module):
    tolerance: float = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)
    outer_loops: int = eqx.field(static=True)
    strict: bool = eqx.field(static=True)


class Iterative(Solver):
    """A solver by conjugate gradients, which needs R^-1."""

    stopping: Stopping
    noise_is_invertible: Bool[Array, ""]

    def exact(self) -> Interpolator:
        return interpolator(self.problem)

    def checks(self) -> Checks:
        message = f'{NOT_INVERTIBLE} `solver="oi"` takes a singular R.'
        return super().checks() | {message: self.noise_is_invertible}

    def _iterate(
        self, matrix: Map, right_side: Array, precondition: Map | None
    ) -> tuple[Array, Convergence]:
        return conjugate_gradients(
            matrix,
            right_side,
            precondition=precondition,
            tolerance=self.stopping.tolerance,
            max_iterations=self.stopping.max_iterations,
            strict=self.stopping.strict,
        )


def with_inverse(problem: Problem) -> tuple[Problem, Array]:
    """The problem with R ready to solve, and whether a trial shows that it can."""
    R = problem.R.factorised()
    probe = jax.random.normal(jax.random.key(0), R.shape, problem.departures.dtype)
    trial = lax.stop_gradient(R)
    solved = trial.solve(probe)
    left = jnp.abs(trial.apply(solved) - trial._kept(probe)).max()
    return problem.replace(R=R), (left < 0.01) & (inner(probe, solved) >= 0)


class Variational(Iterative):
    """Minimises v'v + (H U v - d)' R^-1 (H U v - d), and gives the increment U v."""

    preconditioner: Traced | None

    @jit
    def solve(self, departures: Array) -> tuple[Array, Convergence]:
        def observed(control: Array) -> Array:
            return self.problem.H.apply(self._field(control))

        right_side = self._pulled_back(observed, departures)
        hessian = self._hessian(observed)
        control, ended = self._iterate(hessian, right_side, self.preconditioner)
        return self._field(control), ended

    @jit
    def minimise(self) -> tuple["Variational", Array, Convergence]:
        """With outer loops. Also gives the solver, linearised at the analysis."""
        H, departures = self.problem.H, self.problem.departures
        assert isinstance(H, Tangent)
        control, (converged, residual, steps, loops) = lax.custom_root(
            jax.grad(self._cost),
            jnp.zeros(self.problem.B.control_shape, departures.dtype),
            lambda _, start: self._gauss_newton(start),
            lambda hessian, y: self._iterate(hessian, y, self.preconditioner)[0],
            has_aux=True,
        )
        increment = self._field(control)
        moved = H.moved(increment)
        # The departures for which the linearised problem has this same solution.
        linear = departures - H.change(increment) + moved.apply(increment)
        problem = self.problem.replace(H=moved, departures=self.problem.R._kept(linear))
        counts = (count.astype(jnp.int32) for count in (steps, loops))
        ended = Convergence(converged > 0, residual, *counts)
        return (
            eqx.tree_at(lambda solver: solver.problem, self, problem),
            increment,
            ended,
        )

    def _field(self, control: Array) -> Array:
        return self.problem.B._taken(self.problem.B.sqrt(control))

    def _change(self, control: Array) -> Array:
        assert isinstance(self.problem.H, Tangent)
        return self.problem.H.change(self._field(control))

    def _cost(self, control: Array) -> Array:
        misfit = self.problem.R._kept(self.problem.departures - self._change(control))
        return (
            inner(control, control) + inner(misfit, self.problem.R.solve(misfit))
        ) / 2

    def _pulled_back(self, observed: Map, values: Array) -> Array:
        shape = self.problem.B.control_shape
        return transpose(observed, shape, self.problem.R.solve(values))

    def _hessian(self, observed: Map) -> Map:
        return lambda control: control + self._pulled_back(observed, observed(control))

    def _gauss_newton(self, start: Array) -> tuple[Array, tuple[Array, ...]]:
        """The minimum, and how it was reached, in floats for `custom_root`'s sake."""
        stopping, evaluate = self.stopping, jax.value_and_grad(self._cost)

        def residual(gradient: Array) -> Array:
            return jnp.linalg.norm(gradient) / jnp.where(first == 0, 1, first)

        def unfinished(state: tuple) -> Array:
            _, _, gradient, _, loops = state
            return (residual(gradient) > stopping.tolerance) & (
                loops < stopping.outer_loops
            )

        def outer_loop(state: tuple) -> tuple:
            control, cost, gradient, steps, loops = state
            step, ended = conjugate_gradients(
                self._hessian(jax.linearize(self._change, control)[1]),
                -gradient,
                precondition=self.preconditioner,
                tolerance=0.1 * stopping.tolerance / residual(gradient),
                max_iterations=stopping.max_iterations,
                strict=False,
            )
            control += self._step_length(control, cost, gradient, step) * step
            return control, *evaluate(control), steps + ended.iterations, loops + 1

        cost, gradient = evaluate(start)
        first, zero = jnp.linalg.norm(gradient), jnp.zeros((), start.dtype)
        control, _, gradient, steps, loops = lax.while_loop(
            unfinished, outer_loop, (start, cost, gradient, zero, zero)
        )
        converged = residual(gradient) <= stopping.tolerance
        return control, (zero + converged, residual(gradient), steps, loops)

    def _step_length(
        self, control: Array, cost: Array, gradient: Array, step: Array
    ) -> Array:
        """Halved until the cost falls, or the fall expected is lost in rounding."""
        slope, rounding = (
            inner(gradient, step),
            jnp.finfo(cost.dtype).eps ** 0.75 * cost,
        )

        def too_long(length: Array) -> Array:
            fell = self._cost(control + length * step) <= cost + length * slope / 4
            return ~fell & (-slope > rounding) & (length > 0.5**_MAX_HALVINGS)

        return lax.while_loop(too_long, lambda length: length / 2, jnp.ones_like(cost))


@jit
def variational(
    problem: Problem, stopping: Stopping, preconditioner: Traced | None
) -> Variational:
    problem, invertible = with_inverse(problem.replace(B=problem.B.factorised()))
    return Variational(problem, stopping, invertible, preconditioner)
