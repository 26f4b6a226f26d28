"""An analysis, and what follows from it (Beckers et al. 2014, eq. 6-8 and 14-17)."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxobs._checks import known_false
from jaxobs._jit import jit
from jaxobs._linalg import cholesky
from jaxobs._stats import Estimate, normal_estimate
from jaxobs.covariance import Diva
from jaxobs.covariance._factorised import Factorised
from jaxobs.geometry import Grid, Interpolation, Status


class PointValues(NamedTuple):
    """The increment and its error variance at points; NaN on land or outside."""

    increment: Float[Array, " point"]
    error_variance: Float[Array, " point"]


class CrossValidation(NamedTuple):
    """How each observation compares with all the others; NaN for those not used.

    Attributes:
        influence: A = diag(HK), its weight in the analysis at its own place (eq. 15).
        residual: Its departure from the analysis made without it, (d - Hx) / (1 - A).
        variance: The variance that residual should have, R / (1 - A).
        outlier_score: The residual in standard deviations, with its sign (eq. 17).
    """

    influence: Float[Array, " obs"]
    residual: Float[Array, " obs"]
    variance: Float[Array, " obs"]
    outlier_score: Float[Array, " obs"]


class Analysis(eqx.Module):
    """The result of `analyse`. Fields are NaN on land.

    Attributes:
        increment: The analysis minus the background, on the grid.
        status: Each observation's `geometry.Status`.
        covariance: The analysis error covariance P, as an operator.
    """

    increment: Float[Array, "*grid"]
    status: Int[Array, " obs"]
    covariance: Factorised = eqx.field(repr=False)
    _B: Diva = eqx.field(repr=False)
    _H: Interpolation = eqx.field(repr=False)
    _departures: Float[Array, " obs"] = eqx.field(repr=False)
    _noise: Float[Array, " obs"] = eqx.field(repr=False)

    @property
    def count(self) -> Int[Array, ""]:
        """The number of observations used."""
        return (self.status == Status.USED).sum(axis=-1)

    @property
    def valid(self) -> Bool[Array, ""]:
        """False if a parameter was unusable, so that the result is NaN."""
        finite = jnp.isfinite(self._departures).all(axis=-1)
        return finite & self.covariance.factor.is_sound()

    def error_variance(self) -> Float[Array, "*grid"]:
        """The exact diagonal of P, for about the cost of the analysis."""
        return self._if_valid(self.covariance.diagonal())

    def background_variance(self) -> Float[Array, "*grid"]:
        """The diagonal of B, which near coasts exceeds the open-water variance."""
        return self._B.diagonal()

    def relative_error_variance(self) -> Float[Array, "*grid"]:
        """diag P / diag B: 0 where the field is known, and 1 where data say nothing."""
        sea = self._B.grid.mask
        background = jnp.where(sea, self.background_variance(), 1)
        return jnp.where(
            sea, jnp.where(sea, self.error_variance(), 0) / background, jnp.nan
        )

    def masked(self, threshold: float = 0.5) -> Float[Array, "*grid"]:
        """The increment, NaN where the relative error variance exceeds `threshold`."""
        known = is_known(self.relative_error_variance(), threshold)
        return jnp.where(known, self.increment, jnp.nan)

    def at(self, H: Interpolation) -> PointValues:
        """The increment and its exact error variance at the points of any `H`."""
        check_interpolation(self._B.grid, H)
        reached = (H.status == Status.USED) & stays_at_sea(self._B.grid, H)
        variance = self._if_valid(self.covariance.diagonal_at(H.rows))
        return PointValues(
            H.apply(self.increment), jnp.where(reached, variance, jnp.nan)
        )

    def cross_validation(self) -> CrossValidation:
        """Leave each observation out in turn, with no further analysis."""
        return _leave_one_out(self, self.covariance.diagonal_at(self._H.rows))

    def log_likelihood(self) -> Float[Array, ""]:
        """The log density of the departures used, under N(0, H B H' + R)."""
        posterior = self.covariance.factor
        prior = cholesky(posterior.plan, posterior.terms[:-1])
        return _log_likelihood(self, posterior.log_det() - prior.log_det())

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        """Increments drawn from the posterior, along leading axes of that `shape`."""
        draws = self.covariance.sample(key, shape)
        return draws + jnp.broadcast_to(self.increment, draws.shape)

    def area_mean(self, region: ArrayLike | None = None) -> Estimate:
        """The increment's mean over the sea, with its error, correlations included.

        `region` is a mask or a field of weights; cell areas are allowed for.
        """
        grid = self._B.grid
        region = jnp.ones(grid.shape) if region is None else jnp.asarray(region)
        if region.shape != grid.shape:
            raise ValueError(f"`region` needs shape {grid.shape}, got {region.shape}.")
        weights = jnp.where(grid.mask, region, 0) * grid.frame.cell_sizes()
        total = weights.sum()
        if known_false(total > 0):
            raise ValueError("`region` must cover some sea, with finite weights.")
        weights /= jnp.where(total > 0, total, 1)

        def mean(field: Array) -> Array:
            return (weights * jnp.where(grid.mask, field, 0)).sum()

        variance = jnp.where(total > 0, mean(self.covariance.apply(weights)), 1)
        value, deviation = (
            jnp.where((total > 0) & self.valid, x, jnp.nan)
            for x in (mean(self.increment), jnp.sqrt(variance))
        )
        return normal_estimate(value, deviation, self.count)

    def _if_valid(self, values: Array) -> Array:
        return jnp.where(self.valid, values, jnp.nan)

    def _misfit(self) -> Float[Array, " obs"]:
        """d - H x, and zero for observations not used."""
        analysed = self._H.apply(self.increment)
        return jnp.where(self.status == Status.USED, self._departures - analysed, 0)


def is_known(relative_error_variance: ArrayLike, threshold: float = 0.5) -> Array:
    # One datum as noisy as the field gives exactly a half, give or take rounding.
    return jnp.less_equal(relative_error_variance, threshold + 1e-6)


@jit
def _leave_one_out(result: Analysis, error_variance: Array) -> CrossValidation:
    used = result.status == Status.USED
    influence = jnp.where(used, error_variance, 0) / result._noise
    residual = result._misfit() / (1 - influence)
    variance = result._noise / (1 - influence)
    fields = influence, residual, variance, residual / jnp.sqrt(variance)
    return CrossValidation(
        *(jnp.where(used & result.valid, f, jnp.nan) for f in fields)
    )


@jit
def _log_likelihood(result: Analysis, log_det_ratio: Array) -> Array:
    # det(H B H' + R) = det R det P^-1 / det B^-1; (H B H' + R)^-1 d = R^-1 (d - Hx).
    noise = result._noise
    each = jnp.log(2 * math.pi * noise) + result._departures * result._misfit() / noise
    return -(jnp.where(result.status == Status.USED, each, 0).sum() + log_det_ratio) / 2


def check_interpolation(grid: Grid, H: Interpolation) -> None:
    if not isinstance(H, Interpolation):
        raise TypeError(
            f"`H` must come from `grid.interpolation(...)`, got {type(H).__name__}."
        )
    if H.frame != grid.frame or known_false(stays_at_sea(grid, H)):
        raise ValueError(
            "`H` was made on another grid or mask than `B`. Make both from the same."
        )


@jit
def stays_at_sea(grid: Grid, H: Interpolation) -> Bool[Array, ""]:
    return (H.rows.gather(grid.mask.ravel()) | (H.rows.coefficients == 0)).all()
