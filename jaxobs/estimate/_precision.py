"""How precise Karspeck's estimate is, and what it would take to be more so."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import as_floats, require
from jaxobs._linalg import dot
from jaxobs._stats import ratio, safe_root


class KarspeckPrecision(NamedTuple):
    """The precision of Karspeck's estimate F, and the terms that it is made of.

    `karspeck_precision` gives it for a planned sample, with the formula, and `karspeck`
    gives it for a real one. R and S are the covariances of the observation errors and
    of the ensemble, between n observations. The properties `standard_error`, `terms`
    and `shares` are derived from these fields.

    Attributes:
        noise_square: tr(R R) / n, over the square of `unit`.
        product: tr(R S) / n, over the square of `unit`.
        spread_square: tr(S S) / n, over the square of `unit`.
        effective_count: The number of independent model errors that the n are worth
            (Karspeck 2016, eq. 11).
        count: The number of observations n.
        members: The ensemble's size.
        unit: A variance near those of R and S, which keeps the traces within the range
            of float32.

    Examples:
        With a large ensemble and equal variances, half of F's variance is due to the
        product of the two errors.

        >>> from jaxobs import estimate
        >>> plan = estimate.karspeck_precision(1.0, 1.0, members=1000, count=200)
        >>> print(f"{plan.standard_error:.2f}", plan.shares.round(2))
        0.20 [0.25 0.5  0.25]
    """

    noise_square: Array
    product: Array
    spread_square: Array
    effective_count: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    members: Array
    unit: Array | float = 1.0

    @property
    def terms(self) -> Float[Array, "*group 3"]:
        """The variance of F in three parts, along a last axis.

        They are due to the observation error, to both errors, and to the model's.
        """
        unit = jnp.broadcast_to(self.unit, self._scaled_terms.shape[:-1])
        return self._scaled_terms * unit[..., None] ** 2

    @property
    def _scaled_terms(self) -> Float[Array, "*group 3"]:
        """The three `terms`, over the square of `unit`."""
        c = 1 + 1 / self.members
        model_part = c**2 / (1 - 1 / self.members) * self.spread_square
        cross_part = 2 * c * self.product
        parts = jnp.broadcast_arrays(self.noise_square, cross_part, model_part)
        return jnp.stack([ratio(2 * part, self.count) for part in parts], axis=-1)

    @property
    def shares(self) -> Float[Array, "*group 3"]:
        """The three `terms`, as shares of their sum."""
        return self._scaled_terms / self._scaled_terms.sum(axis=-1, keepdims=True)

    @property
    def standard_error(self) -> Array:
        """The standard deviation of F, which is the root of the sum of the `terms`."""
        variance = self._scaled_terms.sum(axis=-1)
        return jnp.where(jnp.isnan(variance), jnp.nan, safe_root(variance) * self.unit)

    def observations_for(self, standard_error: ArrayLike) -> Array:
        """Return how many observations would give F a wanted standard error.

        Args:
            standard_error: The wanted standard error, in the units of a variance.

        Returns:
            The number of observations, in a longer record of the same density.
        """
        return jnp.ceil(self.count * (self.standard_error / standard_error) ** 2)

    def members_for(self, standard_error: ArrayLike) -> Array:
        """Return how many members would give F a wanted standard error.

        Args:
            standard_error: The wanted standard error, in the units of a variance.

        Returns:
            The ensemble's size, which is 2 or more. It is infinite if only more
            observations can give that error.
        """
        cross = 2 * self.product
        spread = self.spread_square
        wanted = (standard_error / jnp.asarray(self.unit)) ** 2
        # This much of the wanted variance is left over by an infinite ensemble.
        room = self.count * wanted / 2 - self.noise_square - cross - spread
        # The size k is the larger root of
        # room k (k - 1) = cross (k - 1) + spread (3 k + 1).
        linear = room + cross + 3 * spread
        discriminant = linear**2 - 4 * room * (cross - spread)
        root = (linear + safe_root(discriminant)) / (2 * room)
        return jnp.where(room <= 0, jnp.inf, jnp.maximum(jnp.ceil(root), 2))


def karspeck_precision(
    noise: ArrayLike | list,
    spread: ArrayLike | list,
    *,
    members: ArrayLike,
    count: ArrayLike | None = None,
    autocorrelation: ArrayLike | list | None = None,
    mean_square_correlation: ArrayLike | None = None,
) -> KarspeckPrecision:
    """Return the precision to expect of `karspeck`, before any data exist.

    Use it to plan how many observations and members an estimate F needs. The variance
    of F has three terms (Karspeck 2016, eq. 10-13 and A8):

        Var F = 2 / n² (tr(R R) + 2 c tr(R S) + c² k / (k - 1) tr(S S))

    where R and S are the covariances of the observation errors and of the ensemble
    between the n observations, k is the ensemble's size, and c = (k + 1) / k.

    Give the ensemble's correlations at most once: in a matrix `spread`, or beside a
    single variance as `autocorrelation` or `mean_square_correlation`. By default there
    are none.

    Args:
        noise: The observation error variance R: a number, one for each observation with
            shape (n,), or a covariance matrix with shape (n, n).
        spread: The ensemble's variance S, in any of the same forms.
        members: The ensemble's size k, which is 2 or more.
        count: The number of observations n. Give it if, and only if, `noise` and
            `spread` are both numbers.
        autocorrelation: The ensemble's correlation at lags 1, 2, ... of regular
            sampling (eq. 12).
        mean_square_correlation: The mean of the ensemble's squared correlations, over
            all distinct pairs of observations (eq. 13).

    Returns:
        The standard error of F and its terms, with methods that say what a smaller one
        would take.

    Examples:
        Correlations make these 100 observations worth 60.

        >>> import numpy as np
        >>> from jaxobs import estimate
        >>> lags = 0.5 ** np.arange(1, 100)
        >>> plan = estimate.karspeck_precision(
        ...     5, 4, members=30, count=100, autocorrelation=lags
        ... )
        >>> print(f"{plan.standard_error**2:.4f} {plan.effective_count:.1f}")
        1.9126 60.3
        >>> print(plan.observations_for(0.5), plan.members_for(1.4))
        766.0 20.0
    """
    R = as_floats(noise)
    S = as_floats(spread)
    # In this unit, the squares of variances stay within the range of float32.
    largest = stop_gradient(jnp.maximum(jnp.abs(R).max(), jnp.abs(S).max()))
    unit = jnp.where(largest > 0, largest, 1)
    R = R / unit
    S = S / unit

    sizes = {*R.shape, *S.shape}
    sizes_needed = 1 if count is None else 0
    if max(R.ndim, S.ndim) > 2 or len(sizes) != sizes_needed:
        raise ValueError(
            "`noise` and `spread` must be numbers, with a `count`, or have shape (n,) "
            f"or (n, n), with none; got {R.shape}, {S.shape} and count={count}."
        )
    n = jnp.asarray(sizes.pop() if sizes else count, S.dtype)
    r = _variances_of(R)
    s = _variances_of(S)
    ways_given = [
        S.ndim > 0,
        autocorrelation is not None,
        mean_square_correlation is not None,
    ]
    require(
        {
            "Give the ensemble's correlations once: as a matrix, or beside a single "
            "variance as `autocorrelation` or `mean_square_correlation`.": (
                sum(ways_given) <= 1
            ),
            "`members` must be 2 or more.": jnp.asarray(members) >= 2,
            "`count` must be positive.": n > 0,
            "Variances must not be negative.": (r >= 0).all() & (s >= 0).all(),
        }
    )

    def mean_trace(a: Array, b: Array) -> Array:
        """Return tr(a b) / n. Correlations count only if both are matrices."""
        if a.ndim == b.ndim == 2:
            return (a * b).sum() / n
        return (_variances_of(a) * _variances_of(b)).mean()

    overlap = _squared_correlations(n, autocorrelation, mean_square_correlation)
    spread_square = (1 + overlap) * mean_trace(S, S)
    return KarspeckPrecision(
        noise_square=mean_trace(R, R),
        product=mean_trace(R, S),
        spread_square=spread_square,
        effective_count=jnp.where(
            spread_square > 0, n * ratio((s * s).mean(), spread_square), n
        ),
        count=n,
        members=jnp.asarray(members, n.dtype),
        unit=unit,
    )


def _variances_of(covariance: Array) -> Array:
    """Return a matrix's diagonal. A number or a vector is returned as it is."""
    return covariance.diagonal() if covariance.ndim == 2 else covariance


def _squared_correlations(
    n: Array,
    autocorrelation: ArrayLike | list | None,
    mean_square_correlation: ArrayLike | None,
) -> Array | float:
    """Return an observation's mean sum of squared correlations with the others."""
    if autocorrelation is not None:
        rho = jnp.ravel(jnp.asarray(autocorrelation)) * 1.0
        require({"`autocorrelation` must lie between -1 and 1.": jnp.abs(rho) <= 1})
        lags = jnp.arange(1, rho.size + 1, dtype=n.dtype)
        pairs_at_lag = jnp.maximum(jnp.subtract.outer(n, lags), 0)
        return 2 * dot(pairs_at_lag, rho**2) / n
    if mean_square_correlation is not None:
        mean = jnp.asarray(mean_square_correlation)
        require(
            {"`mean_square_correlation` must be 0 to 1.": (mean >= 0) & (mean <= 1)}
        )
        return (n - 1) * mean
    return 0.0
