"""What the CF conventions ask of a variable's attributes."""

import re
from collections.abc import Mapping
from typing import Any

import xarray

from jaxobs.io._standard import cf_spelling


def with_long_names(
    dataset: xarray.Dataset, long_names: Mapping[str, str] | None = None
) -> xarray.Dataset:
    """A copy in which a variable that has no description gets one, or else its name."""
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        if not {"long_name", "standard_name"} & set(variable.attrs):
            words = (long_names or {}).get(str(name), str(name).replace("_", " "))
            variable.attrs = variable.attrs | {"long_name": words}
    return dataset


def with_cf_units(attributes: dict[Any, Any]) -> dict[Any, Any]:
    """The units as CF spells them, and beside them the user's spelling if it differs.

    >>> with_cf_units({"units": "(PSU)^2"})
    {'units': '1', 'units_as_given': '(PSU)^2'}
    >>> with_cf_units({"units": "(deg C)^2"})["units"]
    '(degC)^2'
    """
    given = str(attributes.get("units", ""))
    squared = re.fullmatch(r"\((.*)\)\^2", given)
    bare = squared[1] if squared else given
    if (units := cf_spelling(bare)) == bare:
        return attributes
    units = f"({units})^2" if squared and units != "1" else units
    return attributes | {"units": units, "units_as_given": given}
