"""The fit itself: least squares, with weights from the model fitted just before.

Weights from the sample would favour statistics that happen to be small, and so bias
the variances low.
"""

from typing import NamedTuple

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

    def scaled(self, values: Array) -> Array:
        """(..., element, statistic, any) as (..., row, any), free of the data's units."""
        i, j = self.settings.statistics.elements
        std = lax.stop_gradient(jnp.sqrt(nonzero(self.size)))
        values = values * jnp.broadcast_to(
            (self.used / (std[i] * std[j])[:, None])[..., None], values.shape
        )
        return values.reshape(*values.shape[:-3], -1, values.shape[-1])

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
        blocks = self.moments.covariance(parameters, self.settings.whole)
        return Weights.of(blocks, self.used)


class Rank(NamedTuple):
    singular_values: Array
    of_data: Null
    with_prior: Null

    @classmethod
    def of(cls, problem: Problem) -> "Rank":
        green, noise, known = (
            problem.moments.green,
            problem.moments.green_noise,
            problem.known,
        )
        design = problem.scaled(green)
        noise = None if noise is None else problem.scaled(noise)
        left = of_data = null_space(design, known.free, noise)
        if known.prior is not None:
            left = null_space(design, known.free & ~known.has_prior, noise)
        plain = (green * problem.used[..., None]).reshape(design.shape)
        return cls(singular_values(plain, known.free), of_data, left)


class Fitted(NamedTuple):
    solution: Solution
    covariance: Float[Array, "parameter parameter"]
    admissible: Array
    last_step: Array
    rank: Rank
    variance: Rows  # The diagonal of R_eps.


def reweighted(
    problem: Problem, sample: Rows, rounds: int, non_negative: bool
) -> Fitted:
    green, known, rank = problem.moments.green, problem.known, Rank.of(problem)

    def solved(design: Array, target: Array) -> Solution:
        null, bounded = rank.with_prior, problem.variances
        return solve(design, target, known, null, bounded, non_negative)

    def refit(_: int, state: tuple) -> tuple[Solution, Weights, Solution]:
        weights = problem.weights(problem.admissible(state[0]))
        return solved(weights.whiten(green), weights.whiten(sample)), weights, state[0]

    first = solved(problem.scaled(green), problem.scaled(sample[..., None])[:, 0])
    blocks = 1 if problem.settings.whole else len(sample)
    unset = Weights(
        jnp.zeros((blocks, *[sample.size // blocks] * 2), sample.dtype), sample
    )
    last, weights, before = lax.fori_loop(0, rounds, refit, (first, unset, first))
    return Fitted(
        last,
        uncertainty(problem, problem.admissible(before), weights, last),
        problem.admissible(last),
        last.parameters - before.parameters,
        rank,
        weights.variance,
    )


def uncertainty(
    problem: Problem, parameters: Array, weights: Weights, solution: Solution
) -> Array:
    """P_alpha: (G' R_eps^-1 G + R_alpha^-1)^-1, or else the sandwich."""
    gain = dot(weights.whiten(problem.moments.green), solution.inverse)
    if problem.settings.whole and not problem.settings.simulates:
        covariance = dot(gain.T, gain)
    else:
        covariance = problem.moments.spread(parameters, weights.transpose(gain))
    if problem.known.prior is not None:
        gain = dot(problem.known.prior, solution.inverse)
        covariance += dot(gain.T, gain)
    return covariance


def planned(problem: Problem, parameters: Array) -> tuple[Rank, Array]:
    """The rank, and P_alpha if the `parameters` are the true ones."""
    rank, weights = Rank.of(problem), problem.weights(parameters)
    design = weights.whiten(problem.moments.green)
    solution = solve(design, design[:, 0], problem.known, rank.with_prior)
    return rank, uncertainty(problem, parameters, weights, solution)


def standard_errors(covariance: Array, null: Null) -> Array:
    return jnp.where(involved(null), jnp.inf, root_or_zero(jnp.diag(covariance)))


def involved(null: Null) -> Array:
    return (null != 0).any(axis=0)


def dimension(null: Null) -> Array:
    return (null != 0).any(axis=1).sum()
