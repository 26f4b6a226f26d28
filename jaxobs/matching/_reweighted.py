"""The fit itself: least squares, with weights from the model fitted just before.

Weights from the sample would favour statistics that happen to be small, and so bias
the variances low.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxobs._linalg import dot, root_or_zero
from jaxobs.matching._algebra import epsilon, nonzero
from jaxobs.matching._least_squares import Knowledge, Null, Solution, Weights, solve
from jaxobs.matching._resolution import null_space, singular_values
from jaxobs.matching._settings import Moments, Settings
from jaxobs.matching._system import System

Rows = Float[Array, "element statistic"]


class Problem(NamedTuple):
    settings: Settings
    system: System
    moments: Moments
    variances: Bool[Array, " parameter"]  # Those that cannot be negative.
    known: Knowledge
    used: Bool[Array, "element statistic"]
    size: Float[Array, " series"]  # Each series' variance, roughly.

    @property
    def std(self) -> Float[Array, " series"]:
        return jnp.sqrt(nonzero(self.size))

    def row_scale(self) -> Rows:
        """Factors that free the statistics of the data's units."""
        i, j = self.settings.statistics.elements
        return self.used / (self.std[i] * self.std[j])[:, None]

    def admissible(self, solution: Solution) -> Array:
        """Parameters that fit about as well, and for which Q and R are covariances.

        Merely raising a negative variance to zero would keep the excess in the others
        that it offsets, and overstate the errors several times.
        """
        parameters = solution.within_bounds
        share = self.moments.variance_green / nonzero(self.size)[:, None]
        floor = epsilon(share) ** 0.4 / nonzero(jnp.abs(share).max(axis=0))
        floor = jnp.where(self.known.free, floor, 0)
        found = jnp.where(self.variances, jnp.maximum(parameters, floor), parameters)
        sound = lax.cond(
            self.variances.all(), lambda _: True, self.system.admits, found
        )
        return jnp.where(sound | self.variances, found, 0)

    def weights(self, parameters: Array) -> Weights:
        blocks = self.moments.covariance(parameters, self.std, self.settings.whole)
        return Weights.of(blocks, self.row_scale())

    def is_precise(self, parameters: Array, weights: Weights) -> Bool[Array, ""]:
        """Return whether rounding leaves the weights right to about one percent."""
        i, j = self.settings.statistics.elements
        rounding = self.moments.rounding(*lax.stop_gradient((parameters, self.std)))
        is_lost = ~(rounding[i, None] <= 0.02 * weights.variance)
        return ~(is_lost & self.used & ((i == j) & (rounding[i] != 0))[:, None]).any()


class Rank(NamedTuple):
    singular_values: Array
    of_data: Null
    with_prior: Null

    @classmethod
    def of(cls, problem: Problem) -> "Rank":
        green, noise = problem.moments.green, problem.moments.green_noise
        known, scale = problem.known, problem.row_scale().reshape(-1, 1)
        design = scale * green.reshape(len(scale), -1)
        if noise is not None:
            noise = scale[None] * noise.reshape(-1, *design.shape)
        left = of_data = null_space(design, known.free, noise)
        if known.prior is not None:
            left = null_space(design, known.free & ~known.has_prior, noise)
        plain = (green * problem.used[..., None]).reshape(design.shape)
        return cls(singular_values(plain, known.free), of_data, left)


class Fitted(NamedTuple):
    solution: Solution
    covariance: Float[Array, "parameter parameter"]  # In the solution's units.
    admissible: Array
    last_step: Array
    rank: Rank
    variance: Rows  # The diagonal of R_eps, for the scaled statistics.
    is_precise: Bool[Array, ""]


def reweighted(
    problem: Problem, sample: Rows, rounds: int, non_negative: bool
) -> Fitted:
    green, known, rank = problem.moments.green, problem.known, Rank.of(problem)
    plain = Weights.diagonal(problem.row_scale(), problem.settings.whole)

    def refit(parameters: Array, first: Array) -> tuple[Array, tuple]:
        weights = lax.cond(first, lambda _: plain, problem.weights, parameters)
        rows = weights.whiten(green), weights.whiten(sample)
        found = solve(*rows, known, rank.with_prior, problem.variances, non_negative)
        return problem.admissible(found), (found, weights, parameters)

    def advance(state: tuple, first: Array) -> tuple[tuple, Array]:
        state = refit(state[0], first)
        return state, state[1][0].parameters

    # One loop serves every fit, so that it is compiled once.
    shapes = jax.eval_shape(refit, known.held, True)
    start = jax.tree.map(jnp.zeros_like, shapes)
    end, path = lax.scan(advance, start, jnp.arange(rounds + 1) == 0)
    admissible, (last, weights, assumed) = end
    covariance = uncertainty(problem, assumed, weights, last)
    return Fitted(
        last,
        covariance,
        admissible,
        path[-1] - path[-2],
        rank,
        weights.variance,
        problem.is_precise(assumed, weights),
    )


def uncertainty(
    problem: Problem, parameters: Array, weights: Weights, solution: Solution
) -> Array:
    """P_alpha: (G' R_eps^-1 G + R_alpha^-1)^-1, or else the sandwich.

    It is for each parameter in the solution's unit.
    """
    unit = solution.unit[None]
    gain = dot(weights.whiten(problem.moments.green) * unit, solution.inverse)
    if problem.settings.whole and not problem.settings.simulates:
        covariance = dot(gain.T, gain)
    else:
        covariance = problem.moments.spread(
            parameters, problem.std, weights.transpose(gain)
        )
    if problem.known.prior is not None:
        gain = dot(problem.known.prior * unit, solution.inverse)
        covariance += dot(gain.T, gain)
    return covariance


def planned(problem: Problem, parameters: Array) -> tuple[Rank, Array]:
    """The rank, and the standard errors if the `parameters` are the true ones."""
    rank, weights = Rank.of(problem), problem.weights(parameters)
    design = weights.whiten(problem.moments.green)
    solution = solve(design, design[:, 0], problem.known, rank.with_prior)
    covariance = uncertainty(problem, parameters, weights, solution)
    errors = standard_errors(covariance, solution.unit, rank.with_prior)
    return rank, jnp.where(problem.is_precise(parameters, weights), errors, jnp.nan)


def standard_errors(covariance: Array, unit: Array, null: Null) -> Array:
    return jnp.where(involved(null), jnp.inf, unit * root_or_zero(jnp.diag(covariance)))


def involved(null: Null) -> Array:
    return (null != 0).any(axis=0)


def dimension(null: Null) -> Array:
    return (null != 0).any(axis=1).sum()
