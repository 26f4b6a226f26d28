"""Gridded inputs: sea masks, bathymetries, and fields to put on a grid."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Grid
from jaxobs.io._files import MOST_NODES, is_zarr, opened_lazily
from jaxobs.io._formats import case_grid
from jaxobs.io._standard import find_positions, find_variable, listed

Field = str | os.PathLike[str] | xarray.DataArray | xarray.Dataset | xarray.DataTree

# After the plain names come those of ROMS and CROCO, of NEMO, and of MOM6.
_MASKS = "mask", "mask_rho", "tmaskutil", "top_level", "wet"
DEPTH_NAMES = "elevation", "bathymetry", "depth", "h", "bathy_metry", "deptho"
MASK_NAMES = *_MASKS, *DEPTH_NAMES
HAS_HALO = (
    "has_halo"  # A field's encoding says so if its repeated columns were dropped.
)


def split_reference(reference: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The two parts of FILE[:VARIABLE]."""
    file, colon, variable = os.fspath(reference).rpartition(":")
    if not colon or Path(reference).exists() or {"/", "\\"} & set(variable):
        return Path(reference), None
    return Path(file), variable


def load_field(field: Field, role: str, defaults: tuple[str, ...]) -> xarray.DataArray:
    """A variable on (lat, lon), (y, x) or (x), whose `source` encoding names it.

    On a curvilinear grid it keeps its own two dimensions, and has `lon` and `lat` on
    them. Of a file, only that variable is read.
    """
    name, source = None, f"`{role}`"
    if isinstance(field, xarray.DataArray):
        name, source = str(field.name or role), field.encoding.get("source", source)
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
    field: xarray.Dataset, name: str | None, source: str, defaults: tuple[str, ...]
) -> xarray.DataArray:
    name = name and find_variable(field, name, source)
    lowered = {str(each).lower(): str(each) for each, x in field.items() if x.ndim > 1}
    likely = next((lowered[x.lower()] for x in defaults if x.lower() in lowered), None)
    axes = find_positions(field, source, name or likely)
    dims = {dim for each in axes.values() for dim in field[each].dims}
    if (nodes := math.prod(field.sizes[dim] for dim in dims)) > MOST_NODES:
        raise ValueError(
            f"{source}: has {nodes:,} nodes, and may have {MOST_NODES:,}. Cut it down "
            "to the region, or use a coarser grid."
        )
    positions = {axis: field[each].variable.squeeze() for axis, each in axes.items()}
    lines = {axis: _as_axis(position) for axis, position in positions.items()}
    if any(line.ndim == 2 for line in lines.values()):
        lines = positions
    dims = [each.dims for each in lines.values()]
    is_curved = "lon" in axes and len(dims[0]) == 2 and set(dims[0]) == set(dims[1])
    if is_curved:
        dims = list(dims[0][::-1])
    elif any(len(each) != 1 for each in dims) or len(set(dims)) < len(dims):
        raise ValueError(
            f"{source}: {listed(axes.values())} must be axes along a dimension each, "
            "or else a longitude and a latitude on the same two dimensions."
        )
    else:
        dims = [each[0] for each in dims]
    if not name:
        gridded = [
            str(each)
            for each, variable in field.data_vars.items()
            if set(dims) <= set(variable.dims) and each not in axes.values()
        ]
        usual = [
            each
            for usual in defaults
            for each in gridded
            if each.lower() == usual.lower()
        ]
        if not usual and len(gridded) != 1:
            raise ValueError(
                f"{source}: name the variable as FILE:VARIABLE. It has "
                f"{listed(gridded)}."
            )
        name = (usual or gridded)[0]
    variable = field[name].variable.squeeze()
    if set(variable.dims) != set(dims) or variable.dtype.kind not in "fiub":
        raise ValueError(
            f"{source}: {name!r} must be numbers on the axes {listed(axes.values())} "
            f"alone, and has dimensions {dict(variable.sizes)}. Save one level or "
            "time of it, or name another variable as FILE:VARIABLE."
        )
    variable = variable.transpose(*dims[::-1]).astype(np.float64)
    if is_curved:
        array = _on_curved_grid(variable, lines).rename(name)
        array.encoding["source"] = source
        return array
    array = xarray.DataArray(
        variable.values,
        {
            axis: (axis, _decimal(each.values), each.attrs)
            for axis, each in lines.items()
        },
        dims=list(axes)[::-1],
        name=name,
        attrs=variable.attrs,
    )
    if "lon" in axes and array.lon.size > 2:
        array = in_one_piece(array)
    array.encoding["source"] = source
    return array


def _on_curved_grid(
    variable: xarray.Variable, positions: Mapping[str, xarray.Variable]
) -> xarray.DataArray:
    dims = [f"{dim}_index" if dim in positions else dim for dim in variable.dims]
    lon, lat = (
        position.transpose(*variable.dims).values.astype(np.float64)
        for position in positions.values()
    )
    coordinates = {"lon": (dims, lon), "lat": (dims, lat)}
    array = xarray.DataArray(variable.values, coordinates, dims, attrs=variable.attrs)
    # NEMO repeats a column at each end of a grid that goes round the globe.
    apart = np.abs((lon[:, :2] - lon[:, -2:] + 180) % 360 - 180)
    if (
        lon.shape[1] > 6
        and np.mean(apart + np.abs(lat[:, :2] - lat[:, -2:]) < 1e-3) > 0.5
    ):
        array = array[:, 1:-1]
        array.encoding[HAS_HALO] = True
    return array


def axis_names(field: xarray.DataArray) -> tuple[str, ...]:
    """Return the names of a loaded field's positions, in the order x, y."""
    return (
        ("lon", "lat") if "lon" in field.coords else tuple(map(str, field.dims[::-1]))
    )


def make_grid(like: xarray.DataArray, mask: NDArray) -> Grid:
    axes = [like[name].values for name in axis_names(like)]
    try:
        if "lon" not in like.coords:
            return Grid.cartesian(*axes, mask=mask)
        build = Grid.spherical if axes[0].ndim == 1 else Grid.curvilinear
        return build(*axes, mask=mask)
    except ValueError as error:
        raise ValueError(f"{like.encoding.get('source', 'grid')}: {error}") from None


def sea_of(field: xarray.DataArray) -> NDArray[np.bool_]:
    """Where a mask or a bathymetry says there is sea."""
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
    """What a mask says of its own codes outranks its standard name, as CROCO's must."""
    meanings = {code: attributes.get(f"option_{code}") for code in (0, 1)}
    words = str(attributes.get("flag_meanings", "")).split()
    meanings |= dict(
        zip(
            np.ravel(attributes.get("flag_values", (0, 1))).tolist(),
            words,
            strict=False,
        )
    )
    for code, meaning in meanings.items():
        if code in (0, 1) and re.fullmatch(
            "water|sea|ocean|land", str(meaning).lower()
        ):
            return int(1 - code if str(meaning).lower() == "land" else code)
    return 0 if attributes.get("standard_name") == "land_binary_mask" else 1


def on_grid(
    field: xarray.DataArray, grid: Grid, axes: tuple[str, ...], fill: float = np.nan
) -> NDArray:
    """Return `field` at the nodes of `grid`, interpolated if its own nodes differ.

    Where it has no value at sea, it is `fill`. If that is NaN, a gap is an error.
    """
    source, frame = field.encoding["source"], grid.frame
    if axis_names(field) != axes:
        raise ValueError(
            f"{source}: needs the axes {listed(axes)}, got {axis_names(field)}."
        )
    nodes, sea = frame.positions(), np.asarray(grid.mask)
    given = [
        field[name].broadcast_like(field).transpose(*field.dims).values for name in axes
    ]
    # A thousandth of a cell is the same place.
    cell = min(np.abs(np.diff(x, axis=-1 - k)).mean() for k, x in enumerate(nodes))
    if field.shape == grid.shape and all(
        np.allclose(a[sea], b[sea], rtol=0, atol=1e-3 * cell)
        for a, b in zip(given, nodes, strict=True)
    ):
        values = field.values
    else:
        H = make_grid(field, np.isfinite(field.values)).interpolation(
            *map(np.ravel, nodes)
        )
        values = np.asarray(H.apply(field.values)).reshape(grid.shape)
    values = np.where(np.isfinite(values), values, fill)
    if (gaps := sea & np.isnan(values)).any():
        place = ", ".join(f"{x[gaps][0]:g}" for x in nodes)
        raise ValueError(
            f"{source}: {field.name!r} has no value at {gaps.sum()} sea nodes of the "
            f"grid, the first at ({place}). Extend it to cover the sea."
        )
    return np.where(sea, values, np.nan)


def _as_axis(position: xarray.Variable) -> xarray.Variable:
    """A position on two dimensions is an axis if it varies along only one."""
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
    if gaps[widest] > 3 * np.delete(gaps, widest).max() and gaps[-1] < 3 * np.median(
        gaps
    ):
        return array.roll(lon=-1 - widest, roll_coords=True)
    return array


def _decimal(axis: NDArray) -> NDArray:
    """float64, reading float32 as it prints: 40.1 and not 40.099998."""
    return (axis.astype(str) if axis.dtype == np.float32 else axis).astype(np.float64)
