"""Each group's covariances against distance or lag, and the models fitted to them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs.covariance import correlation
from jaxobs.estimate import VarianceEstimate, _hollingsworth
from jaxobs.estimate._binned import PairCovariance, covariance_from_bins
from jaxobs.estimate._hollingsworth import (
    FEWEST_BINS,
    FEWEST_PAIRS,
    MODELS,
    HollingsworthLonnberg,
)
from jaxobs.xr._diagnosis._accumulators._base import Estimates, Groups
from jaxobs.xr._diagnosis._accumulators._channels import saturating
from jaxobs.xr._diagnosis._accumulators._separations import Separations

Fits = dict[int, HollingsworthLonnberg]

_correlations = jax.jit(lambda distance: [correlation(x)(distance) for x in MODELS])


class Curves(NamedTuple):
    """For each group with pairs, the covariances of O-B, and of O-A with O-B if any."""

    by_group: dict[int, dict[str, PairCovariance]]
    edges: NDArray
    units: str | None = "h"


def covariances(separations: Separations, groups: Groups) -> Curves:
    by_group = {
        group: {
            name: jax.device_get(covariance_from_bins(binned, groups.removes_mean))
            for name, binned in zip(("departure", "desroziers"), series, strict=True)
            if binned is not None
        }
        for group, *series in separations.binned(groups.size)
    }
    return Curves(by_group, separations.edges)


def fitted_models(
    distances: Separations, widths: NDArray, dimensions: int, groups: Groups
) -> Fits:
    """Fit each group whose pairs fill enough bins, given its domain's width."""
    fits, models = {}, _hollingsworth.as_models(MODELS)
    for group, binned, _ in distances.binned(groups.size):
        count, width = np.asarray(binned.parts.size).sum(axis=0), widths[group]
        # Beyond half the width, few pairs are independent and the mean's removal shows.
        weights = saturating(count) * (distances.edges[:-1] < width / 2)
        if ((count[1:] >= FEWEST_PAIRS) & (weights > 0)).sum() >= FEWEST_BINS:
            options = models, dimensions, groups.removes_mean
            fit: Any = _hollingsworth.from_bins(binned, weights, width, *options)
            if np.isfinite(fit.observation.variance):
                fits[group] = jax.device_get(fit)
    return fits


def estimates_of(fits: Fits, count: NDArray, doubts: NDArray) -> Estimates:
    """Lay the fits out along all the groups, whose rows number `count`."""
    if not fits:
        return {}

    def along_groups(values: Any, absent: Any = np.nan) -> NDArray:
        by_group = dict(zip(fits, values, strict=True))
        return np.array([by_group.get(group, absent) for group in range(count.size)])

    def estimate(name: str) -> VarianceEstimate:
        fields = zip(*(getattr(fit, name) for fit in fits.values()), strict=True)
        return VarianceEstimate._make(map(along_groups, fields, [np.nan] * 4 + [0, 0]))

    observation = estimate("observation")
    models = along_groups((MODELS[fit.best] for fit in fits.values()), "")
    return {
        "hollingsworth_lonnberg": observation._replace(
            flags=observation.flags | doubts
        ),
        "hollingsworth_lonnberg_background": estimate("background"),
        "hollingsworth_lonnberg_length": estimate("length"),
        "hollingsworth_lonnberg_spread": along_groups(
            x.model_spread for x in fits.values()
        ),
        "hollingsworth_lonnberg_model": models.astype(object),
        "overlap": along_groups(_overlap(x, count[group]) for group, x in fits.items()),
    }


def _overlap(fit: HollingsworthLonnberg, count: int) -> float:
    """Return a point's sum of squared background correlations with all the points."""
    distance, pairs = fit.binned.distance, fit.binned.estimate.count
    squares = np.asarray(_correlations(distance[1:] / fit.length.value)[fit.best]) ** 2
    return 1 + 2 * np.nansum(pairs[1:] * squares) * count / float(pairs[0]) ** 2


def correlated(curves: Curves, groups: int) -> NDArray:
    """Say whether Desroziers' R is clearly correlated between some bin's pairs."""
    is_correlated = np.zeros(groups, bool)
    for group, series in curves.by_group.items():
        if "desroziers" in series:
            bins = series["desroziers"].estimate
            is_clear = (bins.low > 0.2 * abs(bins.covariance[0])) & (bins.count >= 100)
            is_correlated[group] = is_clear[1:].any()
    return is_correlated
