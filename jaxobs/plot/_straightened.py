"""A map on a curvilinear grid, brought to straight axes so that it can be drawn.

The points of the straight grid are called *pixels* here. Each takes the value of the
nearest node of the map's own grid.
"""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray
from numpy.typing import NDArray
from scipy.spatial import KDTree

from jaxobs.geometry._curved import up_east_north
from jaxobs.geometry._stereographic import from_stereographic, to_stereographic

IS_POLAR = "is_polar"  # The attribute that marks an axis as stereographic.
_PIXELS_PER_NODE = 6
_MOST_PIXELS = 400_000


def straightened(result: xarray.DataTree) -> xarray.DataTree:
    """Return a curvilinear result on a fine, straight grid, and any other as it is.

    The new axes are longitude and latitude. For a sea that lies round the North Pole,
    they are stereographic x and y in km.
    """
    root = result.to_dataset()
    if "lon" not in root.coords or root["lon"].ndim < 2:
        return result
    lat = root["lat"].values
    is_sea = np.asarray(root["mask"].values.reshape(-1, *lat.shape).any(axis=0))
    lon = _unwrapped(root["lon"].values, is_sea)
    is_polar = bool(lat[is_sea].min() > 20 and np.ptp(lon[is_sea]) > 150)

    node_x, node_y = to_stereographic(lon, lat) if is_polar else (lon, lat)
    side = int(min(_PIXELS_PER_NODE * lon.size, _MOST_PIXELS) ** 0.5)
    x = np.linspace(node_x[is_sea].min(), node_x[is_sea].max(), side)
    y = np.linspace(node_y[is_sea].min(), node_y[is_sea].max(), side)
    if is_polar:
        pixel_lon, pixel_lat = from_stereographic(*np.meshgrid(x, y))
        attributes = {"units": "km", IS_POLAR: 1}
        axes = {"y": ("y", y, attributes), "x": ("x", x, attributes)}
    else:
        pixel_lon, pixel_lat = np.meshgrid(x, y)
        axes = {"lat": ("lat", y), "lon": ("lon", x)}

    indices, is_inside = _nearest_nodes(lon, lat, pixel_lon, pixel_lat)
    new_dims = tuple(axes)
    nearest = {
        old_dim: xarray.Variable(new_dims, index)
        for old_dim, index in zip(root["lon"].dims, indices, strict=True)
    }

    def at_pixels(dataset: xarray.Dataset) -> xarray.Dataset:
        dataset = _resampled(dataset, nearest, xarray.Variable(new_dims, is_inside))
        if is_polar and "longitude" in dataset:
            positions = to_stereographic(dataset["longitude"], dataset["latitude"])  # pyright: ignore[reportArgumentType]
            dataset = dataset.assign(x_position=positions[0], y_position=positions[1])
        return dataset

    groups = {"/": at_pixels(root).assign_coords(axes)}
    for name, child in result.children.items():
        groups[name] = at_pixels(child.to_dataset(inherit=False))
    return xarray.DataTree.from_dict(groups)


def _unwrapped(lon: NDArray, is_sea: NDArray) -> NDArray:
    """Return the longitudes within 180 degrees of the middle of the sea."""
    middle = np.angle(np.exp(1j * np.radians(lon[is_sea])).mean(), deg=True)
    return (lon - middle + 180) % 360 + middle - 180


def _nearest_nodes(
    lon: NDArray, lat: NDArray, pixel_lon: NDArray, pixel_lat: NDArray
) -> tuple[tuple[NDArray, ...], NDArray]:
    """Return the two indices of each pixel's nearest node, and if it is on the grid.

    A pixel is on the grid if it is within about half a cell's diagonal of its node.
    """
    nodes = np.nan_to_num(up_east_north(lon, lat)[0])
    pixels = up_east_north(pixel_lon, pixel_lat)[0]
    distance, nearest = KDTree(nodes.reshape(-1, 3)).query(pixels)
    cell_sides = np.linalg.norm(np.gradient(nodes, axis=(0, 1)), axis=-1)
    half_diagonal = np.hypot(*cell_sides) / 2
    is_inside = distance <= 1.05 * half_diagonal.ravel()[nearest]
    return np.unravel_index(np.asarray(nearest), lon.shape), is_inside


def _resampled(
    dataset: xarray.Dataset,
    nearest: Mapping[Hashable, xarray.Variable],
    is_inside: xarray.Variable,
) -> xarray.Dataset:
    """Move a dataset's fields from the nodes to the pixels, and keep the rest."""
    old_dims = list(nearest)
    dataset = dataset.drop_vars(["lon", "lat", *old_dims], errors="ignore")
    fields = {
        name: field.variable.isel(nearest).where(is_inside)
        for name, field in dataset.items()
        if old_dims[0] in field.dims
    }
    return dataset.drop_vars(list(fields)).assign(fields)
