"""An assimilation system's columns, which its reader has given their standard names."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._status import Status
from jaxobs.io._datasets import STATUS_ATTRIBUTES, Columns, as_departures
from jaxobs.io._standard import ReadingOptions

_UNITS = {"pressure": "hPa", "height": "m", "depth": "m"}
_CARRIED = "/"  # It marks a carried column, since no netCDF name can start with it.


def raw_columns(
    name: Path,
    system: str,
    rows: Columns,
    *,
    notes: Sequence[str] = (),
    **attributes: Any,
) -> xarray.Dataset:
    """Return a system's rows as the raw dataset that `standardise` takes.

    Args:
        name: The file, as the user named it.
        system: The name of its format.
        rows: `status`, `type`, other columns by their standard names or substitutes,
            and the file's other columns as marked by `mark_as_carried`.
        notes: What the user should be told about this file.
        **attributes: The departures dataset's, such as `ensemble_size`.
    """
    variables = {}
    others = []
    # The standard columns come first, so that they keep their names.
    for key in sorted(rows, key=lambda key: key.startswith(_CARRIED)):
        column = rows[key]
        if key in (*_UNITS, "channel", "level") and np.isnan(column).all():
            continue
        label = key.removeprefix(_CARRIED)
        if key.startswith(_CARRIED):
            while label in variables or label in (*_UNITS, "time", "obs", "member"):
                label = f"input_{label}"
            others.append(label)
        described = {"units": _UNITS[key]} if key in _UNITS else {}
        if key == "status":
            described = STATUS_ATTRIBUTES
        dims = ("obs",) if np.ndim(column) == 1 else ("member", "obs")
        variables[label] = dims, column, described
    raw = xarray.Dataset(variables, attrs={"system": system, **attributes})
    raw.encoding = {
        "source": str(name),
        "notes": list(notes),
        "carried": others,
        "has_standard_names": True,
        "is_archive": True,
    }
    return raw


def empty_cycle(name: Path, system: str) -> xarray.Dataset:
    """Return the raw dataset of an empty cycle."""
    rows = dict.fromkeys(("observed", "background", "status"), np.zeros(0))
    return raw_columns(name, system, rows | {"type": np.array([], object)})


def mark_as_carried(columns: Mapping[str, NDArray]) -> Columns:
    """Mark a file's other columns, so that none is taken for a standard one."""
    return {_CARRIED + label: column for label, column in columns.items()}


def template_rows(raw: xarray.Dataset, options: ReadingOptions) -> xarray.Dataset:
    """Return a file's observations as the departures dataset names them, with no model.

    An export needs them so, to form the same groups as the diagnosis did.
    """
    size = raw.sizes["obs"]
    absent = "obs", np.full(size, np.nan)
    # With every row rejected, no value in them is refused.
    rejected = "obs", np.full(size, Status.REJECTED), STATUS_ATTRIBUTES
    completed = raw.assign(
        observed=raw.get("observed", absent), background=absent, status=rejected
    )
    completed.encoding = raw.encoding
    return as_departures(completed, options).drop_vars(["background", "status"])
