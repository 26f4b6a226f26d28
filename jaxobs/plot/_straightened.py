"""A map on a curvilinear grid, brought to straight axes so that it can be drawn."""

import numpy as np
import xarray
from scipy.spatial import KDTree

from jaxobs.geometry._curved import up_east_north
from jaxobs.geometry._stereographic import from_stereographic, to_stereographic

IS_POLAR = "is_polar"  # The attribute of an axis x that is stereographic.
_PIXELS_A_NODE, _MOST_PIXELS = 6, 400_000


def straightened(result: xarray.DataTree) -> xarray.DataTree:
    """Return the result at the nearest nodes to a fine grid of straight axes.

    Those are longitude and latitude, or round the North Pole, stereographic x and y.
    """
    root = result.to_dataset()
    if "lon" not in root.coords or root["lon"].ndim < 2:
        return result
    dims, lon, lat = root["lon"].dims, root["lon"].values, root["lat"].values
    is_sea = root["mask"].values.reshape(-1, *lon.shape).any(axis=0)
    middle = np.angle(np.exp(1j * np.radians(lon[is_sea])).mean(), deg=True)
    lon = (lon - middle + 180) % 360 + middle - 180
    is_polar = lat[is_sea].min() > 20 and np.ptp(lon[is_sea]) > 150
    nodes = np.array(to_stereographic(lon, lat) if is_polar else (lon, lat))[:, is_sea]
    side = min(_PIXELS_A_NODE * lon.size, _MOST_PIXELS) ** 0.5
    x, y = (np.linspace(axis.min(), axis.max(), int(side)) for axis in nodes)
    pixels = from_stereographic(*np.meshgrid(x, y)) if is_polar else np.meshgrid(x, y)

    points = np.nan_to_num(up_east_north(lon, lat)[0])
    distance, nearest = KDTree(points.reshape(-1, 3)).query(up_east_north(*pixels)[0])
    reach = np.hypot(*np.linalg.norm(np.gradient(points, axis=(0, 1)), axis=-1)) / 2
    names = ("y", "x") if is_polar else ("lat", "lon")
    is_inside = xarray.Variable(names, distance <= 1.05 * reach.ravel()[nearest])
    indices = (xarray.Variable(names, k) for k in np.unravel_index(nearest, lon.shape))
    chosen = dict(zip(dims, indices, strict=True))
    about = {"units": "km", IS_POLAR: 1} if is_polar else {}
    axes = {names[0]: (names[0], y, about), names[1]: (names[1], x, about)}

    def moved(dataset: xarray.Dataset) -> xarray.Dataset:
        dataset = dataset.drop_vars(["lon", "lat", *dims], errors="ignore")
        on_grid = [name for name, x in dataset.items() if dims[0] in x.dims]
        fields = {
            name: dataset[name].variable.isel(chosen).where(is_inside)
            for name in on_grid
        }
        dataset = dataset.drop_vars(on_grid).assign(fields)
        if is_polar and "longitude" in dataset:
            positions = to_stereographic(dataset["longitude"], dataset["latitude"])  # pyright: ignore[reportArgumentType]
            dataset = dataset.assign(x_position=positions[0], y_position=positions[1])
        return dataset

    groups = {
        name: moved(x.to_dataset(inherit=False)) for name, x in result.children.items()
    }
    return xarray.DataTree.from_dict({"/": moved(root).assign_coords(axes)} | groups)
