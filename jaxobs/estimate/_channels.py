"""The method of Hollingsworth and Lönnberg between channels."""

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
from jaxobs.estimate._curves import Curve, amplitudes_of, best_length
from jaxobs.estimate._desroziers import with_matrix_flags
from jaxobs.estimate._results import CovarianceEstimate, summarised
from jaxobs.geometry import Pairs
from jaxobs.geometry._pairs import neighbour_sums


class ChannelSeparation(NamedTuple):
    """R and H B H' between channels, and the one length that was fitted to them all."""

    observation: CovarianceEstimate
    background: CovarianceEstimate
    length: Float[Array, ""]


def hollingsworth_lonnberg_matrix(
    pairs: Pairs,
    departures: Float[ArrayLike, "report channel"],
    *,
    correlation: str | Correlation = "exponential",
    weights: Float[ArrayLike, " bin"] | None = None,
    remove_mean: bool = False,
) -> ChannelSeparation:
    """Split the covariance of O-B between channels, as `hollingsworth_lonnberg` does.

    All entries share one length, because with one each the matrix comes out indefinite.
    The intervals hold that length fixed, and take pairs as independent.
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
    return from_bins(*binned, weights, as_correlation(correlation), remove_mean)


@jit
def bin_channels(
    pairs: Pairs, departures: Array
) -> tuple[Moments, Float[Array, "2 bin"]]:
    """Moments by bin and two channels; the pairs of reports, and their distances."""
    placed = jnp.zeros(pairs.size, bool).at[pairs.order].set(True, mode="drop")
    values, has, origin = moments.centred(
        jnp.where(placed[:, None], departures, jnp.nan)
    )
    features = jnp.hstack([values, has, has.max(axis=1, keepdims=True)])
    itself = jnp.pad(features, ((0, 0), (0, 1)))[:, None]
    partners = jnp.concatenate([itself, neighbour_sums(pairs, features)], axis=1)
    sums = jnp.einsum("pf,pbg->bfg", features, partners, precision="highest")
    both_ways = (sums[:, :, :-1] + sums[:, :, :-1].mT) / 2
    value, known = slice(len(origin)), slice(len(origin), -1)
    corners = (known, known), (value, known), (known, value), (value, value)
    parts = [both_ways[:, rows, columns] for rows, columns in corners]
    return moments.from_sums(parts, origin[:, None], origin[None]), sums[:, -1, -2:].T


@functools.partial(jax.jit, static_argnums=(3, 4))
def from_bins(
    parts: Moments,
    reports: Float[Array, "2 bin"],
    weights: Array | None,
    model: Correlation,
    remove_mean: bool,
) -> ChannelSeparation:
    count, distances = reports
    mean = remove_mean * jnp.diag(parts.mean_a[0])
    sums = parts.about(mean[None, :, None], mean[None, None])
    covariance = ratio(sums, parts.size)
    # As correlations, none of their squares leaves the range of float32.
    std = jax.lax.stop_gradient(safe_root(jnp.diag(covariance[0])))
    unit = jnp.outer(std, std)
    covariance = ratio(covariance, unit[None])
    weights = jnp.where(count[1:] > 0, count[1:] if weights is None else weights, 0)
    curve = Curve(jnp.array(0), ratio(distances, count), count, (model,), remove_mean)
    diagonal = jnp.diagonal(covariance, axis1=1, axis2=2)
    length, _, _, flags = best_length(curve, diagonal, weights)

    shape = curve.shape(length)
    # A pair of channels has its own gaps, and nothing to say in a bin with no pair.
    seen = (parts.size > 0) * shape[:, None, None]
    coverage = amplitudes_of(shape, seen, weights)
    signal = ratio(amplitudes_of(shape, covariance, weights), coverage)
    response = jnp.append(0, ratio(weights * shape[1:], dot(weights, shape[1:] ** 2)))
    products = jnp.outer(diagonal[0], diagonal[0]) + covariance[0] ** 2
    pairwise = ratio(response[:, None, None] ** 2, 2 * parts.size).sum(axis=0)
    noise_error = safe_root(
        products * (ratio(1.0 + 0 * pairwise, parts.size[0]) + pairwise)
    )
    patches = curve.mean_over_pairs(model(curve.distance / length) ** 2)
    field = patches * (jnp.outer(jnp.diag(signal), jnp.diag(signal)) + signal**2)

    def estimate(value: Array, error: Array) -> CovarianceEstimate:
        scatter = Scatter(unit * error, parts.size[0] - 1)
        value = jnp.where(coverage > 0, unit * value, jnp.nan)
        found = summarised(value, scatter, unit * safe_root(products), parts.size[0])
        return with_matrix_flags(found._replace(flags=found.flags | flags))

    return ChannelSeparation(
        estimate(covariance[0] - signal * shape[0], noise_error),
        estimate(signal, safe_root(noise_error**2 + field)),
        length,
    )
