"""Gridded inputs: sea masks, bathymetries, and fields to put on a grid."""

import math
import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Grid
from jaxobs.io._files import MOST_NODES, by_count, count_of, is_zarr, opened_lazily
from jaxobs.io._formats import case_grid
from jaxobs.io._standard import find_positions, find_variable, listed

Field = str | os.PathLike[str] | xarray.DataArray | xarray.Dataset | xarray.DataTree

# After the plain names come those of ROMS and CROCO, of NEMO, and of MOM6.
_MASKS = "mask", "mask_rho", "tmaskutil", "top_level", "wet"
DEPTH_NAMES = "elevation", "bathymetry", "depth", "h", "bathy_metry", "deptho"
MASK_NAMES = *_MASKS, *DEPTH_NAMES
# A field's encoding has this key if its repeated columns were dropped.
HAS_HALO = "has_halo"


def split_reference(reference: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Return the file and any variable of a reference written as FILE[:VARIABLE]."""
    file, colon, variable = os.fspath(reference).rpartition(":")
    if not colon or Path(reference).exists() or {"/", "\\"} & set(variable):
        return Path(reference), None
    return Path(file), variable


def load_field(field: Field, role: str, defaults: tuple[str, ...]) -> xarray.DataArray:
    """Return a gridded input as float64, on (lat, lon), (y, x) or (x).

    On a curvilinear grid it keeps its own two dimensions, and has `lon` and `lat` on
    them. The key `source` of its `encoding` says what messages call it.

    Args:
        field: FILE[:VARIABLE], or the data themselves. Of a file, only that variable is
            read.
        role: The argument that the field was given as. A "grid" may also be the folder
            of a DIVA case.
        defaults: The variables to look for, in order, if none is named.
    """
    name = None
    source = f"`{role}`"
    if isinstance(field, xarray.DataArray):
        name = str(field.name or role)
        source = field.encoding.get("source", source)
        field = field.to_dataset(name=name)
    elif isinstance(field, xarray.DataTree):
        field = field.to_dataset()
    if isinstance(field, xarray.Dataset):
        return _field_in(field, name, source, defaults)
    path, name = split_reference(field)
    if role == "grid" and path.is_dir() and not is_zarr(path):
        return _field_in(case_grid(path), name, str(path), defaults)
    with opened_lazily(path, decode_times=False) as dataset:
        return _field_in(dataset, name, str(path), defaults)


def _field_in(
    dataset: xarray.Dataset, name: str | None, source: str, defaults: tuple[str, ...]
) -> xarray.DataArray:
    """Return a dataset's variable `name`, or its likeliest, as `load_field` does."""
    name = name and find_variable(dataset, name, source)
    # On a staggered grid, the variable decides which positions are meant.
    planes = {str(k).lower(): str(k) for k, x in dataset.items() if x.ndim > 1}
    likely = next((planes[x.lower()] for x in defaults if x.lower() in planes), None)
    axes = find_positions(dataset, source, name or likely)
    positions = _read_positions(dataset, axes, source)
    dims, is_curved = _grid_dimensions(positions, axes, source)
    name = name or _default_variable(dataset, dims, axes, defaults, source)

    variable = dataset[name].variable.squeeze()
    if set(variable.dims) != set(dims) or variable.dtype.kind not in "fiub":
        raise ValueError(
            f"{source}: {name!r} must be numbers on the axes {listed(axes.values())} "
            f"alone, and has dimensions {dict(variable.sizes)}. Save one level or "
            "time of it, or name another variable as FILE:VARIABLE."
        )
    variable = variable.transpose(*dims).astype(np.float64)
    place_on_grid = _on_curved_grid if is_curved else _on_straight_grid
    array = place_on_grid(variable, positions).rename(name)
    array.encoding["source"] = source
    return array


def _read_positions(
    dataset: xarray.Dataset, axes: Mapping[str, str], source: str
) -> dict[str, xarray.Variable]:
    """Return the variables named in `axes`, as plain axes if all amount to that."""
    dims = {dim for name in axes.values() for dim in dataset[name].dims}
    if (nodes := math.prod(dataset.sizes[dim] for dim in dims)) > MOST_NODES:
        raise ValueError(
            f"{source}: has {nodes:,} nodes, and may have {MOST_NODES:,}. Cut it down "
            "to the region, or use a coarser grid."
        )
    positions = {axis: dataset[name].variable.squeeze() for axis, name in axes.items()}
    as_axes = {axis: _as_axis(position) for axis, position in positions.items()}
    return positions if any(x.ndim == 2 for x in as_axes.values()) else as_axes


def _grid_dimensions(
    positions: Mapping[str, xarray.Variable], axes: Mapping[str, str], source: str
) -> tuple[list[Hashable], bool]:
    """Return a grid's dimensions in the order y, x, and whether it is curvilinear."""
    if "lon" in positions:
        lon, lat = positions["lon"], positions["lat"]
        if lon.ndim == 2 and set(lon.dims) == set(lat.dims):
            return list(lon.dims), True
    dims = [position.dims for position in positions.values()]
    if any(len(along) != 1 for along in dims) or len(set(dims)) < len(dims):
        raise ValueError(
            f"{source}: {listed(axes.values())} must be axes along a dimension each, "
            "or else a longitude and a latitude on the same two dimensions."
        )
    return [along[0] for along in reversed(dims)], False


def _default_variable(
    dataset: xarray.Dataset,
    dims: list[Hashable],
    axes: Mapping[str, str],
    defaults: tuple[str, ...],
    source: str,
) -> str:
    """Return the first of the `defaults` that is on the grid, or its only field."""
    gridded = [
        str(name)
        for name, variable in dataset.data_vars.items()
        if set(dims) <= set(variable.dims) and name not in axes.values()
    ]
    for default in defaults:
        for name in gridded:
            if name.lower() == default.lower():
                return name
    if len(gridded) != 1:
        raise ValueError(
            f"{source}: name the variable as FILE:VARIABLE. It has {listed(gridded)}."
        )
    return gridded[0]


def _on_straight_grid(
    variable: xarray.Variable, positions: Mapping[str, xarray.Variable]
) -> xarray.DataArray:
    """Return a variable on axes with the standard names, and with no cut in `lon`."""
    coordinates = {
        axis: (axis, _as_printed(position.values), position.attrs)
        for axis, position in positions.items()
    }
    dims = list(reversed(list(positions)))
    array = xarray.DataArray(variable.values, coordinates, dims, attrs=variable.attrs)
    return in_one_piece(array) if "lon" in positions and array.lon.size > 2 else array


def _on_curved_grid(
    variable: xarray.Variable, positions: Mapping[str, xarray.Variable]
) -> xarray.DataArray:
    """Return a variable with `lon` and `lat` on its two dimensions, and no halo."""
    dims = [f"{dim}_index" if dim in positions else dim for dim in variable.dims]
    lon, lat = (
        position.transpose(*variable.dims).values.astype(np.float64)
        for position in positions.values()
    )
    coordinates = {"lon": (dims, lon), "lat": (dims, lat)}
    array = xarray.DataArray(variable.values, coordinates, dims, attrs=variable.attrs)
    # NEMO repeats a column at each end of a grid that goes round the globe.
    apart = np.abs((lon[:, :2] - lon[:, -2:] + 180) % 360 - 180)
    apart += np.abs(lat[:, :2] - lat[:, -2:])
    if lon.shape[1] > 6 and np.mean(apart < 1e-3) > 0.5:
        array = array[:, 1:-1]
        array.encoding[HAS_HALO] = True
    return array


def axis_names(field: xarray.DataArray) -> tuple[str, ...]:
    """Return the names of a loaded field's positions, in the order x, y."""
    return (
        ("lon", "lat") if "lon" in field.coords else tuple(map(str, field.dims[::-1]))
    )


def make_grid(like: xarray.DataArray, mask: NDArray) -> Grid:
    """Return the grid of a loaded field, whose sea is where `mask` is true."""
    axes = [like[name].values for name in axis_names(like)]
    try:
        if "lon" not in like.coords:
            return Grid.cartesian(*axes, mask=mask)
        build = Grid.spherical if axes[0].ndim == 1 else Grid.curvilinear
        return build(*axes, mask=mask)
    except ValueError as error:
        raise ValueError(f"{like.encoding.get('source', 'grid')}: {error}") from None


def sea_of(field: xarray.DataArray) -> NDArray[np.bool_]:
    """Return where a mask, a depth or an elevation says that there is sea."""
    values = field.values
    known = values[np.isfinite(values)]
    standard_name = str(field.attrs.get("standard_name"))
    if np.isin(known.round(4), (0, 1)).all():  # Packing moves them a little.
        return values.round() == _code_of_sea(field.attrs)
    positive = str(field.attrs.get("positive")).lower()
    if positive in ("up", "down"):
        is_depth = positive == "down"
    elif "depth" in f"{field.name} {standard_name}".lower():
        is_depth = (known > 0).any()
    else:
        is_depth = (known >= 0).all()
    return values > 0 if is_depth else values < 0


def _code_of_sea(attributes: Mapping[Any, Any]) -> int:
    """Return whether a mask has 0 or 1 at sea.

    What it says of its own codes outranks its standard name, as CROCO's must.
    """
    meanings = {code: attributes.get(f"option_{code}") for code in (0, 1)}
    words = str(attributes.get("flag_meanings", "")).split()
    codes = np.ravel(attributes.get("flag_values", (0, 1))).tolist()
    meanings |= dict(zip(codes, words, strict=False))
    for code, meaning in meanings.items():
        word = str(meaning).lower()
        if code in (0, 1) and word in ("water", "sea", "ocean", "land"):
            return int(1 - code if word == "land" else code)
    return 0 if attributes.get("standard_name") == "land_binary_mask" else 1


def on_grid(
    field: xarray.DataArray, grid: Grid, axes: tuple[str, ...], fill: float = np.nan
) -> NDArray:
    """Return `field` at the nodes of `grid`, interpolated if its own nodes differ.

    Where it has no value at sea, it is `fill`. If that is NaN, a gap is an error.
    """
    source = field.encoding["source"]
    if axis_names(field) != axes:
        raise ValueError(
            f"{source}: needs the axes {listed(axes)}, got {axis_names(field)}."
        )
    nodes = grid.frame.positions()
    sea = np.asarray(grid.mask)
    field_nodes = [
        field[name].broadcast_like(field).transpose(*field.dims).values for name in axes
    ]
    # A thousandth of a cell is the same place.
    cell = min(np.abs(np.diff(x, axis=-1 - k)).mean() for k, x in enumerate(nodes))
    if field.shape == grid.shape and all(
        np.allclose(a[sea], b[sea], rtol=0, atol=1e-3 * cell)
        for a, b in zip(field_nodes, nodes, strict=True)
    ):
        values = field.values
    else:
        field_grid = make_grid(field, np.isfinite(field.values))
        H = field_grid.interpolation(*map(np.ravel, nodes))
        values = np.asarray(H.apply(field.values)).reshape(grid.shape)
    values = np.where(np.isfinite(values), values, fill)
    if (gaps := sea & np.isnan(values)).any():
        place = ", ".join(f"{x[gaps][0]:g}" for x in nodes)
        gap_count = count_of(gaps.sum(), "sea node")
        first = by_count(gaps.sum(), "at", "the first at")
        raise ValueError(
            f"{source}: {field.name!r} has no value at {gap_count} of the grid, "
            f"{first} ({place}). Extend it to cover the sea."
        )
    return np.where(sea, values, np.nan)


def _as_axis(position: xarray.Variable) -> xarray.Variable:
    """Return a position on two dimensions as an axis, if it varies along only one."""
    if position.ndim == 2:
        position = position.compute()
        for dim in position.dims:
            if abs(position - position.isel({dim: 0})).values.max() < 1e-5:
                return position.isel({dim: 0})
    return position


def in_one_piece(array: xarray.DataArray) -> xarray.DataArray:
    """Drop a repeated meridian, or rejoin a region that its convention cuts."""
    lon = array.lon.values
    steps = (np.diff(lon, append=lon[0]) + 180) % 360 - 180
    if abs(steps[-1]) < 1e-3:  # Both -180 and 180.
        return array.isel(lon=slice(-1))
    gaps = steps * np.sign(np.median(steps)) % 360  # The way that the axis runs.
    widest = gaps.argmax()
    has_a_hole = gaps[widest] > 3 * np.delete(gaps, widest).max()
    ends_meet = gaps[-1] < 3 * np.median(gaps)
    if has_a_hole and ends_meet:
        return array.roll(lon=-1 - widest, roll_coords=True)
    return array


def _as_printed(axis: NDArray) -> NDArray:
    """Return an axis in float64, reading float32 as it prints: 40.1, not 40.099998."""
    return (axis.astype(str) if axis.dtype == np.float32 else axis).astype(np.float64)
