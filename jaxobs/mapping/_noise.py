"""The covariance R of a mapping model's noise, in which a site's rows share a part."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxobs.mapping._data import Data

# Each site has a noise level of its own, so the scatter of its samples says only so
# much about other sites. A row's scatter counts for at most these degrees of freedom.
_MOST_FREEDOM = 8.0
# The sites' levels vary about the usual one as a variance with these degrees would.
_SITE_FREEDOM = 4.0


class Noise(eqx.Module):
    """The matrix R, which is diagonal plus a constant in the block of each site.

    Attributes:
        precision: The inverse of R's diagonal part. It is 0 for a row that is not used.
        shared: The variance that a row shares with the others of its site.
        nominal: The diagonal part that a row would have with a weight of 1.
        within: The usual variance of the samples about the mean of their row.
        site: The number of each row's site.
    """

    precision: Float[Array, " obs"]
    shared: Float[Array, " obs"]
    nominal: Float[Array, " obs"]
    within: Float[Array, " obs"]
    site: Int[Array, " obs"]

    @property
    def shrinkage(self) -> Float[Array, " obs"]:
        """The share of a site's shared variance that is left, given its rows."""
        return 1 / (1 + self.shared * _site_sum(self.site, self.precision))

    @property
    def effective_precision(self) -> Float[Array, " obs"]:
        """The precision with which each row informs the fields.

        The rows of a site see the fields alike, so R acts on them as this diagonal.
        """
        return self.precision * self.shrinkage

    def unshared(self, residuals: Array) -> Float[Array, " obs"]:
        """Return the residuals less the best estimate of what their site shares."""
        weighted_sum = _site_sum(self.site, self.precision * residuals)
        return residuals - self.shared * self.shrinkage * weighted_sum

    def solve(self, residuals: Array) -> Float[Array, " obs"]:
        """Return R⁻¹ times the residuals."""
        return self.precision * self.unshared(residuals)

    def apply(self, weights: Array) -> Float[Array, " obs"]:
        """Return R times `weights`, which must be 0 in rows that are not used."""
        independent = weights / positive_or_one(self.precision)
        return independent + self.shared * _site_sum(self.site, weights)

    def log_det(self) -> Float[Array, ""]:
        """Return the log determinant of R, among the rows that are used."""
        of_diagonal = jnp.log(positive_or_one(self.precision))
        # Each site has one term, which is shared out among its rows.
        site_precision = _site_sum(self.site, self.precision)
        share_of_site = self.precision / positive_or_one(site_precision)
        return -(of_diagonal + share_of_site * jnp.log(self.shrinkage)).sum()


def make_noise(
    data: Data, variance: Array, site_share: Array, lone_offset_variance: Array
) -> Noise:
    """Return R, from the noise `variance` of one sample at each row.

    `lone_offset_variance` is that of an offset which a row shares with no other.
    """
    is_used = data.is_used
    rows_at_site = _site_sum(data.site, is_used * jnp.ones(is_used.size))
    total_at_site = _site_sum(data.site, is_used * variance)
    # A site's only row keeps the shared part to itself, so that its weight scales it.
    is_shared = rows_at_site > 1
    shared = is_shared * site_share * total_at_site / positive_or_one(rows_at_site)
    kept = ~is_shared * site_share * variance

    within = (1 - site_share) * variance
    nominal = _variance_of_samples(data, within) / data.count + kept
    nominal += lone_offset_variance + data.extra_noise
    precision = is_used / (nominal / data.weights + data.limit_noise)
    return Noise(precision, shared, nominal, within, data.site)


def noise_of_one_sample(data: Data, noise: Noise) -> Float[Array, " obs"]:
    """Return the nominal noise that each row would have, were it a single sample."""
    averaged_out = _variance_of_samples(data, noise.within) * (1 - 1 / data.count)
    return noise.nominal + averaged_out


def scatter_loss(data: Data, noise: Noise) -> Float[Array, ""]:
    """Return the negative log likelihood of the samples' scatter within their rows."""
    freedom = _scatter_freedom(data)
    squares = freedom * jnp.where(freedom > 0, data.scatter, 0) / noise.within
    misfit = (_SITE_FREEDOM + freedom) * jnp.log1p(squares / _SITE_FREEDOM)
    return (misfit + freedom * jnp.log(noise.within)).sum() / 2


def scatter_information(data: Data) -> Float[Array, " obs"]:
    """Return each row's Fisher information on the logarithm of `Noise.within`."""
    freedom = _scatter_freedom(data)
    return _SITE_FREEDOM * freedom / (2 * (_SITE_FREEDOM + freedom + 2))


def positive_or_one(values: Array) -> Array:
    """Replace values that are not positive by 1, so that it is safe to divide."""
    return jnp.where(values > 0, values, 1)


def _site_sum(site: Array, values: Array) -> Float[Array, " obs"]:
    """Return, for each row, the sum of some values over the rows of its site."""
    return jnp.zeros_like(values).at[site].add(values)[site]


def _variance_of_samples(data: Data, usual: Array) -> Float[Array, " obs"]:
    """Estimate the variance of a row's samples, from the `usual` one and their own."""
    freedom = jnp.where(jnp.isnan(data.limit), jnp.maximum(data.count - 1, 0), 0)
    return (_SITE_FREEDOM * usual + freedom * data.scatter) / (_SITE_FREEDOM + freedom)


def _scatter_freedom(data: Data) -> Float[Array, " obs"]:
    """Return the degrees of freedom with which each row's scatter informs a fit."""
    is_measured = data.is_used & jnp.isnan(data.limit)
    return is_measured * jnp.clip(data.count - 1, 0, _MOST_FREEDOM)
