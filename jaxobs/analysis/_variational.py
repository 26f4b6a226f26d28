"""3D-Var in the control variable (Beckers et al., eq. 24-25; Desroziers, eq. 2-3)."""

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
from jaxobs.analysis._interpolator import Interpolator, interpolator
from jaxobs.analysis._observer import Tangent, for_iterations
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

    def _method(self, precondition: Map | None) -> ConjugateGradients:
        limits = self.stopping.tolerance, self.stopping.max_iterations
        return ConjugateGradients(*limits, precondition, self.stopping.strict)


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
        control, ended = self._in_control().solve_and_report(hessian, right_side)
        return self._field(control), ended

    @jit
    def minimise(self) -> tuple["Variational", Array, Convergence]:
        """With outer loops. Also gives the solver, linearised at the analysis."""
        H, departures = self.problem.H, self.problem.departures
        assert isinstance(H, Tangent)
        start = jnp.zeros(self.problem.B.control_shape, departures.dtype)
        control, ended = implicit_root(
            jax.grad(self._cost),
            start,
            lambda: self._gauss_newton(start),
            self._in_control(),
        )
        increment = self._field(control)
        moved = H.moved(increment)
        # The departures for which the linearised problem has this same solution.
        linear = departures - H.change(increment) + moved.apply(increment)
        problem = self.problem.replace(H=moved, departures=self.problem.R._kept(linear))
        return (
            eqx.tree_at(lambda solver: solver.problem, self, problem),
            increment,
            ended,
        )

    def _in_control(self) -> ConjugateGradients:
        return self._method(self.preconditioner)._replace(above_identity=True)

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

    def _gauss_newton(self, start: Array) -> tuple[Array, Convergence]:
        tolerance, evaluate = self.stopping.tolerance, jax.value_and_grad(self._cost)
        norm = jnp.linalg.norm

        def goal(control: Array) -> Array:
            return jnp.maximum(
                jnp.minimum(tolerance * first, tolerance**0.5 * norm(control)), noise
            )

        def unfinished(state: tuple) -> Array:
            control, _, gradient, _, loops = state
            return (norm(gradient) > goal(control)) & (
                loops < self.stopping.outer_loops
            )

        def outer_loop(state: tuple) -> tuple:
            control, cost, gradient, steps, loops = state
            wanted = jnp.minimum(0.1 * tolerance * first / norm(gradient), 1e-3)
            method = self._in_control()._replace(tolerance=wanted, strict=False)
            hessian = self._hessian(jax.linearize(self._change, control)[1])
            step, ended = method.iterate(hessian, -gradient)
            rounding = jnp.finfo(cost.dtype).eps ** 0.75 * cost + noise * norm(control)
            control += step * self._step_length(
                control, step, cost, inner(gradient, step), rounding
            )
            return control, *evaluate(control), steps + ended.iterations, loops + 1

        (cost, gradient), noise = evaluate(start), self._gradient_noise(start)
        first, zero = norm(gradient), jnp.int32(0)
        control, _, gradient, steps, loops = lax.while_loop(
            unfinished, outer_loop, (start, cost, gradient, zero, zero)
        )
        converged = norm(gradient) <= goal(control)
        converged &= norm(gradient) <= tolerance ** (1 / 3) * jnp.maximum(
            norm(control), 1
        )
        residual = norm(gradient) / jnp.where(first == 0, 1, first)
        return control, Convergence(converged, residual, steps, loops)

    def _gradient_noise(self, start: Array) -> Array:
        """What rounding in h(background + x) - h(background) does to the gradient."""
        H = self.problem.H
        assert isinstance(H, Tangent)
        signs = jax.random.rademacher(jax.random.key(0), (H.count,), start.dtype)
        errors = jnp.finfo(start.dtype).eps * signs * H.function(H.state)
        return 2 * jnp.linalg.norm(self._pulled_back(self._change, errors))

    def _step_length(
        self, control: Array, step: Array, cost: Array, slope: Array, rounding: Array
    ) -> Array:
        """Halved until the cost falls, or the fall expected is lost in `rounding`."""

        def too_long(length: Array) -> Array:
            fell = self._cost(control + length * step) <= cost + length * slope / 4
            return ~fell & (-slope > rounding) & (length > 0.5**_MAX_HALVINGS)

        return lax.while_loop(too_long, lambda length: length / 2, jnp.ones_like(cost))


@jit
def variational(
    problem: Problem, stopping: Stopping, preconditioner: Traced | None
) -> Variational:
    ready = problem.replace(B=problem.B.factorised(), H=for_iterations(problem.H))
    problem, invertible = with_inverse(ready)
    return Variational(problem, stopping, invertible, preconditioner)
