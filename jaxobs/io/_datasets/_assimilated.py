"""An assimilation system's output, as the departures dataset."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from numpy.typing import ArrayLike

from jaxobs.geometry import Status
from jaxobs.io._datasets._departures import departures_dataset
from jaxobs.io._standard._axes import AXIS_ATTRIBUTES

_POSITION_UNITS = {axis: AXIS_ATTRIBUTES[axis]["units"] for axis in ("lon", "lat")}
_VERTICAL_UNITS = {"pressure": "hPa", "height": "m", "depth": "m"}


def assimilated(
    path: Path,
    system: str,
    values: Mapping[str, ArrayLike],
    status: ArrayLike,
    positions: Mapping[str, ArrayLike],
    metadata: Mapping[str, ArrayLike],
    *,
    notes: Sequence[str] = (),
    **attributes: Any,
) -> xarray.Dataset:
    """What every reader of departures returns. Fill values must already be NaN.

    Args:
        path: The file, as the user named it.
        system: The name of its format.
        values: `observed`, `background`, and any other standard names.
        status: A row said to be used or passive becomes missing if it has no departure.
        positions: `lon` and `lat` in degrees, or `x` and perhaps `y`, or nothing.
        metadata: `type`, and where known `platform`, `channel`, `report`, `time`,
            `cycle`, `pressure`, `height`, `depth`, `level`, then the file's own.
        notes: What the user should be told about this file, a sentence each.
        **attributes: Such as `ensemble_size`, or `x_period`.
    """
    columns = {name: np.asarray(column, np.float64) for name, column in values.items()}
    status = np.asarray(status)
    compared = np.isin(status, (Status.USED, Status.PASSIVE))
    absent = ~np.isfinite(columns["observed"] - columns["background"])

    def described(name: str, column: ArrayLike, units: Mapping[str, str]) -> Any:
        return xarray.Variable(
            "obs", column, {"units": units[name]} if name in units else {}
        )

    dataset = departures_dataset(
        columns,
        np.where(compared & absent, Status.MISSING, status),
        {
            axis: described(axis, np.asarray(column, np.float64), _POSITION_UNITS)
            for axis, column in positions.items()
        },
        xarray.Dataset(
            {name: described(name, x, _VERTICAL_UNITS) for name, x in metadata.items()}
        ),
        None,
    )
    dataset.attrs = {"source": str(path), "system": system, "notes": "\n".join(notes)}
    return dataset.assign_attrs(attributes)
