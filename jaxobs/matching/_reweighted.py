"""The fit itself: least squares, with weights from the model fitted just before.

The sample statistics are G a + eps, where G holds the Green's functions and a the
parameters. The weights come from R_eps, the covariance of eps, which itself depends on
a. Weights from the sample would favour statistics that happen to be small, and so bias
the variances low.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxobs._linalg import dot
from jaxobs.matching._algebra import epsilon, one_if_zero
from jaxobs.matching._knowledge import Knowledge
from jaxobs.matching._least_squares import Solution, Weights, solve
from jaxobs.matching._null_space import (
    NullSpace,
    null_space,
    singular_values,
    standard_errors,
)
from jaxobs.matching._settings import Moments, Settings
from jaxobs.matching._system import System

Rows = Float[Array, "element statistic"]


class Problem(NamedTuple):
    """All that a linear fit needs, but for the sample statistics.

    Attributes:
        settings: The options of the fit.
        system: The error model, as a system driven by white noise.
        moments: The Green's functions, and the means to work out R_eps.
        is_variance: Which parameters should not be negative.
        known: The fixed values and the prior.
        used: Which statistics have data behind them.
        series_variance: Each series' variance, roughly. It only sets the scales.
    """

    settings: Settings
    system: System
    moments: Moments
    is_variance: Bool[Array, " parameter"]
    known: Knowledge
    used: Bool[Array, "element statistic"]
    series_variance: Float[Array, " series"]

    @property
    def std(self) -> Float[Array, " series"]:
        return jnp.sqrt(one_if_zero(self.series_variance))

    def row_scale(self) -> Rows:
        """Return factors that free the statistics of their units, or 0 if not used."""
        i, j = self.settings.statistics.elements
        return self.used / (self.std[i] * self.std[j])[:, None]

    def admissible(self, solution: Solution) -> Array:
        """Return parameters that fit about as well, and make Q and R covariances.

        They come from the bounded solution. Merely raising a negative variance to zero
        would keep the excess in the others that it offsets, and overstate the errors
        several times.
        """
        # Each free variance keeps a tiny share of some series' variance.
        share = self.moments.variance_green / one_if_zero(self.series_variance)[:, None]
        floor = epsilon(share) ** 0.4 / one_if_zero(jnp.abs(share).max(axis=0))
        floor = jnp.where(self.known.free, floor, 0)
        bounded = solution.within_bounds
        floored = jnp.where(self.is_variance, jnp.maximum(bounded, floor), bounded)
        # If the other terms would spoil Q or R, they are dropped.
        is_admitted = lax.cond(
            self.is_variance.all(), lambda _: True, self.system.admits, floored
        )
        return jnp.where(is_admitted | self.is_variance, floored, 0)

    def weights(self, parameters: Array) -> Weights:
        """Return the weights that would be best if those parameters were true."""
        full = self.settings.full_weights
        blocks = self.moments.sampling_covariance(parameters, self.std, full)
        return Weights.of(blocks, self.row_scale())

    def is_precise(self, parameters: Array, weights: Weights) -> Bool[Array, ""]:
        """Return whether rounding leaves the weights right to about one percent."""
        i, j = self.settings.statistics.elements
        parameters, std = lax.stop_gradient((parameters, self.std))
        rounding = self.moments.rounding_error(parameters, std)[i, None]
        is_judged = self.used & (i == j)[:, None] & (rounding != 0)
        return ((rounding <= 0.02 * weights.variance) | ~is_judged).all()


class Rank(NamedTuple):
    """What a problem's Green's functions resolve, among the free parameters.

    Attributes:
        singular_values: Those of the Green's functions, with no weights or scales.
        data_null_space: What the data alone do not resolve.
        null_space: What neither the data nor the prior resolves.
    """

    singular_values: Array
    data_null_space: NullSpace
    null_space: NullSpace

    @classmethod
    def of(cls, problem: Problem) -> "Rank":
        """Find the null spaces, with the statistics freed of their units."""
        green, noise = problem.moments.green, problem.moments.green_noise
        known = problem.known
        scale = problem.row_scale().reshape(-1, 1)
        design = scale * green.reshape(len(scale), -1)
        if noise is not None:
            noise = scale[None] * noise.reshape(-1, *design.shape)
        data_null = null_space(design, known.free, noise)
        if known.prior is None:
            null = data_null
        else:
            null = null_space(design, known.free & ~known.has_prior, noise)
        unscaled = (green * problem.used[..., None]).reshape(design.shape)
        return cls(singular_values(unscaled, known.free), data_null, null)


class ReweightedFit(NamedTuple):
    """The result of `fit_reweighted`.

    Attributes:
        solution: The last of the fits.
        covariance: That of the parameters, each in the solution's unit.
        admissible: Parameters near the solution that make Q and R covariances.
        last_step: How far the last reweighting moved each parameter.
        rank: What the problem resolves.
        variance: The diagonal of R_eps, for the scaled statistics.
        is_precise: Whether rounding left the weights right to about one percent.
    """

    solution: Solution
    covariance: Float[Array, "parameter parameter"]
    admissible: Array
    last_step: Array
    rank: Rank
    variance: Rows
    is_precise: Bool[Array, ""]


class _Round(NamedTuple):
    """One fit, with its `weights` and the parameters that those `assumed`."""

    assumed: Array
    weights: Weights
    solution: Solution
    admissible: Array


def fit_reweighted(
    problem: Problem, sample: Rows, reweightings: int, non_negative: bool
) -> ReweightedFit:
    """Fit with equal weights, and then again, each time with those of the last fit."""
    rank = Rank.of(problem)
    equal_weights = Weights.equal(problem.row_scale(), problem.settings.full_weights)

    def fit_once(assumed: Array, is_first: Array) -> _Round:
        """Fit with the weights of the assumed parameters, or at first equal ones."""
        weights = lax.cond(is_first, lambda _: equal_weights, problem.weights, assumed)
        solution = solve(
            weights.whiten(problem.moments.green),
            weights.whiten(sample),
            problem.known,
            rank.null_space,
            bounded=problem.is_variance,
            enforce=non_negative,
        )
        return _Round(assumed, weights, solution, problem.admissible(solution))

    def advance(previous: _Round, is_first: Array) -> tuple[_Round, Array]:
        current = fit_once(previous.admissible, is_first)
        return current, current.solution.parameters

    # One loop serves every fit, so that it is compiled once.
    shapes = jax.eval_shape(fit_once, problem.known.fixed_values, True)
    start = jax.tree.map(jnp.zeros_like, shapes)
    last, history = lax.scan(advance, start, jnp.arange(reweightings + 1) == 0)
    return ReweightedFit(
        solution=last.solution,
        covariance=_parameter_covariance(
            problem, last.assumed, last.weights, last.solution
        ),
        admissible=last.admissible,
        last_step=history[-1] - history[-2],
        rank=rank,
        variance=last.weights.variance,
        is_precise=problem.is_precise(last.assumed, last.weights),
    )


def _parameter_covariance(
    problem: Problem, parameters: Array, weights: Weights, solution: Solution
) -> Array:
    """Return the covariance of the estimates, each in the solution's unit.

    With optimal weights it is (G' R_eps^-1 G + R_a^-1)^-1, where R_a is the prior's
    covariance. With any others it comes from the sandwich formula.
    """
    unit = solution.unit[None]
    gain = dot(weights.whiten(problem.moments.green) * unit, solution.inverse)
    if problem.settings.has_optimal_weights:
        covariance = dot(gain.T, gain)
    else:
        covariance = problem.moments.estimator_covariance(
            parameters, problem.std, weights.apply_transpose(gain)
        )
    if problem.known.prior is not None:
        prior_gain = dot(problem.known.prior * unit, solution.inverse)
        covariance += dot(prior_gain.T, prior_gain)
    return covariance


def expected_errors(problem: Problem, parameters: Array) -> tuple[Rank, Array]:
    """Return the rank, and the standard errors if the `parameters` are the truth."""
    rank = Rank.of(problem)
    weights = problem.weights(parameters)
    design = weights.whiten(problem.moments.green)
    any_target = design[:, 0]  # The errors do not depend on it.
    solution = solve(design, any_target, problem.known, rank.null_space)
    covariance = _parameter_covariance(problem, parameters, weights, solution)
    errors = standard_errors(covariance, solution.unit, rank.null_space)
    return rank, jnp.where(problem.is_precise(parameters, weights), errors, jnp.nan)
