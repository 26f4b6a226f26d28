"""A map's observations, and the rows of them that the files' own flags set aside."""

from typing import Any, Literal

import numpy as np
import xarray

from jaxobs._status import Status
from jaxobs.io._standard import ReadingOptions
from jaxobs.xr._common import Observations, load_observations
from jaxobs.xr._mapping._options import MapOptions


def read_map_data(
    sources: Any, var: str | None, options: MapOptions, reading: ReadingOptions
) -> Observations:
    """Read the observations. Their time and depth must be clear only if needed."""
    unneeded: list[Literal["time", "depth"]] = []
    if options.levels is None:
        unneeded.append("depth")
    if not (options.by and options.by.needs_time):
        unneeded.append("time")
    data = load_observations(
        sources, var, reading, noise=options.noise_column, unneeded=unneeded
    )
    if options.levels is not None and "depth" not in data.metadata:
        raise ValueError(
            f"{data.source}: `levels` needs a `depth` or a `pressure`. If it has "
            "another name, give `columns` (--column depth=NAME)."
        )
    return data


def with_rows_set_aside(
    obs: xarray.Dataset, data: Observations, *, in_logarithms: bool
) -> xarray.Dataset:
    """Give back their values and their status to the rows that the files set aside."""
    values = data.given_values
    if in_logarithms:  # A bad value need not have a logarithm.
        values = np.log(np.maximum(values, np.finfo(float).tiny))
    restored = {
        name: obs[name].copy(
            data=np.where(data.is_set_aside, given, obs[name]).astype(obs[name].dtype)
        )
        for name, given in {"observed": values, "status": data.given_status}.items()
    }
    return obs.assign(restored)


def notes_on_rows_set_aside(data: Observations) -> list[str]:
    """Count those rows, for a result whose rows are levels and not samples."""
    if count := np.count_nonzero(data.given_status == Status.REJECTED):
        return [f"{count:,} values are flagged as bad, and were left out."]
    return []
