"""Each group's covariances against distance or lag, and the models fitted to them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs.covariance import correlation
from jaxobs.estimate import HollingsworthLonnbergFit, PairCovariance, VarianceEstimate
from jaxobs.estimate._binned import covariance_from_bins
from jaxobs.estimate._hollingsworth import (
    FEWEST_BINS,
    FEWEST_PAIRS,
    MODELS,
    as_models,
    fit_bins,
)
from jaxobs.xr._diagnosis._accumulators._base import Estimates, Groups
from jaxobs.xr._diagnosis._accumulators._separations import Separations, bin_weights

# The fit of each group that has one, by the group's number.
Fits = dict[int, HollingsworthLonnbergFit]

_correlations = jax.jit(lambda distance: [correlation(x)(distance) for x in MODELS])


class Curves(NamedTuple):
    """The covariances of each group that has pairs.

    Attributes:
        by_group: For each group's number, the covariances of O-B as "departure", and
            any of O-A with O-B as "desroziers".
        edges: The edges of the bins.
        units: The units of the separations, if they are known.
    """

    by_group: dict[int, dict[str, PairCovariance]]
    edges: NDArray
    units: str | None


def covariance_curves(
    separations: Separations, groups: Groups, units: str | None
) -> Curves:
    """Estimate each group's covariances in the bins of the `separations`."""
    by_group = {}
    for group, departures, products in separations.by_group(groups.size):
        curves = {"departure": covariance_from_bins(departures, groups.removes_mean)}
        if products is not None:
            curves["desroziers"] = covariance_from_bins(products, groups.removes_mean)
        by_group[group] = jax.device_get(curves)
    return Curves(by_group, separations.edges, units)


def fit_models(
    distances: Separations, widths: NDArray, dimensions: int, groups: Groups
) -> Fits:
    """Fit each group whose pairs fill enough bins, given the width of its domain."""
    fits = {}
    models = as_models(MODELS)
    for group, binned, _ in distances.by_group(groups.size):
        count = np.asarray(binned.parts.size).sum(axis=0)
        width = widths[group]
        # Beyond half the width, few pairs are independent and the mean's removal shows.
        weights: Any = np.where(distances.edges[:-1] < width / 2, bin_weights(count), 0)
        if ((count[1:] >= FEWEST_PAIRS) & (weights > 0)).sum() < FEWEST_BINS:
            continue
        fit = fit_bins(binned, weights, width, models, dimensions, groups.removes_mean)
        if np.isfinite(fit.observation.variance):
            fits[group] = jax.device_get(fit)
    return fits


def estimates_from_fits(fits: Fits, count: NDArray, doubts: NDArray) -> Estimates:
    """Lay the fits out along all the groups, whose numbers of rows are `count`.

    The flags `doubts` are added to the estimates of R.
    """
    if not fits:
        return {}

    def along_groups(read: Callable[[int], Any], absent: Any = np.nan) -> NDArray:
        """Return `read(group)` for each group that has a fit, and else `absent`."""
        return np.array(
            [read(group) if group in fits else absent for group in range(count.size)]
        )

    def estimate_of(name: str) -> VarianceEstimate:
        absent = np.nan, np.nan, np.nan, np.nan, 0, 0
        rows = [
            getattr(fits[group], name) if group in fits else absent
            for group in range(count.size)
        ]
        return VarianceEstimate._make(map(np.array, zip(*rows, strict=True)))

    observation = estimate_of("observation")
    best_model = along_groups(lambda group: MODELS[fits[group].best], absent="")
    model_spread = along_groups(lambda group: fits[group].model_spread)
    return {
        "hollingsworth_lonnberg": observation._replace(
            flags=observation.flags | doubts
        ),
        "hollingsworth_lonnberg_background": estimate_of("background"),
        "hollingsworth_lonnberg_length": estimate_of("length"),
        "hollingsworth_lonnberg_spread": model_spread,
        "hollingsworth_lonnberg_model": best_model.astype(object),
        "overlap": along_groups(lambda group: _overlap(fits[group], count[group])),
    }


def _overlap(fit: HollingsworthLonnbergFit, count: int) -> float:
    """Return a point's sum of squared background correlations with all the points.

    The fit may have paired only a sample of the group's `count` rows.
    """
    num_points, num_pairs = fit.binned.estimate.count[0], fit.binned.estimate.count[1:]
    lengths_apart = fit.binned.distance[1:] / fit.length.value
    squares = np.asarray(_correlations(lengths_apart)[fit.best]) ** 2
    return 1 + 2 * np.nansum(num_pairs * squares) * count / float(num_points) ** 2


def has_correlated_noise(curves: Curves, num_groups: int) -> NDArray:
    """Say whether Desroziers' R is clearly correlated between some bin's pairs."""
    is_correlated = np.zeros(num_groups, bool)
    for group, by_name in curves.by_group.items():
        if "desroziers" in by_name:
            bins = by_name["desroziers"].estimate
            is_clear = (bins.low > 0.2 * abs(bins.covariance[0])) & (bins.count >= 100)
            is_correlated[group] = is_clear[1:].any()
    return is_correlated
