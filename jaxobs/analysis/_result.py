"""An analysis, and what follows from it (Beckers et al. 2014, eq. 6-8 and 14-17)."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxobs._checks import is_traced, known_false, nan_unless, require, shaped, unmasked
from jaxobs._jit import jit
from jaxobs._linalg import Convergence
from jaxobs._stats import Estimate, normal_estimate
from jaxobs.analysis._cross_validation import (
    CrossValidation,
    leave_groups_out,
    leave_one_out,
)
from jaxobs.analysis._observer import (
    ObservationOperator,
    Points,
    as_linear_observer,
    grid_of,
)
from jaxobs.analysis._problem import BAD_NOISE, Noise, Problem, as_noise
from jaxobs.analysis._solver import ExactSolver, Solver, TrueError
from jaxobs.covariance import Covariance, Diagonal, Diva
from jaxobs.covariance._diva import parameter_checks
from jaxobs.covariance._observed import Observed
from jaxobs.covariance._operator import as_covariance, is_variance
from jaxobs.geometry import Status
from jaxobs.geometry._labels import group_numbers, members_by_group


class PointValues(NamedTuple):
    """The increment and its error variance at some points, from `Analysis.at`.

    Both are NaN for a point that is on land or outside the grid.

    Attributes:
        increment: The analysis minus the background, at each point.
        error_variance: The exact variance of its error.

    Examples:
        The second operator here takes the mean of an observed and an unobserved value.

        >>> from jaxobs import analysis
        >>> result = analysis.analyse([1.0, 1.0], [0], [2.0], 1.0, solver="oi")
        >>> mean = result.at([[0.5, 0.5]])
        >>> print(mean.increment.round(3), mean.error_variance.round(3))
        [0.5] [0.375]
    """

    increment: Float[Array, " point"]
    error_variance: Float[Array, " point"]


class Analysis(eqx.Module):
    """The result of `analyse`: the increment, and methods for its errors.

    Its fields are NaN on land. The methods are the same whatever the solver. After an
    iterative solve, the error variance, the likelihood and cross-validation each
    factorise H B H' + R, and `error_field` has cheaper errors. If H is not linear,
    every method uses its tangent at the analysis.

    Attributes:
        increment: The analysis minus the background, in the shape that B acts on.
        status: Each observation's `geometry.Status`.
        convergence: How the iterations ended, if there were any.
        count: The number of observations that were used.
        valid: False if a parameter was unusable or the solve failed. The results are
            then NaN.
        checks: Whether each requirement held, under the message for when it does not.
        covariance: The analysis error covariance P, as an operator.

    Examples:
        The first of two independent values is observed, and the second is not.

        >>> from jaxobs import analysis
        >>> result = analysis.analyse([3.0, 3.0], [0], [2.0], 1.0, solver="oi")
        >>> result.increment.round(6).tolist()
        [1.5, 0.0]
        >>> result.relative_error_variance().round(6).tolist()
        [0.25, 1.0]
    """

    increment: Float[Array, "*shape"]
    status: Int[Array, " obs"]
    convergence: Convergence
    _solver: Solver = eqx.field(repr=False)
    _B: Covariance = eqx.field(repr=False)
    _valid: Bool[Array, ""] = eqx.field(repr=False)
    # This is zero if the analysis is valid. If not, whatever it is added to has NaN for
    # every derivative.
    _zero_or_nan: Float[Array, ""] = eqx.field(repr=False)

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
        B_checks = (
            parameter_checks(self._B)
            if isinstance(self._B, Diva)
            else self._B._checks()
        )
        R_checks = problem.R.whole._checks()
        return {
            BAD_NOISE: jnp.isfinite(problem.departures).all(),
            **{f"B: {message}": holds for message, holds in B_checks.items()},
            **{f"R: {message}": holds for message, holds in R_checks.items()},
            **self._solver.checks(),
            "The solve did not converge.": self.convergence.converged,
        }

    @property
    def covariance(self) -> Covariance:
        """The analysis error covariance P, as an operator."""
        return self._solver.covariance()

    def error_variance(self) -> Float[Array, "*shape"]:
        """Compute the exact variance of the analysis's error.

        With the Diva solver, it costs about as much as the analysis.

        Returns:
            The diagonal of P, as a field in the increment's units squared.
        """
        variance, sound = self._nan_if_invalid(self._exact_solver().error_variance())
        if known_false(sound):
            raise ValueError(
                "An error variance is negative, so B is not positive definite. Check "
                "its correlation function."
            )
        return variance

    def background_variance(self) -> Float[Array, "*shape"]:
        """Compute the variance of the background's error.

        Returns:
            The diagonal of B, as a field. For a `Diva` it grows near coasts.
        """
        return self._B.diagonal()

    def relative_error_variance(self) -> Float[Array, "*shape"]:
        """Compute the error variance as a share of the background's.

        Returns:
            The field diag(P) / diag(B). It is 0 where the field is known, and 1 where
            the data say nothing.
        """
        return relative_to_background(self.error_variance(), self.background_variance())

    def masked(self, threshold: float = 0.5) -> Float[Array, "*shape"]:
        """Hide the increment wherever the data say too little.

        Args:
            threshold: The largest relative error variance at which to keep it.

        Returns:
            The increment, with NaN where its relative error variance is above that.
        """
        known = is_known(self.relative_error_variance(), threshold)
        return jnp.where(known, self.increment, jnp.nan)

    def at(self, H: ObservationOperator) -> PointValues:
        """Read the increment and its exact error variance at other points.

        Args:
            H: Any linear observation operator, in a form that `analyse` takes.

        Returns:
            H times the increment, and the diagonal of H P H'.
        """
        observer = as_linear_observer(H, self._B)
        increment = observer.apply(self._increment_at_sea())
        variance = observer.variance(self.covariance)
        is_reached = (observer.status == Status.USED) & self.valid
        values = PointValues(
            increment=jnp.where(is_reached, increment, jnp.nan),
            error_variance=jnp.where(is_reached, variance, jnp.nan),
        )
        return self._with_nan_derivatives(values)

    def gain(self, departures: Float[ArrayLike, " obs"]) -> Float[Array, "*shape"]:
        """Analyse other departures, with no new factorisation.

        Args:
            departures: A value for each observation. The same observations are used as
                before, and what the others hold is ignored.

        Returns:
            The increment K d, where K is the gain and d is those departures.
        """
        departures = shaped("departures", departures, self.status.shape)
        increment = self._solver.gain(departures.astype(self.increment.dtype))
        if known_false(jnp.isfinite(increment).all() | ~self.valid):
            raise ValueError(
                "These `departures` are not finite at an observation that is used, or "
                "their solve did not converge."
            )
        return self._with_nan_derivatives(
            self._B._nan_on_land(nan_unless(self.valid, increment))
        )

    def true_covariance(self, B: Covariance | ArrayLike, noise: Noise) -> Covariance:
        """Give this analysis's error covariance, if it assumed the wrong errors.

        With the gain K that was used, and the true B and R, it is

            (I - K H) B (I - K H)' + K R K'

        (Desroziers, "Observation error specifications", eq. 6).

        Args:
            B: The true background error covariance.
            noise: The true observation error covariance R, or its variances.

        Returns:
            An operator. Its `diagonal` costs two solves for each entry, and its
            `sample` one for each draw (eq. 4).
        """
        B = as_covariance("B", B)
        R = as_noise("noise", noise, self.status.shape)
        if B.shape != self._B.shape or known_false(
            B._sea_mask() | ~self._B._sea_mask()
        ):
            raise ValueError(
                f"`B` must cover the analysis's sea, on shape {self._B.shape}; it acts "
                f"on shape {B.shape}."
            )
        used = self._solver.problem.used
        if isinstance(R, Diagonal):
            variance = jnp.where(used, R.variance, 0)
            if known_false(is_variance(variance)):
                raise ValueError("`noise` must be finite, and not negative.")
            # NaN would pass for land, whereas a negative variance is invalid.
            R = Diagonal(jnp.nan_to_num(variance, nan=-1))
        return TrueError(self._solver, B._for_products(), Observed(R, used))

    def cross_validation(self, group: Any = None) -> CrossValidation:
        """Leave each observation out in turn, with no further analysis.

        Args:
            group: A label for each observation, such as its cruise. If it is given,
                whole groups are left out. That costs a solve for each observation, and
                the labels must not be traced.

        Returns:
            Each observation's residual from what the others predict, with its expected
            variance.
        """
        exact = self._exact_solver()
        used = self._solver.problem.used & self.valid
        inverse = exact.inverse(self._increment_at_sea())
        if group is None:
            return self._with_nan_derivatives(leave_one_out(inverse, used))
        numbers = group_numbers("group", unmasked(group))
        if numbers.shape != used.shape:
            raise ValueError(f"`group` needs shape {used.shape}, got {numbers.shape}.")
        members = jnp.asarray(members_by_group(numbers))
        left_out = leave_groups_out(exact, inverse, jnp.asarray(numbers), members, used)
        return self._with_nan_derivatives(left_out)

    def log_likelihood(self) -> Float[Array, ""]:
        """Compute how likely the departures are, given B and R.

        Returns:
            The log density of the departures that were used, under N(0, H B H' + R).
        """
        exact = self._exact_solver()
        weights = exact.weights(self._increment_at_sea())
        density = _log_likelihood(exact.problem, weights, exact.log_det(), self.valid)
        return self._with_nan_derivatives(density)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        """Draw random increments from the posterior, N(increment, P).

        Args:
            key: A JAX random key.
            shape: How many to draw, as the shape of the leading axes. The default is
                one draw, with no leading axis.

        Returns:
            The draws, with the field's own axes last.
        """
        draws = self.covariance.sample(key, shape)
        return draws + jnp.broadcast_to(self.increment, draws.shape)

    def area_mean(self, region: ArrayLike | None = None) -> Estimate:
        """Average the increment over the sea, and give the error of that mean.

        The error allows for the correlations between nodes. On a grid, each node is
        weighted by the size of its cell.

        Args:
            region: A mask, or a field of further weights. By default it is all the sea.

        Returns:
            The mean, with its standard error and its 95% interval.
        """
        B = self._B
        region = (
            jnp.ones(B.shape) if region is None else shaped("region", region, B.shape)
        )
        weights = B._zero_on_land(region) * jnp.broadcast_to(
            self._cell_sizes(), B.shape
        )
        total = weights.sum()
        if known_false(total > 0):
            raise ValueError("`region` must cover some sea, with finite weights.")
        weights /= jnp.where(total > 0, total, 1)

        def mean(field: Array) -> Array:
            return (weights * B._zero_on_land(field)).sum()

        variance = jnp.where(total > 0, mean(self.covariance.apply(weights)), 1)
        is_defined = (total > 0) & self.valid
        value = jnp.where(is_defined, mean(self.increment), jnp.nan)
        deviation = jnp.where(is_defined, jnp.sqrt(variance), jnp.nan)
        return normal_estimate(
            self._with_nan_derivatives(value),
            self._with_nan_derivatives(deviation),
            self.count,
        )

    def _exact_solver(self) -> ExactSolver:
        """Return a solver that has a factor, making one if the solve was iterative."""
        exact = self._solver.exact()
        if exact is not self._solver:
            require(exact.checks())
        return exact

    @jit
    def _nan_if_invalid(self, field: Array) -> tuple[Array, Bool[Array, ""]]:
        """Return the field, NaN unless it is valid, and whether it has no other NaN."""
        wanted = self.valid & self._B._sea_mask()
        is_sound = (jnp.isfinite(field) | ~wanted).all()
        return self._with_nan_derivatives(jnp.where(wanted, field, jnp.nan)), is_sound

    def _with_nan_derivatives(self, results: Any) -> Any:
        """Return the results, with NaN for their derivatives if they are invalid."""
        if not is_traced(self._zero_or_nan):
            return results
        return jax.tree.map(lambda x: x + self._zero_or_nan, results)

    def _increment_at_sea(self) -> Array:
        """Return the increment, with zero on land."""
        return self._B._zero_on_land(self.increment)

    def _cell_sizes(self) -> ArrayLike:
        """Return the cells' sizes on B's grid or else on H's, or 1 with no grid."""
        if grid := grid_of(self._B):
            return grid.frame.cell_sizes()
        H = self._solver.problem.H
        if isinstance(H, Points) and H.frame:
            return H.frame.cell_sizes()
        return 1.0


@jit
def relative_to_background(variance: Array, background: Array) -> Array:
    """Return the ratio, with NaN on land and where the background has no error."""
    known = background > 0
    ratio = jnp.where(known, variance, 0) / jnp.where(known, background, 1)
    return jnp.where(known, ratio, jnp.nan)


def is_known(relative_error_variance: Any, threshold: float = 0.5) -> Any:
    """Return where the relative error variance is low enough to show a map."""
    # One datum as noisy as the field gives exactly a half, give or take rounding.
    return relative_error_variance <= threshold + 1e-6


@jit
def _log_likelihood(
    problem: Problem, weights: Array, log_det: Array, valid: Array
) -> Array:
    """Return the Gaussian log density, from the weights D⁻¹ d and log det D."""
    terms = math.log(2 * math.pi) + problem.departures * weights
    return jnp.where(
        valid, -(problem.R._zero_if_unused(terms).sum() + log_det) / 2, jnp.nan
    )
