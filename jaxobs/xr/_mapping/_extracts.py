"""The groups that are taken from a map: means, draws, a section and the sea floor."""

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.geometry._curved import EARTH_RADIUS_KM, up_east_north
from jaxobs.io._datasets import POSITION_NAMES, describe
from jaxobs.io._standard import AXIS_ATTRIBUTES
from jaxobs.mapping._guess import cell_widths
from jaxobs.xr._mapping._pipeline import Result
from jaxobs.xr._mapping._placement import Placement
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._products import Products, level_thicknesses, region_areas
from jaxobs.xr._mapping._result import grid_coordinates, length_units, stack_layers
from jaxobs.xr._mapping._samples import widest_gaps
from jaxobs.xr._mapping._values import Scale

_EXTRACTED_FIELDS = (
    "analysis",
    "analysis_masked",
    "error_std",
    "analysis_mean",
    "analysis_low",
    "analysis_high",
)
_FEWEST_SECTION_STEPS = 20
_MOST_SECTION_STEPS = 2000
_LONGEST_LEG = 3.1  # In radians. No one great circle joins two antipodes.


def extract_groups(
    problem: Problem, result: Result, root: xarray.Dataset, units: str | None
) -> dict[str, xarray.Dataset]:
    """Return those groups that were asked for, by their names."""
    options = problem.options
    fields = root[[name for name in _EXTRACTED_FIELDS if name in root]]
    groups = {}
    if result.regions:
        groups["average"] = _average_dataset(problem, result, root, units)
    if options.draws:
        groups["draws"] = _draws_dataset(problem, result, root["analysis"].dims, units)
    if options.section is not None:
        groups["section"] = _section_dataset(problem, fields)
    if options.sea_floor:
        groups["sea_floor"] = _sea_floor_dataset(problem, fields)
    return groups


def _all_products(result: Result) -> list[Products]:
    return [layer.products for layer in result.layers if layer.products is not None]


def _average_dataset(
    problem: Problem, result: Result, root: xarray.Dataset, units: str | None
) -> xarray.Dataset:
    """Return each region's mean at each level, and over all levels, with its error."""
    sea = problem.domain.sea
    levels = problem.seas.levels
    field = root.get("analysis_mean", root["analysis"])
    map_dims = field.dims[: -sea.ndim]
    values = np.nan_to_num(field.values).reshape(-1, levels.size, sea.size)
    cell_areas = region_areas(problem, result.regions).reshape(
        -1, levels.size, sea.size
    )
    areas = np.where(cell_areas.any(axis=2), cell_areas.sum(axis=2), np.nan)

    # These lie on (region, map, level). A volume's errors end with that of its whole.
    means = np.einsum("mln,rln->rml", values, cell_areas) / areas[:, None]
    variances = np.stack(
        [products.variances for products in _all_products(result)], axis=2
    )
    all_stds = np.sqrt(variances).reshape(len(values), len(areas), -1).swapaxes(0, 1)
    stds = np.where(np.isnan(means), np.nan, all_stds[..., : levels.size])

    names = np.array(list(result.regions), object)
    dataset = xarray.Dataset(
        coords={"region": ("region", names, {"long_name": "region"})}
    )

    def add_mean(name: str, dims: tuple, mean: NDArray, std: NDArray) -> None:
        shape = (-1, *(root.sizes[dim] for dim in dims))
        dims = ("region", *dims)
        words = name.replace("_", " ")
        attributes = describe(name, f"{words} of the analysis", units)
        dataset[name] = dims, mean.reshape(shape), attributes
        attributes = describe(name, f"error standard deviation of the {words}", units)
        dataset[f"{name}_error_std"] = dims, std.reshape(shape), attributes

    add_mean("area_mean", map_dims, means, stds)
    length_unit = length_units(problem)
    area_unit = f"{length_unit}{sea.ndim}" if length_unit else None
    attributes = describe("area", "area of the region's sea", area_unit)
    if "depth" in map_dims:
        dataset["area"] = ("region", "depth"), areas, attributes
    else:
        dataset["area"] = "region", areas[:, 0], attributes
    if levels.size > 1:
        volumes = np.nan_to_num(areas) * level_thicknesses(levels)
        shares = (volumes / volumes.sum(axis=1, keepdims=True))[:, None]
        if problem.options.three_d:
            volume_std = all_stds[..., -1]
        else:  # Levels that were solved apart may err alike.
            volume_std = np.nansum(shares * stds, axis=2)
        volume_mean = np.nansum(shares * means, axis=2)
        add_mean("volume_mean", map_dims[:-1], volume_mean, volume_std)
    return dataset


def _draws_dataset(
    problem: Problem, result: Result, dims: tuple, units: str | None
) -> xarray.Dataset:
    """Return the draws as values of the variable, each on the analysis's `dims`."""
    by_layer = [products.draws for products in _all_products(result)]
    fields = [
        stack_layers(problem, [draws[:, number] for draws in by_layer])
        for number in range(problem.options.draws)
    ]
    values = Scale.from_options(problem.options).to_variable(np.array(fields))
    attributes = describe("draw", "random draw from the posterior", units)
    return xarray.Dataset(
        {"analysis": (("draw", *dims), values, attributes)}, grid_coordinates(problem)
    )


def _section_dataset(problem: Problem, fields: xarray.Dataset) -> xarray.Dataset:
    """Return some fields, interpolated to the section at each level."""
    seas = problem.seas
    positions, distance = section_points(problem)
    coordinates = {
        POSITION_NAMES[name]: ("distance", position, AXIS_ATTRIBUTES[name])
        for name, position in zip(problem.data.positions, positions, strict=True)
    }
    attributes = describe(
        "distance", "distance along the section", length_units(problem)
    )
    coordinates["distance"] = "distance", distance, attributes
    section = xarray.Dataset(coords=coordinates)
    placements = [Placement(seas.grid.restrict(mask), positions) for mask in seas.masks]
    for name, field in fields.items():
        values = [
            placement.interpolate(level)
            for volume in field.values.reshape(-1, *seas.masks.shape)
            for placement, level in zip(placements, volume, strict=True)
        ]
        values = np.reshape(values, (*field.shape[:-2], distance.size))
        section[name] = (*field.dims[:-2], "distance"), values, _name_and_units(field)
    return section


def section_points(problem: Problem) -> tuple[NDArray, NDArray]:
    """Return points on (axis, point) about a cell apart, and their distances along.

    The user's corners are joined by legs, which on the sphere are great circles.
    """
    frame = problem.domain.grid.frame
    corners = np.array(problem.options.section).reshape(-1, 2)
    if frame.spherical:
        if np.abs(corners[:, 1]).max() > 90:
            raise ValueError(
                "`section` takes LON,LAT,LON,LAT, and a latitude is beyond 90."
            )
        corners, _, _ = up_east_north(*corners.T)
    legs = np.linalg.norm(np.diff(corners, axis=0), axis=1)
    radius = 1
    if frame.spherical:
        legs = 2 * np.arcsin(legs / 2)  # From chords to angles.
        radius = EARTH_RADIUS_KM
    if not (legs > 0).all() or (frame.spherical and (legs > _LONGEST_LEG).any()):
        raise ValueError("A `section` needs points that differ, and are not antipodes.")

    cell_count = radius * legs.sum() / cell_widths(frame).min()
    step_count = int(np.clip(cell_count, _FEWEST_SECTION_STEPS, _MOST_SECTION_STEPS))
    at_corners = np.r_[0, legs.cumsum()]
    along = np.linspace(0, at_corners[-1], step_count + 1)
    leg = np.searchsorted(at_corners, along, "right").clip(max=legs.size) - 1
    start, end = corners[leg].T, corners[leg + 1].T
    from_start = along - at_corners[leg]
    to_end = at_corners[leg + 1] - along
    if frame.spherical:
        x, y, z = np.sin(to_end) * start + np.sin(from_start) * end
        points = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    else:
        points = to_end / legs[leg] * start + from_start / legs[leg] * end
    if not (Placement(problem.seas.grid, points).status == Status.USED).any():
        raise ValueError("The `section` crosses none of the map's sea.")
    return points, radius * along


def _sea_floor_dataset(problem: Problem, fields: xarray.Dataset) -> xarray.Dataset:
    """Return some fields at the deepest level of each node."""
    seas = problem.seas
    dims = problem.domain.sea.dims
    deepest_level = xarray.DataArray(seas.masks.sum(axis=0) - 1, dims=dims)
    depth = seas.levels[deepest_level.values]
    # A level says little of a floor that lies far below it.
    reach = widest_gaps(depth, problem.options.max_gap)
    is_near = (deepest_level >= 0) & (seas.bottom - depth <= reach)
    floor = fields.isel(depth=deepest_level).drop_vars("depth").where(is_near)
    floor = floor.drop_vars(problem.map_axes, errors="ignore")  # They are the root's.
    for name, field in fields.items():
        floor[name].attrs = _name_and_units(field)
    for name, values, long_name in (
        ("level_depth", depth, "depth of the deepest level, which the values are of"),
        ("floor_depth", seas.bottom, "depth of the sea floor"),
    ):
        attributes = describe(name, long_name, "m")
        floor[name] = dims, np.where(is_near, values, np.nan), attributes
    floor.attrs = {}
    return floor


def _name_and_units(field: xarray.DataArray) -> dict:
    """Return those attributes of a field that name no other variable."""
    return {
        key: value
        for key, value in field.attrs.items()
        if key in ("long_name", "units")
    }
