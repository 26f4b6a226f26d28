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
from jaxobs.geometry._frame import Frame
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
from jaxobs.xr._mapping._placement import Placed
from jaxobs.xr._mapping._polar import is_polar, polar_sea

_LINE_NODES, USUAL_NODES = 500, 40_000
_MARGIN = 0.1
_MIN_MARGIN_DEGREES = 0.25
_TINY_BASIN_NODES = 10


class Domain(NamedTuple):
    sea: xarray.DataArray  # With the axes as they are to be written.
    grid: Grid
    placed: Placed
    used: NDArray[np.bool_]
    notes: list[str]
    notes_on_small_basins: list[str]


def make_domain(
    observations: Observations,
    field: Field | None,
    resolution: float | None,
    box: Sequence[float] | None = None,
    nodes: int = USUAL_NODES,
) -> Domain:
    """Return the user's grid within the `box`, or else one of about so many `nodes`."""
    positions, source = observations.positions, observations.source
    present = np.isfinite([observations.values, *positions.values()]).all(axis=0)
    if observations.noise is not None:
        present &= np.isfinite(observations.noise)
    if not present.any():
        raise ValueError(f"{source}: no usable observation: {present.size} missing.")
    if field is None:
        known = {name: x[present] for name, x in positions.items()}
        sea = _sea_round(known, resolution, box, nodes, source)
    else:
        sea = load_field(field, "grid", MASK_NAMES)
        sea = sea.copy(data=sea_of(sea))
        if axis_names(sea) != tuple(positions):
            raise ValueError(
                f"{source} has positions {listed(positions)}, but "
                f"{sea.encoding['source']} has axes {listed(axis_names(sea))}."
            )
        if box is not None:
            sea = _within(sea, box)
        require_plan_memory(int(sea.values.sum()), sea.ndim, reach=2)
    grid = make_grid(sea, sea.values)
    placed = Placed(grid, positions.values())
    used = present & (placed.status == Status.USED)
    # The user's own box is meant to leave some rows out.
    is_counted = present & (
        (placed.status != Status.OUTSIDE) | (box is None) | ~used.any()
    )
    notes = _on_losses(
        grid if field is not None else None,
        positions,
        np.where(is_counted, placed.status, Status.MISSING),
        source,
    )

    basin = basins(grid)
    informed = np.isin(basin, basin.ravel()[placed.nodes(used)])
    if field is None:
        grid = make_grid(sea, informed)
        placed = Placed(grid, positions.values())
    elif empty := np.count_nonzero((basin > 0) & ~informed):
        notes.append(
            f"{empty} sea nodes lie in basins with no observation, and keep the "
            "background."
        )
    sizes = np.bincount(basin[np.asarray(grid.mask)])
    on_small = []
    if tiny := np.count_nonzero((sizes > 0) & (sizes < _TINY_BASIN_NODES)):
        on_small.append(
            f"{tiny} basins have fewer than {_TINY_BASIN_NODES} nodes. The background "
            "variance in them is far above the open water's."
        )
    return Domain(
        sea.copy(data=np.asarray(grid.mask)), grid, placed, used, notes, on_small
    )


def _on_losses(
    grid: Grid | None, positions: dict[str, NDArray], status: NDArray, source: str
) -> list[str]:
    """Raise if all are lost, and warn if most are. `grid` is None if automatic."""
    used, present = np.sum(status == Status.USED), np.sum(status != Status.MISSING)
    if 2 * used >= present:
        return []
    lost = describe_dropped(status)
    hint = _on_swapping(grid, positions, used)
    if not used:
        raise ValueError(f"{source}: no usable observation: {lost}.{hint}")
    return [f"Most observations are not used: {lost}.{hint}"]


def _on_swapping(grid: Grid | None, positions: dict[str, NDArray], used: int) -> str:
    """A hint, if many more would be at sea with their positions the other way round."""
    if grid is not None:
        at_sea = Placed(grid, reversed(positions.values())).status == Status.USED
    elif "lon" in positions:
        lat, lon = positions.values()
        real = (np.abs(lat) <= 90) & np.isfinite(lon)
        at_sea = _data.sea_depth_at(lon[real], lat[real]) > 0
    else:
        return ""
    if at_sea.sum() <= 2 * used:
        return ""
    if "lon" in positions:
        return f" {SWAPPED}"
    return " Are x and y swapped? If so, give `columns` (--column x=y --column y=x)."


def basins(grid: Grid) -> NDArray:
    """A label for each body of water, and 0 on land."""
    labels = np.zeros(grid.shape, int)
    ndimage.label(np.asarray(grid.mask), output=labels)
    if grid.frame.periods[0] is None:
        return labels
    ends = labels[..., [0, -1]].reshape(-1, 2)
    ends = ends[ends.all(axis=1)].T
    seam = coo_array(
        (np.ones(ends.shape[1]), tuple(ends)), shape=(labels.max() + 1,) * 2
    )
    merged = np.asarray(connected_components(seam, directed=False)[1])
    return np.where(labels > 0, merged[labels] + 1, 0)


def _sea_round(
    positions: dict[str, NDArray],
    resolution: float | None,
    box: Sequence[float] | None,
    nodes: int,
    source: str,
) -> xarray.DataArray:
    if resolution is not None and not 0 < resolution < np.inf:
        raise ValueError(f"`resolution` must be positive, got {resolution}.")
    bounds = None if box is None else _checked_box(box, tuple(positions), "box")
    if "lon" in positions:
        if bounds is None:
            bounds = _geographic_bounds(positions["lon"], positions["lat"], source)
        if is_polar(bounds):
            sea = polar_sea(
                positions, None if box is None else bounds, resolution, nodes
            )
            sea = sea if box is None else _within(sea, box)
        else:
            if np.ptp(bounds[0]) < 360:  # Cells are slivers at a pole that is a corner.
                bounds[1] = bounds[1].clip(-89, 89)
            stretch = np.array([1 / np.cos(np.radians(bounds[1].mean())), 1])
            lon, lat = _axes(bounds, stretch, resolution, nodes)
            lon = lon[:-1] if np.ptp(bounds[0]) == 360 else lon
            sea = xarray.DataArray(
                _data.sea_depth(lon, lat) > 0, {"lat": lat, "lon": lon}
            )
        if not sea.any():
            raise ValueError(
                f"{source}: no usable observation: all are on land. For a lake or a "
                f"lagoon, give a `grid` (--grid).{_on_swapping(None, positions, 0)}"
            )
        return sea
    if bounds is None:
        extent = max(map(np.ptp, positions.values()))
        if extent == 0:
            raise ValueError(
                f"{source}: one position sets no scale. Give a `grid` or a `box`."
            )
        bounds = np.array([[x.min(), x.max()] for x in positions.values()])
        bounds += _MARGIN * extent * np.array([-1, 1])
    axes = _axes(bounds, np.ones(len(bounds)), resolution, nodes)
    coordinates = dict(reversed(list(zip(positions, axes, strict=True))))
    shape = [axis.size for axis in coordinates.values()]
    return xarray.DataArray(np.ones(shape, bool), coordinates, dims=list(coordinates))


def _checked_box(box: Sequence[float], axes: tuple[str, ...], option: str) -> NDArray:
    """Return the box's ends along each axis. It may cross the date line."""
    bounds = np.array(box[: len(box) // 2 * 2], float).reshape(-1, 2)
    if "lon" in axes and len(bounds) == 2:
        bounds[0, 1] = bounds[0, 0] + (
            np.diff(bounds[0])[0] % 360 or 360 * (box[0] != box[1])
        )
        bounds[1] = np.where(np.abs(bounds[1]) <= 90, bounds[1], np.nan)
    if len(box) != 2 * len(axes) or not (np.diff(bounds) > 0).all():
        raise ValueError(
            f"`{option}` must be the first and the last of {listed(axes)}, such as "
            f"west, east, south and north; got {list(box)}."
        )
    return bounds


def within_box(frame: Frame, box: Sequence[float], option: str) -> NDArray:
    """Return which nodes of a grid lie in a box."""
    axes = ("lon", "lat") if frame.spherical else ("x", "y")[: len(frame.axes)]
    return _are_within(dict(zip(axes, frame.positions(), strict=True)), box, option)


def _within(sea: xarray.DataArray, box: Sequence[float]) -> xarray.DataArray:
    positions = {
        name: sea[name].broadcast_like(sea).transpose(*sea.dims).values
        for name in axis_names(sea)
    }
    is_kept = sea.values & _are_within(positions, box, "box")
    if not is_kept.any():
        raise ValueError(f"The `box` {list(box)} holds none of the grid's sea.")
    return sea.copy(data=is_kept)


def _are_within(
    positions: dict[str, NDArray], box: Sequence[float], option: str
) -> NDArray:
    bounds, tests = _checked_box(box, tuple(positions), option), []
    for (name, x), (first, last) in zip(positions.items(), bounds, strict=True):
        beyond = (x - first + 1e-9) % 360 if name == "lon" else x - first + 1e-9
        tests.append((beyond >= 0) & (beyond <= last - first + 2e-9))
    return np.all(tests, axis=0)


def _geographic_bounds(lon: NDArray, lat: NDArray, source: str) -> NDArray:
    real = np.abs(lat) <= 90
    if 2 * real.sum() <= real.size:
        raise ValueError(
            f"{source}: `lat` reaches {lat[np.abs(lat).argmax()]:g}. If the positions "
            "are not in degrees, give them as x and y (--column x=lon --column y=lat)."
        )
    around, lat = np.sort(lon[real] % 360), lat[real]
    gaps = np.diff(around, append=around[0] + 360)
    span = 360 - gaps.max()
    west = (around[gaps.argmax()] - span + 180) % 360 - 180
    margin = max(_MARGIN * max(span, np.ptp(lat)), _MIN_MARGIN_DEGREES)
    margin = min(margin, 5)
    is_global = gaps.max() < 6 * margin
    return np.array(
        [
            [-180, 180] if is_global else [west - margin, west + span + margin],
            np.clip([lat.min() - margin, lat.max() + margin], -90, 90),
        ]
    )


def _axes(
    bounds: NDArray, stretch: NDArray, spacing: float | None, nodes: int
) -> list[NDArray]:
    """Even axes within `bounds`, each with about its `stretch` times the `spacing`."""
    extents = np.ptp(bounds, axis=1) / stretch
    if spacing is None:
        nodes = nodes if len(bounds) == 2 else _LINE_NODES
        spacing = (extents.prod() / nodes) ** (1 / len(bounds))
    sizes = np.maximum(np.ceil(extents / spacing), 5) + 1
    require_plan_memory(int(sizes.prod()), len(sizes), reach=2)
    return [
        np.linspace(ends[0], ends[1], int(size))
        for ends, size in zip(bounds, sizes, strict=True)
    ]
