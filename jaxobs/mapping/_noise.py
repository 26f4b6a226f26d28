"""The covariance R of a mapping model's noise, in which a site's rows share a part."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxobs.mapping._data import Data

# A site has a noise level of its own, so its samples say only so much of the others'.
# These are the most degrees of freedom that count, and those of the levels' own spread.
_MOST_FREEDOM, _SITE_FREEDOM = 8.0, 4.0


class Noise(eqx.Module):
    """R is diagonal, plus a constant in the block of each site.

    Attributes:
        precision: The inverse of R's diagonal part. It is 0 for a row that is not used.
        shared: The variance that a row shares with the others of its site.
        nominal: The diagonal part that a row would have with a weight of 1.
        within: The variance of the samples about the mean of their row.
    """

    precision: Float[Array, " obs"]
    shared: Float[Array, " obs"]
    nominal: Float[Array, " obs"]
    within: Float[Array, " obs"]
    site: Int[Array, " obs"]

    def site_sum(self, values: Array) -> Float[Array, " obs"]:
        return jnp.zeros_like(values).at[self.site].add(values)[self.site]

    @property
    def shrinkage(self) -> Float[Array, " obs"]:
        """What is left of a site's shared variance, once its rows are known."""
        return 1 / (1 + self.shared * self.site_sum(self.precision))

    def unshared(self, residuals: Array) -> Float[Array, " obs"]:
        """Return the residuals less the best estimate of what their site shares."""
        pull = self.site_sum(self.precision * residuals)
        return residuals - self.shared * self.shrinkage * pull

    def solve(self, residuals: Array) -> Float[Array, " obs"]:
        """Return R^-1 times the residuals."""
        return self.precision * self.unshared(residuals)

    def apply(self, weights: Array) -> Float[Array, " obs"]:
        """Return R times `weights`, which must be 0 in rows that are not used."""
        independent = weights / _or_one(self.precision)
        return independent + self.shared * self.site_sum(weights)

    def log_det(self) -> Float[Array, ""]:
        share_of_site = self.precision / _or_one(self.site_sum(self.precision))
        logs = jnp.log(_or_one(self.precision)) + share_of_site * jnp.log(
            self.shrinkage
        )
        return -logs.sum()


def noise_of(
    data: Data, variance: Array, site_share: Array, lone_offset: Array
) -> Noise:
    """Return R, from the noise `variance` of one sample at each row.

    `lone_offset` is the variance of an offset that a row shares with no other.
    """
    is_used: Bool[Array, " obs"] = data.is_used

    def site_sum(values: Array) -> Array:
        return jnp.zeros(values.size).at[data.site].add(is_used * values)[data.site]

    rows = site_sum(jnp.ones(is_used.size))
    within = (1 - site_share) * variance
    # A site's only row keeps the shared part to itself, so that its weight scales it.
    is_shared = rows > 1
    shared = is_shared * site_share * site_sum(variance) / _or_one(rows)
    nominal = (
        level_at_site(data, within) / data.count + ~is_shared * site_share * variance
    )
    nominal += lone_offset + data.extra_noise
    precision = is_used / (nominal / data.weights + data.limit_noise)
    return Noise(precision, shared, nominal, within, data.site)


def level_at_site(data: Data, within: Array) -> Float[Array, " obs"]:
    """Return the variance of a row's samples: between the usual one and their own."""
    freedom = jnp.where(jnp.isnan(data.limit), jnp.maximum(data.count - 1, 0), 0)
    return (_SITE_FREEDOM * within + freedom * data.scatter) / (_SITE_FREEDOM + freedom)


def scatter_loss(data: Data, noise: Noise) -> Float[Array, ""]:
    """Return the negative log likelihood of the samples' scatter within their rows."""
    freedom = _freedom(data)
    squares = freedom * jnp.where(freedom > 0, data.scatter, 0) / noise.within
    tail = (_SITE_FREEDOM + freedom) * jnp.log1p(squares / _SITE_FREEDOM)
    return (tail + freedom * jnp.log(noise.within)).sum() / 2


def scatter_information(data: Data) -> Float[Array, " obs"]:
    """Return each row's Fisher information on the logarithm of `Noise.within`."""
    freedom = _freedom(data)
    return _SITE_FREEDOM * freedom / (2 * (_SITE_FREEDOM + freedom + 2))


def _freedom(data: Data) -> Float[Array, " obs"]:
    is_measured = data.is_used & jnp.isnan(data.limit)
    return is_measured * jnp.clip(data.count - 1, 0, _MOST_FREEDOM)


def _or_one(values: Array) -> Array:
    return jnp.where(values > 0, values, 1)
