"""The names and descriptions of a diagnosis's variables."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxobs.estimate import Flag
from jaxobs.io._datasets import BASES, ESTIMATORS

# The long name of all that the root may hold, in its order.
LONG_NAMES = (
    {
        "count": "observations used",
        "passive": "observations used that the system only monitored",
        "outliers": "observations rejected for the size of their departure",
        "blocks": "what the intervals take as independent",
        "assigned_variance": "mean observation error variance assigned",
        "assigned_variation": "coefficient of variation of the assigned variances",
        "spread_variance": "mean variance of the background ensemble",
        "true_variance": "mean square of observation minus truth",
        "signal_freedom": "degrees of freedom for signal, from the analyses' spread",
        "background_departure_mean": "mean of O-B",
        "background_departure_std": "standard deviation of O-B",
        "analysis_departure_mean": "mean of O-A",
        "analysis_departure_std": "standard deviation of O-A",
        "bias_removed": "mean of the other period's O-B, which was taken from these",
        "cost_ratio": "share of 2 Jmin, for each observation: 1 if B and R are right",
    }
    | {name: f"observation error variance, by {x}" for name, x in ESTIMATORS.items()}
    | {
        "recommended": "recommended variance of one observation's error",
        "recommended_basis": "what the recommended variance rests on",
        "recommended_factor": "mean factor on the assigned variances that it implies",
        "desroziers_background": "background error variance, by Desroziers",
        "desroziers_analysis": "analysis error variance, by Desroziers",
        "hollingsworth_lonnberg_background": "background error variance, by the fit",
        "hollingsworth_lonnberg_length": "background error correlation length",
        "hollingsworth_lonnberg_spread": "range of the models' estimates of R",
        "hollingsworth_lonnberg_model": "correlation model that fits best",
        "karspeck_effective_count": "effective number of independent model errors",
        "karspeck_inflation": "variance of Karspeck's estimate, over that of eq. 10",
        "karspeck_observation_share": "share of eq. 10 due to observation error",
        "karspeck_cross_share": "share of eq. 10 due to both errors",
        "karspeck_model_share": "share of eq. 10 due to model error",
        "fu_model": "model error variance, by Fu",
        "fu_squared_bias": "squared mean of the periods' O-B, less its variance",
        "calibration": "factor that puts the series on the scale of the first",
        "signal_variance": "variance of the signal that the three series share",
    }
)
BASIS_ATTRIBUTES = {
    "flag_values": np.arange(len(BASES), dtype=np.int8),
    "flag_meanings": " ".join(BASES),
}
_FLAG_ATTRIBUTES = {
    "long_name": "reasons for doubt",
    "flag_masks": np.array(list(Flag), np.int32),
    "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
}
# These estimates are not variances, so their values' variables have no suffix.
_NOT_VARIANCES = ("cost_ratio", "hollingsworth_lonnberg_length", "calibration")
# The endings of the names of the variables that have units.
_IN_DATA_UNITS = ("_departure_mean", "_departure_std", "bias_removed")
_IN_SQUARED_UNITS = ("_variance", "_squared_bias")


def variables_of(
    name: str, long_name: str, estimate: Any, dims: tuple, units: str | None = None
) -> dict[str, tuple]:
    """Return the six variables of an estimate, or none if it has no value at all.

    The value's name ends in that of the estimate's first field, such as `_variance`.
    `units` are those of the observations.
    """
    value, error, low, high, count, flags = map(np.asarray, estimate)
    if not np.isfinite(value).any():
        return {}
    value_name = name if name in _NOT_VARIANCES else f"{name}_{estimate._fields[0]}"

    def with_units(values: NDArray, long_name: str) -> tuple:
        return dims, values, {"long_name": long_name} | units_of(value_name, units)

    return {
        value_name: with_units(value, long_name),
        f"{name}_standard_error": with_units(error, "standard error"),
        f"{name}_low": with_units(low, "low end of the 95% interval"),
        f"{name}_high": with_units(high, "high end of the 95% interval"),
        f"{name}_count": (dims, count, {"long_name": "values behind the estimate"}),
        f"{name}_flags": (dims, flags.astype(np.int32), _FLAG_ATTRIBUTES),
    }


def units_of(name: str, units: str | None) -> dict[str, str]:
    """Return the attribute `units` of a variable, given those of the observations."""
    if units and name.endswith(_IN_SQUARED_UNITS):
        return {"units": f"({units})^2"}
    if units and name.endswith(_IN_DATA_UNITS):
        return {"units": units}
    return {}


def key_column(values: list) -> NDArray:
    """Return one key's values as text, integers or floats. None becomes "" or NaN."""
    if any(isinstance(value, str) for value in values):
        return np.array(["" if x is None else str(x) for x in values], object)
    numbers = np.array(values, float)
    return numbers.astype(int) if (numbers % 1 == 0).all() else numbers
