"""The method of Hollingsworth and Lönnberg between an instrument's channels.

A *report* is the set of channels that the instrument measured at one place and time.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import as_floats, shaped
from jaxobs._jit import jit
from jaxobs._linalg import dot
from jaxobs._memory import require_bytes
from jaxobs._stats import Moments, Scatter, moments, ratio, safe_root
from jaxobs.covariance._correlation import Correlation, as_correlation
from jaxobs.estimate._binned import has_position
from jaxobs.estimate._curve_fit import Curve, best_amplitudes, fit_curve
from jaxobs.estimate._results import (
    CovarianceEstimate,
    with_interval,
    with_matrix_flags,
)
from jaxobs.geometry import Pairs
from jaxobs.geometry._pairs import neighbour_sums


class HollingsworthLonnbergMatrices(NamedTuple):
    """The result of `hollingsworth_lonnberg_matrix`.

    Attributes:
        observation: The observation error covariance R, with shape (channel, channel).
        background: The background error covariance HBH', with the same shape.
        length: The one correlation length that was fitted to all the channels, in the
            units of the distances.

    Examples:
        These two channels are simulated. Their backgrounds share an error of variance
        1, and their observation errors are independent.

        >>> import numpy as np
        >>> from jaxobs import estimate, geometry
        >>> rng, x = np.random.default_rng(0), np.arange(1000.0)
        >>> B = np.exp(-abs(x[:, None] - x) / 4)
        >>> shared = np.linalg.cholesky(B) @ rng.normal(size=(1000, 1))
        >>> departures = shared + rng.normal(size=(1000, 2)) * [1, 2]
        >>> pairs = geometry.Pairs(x, edges=np.arange(0.5, 9))
        >>> matrices = estimate.hollingsworth_lonnberg_matrix(pairs, departures)
        >>> print(f"{matrices.background.covariance[0, 1]:.0f}")
        1
    """

    observation: CovarianceEstimate
    background: CovarianceEstimate
    length: Float[Array, ""]


class BinnedChannels(NamedTuple):
    """Sums over pairs of reports, by bin. The first bin pairs each with itself.

    Attributes:
        parts: The moments of each channel at one end of a pair with each channel at the
            other, with shape (bin, channel, channel).
        count: The number of pairs of reports.
        distances: The sum of their distances.
    """

    parts: Moments
    count: Float[Array, " bin"]  # pyright: ignore[reportIncompatibleMethodOverride]
    distances: Float[Array, " bin"]


def hollingsworth_lonnberg_matrix(
    pairs: Pairs,
    departures: Float[ArrayLike, "report channel"],
    *,
    correlation: str | Correlation = "exponential",
    weights: Float[ArrayLike, " bin"] | None = None,
    remove_mean: bool = False,
) -> HollingsworthLonnbergMatrices:
    """Split the covariance of O-B between channels into R and HBH'.

    This is `hollingsworth_lonnberg` for every two channels i and j of an instrument:

        Cᵢⱼ(r) ≈ Sᵢⱼ c(r / L) for r > 0,    HBH' = S,    R = C(0) - S

    where Cᵢⱼ(r) is the covariance of their O-B at the distance r, c is a correlation
    function, and the matrix S and the length L are fitted. All entries share one
    length, because with one each the matrix comes out indefinite. The intervals hold
    that length fixed, and take pairs as independent.

    Args:
        pairs: The reports' positions, and the bins of distance. A report is the set of
            channels that were measured at one place and time.
        departures: O-B, with shape (report, channel). NaN means missing.
        correlation: The model for c, as a name that `covariance.correlation` takes or
            as a function.
        weights: Each bin's weight in the least squares, with shape (bin,). By default
            it is the bin's number of pairs.
        remove_mean: Whether to take each channel's mean from its departures first.

    Returns:
        The two matrices, and the length.

    Examples:
        These two channels are simulated. Their backgrounds share an error of variance
        1, and their independent observation errors have variances of 1 and 4.

        >>> import numpy as np
        >>> from jaxobs import estimate, geometry
        >>> rng, x = np.random.default_rng(0), np.arange(1000.0)
        >>> B = np.exp(-abs(x[:, None] - x) / 4)
        >>> shared = np.linalg.cholesky(B) @ rng.normal(size=(1000, 1))
        >>> departures = shared + rng.normal(size=(1000, 2)) * [1, 2]
        >>> pairs = geometry.Pairs(x, edges=np.arange(0.5, 9))
        >>> R = estimate.hollingsworth_lonnberg_matrix(pairs, departures).observation
        >>> print(np.round(R.covariance).astype(int).tolist())
        [[1, 0], [0, 4]]
    """
    departures = as_floats(departures)
    if departures.ndim != 2 or len(departures) != pairs.size:
        raise ValueError(
            f"`departures` needs shape ({pairs.size}, channel), got {departures.shape}."
        )
    if weights is not None:
        weights = shaped("weights", weights, (pairs.edges.size - 1,))
    needed = 48 * departures.size * pairs.edges.size
    require_bytes(needed, "Pairing so many reports and channels", "Thin the reports.")
    binned = bin_channels(pairs, departures)
    return fit_channel_bins(binned, weights, as_correlation(correlation), remove_mean)


@jit
def bin_channels(pairs: Pairs, departures: Array) -> BinnedChannels:
    """Sum the products of every two channels over each bin's pairs of reports."""
    values, present, origin = moments.centred(
        jnp.where(has_position(pairs)[:, None], departures, jnp.nan)
    )
    # A report's features are its values, a 1 for each that is known, and a 1 if any is.
    # The sums over its partners have those columns, and then the distance.
    features = jnp.hstack([values, present, present.max(axis=1, keepdims=True)])
    value_columns = slice(len(origin))
    known_columns = slice(len(origin), -1)
    with_itself = jnp.pad(features, ((0, 0), (0, 1)))[:, None]
    partners = jnp.concatenate([with_itself, neighbour_sums(pairs, features)], axis=1)
    sums = jnp.einsum("pf,pbg->bfg", features, partners, precision="highest")
    products, distances = sums[:, :, :-1], sums[:, :, -1]

    both_ways = (products + products.mT) / 2
    parts = moments.from_sums(
        size=both_ways[:, known_columns, known_columns],
        sum_a=both_ways[:, value_columns, known_columns],
        sum_b=both_ways[:, known_columns, value_columns],
        sum_ab=both_ways[:, value_columns, value_columns],
        origin_a=origin[:, None],
        origin_b=origin[None],
    )
    return BinnedChannels(parts, products[:, -1, -1], distances[:, -1])


@functools.partial(jax.jit, static_argnums=(2, 3))
def fit_channel_bins(
    binned: BinnedChannels, weights: Array | None, model: Correlation, remove_mean: bool
) -> HollingsworthLonnbergMatrices:
    """Fit a length to the channels' own covariances, and then every amplitude."""
    parts, count = binned.parts, binned.count
    if remove_mean:
        mean = jnp.diag(parts.mean_a[0])
        sums = parts.products_about(mean[None, :, None], mean[None, None])
    else:
        sums = parts.products_about(0.0, 0.0)
    covariance = ratio(sums, parts.size)
    # As correlations, none of their squares leaves the range of float32.
    std = jax.lax.stop_gradient(safe_root(jnp.diag(covariance[0])))
    unit = jnp.outer(std, std)
    covariance = ratio(covariance, unit[None])

    weights = jnp.where(count[1:] > 0, count[1:] if weights is None else weights, 0)
    distance = ratio(binned.distances, count)
    curve = Curve(jnp.array(0), distance, count, (model,), remove_mean)
    diagonal = jnp.diagonal(covariance, axis1=1, axis2=2)
    fitted = fit_curve(curve, diagonal, weights)
    shape = curve.unit_covariance(fitted.length)
    # Two channels may have no pair in a bin. Their covariance is 0 there, and lowers
    # the amplitude by the same share as it would lower that of the curve itself.
    shape_where_seen = jnp.where(parts.size > 0, shape[:, None, None], 0)
    coverage = best_amplitudes(shape, shape_where_seen, weights)
    signal = ratio(best_amplitudes(shape, covariance, weights), coverage)
    noise = covariance[0] - signal * shape[0]

    # The noise has the sampling errors of the first bin and of the fitted amplitude.
    num_reports = parts.size[0]
    product_variance = jnp.outer(diagonal[0], diagonal[0]) + covariance[0] ** 2
    response = jnp.append(0, ratio(weights * shape[1:], dot(weights, shape[1:] ** 2)))
    from_pairs = ratio(response[:, None, None] ** 2, 2 * parts.size).sum(axis=0)
    from_reports = ratio(jnp.ones_like(from_pairs), num_reports)
    noise_error = safe_root(product_variance * (from_reports + from_pairs))
    # The signal also has the error of sampling only a few correlated patches.
    overlap = curve.mean_over_pairs(model(distance / fitted.length) ** 2)
    from_field = overlap * (jnp.outer(jnp.diag(signal), jnp.diag(signal)) + signal**2)
    signal_error = safe_root(noise_error**2 + from_field)

    def in_data_units(value: Array, error: Array) -> CovarianceEstimate:
        """Return a matrix of correlations as covariances, with intervals and flags."""
        estimate = with_interval(
            jnp.where(coverage > 0, unit * value, jnp.nan),
            Scatter(unit * error, num_reports - 1),
            unit * safe_root(product_variance),
            num_reports,
        )
        return with_matrix_flags(estimate._replace(flags=estimate.flags | fitted.flags))

    return HollingsworthLonnbergMatrices(
        observation=in_data_units(noise, noise_error),
        background=in_data_units(signal, signal_error),
        length=fitted.length,
    )
