"""Hollingsworth and Lönnberg's method: the covariance of O-B, taken to no distance."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import shaped
from jaxobs._linalg import dot
from jaxobs._stats import (
    Estimate,
    Flag,
    Scatter,
    block_scatter,
    flagged,
    ratio,
    safe_root,
    skewed_interval,
)
from jaxobs.covariance._correlation import Correlation, as_correlation
from jaxobs.estimate._binned import (
    BinnedMoments,
    PairCovariance,
    bin_pairs,
    covariance_from_bins,
)
from jaxobs.estimate._curve_fit import Curve, fit_curve, sampling_covariance
from jaxobs.estimate._results import VarianceEstimate, as_variance, with_interval
from jaxobs.geometry import Pairs

MODELS = ("exponential", "soar", "gaussian")
Models = str | Correlation | Sequence[str | Correlation]

# A fit needs this many bins, each with this many pairs.
FEWEST_BINS = 3
FEWEST_PAIRS = 20

# The error that a model implies is known only as well as its parameters are. It is
# given these degrees of freedom.
_MODEL_FREEDOM = 30.0


class VarianceSplit(NamedTuple):
    """The variance of O-B, as each correlation model splits it in two.

    It is the field `models` of a `HollingsworthLonnbergFit`, and its arrays have one
    entry for each model, in the order that they were given.

    Attributes:
        observation: The variance that is not correlated in space, which estimates R.
        background: The variance that is, which estimates HBH'.
        length: The correlation length of that part, in the units of the distances.

    Examples:
        These departures are simulated, with an exponential correlation. A Gaussian is
        flat at no distance, so it leaves more of the variance to the observations.

        >>> import numpy as np
        >>> from jaxobs import estimate, geometry
        >>> rng, x = np.random.default_rng(0), np.arange(1000.0)
        >>> B = np.exp(-abs(x[:, None] - x) / 4)
        >>> departures = np.linalg.cholesky(B + np.eye(1000)) @ rng.normal(size=1000)
        >>> pairs = geometry.Pairs(x, edges=np.arange(0.5, 9))
        >>> models = estimate.hollingsworth_lonnberg(pairs, departures).models
        >>> exponential, soar, gaussian = models.observation.variance
        >>> print(exponential < soar < gaussian)
        True
    """

    observation: VarianceEstimate
    background: VarianceEstimate
    length: Estimate


class HollingsworthLonnbergFit(NamedTuple):
    """The result of `hollingsworth_lonnberg`.

    Attributes:
        observation: The observation error variance R, by the model that fits best. Its
            interval holds those of all the models.
        background: The background error variance HBH', by the same model, and with an
            interval that also holds those of all the models.
        length: The best model's correlation length, in the units of the distances.
        best: That model's place among those given, counted from 0.
        models: The two variances and the length by every model, along a first axis.
        model_spread: The range of the models' observation variances.
        binned: The covariances that were fitted.

    Examples:
        These departures are simulated, with R = 1 and HBH' = 1.

        >>> import numpy as np
        >>> from jaxobs import estimate, geometry
        >>> rng, x = np.random.default_rng(0), np.arange(1000.0)
        >>> B = np.exp(-abs(x[:, None] - x) / 4)
        >>> departures = np.linalg.cholesky(B + np.eye(1000)) @ rng.normal(size=1000)
        >>> pairs = geometry.Pairs(x, edges=np.arange(0.5, 9))
        >>> fitted = estimate.hollingsworth_lonnberg(pairs, departures)
        >>> total = fitted.observation.variance + fitted.background.variance
        >>> print(np.isclose(total, np.mean(departures**2)))
        True
    """

    observation: VarianceEstimate
    background: VarianceEstimate
    length: Estimate
    best: Array
    models: VarianceSplit
    model_spread: Array
    binned: PairCovariance


def hollingsworth_lonnberg(
    pairs: Pairs,
    departures: Float[ArrayLike, " obs"],
    *,
    correlation: Models = MODELS,
    weights: Float[ArrayLike, " bin"] | None = None,
    block: Any = None,
    remove_mean: bool = False,
) -> HollingsworthLonnbergFit:
    """Split the variance of O-B into a part correlated in space, and one that is not.

    The method (Hollingsworth and Lönnberg 1986) needs neither an analysis nor an
    ensemble. It fits a curve to the covariances between distinct points, and takes that
    curve to no distance:

        C(r) ≈ s² c(r / L) for r > 0,    HBH' = s²,    R = C(0) - s²

    where C(r) is the covariance of O-B at the distance r, c is a correlation function,
    and the variance s² and the length L are fitted. Any observation error that is
    correlated in space counts as the background's.

    Each interval is the wider of two: that from the scatter between blocks, and that
    which the fitted model implies. The function runs under `jit`, `vmap` and `grad`.

    Args:
        pairs: The points, and the bins of distance. Pair points only `within` a cycle.
        departures: O-B at each point, with shape (obs,). NaN means missing.
        correlation: One model for c or several, as names that `covariance.correlation`
            takes or as functions. By default they are "exponential", "soar" and
            "gaussian".
        weights: Each bin's weight in the least squares, with shape (bin,). By default
            it is the bin's number of pairs.
        block: A label for each point, with shape (obs,). Points with different labels
            are taken as independent. By default the blocks are 24 compact patches.
        remove_mean: Whether to take the departures' mean from them first.

    Returns:
        The two variances and the length, by the best model and by each one. They are
        NaN unless three bins hold 20 pairs or more.

    Examples:
        These departures are simulated on a line, with R = 1, HBH' = 1 and L = 4.

        >>> import numpy as np
        >>> from jaxobs import estimate, geometry
        >>> rng, x = np.random.default_rng(0), np.arange(1000.0)
        >>> B = np.exp(-abs(x[:, None] - x) / 4)
        >>> departures = np.linalg.cholesky(B + np.eye(1000)) @ rng.normal(size=1000)
        >>> pairs = geometry.Pairs(x, edges=np.arange(0.5, 9))
        >>> noise = estimate.hollingsworth_lonnberg(pairs, departures).observation
        >>> print(f"{noise.variance:.0f}", noise.low < 1 < noise.high)
        1 True
    """
    binned = bin_pairs(pairs, departures, None, block)
    if weights is not None:
        weights = shaped("weights", weights, (pairs.edges.size - 1,))
    models = as_models(correlation)
    return fit_bins(binned, weights, pairs.width, models, pairs.dimensions, remove_mean)


def as_models(correlation: Models) -> tuple[Correlation, ...]:
    """Return one model or several, by name or not, as a tuple of functions."""
    if isinstance(correlation, str) or callable(correlation):
        return (as_correlation(correlation),)  # pyright: ignore[reportArgumentType]
    return tuple(map(as_correlation, correlation))


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def fit_bins(
    binned: BinnedMoments,
    weights: Array | None,
    width: Array,
    models: tuple[Correlation, ...],
    dimensions: int,
    remove_mean: bool,
) -> HollingsworthLonnbergFit:
    """Fit every model to the bins of a domain of that `width`, and choose the best."""
    count = binned.parts.size.sum(axis=0)
    weights = jnp.where(count[1:] > 0, count[1:] if weights is None else weights, 0)

    def split_by(model: Array) -> tuple[VarianceSplit, Array]:
        curve = Curve(model, binned.mean_distance(), count, models, remove_mean)
        return _split_variance(binned, curve, weights, width, dimensions)

    splits, misfits = jax.vmap(split_by)(jnp.arange(len(models)))
    best = jnp.argmin(misfits)
    best_split = jax.tree.map(lambda field: field[best], splits)

    # If models that fit nearly as well give another R, the data cannot settle it.
    noises, best_noise = splits.observation.variance, best_split.observation.variance
    plausible_noises = jnp.where(misfits <= 3 * misfits[best] + 5, noises, best_noise)
    do_models_differ = jnp.ptp(plausible_noises) > 0.5 * jnp.abs(best_noise)
    doubts = flagged({Flag.SHAPES_ALIKE: do_models_differ})

    def holding_all_models(
        by_best: VarianceEstimate, by_model: VarianceEstimate
    ) -> VarianceEstimate:
        return by_best._replace(
            low=by_model.low.min(),
            high=by_model.high.max(),
            flags=by_best.flags | doubts,
        )

    return HollingsworthLonnbergFit(
        observation=holding_all_models(best_split.observation, splits.observation),
        background=holding_all_models(best_split.background, splits.background),
        length=best_split.length,
        best=best,
        models=splits,
        model_spread=jnp.ptp(noises),
        binned=covariance_from_bins(binned, remove_mean),
    )


def _split_variance(
    binned: BinnedMoments, curve: Curve, weights: Array, width: Array, dimensions: int
) -> tuple[VarianceSplit, Array]:
    """Fit one model, and return its split of the variance and its misfit.

    The *signal* is the variance that is correlated in space, and the *noise* the rest.
    """
    covariance, residuals = binned.covariance_and_residuals(curve.remove_mean)
    # In units of the departures' variance, no fourth power leaves the range of float32.
    unit = jax.lax.stop_gradient(jnp.where(covariance[0] > 0, covariance[0], 1))
    covariance = covariance / unit
    residuals = residuals / unit

    fitted = fit_curve(curve, covariance[:, None], weights)
    length, signal, total = fitted.length, fitted.amplitudes[0], covariance[0]
    noise = total - signal * curve.unit_covariance(length)[0]
    num_points = curve.count[0]
    signal_scatter, log_length_scatter, noise_scatter = _parameter_errors(
        response=_response_to_bins(curve, length, signal, weights),
        residuals=residuals,
        block_shares=ratio(binned.parts.size[:, :1], num_points),
        implied=sampling_covariance(curve, length, signal, total, dimensions),
    )

    is_filled = curve.count[1:] >= FEWEST_PAIRS
    has_enough = is_filled.sum() >= FEWEST_BINS
    nearest = jnp.where(is_filled, curve.distance[1:], jnp.inf).min()
    is_unresolved = curve.correlation(nearest / length) < 0.3
    is_all_signal = noise < 0.1 * total
    weak_signal_limit = jnp.where(
        signal < 0.2 * total, 2 * signal_scatter.standard_error, 0
    )
    are_alike = is_unresolved | is_all_signal | (signal < weak_signal_limit)
    flags = fitted.flags | flagged(
        {Flag.SHAPES_ALIKE: are_alike, Flag.TOO_FEW: ~has_enough}
    )
    # A small domain makes the intervals of the signal and the length too narrow.
    signal_flags = flags | flagged({Flag.SMALL_DOMAIN: width < 10 * length})

    def in_data_units(
        value: Array, scatter: Scatter, least_scale: int, flags: Array
    ) -> VarianceEstimate:
        """Return a variance whose interval has a scale of that many errors or more."""
        scale = jnp.maximum(jnp.abs(value), least_scale * scatter.standard_error)
        estimate = with_interval(
            jnp.where(has_enough, unit * value, jnp.nan),
            Scatter(unit * scatter.standard_error, scatter.freedom),
            unit * scale,
            num_points,
        )
        return as_variance(estimate._replace(flags=estimate.flags | flags))

    length = jnp.where(has_enough & (signal > 0), length, jnp.nan)
    split = VarianceSplit(
        observation=in_data_units(noise, noise_scatter, 4, flags),
        background=in_data_units(signal, signal_scatter, 2, signal_flags),
        length=_length_estimate(length, log_length_scatter, num_points, signal_flags),
    )
    return split, fitted.misfit


def _response_to_bins(
    curve: Curve, length: Array, signal: Array, weights: Array
) -> Float[Array, "3 bin"]:
    """Return how the fit answers to a small change in each bin's covariance.

    The rows are those of the signal, the logarithm of the length, and the noise.
    """
    shape, slope_in_log_length = jax.jvp(curve.unit_covariance, (length,), (length,))
    design = jnp.stack([shape, signal * slope_in_log_length])
    weighted = design * jnp.append(0, weights)[None]
    # The normal equations are 2 by 2 and symmetric, and are inverted by hand.
    (a, b), (_, d) = dot(weighted, design.T)
    fit_response = dot(jnp.array([[d, -b], [-b, a]]), weighted) / (a * d - b**2)
    # The noise is the first bin's covariance, less the fitted curve there.
    is_first_bin = jnp.arange(shape.size) == 0
    noise_response = is_first_bin - dot(design[:, 0], fit_response)
    return jnp.vstack([fit_response, noise_response])


def _parameter_errors(
    response: Float[Array, "parameter bin"],
    residuals: Float[Array, "block bin"],
    block_shares: Float[Array, "block 1"],
    implied: Float[Array, "bin bin"],
) -> list[Scatter]:
    """Return each parameter's standard error, as the larger of two.

    One comes from the blocks' `residuals`, and the other from the covariance of the
    bins' errors that the model `implied`.
    """
    by_blocks = block_scatter(dot(residuals, response.T), block_shares)
    by_model = safe_root((dot(response, implied) * response).sum(axis=1))
    uses_blocks = (by_blocks.standard_error > by_model) & (by_blocks.freedom > 2)
    errors = jnp.where(uses_blocks, by_blocks.standard_error, by_model)
    freedoms = jnp.where(uses_blocks, by_blocks.freedom, _MODEL_FREEDOM)
    return list(map(Scatter, errors, freedoms))


def _length_estimate(
    length: Array, log_scatter: Scatter, count: Array, flags: Array
) -> Estimate:
    """Return the length with its interval, from the scatter of its logarithm."""
    error = length * log_scatter.standard_error
    low, high = skewed_interval(length, Scatter(error, log_scatter.freedom), length)
    flags |= flagged({Flag.NOT_IDENTIFIABLE: ~(high < 10 * length)})
    return Estimate(length, error, low, high, count.astype(int), flags)
