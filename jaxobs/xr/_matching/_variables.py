"""The variables that the results of a fit and of a first model have in common."""

from typing import Any

import numpy as np
import xarray

from jaxobs._stats import Flag

EXPLAINED_SHARE = "share of the departures' variance that is model error"
_FLAG_ATTRIBUTES = {
    "flag_masks": np.array(list(Flag), np.int32),
    "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
}


def variable(
    dims: Any, values: Any, long_name: str, **attributes: Any
) -> xarray.Variable:
    attributes = {"long_name": long_name} | attributes
    return xarray.Variable(dims, np.asarray(values), attributes)


def uncertainty_variables(estimates: Any) -> dict[str, xarray.Variable]:
    """Return the errors, intervals and flags of some estimates, along `parameter`."""
    return {
        "standard_error": variable(
            "parameter", estimates.standard_error, "standard error of the estimate"
        ),
        "low": variable("parameter", estimates.low, "low end of the 95% interval"),
        "high": variable("parameter", estimates.high, "high end of the 95% interval"),
        "flags": variable(
            "parameter", estimates.flags, "reasons for doubt", **_FLAG_ATTRIBUTES
        ),
    }


def cell_variable(kept: np.ndarray) -> xarray.Variable:
    """Return the variable that ties each `row` to its place in the data.

    Short series are left out, so the rows need not be the data's own `series`.
    """
    return variable("row", kept, "place of each series in the flattened data")
