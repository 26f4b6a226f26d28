"""What is done to a map's values round the analysis: logarithms, and outliers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._stats import Z_95
from jaxobs.io._datasets import describe
from jaxobs.xr._common import Observations, Report

BELOW_LIMIT = "below_limit"  # The column that marks values below a detection limit.
_MOST_ROUNDS = 6
_MEDIAN = "The logarithm was analysed, so this is the median. See analysis_mean."


def in_logarithms(data: Observations, report: Report) -> Observations:
    """Return the logarithms. A value below a detection limit holds half of the limit.

    A zero or a negative value is taken to be below the least positive one.
    """
    values, metadata = data.values, data.metadata
    is_positive, is_below = values > 0, values <= 0
    if not is_positive.any() or np.count_nonzero(values < 0) > is_positive.sum():
        raise ValueError(
            f"{data.source}: a logarithm needs positive values, and {is_below.sum():,} "
            f"of {data.name!r} are not, such as {values[is_below][0]:g}."
        )
    stated = metadata.get("detection_limit")
    is_stated = (
        np.zeros(values.size, bool) if stated is None else np.isfinite(stated.values)
    )
    if is_below.any():
        least = np.where(is_stated, 2 * values, values)[is_positive].min()
        values = np.where(is_below, least / 2, values)
        report.note(
            "log",
            f"{is_below.sum():,} values of {data.name!r} are not positive, and are "
            f"taken to lie somewhere below {least:g}, the least that was measured.",
        )
    if (is_below | is_stated).any():
        about = {"long_name": "whether the value was below a detection limit"}
        metadata = metadata.assign(
            {BELOW_LIMIT: ("obs", 1.0 * (is_below | is_stated), about)}
        )
    return dataclasses.replace(
        data, values=np.log(values), attributes={}, metadata=metadata
    )


def from_logarithms(dataset: xarray.Dataset, units: str | None) -> xarray.Dataset:
    """Return the median, the mean and the variances of a logarithm's exponential."""
    dataset, dims = dataset.copy(), dataset["analysis"].dims
    logs = {str(name): x.values for name, x in dataset.data_vars.items()}

    def put(name: str, values: NDArray, long_name: str | None = None) -> None:
        old = dataset[name].attrs if name in dataset else {}
        about = old | describe(name, long_name or old["long_name"], units)
        dataset[name] = dataset[name].dims if name in dataset else dims, values, about

    def variance(mean: NDArray, of_log: NDArray) -> NDArray:
        return np.expm1(of_log) * np.exp(2 * mean + of_log)

    with np.errstate(over="ignore"):  # In a tiny basin, a moment may be infinite.
        for name in {
            "analysis",
            "background",
            "analysis_masked",
            "predictive_quantile",
        } & set(logs):
            put(name, np.exp(logs[name]))
        dataset["analysis"].attrs |= {
            "long_name": "median of the analysis",
            "comment": _MEDIAN,
        }
        if (error := logs.get("error_variance")) is None:
            return dataset
        mean = logs["analysis"]
        put("analysis_mean", np.exp(mean + error / 2), "mean of the analysis")
        put("error_variance", variance(mean, error))
        if "error_std" in logs:
            put("error_std", np.sqrt(variance(mean, error)))
            put(
                "background_variance",
                variance(logs["background"], logs["background_variance"]),
            )
            dataset["relative_error_variance"].attrs["comment"] = (
                "That of the logarithm."
            )
            for end, side in (("low", -1), ("high", 1)):
                ends = np.exp(mean + side * Z_95 * np.sqrt(error))
                put(f"analysis_{end}", ends, f"{end} end of the 95% interval")
    return dataset


def named_as_logarithms(obs: xarray.Dataset) -> xarray.Dataset:
    obs = obs.copy()
    for name in ("observed", "background", "analysis"):
        obs[name].attrs["long_name"] = f"natural logarithm of the {obs[name].long_name}"
    return obs


def without_outliers(
    run: Callable[[NDArray], Any], values: NDArray, threshold: float, report: Report
) -> tuple[Any, NDArray]:
    """Map again until no score is beyond the `threshold`, and mark the rows dropped."""
    is_dropped, rounds = np.zeros(values.size, bool), 0
    while True:
        rounds += 1
        result = run(np.where(is_dropped, np.nan, values))
        scores = np.concatenate(
            [layer.rows["outlier_score"] for layer in result.layers]
        )
        size = np.nan_to_num(np.abs(scores))
        if size.max() <= threshold or rounds == _MOST_ROUNDS:
            break
        # A gross error makes its neighbours look wrong, until it is gone.
        is_dropped |= size > max(threshold, size.max() / 2)
    if left := np.count_nonzero(size > threshold):
        report.note(
            "outliers",
            f"{left:,} scores are still beyond {threshold:g} after {rounds} maps: the "
            "errors have long tails. Raise `drop_outliers`.",
        )
    return result, is_dropped
