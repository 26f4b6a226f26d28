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
# These patterns match the words that name a part of an angle.
MINUTES = r"(dec)?min\w*|mn|m|'"
SECONDS = r'se[cg]\w*|"'
_HEMISPHERE = r"hem\w*|dir|direction|ew|ns|we|sn"


def declared_axes(dataset: xarray.Dataset) -> dict[str, str]:
    """Return the variables that CF's attributes mark as coordinates, with their axes.

    An axis is `lon`, `lat`, `x`, `y`, `vertical` or `time`.
    """
    described = {}
    for name, variable in dataset.variables.items():
        stated = {
            key: variable.attrs[key]
            for key in _CF_ATTRIBUTES
            if isinstance(variable.attrs.get(key), str)
        }
        is_in_degrees = "degree" in stated.get("units", "")
        if is_in_degrees or stated.keys() - {"units", "long_name"}:
            described[str(name)] = stated
    if not described:
        return {}
    import cf_xarray  # noqa: F401  It adds the accessor, and most tables do without.

    # Only the attributes matter, so a scalar stands for each variable.
    scalars = {name: ((), 0, attributes) for name, attributes in described.items()}
    accessor = xarray.Dataset(coords=scalars).cf
    matches = accessor.coordinates | accessor.axes
    axes: dict[str, str] = {}
    for key, axis in _CF_KEYS.items():
        for name in matches.get(key, ()):
            standard_name = described[name].get("standard_name", "")
            # These are about a rotated pole, and the sea floor.
            if not standard_name.startswith(("grid_l", "sea_floor")):
                axes.setdefault(str(name), axis)
    return axes


def words_and_units(name: str, units: str) -> set[str]:
    """Return the words of a name, and its units. "m" is minutes only as in lat_m."""
    words = set(words_of(re.sub(r"(?i)^(lon|lat)(m)$", r"\1_\2", name)))
    if len(words) == 1:
        words.discard("m")
    if (unit := units.lower().strip(".")) != "m":
        words.add(unit)
    return words


def _is_part_of_an_angle(name: str, attributes: Mapping[Any, Any]) -> bool:
    """Say whether a position's column holds only its minutes, seconds or hemisphere."""
    words = words_and_units(name, str(attributes.get("units", "")))
    in_degrees = any(word.startswith("deg") for word in words_of(name))
    is_part = any(re.fullmatch(f"{MINUTES}|{SECONDS}|{_HEMISPHERE}", x) for x in words)
    return (is_part and not in_degrees) or words >= {"e", "w"} or words >= {"n", "s"}


def _position_score(
    axis: str, name: str, attributes: Mapping[Any, Any], declared: bool
) -> int:
    """Score how surely a variable is `lon`, `lat`, `x` or `y`. It is not if that is 0.

    `declared` says whether its CF attributes mark it as that axis.
    """
    role, sureness = named_role(name)
    if str(attributes.get("standard_name")).startswith("grid_l"):
        return 0
    is_part = axis in ("lon", "lat") and _is_part_of_an_angle(name, attributes)
    if is_part or is_about_another_column(name):
        return 0
    if plain(name) in (axis, FULL_NAMES[axis]):
        return 7 if name == axis else 6
    if declared:
        return 5 if "standard_name" in attributes else 4
    if plain(str(attributes.get("long_name"))) == FULL_NAMES[axis]:
        return 3
    return sureness if role == axis else 0


def is_vertical(name: Hashable, attributes: Mapping[Any, Any]) -> bool:
    """Say whether a coordinate is of depth, pressure or levels."""
    role, sureness = named_role(str(name))
    is_named = role in ("depth", "pressure") and sureness == SURE
    if is_named or plain(str(name)) == "level":
        return True
    variable = xarray.Dataset({"variable": ((), 0, dict(attributes))})
    return declared_axes(variable).get("variable") == "vertical"


def named_coordinates(variable: xarray.DataArray | xarray.Variable) -> list[str]:
    """Return the names in a variable's CF attribute `coordinates`."""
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
    """Return the message for a file with the variables `names`, and no positions."""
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
    user_axes: Mapping[str, str] | None = None,
) -> dict[str, str]:
    """Return the variables that hold each axis of position, or nothing if none do.

    `of` is as for `find_positions`. Only the variables `among` are looked at, and
    `user_axes` has those that the user chose. Two equally likely ones are refused.
    """
    user_axes = user_axes or {}
    declared = declared_axes(dataset)
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    bounds = {str((x.encoding | x.attrs).get("bounds")) for x in variables.values()}
    names = [x for x in variables if (among is None or x in among) and x not in bounds]
    searches = [set(names)]
    if of is not None:
        searches = [*_likely_positions_of(of, names, variables), *searches]

    def likeliest(axis: str, candidates: set[str]) -> list[str]:
        """Return the candidates that score best as an axis, or the user's choice."""
        if axis in user_axes:
            return [user_axes[axis]]
        scores = {
            name: _position_score(
                axis, name, variables[name].attrs, declared.get(name) == axis
            )
            for name in names
            if name in candidates
        }
        for previous, name in pairwise(names):  # After lat_m, lat_s is seconds.
            follows_minutes = words_of(previous)[-1:] == ("m",)
            if name in scores and follows_minutes and words_of(name)[-1:] == ("s",):
                scores[name] = 0
        best = max(scores.values(), default=0)
        return [name for name, score in scores.items() if score == best > 0]

    for axes in (("lon", "lat"), ("x", "y"), ("x",)):
        if user_axes.keys() - set(axes):
            continue
        ties = []
        for candidates in searches:
            matches = {axis: likeliest(axis, candidates) for axis in axes}
            if all(len(match) == 1 for match in matches.values()):
                return {axis: match[0] for axis, match in matches.items()}
            if all(matches.values()):
                ties += [(axis, x) for axis, x in matches.items() if len(x) > 1]
        if ties:
            axis, rivals = ties[0]
            raise ValueError(
                f"{source}: {listed(rivals)} could each be `{axis}`. For observations, "
                f"choose with `columns` (--column {axis}=NAME); for a field, name its "
                "variable."
            )
    return {}


def _likely_positions_of(
    of: str, names: Collection[str], variables: Mapping[str, xarray.Variable]
) -> list[set[str]]:
    """Return sets of names that may hold a variable's positions, likeliest first."""
    field = variables[of]
    on_its_dims = {x for x in names if set(variables[x].dims) <= set(field.dims)} - {of}
    attached = on_its_dims & {*named_coordinates(field), *field.dims}
    # Beside true positions on two dimensions, axes are only nominal.
    curvilinear = {name for name in on_its_dims if variables[name].ndim == 2}
    return [attached & curvilinear, curvilinear, attached, on_its_dims]


def find_time(dataset: xarray.Dataset, dims: Collection[Hashable]) -> str | None:
    """Return the variable, on some of those dimensions, likeliest to hold the times."""
    declared = declared_axes(dataset)

    def rank(name: str) -> tuple[bool, ...]:
        """Return what speaks for a variable, with the weightiest first."""
        variable = dataset.variables[name]
        role, sureness = named_role(name)
        is_named = role in ("time", "date", "year") and sureness == SURE
        is_named |= declared.get(name) == "time"
        is_stated = holds_times(variable)
        # A scalar such as ROMS's `dstart` must not pass for the time of the fields.
        is_along = variable.ndim > 0
        may_be_time = is_named or is_stated
        return may_be_time, is_along, is_stated, is_named, name in dims

    names = [str(k) for k, x in dataset.variables.items() if set(x.dims) <= set(dims)]
    name = max(names, key=rank, default=None)
    if not name:
        return None
    may_be_time, *_ = rank(name)
    return name if may_be_time else None
