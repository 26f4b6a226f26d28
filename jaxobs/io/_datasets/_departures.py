"""The departures dataset, which has a row for each observation, used or not.

Readers, analyses and `collocate` all give this one layout.
"""

import re
from collections.abc import Mapping

import numpy as np
import xarray
from numpy.typing import ArrayLike

from jaxobs._status import Status
from jaxobs.io._datasets._cf import with_long_names

# Positions are named apart from a grid's axes, which a group inherits in a DataTree.
POSITION_NAMES = {
    "lon": "longitude",
    "lat": "latitude",
    "x": "x_position",
    "y": "y_position",
}

COLLOCATED = "collocate"  # The `system` of a free run's departures.
STATUS_ATTRIBUTES = {
    "long_name": "what became of the observation",
    "flag_values": np.array(list(Status), np.int8),
    "flag_meanings": " ".join(code.name.lower() for code in Status),
}

_LONG_NAMES = {
    "observed": "observed value",
    "background": "background at the observation",
    "analysis": "analysis at the observation",
    "assigned_variance": "observation error variance assigned",
    "assigned_background_variance": "background error variance assigned",
    "truth": "true value, in a simulation",
    "members": "each member of the background ensemble",
    "spread": "standard deviation of the background ensemble",
    "analysis_members": "each member of the analysis ensemble",
    "analysis_spread": "standard deviation of the analysis ensemble",
    "error_variance": "analysis error variance at the observation",
    "influence": "weight of the observation in the analysis at its own place",
    "loo_residual": "observation minus the analysis made without it",
    "outlier_score": "leave-one-out residual over its expected standard deviation",
    "offset": "how far its cruise reads above the others",
    "weight": "precision that it counted with, over that of an ordinary observation",
    "fold": "which set of groups it was withheld with",
    "withheld_residual": "observation minus the analysis made without its fold",
    "withheld_score": "withheld residual over its expected standard deviation",
}
_DIMENSIONLESS = (
    "influence",
    "outlier_score",
    "weight",
    "fold",
    "withheld_score",
    "relative_error_variance",
)


def departures_dataset(
    values: Mapping[str, ArrayLike],
    status: ArrayLike,
    positions: Mapping[str, xarray.Variable],
    metadata: xarray.Dataset,
    units: str | None,
) -> xarray.Dataset:
    """Assemble the departures dataset.

    Args:
        values: `observed`, `background` and the like, on (obs,) or (member, obs).
        status: Each row's `Status`.
        positions: `lon` and `lat`, or `x` and perhaps `y`.
        metadata: The source's other columns. One whose name is taken gets the prefix
            `input_`.
        units: The units of the observed values, if they are known.
    """
    dataset = xarray.Dataset(
        {
            name: (
                ("obs",) if np.ndim(column) == 1 else ("member", "obs"),
                np.asarray(column),
                describe(name, _LONG_NAMES[name], units),
            )
            for name, column in values.items()
        },
        coords={POSITION_NAMES[axis]: column for axis, column in positions.items()},
    )
    dataset["status"] = ("obs", np.asarray(status, np.int8), STATUS_ATTRIBUTES)
    for original, column in metadata.variables.items():
        name = re.sub(r"\W+", "_", str(original)).strip("_")[:60] or "column"
        while name in dataset.variables or name in ("obs", *positions):
            name = f"input_{name}"
        dataset[name] = column
    return with_long_names(dataset)


def describe(name: str, long_name: str, units: str | None) -> dict[str, str]:
    """Return the CF attributes of a quantity that derives from data in `units`.

    Its `name` shows whether it has those units, their square, or none.
    """
    if name in _DIMENSIONLESS:
        units = "1"
    elif units and name.endswith("variance"):
        units = f"({units})^2"
    return {"long_name": long_name} | ({"units": units} if units else {})
