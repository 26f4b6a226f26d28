"""Which of a model variable's dimensions is which, and the grid that they span."""

import re
from dataclasses import dataclass

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._standard import (
    counts_time,
    decibars,
    depth_of,
    find_positions,
    find_time,
    is_vertical,
    listed,
    metres,
    named_coordinates,
    named_role,
    read_times,
    size_in,
)
from jaxobs.xr._collocation._grid_files import sea_mask
from jaxobs.xr._collocation._terrain import Terrain, terrain_coordinate, terrain_of

_MEMBERS = r"members?(_id)?|ens(emble)?(_member)?|realization|number"


@dataclass(frozen=True)
class ModelGrid:
    lon: NDArray  # Two axes, or both on (y, x).
    lat: NDArray
    depth: NDArray | None  # Of each level, if they are at fixed depths.
    terrain: Terrain | None = None
    mask: NDArray | None = None  # True at sea, on (level, node) or (1, node).

    def differs(self, other: "ModelGrid") -> str | None:
        """Return the first coordinate in which the two differ, if there is one."""
        for name in ("lon", "lat", "depth"):
            a, b = (np.asarray(getattr(x, name), float) for x in (self, other))
            if a.shape != b.shape or not np.allclose(
                a, b, rtol=1e-6, atol=1e-4, equal_nan=True
            ):
                return name
        if self.terrain is None or other.terrain is None:
            return None if self.terrain is other.terrain else "depth"
        return "depth" if self.terrain.differs(other.terrain) else None


@dataclass(frozen=True)
class Layout:
    name: str
    dims: tuple[str | None, ...]  # Of member, time, depth, y and x, where it has them.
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
    """Describe the variable `name`. Its mask is read only `with_mask`."""
    field = dataset[name]
    if field.dtype.kind not in "fiu":
        raise ValueError(f"{source}: {name!r} does not hold numbers.")
    lon, lat, horizontal = _horizontal(dataset, field, source)
    rest = [str(dim) for dim in field.dims if dim not in horizontal]
    member, members = _members(field, rest, member_dim, source)
    rest = [dim for dim in rest if dim != member]

    times = bounds = time_dim = None
    if time := find_time(dataset, rest):
        if dataset[time].ndim > 1:
            raise ValueError(f"{source}: {time!r} must lie along one dimension.")
        times, bounds = read_times(
            _with_epoch(dataset, time, epoch, source), time, source
        )
        times, time_dim = times.reshape(-1), next(map(str, dataset[time].dims), None)
        bounds = None if bounds is None else bounds.reshape(times.size, -1)
        if np.isnat(times).any():
            raise ValueError(f"{source}: {time!r} has missing values.")
    rest = [dim for dim in rest if dim != time_dim]
    if following := terrain_coordinate(dataset, name):
        shape = {dim: field.sizes[dim] for dim in horizontal}
        terrain = terrain_of(dataset, following, shape, source)
        depth_dim, depth = following if following in rest else None, None
    else:
        terrain = None
        depth_dim, depth = _vertical(dataset, field, rest, lat, source)
    if stray := [dim for dim in rest if dim != depth_dim and field.sizes[dim] > 1]:
        raise ValueError(
            f"{source}: {name!r} lies along {listed(stray)}, which has no coordinate "
            "of time or depth. If it counts members, give it as `member_dim`."
        )
    notes = _on_what_is_absent(dataset, field, time, flat=lon.ndim == 1)
    dims = member, time_dim, depth_dim, *horizontal
    layout = Layout(name, dims, members, times, bounds, dict(field.attrs), notes)
    mask = sea_mask(dataset, name, horizontal, depth) if with_mask else None
    return layout, ModelGrid(lon, lat, depth, terrain, mask)


def _with_epoch(
    dataset: xarray.Dataset, time: str, epoch: str | None, source: str
) -> xarray.Dataset:
    """Complete units such as CROCO's "second", which name no date to count from."""
    variable = dataset.variables[time]
    units = str(variable.attrs.get("units", ""))
    lacks_one = not counts_time(units) and (size_in("s", units) or np.inf) <= 86400
    if not lacks_one:
        return dataset
    if epoch is None:
        raise ValueError(
            f"{source}: {time!r} counts {units!r} from a date that it does not name. "
            "Give that date as `model_epoch` (--model-epoch 2000-01-01)."
        )
    dated = variable.copy(deep=False)
    dated.attrs["units"] = f"{units} since {epoch}"
    return dataset.assign_coords({time: dated})


def _on_what_is_absent(
    dataset: xarray.Dataset, field: xarray.DataArray, time: str | None, *, flat: bool
) -> list[str]:
    """A variable cut from its file may have lost what places it."""
    notes = []
    bounds = time and (dataset[time].encoding | dataset[time].attrs).get("bounds")
    if bounds and bounds not in dataset.variables:
        notes.append(
            f"The model's time bounds, {bounds!r}, are absent. If its times mark the "
            "ends of periods, it is half a period late: keep the bounds with it."
        )
    absent = [x for x in named_coordinates(field) if x not in dataset.variables]
    if flat and any(named_role(name)[0] == "lon" for name in absent):
        notes.append(
            f"The model's coordinates {listed(absent)} are absent, so its axes are "
            "used. Where the grid is curved they are only nominal."
        )
    return notes


def _horizontal(
    dataset: xarray.Dataset, field: xarray.DataArray, source: str
) -> tuple[NDArray, NDArray, tuple[str, ...]]:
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
        lon, lat = lon.transpose(*dims), lat.transpose(*dims)
    else:
        raise ValueError(
            f"{source}: {listed(axes.values())} must be two axes, or both lie on two "
            "dimensions. An unstructured mesh must be regridded first."
        )
    x, y = (np.asarray(each.values, np.float64) for each in (lon, lat))
    unknown = ~(np.abs(y) <= 90.001)
    if x.ndim == 2:
        # Tiles of land that a model skips are left at 0 or -1.
        placeholders = (x == y) & np.isin(x, (0, -1))
        unknown |= placeholders & (placeholders.sum() > 3)
        x, y = (np.where(unknown | ~(np.abs(x) < 1e3), np.nan, each) for each in (x, y))
    elif unknown.any() or not np.isfinite(x).all():
        raise ValueError(f"{source}: {listed(axes.values())} are not all in degrees.")
    return x, y, tuple(map(str, dims))


def _members(
    field: xarray.DataArray, dims: list[str], given: str | None, source: str
) -> tuple[str | None, list | None]:
    if given == "none":
        return None, None
    if given is not None and given not in dims and given not in field.coords:
        raise ValueError(
            f"{source}: {field.name!r} has no dimension {given!r} for members. It has "
            f"{listed(map(str, field.dims))}."
        )
    usual = (dim for dim in dims if re.fullmatch(_MEMBERS, dim.lower()))
    if (name := given or next(usual, None)) is None:
        return None, None
    return name if name in dims else None, np.ravel(field[name].values).tolist()


def _vertical(
    dataset: xarray.Dataset,
    field: xarray.DataArray,
    dims: list[str],
    lat: NDArray,
    source: str,
) -> tuple[str | None, NDArray | None]:
    candidates = [
        variable
        for name, variable in dataset.variables.items()
        if (variable.ndim == 1 and variable.dims[0] in dims)
        or (variable.ndim == 0 and name in field.coords)
        if is_vertical(name, variable.attrs)
    ]
    if not candidates:
        return None, None
    axis = max(candidates, key=lambda x: (x.ndim, metres(x.attrs) is not None))
    values = np.abs(np.ravel(axis.values).astype(np.float64))
    scale = metres(axis.attrs) if "units" in axis.attrs else 1
    counted = (
        "units" not in axis.attrs and values.size > 2 and (np.diff(values) == 1).all()
    )
    if decibars(axis.attrs):
        values = depth_of(values * decibars(axis.attrs), float(np.nanmean(np.abs(lat))))
    elif not scale or counted or "_coordinate" in axis.attrs.get("standard_name", ""):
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
