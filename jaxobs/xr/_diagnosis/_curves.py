"""The result's covariances against distance and lag, and the models fitted to them."""

from typing import Any

import jax
import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.estimate import _hollingsworth
from jaxobs.estimate._binned import PairCovariance, covariance_from_bins
from jaxobs.estimate._hollingsworth import (
    FEWEST_BINS,
    FEWEST_PAIRS,
    MODELS,
    HollingsworthLonnberg,
)
from jaxobs.xr._diagnosis._channels import saturating
from jaxobs.xr._diagnosis._separations import Separations
from jaxobs.xr._diagnosis._tally import Tally

# For each group with pairs: those of O-B, and of O-A with O-B if there are any.
Curves = dict[int, dict[str, PairCovariance]]


def fitted_models(tally: Tally, remove_mean: bool) -> dict[int, HollingsworthLonnberg]:
    """For each group whose pairs fill enough bins."""
    if tally.distances is None or tally.geometry is None:
        return {}
    fits, models = {}, _hollingsworth.as_models(MODELS)
    for group, binned, _ in tally.distances.binned(len(tally.groups)):
        count = np.asarray(binned.parts.size).sum(axis=0)
        sides = tally.bounds[group, :3] + tally.bounds[group, 3:]
        width = np.linalg.norm(sides) / np.sqrt(tally.geometry[1])
        # Beyond half the width, few pairs are independent and the mean's removal shows.
        weights = saturating(count) * (tally.distances.edges[:-1] < width / 2)
        if ((count[1:] >= FEWEST_PAIRS) & (weights > 0)).sum() >= FEWEST_BINS:
            options = models, tally.geometry[1], remove_mean
            found: Any = _hollingsworth.from_bins(binned, weights, width, *options)
            if np.isfinite(found.observation.variance):
                fits[group] = jax.device_get(found)
    return fits


def covariances(separations: Separations, groups: int, remove_mean: bool) -> Curves:
    return {
        group: {
            name: jax.device_get(covariance_from_bins(binned, remove_mean))
            for name, binned in zip(("departure", "desroziers"), series, strict=True)
            if binned is not None
        }
        for group, *series in separations.binned(groups)
    }


def correlated(curves: Curves, groups: int) -> NDArray:
    """Whether Desroziers' R is clearly correlated between some bin's pairs."""
    found = np.zeros(groups, bool)
    for group, own in curves.items():
        if "desroziers" in own:
            bins = own["desroziers"].estimate
            clear = (bins.low > 0.2 * abs(bins.covariance[0])) & (bins.count >= 100)
            found[group] = clear[1:].any()
    return found


def binned_dataset(
    curves: Curves, edges: NDArray, order: NDArray, name: str, units: str | None
) -> xarray.Dataset | None:
    """Along (group, bin), with the groups in `order`. The first bin is no distance."""
    shape, place = (order.size, edges.size), np.argsort(order)
    fields: dict[str, NDArray] = {}
    for group, series in curves.items():
        for prefix, (distance, found) in series.items():
            own = {
                f"{prefix}_{key}": getattr(found, key)
                for key in ("covariance", "low", "high")
            }
            if prefix == "departure":
                own |= {name: distance, "pairs": found.count}
            for key, values in own.items():
                fields.setdefault(key, np.full(shape, np.nan))[place[group]] = values
    if not fields:
        return None
    dataset = xarray.Dataset({key: (("group", "bin"), x) for key, x in fields.items()})
    dataset["upper_edge"] = "bin", np.r_[0, edges[1:]]
    for key in (name, "upper_edge"):
        dataset[key].attrs = {"units": units} if units else {}
    dataset["departure_covariance"].attrs["long_name"] = "covariance of O-B"
    if "desroziers_covariance" in dataset:
        long_name = "observation error covariance, from O-A and O-B"
        dataset["desroziers_covariance"].attrs["long_name"] = long_name
    return dataset


def with_models(
    dataset: xarray.Dataset, fits: dict[int, HollingsworthLonnberg], order: NDArray
) -> xarray.Dataset:
    def by_model(pick: Any) -> tuple:
        none = np.full(len(MODELS), np.nan)
        return ("group", "model"), [
            pick(fits[g].models) if g in fits else none for g in order
        ]

    return dataset.assign(
        observation_variance=by_model(lambda each: each.observation.variance),
        observation_low=by_model(lambda each: each.observation.low),
        observation_high=by_model(lambda each: each.observation.high),
        background_variance=by_model(lambda each: each.background.variance),
        length=by_model(lambda each: each.length.value),
    ).assign_coords(model=list(MODELS))
