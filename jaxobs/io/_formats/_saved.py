"""A departures dataset that jaxobs saved, alone or as the group `obs` of a map."""

from pathlib import Path

import netCDF4
import xarray

from jaxobs.io._datasets import COLLOCATED, METADATA, POSITION_NAMES, repeated
from jaxobs.io._files import attribute_of, opened_netcdf, read_netcdf
from jaxobs.io._formats._format import Format
from jaxobs.io._standard import VALUES, ReadingOptions, has_our_statuses

_STANDARD_NAMES = {*VALUES, *METADATA, "status", *POSITION_NAMES.values()}


def _is_departures(group: netCDF4.Dataset) -> bool:
    if not {"observed", "background", "status"} <= set(group.variables):
        return False
    return has_our_statuses(group["status"].__dict__)


def _is_saved(root: netCDF4.Dataset) -> bool:
    is_map = "obs" in root.groups and _is_departures(root.groups["obs"])
    return is_map or _is_departures(root)


def is_collocated(root: netCDF4.Dataset) -> bool:
    """Say whether a file holds the departures that `collocate` gave."""
    return _is_departures(root) and attribute_of(root, "system") == COLLOCATED


def _read(file: Path, name: Path, options: ReadingOptions) -> xarray.Dataset:
    """Read saved departures, or a map's observations with its variable as `type`."""
    with opened_netcdf(file, name) as root:
        group = None if _is_departures(root) else "obs"
        quantity = attribute_of(root, "variable")
    saved = read_netcdf(file, name, group)
    if "observation_depth" in saved:  # A climatology's axis has the plain name.
        saved = saved.rename(observation_depth="depth")
    if quantity and "type" not in saved and "type" not in (options.columns or {}):
        saved["type"] = "obs", repeated(str(quantity), saved.sizes["obs"])
    return as_raw(saved, str(name))


def as_raw(departures: xarray.Dataset, source: str) -> xarray.Dataset:
    """Mark a departures dataset as raw columns, of which the standard ones are read."""
    raw = departures.assign_attrs(system=departures.attrs.get("system", "jaxobs"))
    raw.encoding = {
        "source": source,
        "notes": str(departures.attrs.get("notes", "")).splitlines(),
        "carried": [
            name for name in departures.variables if name not in _STANDARD_NAMES
        ],
        "has_standard_names": True,
        "is_archive": True,
        "is_checked": True,
    }
    return raw


SAVED = Format("jaxobs departures", _read, by_root=_is_saved, of_departures=True)
