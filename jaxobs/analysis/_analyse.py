"""The analysis (Beckers et al. 2014, eq. 3-6)."""

from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import known_false, nan_unless, require
from jaxobs._choices import check_choice
from jaxobs._jit import jit
from jaxobs._linalg import Convergence, Map, Traced, agree, default_tolerance
from jaxobs.analysis._data_space import in_data_space
from jaxobs.analysis._diva import direct, preconditioned
from jaxobs.analysis._interpolator import interpolator
from jaxobs.analysis._observer import ObservationOperator, Points, Tangent
from jaxobs.analysis._offsets import has_few_offsets, with_offsets
from jaxobs.analysis._problem import Noise, Problem, pose
from jaxobs.analysis._result import Analysis
from jaxobs.analysis._solver import Solver
from jaxobs.analysis._variational import Stopping, Variational, variational
from jaxobs.covariance import Covariance, Diagonal, Diva, MultigridDiva
from jaxobs.covariance._matrix import Explicit
from jaxobs.covariance._operator import offers


def analyse(
    B: Covariance | ArrayLike,
    H: ObservationOperator,
    departures: Float[ArrayLike, " obs"] | list,
    noise: Noise,
    *,
    solver: Literal["auto", "diva", "oi", "3dvar"] = "auto",
    background: ArrayLike | None = None,
    tolerance: float | None = None,
    max_iterations: int = 2000,
    outer_loops: int = 50,
    preconditioner: Map | None = None,
    require_convergence: bool = True,
) -> Analysis:
    """The best estimate of a field from its observations.

    The increment x minimises x' B^-1 x + (d - H x)' R^-1 (d - H x).

    Args:
        B: The background error covariance. An array means a diagonal.
        H: The observation operator: an interpolation from B's grid, indices into the
            flattened field, a matrix over it (dense, or sparse as SciPy or JAX holds
            it), or a JAX function of the whole field, which need not be linear.
        departures: d, observation minus background. NaN means missing.
        noise: R: a covariance operator, or the variance of independent errors as one
            number or one for each.
        solver: "diva" factorises a sparse matrix, "oi" factorises H B H' + R, and
            "3dvar" iterates in B's control variable. "auto" is "diva" for a `Diva`,
            "oi" for a `Kernel`, a `Matrix` or a B with no square root, and "3dvar"
            for the others and for an H that is a function. With a `MultigridDiva`,
            "diva" iterates among the observations, and is the default.
        background: The field that a function H is applied to. By default, zero.
        tolerance: How far iterations must lower the cost's gradient. By default, to
            1e-9 of where it began, or 1e-5 in float32.
        max_iterations: The most conjugate gradient steps in one solve.
        outer_loops: The most times that 3D-Var linearises a function H.
        preconditioner: For 3D-Var, a function of the control variable that is close to
            the inverse of I + U' H' R^-1 H U, and is symmetric and positive definite.
        require_convergence: If false, iterations that run out give their last iterate.

    Bad values and solves that fail raise an error, except under `jit` or `vmap`: there
    the result and its gradient are NaN, its `valid` is false, and its `checks` say why.

    >>> from jaxobs.geometry import Grid
    >>> grid = Grid.cartesian(jnp.arange(100.0))
    >>> B, H = Diva(grid, length=10.0), grid.interpolation([50.0])
    >>> result = analyse(B, H, departures=[3.0], noise=1.0)
    >>> print(f"{result.increment[50]:.1f}, {result.error_variance()[50]:.1f}")
    1.5, 0.5
    """
    check_choice("solver", solver, ("auto", "diva", "oi", "3dvar"))
    problem = pose(B, H, departures, noise, background)
    if tolerance is None:
        tolerance = default_tolerance(problem.departures.dtype)
    if not (0 < tolerance < 1 and max_iterations > 0 and outer_loops > 0):
        raise ValueError(
            "`tolerance` must lie between 0 and 1, and `max_iterations` and "
            "`outer_loops` must be positive."
        )
    stopping = Stopping(tolerance, max_iterations, outer_loops, require_convergence)
    name = _usual_solver(problem) if solver == "auto" else solver
    ready = _prepare(name, problem, stopping, preconditioner)
    require(checks := ready.checks())

    if isinstance(ready, Variational) and isinstance(problem.H, Tangent):
        ready, increment, ended = ready.minimise()
    else:
        increment, ended = ready.solve(problem.departures)
        if isinstance(problem.H, Tangent):
            checks[_NOT_LINEAR] = _is_straight(problem.H, increment)
            require(checks)
    accepted = ended.converged if require_convergence else True
    if known_false(accepted):
        raise ValueError(
            _describe_failure(ended, stopping, isinstance(problem.H, Tangent))
        )
    increment, *validity = _vouch(problem, increment, [accepted, *checks.values()])
    return Analysis(increment, problem.status, ended, ready, problem.B, *validity)


_NOT_LINEAR = (
    "`H` is not linear, and optimal interpolation has no outer loops. Use "
    '`solver="3dvar"`.'
)


def _usual_solver(problem: Problem) -> str:
    if isinstance(problem.B, Diva | MultigridDiva) and isinstance(problem.H, Points):
        return "diva"
    dense = isinstance(problem.B, Explicit) and not isinstance(problem.H, Tangent)
    return "oi" if dense or not offers(problem.B, "sqrt") else "3dvar"


def _prepare(
    name: str, problem: Problem, stopping: Stopping, preconditioner: Map | None
) -> Solver:
    B = problem.B
    if name == "3dvar":
        if not offers(B, "sqrt"):
            raise TypeError(
                f"3D-Var needs B's square root, which a {type(B).__name__} does not "
                'offer. Use `solver="oi"`.'
            )
        if preconditioner is None:
            return variational(problem, stopping, None)
        traced = Traced("preconditioner", preconditioner, B.control_shape)
        return variational(problem, stopping, traced)
    if preconditioner is not None:
        raise ValueError('`preconditioner` is only for `solver="3dvar"`.')
    if name == "oi":
        return interpolator(problem)
    if not (isinstance(B, Diva | MultigridDiva) and isinstance(problem.H, Points)):
        raise TypeError(
            '`solver="diva"` needs a `covariance.Diva`, and an `H` that is an '
            'interpolation or indices. Use `solver="auto"`.'
        )
    if isinstance(B, MultigridDiva):
        return in_data_space(problem, stopping)
    if isinstance(problem.R.whole, Diagonal):
        return direct(problem)
    if has_few_offsets(problem):
        return with_offsets(problem)
    return preconditioned(problem, stopping)


@jit
def _is_straight(H: Tangent, increment: Array) -> Array:
    return agree(H.moved(increment).apply(increment), H.apply(increment))


@jit
def _vouch(problem: Problem, increment: Array, checks: list) -> tuple:
    finite = jnp.isfinite(increment).all() & jnp.isfinite(problem.departures).all()
    valid = finite & jnp.array(checks).all()
    inputs = problem.B, problem.R, problem.departures
    taint = nan_unless(valid, jnp.zeros((), increment.dtype), inputs)
    return problem.B._given(nan_unless(valid, increment) + taint), valid, taint


def _describe_failure(ended: Convergence, stopping: Stopping, looped: bool) -> str:
    if not jnp.isfinite(ended.residual):
        return (
            "The solve broke down: R is not positive definite, or an operator gave a "
            "value that is not finite."
        )
    if ended.residual <= stopping.tolerance or (
        not looped and ended.iterations < stopping.max_iterations
    ):
        return (
            "The solve did not converge: rounding stops it, as when one observation is "
            'far more precise than the rest. Use `solver="oi"`, float64, or more noise.'
        )
    loops, limit = "", "`max_iterations`"
    if looped and ended.outer_loops == stopping.outer_loops:
        loops, limit = f" in {ended.outer_loops} outer loops", "`outer_loops`"
    return (
        f"The solve did not converge: {ended.iterations} iterations{loops} left a "
        f"residual of {ended.residual:.1e}, and the tolerance is "
        f"{stopping.tolerance:.1e}. Raise {limit} or `tolerance`, or accept the result "
        "with `require_convergence=False`."
    )
