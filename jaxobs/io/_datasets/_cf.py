"""What the CF conventions ask of a variable's attributes."""

import re
from collections.abc import Mapping
from typing import Any

import xarray

from jaxobs.io._standard import cf_spelling


def with_long_names(
    dataset: xarray.Dataset, long_names: Mapping[str, str] | None = None
) -> xarray.Dataset:
    """Return a copy in which each variable has a long name or a standard name.

    A variable with neither gets its entry in `long_names`, or else its own name.
    """
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        if not {"long_name", "standard_name"} & set(variable.attrs):
            words = (long_names or {}).get(str(name), str(name).replace("_", " "))
            variable.attrs = variable.attrs | {"long_name": words}
    return dataset


def with_cf_units(attributes: dict[Any, Any]) -> dict[Any, Any]:
    """Return the attributes with their units as CF spells them.

    If that differs from the user's spelling, the user's is kept beside it.

    >>> with_cf_units({"units": "(PSU)^2"})
    {'units': '1', 'units_as_given': '(PSU)^2'}
    >>> with_cf_units({"units": "(deg C)^2"})["units"]
    '(degC)^2'
    """
    written = str(attributes.get("units", ""))
    squared = re.fullmatch(r"\((.*)\)\^2", written)
    bare = squared[1] if squared else written
    if (units := cf_spelling(bare)) == bare:
        return attributes
    units = f"({units})^2" if squared and units != "1" else units
    return attributes | {"units": units, "units_as_given": written}
