"""What is done to a map's values round the analysis: logarithms, bounds, outliers.

The model's field is Gaussian. The variable is that field itself, or its exponential, or
the field cut off at bounds. A value at a bound then says that the field is beyond it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
import xarray
from numpy.typing import NDArray
from scipy.special import ndtr

from jaxobs._stats import Z_95
from jaxobs.io._datasets import describe
from jaxobs.xr._common import Observations, Report
from jaxobs.xr._mapping._options import MapOptions
from jaxobs.xr._mapping._samples import usual_gaps

# The columns that mark values below a detection limit or at a bound.
BELOW_LIMIT, ABOVE_LIMIT = "below_limit", "above_limit"
_MOST_ROUNDS = 6
_MEDIAN = "The variable is not Gaussian, so this is its median. See analysis_mean."


class Scale(eqx.Module):
    """How the variable follows from the model's Gaussian field."""

    is_log: bool = eqx.field(static=True)
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)

    @classmethod
    def of(cls, options: MapOptions) -> "Scale":
        low = -np.inf if options.minimum is None else options.minimum
        high = np.inf if options.maximum is None else options.maximum
        return cls(options.log, float(low), float(high))

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    @property
    def is_linear(self) -> bool:
        return not (self.is_log or self.is_bounded)

    def values(self, field: Any) -> Any:
        xp = field.__array_namespace__()
        return xp.exp(field) if self.is_log else xp.clip(field, self.low, self.high)

    def moments(self, mean: NDArray, variance: NDArray) -> tuple[NDArray, NDArray]:
        """Return the variable's mean and variance, from those of the field."""
        if self.is_log:
            expected = np.exp(mean + variance / 2)
            return expected, np.expm1(variance) * expected**2
        std = np.sqrt(variance).clip(1e-150)
        low, high = (np.clip((x - mean) / std, -40, 40) for x in (self.low, self.high))
        at_low, at_high = (
            np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) for x in (low, high)
        )
        # Moments about the median do not cancel where the field is far beyond a bound.
        middle, below, above = np.clip(0, low, high), ndtr(low), ndtr(-high)
        inside, between = 1 - below - above, at_low - at_high
        first = (
            (low - middle) * below + (high - middle) * above + between - middle * inside
        )
        second = (low - middle) ** 2 * below + (high - middle) ** 2 * above
        second += (
            (1 + middle**2) * inside
            + low * at_low
            - high * at_high
            - 2 * middle * between
        )
        expected = self.values(self.values(mean) + std * first)
        return expected, variance * np.maximum(second - first**2, 0)


def for_the_model(
    data: Observations, options: MapOptions, report: Report
) -> Observations:
    scale = Scale.of(options)
    if scale.is_log:
        return _in_logarithms(data, report)
    return _within_bounds(data, options, report) if scale.is_bounded else data


def _within_bounds(
    data: Observations, options: MapOptions, report: Report
) -> Observations:
    scale, values, mapped = Scale.of(options), data.values, data.values
    if options.levels is not None:  # Rows far from every level are not mapped.
        apart = np.abs(data.metadata["depth"].values[:, None] - options.levels)
        is_near = (apart <= usual_gaps(options.levels, options.max_gap) / 2).any(axis=1)
        mapped = values[is_near] if np.isfinite(values[is_near]).any() else values
    beyond = np.count_nonzero((mapped < scale.low) | (mapped > scale.high))
    inside = np.count_nonzero((mapped > scale.low) & (mapped < scale.high))
    bounds = f"the bounds {scale.low:g} and {scale.high:g}"
    if beyond > inside or not inside:
        raise ValueError(
            f"{data.source}: {data.name!r} runs from {np.nanmin(mapped):g} to "
            f"{np.nanmax(mapped):g}, and only {inside:,} values lie between {bounds}. "
            "Check their units."
        )
    if beyond:
        report.note(
            "bounds", f"{beyond:,} values are beyond {bounds}, and count as at them."
        )
    marks = {
        name: ("obs", 1.0 * is_at, {"long_name": f"whether the value is at the {word}"})
        for name, is_at, word in (
            (BELOW_LIMIT, values <= scale.low, "minimum"),
            (ABOVE_LIMIT, values >= scale.high, "maximum"),
        )
    }
    return dataclasses.replace(
        data, values=scale.values(values), metadata=data.metadata.assign(marks)
    )


def _in_logarithms(data: Observations, report: Report) -> Observations:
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


def as_the_variable(
    dataset: xarray.Dataset, scale: Scale, units: str | None
) -> xarray.Dataset:
    """Return the variable's median, mean and variances, from the Gaussian field's."""
    dataset, dims = dataset.copy(), dataset["analysis"].dims
    gaussian = {str(name): x.values for name, x in dataset.data_vars.items()}

    def put(name: str, values: NDArray, long_name: str | None = None) -> None:
        old = dataset[name].attrs if name in dataset else {}
        about = old | describe(name, long_name or old["long_name"], units)
        dataset[name] = dataset[name].dims if name in dataset else dims, values, about

    with np.errstate(over="ignore"):  # In a tiny basin, a moment may be infinite.
        for name in {
            "analysis",
            "background",
            "analysis_masked",
            "predictive_quantile",
        } & set(gaussian):
            put(name, scale.values(gaussian[name]))
        dataset["analysis"].attrs |= {
            "long_name": "median of the analysis",
            "comment": _MEDIAN,
        }
        if (error := gaussian.get("error_variance")) is None:
            return dataset
        mean = gaussian["analysis"]
        expected, variance = scale.moments(mean, error)
        put("analysis_mean", expected, "mean of the analysis")
        put("error_variance", variance)
        if "error_std" in gaussian:
            put("error_std", np.sqrt(variance))
            uninformed = scale.moments(
                gaussian["background"], gaussian["background_variance"]
            )
            put("background_variance", uninformed[1])
            dataset["relative_error_variance"].attrs["comment"] = (
                "That of the logarithm." if scale.is_log else "Before the bounds."
            )
            for end, side in (("low", -1), ("high", 1)):
                ends = scale.values(mean + side * Z_95 * np.sqrt(error))
                put(f"analysis_{end}", ends, f"{end} end of the 95% interval")
    return dataset


def rows_of_the_variable(obs: xarray.Dataset, scale: Scale) -> xarray.Dataset:
    """Name the rows as logarithms, or bring their predictions within the bounds."""
    obs = obs.copy()
    if scale.is_log:
        for name in ("observed", "background", "analysis"):
            obs[name].attrs["long_name"] = (
                f"natural logarithm of the {obs[name].long_name}"
            )
        return obs
    variance = scale.moments(obs["analysis"].values, obs["error_variance"].values)[1]
    columns = {
        name: scale.values(obs[name].values) for name in ("background", "analysis")
    }
    observed = scale.values(obs["observed"].values)
    for residual, score in (
        ("loo_residual", "outlier_score"),
        ("withheld_residual", "withheld_score"),
    ):
        if residual in obs:
            columns[residual] = observed - scale.values(observed - obs[residual].values)
            # A value at a bound is no sample of the Gaussian, so it has no score.
            is_inside = (observed > scale.low) & (observed < scale.high)
            columns[score] = np.where(is_inside, obs[score], np.nan)
    columns["error_variance"] = variance
    return obs.assign({name: obs[name].copy(data=x) for name, x in columns.items()})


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
