"""The analysis (Beckers et al. 2014, eq. 3-6)."""

from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import known_false, nan_unless, require
from jaxobs._choices import check_choice
from jaxobs._jit import jit
from jaxobs._linalg import Convergence, Map, Traced, agree, default_tolerance
from jaxobs.analysis._data_space import data_space_solver
from jaxobs.analysis._diva import direct_solver, preconditioned_solver
from jaxobs.analysis._interpolator import interpolation_solver
from jaxobs.analysis._observer import ObservationOperator, Points, Tangent
from jaxobs.analysis._offsets import has_few_offsets, offset_solver
from jaxobs.analysis._problem import Noise, Problem, pose
from jaxobs.analysis._result import Analysis
from jaxobs.analysis._solver import Solver
from jaxobs.analysis._variational import Stopping, Variational, variational_solver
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
    """Find the best estimate of a field from a background and some observations.

    The increment x, which is the analysis minus the background, minimises the cost

        x' B⁻¹ x + (d - H x)' R⁻¹ (d - H x)

    where d is the departures, H is the observation operator, and B and R are the error
    covariances of the background and of the observations (Beckers et al. 2014, eq.
    3-6). Every solver gives the same result.

    Args:
        B: The background error covariance. An array means a diagonal.
        H: The observation operator: an interpolation from B's grid, indices into the
            flattened field, a matrix over it (dense, or sparse as SciPy or JAX holds
            it), or a JAX function of the whole field, which need not be linear.
        departures: d, observation minus background, of shape (obs,). NaN means missing.
        noise: R: a covariance operator, or the variance of independent errors as one
            number or one for each observation.
        solver: "diva" factorises a sparse matrix, "oi" factorises H B H' + R, and
            "3dvar" iterates in B's control variable. "auto" is "diva" for a `Diva` with
            observations at points. It is "oi" for a `Kernel`, a `Matrix` or a B with no
            square root, and "3dvar" for the others and for an H that is a function.
            With a `MultigridDiva`, "diva" iterates among the observations, and is the
            default.
        background: The field that a function H is applied to. By default it is zero.
        tolerance: The factor by which iterations must lower the cost's gradient. By
            default it is 1e-9, or 1e-5 in float32.
        max_iterations: The most conjugate gradient steps in one solve.
        outer_loops: The most times that 3D-Var linearises a function H.
        preconditioner: For 3D-Var, a function of the control variable that is close to
            the inverse of I + U' H' R⁻¹ H U, where B = U U'. It must be symmetric and
            positive definite.
        require_convergence: If false, iterations that run out give their last iterate.

    Returns:
        The increment, with methods for its errors and for cross-validation.

    Raises:
        ValueError: If a value is bad or the solve fails. Under `jit` or `vmap` nothing
            is raised: the result and its gradient are NaN, its `valid` is false, and
            its `checks` say why.

    Examples:
        One observation, as uncertain as the background, is half believed.

        >>> from jaxobs import analysis, covariance, geometry
        >>> grid = geometry.Grid.cartesian(range(100))
        >>> B = covariance.Diva(grid, length=10.0, variance=1.0)
        >>> H = grid.interpolation([50.0])
        >>> result = analysis.analyse(B, H, departures=[3.0], noise=1.0)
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
    name = _default_solver(problem) if solver == "auto" else solver
    prepared = _prepare_solver(name, problem, stopping, preconditioner)
    checks = prepared.checks()
    require(checks)

    if isinstance(prepared, Variational) and isinstance(problem.H, Tangent):
        prepared, increment, convergence = prepared.minimise()
    else:
        increment, convergence = prepared.solve(problem.departures)
        if isinstance(problem.H, Tangent):
            checks[_NOT_LINEAR] = _acts_linearly(problem.H, increment)
            require(checks)
    accepted = convergence.converged if require_convergence else True
    if known_false(accepted):
        raise ValueError(
            _describe_failure(convergence, stopping, isinstance(problem.H, Tangent))
        )
    conditions = [accepted, *checks.values()]
    increment, valid, zero_or_nan = _nan_if_invalid(problem, increment, conditions)
    return Analysis(
        increment, problem.status, convergence, prepared, problem.B, valid, zero_or_nan
    )


_NOT_LINEAR = (
    "`H` is not linear, and optimal interpolation has no outer loops. Use "
    '`solver="3dvar"`.'
)


def _default_solver(problem: Problem) -> str:
    """Return the name of the solver that "auto" stands for."""
    if isinstance(problem.B, Diva | MultigridDiva) and isinstance(problem.H, Points):
        return "diva"
    dense = isinstance(problem.B, Explicit) and not isinstance(problem.H, Tangent)
    return "oi" if dense or not offers(problem.B, "sqrt") else "3dvar"


def _prepare_solver(
    name: str, problem: Problem, stopping: Stopping, preconditioner: Map | None
) -> Solver:
    """Return the solver of that `name`, or raise if it does not suit the problem."""
    B = problem.B
    if name == "3dvar":
        if not offers(B, "sqrt"):
            raise TypeError(
                f"3D-Var needs B's square root, which a {type(B).__name__} does not "
                'offer. Use `solver="oi"`.'
            )
        if preconditioner is None:
            return variational_solver(problem, stopping, None)
        traced = Traced("preconditioner", preconditioner, B.control_shape)
        return variational_solver(problem, stopping, traced)
    if preconditioner is not None:
        raise ValueError('`preconditioner` is only for `solver="3dvar"`.')
    if name == "oi":
        return interpolation_solver(problem)
    if not (isinstance(B, Diva | MultigridDiva) and isinstance(problem.H, Points)):
        raise TypeError(
            '`solver="diva"` needs a `covariance.Diva`, and an `H` that is an '
            'interpolation or indices. Use `solver="auto"`.'
        )
    if isinstance(B, MultigridDiva):
        return data_space_solver(problem, stopping)
    if isinstance(problem.R.whole, Diagonal):
        return direct_solver(problem)
    if has_few_offsets(problem):
        return offset_solver(problem)
    return preconditioned_solver(problem, stopping)


@jit
def _acts_linearly(H: Tangent, increment: Array) -> Array:
    """Return whether H's tangent acts on the increment alike at both of its ends."""
    return agree(H.moved(increment).apply(increment), H.apply(increment))


@jit
def _nan_if_invalid(
    problem: Problem, increment: Array, conditions: list
) -> tuple[Array, Array, Array]:
    """Make the increment NaN on land, and everywhere unless all the conditions hold.

    Returns:
        The increment, whether it is valid, and a number that is zero if it is. If it is
        not, that number is NaN, and so are its derivatives by the problem's inputs.
    """
    is_finite = jnp.isfinite(increment).all() & jnp.isfinite(problem.departures).all()
    valid = is_finite & jnp.array(conditions).all()
    inputs = problem.B, problem.R, problem.departures
    zero_or_nan = nan_unless(valid, jnp.zeros((), increment.dtype), inputs)
    increment = problem.B._nan_on_land(nan_unless(valid, increment) + zero_or_nan)
    return increment, valid, zero_or_nan


def _describe_failure(
    convergence: Convergence, stopping: Stopping, has_outer_loops: bool
) -> str:
    """Return the message for a solve that did not converge, with its likely remedy."""
    if not jnp.isfinite(convergence.residual):
        return (
            "The solve broke down: R is not positive definite, or an operator gave a "
            "value that is not finite."
        )
    stopped_early = (
        not has_outer_loops and convergence.iterations < stopping.max_iterations
    )
    if convergence.residual <= stopping.tolerance or stopped_early:
        return (
            "The solve did not converge: rounding stops it, as when one observation is "
            'far more precise than the rest. Use `solver="oi"`, float64, or more noise.'
        )
    loops, limit = "", "`max_iterations`"
    if has_outer_loops and convergence.outer_loops == stopping.outer_loops:
        loops = f" in {convergence.outer_loops} outer loops"
        limit = "`outer_loops`"
    return (
        f"The solve did not converge: {convergence.iterations} iterations{loops} left "
        f"a residual of {convergence.residual:.1e}, and the tolerance is "
        f"{stopping.tolerance:.1e}. Raise {limit} or `tolerance`, or accept the result "
        "with `require_convergence=False`."
    )
