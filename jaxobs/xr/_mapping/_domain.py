"""The grid of a map: the user's, or one built round the observations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxobs import _data
from jaxobs._linalg import require_plan_memory
from jaxobs._status import describe_dropped
from jaxobs.geometry import Grid, Status
from jaxobs.io._files import by_count
from jaxobs.io._standard import SWAPPED, listed
from jaxobs.xr._common import (
    MASK_NAMES,
    Field,
    Observations,
    axis_names,
    load_field,
    make_grid,
    sea_of,
)
from jaxobs.xr._mapping._boxes import box_bounds, mask_outside_box
from jaxobs.xr._mapping._placement import Placement
from jaxobs.xr._mapping._polar import is_polar, make_polar_sea

USUAL_NODES = 40_000
_NODES_OF_A_LINE = 500
_MARGIN_SHARE = 0.1  # Of the data's extent.
_LEAST_MARGIN_DEGREES = 0.25
_MOST_MARGIN_DEGREES = 5
_TINY_BASIN_NODES = 10


class Domain(NamedTuple):
    """The horizontal grid of a map, and where the observations lie on it.

    Attributes:
        sea: The sea mask, with its axes as they are to be written.
        grid: The same mask, as the core takes it.
        placement: The observations on that grid.
        is_used: Which observations are complete and at sea.
        notes: What the user should know about the grid.
        notes_on_small_basins: Notes that apply only if the variance is not uniform.
    """

    sea: xarray.DataArray
    grid: Grid
    placement: Placement
    is_used: NDArray[np.bool_]
    notes: list[str]
    notes_on_small_basins: list[str]


def make_domain(
    observations: Observations,
    user_grid: Field | None,
    resolution: float | None,
    box: Sequence[float] | None,
    node_count: int,
) -> Domain:
    """Return the user's grid within the `box`, or else an automatic one.

    An automatic grid has the `resolution`, or else about `node_count` nodes. It keeps
    only the basins that hold an observation.
    """
    positions = observations.positions
    source = observations.source
    is_complete = np.isfinite([observations.values, *positions.values()]).all(axis=0)
    if observations.noise is not None:
        is_complete &= np.isfinite(observations.noise)
    if not is_complete.any():
        raise ValueError(
            f"{source}: no usable observation: {is_complete.size} missing."
        )
    if user_grid is None:
        complete = {name: column[is_complete] for name, column in positions.items()}
        sea = _make_automatic_sea(complete, resolution, box, node_count, source)
    else:
        sea = _load_sea(user_grid, observations, box)
    grid = make_grid(sea, sea.values)
    placement = Placement(grid, positions.values())
    is_used = is_complete & (placement.status == Status.USED)

    is_counted = is_complete
    if box is not None and is_used.any():  # A box is meant to leave some rows out.
        is_counted = is_complete & (placement.status != Status.OUTSIDE)
    status = np.where(is_counted, placement.status, Status.MISSING)
    notes = _check_losses(
        None if user_grid is None else grid, positions, status, source
    )

    basin = label_basins(grid)
    has_data = np.isin(basin, basin.ravel()[placement.nodes_of(is_used)])
    if user_grid is None:
        grid = make_grid(sea, has_data)
        placement = Placement(grid, positions.values())
    elif count := np.count_nonzero((basin > 0) & ~has_data):
        nodes_lie = by_count(count, "node lies in a basin", "nodes lie in basins")
        notes.append(
            f"{count} sea {nodes_lie} with no observation, and "
            f"{by_count(count, 'keeps', 'keep')} the background."
        )
    mask = np.asarray(grid.mask)
    small_basin_notes = _notes_on_small_basins(basin[mask])
    return Domain(
        sea.copy(data=mask), grid, placement, is_used, notes, small_basin_notes
    )


def label_basins(grid: Grid) -> NDArray:
    """Return a positive label for each connected body of water, and 0 on land."""
    labels = np.zeros(grid.shape, int)
    ndimage.label(np.asarray(grid.mask), output=labels)
    if grid.frame.periods[0] is None:
        return labels
    # Basins that face each other across a periodic grid's seam are one.
    facing = labels[..., [0, -1]].reshape(-1, 2)
    west, east = facing[facing.all(axis=1)].T
    label_count = labels.max() + 1
    links = coo_array(
        (np.ones(west.size), (west, east)), shape=(label_count, label_count)
    )
    _, merged = connected_components(links, directed=False)
    return np.where(labels > 0, np.asarray(merged)[labels] + 1, 0)


def _load_sea(
    user_grid: Field, observations: Observations, box: Sequence[float] | None
) -> xarray.DataArray:
    """Return the sea mask of the user's grid, within any box."""
    sea = load_field(user_grid, "grid", MASK_NAMES)
    sea = sea.copy(data=sea_of(sea))
    if axis_names(sea) != tuple(observations.positions):
        raise ValueError(
            f"{observations.source} has positions {listed(observations.positions)}, "
            f"but {sea.encoding['source']} has axes {listed(axis_names(sea))}."
        )
    if box is not None:
        sea = mask_outside_box(sea, box)
    require_plan_memory(int(sea.values.sum()), sea.ndim, reach=2)
    return sea


def _notes_on_small_basins(basin_of_node: NDArray) -> list[str]:
    sizes = np.bincount(basin_of_node)
    count = np.count_nonzero((sizes > 0) & (sizes < _TINY_BASIN_NODES))
    if not count:
        return []
    return [
        f"{count} {by_count(count, 'basin has', 'basins have')} fewer than "
        f"{_TINY_BASIN_NODES} nodes. The background variance in "
        f"{by_count(count, 'it', 'them')} is far above the open water's."
    ]


def _check_losses(
    grid: Grid | None, positions: dict[str, NDArray], status: NDArray, source: str
) -> list[str]:
    """Raise an error if the grid reaches no row, and return a note if it misses most.

    `grid` is None if it is automatic.
    """
    used_count = np.sum(status == Status.USED)
    if 2 * used_count >= np.sum(status != Status.MISSING):
        return []
    losses = describe_dropped(status)
    hint = _hint_on_swapped_axes(grid, positions, used_count)
    if not used_count:
        raise ValueError(f"{source}: no usable observation: {losses}.{hint}")
    return [f"Most observations are not used: {losses}.{hint}"]


def _hint_on_swapped_axes(
    grid: Grid | None, positions: dict[str, NDArray], used_count: int
) -> str:
    """Return a hint if many more rows would be at sea with their axes swapped."""
    if grid is not None:
        is_at_sea = Placement(grid, reversed(positions.values())).status == Status.USED
    elif "lon" in positions:
        lat, lon = positions["lon"], positions["lat"]
        is_real = (np.abs(lat) <= 90) & np.isfinite(lon)
        is_at_sea = _data.sea_depth_at(lon[is_real], lat[is_real]) > 0
    else:
        return ""
    if is_at_sea.sum() <= 2 * used_count:
        return ""
    if "lon" in positions:
        return f" {SWAPPED}"
    return " Are x and y swapped? If so, give `columns` (--column x=y --column y=x)."


def _make_automatic_sea(
    positions: dict[str, NDArray],
    resolution: float | None,
    box: Sequence[float] | None,
    node_count: int,
    source: str,
) -> xarray.DataArray:
    """Return a sea mask that covers the box, or else the positions with a margin."""
    if resolution is not None and not 0 < resolution < np.inf:
        raise ValueError(f"`resolution` must be positive, got {resolution}.")
    if "lon" not in positions:
        return _make_cartesian_sea(positions, resolution, box, node_count, source)
    if box is None:
        bounds = _geographic_bounds(positions["lon"], positions["lat"], source)
    else:
        bounds = box_bounds(box, tuple(positions), "box")
    if not is_polar(bounds):
        sea = _make_lon_lat_sea(bounds, resolution, node_count)
    elif box is None:
        sea = make_polar_sea(positions, None, resolution, node_count)
    else:
        sea = make_polar_sea(positions, bounds, resolution, node_count)
        sea = mask_outside_box(sea, box)
    if not sea.any():
        hint = _hint_on_swapped_axes(None, positions, 0)
        raise ValueError(
            f"{source}: no usable observation: all are on land. For a lake or a "
            f"lagoon, give a `grid` (--grid).{hint}"
        )
    return sea


def _make_lon_lat_sea(
    bounds: NDArray, resolution: float | None, node_count: int
) -> xarray.DataArray:
    """Return ETOPO5's sea mask, on cells that are square at the middle latitude."""
    bounds = bounds.copy()
    width = np.ptp(bounds[0])
    if width < 360:  # Cells are slivers at a pole that is a corner.
        bounds[1] = bounds[1].clip(-89, 89)
    stretch = np.array([1 / np.cos(np.radians(bounds[1].mean())), 1])
    lon, lat = _even_axes(bounds, stretch, resolution, node_count)
    if width == 360:  # The last longitude would repeat the first.
        lon = lon[:-1]
    return xarray.DataArray(_data.sea_depth(lon, lat) > 0, {"lat": lat, "lon": lon})


def _make_cartesian_sea(
    positions: dict[str, NDArray],
    resolution: float | None,
    box: Sequence[float] | None,
    node_count: int,
    source: str,
) -> xarray.DataArray:
    """Return a mask with no land, along x and perhaps y."""
    if box is None:
        extent = max(map(np.ptp, positions.values()))
        if extent == 0:
            raise ValueError(
                f"{source}: one position sets no scale. Give a `grid` or a `box`."
            )
        bounds = np.array([[axis.min(), axis.max()] for axis in positions.values()])
        bounds += _MARGIN_SHARE * extent * np.array([-1, 1])
    else:
        bounds = box_bounds(box, tuple(positions), "box")
    axes = _even_axes(bounds, np.ones(len(bounds)), resolution, node_count)
    coordinates = dict(zip(reversed(positions), reversed(axes), strict=True))
    shape = [axis.size for axis in coordinates.values()]
    return xarray.DataArray(np.ones(shape, bool), coordinates, dims=list(coordinates))


def _geographic_bounds(lon: NDArray, lat: NDArray, source: str) -> NDArray:
    """Return the box round some places with a margin, on (axis, end)."""
    is_real = np.abs(lat) <= 90
    if 2 * is_real.sum() <= is_real.size:
        raise ValueError(
            f"{source}: `lat` reaches {lat[np.abs(lat).argmax()]:g}. If the positions "
            "are not in degrees, give them as x and y (--column x=lon --column y=lat)."
        )
    lon = np.sort(lon[is_real] % 360)
    lat = lat[is_real]
    # The box leaves out the widest gap between longitudes, wherever that lies.
    gaps = np.diff(lon, append=lon[0] + 360)
    width = 360 - gaps.max()
    west = (lon[gaps.argmax()] - width + 180) % 360 - 180
    margin = max(_MARGIN_SHARE * max(width, np.ptp(lat)), _LEAST_MARGIN_DEGREES)
    margin = min(margin, _MOST_MARGIN_DEGREES)
    is_global = gaps.max() < 6 * margin
    lon_ends = [-180, 180] if is_global else [west - margin, west + width + margin]
    lat_ends = np.clip([lat.min() - margin, lat.max() + margin], -90, 90)
    return np.array([lon_ends, lat_ends])


def _even_axes(
    bounds: NDArray, stretch: NDArray, spacing: float | None, node_count: int
) -> list[NDArray]:
    """Return axes within `bounds`, each spaced by about its `stretch` times `spacing`.

    With no `spacing`, a plane gets about `node_count` nodes.
    """
    extents = np.ptp(bounds, axis=1) / stretch
    if spacing is None:
        if len(bounds) != 2:
            node_count = _NODES_OF_A_LINE
        spacing = (extents.prod() / node_count) ** (1 / len(bounds))
    sizes = np.maximum(np.ceil(extents / spacing), 5) + 1
    require_plan_memory(int(sizes.prod()), len(sizes), reach=2)
    return [
        np.linspace(first, last, int(size))
        for (first, last), size in zip(bounds, sizes, strict=True)
    ]
