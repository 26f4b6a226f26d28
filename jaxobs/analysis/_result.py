"""An analysis, and what follows from it (Beckers et al. 2014, eq. 6-8 and 14-17)."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxobs._checks import is_traced, known_false, nan_unless, require, shaped, unmasked
from jaxobs._jit import jit
from jaxobs._linalg import Convergence, dot, stack_over, triangular_factors, unit_vector
from jaxobs._stats import Estimate, normal_estimate
from jaxobs.analysis._observer import (
    ObservationOperator,
    Points,
    as_linear_observer,
    grid_of,
)
from jaxobs.analysis._problem import BAD_NOISE, Noise, Problem, as_noise
from jaxobs.analysis._solver import ExactSolver, Inverse, Solver, TrueError
from jaxobs.covariance import Covariance, Diagonal, Diva
from jaxobs.covariance._diva import _inspect
from jaxobs.covariance._observed import Observed
from jaxobs.covariance._operator import as_covariance, is_variance
from jaxobs.geometry import Status
from jaxobs.geometry._labels import group_numbers, members_by_group


class PointValues(NamedTuple):
    """The increment and its error variance at points; NaN on land or outside."""

    increment: Float[Array, " point"]
    error_variance: Float[Array, " point"]


class CrossValidation(NamedTuple):
    """How each observation compares with all the others; NaN for those not used.

    Attributes:
        influence: A = diag(HK), its weight in the analysis at its own place (eq. 15).
        residual: Its departure from what the others predict of it. With independent
            errors that is the analysis made without it, which leaves (d-Hx) / (1-A).
        variance: The variance that residual should have: then, R / (1 - A).
        outlier_score: The residual in standard deviations, with its sign (eq. 17).
    """

    influence: Float[Array, " obs"]
    residual: Float[Array, " obs"]
    variance: Float[Array, " obs"]
    outlier_score: Float[Array, " obs"]


class Analysis(eqx.Module):
    """The result of `analyse`. Fields are NaN on land.

    After an iterative solve, the error variance, the likelihood and cross-validation
    each factorise H B H' + R; `error_field` has cheaper errors. If H is not linear,
    every method uses its tangent at the analysis.

    Attributes:
        increment: The analysis minus the background.
        status: Each observation's `geometry.Status`.
        convergence: How the iterations ended, if there were any.
    """

    increment: Float[Array, "*shape"]
    status: Int[Array, " obs"]
    convergence: Convergence
    _solver: Solver = eqx.field(repr=False)
    _B: Covariance = eqx.field(repr=False)
    _valid: Bool[Array, ""] = eqx.field(repr=False)
    # Zero if it is valid. If not, what it is added to has NaN for every derivative.
    _taint: Float[Array, ""] = eqx.field(repr=False)

    @property
    def count(self) -> Int[Array, ""]:
        """The number of observations used."""
        return (self.status == Status.USED).sum(axis=-1)

    @property
    def valid(self) -> Bool[Array, ""]:
        """False if a parameter was unusable or the solve failed: the result is NaN."""
        return self._valid & self._solver.is_usable()

    @property
    def checks(self) -> dict[str, Bool[Array, ""]]:
        """Whether each requirement held, by the message for when it does not."""
        problem = self._solver.problem
        return {
            BAD_NOISE: jnp.isfinite(problem.departures).all(),
            **{f"B: {text}": holds for text, holds in _checks_of(self._B).items()},
            **{
                f"R: {text}": holds for text, holds in problem.R.whole._checks().items()
            },
            **self._solver.checks(),
            "The solve did not converge.": self.convergence.converged,
        }

    @property
    def covariance(self) -> Covariance:
        """The analysis error covariance P, as an operator."""
        return self._solver.covariance()

    def error_variance(self) -> Float[Array, "*shape"]:
        """The exact diagonal of P. Diva gives it for about the cost of the analysis."""
        variance, sound = self._nan_if_invalid(self._exact().error_variance())
        if known_false(sound):
            raise ValueError(
                "An error variance is negative, so B is not positive definite. Check "
                "its correlation function."
            )
        return variance

    def background_variance(self) -> Float[Array, "*shape"]:
        """The diagonal of B, which for Diva grows near coasts."""
        return self._B.diagonal()

    def relative_error_variance(self) -> Float[Array, "*shape"]:
        """diag P / diag B: 0 where the field is known, and 1 where data say nothing."""
        return relative(self.error_variance(), self.background_variance())

    def masked(self, threshold: float = 0.5) -> Float[Array, "*shape"]:
        """The increment, NaN where the relative error variance exceeds `threshold`."""
        known = is_known(self.relative_error_variance(), threshold)
        return jnp.where(known, self.increment, jnp.nan)

    def at(self, H: ObservationOperator) -> PointValues:
        """The increment and its exact error variance, seen by any linear `H`."""
        observer = as_linear_observer(H, self._B)
        values = (
            observer.apply(self._zero_on_land()),
            observer.variance(self.covariance),
        )
        reached = (observer.status == Status.USED) & self.valid
        return self._tainted(
            PointValues(*(jnp.where(reached, x, jnp.nan) for x in values))
        )

    def gain(self, departures: Float[ArrayLike, " obs"]) -> Float[Array, "*shape"]:
        """K d: the increment from other departures, with no new factorisation.

        The same observations are used, and what the others hold is ignored.
        """
        departures = shaped("departures", departures, self.status.shape)
        increment = self._solver.gain(departures.astype(self.increment.dtype))
        if known_false(jnp.isfinite(increment).all() | ~self.valid):
            raise ValueError(
                "These `departures` are not finite at an observation that is used, or "
                "their solve did not converge."
            )
        return self._tainted(self._B._given(nan_unless(self.valid, increment)))

    def true_covariance(self, B: Covariance | ArrayLike, noise: Noise) -> Covariance:
        """This analysis's error covariance, if `B` and `noise` are the true ones.

        It is (I - KH) B (I - KH)' + K R K' (Desroziers, eq. 6). Its `diagonal` costs
        two solves for each entry, and its `sample` one for each draw (eq. 4).
        """
        B, R = as_covariance("B", B), as_noise("noise", noise, self.status.shape)
        if B.shape != self._B.shape or known_false(B._sea() | ~self._B._sea()):
            raise ValueError(
                f"`B` must cover the analysis's sea, on shape {self._B.shape}; it acts "
                f"on shape {B.shape}."
            )
        used = self._solver.problem.used
        if isinstance(R, Diagonal):
            variance = jnp.where(used, R.variance, 0)
            if known_false(is_variance(variance)):
                raise ValueError("`noise` must be finite, and not negative.")
            R = Diagonal(jnp.nan_to_num(variance, nan=-1))
        return TrueError(self._solver, B._for_products(), Observed(R, used))

    def cross_validation(self, group: Any = None) -> CrossValidation:
        """Leave each observation out in turn, with no further analysis.

        Given each one's `group`, such as its cruise, leave whole groups out. That costs
        a solve for each observation, and the labels must not be traced.
        """
        exact, used = self._exact(), self._solver.problem.used & self.valid
        inverse = exact.inverse(self._zero_on_land())
        if group is None:
            return self._tainted(_leave_one_out(inverse, used))
        numbers = group_numbers("group", unmasked(group))
        if numbers.shape != used.shape:
            raise ValueError(f"`group` needs shape {used.shape}, got {numbers.shape}.")
        table = jnp.asarray(members_by_group(numbers))
        left_out = _leave_groups_out(exact, inverse, jnp.asarray(numbers), table, used)
        return self._tainted(left_out)

    def log_likelihood(self) -> Float[Array, ""]:
        """The log density of the departures used, under N(0, H B H' + R)."""
        exact = self._exact()
        weights = exact.weights(self._zero_on_land())
        density = _log_likelihood(exact.problem, weights, exact.log_det(), self.valid)
        return self._tainted(density)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        """Increments drawn from the posterior, along leading axes of that `shape`."""
        draws = self.covariance.sample(key, shape)
        return draws + jnp.broadcast_to(self.increment, draws.shape)

    def area_mean(self, region: ArrayLike | None = None) -> Estimate:
        """The increment's mean over the sea, with its error, correlations included.

        `region` is a mask or a field of weights. On a grid, cell areas are allowed for.
        """
        B = self._B
        region = (
            jnp.ones(B.shape) if region is None else shaped("region", region, B.shape)
        )
        weights = B._taken(region) * jnp.broadcast_to(self._cell_sizes(), B.shape)
        total = weights.sum()
        if known_false(total > 0):
            raise ValueError("`region` must cover some sea, with finite weights.")
        weights /= jnp.where(total > 0, total, 1)

        def mean(field: Array) -> Array:
            return (weights * B._taken(field)).sum()

        variance = jnp.where(total > 0, mean(self.covariance.apply(weights)), 1)
        value, deviation = (
            jnp.where((total > 0) & self.valid, x, jnp.nan)
            for x in (mean(self.increment), jnp.sqrt(variance))
        )
        return normal_estimate(
            self._tainted(value), self._tainted(deviation), self.count
        )

    def _exact(self) -> ExactSolver:
        exact = self._solver.exact()
        if exact is not self._solver:
            require(exact.checks())
        return exact

    @jit
    def _nan_if_invalid(self, field: Array) -> tuple[Array, Bool[Array, ""]]:
        """Return the field, NaN unless it is valid, and whether it has no other NaN."""
        wanted = self.valid & self._B._sea()
        is_sound = (jnp.isfinite(field) | ~wanted).all()
        return self._tainted(jnp.where(wanted, field, jnp.nan)), is_sound

    def _tainted(self, results: Any) -> Any:
        if not is_traced(self._taint):
            return results
        return jax.tree.map(lambda x: x + self._taint, results)

    def _zero_on_land(self) -> Array:
        return self._B._taken(self.increment)

    def _cell_sizes(self) -> ArrayLike:
        H, grid = self._solver.problem.H, grid_of(self._B)
        frame = grid.frame if grid else H.frame if isinstance(H, Points) else None
        return frame.cell_sizes() if frame else 1.0


def _checks_of(B: Covariance) -> dict[str, Array]:
    if not isinstance(B, Diva):
        return B._checks()
    usable = _inspect(B).usable
    return {
        "`length` must be positive, and of a size that the grid can hold.": usable[
            "length"
        ]
        & usable["units"],
        "`variance` must be positive and finite.": usable["variance"],
        "`velocity` must be finite.": usable["velocity"],
    }


@jit
def relative(variance: Array, background: Array) -> Array:
    """Their ratio; NaN on land, and where the background has no error."""
    known = background > 0
    ratio = jnp.where(known, variance, 0) / jnp.where(known, background, 1)
    return jnp.where(known, ratio, jnp.nan)


def is_known(relative_error_variance: Any, threshold: float = 0.5) -> Any:
    # One datum as noisy as the field gives exactly a half, give or take rounding.
    return relative_error_variance <= threshold + 1e-6


@jit
def _leave_one_out(inverse: Inverse, used: Array) -> CrossValidation:
    variance = 1 / inverse.diagonal
    residual = inverse.weights * variance
    fields = inverse.influence, residual, variance, residual / jnp.sqrt(variance)
    return CrossValidation(*(jnp.where(used, field, jnp.nan) for field in fields))


@jit
def _leave_groups_out(
    exact: ExactSolver, inverse: Inverse, group: Array, table: Array, used: Array
) -> CrossValidation:
    """A group's residuals have the inverse of its block of D^-1 as their covariance."""

    def among_its_group(index: Array) -> Array:
        unit = unit_vector(index, used.shape, inverse.weights.dtype)
        return exact.divided(unit).at[table[group[index]]].get(mode="clip")

    def of_group(rows: Array) -> tuple[Array, Array]:
        known = used.at[rows].get(mode="fill", fill_value=False)
        block = blocks.at[rows].get(mode="clip")
        block = jnp.where(jnp.outer(known, known), block, jnp.eye(rows.size))
        root = triangular_factors(block)[1]
        weights = known * inverse.weights.at[rows].get(mode="clip")
        return dot(root.T, dot(root, weights)), (root**2).sum(axis=0)

    blocks = stack_over(among_its_group, used.size, size=exact.problem.size)
    residual, variance = (
        jnp.ones_like(inverse.weights).at[table].set(each, mode="drop")
        for each in lax.map(of_group, table)
    )
    fields = inverse.influence, residual, variance, residual / jnp.sqrt(variance)
    return CrossValidation(*(jnp.where(used, field, jnp.nan) for field in fields))


@jit
def _log_likelihood(
    problem: Problem, weights: Array, log_det: Array, valid: Array
) -> Array:
    each = math.log(2 * math.pi) + problem.departures * weights
    return jnp.where(valid, -(problem.R._kept(each).sum() + log_det) / 2, jnp.nan)
