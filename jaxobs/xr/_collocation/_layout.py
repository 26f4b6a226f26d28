"""Which of a model variable's dimensions is which, and the grid that they span."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._files import by_count
from jaxobs.io._standard import (
    counts_time,
    depth_from_pressure,
    find_positions,
    find_time,
    is_vertical,
    listed,
    metres,
    named_coordinates,
    named_role,
    read_times,
    size_in,
    unit_in_decibars,
)
from jaxobs.xr._collocation._grid_files import sea_mask
from jaxobs.xr._collocation._terrain import Terrain, terrain_coordinate, terrain_of

_MEMBERS = r"members?(_id)?|ens(emble)?(_member)?|realization|number"


@dataclass(frozen=True)
class ModelGrid:
    """Where a model's nodes are. A *node* is an index into its flattened (y, x) plane.

    Attributes:
        lon: The longitudes, as an axis or on (y, x).
        lat: The latitudes, in the same way.
        depth: Each level's depth in metres, if the levels are at fixed depths.
        terrain: The levels, if they follow the sea floor.
        mask: True at sea, on (level, node) or (1, node), if the model has a mask.
    """

    lon: NDArray
    lat: NDArray
    depth: NDArray | None
    terrain: Terrain | None = None
    mask: NDArray | None = None

    def differs(self, other: "ModelGrid") -> str | None:
        """Return the first coordinate in which the two differ, if there is one."""
        for name in ("lon", "lat", "depth"):
            a, b = (np.asarray(getattr(x, name), float) for x in (self, other))
            if a.shape != b.shape:
                return name
            if not np.allclose(a, b, rtol=1e-6, atol=1e-4, equal_nan=True):
                return name
        if self.terrain is None or other.terrain is None:
            return None if self.terrain is other.terrain else "depth"
        return "depth" if self.terrain.differs(other.terrain) else None


class Dimensions(NamedTuple):
    """The names of a model variable's dimensions, with None for those that it lacks."""

    member: str | None
    time: str | None
    level: str | None
    y: str
    x: str


@dataclass(frozen=True)
class Layout:
    """How one file or dataset holds the model's variable.

    Attributes:
        name: The variable's name there.
        dims: Its dimensions.
        members: The labels of its members, if it has any.
        times: Its times, if it has any.
        bounds: The ends of each time's period, on (time, 2), if it has them.
        attributes: The variable's attributes.
        notes: What the user should be told about it.
    """

    name: str
    dims: Dimensions
    members: list | None
    times: NDArray | None
    bounds: NDArray | None
    attributes: dict
    notes: list[str]


def layout_of(
    dataset: xarray.Dataset,
    name: str,
    member_dim: str | None,
    source: str,
    *,
    epoch: str | None,
    with_mask: bool,
) -> tuple[Layout, ModelGrid]:
    """Return the layout and the grid of the variable `name`.

    The grid's mask is read only `with_mask`.
    """
    field = dataset[name]
    if field.dtype.kind not in "fiu":
        raise ValueError(f"{source}: {name!r} does not hold numbers.")
    lon, lat, horizontal = _read_horizontal(dataset, field, source)
    other_dims = [str(dim) for dim in field.dims if dim not in horizontal]
    member, members = _find_members(field, other_dims, member_dim, source)
    other_dims = [dim for dim in other_dims if dim != member]

    times = bounds = time_dim = None
    if time := find_time(dataset, other_dims):
        if dataset[time].ndim > 1:
            raise ValueError(f"{source}: {time!r} must lie along one dimension.")
        dated = _with_epoch(dataset, time, epoch, source)
        times, bounds = read_times(dated, time, source)
        times = times.reshape(-1)
        time_dim = next(map(str, dataset[time].dims), None)
        bounds = None if bounds is None else bounds.reshape(times.size, -1)
        if np.isnat(times).any():
            raise ValueError(f"{source}: {time!r} has missing values.")
    other_dims = [dim for dim in other_dims if dim != time_dim]
    if terrain_dim := terrain_coordinate(dataset, name):
        shape = {dim: field.sizes[dim] for dim in horizontal}
        terrain = terrain_of(dataset, terrain_dim, shape, source)
        depth_dim = terrain_dim if terrain_dim in other_dims else None
        depth = None
    else:
        terrain = None
        depth_dim, depth = _read_fixed_levels(dataset, field, other_dims, lat, source)
    stray = [dim for dim in other_dims if dim != depth_dim and field.sizes[dim] > 1]
    if stray:
        verb = by_count(len(stray), "has", "have")
        choice = by_count(len(stray), "it", "one")
        raise ValueError(
            f"{source}: {name!r} lies along {listed(stray)}, which {verb} no "
            f"coordinate of time or depth. If {choice} counts members, give it as "
            "`member_dim`."
        )
    notes = _notes_on_absent_coordinates(dataset, field, time, flat=lon.ndim == 1)
    dims = Dimensions(member, time_dim, depth_dim, *horizontal)
    layout = Layout(name, dims, members, times, bounds, dict(field.attrs), notes)
    mask = sea_mask(dataset, name, horizontal, depth) if with_mask else None
    return layout, ModelGrid(lon, lat, depth, terrain, mask)


def _with_epoch(
    dataset: xarray.Dataset, time: str, epoch: str | None, source: str
) -> xarray.Dataset:
    """Complete units such as CROCO's "second", which name no date to count from."""
    variable = dataset.variables[time]
    units = str(variable.attrs.get("units", ""))
    lacks_epoch = not counts_time(units) and (size_in("s", units) or np.inf) <= 86400
    if not lacks_epoch:
        return dataset
    if epoch is None:
        raise ValueError(
            f"{source}: {time!r} counts {units!r} from a date that it does not name. "
            "Give that date as `model_epoch` (--model-epoch 2000-01-01)."
        )
    dated = variable.copy(deep=False)
    dated.attrs["units"] = f"{units} since {epoch}"
    return dataset.assign_coords({time: dated})


def _notes_on_absent_coordinates(
    dataset: xarray.Dataset, field: xarray.DataArray, time: str | None, *, flat: bool
) -> list[str]:
    """Return notes if a variable was cut from its file without what places it.

    `flat` says that its positions are two plain axes.
    """
    notes = []
    bounds = time and (dataset[time].encoding | dataset[time].attrs).get("bounds")
    if bounds and bounds not in dataset.variables:
        notes.append(
            f"The model's time bounds, {bounds!r}, are absent. If its times mark the "
            "ends of periods, it is half a period late: keep the bounds with it."
        )
    absent = [x for x in named_coordinates(field) if x not in dataset.variables]
    if flat and any(named_role(name)[0] == "lon" for name in absent):
        noun = by_count(len(absent), "coordinate", "coordinates")
        verb = by_count(len(absent), "is", "are")
        notes.append(
            f"The model's {noun} {listed(absent)} {verb} absent, so its axes are "
            "used. Where the grid is curved they are only nominal."
        )
    return notes


def _read_horizontal(
    dataset: xarray.Dataset, field: xarray.DataArray, source: str
) -> tuple[NDArray, NDArray, tuple[str, ...]]:
    """Return a variable's longitudes and latitudes, and its dimensions y and x.

    On a curvilinear grid, a node with no real position has NaN.
    """
    axes = find_positions(dataset, source, str(field.name))
    if "lon" not in axes:
        raise ValueError(f"{source}: needs longitudes and latitudes, not x and y.")
    lon, lat = (dataset.variables[axes[axis]] for axis in ("lon", "lat"))
    if not {*lon.dims, *lat.dims} <= set(field.dims):
        raise ValueError(
            f"{source}: {field.name!r} does not lie along {listed(axes.values())}."
        )
    if lon.ndim == lat.ndim == 1 and lon.dims != lat.dims:
        dims = (*lat.dims, *lon.dims)
        if "nominal" in str(lon.attrs.get("long_name")):
            raise ValueError(
                f"{source}: its axes {listed(axes.values())} are only nominal. Give "
                "the model's static grid file too, which has `geolon` and `geolat`."
            )
    elif lon.ndim == 2 and set(lon.dims) == set(lat.dims) and min(lon.shape) > 1:
        dims = tuple(dim for dim in field.dims if dim in lon.dims)
        lon = lon.transpose(*dims)
        lat = lat.transpose(*dims)
    else:
        raise ValueError(
            f"{source}: {listed(axes.values())} must be two axes, or both lie on two "
            "dimensions. An unstructured mesh must be regridded first."
        )
    x = np.asarray(lon.values, np.float64)
    y = np.asarray(lat.values, np.float64)
    is_unknown = ~(np.abs(y) <= 90.001)
    if x.ndim == 2:
        # Tiles of land that a model skips are left at 0 or -1.
        placeholders = (x == y) & np.isin(x, (0, -1))
        is_unknown |= placeholders & (placeholders.sum() > 3)
        is_unknown |= ~(np.abs(x) < 1e3)
        x = np.where(is_unknown, np.nan, x)
        y = np.where(is_unknown, np.nan, y)
    elif is_unknown.any() or not np.isfinite(x).all():
        raise ValueError(f"{source}: {listed(axes.values())} are not all in degrees.")
    return x, y, tuple(map(str, dims))


def _find_members(
    field: xarray.DataArray, dims: list[str], user_dim: str | None, source: str
) -> tuple[str | None, list | None]:
    """Return the dimension of the members among `dims`, and their labels, if any."""
    if user_dim == "none":
        return None, None
    if user_dim is not None and user_dim not in dims and user_dim not in field.coords:
        raise ValueError(
            f"{source}: {field.name!r} has no dimension {user_dim!r} for members. It "
            f"has {listed(map(str, field.dims))}."
        )
    usual = (dim for dim in dims if re.fullmatch(_MEMBERS, dim.lower()))
    if (name := user_dim or next(usual, None)) is None:
        return None, None
    member_dim = name if name in dims else None  # One member may be a scalar.
    return member_dim, np.ravel(field[name].values).tolist()


def _read_fixed_levels(
    dataset: xarray.Dataset,
    field: xarray.DataArray,
    dims: list[str],
    lat: NDArray,
    source: str,
) -> tuple[str | None, NDArray | None]:
    """Return the dimension of the levels among `dims`, and their depths in metres.

    Both are None if the variable has no levels. One level may have no dimension.
    """

    def may_be_levels(name: Hashable, variable: xarray.Variable) -> bool:
        if variable.ndim == 1:
            return variable.dims[0] in dims
        return variable.ndim == 0 and name in field.coords

    candidates = [
        variable
        for name, variable in dataset.variables.items()
        if may_be_levels(name, variable) and is_vertical(name, variable.attrs)
    ]
    if not candidates:
        return None, None
    axis = max(candidates, key=lambda x: (x.ndim, metres(x.attrs) is not None))
    values = np.abs(np.ravel(axis.values).astype(np.float64))
    scale = metres(axis.attrs) if "units" in axis.attrs else 1
    counts_levels = (
        "units" not in axis.attrs and values.size > 2 and (np.diff(values) == 1).all()
    )
    if unit_in_decibars(axis.attrs):
        values = depth_from_pressure(
            values * unit_in_decibars(axis.attrs), float(np.nanmean(np.abs(lat)))
        )
    elif (
        not scale
        or counts_levels
        or "_coordinate" in axis.attrs.get("standard_name", "")
    ):
        raise ValueError(
            f"{source}: the levels along {listed(map(str, axis.dims))} are not depths. "
            "Give them units of m or dbar, or put the model on fixed depths first."
        )
    else:
        values = values * scale
    if not (values < 12_000).all():
        raise ValueError(
            f"{source}: a level is missing, or below any sea. Check units."
        )
    return next(map(str, axis.dims), None), values
