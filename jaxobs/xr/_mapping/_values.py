"""Logarithms and bounds: from the variable to the model's field, and back.

The model's field is Gaussian. The variable is that field itself, or its exponential, or
the field cut off at bounds. A value at a bound then says that the field is beyond it.
"""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
import xarray
from numpy.typing import NDArray
from scipy.special import ndtr

from jaxobs._stats import Z_95
from jaxobs.io._datasets import describe
from jaxobs.io._files import by_count, count_of
from jaxobs.xr._common import Observations, Report
from jaxobs.xr._mapping._options import MapOptions
from jaxobs.xr._mapping._samples import widest_gaps

# The columns that mark values below a detection limit or at a bound.
BELOW_LIMIT = "below_limit"
ABOVE_LIMIT = "above_limit"
_MEDIAN_COMMENT = (
    "The variable is not Gaussian, so this is its median. See analysis_mean."
)


class Scale(eqx.Module):
    """How the variable follows from the model's Gaussian field.

    Attributes:
        is_log: Whether the field is the variable's logarithm.
        low: The variable's lower bound, or minus infinity.
        high: Its upper bound, or infinity.
    """

    is_log: bool = eqx.field(static=True)
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)

    @classmethod
    def from_options(cls, options: MapOptions) -> "Scale":
        low = -np.inf if options.minimum is None else options.minimum
        high = np.inf if options.maximum is None else options.maximum
        return cls(options.log, float(low), float(high))

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    @property
    def is_linear(self) -> bool:
        """Whether the variable is the field itself."""
        return not (self.is_log or self.is_bounded)

    def to_variable(self, field: Any) -> Any:
        """Return the variable for values of the field, in NumPy or in JAX."""
        xp = field.__array_namespace__()
        return xp.exp(field) if self.is_log else xp.clip(field, self.low, self.high)

    def moments(self, mean: NDArray, variance: NDArray) -> tuple[NDArray, NDArray]:
        """Return the variable's mean and variance, from those of the field."""
        if self.is_log:
            expected = np.exp(mean + variance / 2)
            return expected, np.expm1(variance) * expected**2
        std = np.sqrt(variance).clip(1e-150)
        low = np.clip((self.low - mean) / std, -40, 40)
        high = np.clip((self.high - mean) / std, -40, 40)
        first, second = _clipped_normal_moments(low, high)
        median = self.to_variable(mean)
        expected = self.to_variable(median + std * first)
        return expected, variance * np.maximum(second - first**2, 0)


def _clipped_normal_moments(low: NDArray, high: NDArray) -> tuple[NDArray, NDArray]:
    """Return two moments, about its median, of a standard normal that is cut off.

    Moments about the median do not cancel where the field is far beyond a bound.
    """
    median = np.clip(0, low, high)
    density_low = np.exp(-(low**2) / 2) / np.sqrt(2 * np.pi)
    density_high = np.exp(-(high**2) / 2) / np.sqrt(2 * np.pi)
    mass_below = ndtr(low)
    mass_above = ndtr(-high)
    mass_inside = 1 - mass_below - mass_above
    mean_inside = density_low - density_high  # The integral of x between the bounds.
    first = (
        (low - median) * mass_below
        + (high - median) * mass_above
        + mean_inside
        - median * mass_inside
    )
    second_at_bounds = (low - median) ** 2 * mass_below + (
        high - median
    ) ** 2 * mass_above
    second_inside = (
        (1 + median**2) * mass_inside
        + low * density_low
        - high * density_high
        - 2 * median * mean_inside
    )
    return first, second_at_bounds + second_inside


def to_model_values(
    data: Observations, options: MapOptions, report: Report
) -> Observations:
    """Return the observations as values of the model's Gaussian field."""
    scale = Scale.from_options(options)
    if scale.is_log:
        return _take_logarithms(data, report)
    if scale.is_bounded:
        _check_against_bounds(data, scale, options, report)
        return _clip_to_bounds(data, scale)
    return data


def _check_against_bounds(
    data: Observations, scale: Scale, options: MapOptions, report: Report
) -> None:
    """Note the values beyond the bounds, and refuse them if they are the majority."""
    values = data.values
    if options.levels is not None:  # Rows far from every level are not mapped.
        distance = np.abs(data.metadata["depth"].values[:, None] - options.levels)
        reach = widest_gaps(options.levels, options.max_gap) / 2
        is_near = (distance <= reach).any(axis=1)
        if np.isfinite(values[is_near]).any():
            values = values[is_near]
    beyond = np.count_nonzero((values < scale.low) | (values > scale.high))
    inside = np.count_nonzero((values > scale.low) & (values < scale.high))
    bounds = f"the bounds {scale.low:g} and {scale.high:g}"
    if beyond > inside or not inside:
        raise ValueError(
            f"{data.source}: {data.name!r} runs from {np.nanmin(values):g} to "
            f"{np.nanmax(values):g}, and only {count_of(inside, 'value')} "
            f"{by_count(inside, 'lies', 'lie')} between {bounds}. Check their units."
        )
    if beyond:
        report.note(
            "bounds",
            f"{count_of(beyond, 'value')} {by_count(beyond, 'is', 'are')} beyond "
            f"{bounds}, and {by_count(beyond, 'counts', 'count')} as at them.",
        )


def _clip_to_bounds(data: Observations, scale: Scale) -> Observations:
    """Bring the values within the bounds, and mark those that are then at one."""
    marks = {
        BELOW_LIMIT: _mark(data.values <= scale.low, "is at the minimum"),
        ABOVE_LIMIT: _mark(data.values >= scale.high, "is at the maximum"),
    }
    return dataclasses.replace(
        data,
        values=scale.to_variable(data.values),
        metadata=data.metadata.assign(marks),
    )


def _mark(is_marked: NDArray, meaning: str) -> tuple:
    """Return a column of 0 and 1, as floats so that it can be interpolated."""
    return "obs", is_marked.astype(float), {"long_name": f"whether the value {meaning}"}


def _take_logarithms(data: Observations, report: Report) -> Observations:
    """Return the logarithms. A value below a detection limit holds half of the limit.

    A zero or a negative value is taken to be below the least positive one.
    """
    values = data.values
    metadata = data.metadata
    is_positive = values > 0
    is_not_positive = values <= 0
    count = np.count_nonzero(is_not_positive)
    are = by_count(count, "is", "are")
    if not is_positive.any() or np.count_nonzero(values < 0) > is_positive.sum():
        raise ValueError(
            f"{data.source}: a logarithm needs positive values, and {count:,} "
            f"of {data.name!r} {are} not, such as {values[is_not_positive][0]:g}."
        )
    has_limit = np.zeros(values.size, bool)
    if "detection_limit" in metadata:
        has_limit = np.isfinite(metadata["detection_limit"].values)
    if count:
        least = np.where(has_limit, 2 * values, values)[is_positive].min()
        values = np.where(is_not_positive, least / 2, values)
        report.note(
            "log",
            f"{count_of(count, 'value')} of {data.name!r} {are} not positive, and "
            f"{are} taken to lie somewhere below {least:g}, the least that was "
            "measured.",
        )
    is_below = is_not_positive | has_limit
    if is_below.any():
        mark = _mark(is_below, "was below a detection limit")
        metadata = metadata.assign({BELOW_LIMIT: mark})
    return dataclasses.replace(
        data, values=np.log(values), attributes={}, metadata=metadata
    )


def fields_as_variable(
    dataset: xarray.Dataset, scale: Scale, units: str | None
) -> xarray.Dataset:
    """Return the variable's median, mean and variances, from the Gaussian field's.

    `dataset` is the result's root, or its group `at`.
    """
    dataset = dataset.copy()
    gaussian = {str(name): array.values for name, array in dataset.data_vars.items()}

    def replace(name: str, values: NDArray) -> None:
        old = dataset[name]
        attributes = old.attrs | describe(name, old.attrs["long_name"], units)
        dataset[name] = old.dims, values, attributes

    def add(name: str, values: NDArray, long_name: str) -> None:
        dataset[name] = (
            dataset["analysis"].dims,
            values,
            describe(name, long_name, units),
        )

    with np.errstate(over="ignore"):  # In a tiny basin, a moment may be infinite.
        for name in (
            "analysis",
            "background",
            "analysis_masked",
            "predictive_quantile",
        ):
            if name in gaussian:
                replace(name, scale.to_variable(gaussian[name]))
        dataset["analysis"].attrs |= {
            "long_name": "median of the analysis",
            "comment": _MEDIAN_COMMENT,
        }
        if "error_variance" not in gaussian:
            return dataset
        expected, variance = scale.moments(
            gaussian["analysis"], gaussian["error_variance"]
        )
        add("analysis_mean", expected, "mean of the analysis")
        replace("error_variance", variance)
        if "error_std" not in gaussian:
            return dataset
        replace("error_std", np.sqrt(variance))
        _, background_variance = scale.moments(
            gaussian["background"], gaussian["background_variance"]
        )
        replace("background_variance", background_variance)
        dataset["relative_error_variance"].attrs["comment"] = (
            "That of the logarithm." if scale.is_log else "Before the bounds."
        )
        half_width = Z_95 * np.sqrt(gaussian["error_variance"])
        for end, shift in (("low", -half_width), ("high", half_width)):
            values = scale.to_variable(gaussian["analysis"] + shift)
            add(f"analysis_{end}", values, f"{end} end of the 95% interval")
    return dataset


def rows_as_variable(obs: xarray.Dataset, scale: Scale) -> xarray.Dataset:
    """Label the group `obs` as logarithms, or bring its predictions within bounds."""
    obs = obs.copy()
    if scale.is_log:
        for name in ("observed", "background", "analysis"):
            obs[name].attrs["long_name"] = (
                f"natural logarithm of the {obs[name].long_name}"
            )
        return obs
    _, variance = scale.moments(obs["analysis"].values, obs["error_variance"].values)
    columns = {
        "background": scale.to_variable(obs["background"].values),
        "analysis": scale.to_variable(obs["analysis"].values),
        "error_variance": variance,
    }
    observed = scale.to_variable(obs["observed"].values)
    is_inside = (observed > scale.low) & (observed < scale.high)
    for residual, score in (
        ("loo_residual", "outlier_score"),
        ("withheld_residual", "withheld_score"),
    ):
        if residual in obs:
            prediction = scale.to_variable(observed - obs[residual].values)
            columns[residual] = observed - prediction
            # A value at a bound is no sample of the Gaussian, so it has no score.
            columns[score] = np.where(is_inside, obs[score], np.nan)
    return obs.assign(
        {name: obs[name].copy(data=column) for name, column in columns.items()}
    )
