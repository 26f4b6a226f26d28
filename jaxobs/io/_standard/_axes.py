"""The one way to find positions and depths: by usual names and by CF attributes."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._standard._names import listed, plain

SWAPPED = (
    "Are longitude and latitude swapped? If so, give `columns` "
    "(--column lon=lat --column lat=lon)."
)
POSITION_ALIASES = {
    "lon": ("longitude", "long"),
    "lat": ("latitude",),
    "x": ("x_position",),
    "y": ("y_position",),
}
AXIS_ATTRIBUTES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "x": {"long_name": "x"},
    "y": {"long_name": "y"},
}
DEPTH_NAMES = r"depth[stuvw]?(_m)?|z|z_[tlw]|lev|olevel|nav_lev|st_ocean"
PRESSURE_NAMES = r"pres|press|(sea_(water_)?)?pressure(_dbar)?"

_STANDARD_NAMES = {
    "lon": "longitude",
    "lat": "latitude",
    "x": "projection_x_coordinate",
    "y": "projection_y_coordinate",
}
_UNITS = {"lon": r"degrees?[_ ]?(e|east)", "lat": r"degrees?[_ ]?(n|north)"}
# As nav_lon, geolat_t, TLONG or decimalLatitude, which may have no units.
_AFFIXES = r"(nav_|geo|t|decimal_?)?{}(_(?!qc|err|std)[a-z]{{1,3}}|_degrees?\w*)?"
_BARE = {
    "lon": _AFFIXES.format("lon(g|gitude)?"),
    "lat": _AFFIXES.format("lat(itude)?"),
}


def likeness(axis: str, name: Hashable, attributes: Mapping[Any, Any]) -> int:
    """How surely a variable is `lon`, `lat`, `x` or `y`; 0 if it is not."""
    stem, standard = plain(str(name)), str(attributes.get("standard_name"))
    if standard.startswith("grid_l"):  # About a rotated pole.
        return 0
    if stem in (axis, *POSITION_ALIASES[axis]):
        return 4 + (name == axis)
    if standard == _STANDARD_NAMES[axis]:
        return 3
    if axis not in _UNITS:
        return int(str(attributes.get("axis")).lower() == axis)
    if re.fullmatch(_UNITS[axis], str(attributes.get("units")).lower()):
        return 2
    described = plain(str(attributes.get("long_name"))) == _STANDARD_NAMES[axis]
    return int(described or re.fullmatch(_BARE[axis], stem) is not None)


def names_a_position(heading: str) -> bool:
    return any(likeness(axis, heading, {}) for axis in POSITION_ALIASES)


def is_vertical(name: Hashable, attributes: Mapping[Any, Any]) -> bool:
    """Whether a coordinate is of depth, pressure or levels."""
    words = f"{DEPTH_NAMES}|{PRESSURE_NAMES}|level"
    return bool(re.fullmatch(words, plain(str(name)))) or says_vertical(attributes)


def says_vertical(attributes: Mapping[Any, Any]) -> bool:
    standard = str(attributes.get("standard_name", ""))
    return (
        str(attributes.get("axis")) == "Z"
        or standard in ("depth", "sea_water_pressure")
        or ("positive" in attributes and not standard.startswith("sea_floor"))
    )


def named_coordinates(variable: xarray.DataArray) -> list[str]:
    return str((variable.encoding | variable.attrs).get("coordinates") or "").split()


def find_positions(
    dataset: xarray.Dataset, source: str, of: str | None = None
) -> dict[str, str]:
    """The variables that hold `lon` and `lat`, or else `x` and perhaps `y`.

    A staggered grid has several positions, so it helps to say `of` which variable.
    """
    variables = {str(name): each for name, each in dataset.variables.items()}
    for each in dataset.variables.values():
        variables.pop(str((each.encoding | each.attrs).get("bounds")), None)
    choices = [set(variables)]
    if of is not None:
        field = dataset[of]
        near = {k for k, x in variables.items() if set(x.dims) <= set(field.dims)}
        near -= {of}
        own = near & {*named_coordinates(field), *field.dims}
        # Beside true positions on two dimensions, axes are only nominal.
        curved = {name for name in near if variables[name].ndim == 2}
        choices = [own & curved, curved, own, near, *choices]
    ties = []
    for axes in (("lon", "lat"), ("x", "y"), ("x",)):
        for names in choices:
            among = {name: x for name, x in variables.items() if name in names}
            found = {axis: _likeliest(axis, among) for axis in axes}
            if all(len(each) == 1 for each in found.values()):
                return {axis: each[0] for axis, each in found.items()}
            if all(found.values()):
                ties += [(axis, each) for axis, each in found.items() if each[1:]]
        if ties:
            axis, names = ties[0]
            raise ValueError(
                f"{source}: {listed(names)} could each be `{axis}`. For observations, "
                "choose with `columns` (--column); for a field, name its variable."
            )
    raise ValueError(
        f"{source}: no positions. Name them `lon` and `lat`, or `x` and `y`; or for "
        f"observations, give --column lon=NAME. It has {listed(dataset.variables)}."
    )


def _likeliest(axis: str, variables: Mapping[str, xarray.Variable]) -> list[str]:
    scores = {name: likeness(axis, name, x.attrs) for name, x in variables.items()}
    best = max(scores.values(), default=0)
    return [name for name, score in scores.items() if score == best > 0]


def first_swapped(lon: NDArray, lat: NDArray) -> int | None:
    """A row whose latitude can only be a longitude, if all longitudes allow that."""
    beyond = (np.abs(lat) > 90.001) & (np.abs(lat) <= 360)
    return int(beyond.argmax()) if beyond.any() and not (abs(lon) > 90).any() else None


def east_and_north(values: NDArray, attributes: Mapping[Any, Any]) -> NDArray:
    """A column headed "Longitude (°W)" counts westwards, unless it has signs."""
    units = str(attributes.get("units")).lower()
    backwards = re.fullmatch(r"(°|º|deg(rees?)?)?[_. ]*(w|west|s|south)", units)
    return (
        -values if backwards and not ((values < 0) & (values >= -360)).any() else values
    )
