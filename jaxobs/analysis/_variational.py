"""3D-Var in the control variable (Beckers et al., eq. 24-25; Desroziers, eq. 2-3).

With B = U U', the increment is U v, and v is the *control variable*. In v the
background's cost is simply v'v, which preconditions the iterations.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxobs._jit import jit
from jaxobs._linalg import (
    ConjugateGradients,
    Convergence,
    Map,
    Traced,
    implicit_root,
    inner,
    transpose,
)
from jaxobs.analysis._interpolator import Interpolator, interpolation_solver
from jaxobs.analysis._observer import Tangent, for_iterations
from jaxobs.analysis._problem import Problem
from jaxobs.analysis._solver import Solver
from jaxobs.covariance._observed import NOT_INVERTIBLE
from jaxobs.covariance._operator import Checks

_MAX_HALVINGS = 30


class Stopping(eqx.Module):
    """When iterations stop, as `analyse` was told.

    If they are `strict`, iterations that run out give NaN, and not their last iterate.
    """

    tolerance: float = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)
    outer_loops: int = eqx.field(static=True)
    strict: bool = eqx.field(static=True)


class Iterative(Solver):
    """A solver that uses conjugate gradients, and so needs R⁻¹."""

    stopping: Stopping
    noise_is_invertible: Bool[Array, ""]

    def exact(self) -> Interpolator:
        return interpolation_solver(self.problem)

    def checks(self) -> Checks:
        message = f'{NOT_INVERTIBLE} `solver="oi"` takes a singular R.'
        return super().checks() | {message: self.noise_is_invertible}

    def _conjugate_gradients(self, precondition: Map | None) -> ConjugateGradients:
        return ConjugateGradients(
            tolerance=self.stopping.tolerance,
            max_iterations=self.stopping.max_iterations,
            precondition=precondition,
            strict=self.stopping.strict,
        )


def with_noise_inverse(problem: Problem) -> tuple[Problem, Array]:
    """Return the problem with R ready to solve, and whether a trial solve works."""
    R = problem.R.factorised()
    probe = jax.random.normal(jax.random.key(0), R.shape, problem.departures.dtype)
    trial = lax.stop_gradient(R)
    solved = trial.solve(probe)
    residual = jnp.abs(trial.apply(solved) - trial._zero_if_unused(probe)).max()
    return problem.replace(R=R), (residual < 0.01) & (inner(probe, solved) >= 0)


class _OuterState(NamedTuple):
    """What one outer loop hands to the next."""

    control: Array
    cost: Array
    gradient: Array
    iterations: Array  # The conjugate gradient steps so far, in all the loops.
    loops: Array


class Variational(Iterative):
    """The solver that minimises v'v + (H U v - d)' R⁻¹ (H U v - d), and gives U v."""

    preconditioner: Traced | None

    @jit
    def solve(self, departures: Array) -> tuple[Array, Convergence]:
        """Minimise the cost for a linear H, in one run of conjugate gradients."""

        def observed(control: Array) -> Array:
            return self.problem.H.apply(self._increment(control))

        right_side = self._pull_back(observed, departures)
        hessian = self._hessian(observed)
        control, convergence = self._method_in_control().solve_and_report(
            hessian, right_side
        )
        return self._increment(control), convergence

    @jit
    def minimise(self) -> tuple["Variational", Array, Convergence]:
        """Minimise the cost for an H that need not be linear, with outer loops.

        Returns:
            The solver linearised at the analysis, the increment, and how the iterations
            ended.
        """
        H, departures = self.problem.H, self.problem.departures
        assert isinstance(H, Tangent)
        start = jnp.zeros(self.problem.B.control_shape, departures.dtype)
        control, convergence = implicit_root(
            jax.grad(self._cost),
            start,
            lambda: self._gauss_newton(start),
            self._method_in_control(),
        )
        increment = self._increment(control)
        moved = H.moved(increment)
        # The departures for which the linearised problem has this same solution.
        linear = departures - H.change(increment) + moved.apply(increment)
        problem = self.problem.replace(
            H=moved, departures=self.problem.R._zero_if_unused(linear)
        )
        linearised = eqx.tree_at(lambda solver: solver.problem, self, problem)
        return linearised, increment, convergence

    def _method_in_control(self) -> ConjugateGradients:
        """Return the method for the Hessian in v, whose eigenvalues are 1 or more."""
        return self._conjugate_gradients(self.preconditioner)._replace(
            above_identity=True
        )

    def _increment(self, control: Array) -> Array:
        """Return the increment U v, with zero on land."""
        return self.problem.B._zero_on_land(self.problem.B.sqrt(control))

    def _observed_change(self, control: Array) -> Array:
        """Return the change that the increment U v makes to the observed values."""
        assert isinstance(self.problem.H, Tangent)
        return self.problem.H.change(self._increment(control))

    def _cost(self, control: Array) -> Array:
        """Return half the cost, with the full function H."""
        misfit = self.problem.R._zero_if_unused(
            self.problem.departures - self._observed_change(control)
        )
        return (
            inner(control, control) + inner(misfit, self.problem.R.solve(misfit))
        ) / 2

    def _pull_back(self, observed: Map, values: Array) -> Array:
        """Return G' R⁻¹ times the values, where G is the tangent of `observed`."""
        shape = self.problem.B.control_shape
        return transpose(observed, shape, self.problem.R.solve(values))

    def _hessian(self, observed: Map) -> Map:
        """Return the Hessian I + G' R⁻¹ G, where G is the linear map `observed`."""
        return lambda control: control + self._pull_back(observed, observed(control))

    def _gauss_newton(self, start: Array) -> tuple[Array, Convergence]:
        """Linearise, solve and step, again and again, until the gradient is small."""
        tolerance = self.stopping.tolerance
        cost_and_gradient = jax.value_and_grad(self._cost)
        norm = jnp.linalg.norm
        first_cost, first_gradient = cost_and_gradient(start)
        noise = self._gradient_noise(start)
        first_norm = norm(first_gradient)

        def goal(control: Array) -> Array:
            """Return the gradient's norm to reach, which rounding bounds below."""
            wanted = jnp.minimum(tolerance * first_norm, tolerance**0.5 * norm(control))
            return jnp.maximum(wanted, noise)

        def is_unfinished(state: _OuterState) -> Array:
            has_loops_left = state.loops < self.stopping.outer_loops
            return (norm(state.gradient) > goal(state.control)) & has_loops_left

        def outer_loop(state: _OuterState) -> _OuterState:
            """Solve the linearised problem, and move towards its solution."""
            control, cost, gradient = state.control, state.cost, state.gradient
            inner_tolerance = jnp.minimum(
                0.1 * tolerance * first_norm / norm(gradient), 1e-3
            )
            method = self._method_in_control()._replace(
                tolerance=inner_tolerance, strict=False
            )
            _, tangent = jax.linearize(self._observed_change, control)
            step, convergence = method.iterate(self._hessian(tangent), -gradient)
            rounding = jnp.finfo(cost.dtype).eps ** 0.75 * cost + noise * norm(control)
            slope = inner(gradient, step)
            control += step * self._step_length(control, step, cost, slope, rounding)
            cost, gradient = cost_and_gradient(control)
            iterations = state.iterations + convergence.iterations
            return _OuterState(control, cost, gradient, iterations, state.loops + 1)

        first = _OuterState(
            start, first_cost, first_gradient, jnp.int32(0), jnp.int32(0)
        )
        end = lax.while_loop(is_unfinished, outer_loop, first)
        last_norm = norm(end.gradient)
        converged = last_norm <= goal(end.control)
        # Reaching the level of rounding is not enough, if that level is high.
        converged &= last_norm <= tolerance ** (1 / 3) * jnp.maximum(
            norm(end.control), 1
        )
        residual = last_norm / jnp.where(first_norm == 0, 1, first_norm)
        return end.control, Convergence(converged, residual, end.iterations, end.loops)

    def _gradient_noise(self, start: Array) -> Array:
        """Return how far rounding in h(background + x) can move the gradient."""
        H = self.problem.H
        assert isinstance(H, Tangent)
        signs = jax.random.rademacher(jax.random.key(0), (H.count,), start.dtype)
        errors = jnp.finfo(start.dtype).eps * signs * H.function(H.state)
        return 2 * jnp.linalg.norm(self._pull_back(self._observed_change, errors))

    def _step_length(
        self, control: Array, step: Array, cost: Array, slope: Array, rounding: Array
    ) -> Array:
        """Return the share of the `step` to take.

        It is halved until the cost falls enough, unless the fall that the `slope`
        promises is lost in `rounding`.
        """

        def too_long(length: Array) -> Array:
            fell = self._cost(control + length * step) <= cost + length * slope / 4
            return ~fell & (-slope > rounding) & (length > 0.5**_MAX_HALVINGS)

        return lax.while_loop(too_long, lambda length: length / 2, jnp.ones_like(cost))


@jit
def variational_solver(
    problem: Problem, stopping: Stopping, preconditioner: Traced | None
) -> Variational:
    """Factorise B and R, and return the solver that iterates with them."""
    ready = problem.replace(B=problem.B.factorised(), H=for_iterations(problem.H))
    problem, invertible = with_noise_inverse(ready)
    return Variational(problem, stopping, invertible, preconditioner)
