"""Finding variables and positions in a dataset by their names and CF attributes."""

import re
from collections.abc import Iterable

import xarray

AXIS_ATTRIBUTES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "x": {"long_name": "x"},
    "y": {"long_name": "y"},
}
_GEOGRAPHIC = {
    "lon": (("lon", "longitude", "long"), r"degrees?[_ ]?(e|east)"),
    "lat": (("lat", "latitude"), r"degrees?[_ ]?(n|north)"),
}


def find_variable(dataset: xarray.Dataset, name: str, source: str) -> str:
    """The variable called `name`, whatever its case."""
    names = [str(each) for each in dataset.variables]
    matches = [each for each in names if each.lower() == name.lower()]
    if name in names or len(matches) == 1:
        return name if name in names else matches[0]
    raise ValueError(f"{source}: no variable {name!r}. It has {listed(names)}.")


def find_positions(dataset: xarray.Dataset, source: str) -> dict[str, str]:
    """The variables that hold `lon` and `lat`, or else `x` and perhaps `y`."""
    lowered = {str(name).lower(): str(name) for name in dataset.variables}
    found = {}
    for axis, (aliases, units) in _GEOGRAPHIC.items():
        matches = [lowered[alias] for alias in aliases if alias in lowered] or [
            str(name)
            for name, variable in dataset.variables.items()
            if variable.attrs.get("standard_name") == aliases[1]
            or re.fullmatch(units, str(variable.attrs.get("units")), re.IGNORECASE)
        ]
        if len(matches) > 1:
            raise ValueError(f"{source}: {listed(matches)} could each be `{axis}`.")
        if matches:
            found[axis] = matches[0]
    if len(found) == 2:
        return found
    if "x" in lowered:
        return {axis: lowered[axis] for axis in "xy" if axis in lowered}
    raise ValueError(
        f"{source}: no positions. Name them `lon` and `lat`, or `x` and `y`. It has "
        f"{listed(map(str, dataset.variables))}."
    )


def listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names)) or "none"
