"""A departures dataset that jaxobs saved, alone or as the group `obs` of a map."""

from collections.abc import Sequence
from pathlib import Path

import netCDF4
import numpy as np
import xarray

from jaxobs.io._datasets._departures import COLLOCATED, POSITION_NAMES
from jaxobs.io._datasets._tabular import Table
from jaxobs.io._files._netcdf import opened, read_netcdf
from jaxobs.io._files._variables import attribute
from jaxobs.io._formats._rows import METADATA, VALUES, repeated
from jaxobs.io._standard._departure_columns import KEYS

_NAMES = {key: key for key in (*VALUES, *METADATA, "status")} | POSITION_NAMES


def is_saved(group: netCDF4.Dataset) -> bool:
    if not {"observed", "background", "status"} <= set(group.variables):
        return False
    return str(attribute(group["status"], "flag_meanings")).startswith("used missing")


def is_collocated(root: netCDF4.Dataset) -> bool:
    return is_saved(root) and attribute(root, "system") == COLLOCATED


def read_saved(file: Path, name: Path, missing: Sequence[float] = ()) -> xarray.Dataset:
    with opened(file, name) as root:
        group = None if is_saved(root) else "obs"
        quantity = attribute(root, "variable")
    saved = read_netcdf(file, name, group)
    if "observation_depth" in saved:  # A climatology's axis has the plain name.
        saved = saved.rename(observation_depth="depth")
    # Only the standard names mean anything here, and fills have been dealt with.
    columns = {key: label for key, label in _NAMES.items() if label in saved.variables}
    for key in ("channel", "pressure", "height", "depth", "level"):
        if key in columns and saved[key].dtype.kind not in "fiu":
            del columns[key]
    table = Table(saved, name, columns, [*missing, np.nan], skip=KEYS, saved=True)
    if quantity and "type" not in table.rows:
        table.rows["type"] = repeated(str(quantity), table.count)
    table.notes += filter(None, str(saved.attrs.get("notes", "")).split("\n"))
    dataset = table.departures(str(saved.attrs.get("system", "jaxobs")))
    fresh = {key: dataset.attrs[key] for key in ("source", "notes")}
    return dataset.assign_attrs(saved.attrs | fresh)
