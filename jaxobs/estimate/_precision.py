"""How precise Karspeck's estimate is, and what it would take to be more so."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import as_floats, require
from jaxobs._linalg import dot
from jaxobs._stats import ratio, safe_root


class Precision(NamedTuple):
    """Karspeck's eq. 10, for observation and model error covariances R and S."""

    noise_square: Array  # tr(R R) / n
    product: Array  # tr(R S) / n
    spread_square: Array  # tr(S S) / n
    effective_count: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    members: Array
    unit: Array | float = 1.0  # The variance in whose square the traces are given.

    @property
    def terms(self) -> Float[Array, "*group 3"]:
        """Var F due to the observation error, to both errors, and to the model's."""
        unit = jnp.broadcast_to(self.unit, self._terms.shape[:-1])
        return self._terms * unit[..., None] ** 2

    @property
    def _terms(self) -> Float[Array, "*group 3"]:
        c = 1 + 1 / self.members
        last = c**2 / (1 - 1 / self.members) * self.spread_square
        parts = jnp.broadcast_arrays(self.noise_square, 2 * c * self.product, last)
        return jnp.stack([ratio(2 * part, self.count) for part in parts], axis=-1)

    @property
    def shares(self) -> Float[Array, "*group 3"]:
        return self._terms / self._terms.sum(axis=-1, keepdims=True)

    @property
    def standard_error(self) -> Array:
        variance = self._terms.sum(axis=-1)
        return jnp.where(jnp.isnan(variance), jnp.nan, safe_root(variance) * self.unit)

    def observations_for(self, standard_error: ArrayLike) -> Array:
        """How many give that, in a longer record of the same density."""
        return jnp.ceil(self.count * (self.standard_error / standard_error) ** 2)

    def members_for(self, standard_error: ArrayLike) -> Array:
        """How many give that. Infinite if only more observations can."""
        cross, own = 2 * self.product, self.spread_square
        wanted = (standard_error / jnp.asarray(self.unit)) ** 2
        room = self.count * wanted / 2 - self.noise_square - cross - own
        # The larger root of room k (k - 1) = cross (k - 1) + own (3 k + 1).
        linear = room + cross + 3 * own
        root = (linear + safe_root(linear**2 - 4 * room * (cross - own))) / (2 * room)
        return jnp.where(room <= 0, jnp.inf, jnp.maximum(jnp.ceil(root), 2))


def karspeck_precision(
    noise: ArrayLike | list,
    spread: ArrayLike | list,
    *,
    members: ArrayLike,
    count: ArrayLike | None = None,
    autocorrelation: ArrayLike | list | None = None,
    mean_square_correlation: ArrayLike | None = None,
) -> Precision:
    """The precision to expect of `karspeck`, before any data exist (eq. 10-13, A8).

    Args:
        noise, spread: The variances of the observation error and of the ensemble: each
            a number, one for each observation, or a covariance matrix.
        members: The ensemble's size.
        count: The number of observations, if neither of the two shows it.
        autocorrelation: The ensemble's, at lags 1, 2, ... of regular sampling (eq. 12).
        mean_square_correlation: The ensemble's, over all distinct pairs (eq. 13).

    >>> lags = 0.5 ** jnp.arange(1, 100)
    >>> plan = karspeck_precision(5, 4, members=30, count=100, autocorrelation=lags)
    >>> print(f"{plan.standard_error**2:.4f} {plan.effective_count:.1f}")
    1.9126 60.3
    >>> print(plan.observations_for(0.5), plan.members_for(1.4))
    766.0 20.0
    """
    R, S = as_floats(noise), as_floats(spread)
    # In this unit, the squares of variances stay within the range of float32.
    largest = stop_gradient(jnp.maximum(jnp.abs(R).max(), jnp.abs(S).max()))
    unit = jnp.where(largest > 0, largest, 1)
    R, S = R / unit, S / unit
    sizes = {*R.shape, *S.shape}
    if max(R.ndim, S.ndim) > 2 or len(sizes) + (count is not None) != 1:
        raise ValueError(
            "`noise` and `spread` must be numbers, with a `count`, or have shape (n,) "
            f"or (n, n), with none; got {R.shape}, {S.shape} and count={count}."
        )
    n = jnp.asarray(sizes.pop() if sizes else count, S.dtype)
    r, s = (x.diagonal() if x.ndim == 2 else x for x in (R, S))
    correlations = [x is not None for x in (autocorrelation, mean_square_correlation)]
    require(
        {
            "Give the ensemble's correlations once: as a matrix, or beside a single "
            "variance as `autocorrelation` or `mean_square_correlation`.": (
                sum(correlations) + (S.ndim > 0) <= 1
            ),
            "`members` must be 2 or more.": jnp.asarray(members) >= 2,
            "`count` must be positive.": n > 0,
            "Variances must not be negative.": (r >= 0).all() & (s >= 0).all(),
        }
    )

    def trace(a: Array, b: Array, diagonals: Array) -> Array:
        return (a * b).sum() / n if a.ndim == b.ndim == 2 else diagonals.mean()

    beta = 0.0
    if autocorrelation is not None:
        rho = jnp.ravel(jnp.asarray(autocorrelation)) * 1.0
        require({"`autocorrelation` must lie between -1 and 1.": jnp.abs(rho) <= 1})
        lags = jnp.arange(1, rho.size + 1, dtype=n.dtype)
        beta = 2 * dot(jnp.maximum(jnp.subtract.outer(n, lags), 0), rho**2) / n
    elif mean_square_correlation is not None:
        mean = jnp.asarray(mean_square_correlation)
        require(
            {"`mean_square_correlation` must be 0 to 1.": (mean >= 0) & (mean <= 1)}
        )
        beta = (n - 1) * mean
    square = (1 + beta) * trace(S, S, s * s)
    effective = jnp.where(square > 0, n * ratio((s * s).mean(), square), n)
    k = jnp.asarray(members, n.dtype)
    traces = trace(R, R, r * r), trace(R, S, r * s), square
    return Precision(*traces, effective, n, k, unit)
