"""Which variables are a dataset's positions, levels and times, by name or by CF."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from itertools import pairwise
from typing import Any

import xarray

from jaxobs.io._standard._calendars import holds_times
from jaxobs.io._standard._names import listed, plain, words_of
from jaxobs.io._standard._roles import SURE, is_about_another_column, named_role

SWAPPED = (
    "Are longitude and latitude swapped? If so, give `columns` "
    "(--column lon=lat --column lat=lon)."
)
AXIS_ATTRIBUTES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "x": {"long_name": "x"},
    "y": {"long_name": "y"},
}

FULL_NAMES = {
    "lon": "longitude",
    "lat": "latitude",
    "x": "x_position",
    "y": "y_position",
}
_CF_KEYS = {
    "longitude": "lon",
    "latitude": "lat",
    "vertical": "vertical",
    "time": "time",
    "X": "x",
    "Y": "y",
    "Z": "vertical",
    "T": "time",
}
_CF_ATTRIBUTES = ("standard_name", "units", "axis", "positive", "long_name")
MINUTES, SECONDS = r"(dec)?min\w*|mn|m|'", r'se[cg]\w*|"'
_HEMISPHERE = r"hem\w*|dir|direction|ew|ns|we|sn"


def declared_axes(dataset: xarray.Dataset) -> dict[str, str]:
    """Return the variables that CF's attributes mark as coordinates, with their axes.

    An axis is `lon`, `lat`, `x`, `y`, `vertical` or `time`.
    """
    described = {}
    for name, variable in dataset.variables.items():
        said = {k: variable.attrs.get(k) for k in _CF_ATTRIBUTES}
        said = {k: x for k, x in said.items() if isinstance(x, str)}
        if said.keys() - {"units", "long_name"} or "degree" in said.get("units", ""):
            described[str(name)] = (), 0, said
    if not described:
        return {}
    import cf_xarray  # noqa: F401  It adds the accessor, and most tables do without.

    accessor = xarray.Dataset(coords=described).cf
    matches = accessor.coordinates | accessor.axes
    axes: dict[str, str] = {}
    for key, axis in _CF_KEYS.items():
        for name in matches.get(key, ()):
            standard_name = described[name][2].get("standard_name", "")
            # These are about a rotated pole, and the sea floor.
            if not standard_name.startswith(("grid_l", "sea_floor")):
                axes.setdefault(str(name), axis)
    return axes


def words_and_units(name: str, units: str) -> set[str]:
    """Return the words of a name, and its units. "m" is minutes only as in lat_m."""
    words = set(words_of(re.sub(r"(?i)^(lon|lat)(m)$", r"\1_\2", name)))
    return (words - {"m"} if len(words) == 1 else words) | (
        {units.lower().strip(".")} - {"m"}
    )


def is_part_of_an_angle(name: str, attributes: Mapping[Any, Any]) -> bool:
    """Say whether a position's column holds only its minutes, seconds or hemisphere."""
    words = words_and_units(name, str(attributes.get("units", "")))
    in_degrees = any(word.startswith("deg") for word in words_of(name))
    is_part = any(re.fullmatch(f"{MINUTES}|{SECONDS}|{_HEMISPHERE}", x) for x in words)
    return (is_part and not in_degrees) or words >= {"e", "w"} or words >= {"n", "s"}


def likeness(
    axis: str, name: str, attributes: Mapping[Any, Any], declared: bool
) -> int:
    """Score how surely a variable is `lon`, `lat`, `x` or `y`. It is not if that is 0.

    `declared` says whether its CF attributes mark it as that axis.
    """
    role, sureness = named_role(name)
    if str(attributes.get("standard_name")).startswith("grid_l"):
        return 0
    is_part = axis in ("lon", "lat") and is_part_of_an_angle(name, attributes)
    if is_part or is_about_another_column(name):
        return 0
    if plain(name) in (axis, FULL_NAMES[axis]):
        return 6 + (name == axis)
    if declared:
        return 4 + ("standard_name" in attributes)
    if plain(str(attributes.get("long_name"))) == FULL_NAMES[axis]:
        return 3
    return sureness if role == axis else 0


def is_vertical(name: Hashable, attributes: Mapping[Any, Any]) -> bool:
    """Say whether a coordinate is of depth, pressure or levels."""
    role, sureness = named_role(str(name))
    if (role in ("depth", "pressure") and sureness == SURE) or plain(
        str(name)
    ) == "level":
        return True
    variable = xarray.Dataset({"variable": ((), 0, dict(attributes))})
    return declared_axes(variable).get("variable") == "vertical"


def named_coordinates(variable: xarray.DataArray | xarray.Variable) -> list[str]:
    return str((variable.encoding | variable.attrs).get("coordinates") or "").split()


def find_positions(
    dataset: xarray.Dataset, source: str, of: str | None = None
) -> dict[str, str]:
    """Return the variables that hold `lon` and `lat`, or else `x` and perhaps `y`.

    A staggered grid has several positions, so it helps to say `of` which variable.
    """
    if positions := positions_if_any(dataset, source, of):
        return positions
    raise ValueError(describe_no_positions(source, dataset.variables))


def describe_no_positions(source: str, names: Iterable[Hashable]) -> str:
    return (
        f"{source}: no positions. Name them `lon` and `lat`, or `x` and `y`; or for "
        f"observations, give --column lon=NAME. It has {listed(names)}."
    )


def positions_if_any(
    dataset: xarray.Dataset,
    source: str,
    of: str | None = None,
    *,
    among: Collection[str] | None = None,
    given: Mapping[str, str] | None = None,
) -> dict[str, str]:
    """Do as `find_positions` does, but return no positions where there are none.

    Only the variables `among` are looked at, and the axes `given` are settled.
    """
    given, declared = given or {}, declared_axes(dataset)
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    bounds = {str((x.encoding | x.attrs).get("bounds")) for x in variables.values()}
    names = [x for x in variables if (among is None or x in among) and x not in bounds]
    circles = [set(names)]  # From the likeliest variables outwards.
    if of is not None:
        field = variables[of]
        near = {x for x in names if set(variables[x].dims) <= set(field.dims)} - {of}
        attached = near & {*named_coordinates(field), *field.dims}
        # Beside true positions on two dimensions, axes are only nominal.
        curved = {name for name in near if variables[name].ndim == 2}
        circles = [attached & curved, curved, attached, near, *circles]

    def likeliest(axis: str, circle: set[str]) -> list[str]:
        if axis in given:
            return [given[axis]]
        scores = {
            name: likeness(
                axis, name, variables[name].attrs, declared.get(name) == axis
            )
            for name in names
            if name in circle
        }
        for minutes, name in pairwise(names):  # After lat_m, lat_s is seconds.
            if (
                name in scores
                and words_of(minutes)[-1:] == ("m",)
                and words_of(name)[-1:] == ("s",)
            ):
                scores[name] = 0
        best = max(scores.values(), default=0)
        return [name for name, score in scores.items() if score == best > 0]

    for axes in (("lon", "lat"), ("x", "y"), ("x",)):
        if given.keys() - set(axes):
            continue
        ties = []
        for circle in circles:
            matches = {axis: likeliest(axis, circle) for axis in axes}
            if all(len(match) == 1 for match in matches.values()):
                return {axis: match[0] for axis, match in matches.items()}
            if all(matches.values()):
                ties += [(axis, match) for axis, match in matches.items() if match[1:]]
        if ties:
            axis, rivals = ties[0]
            raise ValueError(
                f"{source}: {listed(rivals)} could each be `{axis}`. For observations, "
                f"choose with `columns` (--column {axis}=NAME); for a field, name its "
                "variable."
            )
    return {}


def find_time(dataset: xarray.Dataset, dims: Collection[Hashable]) -> str | None:
    """Return the variable, on some of those dimensions, likeliest to hold the times."""
    declared = declared_axes(dataset)

    def rank(name: str) -> tuple[bool, ...]:
        variable, (role, sureness) = dataset.variables[name], named_role(name)
        is_named = role in ("time", "date", "year") and sureness == SURE
        is_named |= declared.get(name) == "time"
        is_stated = holds_times(variable)
        # A scalar such as ROMS's `dstart` must not pass for the time of the fields.
        is_along = variable.ndim > 0
        return is_named or is_stated, is_along, is_stated, is_named, name in dims

    names = [str(k) for k, x in dataset.variables.items() if set(x.dims) <= set(dims)]
    name = max(names, key=rank, default=None)
    return name if name and rank(name)[0] else None
